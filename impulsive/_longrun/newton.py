"""Newton's method on a lap."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._core.status import Status
from impulsive._integrate import choose
from impulsive._longrun.laps import Point, Verdict, rounding, solved, times

_TRIALS = 200
_SHORTEST_SHARE = 1e-8
# A step that ends this near 0, for where it began, is converging on exactly 0.
VANISHING = 1e-6


def newton(
    visit: Callable[[Array, Point], Point],
    start: Point,
    identity: float,
    tolerance: Callable[[Point], Array],
) -> tuple[Point, Verdict]:
    """Solve `lap.y = identity * y`, halving each step until the next one would be shorter.

    `visit(y, near)` linearises the lap from `y`. `identity` is 1 for a map and 0 for a flow.
    """
    size = len(start.y)

    def correction(base: Point, at: Point) -> Array:
        residual = at.lap.y - identity * at.y
        absent = (base.y == 0) & (base.lap.y == 0)
        matrix = jnp.diag(jnp.where(absent, 1, identity)) - base.live_matrix
        step = solved(matrix, residual)
        step = lax.cond(jnp.isfinite(step).all(), lambda: step, lambda: _shortest(matrix, residual))
        explained = jnp.abs(times(matrix, step) - residual).max()
        return jnp.where(explained <= 0.5 * jnp.abs(residual).max(), step, jnp.nan)

    def trial(search: Any) -> Any:
        base, step, share, count, _ = search
        aim = base.y + share * step
        point = visit(jnp.where(jnp.abs(aim) <= VANISHING * jnp.abs(base.y), 0, aim), base)
        allowed = tolerance(base)
        length = lambda v: jnp.abs(v / (jnp.abs(base.y) + jnp.abs(step) + allowed)).max()
        closer = length(correction(base, point)) <= (1 - share / 4) * length(step)
        tiny = (jnp.abs(step) <= allowed).all()
        better = (count == 0) | ((closer | tiny) & point.lap.is_fine)
        base = choose(better, point, base)
        exact = (jnp.abs(base.lap.y - identity * base.y) <= identity * rounding(base.y)).all()
        step = jnp.where(better, correction(base, base), step)
        done = exact | (tiny & (count > 0))
        return base, step, jnp.where(better, jnp.minimum(1, 4 * share), share / 2), count + 1, done

    def going(search: Any) -> Array:
        _, step, share, count, done = search
        return ~done & (count < _TRIALS) & (share > _SHORTEST_SHARE) & jnp.isfinite(step).all()

    search = start, jnp.zeros(size), jnp.ones(()), jnp.zeros((), int), jnp.array(False)
    point, *_, done = lax.while_loop(going, trial, search)
    return point, point.lap.verdict.unless(~done, Status.NOT_CONVERGED)


def _shortest(matrix: Array, residual: Array) -> Array:
    """The least-squares step, for a conserved quantity makes the matrix singular."""
    largest = jnp.abs(matrix).max()
    matrix, residual = jnp.nan_to_num(matrix / largest), jnp.nan_to_num(residual / largest)
    damping = 1e3 * jnp.finfo(matrix.dtype).eps * jnp.eye(len(matrix))
    return solved(matrix.T @ matrix + damping, times(matrix.T, residual))
