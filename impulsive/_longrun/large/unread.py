"""The spectrum of a large state, which is worked out when it is read."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array, is_plain
from impulsive._core.solution import static
from impulsive._integrate import Inputs, Settings, SolveSpec
from impulsive._longrun.cycles import Kind
from impulsive._longrun.implicit import deferring, eigenvalues, multipliers_of
from impulsive._longrun.large import spectra
from impulsive._longrun.large.rest import TimeMap, rightmost
from impulsive._longrun.large.slopes import Near, products
from impulsive._longrun.maps import FlowMap, ReturnMap
from impulsive._longrun.results import Unread

_LARGEST_WHOLE = 5000  # states; their matrix takes 200 MB, and its eigenvalues a minute
_LARGEST_AT_ONCE = 200  # states, up to which a whole matrix is as quick as a search for its rank
_RTOL = 1e-10  # tighter laps would resolve little but the rounding of a stiff flow
_CROWDED = (
    "The leading values are NaN, for they lie too close to others to be found without the whole "
    "spectrum, which is too large. `stable` does not depend on them."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Spectrum(Unread):
    """Of the fixed point `inputs.y0`."""

    plan: SolveSpec = static()
    kind: Kind = static()
    leading: int | None = static()
    inputs: Inputs  # type: ignore[misc]
    settings: Settings  # type: ignore[misc]
    near: Near  # type: ignore[misc]

    @property
    def is_cheap(self) -> bool:
        return self.leading is not None

    def read(self) -> Array:
        size, is_flow = self.plan.model.layout.size, self.kind.map is FlowMap
        if self.leading is None and size > _LARGEST_WHOLE:
            raise ValueError(
                f"The whole spectrum of {size:,} states is too large to work out; the limit is "
                f"{_LARGEST_WHOLE:,}. Ask for the first few, with leading=3."
            )
        count = min(self.leading or size, size - (self.kind.map is ReturnMap))
        is_whole = self.leading is None or 4 * count > size
        if not is_plain(self):
            return (_whole(self) if is_whole else _first(self))[:count]
        if not np.isfinite(self.inputs.y0).all():
            return np.full(count, np.nan)
        if not is_whole:
            if not np.isnan(first := np.asarray(_first(self))[:count]).any():
                return first
            if size > _LARGEST_WHOLE:
                warnings.warn(_CROWDED, stacklevel=2)
                return first
        if size > _LARGEST_AT_ONCE and not is_flow:
            rtol = max(float(self.settings.rtol), _RTOL)
            found: Any = spectra.all_multipliers(lambda x: np.asarray(_times(self, x)), size, rtol)
            return found[:count]
        if not np.isfinite(matrix := np.asarray(_matrix(self))).all():
            return np.asarray(_whole(self))[:count]
        values = np.linalg.eigvals(matrix)
        return values[np.argsort(-(values.real if is_flow else abs(values)), kind="stable")][:count]

    def cycle(self) -> Any:
        kind = TimeMap if self.kind.map is FlowMap else self.kind.map
        return kind(self.plan, self.inputs, lax.stop_gradient(self.settings), self.kind.cycles)


def _products(spectrum: Spectrum) -> Any:
    pace, units = lax.stop_gradient(spectrum.near[:2])
    return products(spectrum.cycle().no_tighter_than(_RTOL), pace, spectrum.inputs.y0, units)


@jax.jit
def _times(spectrum: Spectrum, vector: Array) -> Array:
    return _products(spectrum)(vector)


@jax.jit
def _matrix(spectrum: Spectrum) -> Array:
    cycle, pace = spectrum.cycle(), lax.stop_gradient(spectrum.near.pace)
    function = cycle.rate if spectrum.kind.map is FlowMap else lambda y: cycle.lap(y, pace).y
    return jax.jacfwd(function)(spectrum.inputs.y0)


@jax.jit
def _whole(spectrum: Spectrum) -> Array:
    if spectrum.kind.map is not FlowMap:
        return deferring(lambda own: multipliers_of(_matrix(own)), spectrum, None)
    values = deferring(lambda own: eigenvalues(_matrix(own)), spectrum, None)
    return values[jnp.argsort(-values.real, stable=True)]


@jax.jit
def _first(spectrum: Spectrum) -> Array:
    cycle, count, y = (
        spectrum.cycle().no_tighter_than(_RTOL),
        spectrum.leading or 1,
        spectrum.inputs.y0,
    )
    if spectrum.kind.map is FlowMap:
        pace, units = lax.stop_gradient(spectrum.near[:2])
        return rightmost(cycle, y, units, pace, count)
    rtol = cycle.settings.rtol
    found = spectra.largest(_products(lax.stop_gradient(spectrum)), len(y), count, rtol)
    return spectra.with_derivatives(_products, spectrum, *found, rtol)
