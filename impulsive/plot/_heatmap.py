"""A long state against time."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from impulsive._core.solution import Solution
from impulsive._core.system import unknown_name

_MOST_TIMES = 2000  # more than a figure has pixels


def heatmap(
    solution: Solution,
    component: str | int | None = None,
    *,
    places: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Each cell of a long state against time, in colour, with jumps as sharp edges.

    `component` is a key of a dict, or a row of a 2-d state. `places` gives each cell's position.
    """
    name, values = _cells(solution.ys, component)
    order = np.argsort(ts := np.asarray(solution.ts), kind="stable")
    if len(order) < 2:
        raise ValueError("A heatmap needs the state at two or more times. Give t_eval more.")
    if len(order) > _MOST_TIMES:
        even = np.searchsorted(ts[order], np.linspace(ts.min(), ts.max(), _MOST_TIMES))
        jumps = np.flatnonzero(np.diff(ts[order]) == 0)[:_MOST_TIMES]
        order = order[np.unique(np.concatenate([even, jumps, jumps + 1]))]
    cells = np.arange(values.shape[1]) if places is None else np.asarray(places, float)
    if cells.shape != values.shape[1:]:
        raise ValueError(f"places must give each of the {values.shape[1]} cells one position.")
    ax = ax or plt.gca()
    style = {"rasterized": True} | style
    mesh = ax.pcolormesh(_edges(ts[order]), _edges(cells), values[order].T, **style)
    ax.figure.colorbar(mesh, ax=ax, label=name)
    ax.set(xlabel="time", ylabel="cell" if places is None else "place")
    return ax


def _cells(states: Any, component: str | int | None) -> tuple[str, np.ndarray]:
    series = {}
    for path, leaf in jax.tree.leaves_with_path(states):
        name, leaf = jax.tree_util.keystr(path, simple=True, separator=".") or "y", np.asarray(leaf)
        if leaf.ndim == 2:
            series[name] = leaf
        elif leaf.ndim == 3:
            series |= {f"{name}[{row}]": leaf[:, row] for row in range(leaf.shape[1])}
    names = list(series)
    if not names:
        raise ValueError("A heatmap needs a state that is a row of cells. Use plot.trajectory.")
    if component is None and len(names) > 1:
        shown = ", ".join(names[:8]) + " ..." * (len(names) > 8)
        raise ValueError(f"The state has several rows of cells: {shown}. Give one as component=.")
    if component not in (None, *names, *range(len(names))):
        raise ValueError(unknown_name(component, names, "component"))
    name = component if isinstance(component, str) else names[component or 0]
    return name, series[name]


def _edges(centres: np.ndarray) -> np.ndarray:
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])
