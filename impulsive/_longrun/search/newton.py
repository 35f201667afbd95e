"""Newton's method, damped by Deuflhard's (2004) natural test, with either linearisation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate import choose
from impulsive._longrun.linear.choice import linearisation_of
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import Cycle, Point, rounding
from impulsive._longrun.search.judge import Approach

_TRIALS = 200
_SHORTEST_SHARE = 1e-8
# A step that ends this near 0, for where it began, is converging on exactly 0.
VANISHING = 1e-6


class _Damping(NamedTuple):
    first: Point
    base: Point
    local: Any
    step: Array
    share: Array  # of the step, to try next
    was_still: Array  # whether the residual at `base` is the solver's error
    turns: Array
    is_fixed: Array


def newton(map: Map, start: Cycle) -> tuple[Approach, Point]:
    """Solve `cycle.end = identity * x` from the end of `start`. It also returns that first point.

    Each step is halved until the next one would be shorter.
    """
    linear, time_scale = linearisation_of(map), start.time_scale
    residual_at = lambda point: point.cycle.end - map.identity * point.x

    def trial(now: _Damping) -> _Damping:
        base, is_first = now.base, now.turns == 0
        aim, sizes = base.x + now.share * now.step, map.magnitudes(base.x)
        aim = map.admit(jnp.where(map.magnitudes(aim) <= VANISHING * sizes, 0, aim), base.cycle)
        relative = jnp.abs(residual_at(base) / map.units(base.cycle, base.x)).max()
        point = linear.visit(map, aim, time_scale, jnp.where(is_first, 1, relative))

        allowed = linear.tolerance(map, base)
        length = lambda move: jnp.abs(move / (sizes + jnp.abs(now.step) + allowed)).max()
        next_step = now.local.solve(residual_at(point))
        is_closer = length(next_step) <= (1 - now.share / 4) * length(now.step)
        is_tiny = ~is_first & (jnp.abs(now.step) <= allowed).all()
        is_still = (jnp.abs(residual_at(point)) <= map.identity * allowed).all() & ~is_first
        is_better = is_first | ((is_closer | is_tiny | is_still) & point.cycle.is_fine)

        base = choose(is_better, point, base)
        is_exact = (
            jnp.abs(residual_at(base)) <= map.identity * rounding(map.magnitudes(base.x))
        ).all()
        has_stalled = is_still & now.was_still & ~is_closer
        is_fixed = is_exact | is_tiny | has_stalled

        def rebuilt() -> tuple[Any, Array]:
            local = linear.local(map, base, gain)
            step = local.solve(residual_at(base))
            # A residual that is the solver's error need not have a solution.
            return local, jnp.where(is_still & jnp.isnan(step).any(), 0, step)

        units = map.units(now.base.cycle, now.base.x)
        gain = jnp.fmax(jnp.nan_to_num(jnp.abs(now.step / units).max() / relative, posinf=1), 1)
        local, step = lax.cond(is_better & ~is_fixed, rebuilt, lambda: (now.local, now.step))
        return _Damping(
            first=choose(is_first, point, now.first),
            base=base,
            local=local,
            step=step,
            share=jnp.where(is_better, jnp.minimum(1, 4 * now.share), now.share / 2),
            was_still=jnp.where(is_better, is_still, now.was_still),
            turns=now.turns + 1,
            is_fixed=is_fixed,
        )

    def going(now: _Damping) -> Array:
        has_a_step = (now.share > _SHORTEST_SHARE) & jnp.isfinite(now.step).all()
        return ~now.is_fixed & (now.turns < _TRIALS) & has_a_step & now.base.cycle.is_fine

    point, no = linear.unvisited(Point(start.end, start)), jnp.array(False)
    still, none = jnp.zeros_like(start.end), jnp.zeros((), int)
    first = _Damping(point, point, linear.unbuilt(point), still, jnp.ones(()), no, none, no)
    end = lax.while_loop(going, trial, first)
    return Approach(end.base, end.is_fixed, end.local.is_short), end.first
