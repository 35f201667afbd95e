"""Noticing that a flow is stiff, and choosing the cheaper method for each step.

Most flows never are, so a solve starts with an explicit method alone. Once stiffness has lasted, it
goes on with a pair, and the size of each step decides which of the two takes it. The sizes at which
the explicit one would be unstable, and the stiff one not yet worth its cost, are left out.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate.jumps.guards import jitter_of
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Problem

_STABLE = 3.3  # a step times the fastest rate; Tsit5's own limit is 3.5
_HELD = 4  # what a step that stability held back adds to the tally; any other takes 1 off
# Stiffness that lasts fewer steps than this, or in a large state fewer than make this many numbers,
# is over sooner than another method is compiled.
_LASTING_STEPS, _LASTING_NUMBERS = 1000, 100_000
_FRESH_START = 500  # explicit steps, which cost what the stiff method spends after each jump
_TRIAL_SHARE = 0.25  # of the time may go on stiff steps that prove too long


def fastest_rate(rate: Any, y: Array) -> Array:
    """About the largest modulus of an eigenvalue of its Jacobian, by the power method."""
    unit = jnp.abs(y) + 1e-4 * jnp.where((y != 0).any(), jnp.abs(y).max(), 1)

    def again(vector: Array, _: None) -> tuple[Array, Array]:
        vector = jax.jvp(rate, (y,), (vector,))[1]
        return vector, jnp.abs(vector / unit).max()

    first, _, third = lax.scan(again, jitter_of(unit), None, 3)[1]
    ratio = jnp.where(first == 0, 0, jnp.sqrt(third / first))
    return jnp.where(ratio == ratio, ratio, jnp.inf)


def longest_explicit(problem: Problem, values: Any, t: Array, y: Array) -> Array:
    values, t, y = lax.stop_gradient((values, t + problem.instant(t), problem.state(y)))
    return _STABLE / fastest_rate(lambda y: problem.state(problem.rate(values, t, y)), y)


def tallied(count: Array, is_held: Array) -> Array:
    return jnp.where(is_held, count + _HELD, jnp.maximum(count - 1, 0))


def worth_its_cost(problem: Problem, h: Array, limit: Array, count: Array) -> tuple[Array, Array]:
    """The size to try in place of `h`, and the tally. Steps up to `limit` are explicit."""
    cost = _cost(problem)
    is_between = (h > 0.9 * limit) & (h < cost * limit)
    count = jnp.where(is_between, count + _HELD + 1, jnp.where(h > limit, 0, count))
    tries = (count > _HELD * cost / _TRIAL_SHARE) & (limit > 0)
    h = jnp.where(tries, jnp.maximum(2 * cost * limit, h), jnp.where(is_between, 0.9 * limit, h))
    return h, jnp.where(tries, 0, count)


def _cost(problem: Problem) -> float:
    """Of a stiff step, in explicit ones. The weights were fitted to coasts, seas and dense webs."""
    size, structure = problem.model.layout.size, problem.plan.method.structure
    if structure is None:
        return 2 + size / 4
    entries = len(structure.elimination.rows)
    own = 100 * size + 60 * entries + 5 * structure.updates + 6 * structure.passes * size
    return own / (50 * size + 4 * sum((x > 0).sum() for x in structure.sources))


def has_lasted(problem: Problem, count: Array) -> Array:
    steps = min(_LASTING_STEPS, max(_LASTING_NUMBERS // problem.model.layout.size, 10))
    return count > _HELD * steps


@by_outline
def is_hopeless(
    problem: Problem, count: Array, t: Array, h: Array, stop: Array, spent: Array
) -> Array:
    """Whether the explicit method should give up: for the other, or as it cannot arrive.

    `stop` is the next scheduled time, and `spent` the steps that have been tried.
    """
    left, settings = problem.given.t1 - t, problem.settings
    is_dearer = (left > settings.patience * h) & (stop - t > _FRESH_START * h)
    is_endless = (count > _HELD * _LASTING_STEPS) & (
        left > (settings.max_steps - spent).astype(float) * h
    )
    return (has_lasted(problem, count) & is_dearer) | is_endless
