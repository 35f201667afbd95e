"""The spread of an ensemble against time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from impulsive._policy.ensembles.result import Ensemble
from impulsive.plot._components import Component, columns_of, select
from impulsive.plot._labels import legend_above


def fan(
    runs: Ensemble,
    component: Component | Callable[[Any, Any], Any] = 0,
    *,
    bands: Sequence[float] = (0.5, 0.9),
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The median at each of `t_eval`, within bands that hold those shares of the runs.

    In place of a component you may give a function of the state and `p`, each run's own parameters.
    Where runs have ended or failed it shows the rest, and the legend says how many are left.
    """
    if not all(0 < share <= 1 for share in bands):
        raise ValueError(f"bands must be shares of the runs, such as (0.5, 0.9), not {bands!r}.")
    name, values = _series(runs, component)
    order = np.argsort(runs.ts, kind="stable")
    order = order[~np.isnan(values).all(0)[order]]
    ts, values, ax = runs.ts[order], values[:, order], ax or plt.gca()
    left = int((~np.isnan(values)).sum(0).min(initial=len(runs)))
    label = "median" + f" of the runs still going ({left:,} at the end)" * (left < len(runs))
    style = {"label": label} | style
    (line,) = ax.plot(ts, np.nanmedian(values, 0), **style)
    for i, share in enumerate(sorted(bands)):
        edges = np.nanquantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
        own = f"{100 * share:g} %" if style["label"] is label else None
        ax.fill_between(ts, *edges, color=line.get_color(), alpha=0.3 / (1 + i), lw=0, label=own)
    ax.set(xlabel="time", ylabel=name)
    legend_above(ax)
    return ax


def _series(runs: Ensemble, component: Any) -> tuple[str, np.ndarray]:
    """A name, and the values with a row for each run."""
    if not callable(component):
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), runs.ys)
        ((name, values),) = select(columns_of(flat), component)
        return name, values.reshape(len(runs), -1)
    values = runs._along_each(component)
    if np.shape(values) != (len(runs), len(runs.ts)):
        raise ValueError("The function of the state and p must return one number.")
    has_ended = np.isnan(jax.tree.leaves(runs.ys)[0]).reshape(*values.shape, -1).any(2)
    name = getattr(component, "__name__", "")
    return name.replace("_", " ") * name.isidentifier(), np.where(has_ended, np.nan, values)
