"""A lap with its Jacobian, and Newton's method on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._arrays import Array
from impulsive._integrate import choose
from impulsive._longrun.maps import Lap, Verdict
from impulsive._status import Status

_NEWTON_TRIALS = 200


class Point(NamedTuple):
    y: Array
    lap: Lap
    jacobian: Array  # of `outputs(lap)` in `y`

    @property
    def matrix(self) -> Array:
        return self.jacobian[: len(self.y)]


def outputs(lap: Lap) -> Array:
    return jnp.concatenate([lap.y, lap.duration[None], lap.payoff[None]])


def linearise(lap_from: Callable[[Array], Lap], y: Array) -> Point:
    def with_lap(y: Array) -> tuple[Array, Lap]:
        lap = lap_from(y)
        return outputs(lap), lap

    jacobian, lap = jax.jacfwd(with_lap, has_aux=True)(y)
    return Point(y, lap, jacobian)


def placeholder(y: Array, lap: Lap) -> Point:
    """A point to start a loop with, so that the loop holds the only compiled copy of the lap."""
    return Point(y, lap, jnp.zeros((len(y) + 2, len(y))))


def rounding(y: Array) -> Array:
    return 64 * jnp.finfo(y.dtype).eps * jnp.abs(y)


def newton(
    visit: Callable[[Array, Point], Point],
    start: Point,
    identity: float,
    tolerance: Callable[[Array], Array],
) -> tuple[Point, Verdict]:
    """Solve `lap.y = identity * y`, halving each step until the next one would be shorter.

    `visit(y, near)` linearises the lap from `y`. `identity` is 1 for a map and 0 for a flow.
    """
    size = len(start.y)

    def correction(base: Point, at: Point) -> Array:
        matrix, residual = identity * jnp.eye(size) - base.matrix, at.lap.y - identity * at.y
        step = jnp.linalg.solve(matrix, residual)
        # A conserved quantity makes the matrix singular; then take the shortest step.
        shortest = lambda: jnp.linalg.lstsq(jnp.nan_to_num(matrix), residual)[0]
        step = lax.cond(jnp.isfinite(step).all(), lambda: step, shortest)
        explained = jnp.abs((matrix * step[None]).sum(1) - residual).max()
        return jnp.where(explained <= 0.5 * jnp.abs(residual).max(), step, jnp.nan)

    def trial(search: Any) -> Any:
        base, step, share, count, _ = search
        point = visit(base.y + share * step, base)
        length = lambda v: jnp.abs(v / (jnp.abs(base.y) + jnp.abs(step) + tolerance(base.y))).max()
        closer = length(correction(base, point)) <= (1 - share / 4) * length(step)
        tiny = (jnp.abs(step) <= tolerance(base.y)).all()
        better = (count == 0) | ((closer | tiny) & (point.lap.verdict.status >= 0))
        base = choose(better, point, base)
        exact = (jnp.abs(base.lap.y - identity * base.y) <= identity * rounding(base.y)).all()
        step = jnp.where(better, correction(base, base), step)
        done = exact | (tiny & (count > 0))
        return base, step, jnp.where(better, jnp.minimum(1, 4 * share), share / 2), count + 1, done

    def going(search: Any) -> Array:
        _, step, share, count, done = search
        return ~done & (count < _NEWTON_TRIALS) & (share > 1e-8) & jnp.isfinite(step).all()

    search = start, jnp.zeros(size), jnp.ones(()), jnp.zeros((), int), jnp.array(False)
    point, *_, done = lax.while_loop(going, trial, search)
    return point, point.lap.verdict.unless(~done, Status.NOT_CONVERGED)
