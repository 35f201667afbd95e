"""Observations and their weights, however they come, as flat arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, PyTree, refuse_dates


class NotATable(TypeError):
    """`predict` returned an array, where `observed` has named series."""


class Observations(NamedTuple):
    keys: tuple[Any, ...] | None  # of the series; None for a single array
    shapes: tuple[tuple[int, ...], ...]
    data: np.ndarray  # their logs, for lognormal noise; NaN where missing
    weights: np.ndarray
    series: np.ndarray  # of each entry
    is_log: bool

    @property
    def present(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.data))

    def shaped(self, flat: np.ndarray) -> PyTree:
        parts = [flat[self.series == i].reshape(shape)[()] for i, shape in enumerate(self.shapes)]
        return parts[0] if self.keys is None else dict(zip(self.keys, parts, strict=True))

    def flattened(self, predicted: Any, source: str = "predict") -> Array:
        """What `source` returned, in the order of `data`."""
        if self.keys is not None and not isinstance(predicted, Mapping):
            raise NotATable(
                f"observed has the series {list(self.keys)}, so {source} must return a dict with "
                "those keys."
            )
        if self.keys is None and isinstance(predicted, Mapping):
            raise TypeError(f"{source} returned a dict, so observed must be a dict or a DataFrame.")
        if missing := [key for key in self.keys or () if key not in predicted]:
            raise ValueError(
                f"observed has {missing}, but {source} returned only the keys {list(predicted)}. "
                "Return a prediction for each series, or leave those out of observed."
            )
        parts = [predicted] if self.keys is None else [predicted[key] for key in self.keys]
        parts = [jnp.asarray(part) for part in parts]
        for i, (part, shape) in enumerate(zip(parts, self.shapes, strict=True)):
            if part.shape != shape and not part.size == np.prod(shape) == 1:
                raise ValueError(
                    f"{source} returned shape {part.shape}{_for(self.keys, i)}, but observed has "
                    f"shape {shape}. Give one prediction for each observation."
                )
            if jnp.iscomplexobj(part):
                raise TypeError(f"{source} returned complex numbers, but observations are real.")
        flat = jnp.concatenate([part.astype(float).ravel() for part in parts])
        return jnp.log(flat) if self.is_log else flat


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "__getitem__")


def observations_of(observed: Any, weights: Any, noise: str) -> Observations:
    if noise not in ("normal", "lognormal"):
        raise ValueError(f'noise must be "normal" or "lognormal", not {noise!r}.')
    keys = _keys(observed)
    columns = [observed] if keys is None else [observed[key] for key in keys]
    arrays = [_floats(column, "observed") for column in columns]
    data = np.concatenate([array.ravel() for array in arrays] or [np.empty(0)])
    series = np.repeat(np.arange(len(arrays)), [array.size for array in arrays])
    flat = np.ones(len(data)) if weights is None else _weights(weights, keys, columns, arrays)
    if len(bad := np.flatnonzero(~np.isnan(data) & ~((flat >= 0) & (flat < np.inf)))):
        raise ValueError(
            f"The weight of observation {bad[0]} is {flat[bad[0]]}, but weights must be finite and "
            "not negative. A weight is 1 / variance, up to a factor, and 0 leaves a value out."
        )
    data = np.where(flat > 0, data, np.nan)
    if len(bad := np.flatnonzero(np.isinf(data) | ((data <= 0) & (noise == "lognormal")))):
        raise ValueError(
            f"Observation {bad[0]} is {data[bad[0]]}, which {noise} noise cannot give. Use NaN if "
            "it is missing."
        )
    is_log, shapes = noise == "lognormal", tuple(array.shape for array in arrays)
    return Observations(keys, shapes, np.log(data) if is_log else data, flat, series, is_log)


def check_count(seen: Observations, unknowns: int, has_sigma: np.ndarray) -> None:
    """`has_sigma` says for each observation whether the size of its error was given."""
    present = seen.present
    if not len(present):
        raise ValueError("There are too few observations: all are missing. Give some numbers.")
    sigmas = len(np.unique(seen.series[present][~has_sigma[present]]))
    if len(present) < unknowns + sigmas:
        raise ValueError(
            f"There are too few observations: {len(present)}, for {unknowns} unknowns"
            f"{' and the noise' * bool(sigmas)}. Add observations or free fewer parameters."
        )


def _keys(table: Any) -> tuple[Any, ...] | None:
    return (
        tuple(table)
        if isinstance(table, Mapping)
        else tuple(table.columns)
        if is_frame(table)
        else None
    )


def _for(keys: Any, i: int) -> str:
    return "" if keys is None else f" for {keys[i]!r}"


def _floats(column: Any, what: str) -> np.ndarray:
    """With NaN for each value that is masked, None, or pandas's NA."""
    refuse_dates(column, what)
    is_missing = lambda x: x is None or x is np.ma.masked or type(x).__name__ == "NAType"
    try:
        if isinstance(column, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(column), np.nan, _floats(column.filled(0), what))
        if isinstance(column, (list, tuple)):
            return np.array([np.nan if is_missing(x) else _floats(x, what) for x in column], float)
        array = np.asarray(column)
        if array.dtype == object:
            array = np.array([np.nan if is_missing(x) else x for x in array.flat]).reshape(
                array.shape
            )
        return array.astype(float)
    except (TypeError, ValueError) as error:
        if isinstance(error, jax.errors.JAXTypeError) or "must hold numbers" in str(error):
            raise
        raise ValueError(
            f"{what} must hold numbers, with NaN where one is missing: {error}."
        ) from None


def _weights(weights: Any, keys: Any, columns: list[Any], arrays: list[np.ndarray]) -> np.ndarray:
    own = _keys(weights)
    if keys is not None and own is None and np.shape(weights) == (len(arrays[0]), len(keys)):
        weights, own = dict(zip(keys, np.asarray(weights).T, strict=True)), keys
    if (own is None) != (keys is None) or set(own or ()) != set(keys or ()):
        raise ValueError(
            f"weights must be shaped like observed, which has the series {keys or 'of one array'}, "
            f"but they have {own or 'one array'}."
        )
    flat = []
    for i, (column, array) in enumerate(zip(columns, arrays, strict=True)):
        given = weights if keys is None else weights[keys[i]]
        if all(hasattr(x, "reindex") for x in (given, column)) and not given.index.equals(
            column.index
        ):
            if not given.index.is_unique or set(given.index) != set(column.index):
                raise ValueError(
                    "weights and observed have different labels. Give them the same index."
                )
            given = given.reindex(column.index)
        flat.append(_floats(given, "weights"))
        if flat[-1].shape != array.shape:
            raise ValueError(
                f"weights has shape {flat[-1].shape}{_for(keys, i)}, but observed has shape "
                f"{array.shape}. Give one weight for each observation."
            )
    return np.concatenate([part.ravel() for part in flat])
