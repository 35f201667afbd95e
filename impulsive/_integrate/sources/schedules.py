"""The times of `Every` and `At`. Each has a cursor, which says how many of them are past."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from impulsive._core.status import Status
from impulsive._integrate.derivatives.dual import shift_of
from impulsive._integrate.failures import blaming
from impulsive._integrate.jumps.events import Firing
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Inputs, Listed, Periodic, Problem, Schedule
from impulsive._integrate.sources.base import (
    Arrival,
    Due,
    EventSource,
    Fired,
    Start,
    States,
    Update,
)
from impulsive._tracing.model import Model


class Calendar(NamedTuple):
    cursors: Array
    times: Array  # that they point to


class Schedules(EventSource[Calendar]):
    """A firing's details are the cursors before it."""

    name = "schedules"

    def owners(self, model: Model) -> tuple[int, ...]:
        return model.scheduled

    def init(self, problem: Problem, start: Start) -> Update[Calendar]:
        cursors = _first_cursors(problem)
        failures = blaming(~_are_valid(problem), problem.model.scheduled, Status.BAD_SCHEDULE)
        return Update(Calendar(cursors, coming_times(problem, cursors)), failures)

    def next_times(self, state: Calendar) -> Array:
        return state.times

    def label(self, problem: Problem, state: Calendar, due: Due) -> Array:
        return _label(problem, state.cursors, due.slots, due.firing.k)

    def prepare(self, problem: Problem, state: Calendar, due: Due) -> Firing:
        return due.firing.with_details(self.name, state.cursors)

    def blank_details(self, state: Calendar) -> Array:
        return state.cursors

    def after_event(self, problem: Problem, state: Calendar, fired: Fired) -> Update[Calendar]:
        cursors = state.cursors + fired.slots.astype(int)
        return Update(Calendar(cursors, coming_times(problem, cursors)))

    def time_tangent(self, problem: Problem, firing: Firing, arrival: Arrival) -> Array:
        return shift_of(times_at(arrival.inputs, cursors_at(firing)))


SCHEDULES = Schedules()


def cursors_at(firing: Firing) -> Array:
    details = firing.details
    return details[SCHEDULES.name] if SCHEDULES.name in details else jnp.zeros(0, int)


def calendar_in(states: States) -> Calendar:
    """It is empty for a model with no schedule."""
    return states.get(SCHEDULES.name) or Calendar(jnp.zeros(0, int), jnp.zeros(0))


def times_at(inputs: Inputs, cursors: Array) -> Array:
    """The time that each schedule's cursor points to."""
    times = [_time(schedule, cursors[i]) for i, schedule in enumerate(inputs.schedules)]
    return jnp.array(times, dtype=float)


@by_outline
def coming_times(problem: Problem, cursors: Array) -> Array:
    """When each schedule fires next, or infinity."""
    pairs = zip(problem.primals.schedules, problem.settings.labels, strict=True)
    counts = [label if isinstance(schedule, Periodic) else jnp.inf for schedule, label in pairs]
    spent = cursors.astype(float) >= jnp.array(counts, dtype=float)
    return jnp.where(spent, jnp.inf, times_at(problem.primals, cursors))


@by_outline
def _label(problem: Problem, cursors: Array, slots: Array, k: Array) -> Array:
    for i, schedule in enumerate(problem.primals.schedules):
        labels = problem.settings.labels[i]
        position = cursors[i]
        if isinstance(schedule, Listed):
            position = labels[position]
        elif problem.model.is_reversible:
            is_backward = problem.values[-1] < 0
            position = jnp.where(is_backward, labels.astype(int) - 1 - position, position)
        k = jnp.where(slots[i], position, k)
    return k


@by_outline
def _first_cursors(problem: Problem) -> Array:
    jump_at_t0 = problem.settings.jump_at_t0
    edge = problem.t0 + jnp.where(jump_at_t0, -1.0, 1.0) * problem.instant(problem.t0)

    def is_past(time: Array) -> Array:
        return jnp.where(jump_at_t0, time < edge, time <= edge).astype(int)

    def first(schedule: Schedule) -> Array:
        if isinstance(schedule, Listed):
            return is_past(schedule.times).sum()
        # The division may round either way, so start low and count up.
        k = jnp.maximum(jnp.floor((edge - schedule.start) / schedule.period) - 1, 0).astype(int)
        return k + is_past(_time(schedule, k + jnp.arange(3))).sum()

    return jnp.array([first(schedule) for schedule in problem.primals.schedules], dtype=int)


@by_outline
def _are_valid(problem: Problem) -> Array:
    """Whether each schedule can be walked. Known values were checked before compiling."""
    # A terminal jump, or its count, may end a schedule long before the span does.
    end = problem.t0 if any(problem.model.terminal) else problem.t1

    def is_valid(schedule: Schedule, count: Array) -> Array:
        if isinstance(schedule, Listed):
            return ~jnp.isnan(schedule.times).any()
        rounding = problem.instant(jnp.minimum(end, schedule.start + count * schedule.period))
        return (schedule.period > 2 * rounding) & jnp.isfinite(schedule.start + schedule.period)

    verdicts = map(is_valid, problem.primals.schedules, problem.settings.labels)
    return jnp.array(list(verdicts), dtype=bool)


def _time(schedule: Schedule, cursor: Array) -> Array:
    if isinstance(schedule, Listed):
        return schedule.times[cursor]
    # Multiplying, not adding up, keeps rounding errors from piling up.
    return schedule.start + cursor.astype(float) * schedule.period
