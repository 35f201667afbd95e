"""What the main loop carries from one turn to the next, and how it starts."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from impulsive._arrays import Array, PyTree
from impulsive._integrate.derivatives.dual import applied, part, primal
from impulsive._integrate.jumps import guards, motion, schedule
from impulsive._integrate.jumps.guards import Watch
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps import control
from impulsive._integrate.steps.stepper import slope_at
from impulsive._status import Status


class Carry(NamedTuple):
    t: Array
    h: Array
    h_after_jump: Array  # the size that suited the first step after the last jump
    state: PyTree  # a `motion.State`, with its sensitivities
    slope: PyTree
    heading: Array | None  # the slope at the last step's start, if guards' times have derivatives
    cursors: Array
    next_times: Array
    watch: Watch | None
    counts: Array
    burst: Array  # how many jumps have fired at this instant
    ending: Array  # whether a terminal jump has fired
    retrying: Array  # whether the last step was rejected
    stiff: Array
    steps: Array
    rejected: Array
    status: Array  # 0 until something fails
    culprit: Array  # the jump that a failure, or the end, is due to

    @property
    def y(self) -> PyTree:
        return part(lambda state: state.y, self.state)


class Outcome(NamedTuple):
    """What a finished solve reports, apart from its values."""

    t: Array
    status: Array
    culprit: Array
    counts: Array
    steps: Array
    rejected: Array


def first_carry(problem: Problem) -> Carry:
    t, model, zero = problem.given.t0, problem.model, jnp.zeros((), int)
    state = applied(partial(motion.begin, problem), problem.inputs)
    slope = applied(partial(slope_at, problem, t), problem.inputs, part(lambda s: s.y, state))
    y, watch = primal(state).y, None
    if model.guards:
        watch = guards.first_watch(problem, guards.read(problem, t, y, primal(slope)))
    cursors = schedule.first_cursors(problem)
    carry = Carry(
        t=t,
        h=control.first_step(problem, y, jnp.nan_to_num(primal(slope))),
        h_after_jump=jnp.full_like(t, jnp.inf),
        state=state,
        slope=slope,
        heading=jnp.zeros_like(y) if model.guards and problem.order else None,
        cursors=cursors,
        next_times=schedule.next_times(problem, cursors),
        watch=watch,
        counts=jnp.zeros(len(model.names), int),
        burst=zero,
        ending=jnp.array(False),
        retrying=jnp.array(False),
        stiff=zero,
        steps=zero,
        rejected=zero,
        status=zero,
        culprit=zero - 1,
    )
    carry = fail(carry, ~_is_valid(problem), Status.BAD_INPUT)
    carry = blame(carry, ~schedule.are_valid(problem), model.scheduled, Status.BAD_SCHEDULE)
    return check_guards(problem, carry)


def fail(carry: Carry, condition: Array, status: Array, culprit: Array = -1) -> Carry:
    """`carry`, failed if `condition` holds. The first failure stands."""
    new = condition & (carry.status == 0)
    return carry._replace(
        status=jnp.where(new, int(status) if isinstance(status, Status) else status, carry.status),
        culprit=jnp.where(new, culprit, carry.culprit),
    )


def blame(carry: Carry, guilty: Array, jumps: tuple[int, ...], status: Status) -> Carry:
    """`carry`, failed in the name of the first of `jumps` that is `guilty`."""
    if not jumps:
        return carry
    first = jnp.where(guilty, jnp.array(jumps), jumps[-1]).min()
    return fail(carry, guilty.any(), status, first)


def check_guards(problem: Problem, carry: Carry) -> Carry:
    if carry.watch is None:
        return carry
    broken = ~jnp.isfinite(carry.watch.reading.value)
    return blame(carry, broken, problem.model.guarded, Status.GUARD_NOT_FINITE)


def outcome_of(carry: Carry) -> Outcome:
    status = jnp.where((carry.status == 0) & carry.ending, int(Status.TERMINATED), carry.status)
    return Outcome(carry.t, status, carry.culprit, carry.counts, carry.steps, carry.rejected)


def _is_valid(problem: Problem) -> Array:
    given, settings = problem.given, problem.settings
    valid = jnp.isfinite(given.y0).all() & jnp.isfinite(problem.span) & (problem.span >= 0)
    valid &= (settings.rtol >= 0) & (settings.atol >= 0).all() & (settings.max_step > 0)
    if given.t_eval is not None:
        low, high = given.t0 - problem.instant(given.t0), given.t1 + problem.instant(given.t1)
        valid &= ((given.t_eval >= low) & (given.t_eval <= high)).all()
    return valid
