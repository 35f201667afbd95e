"""Jumps at a rate. Each integrates its hazard beside the state, up to an exponential threshold.

That is the next-reaction method for rates that vary (Anderson, J. Chem. Phys. 127, 2007).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.status import Status
from impulsive._integrate.chance import intervals, streams
from impulsive._integrate.failures import Failure, blaming
from impulsive._integrate.jumps.events import Effect, Firing
from impulsive._integrate.problem import Inputs, Point, Problem
from impulsive._integrate.sources.aims import Approach, overshoot
from impulsive._integrate.sources.base import Arrival, Due, EventSource, Fired, Start, Update
from impulsive._integrate.sources.schedules import cursors_at
from impulsive._tracing.model import Model
from impulsive._tracing.rates import Values

START = 1.0  # of each integral, so that its tolerance is an absolute one
_ROUNDING = 1e-9  # a rate less negative than this, over the horizon, is 0
# A rate has exploded if, after this many firings, it is this many times its mean so far, and would
# use up this many times `max_steps`.
_MANY, _SOARING, _HOPELESS = 100_000, 100, 10


class Thresholds(NamedTuple):
    levels: Array  # at which each integrated hazard fires
    picks: Array  # uniform numbers, which choose among the entries of a rate
    firings: Array
    aims: Array


class Hazards(EventSource[Thresholds]):
    """A firing's details say which hazard has reached its threshold, if any has."""

    name = "hazards"

    def owners(self, model: Model) -> tuple[int, ...]:
        return model.hazarded

    def init(self, problem: Problem, start: Start) -> Update[Thresholds]:
        jumps = np.array(problem.model.hazarded)
        words = streams.words_for(problem, streams.HAZARD, streams.owner_of(problem, jumps), 0)
        levels = START + streams.exponential(words[0])
        state = Thresholds(levels, streams.uniform(words[1]), jnp.zeros(len(jumps), int), levels)
        return Update(_aimed(problem, state, start.point), _bad_rates(problem, start.point))

    def next_times(self, state: Thresholds) -> Array:
        return state.aims

    def review_step(
        self, problem: Problem, state: Thresholds, start: Point, end: Point
    ) -> tuple[Array, Thresholds]:
        first_gap = state.levels - integrals(problem, start.y)
        approach = _approach(problem, state, end)
        is_over, nearer = overshoot(problem, state.aims, start.t, first_gap, approach)
        return is_over, state._replace(aims=nearer)

    def after_step(
        self, problem: Problem, state: Thresholds, point: Point, accepted: Array
    ) -> Update[Thresholds]:
        aims = jnp.where(accepted, _approach(problem, state, point).aims, state.aims)
        return Update(state._replace(aims=aims), _bad_rates(problem, point))

    def label(self, problem: Problem, state: Thresholds, due: Due) -> Array:
        """For a rate with several entries, the one that has fired."""
        k = due.firing.k
        for i, rates in enumerate(_rates(problem, problem.values, due.point.t, due.point.y)):
            if problem.model.entries[i]:
                sums = jnp.cumsum(rates)
                entry = (sums[:-1] <= state.picks[i] * sums[-1]).sum()
                k = jnp.where(due.slots[i], entry, k)
        return k

    def prepare(self, problem: Problem, state: Thresholds, due: Due) -> Firing:
        # The integral starts anew even if the jump's condition is false.
        firing = due.firing._replace(is_felt=due.firing.is_felt | due.slots.any())
        return firing.with_details(self.name, due.slots)

    def blank_details(self, state: Thresholds) -> Array:
        return jnp.zeros_like(state.firings, bool)

    def after_event(self, problem: Problem, state: Thresholds, fired: Fired) -> Update[Thresholds]:
        firings = state.firings + fired.slots.astype(int)
        count = jnp.where(fired.slots, firings, 0).sum()
        owner = streams.owner_of(problem, fired.firing.jump)
        words = streams.words_for(problem, streams.HAZARD, owner, count)
        levels = jnp.where(fired.slots, START + streams.exponential(words[0]), state.levels)
        picks = state.picks
        if any(problem.model.entries):
            picks = jnp.where(fired.slots, streams.uniform(words[1]), picks)
        state = _aimed(problem, Thresholds(levels, picks, firings, state.aims), fired.after)
        failures = _bad_rates(problem, fired.after) + _explosions(problem, state, fired.after)
        return Update(state, failures)

    def time_tangent(self, problem: Problem, firing: Firing, arrival: Arrival) -> Array:
        motion = intervals.motion_at(problem, arrival.inputs, cursors_at(firing), firing.t)
        return jnp.full(len(problem.model.hazards), motion.shift)

    def amend(
        self, problem: Problem, inputs: Inputs, firing: Firing, t: Array, y: Array, effect: Effect
    ) -> Effect:
        """Starts the integral anew, and adds the log-likelihood of its firing just now."""
        has_fired: Array = firing.details[self.name]
        pairs = zip(_rates(problem, inputs.values, t, y), problem.model.entries, strict=True)
        rates = jnp.stack([rate[firing.k if entries else 0] for rate, entries in pairs])
        so_far = integrals(problem, y)
        log_rates = jnp.log(jnp.where(has_fired & (rates > 0), rates, 1))
        score = jnp.where(has_fired, log_rates - so_far, 0).sum()
        stretch = intervals.motion_at(problem, inputs, cursors_at(firing), firing.t).stretch
        score += jnp.where(has_fired.any(), jnp.log(stretch), 0)
        size = problem.model.layout.size
        parts = effect.y[:size], jnp.where(has_fired, START, so_far), effect.y[size + len(so_far) :]
        return effect._replace(y=jnp.concatenate(parts), score=effect.score + score)


HAZARDS = Hazards()


def integrals(problem: Problem, y: Array) -> Array:
    """The part of `y` that belongs to the hazards."""
    size = problem.model.layout.size
    return y[..., size : size + len(problem.model.hazards)]


def _approach(problem: Problem, state: Thresholds, point: Point) -> Approach:
    return Approach(
        t=point.t,
        gap=state.levels - integrals(problem, point.y),
        rate=integrals(problem, point.rate),
        slack=(0.1 * problem.settings.rtol + 4 * problem.eps) * state.levels,
    )


def _aimed(problem: Problem, state: Thresholds, point: Point) -> Thresholds:
    return state._replace(aims=_approach(problem, state, point).aims)


def _bad_rates(problem: Problem, point: Point) -> list[Failure]:
    is_fine = lambda rate: ((rate * problem.horizon >= -_ROUNDING) & (rate < jnp.inf)).all()
    are_bad = ~jnp.stack([is_fine(x) for x in _rates(problem, problem.values, point.t, point.y)])
    if problem.model.noise:  # which has its own say if it has spoilt the state
        are_bad &= jnp.isfinite(problem.state(point.y)).all()
    return blaming(are_bad, problem.model.hazarded, Status.BAD_RATE)


def _explosions(problem: Problem, state: Thresholds, point: Point) -> list[Failure]:
    rates = integrals(problem, point.rate)
    is_soaring = rates * (point.t - problem.t0) > _SOARING * state.firings.astype(float)
    to_come = rates * (problem.t1 - point.t)
    is_hopeless = to_come > _HOPELESS * problem.settings.max_steps.astype(float)
    is_hopeless |= rates * problem.instant(point.t) > 1
    have_exploded = (state.firings > _MANY) & is_soaring & is_hopeless
    return blaming(have_exploded, problem.model.hazarded, Status.RATE_EXPLODES)


def _rates(problem: Problem, values: Values, t: Array, y: Array) -> list[Array]:
    return [hazard(values, t, problem.state(y)).ravel() for hazard in problem.model.hazards]
