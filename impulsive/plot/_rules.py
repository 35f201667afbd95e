"""A rule against the state."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from impulsive._core.system import unknown_name
from impulsive._policy.rules.rule import Rule


def rule(
    rule: Rule,
    choice: str | None = None,
    *,
    k: int = 0,
    at: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A choice as a curve over one component, or as a map over two.

    `choice` names one of several, or is "value". With three components, the last is held `at` a
    value, by default its grid's middle.
    """
    states, names = rule._states, [*rule._choices.axes, "value"]
    if choice is None and len(names) > 2:
        raise ValueError(f"The rule makes several choices. Pass one of: {', '.join(names)}.")
    if (choice := choice or names[0]) not in names:
        raise ValueError(unknown_name(choice, names, "choice"))
    axes = [axis[states.are_given(i)] for i, axis in enumerate(states.axes)]
    held = [axis[len(axis) // 2] if at is None else at for axis in axes[2:]]
    points = np.stack(np.broadcast_arrays(*np.meshgrid(*axes[:2]), *held), -1)
    ys, labels = states.layout.unflatten(points), states.layout.columns("y")
    values = rule.value(ys, k) if choice == "value" else rule(ys, k)[choice]
    if np.ndim(values) > points.ndim - 1:
        raise ValueError(f"{choice} is an array. Draw its entries from rule.to_dataframe().")
    ax = ax or plt.gca()
    if len(labels) == 1:
        ax.plot(axes[0], values, **style)
        ax.set(xlabel=labels[0], ylabel=choice)
        return ax
    where = "".join(f", at {name} = {x:.4g}" for name, x in zip(labels[2:], held, strict=True))
    ax.figure.colorbar(
        ax.pcolormesh(*axes[:2], values, **style), ax=ax, label=choice + where
    )
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax
