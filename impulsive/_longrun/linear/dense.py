"""The linearisation of a small map: its whole Jacobian, for an orbit the monodromy matrix."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._compile.kernel import Kernel
from impulsive._compile.spectrum import spectrum
from impulsive._longrun.linear.interface import Leading, neutral_margin
from impulsive._longrun.linear.matrices import solved, times
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import Cycle, Point, rounding


class Matrix(NamedTuple):
    square: Array  # in which a component that is exactly 0 and stays so takes no part
    diagonal: Array  # of what Newton's method takes it from

    @property
    def is_short(self) -> Array:
        return jnp.array(False)

    def apply(self, function_of_square: Array, vector: Array) -> Array:
        return times(function_of_square, vector)

    def times(self, vector: Array) -> Array:
        return times(self.square, vector)

    def noise(self, total: Array, point: Point, allowed: Array) -> Array:
        return times(jnp.abs(total), rounding(point.x))

    def solve(self, residual: Array) -> Array:
        matrix = jnp.diag(self.diagonal) - self.square
        step = solved(matrix, residual)
        step = lax.cond(jnp.isfinite(step).all(), lambda: step, lambda: _shortest(matrix, residual))
        unexplained = jnp.abs(times(matrix, step) - residual).max()
        return jnp.where(unexplained <= 0.5 * jnp.abs(residual).max(), step, jnp.nan)


class Dense:
    first_level = 1
    is_exact = True

    def unvisited(self, point: Point) -> Point:
        return point._replace(jacobian=jnp.zeros((len(point.x) + 2, len(point.x))))

    def visit(self, map: Map, x: Array, time_scale: Array, before: Any = None) -> Point:
        def with_cycle(x: Array) -> tuple[Array, Cycle]:
            cycle = map.cycle(x, time_scale)
            return cycle.outputs, cycle

        jacobian, cycle = jax.jacfwd(with_cycle, has_aux=True)(x)
        return Point(x, cycle, jacobian)

    def unbuilt(self, point: Point) -> Matrix:
        return Matrix(point.jacobian[:-2], point.x)

    def local(self, map: Map, point: Point, gain: Any = None) -> Matrix:
        is_live = (point.x != 0) | (point.cycle.end != 0)
        square = jnp.where(is_live[:, None] & is_live[None], point.jacobian[:-2], 0)
        return Matrix(square, jnp.where(is_live, map.identity, jnp.ones_like(point.x)))

    def turn(self, map: Map, base: Point, local: Any, point: Point) -> Array:
        move = point.x - base.x
        return times(jnp.where(move[None] == 0, 0, (point.jacobian - base.jacobian)[:-2]), move)

    def tolerance(self, map: Map, point: Point) -> Array:
        matrix = jnp.nan_to_num(jnp.abs(self.local(map, point).square), posinf=0)
        if not map.identity:  # the rounding of a rate, over the fastest rate that it takes part in
            fastest = (jnp.sqrt(matrix) * jnp.sqrt(matrix.T)).max(1)
            noise = jnp.nan_to_num(point.cycle.noise / fastest, posinf=0)
            return map.tolerance(point.cycle._replace(noise=noise), point.x)
        inherited = times(matrix, jnp.abs(point.x)) / jnp.maximum(jnp.diagonal(matrix).max(), 1)
        return map.tolerance(point.cycle, point.x) + map.settings.rtol * inherited

    def leading(self, map: Map, point: Point) -> Leading:
        matrix = monodromy(map, point.x, point.jacobian, point.cycle.modes)
        real, imaginary = spectrum(matrix)
        if map.identity:
            growth, error = jnp.hypot(real, imaginary).max(initial=0) - 1, neutral_margin(map)
        else:
            growth = real.max()
            error = 16 * jnp.finfo(real.dtype).eps * jnp.hypot(real, imaginary).max()
        growth = jnp.where(jnp.isfinite(matrix).all(), growth, jnp.inf)
        gap = jnp.hypot(real - map.identity, imaginary).min(initial=jnp.inf)
        return Leading(growth, error, jnp.where(gap > error, gap, jnp.nan), jnp.array(True))

    def log_radius(self, map: Map, point: Point) -> Array:
        """The product of the cycles' matrices is scaled as it goes, lest it overflow."""
        single = replace(map, repeats=None)

        def once(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, product, log_scale = state
            later = self.visit(single, x, point.cycle.time_scale)
            product = later.jacobian[:-2] @ product
            size = jnp.abs(product).max()
            size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
            return later.cycle.end, product / size, log_scale + jnp.log(size)

        first = point.x, jnp.eye(len(point.x)), jnp.zeros(())
        _, product, log_scale = lax.fori_loop(0, map.repeats, once, first)
        radius = jnp.hypot(*spectrum(product)).max()
        return jnp.where(jnp.isfinite(product).all(), jnp.log(radius) + log_scale, jnp.inf)

    def shift(self, outputs: Callable[..., Array], at: Any, changes: list[Array]) -> Any:
        x, size = at.x, len(at.x)
        direct = jax.jvp(lambda moving: outputs(moving, x, 0.0), (at.moving,), (changes,))[1]
        # The slopes in an absent species may have overflowed, but it does not move.
        overflowed = (x == 0) & ~jnp.isfinite(at.jacobian).all(0)
        jacobian = jnp.where(overflowed[None], 0, at.jacobian)
        matrix = jnp.diag(jnp.where(overflowed, 1, at.identity)) - jacobian[:size]
        dx = _linear_solve(jnp.where(at.gap == at.gap, matrix, jnp.nan), direct[:size])
        return dx, direct + times(jacobian, dx)


def monodromy(map: Map, y: Array, jacobian: Array, modes: Array | None) -> Array:
    """The map's Jacobian; for a free cycle, across the flow, as a shift along it is no change."""
    matrix = jacobian[: len(y)]
    if not map.is_free:
        return matrix
    direction = map.rate(y, modes=modes)
    along, places = jnp.argmax(jnp.abs(lax.stop_gradient(direction))), jnp.arange(len(y) - 1)
    others = places + (places >= along).astype(int)
    slope = direction / jnp.where(direction[along] == 0, 1, direction[along])
    return (matrix - slope[:, None] * matrix[along][None])[others][:, others]


def _shortest(matrix: Array, residual: Array) -> Array:
    """The least-squares step, for a family of solutions makes the matrix singular."""
    largest = jnp.abs(matrix).max()
    matrix, residual = jnp.nan_to_num(matrix / largest), jnp.nan_to_num(residual / largest)
    damping = 1e3 * jnp.finfo(matrix.dtype).eps * jnp.eye(len(matrix))
    return solved(matrix.T @ matrix + damping, times(matrix.T, residual))


_solving = Kernel(partial(solved), lambda matrix, vector: vector)


def _linear_solve(matrix: Array, vector: Array) -> Array:
    """In a kernel, which the cache keeps. XLA would compile its own for a fifth of a second."""
    if len(vector) == 1:
        return solved(matrix, vector)
    halves = (lambda _, b: _solving(matrix, b)), (lambda _, b: _solving(matrix.T, b))
    return lax.custom_linear_solve(partial(times, matrix), vector, *halves)
