"""The size of each observation's error: a number, a free parameter, or yet to be estimated."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from impulsive._core.arrays import PyTree
from impulsive._core.system import check_names
from impulsive._policy.box import Box
from impulsive._policy.fitting.observations import Observations
from impulsive._policy.fitting.sigmas import Sigmas

Sigma = ArrayLike | str | Mapping[Hashable, ArrayLike | str | None] | None
NOWHERE = -1


class Errors(NamedTuple):
    """With an entry for each observation, in the order of their `data`."""

    fixed: np.ndarray  # NaN where it is not a known number
    places: np.ndarray  # among the free values, or `NOWHERE`

    @property
    def is_given(self) -> np.ndarray:
        return ~np.isnan(self.fixed) | (self.places != NOWHERE)

    def at(self, values: np.ndarray) -> np.ndarray:
        """The sigmas, for one vector of free values or many; NaN where none is given."""
        return np.where(self.places == NOWHERE, self.fixed, values[..., self.places])

    def subset(self, chosen: np.ndarray) -> "Errors":
        return Errors(self.fixed[chosen], self.places[chosen])

    def with_fixed(self, chosen: np.ndarray, sigma: float) -> "Errors":
        return Errors(np.where(chosen, sigma, self.fixed), np.where(chosen, NOWHERE, self.places))


def errors_of(sigma: Sigma, seen: Observations, box: Box) -> Errors:
    if not isinstance(sigma, Mapping):
        each = [sigma] * len(seen.shapes)
    elif unknown := [key for key in sigma if key not in (seen.keys or ())]:
        raise ValueError(
            f"sigma names the series {unknown}, but observed has {seen.keys or 'one array'}."
        )
    else:
        each = [sigma.get(key) for key in seen.keys or [None]]
    parts = [_of_series(one, shape, box) for one, shape in zip(each, seen.shapes, strict=True)]
    errors = Errors(*map(np.concatenate, zip(*parts, strict=True)))
    for series, one in enumerate(each):
        used = (seen.series == series) & ~np.isnan(seen.data) & (errors.places == NOWHERE)
        if one is not None and not ((errors.fixed[used] > 0) & (errors.fixed[used] < np.inf)).all():
            raise ValueError(f"sigma must be finite and above 0, but {one!r} is not.")
    return errors


def _of_series(sigma: Sigma, shape: tuple[int, ...], box: Box) -> Errors:
    fixed: PyTree = np.nan
    places: PyTree = NOWHERE
    if isinstance(sigma, str) and sigma in box.free.names:
        places = box.free.named(np.arange(len(box)))[sigma]
        if (box.low[places] < 0).any() or (box.high[places] <= 0).any():
            raise ValueError(f"{sigma!r} is a sigma, so its bounds must not be negative.")
    elif isinstance(sigma, str):
        check_names(box.system, [sigma])
        fixed = box.system.params[sigma]
    elif sigma is not None:
        fixed = sigma
    try:
        parts = np.asarray(fixed, float), np.asarray(places, int)
        return Errors(*(np.broadcast_to(part, shape).ravel() for part in parts))
    except (TypeError, ValueError):
        raise ValueError(
            "sigma must be a number, a parameter's name, an array that fits observations of shape "
            f"{shape}, or a dict of these by series, not {sigma!r}."
        ) from None


def reported(sigmas: np.ndarray, seen: Observations) -> PyTree:
    """`Fit.sigma`, from that of each observation. It is an array where a series has several."""

    def of_series(i: int) -> float | np.ndarray:
        own = sigmas[seen.series == i]
        distinct = np.unique(own[~np.isnan(own)])
        if len(distinct) > 1:
            table = own.reshape(seen.shapes[i])
            return table[0] if (table == table[0]).all() else table
        return float(distinct[0]) if len(distinct) else np.nan

    if seen.keys is None:
        return of_series(0)
    found = Sigmas({key: of_series(i) for i, key in enumerate(seen.keys)})  # type: ignore[misc]
    found.pooled = float(np.sqrt(np.mean(sigmas[seen.present] ** 2)))
    return found
