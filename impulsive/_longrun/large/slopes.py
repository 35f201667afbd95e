"""A map's Jacobian as an operator, and the derivatives of its fixed point."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._integrate import moving_leaves, of_some
from impulsive._linear import krylov
from impulsive._longrun.laps import Lap, outputs, size_of
from impulsive._longrun.maps import CycleMap

ROUGH_RTOL = 1e-6  # for a Jacobian that only steers
_OF_DERIVATIVES = 1e4  # times rtol; each of their laps costs a sixth of what it would at rtol


class Near(NamedTuple):
    """What is known about a fixed point, and taken as given by its derivatives."""

    pace: Array
    units: Array
    gap: Array  # from 1 to the nearest multiplier; NaN if the point is one of a family
    settings: PyTree = None


def units_of(lap: Lap, y: Array) -> Array:
    """Each component's own size; an absent one takes the largest."""
    size = jnp.maximum(size_of(lap, y), jnp.abs(lap.y))
    largest = jnp.where(size.max() > 0, size.max(), 1)
    return lax.stop_gradient(jnp.where(size > 0, size + lap.noise, largest))


def products(cycle: CycleMap, pace: Array, y: Array, units: Array) -> krylov.Operator:
    return lambda x: product_and_lap(cycle, pace, y, units, x)[0]


def product_and_lap(
    cycle: CycleMap, pace: Array, y: Array, units: Array, vector: Array
) -> tuple[Array, Lap]:
    """In these units. A vector of length 1 is made as large as the state, for step control."""

    def moved(y: Array) -> tuple[Array, Lap]:
        lap = cycle.lap(y, pace)
        return lap.y, lap

    scales = units * len(y) ** 0.5
    _, image, lap = jax.jvp(moved, (y,), (vector * scales,), has_aux=True)
    return image / scales, lap


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def tied_to(
    map_of: Callable[..., CycleMap], inputs: PyTree, near: Near, y: Array, results: Array
) -> tuple[Array, Array]:
    """The fixed point of `map_of(inputs, settings)` and its `outputs`, tied to `inputs`."""
    return y, results


@partial(tied_to.defjvp, symbolic_zeros=True)
def _jvp(map_of: Callable[..., CycleMap], primals: Any, tangents: Any) -> Any:
    (inputs, near, *_), changes = primals, moving_leaves(tangents[0])
    (y, results), rtol, units = tied_to(map_of, *primals), near.settings.rtol, near.units
    rtol = jnp.minimum(_OF_DERIVATIVES * rtol, ROUGH_RTOL) * jnp.fmin(1, 10 * near.gap)
    cycle_of = lambda inputs: map_of(inputs, near.settings).no_tighter_than(rtol)
    lap, moving = of_some(lambda inputs: cycle_of(inputs).lap, list(changes), inputs)
    still, scales = [jnp.zeros_like(change) for change in changes.values()], units * len(y) ** 0.5

    def moved(changes: list[Array], dy: Array) -> Array:
        """Both always move, if only by zeros, so that one compiled pass serves every use."""
        results = lambda moving, y: outputs(lap(moving)(y, near.pace))
        return jax.jvp(results, (moving, y), (changes, dy))[1]

    def solve(apply: krylov.Operator, b: Array) -> Array:
        x = krylov.solved(lambda x: x - apply(x), b, jnp.maximum(rtol, near.settings.rtol))
        return jnp.where((near.gap != near.gap) & (b != 0).any(), jnp.nan, x)

    product = lambda x: moved(still, x * scales)[: len(y)] / scales
    direct = moved(list(changes.values()), jnp.zeros_like(y))
    b = direct[: len(y)] / units
    dy = units * lax.custom_linear_solve(lambda x: x - product(x), b, solve, solve)
    return (y, results), (dy, direct + moved(still, dy))
