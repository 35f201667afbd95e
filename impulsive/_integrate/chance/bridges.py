"""Whether the noise of a cell takes the state to a guard, also if it ends short of it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, at_least
from impulsive._integrate.chance import streams
from impulsive._integrate.chance.kicks import Kick, kicked
from impulsive._integrate.jumps import guards
from impulsive._integrate.jumps.guards import Watch
from impulsive._integrate.problem import Problem

_NEWTON_STEPS = 10


def pulls(problem: Problem, t: Array, y: Array) -> Array:
    """How each guard moves with each noise."""
    model, values = problem.model, problem.given.values
    jacobian = jax.jacfwd if len(y) <= 4 * len(model.owners) else jax.jacrev
    slopes = jacobian(partial(model.guard_levels, values, t))(y)
    noise = model.noise_at(values, t, y)
    return jnp.nan_to_num(slopes * noise[None] if noise.ndim == 1 else slopes @ noise)


def distances(problem: Problem, watch: Watch) -> Array:
    """Of the guards that would fire, and else infinity."""
    is_armed = guards.would_fire(problem, watch) & (watch.level == 0)
    return jnp.where(is_armed, guards.distance(watch, watch.reading), jnp.inf)[
        : len(problem.model.owners)
    ]


def up_to_a_guard(
    problem: Problem, watch: Watch, t: Array, y: Array, kick: Kick, words_for: Any
) -> Kick:
    """The part of `kick` that leaves the state on the first guard that it meets, or all of it."""
    values, count, pull = problem.given.values, len(problem.model.owners), pulls(problem, t, y)

    def left_after(kick: Kick) -> Array:
        moved = kicked(problem, values, t, y, kick)
        return watch.side[:count] * problem.model.guard_levels(values, t, moved)

    before, after = distances(problem, watch), left_after(kick)
    variances, (first, second) = (pull**2).sum(1) * kick.duration, words_for(count, 0)
    is_met = (2 * before * after < streams.exponential(first) * variances) & (variances > 0)
    is_met &= before < jnp.inf

    def cut_short() -> Kick:
        # The odds of the time of meeting are inverse Gaussian (Michael, Schucany and Haas, 1976).
        mean = before / at_least(jnp.abs(after), problem.eps * before)
        q = mean * streams.normal(words_for(count, 1)) ** 2 * variances / (2 * before**2)
        ratio = 1 + q + jnp.sqrt(q * (q + 2))
        odds = mean * jnp.where(streams.uniform(second) * (1 + ratio) <= ratio, 1 / ratio, ratio)
        shares = jnp.where(is_met, jnp.nan_to_num(odds / (1 + odds)), 2)
        share, which = jnp.minimum(shares.min(), 1 - 1e-6), jnp.argmin(shares)
        part = lambda x: Kick(kick.h, share * kick.duration, share * kick.change + x * pull[which])

        def nearer(state: Any) -> Any:
            x, _, turn = state
            left, slope = jax.jvp(lambda x: left_after(part(x))[which], (x,), (jnp.ones(()),))
            is_there = jnp.abs(left) <= watch.reading.band[which] / 2
            return jnp.where(is_there, x, x - jnp.nan_to_num(left / slope)), is_there, turn + 1

        going = lambda state: ~state[1] & (state[2] < _NEWTON_STEPS)
        return part(lax.while_loop(going, nearer, (jnp.zeros(()), False, 0))[0])

    return lax.cond(is_met.any(), cut_short, lambda: kick)
