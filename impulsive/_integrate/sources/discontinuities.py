"""The discontinuities that lags propagate (Bellen and Zennaro, Numerical Methods for Delay
Differential Equations, 2003).

When the time that a lag reads comes to a break in the past, the lag passes to the next segment of
the past. That is a firing, and it leaves a break of one order higher. A lag may also step, by a
jump or a switch. The breaks that it steps over are then felt at that firing, and move with it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.status import Status
from impulsive._integrate.derivatives.dual import choose, primal, shift_of
from impulsive._integrate.failures import Failure
from impulsive._integrate.jumps.events import Firing
from impulsive._integrate.past import gaps, memory
from impulsive._integrate.past.memory import Memory, Position, column_of
from impulsive._integrate.problem import Point, Problem
from impulsive._integrate.sources.aims import Approach, overshoot
from impulsive._integrate.sources.base import (
    Arrival,
    Due,
    EventSource,
    Fired,
    Precedence,
    Start,
    Update,
)
from impulsive._tracing.model import Model
from impulsive._tracing.recall import ORDER, TIME, entry, view_in

# That one step may read. A peak that was resolved has several times as many, and so is met.
_MOST_ROWS = 8


class Lagging(NamedTuple):
    memory: Memory
    aims: Array  # when each lag comes to its next break


class Passage(NamedTuple):
    """What a firing does to the lags."""

    is_passing: Array  # for each lag, whether it is its firing
    passed: Array  # if so, the number of the break that it passes
    order: Array  # of the break that it leaves
    position: Position  # after it


class Discontinuities(EventSource[Lagging]):
    """Its state holds the stored past, which `past/hooks.py` writes and shows to the model."""

    name = "discontinuities"
    precedence = Precedence.FIRST

    def owners(self, model: Model) -> tuple[int, ...]:
        return (len(model.names),) * model.lag_count

    def init(self, problem: Problem, start: Start) -> Update[Lagging]:
        past = memory.shown_in(problem)
        return Update(aimed(problem, past, start.point), _bad_lags(problem, start.point))

    def next_times(self, state: Lagging) -> Array:
        return state.aims

    def longest_step(self, problem: Problem, state: Lagging, start: Point) -> Array:
        """Where the past needed short steps there is something to see, however smooth it is."""
        past = state.memory
        ahead = past.hints + _MOST_ROWS
        lags, rates = _lags_and_rates(problem, start)
        left = column_of(primal(past.store).rows, ahead, TIME) - (start.t - lags)
        is_stored = (ahead < past.counts[0]) & (left > 0) & (rates > 0)
        return jnp.where(is_stored, left / rates, jnp.inf).min()

    def review_step(
        self, problem: Problem, state: Lagging, start: Point, end: Point
    ) -> tuple[Array, Lagging] | None:
        if not problem.model.lags_move:
            return None
        earlier, later = _breaks_around(state.memory)
        lags, rates = _lags_and_rates(problem, end)
        first_read = start.t - memory.lengths(problem, problem.values, start.t, start.y)
        last_read = end.t - lags
        is_onward = last_read > first_read
        gap = lambda read: jnp.where(is_onward, later - read, read - earlier)
        closing = jnp.where(is_onward, rates, -rates)
        approach = Approach(end.t, gap(last_read), closing, memory.slack_of(problem, end.t, lags))
        is_over, nearer = overshoot(problem, state.aims, start.t, gap(first_read), approach)
        return is_over, state._replace(aims=nearer)

    def after_step(
        self, problem: Problem, state: Lagging, point: Point, accepted: Array
    ) -> Update[Lagging]:
        past = state.memory
        if problem.model.lag_switches:  # the step may have ended on one, or gone past it
            position = memory.position_at(problem, past.segments, point.t, point.y)
            has_stepped = accepted & (position.lag_modes != past.lag_modes).any()
            position = choose(has_stepped, position, Position(past.segments, past.lag_modes))
            past = past._replace(**position._asdict())
            problem = replace(problem, inputs=memory.viewing(problem.inputs, **position._asdict()))
        aims = state.aims
        if problem.model.lags_move:
            aims = jnp.where(accepted, aimed(problem, past, point).aims, aims)
        return Update(Lagging(past, aims), _bad_lags(problem, point))

    def prepare(self, problem: Problem, state: Lagging, due: Due) -> Firing:
        view = view_in(problem.values)
        direction = jnp.where(_lags_and_rates(problem, due.point)[1] >= 0, 1, -1)
        segments = view.segments + jnp.where(due.slots, direction, 0)
        passed = jnp.minimum(view.segments, segments)
        orders = column_of(view.breaks, passed, ORDER)
        order = jnp.where(due.slots, orders, 0).sum().astype(int) + 1
        passage = Passage(due.slots, passed, order, Position(segments, view.lag_modes))
        return due.firing.with_details(self.name, passage)

    def blank_details(self, state: Lagging) -> Passage:
        past = state.memory
        position = Position(past.segments, past.lag_modes)
        return Passage(past.segments > 0, past.segments, jnp.zeros((), int), position)

    def foresee(self, problem: Problem, firing: Firing, after: Callable[[], Array]) -> Firing:
        """A lag that reads the state steps when that jumps, and passes all breaks between."""
        if not problem.model.lags_move:
            return firing
        passage: Passage = firing.details[self.name]
        position = memory.position_at(problem, passage.position.segments, firing.t, after())
        # A lag's own firing may come a little early, and must not be undone.
        position = choose(passage.is_passing.any(), passage.position, position)
        return firing.with_details(self.name, passage._replace(position=position))

    def after_event(self, problem: Problem, state: Lagging, fired: Fired) -> Update[Lagging]:
        """The aims wait for `past/hooks.py`, which writes this firing's own break."""
        position = fired.firing.details[self.name].position
        return Update(state._replace(memory=state.memory._replace(**position._asdict())))

    def time_tangent(self, problem: Problem, firing: Firing, arrival: Arrival) -> Array:
        """The shift that keeps the lag on its break. Each Newton step gains an order."""
        inputs = arrival.inputs
        lags_move = problem.model.lags_move
        is_passing, passed, _, _ = firing.details[self.name]
        view = view_in(inputs.values)
        breaks = column_of(view.breaks, passed, TIME)

        def gap(shift: Array) -> Array:
            t = firing.t + shift
            y = arrival.drifted(shift) if lags_move else inputs.y0
            gaps = t - memory.lengths(problem, inputs.values, t, y) - breaks
            return jnp.where(is_passing, gaps, 0).sum()

        shift = jnp.zeros(())
        rate = jnp.ones(())
        if lags_move:
            rate = jax.jvp(gap, (shift,), (rate,))[1]
            rate = lax.stop_gradient(jnp.where(is_passing.any(), rate, 1))
            # One that stands still passes with the firing that has just put it on its break.
            latest = entry(view.breaks, view.counts[1] - 1, TIME)
            shift = jnp.where(_is_still(problem, rate), shift_of(latest), 0)
            rate = jnp.where(_is_still(problem, rate), jnp.inf, rate)
        for _ in range(problem.order if lags_move else 1):
            shift -= shift_of(gap(shift)) / rate
        return jnp.full(problem.model.lag_count, shift)


DISCONTINUITIES = Discontinuities()


def aimed(problem: Problem, past: Memory, point: Point) -> Lagging:
    earlier, later = _breaks_around(past)
    lags, rates = _lags_and_rates(problem, point)
    if not problem.model.lags_move:
        return Lagging(past, later + lags)
    read = point.t - lags
    gap = jnp.where(rates >= 0, later - read, read - earlier)
    slack = memory.slack_of(problem, point.t, lags)
    # One that stands still on a break, to hold a sample, reads what came after it.
    closing = jnp.where((rates == 0) & (gap <= slack), 1, jnp.abs(rates))
    return Lagging(past, Approach(point.t, gap, closing, slack).aims)


def _bad_lags(problem: Problem, point: Point) -> list[Failure]:
    lags = memory.lengths(problem, problem.values, point.t, point.y)
    # One that falls to 0 with the state is known no better than the state is.
    doubt = problem.model.lags_move * problem.settings.rtol * problem.horizon
    is_bad = ~((lags >= -problem.instant(point.t) - doubt) & (lags < jnp.inf)).all()
    return [Failure(is_bad, Status.BAD_LAG), *gaps.in_flow(problem, point)]


def _breaks_around(past: Memory) -> tuple[Array, Array]:
    """The times of the breaks on both sides of each lag's segment."""
    time_of = partial(column_of, primal(past.store).breaks, column=TIME)
    earlier = jnp.where(past.segments > 0, time_of(past.segments - 1), -jnp.inf)
    later = jnp.where(past.segments < past.counts[1], time_of(past.segments), jnp.inf)
    return earlier, later


def _lags_and_rates(problem: Problem, point: Point) -> tuple[Array, Array]:
    """Their lengths, and how fast the times that they read advance."""
    lengths = partial(memory.lengths, problem, problem.values)
    if not problem.model.lags_move:
        return lengths(point.t, point.y), jnp.ones(problem.model.lag_count)
    lags, growth = jax.jvp(lengths, (point.t, point.y), (jnp.ones_like(point.t), point.rate))
    rates = 1 - jnp.nan_to_num(growth, posinf=0, neginf=0)
    return lags, jnp.where(_is_still(problem, rates), 0, rates)


def _is_still(problem: Problem, rates: Array) -> Array:
    return jnp.abs(rates) <= 16 * problem.eps
