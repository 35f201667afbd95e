"""Trying one step: take it, look for a crossing, locate it, and choose the next size."""

from functools import partial

import jax.numpy as jnp

from impulsive._arrays import Array
from impulsive._integrate.carry import Carry, blame, fail
from impulsive._integrate.derivatives.dual import choose, lifted, part, primal
from impulsive._integrate.jumps import crossing, guards
from impulsive._integrate.jumps.crossing import Trial
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps import control, stepper
from impulsive._status import Status


def try_step(problem: Problem, carry: Carry, wanted: Array) -> tuple[Carry, Array]:
    """The carry after one attempt, and whether it moved. Nothing changes unless `wanted`."""
    t, watch = carry.t, carry.watch
    t_new, cut_short = _aim(problem, carry)
    trial, details = _step_to(problem, carry, t_new)
    ratio = jnp.where(details.converged, control.error_ratio(problem, carry.y, trial.step), jnp.inf)
    flow_is_finite = control.is_finite(problem, trial.step).all()
    if watch is not None:
        doubts = crossing.doubt(problem, watch, t, details.samples, trial)
        ratio = jnp.maximum(ratio, jnp.where(doubts == doubts, doubts, jnp.inf).max())
    accepted, rejected = wanted & (ratio <= 1), wanted & (ratio > 1)

    if watch is not None:
        step_to = lambda time: _step_to(problem, carry, time)[0]
        trial = crossing.locate(problem, watch, t, trial, accepted, step_to)
        assert trial.reading is not None
        watch = choose(accepted, guards.after_step(problem, watch, trial.t, trial.reading), watch)

    state = part(lambda state, step: state._replace(y=step.y), carry.state, trial.step)
    heading = (
        None if carry.heading is None else choose(accepted, primal(carry.slope), carry.heading)
    )
    h = _next_size(problem, carry, t_new - t, ratio, cut_short)
    stuck = rejected & (jnp.minimum(carry.h, t_new - t) <= control.smallest_step(problem, t))
    carry = carry._replace(
        t=jnp.where(accepted, trial.t, t),
        h=jnp.where(wanted, h, carry.h),
        h_after_jump=jnp.where(wanted & (carry.burst > 0), h, carry.h_after_jump),
        state=choose(accepted, state, carry.state),
        slope=choose(accepted, part(lambda step: step.slope, trial.step), carry.slope),
        heading=heading,
        watch=watch,
        burst=jnp.where(accepted, 0, carry.burst),
        retrying=rejected,
        stiff=jnp.where(accepted, control.count_stiff(carry.stiff, details.stiff), carry.stiff),
        steps=carry.steps + accepted.astype(int),
        rejected=carry.rejected + rejected.astype(int),
    )
    carry = fail(carry, stuck & ~flow_is_finite, Status.FLOW_NOT_FINITE)
    if watch is not None:
        broken = stuck & (doubts != doubts)
        carry = blame(carry, broken, problem.model.guarded, Status.GUARD_NOT_FINITE)
    carry = fail(carry, stuck, Status.STEP_TOO_SMALL)
    carry = fail(carry, control.is_hopeless(problem, carry.stiff, t, carry.h), Status.STIFF)
    spent = carry.steps + carry.rejected > problem.settings.max_steps
    return fail(carry, spent, Status.MAX_STEPS), accepted


def _aim(problem: Problem, carry: Carry) -> tuple[Array, Array]:
    """Where to step to, and whether a scheduled time or the end came sooner than the step size."""
    t1 = problem.given.t1
    stop = carry.next_times.min(initial=jnp.inf)
    stop = jnp.where(stop < t1 - problem.instant(t1), stop, t1)
    # Stretching a little saves a sliver of a step.
    reach = jnp.minimum(1.02 * carry.h, problem.settings.max_step)
    lands = carry.t + reach >= stop - problem.instant(stop) / 2
    return jnp.where(lands, stop, carry.t + carry.h), lands


def _step_to(problem: Problem, carry: Carry, t_new: Array) -> tuple[Trial, stepper.Details]:
    function = partial(stepper.step, problem, carry.t, t_new)
    step, details = lifted(function, problem.inputs, carry.y, carry.slope)
    if carry.watch is None:
        return Trial(t_new, step, None), details
    reading = guards.read(problem, t_new, primal(step).y, primal(step).slope)
    return Trial(t_new, step, reading), details


def _next_size(problem: Problem, carry: Carry, h: Array, ratio: Array, cut_short: Array) -> Array:
    factor = control.growth(problem, ratio)
    h = jnp.minimum(h, 1.02 * carry.h) * jnp.where(carry.retrying, jnp.minimum(factor, 1), factor)
    # A step that was cut short and passed says little against the size it was cut from.
    h = jnp.where(cut_short & (factor >= 1), jnp.maximum(h, carry.h), h)
    h = jnp.minimum(h, control.largest_step(problem))
    return jnp.maximum(h, control.smallest_step(problem, carry.t))
