"""Applying the jumps of an instant, one at a time and in list order."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array, PyTree
from impulsive._integrate.carry import Carry, blame, check_guards, fail
from impulsive._integrate.derivatives.dual import applied, part, primal
from impulsive._integrate.jumps import guards, motion, schedule
from impulsive._integrate.jumps.motion import Firing
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.stepper import slope_at
from impulsive._status import Status

# How many jumps one instant may hold before a guard's firing counts as endless.
_LONGEST_BURST = 100_000


class Applied(NamedTuple):
    firing: Firing
    heirs: Array  # which of the state's shifts now follow this jump's time
    event: PyTree


def is_due(problem: Problem, carry: Carry) -> Array:
    """Whether a jump is waiting at this instant."""
    due = _scheduled_now(problem, carry).any()
    return due if carry.watch is None else due | carry.watch.pending.any()


def apply_next(problem: Problem, carry: Carry) -> tuple[Carry, Applied]:
    model, t = problem.model, carry.t
    firing = _next_firing(problem, carry)
    index = firing.index
    both = applied(partial(motion.jump, problem, firing), problem.inputs, carry.state)
    state, event = part(lambda pair: pair[0], both), part(lambda pair: pair[1], both)
    y = part(lambda state: state.y, state)
    cursors = carry.cursors + (np.array(model.scheduled, dtype=int) == index).astype(int)
    ends = jnp.array(model.terminal)[index] & ~carry.ending
    carry = carry._replace(
        h=jnp.minimum(carry.h, carry.h_after_jump),
        slope=applied(partial(slope_at, problem, t), problem.inputs, y),
        cursors=cursors,
        next_times=schedule.next_times(problem, cursors),
        counts=carry.counts + (jnp.arange(len(model.names)) == index).astype(int),
        burst=carry.burst + 1,
        ending=carry.ending | ends,
        culprit=jnp.where(ends, index, carry.culprit),
    )
    finite = jnp.isfinite(primal(event).after).all() & jnp.isfinite(primal(event).payoff)
    carry = fail(carry, ~finite, Status.EFFECT_NOT_FINITE, index)
    carry, carried = _update_guards(problem, carry, index, primal(y))
    heirs = jnp.append(carried, ends)
    state = applied(partial(motion.pass_on, heirs), state, event)
    return carry._replace(state=state), Applied(firing, heirs, event)


def _scheduled_now(problem: Problem, carry: Carry) -> Array:
    return carry.next_times <= carry.t + problem.instant(carry.t)


def _next_firing(problem: Problem, carry: Carry) -> Firing:
    model, watch = problem.model, carry.watch
    pending = jnp.zeros(0, bool) if watch is None else watch.pending
    waiting = jnp.concatenate([_scheduled_now(problem, carry), pending])
    index = jnp.where(waiting, jnp.array(model.scheduled + model.guarded), len(waiting) - 1).min()
    k = carry.counts[index]
    for i, label in zip(model.scheduled, schedule.labels_at(problem, carry.cursors), strict=True):
        k = jnp.where(index == i, label, k)
    crossed = pending if watch is None else watch.crossed
    return Firing(carry.t, index, k, carry.cursors, crossed, carry.heading)


def _update_guards(problem: Problem, carry: Carry, index: Array, y: Array) -> tuple[Carry, Array]:
    if carry.watch is None:
        return carry, jnp.zeros(0, bool)
    guarded = problem.model.guarded
    own = np.array(guarded) == index
    watch = guards.note_firing(problem, carry.watch, own, carry.t, carry.counts[index])
    reading = guards.read(problem, carry.t, y, primal(carry.slope))
    watch, carried = guards.after_jump(problem, watch, own, carry.t, reading)
    carry = check_guards(problem, carry._replace(watch=watch))
    carry = blame(carry, guards.is_piling_up(watch), guarded, Status.ZENO)
    endless = own.any() & (carry.burst > _LONGEST_BURST)
    return fail(carry, endless, Status.ENDLESS_JUMPS, index), carried
