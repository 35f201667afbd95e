"""The state as a user sees it, at a time within a splitting step.

The loop has either none of that step's noise, or all of it. A saved value has just what is due by
its time, from the same Brownian path, and as if it had come at the middle of the time since the
step began. That is a splitting step of its own, and has the same order.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.chance import brownian, intervals
from impulsive._integrate.chance.increments import Increment, perturbed
from impulsive._integrate.chance.response import flows_near
from impulsive._integrate.chance.walls import times
from impulsive._integrate.problem import Inputs, Problem
from impulsive._tracing.rates import Values

COLUMNS_SINCE_VERSION_3 = 7  # of a packed `Neighbours`: its last two fields


class Neighbours(NamedTuple):
    """The splitting step whose noise is past and the one whose noise is to come."""

    edge: Array  # where they meet
    lengths: Array
    changes: Array
    places: Array  # in the Brownian tree
    fastest: Array  # of the rates at which the flow answers the noise

    def packed(self) -> Array:
        return jnp.concatenate([field.ravel() for field in self])

    @classmethod
    def unpacked(cls, packed: Array, noises: int) -> "Neighbours":
        changes, rest = packed[3 : 3 + 2 * noises], packed[3 + 2 * noises :]
        return cls(packed[0], packed[1:3], changes.reshape(2, -1), rest[:6].reshape(2, 3), rest[6])


def seen_at(
    problem: Problem, inputs: Inputs, cursors: Array, around: Neighbours, time: Array, y: Array
) -> Array:
    """From `y`, the loop's own state at that time."""
    t = lax.stop_gradient(time)
    is_in_the_last = t <= around.edge + problem.instant(t)
    own = lambda pair: jnp.where(is_in_the_last, pair[0], pair[1])
    h = own(around.lengths)
    start = around.edge - jnp.where(is_in_the_last, h, 0)
    is_empty = h == 0
    motion = intervals.motion_of(problem, inputs, cursors, start, h)
    h = jnp.where(is_empty, 1, h)
    whole = Increment(h, h, own(around.changes)).stretched(motion.stretch)
    applied = is_in_the_last.astype(float)  # the share of its noise that `y` has
    share = (time - start - motion.shift) / whole.h
    share = jnp.where(is_empty | (share <= 0), applied, share)

    # A Brownian path has no slope, so a time that moves stretches it instead.
    fixed = lax.stop_gradient(share)
    bridge = brownian.bridge(problem, own(around.places), fixed, 4 * problem.instant(t) / h)
    stretch = jnp.sqrt(jnp.where(fixed > 0, share, 1) / jnp.where(fixed > 0, fixed, 1))
    due = stretch * (fixed * whole.change + jnp.sqrt(whole.h) * bridge)
    rest = Increment(whole.h, (share - applied) * whole.h, due - applied * whole.change)
    seen = perturbed(problem, inputs.values, t, y, rest)

    # Each part of the noise, times how long ago it should have come.
    aged = whole.h * (due * share / 2 - applied * whole.change * (share - 0.5))
    answer = _answer(problem, inputs.values, t, y, aged) / (1 + around.fastest * h / 4)
    answered = seen + jnp.where(jnp.abs(answer) < jnp.abs(seen), answer, 0)
    if problem.model.noise_rates.has_roots:
        is_inside = jnp.isfinite(problem.model.noise_at(inputs.values, t, answered)).all()
        answered = jnp.where(is_inside, answered, seen)

    is_fine = jnp.isfinite(answered).all()
    if problem.model.guards and not problem.model.has_lags:  # it must not seem to have passed one
        levels = partial(problem.model.guard_levels, inputs.values, t)
        is_fine &= (levels(answered) * levels(y) > 0).all()
    return jnp.where(is_fine, answered, y)


def _answer(problem: Problem, values: Values, t: Array, y: Array, aged: Array) -> Array:
    """What a noise that came earlier would have changed: the Lie bracket of flow and noise."""
    model = problem.model
    flow = flows_near(problem, values, y)[0]
    push = lambda t, y: times(model.noise_at(values, t, y), aged)
    rate, of_flow = jax.jvp(lambda y: problem.state(flow(t, y)), (y,), (push(t, y),))
    return of_flow - jax.jvp(push, (t, y), (jnp.ones_like(t), rate))[1]
