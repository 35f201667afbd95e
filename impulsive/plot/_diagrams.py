"""Bifurcation diagrams: what is settled on at each value, and branches that are followed."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from impulsive._arrays import PyTree
from impulsive._longrun.branches.continuation import Branch
from impulsive._longrun.results import Attractor
from impulsive._policy.sweep import Sweep
from impulsive.plot._components import Component, columns_of, select

_HOW = 'sweep(lambda system: attractor(system, y0), system, {"name": values})'


def bifurcation(
    result: Sweep, component: Component = 0, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A dot for each sample of each attractor, against the one parameter that was swept.

    The sweep's function returns an `Attractor`, its `ys`, or a dict with those under "ys".
    """
    if not isinstance(result, Sweep):
        raise TypeError(f"plot.bifurcation draws {_HOW}, not a {type(result).__name__}.")
    ((name, axis), *more), states = result.grid.items(), _samples(result.values)
    shapes = {np.shape(leaf)[:2] for leaf in jax.tree.leaves(states)}
    if more or axis.ndim > 1 or len(shapes) != 1 or len(shape := shapes.pop()) < 2:
        raise ValueError(f"plot.bifurcation needs attractors over one parameter, as in {_HOW}.")
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), states)
    ((label, values),) = select(columns_of(flat), component)
    ax = ax or plt.gca()
    dots: Any = {"markersize": 1, "markeredgewidth": 0, "color": "k", "rasterized": True}
    ax.plot(np.repeat(axis, shape[1]), values, "o", **(dots | _in_full(style)))
    ax.set(xlabel=name, ylabel=label)
    return ax


def branch(
    branch: Branch, component: Component = 0, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A branch against its parameter: solid where stable, dashed where not, its points labelled."""
    if not isinstance(branch, Branch):
        raise TypeError(
            f"plot.branch draws what continuation returns, not {type(branch).__name__}."
        )
    ((label, heights),) = select(columns_of(branch.ys), component)
    height_of = lambda y: columns_of(jax.tree.map(lambda x: np.asarray(x)[None], y))[label][0]
    marks = np.reshape([(point.value, height_of(point.y)) for point in branch.points], (-1, 2))
    at = np.array([point._position for point in branch.points], int)
    curve = np.insert(np.column_stack([branch.values, heights]), at, marks, axis=0)
    # A piece that ends at a bifurcation takes after its other end.
    votes = np.insert(np.where(branch.stable, 1, -1), at, 0)
    is_solid = votes[:-1] + votes[1:] > 0

    ax, style = ax or plt.gca(), _in_full(style)
    for pieces, dashes in (is_solid, "-"), (~is_solid, "--"):
        if pieces.any():
            look: Any = {"linestyle": dashes} | style
            (line,) = ax.plot(*_runs(curve, pieces).T, **look)
            style |= {"color": line.get_color(), "label": None}
    halo = [withStroke(linewidth=3, foreground="white")]
    for point, mark in zip(branch.points, marks, strict=True):
        ax.plot(*mark, "o", color=style.get("color"), markeredgecolor="k", markersize=6, zorder=4)
        ax.annotate(point.kind, mark, (5, 6), textcoords="offset points", path_effects=halo)
    ax.set(xlabel=branch.name, ylabel=label)
    return ax


def _samples(values: PyTree) -> PyTree:
    is_attractor = lambda node: isinstance(node, Attractor)
    for node in filter(is_attractor, jax.tree.leaves(values, is_leaf=is_attractor)):
        return node.ys
    return values.get("ys", values) if isinstance(values, dict) else values


def _runs(curve: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """The points of the chosen pieces, with a gap after each unbroken run of them."""
    edges = np.flatnonzero(np.diff(pieces, prepend=False, append=False)).reshape(-1, 2)
    return np.vstack([[*curve[first : last + 1], (np.nan, np.nan)] for first, last in edges])


def _in_full(style: Any) -> dict[str, Any]:
    """With aliases such as `c` and `ms` spelled out, so that they replace the defaults."""
    return normalize_kwargs(style, Line2D)
