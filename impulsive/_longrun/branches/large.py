"""The family of a large state: products in place of its Jacobian."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._core.failures import taking_notes
from impulsive._core.status import Status
from impulsive._core.system import System
from impulsive._linear import krylov
from impulsive._longrun.branches.family import Family, Laps, Setting, lap_from, margins_of
from impulsive._longrun.cycles import cycle_of, prepare_cycles
from impulsive._longrun.flows import flow_of
from impulsive._longrun.laps import Lap
from impulsive._longrun.large import spectra
from impulsive._longrun.large.rest import StepMap, TimeMap, rightmost, telling_time, with_structure
from impulsive._longrun.large.slopes import ROUGH_RTOL, product_and_lap, products, units_of
from impulsive._longrun.maps import LARGE
from impulsive._longrun.options import may_turn_stiff, prepare_search

LARGEST_WHOLE = 200  # states, up to which a branch keeps its whole spectra
LEADING, RTOL = 4, 1e-9  # for a larger one, by default
_MOST_RANK = 64  # multipliers that are not 0, for all to be found as quickly as the leading ones
_SHARE = 1e-5  # of its equations, that a linear solve may leave unmet


@dataclass(frozen=True, eq=False)
class LargeFamily(Family):
    leading: int | None = None  # or None for all the multipliers, where most are about 0

    @property
    def product_rtol(self) -> float:
        return max(min(1e3 * self.rtol, 1e-8), self.rtol)

    @property
    def multiplier_noise(self) -> float:
        return 10 * self.product_rtol

    def spectrum_rtol(self, node: Any) -> float:
        return 100 * self.rtol

    def doubled(self) -> Family:
        if self.setting.layout.size <= LARGEST_WHOLE:
            return Family.of(self.setting, self.name).doubled()
        setting = self.setting._replace(cycles=2 * self.setting.cycles)
        return replace(LargeFamily.of(setting, self.name), leading=self.leading)

    def at(self, u: np.ndarray, pace: float) -> Any:
        return LargeNode(self, u, pace, self.compiled(_lap, u, pace))

    def multipliers(self, node: "LargeNode", most: int | None = None) -> np.ndarray | None:
        """All of them; or None if more than `most` are not 0."""
        size = len(node.residual)
        apply = partial(self.compiled, _product, node.u, node.pace, node.lap)
        found = spectra.all_multipliers(apply, size, self.product_rtol, most)
        return None if found is None else found[: size - self.is_free] + 0j

    def compiled(self, function: Any, *args: Any) -> Any:
        """`function(family, map_at, *args)`, where `map_at(value)` is the map for a parameter."""
        if function not in (known := vars(self).setdefault("_compiled", {})):
            system, options = self.setting.system, self.setting.options
            whole = partial(_with_maps, function, self)
            known[function] = Laps(whole, system, args, may_turn_stiff(system, options))
        return known[function](*args)[0]


class LargeNode:
    """As a `Node`, but what is dear is worked out when it is read."""

    halfway = None

    def __init__(self, family: LargeFamily, u: np.ndarray, pace: float, lap: Lap) -> None:
        self.family, self.u, self.pace, self.lap, self.starts = family, u, pace, lap, u[None, :-1]
        self.residual, signed = lap.y - u[:-1], (lap.low <= 0) & (lap.high >= 0)
        self.tolerance = 10 * family.rtol * (np.abs(u[:-1]) + signed * lap.swing) + lap.noise
        self.is_fine = bool(lap.verdict.status >= 0 and np.isfinite(self.residual).all())

    @cached_property
    def spectrum(self) -> np.ndarray:
        if self.family.leading is None and self.family.is_orbit:
            return self.family.multipliers(self)  # type: ignore[return-value]
        real, imaginary = self.family.compiled(_spectrum, self.u, self.pace)
        return real + 1j * imaginary

    @cached_property
    def margins(self) -> np.ndarray:
        return margins_of(self.spectrum, self.family.is_orbit)

    @cached_property
    def shown(self) -> np.ndarray:
        return self.spectrum

    @cached_property
    def jacobian(self) -> np.ndarray:
        """Whole, which only the ways that leave a bifurcation need."""
        slopes = self.family.linearised(self.u, self.pace)[0]
        return slopes - self.family.is_orbit * np.eye(*slopes.shape)

    def move(self, scale: np.ndarray, normal: np.ndarray, change: np.ndarray, along: float) -> Any:
        found = self.family.compiled(_move, self.u, self.pace, scale, normal, change, along)
        return found if np.isfinite(found).all() else None

    def noise_scale(self, scale: np.ndarray) -> np.ndarray:
        return np.abs(self.u) + 1e-3 * scale

    def _replace(self, **fields: Any) -> "LargeNode":
        vars(new := copy(self)).update(fields)
        return new


def of_low_rank(setting: Setting, name: str, u: np.ndarray, pace: float) -> "LargeNode | None":
    """The start of a branch of orbits, if their cycle damps most disturbances."""
    if (size := setting.layout.size) <= LARGE:
        return None
    family = LargeFamily.of(setting, name)
    # Only a whole family keeps each lap's start, and follows a free cycle to its Hopf point.
    if size <= LARGEST_WHOLE and (setting.cycles > 1 or family.is_free):
        return None
    found = family.multipliers(node := family.at(u, pace), min(size // 3, _MOST_RANK))
    return None if found is None or np.isnan(found).any() else node._replace(spectrum=found)


def _with_maps(function: Any, family: LargeFamily, system: System, u: Array, *args: Any) -> Any:
    setting: Setting = family.setting
    state = setting.layout.unflatten(lax.stop_gradient(u[:-1]))

    def map_at(value: Array) -> Any:
        trial = system.replace(**{family.name: value})
        with taking_notes():  # a stiff flow then stops early
            if setting.is_orbit:
                given = setting.period, setting.cycles, setting.options
                return cycle_of(*prepare_cycles(trial, state, *given))
            plan, inputs, settings = prepare_search(trial, state, setting.options)
        flow, rhythm = flow_of(with_structure(plan, inputs.values), inputs, settings)
        return StepMap(flow.plan, flow.inputs, settings), rhythm

    return function(family, map_at, u, *args)


def _lap(family: LargeFamily, map_at: Any, u: Array, pace: Array) -> tuple[Lap, Lap]:
    cycle, rhythm = map_at(u[-1])
    lap = lap_from(cycle, u[:-1], pace)
    lap = lap._replace(
        verdict=lap.verdict.unless(~rhythm.repeats, Status.NOT_PERIODIC, rhythm.culprit)
    )
    return lap, lap


def _move(
    family: LargeFamily,
    map_at: Any,
    u: Array,
    pace: Array,
    scale: Array,
    normal: Array,
    change: Array,
    along: Array,
) -> tuple[Array, Lap]:
    """The move that changes the residual by `change`, and goes `along` the normal."""
    lap_at = lambda u: lap_from(map_at(u[-1])[0].no_tighter_than(ROUGH_RTOL), u[:-1], pace)
    units = jnp.append(units_of(lap := lap_at(u), u[:-1]) * len(u) ** 0.5, scale[-1])
    size = krylov.length(normal * units) * jnp.where(normal[-1] < 0, -1, 1)

    def apply(x: Array) -> Array:
        image = jax.jvp(lambda u: lap_at(u).y, (u,), (x * units,))[1] / units[:-1]
        return jnp.append(image, x[-1] - (normal * units * x).sum() / size)

    return units * krylov.solved(apply, jnp.append(-change / units[:-1], along / size), _SHARE), lap


def _product(
    family: LargeFamily, map_at: Any, u: Array, pace: Array, lap: Lap, vector: Array
) -> tuple[Array, Lap]:
    cycle = map_at(u[-1])[0].no_tighter_than(family.product_rtol)
    return product_and_lap(cycle, pace, u[:-1], units_of(lap, u[:-1]), vector)


def _spectrum(family: LargeFamily, map_at: Any, u: Array, pace: Array) -> tuple[Any, Lap]:
    cycle, y, count = map_at(u[-1])[0], u[:-1], family.leading or LEADING
    units = units_of(lap := lap_from(cycle, y, pace), y)
    cycle = cycle.no_tighter_than(family.product_rtol)
    if family.is_orbit:
        values = spectra.largest(
            products(cycle, pace, y, units), len(y), count, cycle.settings.rtol
        )[0]
    else:
        flow = TimeMap(cycle.plan, cycle.inputs, cycle.settings)
        values = rightmost(flow, y, units, telling_time(flow, y, units), count)
    return (values.real[:count], values.imag[:count]), lap
