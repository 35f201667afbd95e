"""A function of a system over a grid of parameters."""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from impulsive._compile.running.cores import cores
from impulsive._core.arrays import PyTree, brief, is_plain, real, refuse_dates, summary
from impulsive._core.failures import searching
from impulsive._core.progress import progress_bar
from impulsive._core.system import System, check_names, check_system
from impulsive._core.tables import state_columns, table
from impulsive._policy import chunks
from impulsive._policy.ensembles.doubts import doubts_about
from impulsive._policy.objective import Function, check_function

_LARGEST_CHUNK = 1024
_MOST_POINTS = 200_000_000
_MOST_VALUES = 1_000_000_000  # numbers in all, which is 8 GB


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The result of `sweep`.

    Attributes
    ----------
    values : array, or a dict or tuple of them
        What the function returned, with the grid's axes first. NaN where a point failed.
    ok : array of bool
        False where a point failed, or its values hold NaN.
    grid : dict
        The values of each swept parameter.
    paired : bool
    """

    values: PyTree
    ok: np.ndarray
    grid: dict[str, np.ndarray]
    paired: bool

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each point: its parameters, its values, and `ok`."""
        rows = np.arange(self.ok.size)
        places = [rows] * len(self.grid) if self.paired else np.unravel_index(rows, self.ok.shape)
        points = [
            {name: axis[at]} for (name, axis), at in zip(self.grid.items(), places, strict=True)
        ]
        flat = jax.tree.map(lambda x: x.reshape(len(rows), *x.shape[self.ok.ndim :]), self.values)
        values = [c for c in state_columns(flat, symbol="value") if "._" not in "." + c[0]]
        return table(*map(state_columns, points), values, [("ok", self.ok.ravel())])

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.ok.shape))
        title = f"Sweep: {shape} points, {np.size(self.ok) - self.ok.sum()} not ok."
        ranges = {name: _range(axis) for name, axis in self.grid.items()}
        return summary(title, **(ranges | {"values": jax.tree.map(_range, self.values)}))


def sweep(
    fn: Function,
    system: System,
    grid: Mapping[str, Any],
    *,
    paired: bool = False,
    progress: bool | None = None,
    client: Any = None,
) -> Sweep:
    """Evaluate `fn(system)` at many parameter values, in compiled chunks on every core.

    Parameters
    ----------
    fn : function of a system
        Returns a number, an array, or a dict or tuple of them. It is compiled, so use `jax.numpy`.
    system : System
    grid : dict
        The values of each swept parameter. For an array parameter, they run along the first axis.
    paired : bool
        Take the values side by side, instead of every combination of them.
    progress : bool, optional
        Show a progress bar. By default one appears after a few seconds.
    client : dask.distributed.Client, optional
        Run the chunks on its workers, which need this package installed.

    Returns
    -------
    Sweep
        A point whose solve fails, or whose parameters the system refuses, is NaN and not `ok`.
    """
    call = 'sweep(fn, system, {"E": values})'
    check_function(fn, "fn", call)
    check_system(system, call)
    axes = axes_of(system, grid, paired)
    lengths = tuple(map(len, axes.values()))
    shape = lengths[:1] if paired else lengths
    total = math.prod(shape)
    if total > _MOST_POINTS:
        raise ValueError(
            f"The grid has {total:,} points, but the limit is {_MOST_POINTS:,}. Use fewer values, "
            "sweep it in parts, or draw a random sample and pass paired=True."
        )
    size = _chunk_size(total)

    def positions(start: int) -> dict[str, np.ndarray]:
        flat = np.minimum(np.arange(start, start + size), total - 1)
        return dict(
            zip(axes, [flat] * len(axes) if paired else np.unravel_index(flat, shape), strict=True)
        )

    points_at = lambda start: {name: axes[name][at] for name, at in positions(start).items()}
    starts, swept = range(0, total, size), partial(chunks.swept, fn)
    with searching(axes) as search:
        evaluator = chunks.evaluator_for(swept, system, points_at(0))
    if client is None:
        results = chunks.on_threads(evaluator.each, map(points_at, starts))
    else:
        results = chunks.on_dask(client, swept, system, map(points_at, starts))

    values, failed = None, np.zeros(total, bool)
    with progress_bar(progress, total, "sweep") as show, closing(results):
        for start, (chunk, flags) in zip(starts, results, strict=True):
            if values is None:
                values = _room_for(chunk, total)
            for whole, leaf in zip(jax.tree.leaves(values), jax.tree.leaves(chunk), strict=True):
                whole[start : start + size] = leaf[: total - start]
            failed[start : start + size] = flags[: total - start]
            show(start + size)

    # A whole result, such as an `Attractor`, has its own status and holds NaN where it failed.
    is_result = lambda node: hasattr(node, "_stopped_at")
    blanked = lambda node: node if is_result(node) else _blanked(node, failed)
    values, ok = jax.tree.map(blanked, values, is_leaf=is_result), ~failed
    for leaf in jax.tree.leaves(values):
        ok &= ~np.isnan(leaf).reshape(total, leaf[0].size).any(1)
    if search.is_random and ok.any():
        corners = np.unique(np.flatnonzero(ok)[[0, -1]])
        points = ({name: x[0] for name, x in points_at(corner).items()} for corner in corners)
        doubts_about(fn, [system.replace(**point) for point in points])
    values = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), values)
    return Sweep(values, ok.reshape(shape), axes, bool(paired))


def axes_of(system: System, grid: Any, paired: bool, what: str = "grid") -> dict[str, np.ndarray]:
    if not hasattr(grid, "items") or not len(grid.keys()):
        raise ValueError(
            f'{what} must give values by name, as in {{"E": [0.1, 0.2]}}, not {grid!r}.'
        )
    grid = dict(grid.items())
    if not is_plain((system, grid)):
        raise TypeError("sweep cannot run under jit, vmap or grad. There, use jax.vmap itself.")
    check_names(system, grid)
    axes = {}
    for name, values in grid.items():
        refuse_dates(values, f"The grid's values of {name!r}")
        try:
            axes[name] = axis = _axis_of(values, system.params[name])
        except (TypeError, ValueError):
            raise ValueError(f"The grid's values of {name!r} must be numbers.") from None
        if axis.ndim == 0 or len(axis) == 0:
            raise ValueError(
                f"The grid must give {name!r} a list of one or more values, not {values!r}."
            )
    lengths = {name: len(axis) for name, axis in axes.items()}
    if paired and len(set(lengths.values())) > 1:
        raise ValueError(
            f"With paired=True every name needs as many values, but they have {lengths}."
        )
    return axes


def _axis_of(values: Any, own: Any) -> Any:
    """In the type of the parameter's own value, if that is a flag, an index or a random key."""
    kind = getattr(own, "dtype", np.dtype(type(own) if type(own) is bool else float))
    if not isinstance(kind, np.dtype):
        return jax.numpy.stack(list(values))
    axis = np.array(values, dtype=float if kind.kind in "biu" else real())
    is_exact = kind.kind in "biu" and np.isfinite(axis).all() and (axis.astype(kind) == axis).all()
    return axis.astype(jax.dtypes.canonicalize_dtype(kind) if is_exact else real())


def _room_for(chunk: PyTree, total: int) -> PyTree:
    each = sum(leaf[0].size for leaf in jax.tree.leaves(chunk))
    if each * total > _MOST_VALUES:
        raise ValueError(
            f"The sweep would keep {each:,} numbers at each of {total:,} points, but the limit is "
            f"{_MOST_VALUES:,} in all. Return less from the function, or sweep in parts."
        )
    return jax.tree.map(lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), chunk)


def _chunk_size(total: int) -> int:
    """A few for each core, of whole vectors, and all nearly full: the last is padded."""
    most = min(_LARGEST_CHUNK, 1 << max(total // (2 * cores()), 1).bit_length() - 1)
    return min(most, 8 * math.ceil(total / math.ceil(total / most) / 8))


def _blanked(leaf: np.ndarray, failed: np.ndarray) -> np.ndarray:
    if failed.any():
        leaf = leaf if leaf.dtype.kind in "fc" else leaf.astype(float)
        leaf[failed] = np.nan
    return leaf


def _range(values: np.ndarray) -> str:
    if not isinstance(values.dtype, np.dtype):
        return f"{len(values)} random keys"
    known = values[~np.isnan(values)]
    return f"{brief(known.min())} to {brief(known.max())}" if known.size else "nan"
