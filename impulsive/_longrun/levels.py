"""A lap with its totals held at the level that the start gives them, for its derivatives."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import Array, PyTree, is_plain, is_traced
from impulsive._core.needs import Need, is_granted, note_need
from impulsive._integrate import KEPT_SPECS
from impulsive._longrun.laps import Lap
from impulsive._longrun.maps import CycleMap, FlowMap
from impulsive._longrun.totals import Totals, single_numbers


class Fixed(NamedTuple):
    """What a search has found out, and its derivatives take as given."""

    pace: Array
    is_isolated: Array
    totals: Totals | None  # None if it is known that there are none
    leaks: Array
    settings: PyTree = None
    slide: PyTree = None

    def for_derivatives(self, settings: PyTree) -> "Fixed":
        totals = self.totals
        is_needless = totals is not None and is_plain(totals) and not totals.weights.any()
        if totals is not None and is_traced(totals) and is_granted(Need.TOTALS) is False:
            note_need(Need.TOTALS, totals.weights)
            is_needless = True
        return self._replace(totals=None if is_needless else totals, settings=settings)


def searched(kernel: Kernel, *given: PyTree) -> Any:
    """Under `grad` alone this is a plain call, and what it shows saves much compiling."""
    fixed = lax.stop_gradient(given)
    return kernel(*fixed) if is_plain(fixed) else _without_derivatives(kernel)(given)


@lru_cache(maxsize=KEPT_SPECS)
def _without_derivatives(kernel: Kernel) -> Any:
    return jax.jit(lambda given: kernel(*lax.stop_gradient(given)))


def origin_of(cycle: CycleMap, settle: bool) -> Array:
    """The state whose totals a solution has: the start, once it has come to the first cycle."""
    y0, is_flow = cycle.inputs.y0, isinstance(cycle, FlowMap)
    if not settle or (is_flow and cycle.plan.model.is_timeless):
        return y0
    pace = jnp.zeros(()) if is_flow else lax.stop_gradient(cycle.first_pace(y0))
    return cycle.lap(y0, pace, jnp.array(True)).y


def unless_leaking(lap: Lap, values: tuple[Array, ...], fixed: Fixed) -> Lap:
    """The least leak empties a total in the end, so there is no derivative in its parameter."""
    if fixed.totals is None:
        return lap
    places = enumerate(single_numbers(values))
    return lap._replace(
        y=lap.y + sum(without_slope(values[place], fixed.leaks[i]) for i, place in places)
    )


@jax.custom_jvp
def without_slope(value: Array, has_no_slope: Array) -> Array:
    """0, with a derivative of 0 or NaN."""
    return jnp.zeros_like(value)


without_slope.defjvps(
    lambda change, zero, _, has_no_slope: change * jnp.where(has_no_slope, jnp.nan, 0), None
)


def at_level(
    cycle: CycleMap, settle: bool, totals: Totals | None, lap: Lap, y: Array, pull: Array = None
) -> Lap:
    if totals is None:
        return lap
    excess = lambda: totals.excess(cycle, y, origin_of(cycle, settle))
    return totals.held_lap(lap, y, lax.cond(totals.exist, excess, lambda: jnp.zeros_like(y)), pull)
