"""Trying one step: take it, look for a crossing, locate it, and choose the next size."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, PyTree, at_least, at_most
from impulsive._core.status import A_STIFF_SOLVER, Status
from impulsive._integrate import overruns
from impulsive._integrate.carry import Carry, blame, blame_guards, check_rates, fail
from impulsive._integrate.chance import clocks
from impulsive._integrate.derivatives.dual import applied, choose, part, primal
from impulsive._integrate.jumps import crossing, guards
from impulsive._integrate.jumps.crossing import Trial
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.past import memory, overlap, returns
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps import accuracy, control, stepper, stiffness


class _Pace(NamedTuple):
    """The fields of a carry that decide a step's size."""

    t: Array
    h: Array
    scale: Array
    retrying: Array


def try_step(problem: Problem, carry: Carry, wanted: Array) -> tuple[Carry, Array]:
    """The carry after one attempt, and whether it moved. Nothing changes unless `wanted`."""
    problem, t, watch = problem.at(carry.modes), carry.t, carry.watch
    pace = _Pace(t, carry.h, carry.scale, carry.retrying)
    t_new, cut_short = _aim(problem, pace, carry.next_times)
    step_to: Any = partial(_step_to, problem, carry)
    if watch is not None:  # locating takes the same step, which is then traced only once
        step_to = jax.jit(step_to)
    trial, details = step_to(t_new)
    tried = t, t_new - t, carry.y, carry.slope, trial.step
    attempt = accuracy.Attempt(*tried, carry.scale, carry.retrying)
    ratio, floors = accuracy.judge(problem, attempt, carry.floors)
    ratio = jnp.where(details.converged, ratio, jnp.inf)
    if watch is not None:
        doubts = crossing.doubt(
            _within(problem, carry, trial), watch, t, details.samples, trial, carry.scale
        )
        ratio = jnp.maximum(ratio, jnp.where(doubts == doubts, doubts, jnp.inf).max())
    accepted, rejected, is_over = wanted & (ratio <= 1), wanted & (ratio > 1), jnp.array(False)
    if carry.clocks is not None:
        ends = (t, t_new), (primal(carry.y), primal(trial.step).y)
        is_over, nearer = clocks.overshot(problem, carry.clocks, *ends, primal(trial.step).slope)
        accepted, is_over = accepted & ~is_over, accepted & is_over
    past, is_past = carry.memory, jnp.array(False)
    if past is not None and problem.model.lags_move:
        ends = (t, t_new), (primal(carry.y), primal(trial.step).y)
        is_past, aims = returns.overshot(problem, past, *ends, primal(trial.step).slope)
        accepted, is_past = accepted & ~is_past, accepted & is_past
        past = past._replace(aims=jnp.where(is_past, aims, past.aims))

    if watch is not None:
        trial = crossing.locate(problem, watch, t, trial, accepted, lambda time: step_to(time)[0])
        assert trial.reading is not None
        watch = choose(accepted, guards.after_step(problem, watch, trial.t, trial.reading), watch)

    step = accuracy.without_underflow(problem, carry.y, trial.step)
    if past is not None:
        past = past._replace(last=memory.row_of_step(problem, t, trial.t, carry.y, step))
        if problem.model.lags_move:
            aims = returns.aimed(problem, past, trial.t, primal(step).y, primal(step).slope).aims
            past = past._replace(aims=jnp.where(accepted, aims, past.aims))
        problem = memory.with_newest(problem, past.last)
    state = part(lambda state, step: state._replace(y=step.y), carry.state, step)
    heading = (
        None if carry.heading is None else choose(accepted, primal(carry.slope), carry.heading)
    )
    h = _next_size(problem, pace, t_new - t, ratio, cut_short)
    tally = jnp.where(accepted, stiffness.tallied(carry.stiff, details.stiff), carry.stiff)
    if details.limit is not None:
        h, tally = stiffness.worth_its_cost(problem, h, details.limit, tally)
        h = _within_limits(problem, pace, h)
    smallest = control.smallest_step(problem, t, carry.scale)
    stuck = rejected & (at_most(carry.h, t_new - t) <= smallest)
    has_no_slope = accepted & _is_singular(problem, carry, trial)
    if problem.model.flowing_reads:
        ends = (t, trial.t), (primal(carry.y), primal(step).y)
        read = overruns.in_step(problem, carry.may_overrun, *ends)
        carry = fail(carry, accepted & (read > 0), Status.READ_PAST_END, read)
        accepted &= read == 0
    carry = carry._replace(
        t=jnp.where(accepted, trial.t, t),
        h=jnp.where(wanted, h, carry.h),
        h_after_jump=jnp.where(wanted & (carry.burst > 0), h, carry.h_after_jump),
        state=choose(accepted, state, carry.state),
        slope=choose(accepted, part(lambda step: step.slope, step), carry.slope),
        floors=choose(accepted, floors, carry.floors),
        heading=heading,
        watch=watch,
        memory=past,
        burst=jnp.where(accepted, 0, carry.burst),
        retrying=rejected,
        stiff=tally,
        steps=carry.steps + accepted.astype(int),
        rejected=carry.rejected + (rejected | is_over | is_past).astype(int),
    )
    if carry.clocks is not None:
        again = clocks.aimed(problem, carry.clocks, carry.t, primal(carry.y), primal(carry.slope))
        own = choose(accepted, again, choose(is_over, nearer, carry.clocks))
        carry = check_rates(problem, carry._replace(clocks=own))
    is_implicit = problem.plan.method.suits_stiff_flows
    spent = carry.steps + carry.rejected > problem.settings.max_steps

    def verdict(own: Carry = carry) -> tuple[Array, Array]:
        broken = stuck & ~accuracy.is_finite(attempt.step)
        of_rates = clocks.integrals(problem, broken) & ~problem.state(broken).any()
        own = blame(own, of_rates, problem.model.hazarded, Status.BAD_RATE)
        own = fail(own, broken.any(), Status.FLOW_NOT_FINITE)
        if watch is not None:
            own = blame_guards(problem, own, stuck & (doubts != doubts), Status.GUARD_NOT_FINITE)
        solver = A_STIFF_SOLVER if is_implicit else -1
        own = fail(own, stuck, Status.STEP_TOO_SMALL, solver)
        own = fail(own, has_no_slope, Status.NO_DERIVATIVE)
        if not is_implicit:
            ahead = own.next_times.min(initial=jnp.inf), own.steps + own.rejected
            is_hopeless = details.stiff & stiffness.is_hopeless(problem, tally, t, own.h, *ahead)
            own = fail(own, is_hopeless, Status.STIFF)
        own = fail(own, spent, Status.MAX_STEPS, solver)
        return own.status, own.culprit

    is_suspect = stuck | has_no_slope | spent | stiffness.has_lasted(problem, tally)
    status, culprit = lax.cond(is_suspect, verdict, lambda: (carry.status, carry.culprit))
    return carry._replace(status=status, culprit=culprit), accepted


def _is_singular(problem: Problem, carry: Carry, trial: Trial) -> Array:
    """Whether a sensitivity moves the base of a root that has stayed at 0 all through the step."""
    rates = problem.model.rates
    if not (problem.order and rates.has_roots):
        return jnp.array(False)

    def is_cut_short(t: Array, y: PyTree) -> Array:
        def steepness(inputs: Inputs, y: Array) -> Array:
            return rates.steepness(inputs.values, t, problem.state(y))

        slopes = jax.tree.leaves(applied(steepness, problem.inputs, y))[1:]
        return jnp.array([(jnp.abs(slope) > 0).any() for slope in slopes], bool).any()

    end = part(lambda step: step.y, trial.step)
    return is_cut_short(carry.t, carry.y) & is_cut_short(trial.t, end)


@by_outline
def _aim(problem: Problem, pace: _Pace, next_times: Array) -> tuple[Array, Array]:
    """Where to step to, and whether a scheduled time or the end came sooner than the step size."""
    t1 = problem.given.t1
    stop = next_times.min(initial=jnp.inf)
    stop = jnp.where(stop < t1 - problem.instant(t1), stop, t1)
    # Stretching a little saves a sliver of a step.
    reach = at_most(1.02 * pace.h, problem.settings.max_step)
    lands = pace.t + reach >= stop - problem.instant(stop) / 2
    return jnp.where(lands, stop, pace.t + pace.h), lands


def _step_to(problem: Problem, carry: Carry, t_new: Array) -> tuple[Trial, stepper.Details]:
    take = lambda own: stepper.step(own, carry.t, t_new, own.inputs, carry.y, carry.slope)
    if carry.memory is None:
        step, details = take(problem)
    else:
        step, details = overlap.settled_step(problem, carry.t, t_new, carry.y, carry.slope, take)
    trial = Trial(t_new, step, None)
    if carry.watch is None:
        return trial, details
    reading = guards.read(_within(problem, carry, trial), t_new, primal(step).y, primal(step).slope)
    return trial._replace(reading=reading), details


def _within(problem: Problem, carry: Carry, trial: Trial) -> Problem:
    """`problem`, with the trial step as its latest past."""
    if carry.memory is None:
        return problem
    row = memory.row_of_step(problem, carry.t, trial.t, carry.y, trial.step)
    return memory.with_newest(problem, row)


@by_outline
def _next_size(problem: Problem, pace: _Pace, h: Array, ratio: Array, cut_short: Array) -> Array:
    factor = control.growth(problem, ratio)
    h = at_most(h, 1.02 * pace.h) * jnp.where(pace.retrying, at_most(factor, 1), factor)
    # A step that was cut short and passed says little against the size it was cut from.
    h = jnp.where(cut_short & (factor >= 1), at_least(h, pace.h), h)
    return _within_limits(problem, pace, h)


def _within_limits(problem: Problem, pace: _Pace, h: Array) -> Array:
    h = at_most(h, control.largest_step(problem, pace.t))
    return at_least(h, control.smallest_step(problem, pace.t, pace.scale))
