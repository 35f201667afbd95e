"""A plan's controls against time."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from impulsive._policy.plans.plan import Plan
from impulsive.plot._components import Component, columns_of, select
from impulsive.plot._labels import legend_above

_POINTS = 9  # in each stage
_IN_LEGEND = 12


def plan(
    plan: Plan,
    controls: Sequence[Component] | Component | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The controls against time, with each switch as a vertical line. What jumps read is drawn as a
    stem at each firing. For the state, draw `trajectory(plan.solution)`.
    """
    ax = ax or plt.gca()
    (ts, flowing), (firings, pulsed) = plan._curves(_POINTS)
    lines, stems = columns_of(flowing), columns_of(pulsed)
    shown = select(lines | stems, controls)
    for name, _ in shown:
        look: dict[str, Any] = {"label": name} | style
        if name in lines:
            (line,) = ax.plot(ts, lines[name], **look)
            look = style | {"color": line.get_color(), "label": None}
        if name in stems:
            dots: dict[str, Any] = {"marker": "o", "markersize": 4, "linestyle": "none"}
            is_read = ~np.isnan(stems[name])
            times, values = firings[is_read], stems[name][is_read]
            (line,) = ax.plot(times, values, **dots | look)
            ax.vlines(times, 0, values, color=line.get_color(), linewidth=1)
    ax.set_xlabel("time")
    if len(shown) == 1:
        ax.set_ylabel(shown[0][0])
    elif len(shown) <= _IN_LEGEND:
        legend_above(ax)
    return ax
