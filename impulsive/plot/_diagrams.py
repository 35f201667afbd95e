"""Bifurcation diagrams: what is settled on at each value, and branches that are followed."""

from operator import itemgetter
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from impulsive._core.arrays import PyTree
from impulsive._core.system import unknown_name
from impulsive._longrun.branches.boundary import Boundary
from impulsive._longrun.branches.continuation import Branch
from impulsive._longrun.results import Attractor
from impulsive._policy.sweep import Sweep
from impulsive.plot._components import Component, columns_of, select
from impulsive.plot._labels import Label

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
    """A branch against its parameter: solid where stable, dashed where not, its points labelled.

    A cycle of several periods has an arm for each.
    """
    if not isinstance(branch, Branch):
        raise TypeError(
            f"plot.branch draws what continuation returns, not {type(branch).__name__}."
        )
    ((label, heights),) = select(columns_of(branch.ys), component)
    height_of = lambda y: columns_of(jax.tree.map(lambda x: np.asarray(x)[None], y))[label][0]
    marks = np.reshape([(point.value, height_of(point.y)) for point in branch.points], (-1, 2))
    at = np.array([point._position for point in branch.points], int)
    arms = [np.insert(heights, at, marks[:, 1])]
    for lap in range(
        1, jax.tree.leaves(branch._starts)[0].shape[1] if branch._starts is not None else 0
    ):
        own = columns_of(jax.tree.map(itemgetter((slice(None), lap)), branch._starts))[label]
        arms.append(np.insert(own, at, own[at]))  # a bifurcation is closely bracketed
    values = np.insert(branch.values, at, marks[:, 0])
    # A piece that ends at a bifurcation takes after its other end.
    votes = np.insert(np.where(branch.stable, 1, -1), at, 0)
    is_solid = votes[:-1] + votes[1:] > 0

    ax, style = ax or plt.gca(), _in_full(style)
    for pieces, dashes in (is_solid, "-"), (~is_solid, "--"):
        if pieces.any():
            look: Any = {"linestyle": dashes} | style
            runs = [_runs(np.column_stack([values, arm]), pieces) for arm in arms]
            (line,) = ax.plot(*np.vstack(runs).T, **look)
            style |= {"color": line.get_color(), "label": None}
    for point, place in zip(branch.points, at + np.arange(len(at)), strict=True):
        dots: Any = {"color": style.get("color"), "markeredgecolor": "k", "markersize": 6}
        ax.plot([point.value] * len(arms), [arm[place] for arm in arms], "o", zorder=4, **dots)
        mark = point.value, arms[0][place]
        near: Any = {"rtol": 1e-6, "atol": 1e-6 * np.array([np.ptp(values), np.ptp(arms[0])])}
        labels = (own for own in ax.texts if isinstance(own, Label))
        # Where two branches cross, both have the point.
        if not any(
            own.get_text() == point.kind and np.allclose(own.xy, mark, **near) for own in labels
        ):
            ax.add_artist(Label(point.kind, mark))
    ax.set(xlabel=branch.name, ylabel=label)
    return ax


def boundary(
    boundary: Boundary, x: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A boundary in the plane of its two parameters. `x` names the one that goes across, which by
    default is the second. Call `legend` to tell several apart.
    """
    if not isinstance(boundary, Boundary):
        raise TypeError(
            f"plot.boundary draws what a point's boundary() returns, not {type(boundary).__name__}."
        )
    ax, names = ax or plt.gca(), list(boundary.values)[::-1]
    if x is not None and x not in names:
        raise ValueError(unknown_name(x, names))
    # On axes that show these two already, as after a sweep, it keeps to their order.
    is_turned = x == names[1] if x else [ax.get_ylabel(), ax.get_xlabel()] == names
    across, up = names[::-1] if is_turned else names
    look: Any = {"label": boundary.kind} | style
    ax.plot(boundary.values[across], boundary.values[up], **look)
    ax.set(xlabel=across, ylabel=up)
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
