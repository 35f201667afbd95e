"""Trying one step: take it, judge it, cut it short at a crossing, and choose the next size."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from impulsive._core.arrays import at_most
from impulsive._integrate import overruns
from impulsive._integrate.carry import Carry, next_times, updated
from impulsive._integrate.chance import edges
from impulsive._integrate.derivatives.dual import choose, part, primal
from impulsive._integrate.jumps import crossing, guards, hovering
from impulsive._integrate.jumps.crossing import Trial
from impulsive._integrate.past import hooks as past
from impulsive._integrate.problem import Point, Problem
from impulsive._integrate.sources import sources_of
from impulsive._integrate.sources.base import States
from impulsive._integrate.steps import accuracy, control, diagnosis, stepper, stiffness


class _Review(NamedTuple):
    sources: States
    went_too_far: Array


def try_step(problem: Problem, carry: Carry, wanted: Array) -> tuple[Carry, Array]:
    """The carry after one attempt, and whether it moved. It does not move unless `wanted`."""
    problem = problem.at(carry.modes)
    start = carry.point
    watch = carry.watch
    carry = carry._replace(control=_bounded_control(problem, carry))

    # Take it.
    end, cut_short = control.aim(problem, carry.control, start.t, next_times(problem, carry))
    step_to: Any = partial(_step_to, problem, carry)
    if watch is not None:  # locating takes the same step, which is then traced only once
        step_to = jax.jit(step_to)
    trial, details = step_to(end)

    # Judge it.
    attempt = accuracy.Attempt(
        start.t, end - start.t, carry.y, carry.rate, trial.step, carry.control
    )
    error, floors = accuracy.judge(problem, attempt, carry.floors)
    error = jnp.where(details.converged, error, jnp.inf)
    doubts = None
    if watch is not None:
        within = past.within_step(problem, carry.front, end, trial.step)
        fit = crossing.fitted(within, watch, start.t, details.samples, trial, carry.control)
        is_accurate = wanted & (error <= 1)
        scrutiny = hovering.scrutinised(within, watch, attempt, fit, trial.reading, is_accurate)
        doubts = scrutiny.doubts
        error = jnp.maximum(error, jnp.where(doubts == doubts, doubts, jnp.inf).max())
    rejected = wanted & (error > 1)
    review = _reviewed(problem, carry.sources, start, _end_of(trial), wanted & (error <= 1))
    accepted = wanted & (error <= 1) & ~review.went_too_far

    # Cut it short.
    if watch is not None:
        seen = watch._replace(level=scrutiny.level)
        trial = crossing.locate(problem, seen, start.t, trial, accepted, lambda t: step_to(t)[0])
        seen = guards.after_step(problem, seen, trial.t, trial.reading, scrutiny.blur)
        watch = choose(accepted, seen, watch)._replace(is_noisy=scrutiny.is_noisy)
    trial = trial._replace(step=accuracy.without_underflow(problem, carry.y, trial.step))
    problem = past.within_step(problem, carry.front, trial.t, trial.step)
    overrun = overruns.in_step(problem, carry.may_overrun, start, _end_of(trial), accepted)
    for failure in overrun:
        accepted &= ~failure.holds
    y = part(lambda step: step.y, trial.step)
    unseen = edges.in_step(problem, start.t, trial.t - start.t, carry.y, y, accepted)

    # Move on.
    h = control.next_size(problem, carry.control, start.t, attempt.h, error, cut_short)
    if problem.order and not problem.method.suits_stiff_flows:
        is_held = stiffness.is_held_by_tangents(problem, primal(trial.step), error)
        details = details._replace(is_stiff=details.is_stiff | is_held)
    h, tally = stiffness.reconsidered(problem, carry.control, start.t, h, details, accepted)
    state = part(lambda state, step: state._replace(y=step.y), carry.state, trial.step)
    stepped = carry._replace(
        t=jnp.where(accepted, trial.t, start.t),
        state=choose(accepted, state, carry.state),
        rate=choose(accepted, part(lambda step: step.rate, trial.step), carry.rate),
        control=carry.control._replace(
            h=jnp.where(wanted, h, carry.control.h),
            h_after_firing=jnp.where(wanted & (carry.burst > 0), h, carry.control.h_after_firing),
            retrying=rejected,
            stiffness=tally,
        ),
        floors=choose(accepted, floors, carry.floors),
        heading=None if carry.heading is None else choose(accepted, start.rate, carry.heading),
        watch=watch,
        burst=jnp.where(accepted, 0, carry.burst),
        steps=carry.steps + accepted.astype(int),
        rejected=carry.rejected + (rejected | review.went_too_far).astype(int),
    )
    point = stepped.point
    sources = updated(
        problem,
        lambda source, _: source.after_step(problem, review.sources[source.name], point, accepted),
    )
    stepped = stepped._replace(sources=sources.state).failing(
        [*overrun, *sources.failures, *unseen]
    )
    went_too_far = review.went_too_far
    evidence = diagnosis.Evidence(attempt, trial, details, doubts, accepted, rejected, went_too_far)
    stepped = diagnosis.diagnosed(problem, stepped, evidence)
    # Last of all, for a ring that is read after it has been written would have to be copied.
    stored = past.after_step(problem, stepped.sources, point, accepted)
    return stepped._replace(sources=stored), accepted


def _bounded_control(problem: Problem, carry: Carry) -> control.StepControl:
    """With a size that passes over no narrow peak, and is within each source's bound."""
    start = carry.point
    y, rate = problem.state(start.y), problem.state(start.rate)
    later = start.t + problem.instant(start.t)
    bounds: list[Array | None] = [
        longest_step(problem.values, later, y, rate) for longest_step in problem.model.seasons
    ]
    for source in sources_of(problem.model):
        bounds.append(source.longest_step(problem, carry.sources[source.name], start))
    h = carry.control.h
    for bound in bounds:
        if bound is not None:  # a singular time is approached for ever, but must be passed
            h = at_most(h, bound + control.shortest_resolved(problem, carry.control, start.t))
    return carry.control._replace(h=h)


def _step_to(problem: Problem, carry: Carry, end: Array) -> tuple[Trial, stepper.Details]:
    def take(problem: Problem) -> Any:
        return stepper.step(problem, carry.t, end, problem.inputs, carry.y, carry.rate)

    step, details = past.step(problem, carry.front, end, take)
    unread: Any = None
    trial = Trial(end, step, unread)
    if carry.watch is None:
        return trial, details
    reading = guards.read(past.within_step(problem, carry.front, end, step), _end_of(trial))
    return trial._replace(reading=reading), details


def _end_of(trial: Trial) -> Point:
    step = primal(trial.step)
    return Point(trial.t, step.y, step.rate)


def _reviewed(problem: Problem, states: States, start: Point, end: Point, passed: Array) -> _Review:
    """What the sources make of a step, if it has `passed` the tests of its accuracy."""
    states = dict(states)
    went_too_far = jnp.array(False)
    for source in sources_of(problem.model):
        if review := source.review_step(problem, states[source.name], start, end):
            is_over, nearer = review
            is_over &= passed & ~went_too_far
            states[source.name] = choose(is_over, nearer, states[source.name])
            went_too_far |= is_over
    return _Review(states, went_too_far)
