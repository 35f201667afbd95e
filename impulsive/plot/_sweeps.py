"""A sweep as a curve or a map."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from impulsive._policy.sweep import Sweep
from impulsive.plot._components import Component, columns_of, select
from impulsive.plot._labels import STAR, legend_above

_PAIRS = colormaps["tab20"](np.arange(20))
_COLOURS = np.delete(np.vstack([_PAIRS[::2], _PAIRS[1::2]]), [7, 17], axis=0)  # without the greys
_OTHER = 0.5, 0.5, 0.5, 1.0
_LEAST_COVERED = 0.9  # by values with a colour of their own; or else it is a count, with a scale
_POINTS_IN_A_REGION = 4  # on average, before floats that happen to be whole are taken for labels


def sweep(
    result: Sweep,
    value: Component | None = None,
    *,
    best: str | None = "max",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A sweep of one parameter as a curve, or of two as a map, with its best point starred.

    `value` picks from what the function returned, if that was more than one number. `best` is
    "max", "min" or None. Failed points are left blank. A map of whole numbers has a colour for
    each and a legend, and a star only if one point is the best.
    """
    ax = ax or plt.gca()
    names, axes = list(result.grid), list(result.grid.values())
    if len(axes) > 2 or any(axis.ndim > 1 for axis in axes) or best not in ("max", "min", None):
        raise ValueError(
            'plot.sweep draws one or two scalar parameters; best is "max", "min" or None.'
        )
    label, values, is_whole = _chosen(result, value)
    points = axes if result.paired else [v.ravel() for v in np.meshgrid(*axes, indexing="ij")]
    keys: list[Patch] = []
    if len(axes) == 1:
        ax.plot(np.sort(axes[0]), values[np.argsort(axes[0])], **style)
    elif (levels := _levels(values, is_whole)) and not {"cmap", "norm", "vmin", "vmax"} & {*style}:
        keys = _regions(ax, result, values, levels, style)
    else:
        ax.figure.colorbar(_map(ax, result, values, style), ax=ax, label=label)
    ax.set(xlabel=names[0], ylabel=label if len(axes) == 1 else names[1])

    stars = []
    if best is not None and not np.isnan(values).all():
        i = np.nanargmax(values) if best == "max" else np.nanargmin(values)
        if not keys or (values == values[i]).sum() == 1:
            at = [axis[i] for axis in points]
            where = ", ".join(f"{name} = {x:.4g}" for name, x in zip(names, at, strict=True))
            x, y = [*at, values[i]][:2]
            stars = _star(ax, x, y, f"best {label}: {values[i]:.4g}, at {where}")
    if keys:
        ax.legend(handles=[*keys, *stars], title=label, loc="upper left", bbox_to_anchor=(1, 1))
    elif stars:
        legend_above(ax)
    return ax


def _chosen(result: Sweep, value: Component | None) -> tuple[str, np.ndarray, bool]:
    """The name of the value to draw, its numbers at each point, and whether its type is whole."""
    ok = result.ok.ravel()
    flat = jax.tree.map(lambda v: v.reshape(len(ok), *v.shape[result.ok.ndim :]), result.values)
    columns = columns_of(flat, "value")
    if value is None and len(columns) > 1:
        names = dict.fromkeys(name if len(columns) < 20 else name.split("[")[0] for name in columns)
        shown = ", ".join(name for name in names if "._" not in "." + name)
        raise ValueError(f"The sweep holds several values. Pass one of: {shown}.")
    ((label, values),) = select(columns, value)
    kinds = jax.tree.map(lambda v: np.full_like(v[:1], v.dtype.kind in "biu", bool), flat)
    is_whole = bool(columns_of(kinds, "value")[label][0])
    return label, np.where(ok, values, np.nan) if is_whole else values, is_whole


def _levels(values: np.ndarray, is_whole: bool) -> list[float]:
    """The values that get a colour each, or none if a scale suits them better."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    are_regions = len(levels) * _POINTS_IN_A_REGION <= counts.sum()
    if not (is_whole or (are_regions and np.isfinite(levels).all() and not (levels % 1).any())):
        return []
    commonest = np.argsort(-counts, kind="stable")[: len(_COLOURS)]
    covers = counts[commonest].sum() >= _LEAST_COVERED * counts.sum()
    return sorted(levels[commonest]) if covers else []


def _regions(
    ax: Axes, result: Sweep, values: np.ndarray, levels: list[float], style: Any
) -> list[Patch]:
    count, is_listed = len(levels), np.isin(values, levels)
    codes = np.where(is_listed, np.searchsorted(levels, values), count)
    codes = np.where(np.isnan(values), np.nan, codes)
    colours = [*map(tuple, _COLOURS[:count]), _OTHER]
    _map(ax, result, codes, style | {"cmap": ListedColormap(colours), "clim": (-0.5, count + 0.5)})
    names = [f"{level:.0f}" for level in levels] + ["other"] * bool((codes == count).any())
    return [Patch(color=colour, label=name) for colour, name in zip(colours, names, strict=False)]


def _map(ax: Axes, result: Sweep, values: np.ndarray, style: Any) -> Any:
    xs, ys = result.grid.values()
    if result.paired:
        return ax.scatter(xs, ys, c=values, **style)
    table = values.reshape(result.ok.shape)[np.ix_(np.argsort(xs), np.argsort(ys))].T
    return ax.pcolormesh(np.sort(xs), np.sort(ys), table, **style)


def _star(ax: Axes, x: float, y: float, label: str) -> list[Any]:
    look: Any = {"color": "crimson", "markersize": 13, "markeredgecolor": "white", "gid": STAR}
    return ax.plot(x, y, "*", label=label, zorder=5, clip_on=False, **look)
