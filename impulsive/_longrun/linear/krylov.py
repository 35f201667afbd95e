"""The linearisation of a large map, by products with its Jacobian alone.

Steps are Newton-Krylov's, each on cycles no more exact than it needs (Knoll and Keyes, 2004), and
multipliers are Arnoldi's. A cycle that damps most disturbances needs few products for either.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._linear import krylov
from impulsive._longrun.linear import arnoldi
from impulsive._longrun.linear.arnoldi import ROUGH_RTOL, products
from impulsive._longrun.linear.interface import Leading
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import Cycle, Point

_SHARE = 1e-4  # of the residual, that a basis may leave unexplained
_STAGNANT = 0.99  # and a step that leaves this much is no step
_STRAIGHT = 1e-3  # a relative move over which the Jacobian is taken not to turn
_OF_DERIVATIVES = 1e-8  # their cycles' rtol; each costs a sixth of what it would at 1e-12


class Subspace(NamedTuple):
    """The Krylov space of a residual. Beyond it the Jacobian is taken to be 0."""

    basis: krylov.Basis
    units: Array
    is_short: Array

    @property
    def square(self) -> Array:
        return self.basis.square

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return self.basis.split(vector / self.units, self.basis.count)

    def apply(self, function_of_square: Array, vector: Array) -> Array:
        inside, rest = self._split(vector)
        return self.units * (self.basis.combined(function_of_square @ inside[:-1]) + rest)

    def times(self, vector: Array) -> Array:
        whole = self.basis._replace(count=self.basis.count + 1)
        return self.units * whole.combined(self.basis.matrix @ self._split(vector)[0][:-1])

    def noise(self, total: Array, point: Point, allowed: Array) -> Array:
        return krylov.length(total[:, 0]) * allowed

    def solve(self, residual: Array) -> Array:
        inside, rest = self._split(residual)
        weights, left = krylov.least_squares(self.basis, inside)
        is_stagnant = krylov.length(left) > _STAGNANT * krylov.length(residual / self.units)
        return jnp.where(is_stagnant, jnp.nan, self.units * (self.basis.combined(weights) + rest))


class _Trial(NamedTuple):
    cycle: Cycle
    rtol: Array
    is_too_rough: Array


class Krylov:
    first_level = 7  # a rejected leap needs no new basis, so it pays to start boldly
    is_exact = False

    def unvisited(self, point: Point) -> Point:
        return point

    def visit(self, map: Map, x: Array, time_scale: Array, before: Array) -> Point:
        """Good enough for a step from its residual, and at full accuracy if it has none."""

        def attempt(trial: _Trial) -> _Trial:
            cycle = map.no_tighter_than(trial.rtol).cycle(x, time_scale)
            move = jnp.abs(cycle.end - x)
            is_still = (move <= map.tolerance(cycle, x)).all()
            wanted = jnp.where(is_still, 0, _after_a_step((move / map.units(cycle, x)).max()))
            can_tighten = cycle.is_fine & (trial.rtol > map.settings.rtol)
            return _Trial(cycle, wanted, can_tighten & (trial.rtol > 10 * wanted))

        rtol = jnp.fmin(_after_a_step(_after_a_step(before)), ROUGH_RTOL)
        first = _Trial(map.blank(x, time_scale), rtol, jnp.array(True))
        cycle = lax.while_loop(lambda trial: trial.is_too_rough, attempt, first).cycle
        return Point(x, cycle._replace(time_scale=cycle.time_scale if map.is_free else time_scale))

    def unbuilt(self, point: Point) -> Subspace:
        return Subspace(krylov.empty_basis(len(point.x)), jnp.ones_like(point.x), jnp.array(False))

    def local(self, map: Map, point: Point, gain: Array) -> Subspace:
        x, cycle = point.x, point.cycle
        units, residual = map.units(cycle, x), cycle.end - x
        excess = jnp.abs(residual / map.tolerance(cycle, x)).max()
        share = jnp.clip(0.1 / (excess * gain), _SHARE, 0.1)
        rough = map.no_tighter_than(jnp.minimum(ROUGH_RTOL, _SHARE / gain))
        apply = products(rough, x, cycle.time_scale, units)
        basis, is_enough = krylov.basis_for(apply, residual / units, share)
        return Subspace(basis, units, ~is_enough & (basis.count < len(x)))

    def turn(self, map: Map, base: Point, local: Any, point: Point) -> Array:
        move, rough = point.x - base.x, map.no_tighter_than(ROUGH_RTOL)
        size = jnp.abs(move / local.units).max()

        def measured() -> Array:
            # Both on rough cycles, whose errors then cancel.
            at = lambda x: rough.pushed(x, base.cycle.time_scale, move / size)[1]
            before, after = lax.map(at, jnp.stack([base.x, point.x]))
            return size * (after - before)

        return lax.cond((size > _STRAIGHT) & point.cycle.is_fine, measured, lambda: 0 * move)

    def tolerance(self, map: Map, point: Point) -> Array:
        return map.tolerance(point.cycle, point.x)

    def leading(self, map: Map, point: Point) -> Leading:
        return arnoldi.leading(
            map, point.x, point.cycle.time_scale, map.units(point.cycle, point.x)
        )

    def log_radius(self, map: Map, point: Point) -> Array:
        units = map.units(point.cycle, point.x)
        return jnp.log(arnoldi.radius(map, point.x, point.cycle.time_scale, units))

    def shift(self, outputs: Callable[..., Array], at: Any, changes: list[Array]) -> Any:
        rtol = jnp.minimum(1e4 * at.rtol, _OF_DERIVATIVES) * jnp.fmin(1, 10 * at.gap)
        still, size = [jnp.zeros_like(change) for change in changes], len(at.x)
        scales = at.units * size**0.5

        def moved(changes: list[Array], dx: Array) -> Array:
            """Both always move, if only by zeros, so that one compiled pass serves every use."""
            function = lambda moving, x: outputs(moving, x, rtol)
            return jax.jvp(function, (at.moving, at.x), (changes, dx))[1]

        product = lambda v: moved(still, v * scales)[:size] / scales
        direct = moved(changes, jnp.zeros_like(at.x))
        share = jnp.where(at.gap == at.gap, jnp.maximum(rtol, at.rtol), jnp.nan)
        dx = at.units * linear_solve(product, direct[:size] / at.units, share, at.can_transpose)
        return dx, direct + moved(still, dx)


def linear_solve(product: krylov.Operator, b: Array, share: Array, can_transpose: bool) -> Array:
    """The x with x - product(x) = b, by GMRES, with derivatives. A `share` of NaN denies it."""

    def solve(matrix: krylov.Operator, b: Array) -> Array:
        x = krylov.solved(lambda v: v - matrix(v), b, share)
        return jnp.where((share != share) & (b != 0).any(), jnp.nan, x)

    return lax.custom_linear_solve(
        lambda v: v - product(v), b, solve, solve if can_transpose else None
    )


def _after_a_step(residual: Array) -> Array:
    return residual * jnp.clip(residual, _SHARE, 1e-2)
