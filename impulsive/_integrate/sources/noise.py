"""Noise, by Strang's splitting (Strang, SIAM J. Numer. Anal. 5, 1968).

Time is cut into splitting steps. The noise of each comes at once, as a firing at its middle, and
between those the flow is solved as ever. Means are right to the second order in the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.status import Status
from impulsive._integrate.chance import bridges, brownian, intervals, step_size, streams
from impulsive._integrate.chance.increments import Increment, perturbed, signs_of
from impulsive._integrate.chance.samples import Neighbours, seen_at
from impulsive._integrate.derivatives.dual import choose
from impulsive._integrate.failures import Failure
from impulsive._integrate.jumps.events import Effect, Firing
from impulsive._integrate.jumps.guards import jitter_of
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.sources.base import (
    Arrival,
    Due,
    EventSource,
    Fired,
    Start,
    States,
    Update,
)
from impulsive._integrate.sources.delays import DELAYS
from impulsive._integrate.sources.schedules import calendar_in, cursors_at
from impulsive._tracing.model import Model


class Splitting(NamedTuple):
    path: brownian.Path
    done: Increment  # the part of the coming step's noise that is past already, up to a guard
    parts: Array  # how many such there were
    last_h: Array  # the length of the last splitting step,
    last_change: Array  # the Brownian path's change in it,
    last_place: Array  # and its place in the tree
    control: step_size.Control

    def words_for(self, size: int, purpose: int) -> streams.Words:
        """Random bits for the part of the coming step that is still to come."""
        place = (self.path.first[0] + self.path.last[0]) / 2
        return streams.words_at(self.path.key, place, size, 1 + purpose + 2 * self.parts)

    @property
    def neighbours(self) -> Neighbours:
        return Neighbours(
            edge=self.path.edge,
            lengths=jnp.stack([self.last_h, self.path.h]),
            changes=jnp.stack([self.last_change, self.path.change]),
            places=jnp.stack([self.last_place, self.path.place]),
            fastest=self.control.fastest,
        )


class Surroundings(NamedTuple):
    """What a saved value needs, to be given the noise that is due by its time."""

    cursors: Array
    neighbours: Neighbours


class Noise(EventSource[Splitting]):
    """A firing's details are an `Increment`, which has no length unless the noise fires."""

    name = "noise"

    def owners(self, model: Model) -> tuple[int, ...]:
        return (len(model.names),) if model.noise else ()

    def init(self, problem: Problem, start: Start) -> Update[Splitting]:
        zero = jnp.zeros(())
        still = jnp.zeros(problem.model.noises)
        stop = _next_stop(problem, start.earlier)
        path = brownian.with_block(problem, brownian.empty_path(problem), stop)
        signs = jnp.sign(jitter_of(still + 1))
        now = step_size.Situation(start.point, start.point.rate, signs, path, None, None)
        control, wanted = step_size.next_step(problem, step_size.first_control(problem), now)
        splitting = Splitting(
            path=brownian.halved_to(problem, path, wanted),
            done=Increment(zero, zero, still),
            parts=jnp.zeros((), int),
            last_h=zero,
            last_change=still,
            last_place=jnp.zeros(3),
            control=control,
        )
        return Update(splitting)

    def next_times(self, state: Splitting) -> Array:
        path = state.path
        return jnp.where(path.h > 0, path.edge + path.h / 2, jnp.inf)[None]

    def is_held_back(self, ending: Array) -> Array:
        """What is left of a step's noise is dropped if a guard in it ends the solve."""
        return ending

    def prepare(self, problem: Problem, state: Splitting, due: Due) -> Firing:
        path = state.path
        is_due = due.slots[0]
        h = jnp.where(is_due, path.h, 0)
        if due.watch is None or not problem.model.guards:
            return due.firing.with_details(self.name, Increment(h, h, path.change))
        duration = jnp.where(is_due, h - state.done.duration, 0)
        rest = Increment(h, duration, path.change - state.done.change)
        y = problem.state(due.point.y)
        increment = bridges.up_to_a_guard(problem, due.watch, due.point.t, y, rest, state.words_for)
        return due.firing.with_details(self.name, increment)

    def blank_details(self, state: Splitting) -> Increment:
        return jax.tree.map(jnp.zeros_like, state.done)

    def after_event(self, problem: Problem, state: Splitting, fired: Fired) -> Update[Splitting]:
        path = state.path
        increment: Increment = fired.firing.details[self.name]
        is_noise = is_spent = increment.h > 0
        if problem.model.guards:
            is_spent &= increment.duration >= path.h - state.done.duration
            grown = lambda old, new: jnp.where(is_spent, 0, jnp.where(is_noise, old + new, old))
            done = Increment(*map(grown, state.done, increment))
            state = state._replace(done=done, parts=grown(state.parts, 1))
        stop = _next_stop(problem, fired.earlier)
        onward = brownian.with_block(problem, brownian.moved_on(path, is_spent), stop)
        queues = fired.earlier.get(DELAYS.name)
        now = step_size.Situation(
            point=fired.after,
            rate=jnp.where(is_noise, fired.before.rate, fired.after.rate),
            signs=signs_of(jnp.where(is_spent, path.change, state.last_change)),
            path=onward,
            watch=fired.watch,
            next_effect=None if queues is None else DELAYS.next_times(queues).min(),
        )
        counted = state.control._replace(steps=state.control.steps + is_spent.astype(int))
        control, wanted = step_size.next_step(problem, counted, now)
        # A step that is under way stays as it is: only its own firing may look at its noise.
        is_new = is_spent | (path.h == 0)
        state = state._replace(
            path=brownian.halved_to(problem, onward, jnp.where(is_new, wanted, jnp.inf)),
            last_h=jnp.where(is_spent, path.h, state.last_h),
            last_change=jnp.where(is_spent, path.change, state.last_change),
            last_place=jnp.where(is_spent, path.place, state.last_place),
            control=choose(is_new, control, counted),
        )
        is_spoilt = is_noise & ~jnp.isfinite(problem.state(fired.after.y)).all()
        failures = [Failure(is_spoilt, Status.NOISE_NOT_FINITE)]
        if fired.watch is not None:
            failures += bridges.reflections(problem, fired.firing, fired.watch, fired.after)
        return Update(state, failures)

    def time_tangent(self, problem: Problem, firing: Firing, arrival: Arrival) -> Array:
        motion = intervals.motion_at(problem, arrival.inputs, cursors_at(firing), firing.t)
        return motion.shift[None]

    def amend(
        self, problem: Problem, inputs: Inputs, firing: Firing, t: Array, y: Array, effect: Effect
    ) -> Effect:
        increment: Increment = firing.details[self.name]
        start = firing.t - increment.h / 2
        motion = intervals.motion_of(problem, inputs, cursors_at(firing), start, increment.h)
        stretched = increment.stretched(motion.stretch)
        with_noise = lambda state: perturbed(problem, inputs.values, t, state, stretched)
        after = lax.cond(increment.h > 0, with_noise, lambda same: same, problem.state(effect.y))
        return effect._replace(y=jnp.concatenate([after, effect.y[len(after) :]]))


NOISE = Noise()


def increment_in(firing: Firing) -> Increment | None:
    return firing.details.get(NOISE.name)


def tally_in(states: States) -> Array | None:
    """How many splitting steps there were, and the most halvings that one has lacked."""
    splitting: Splitting | None = states.get(NOISE.name)
    if splitting is None:
        return None
    return jnp.stack([splitting.control.steps, splitting.control.shortfall])


def surroundings_in(states: States) -> Surroundings | None:
    splitting: Splitting | None = states.get(NOISE.name)
    if splitting is None:
        return None
    return Surroundings(calendar_in(states).cursors, splitting.neighbours)


def with_noise_due(
    problem: Problem, inputs: Inputs, around: Surroundings | None, time: Array, y: Array
) -> Array:
    """The state at `time` as a user sees it, from the one that the loop passes through."""
    if around is None:
        return y
    return seen_at(problem, inputs, around.cursors, around.neighbours, time, y)


def _next_stop(problem: Problem, states: States) -> Array:
    """The next scheduled time, or the end. No splitting step reaches past it."""
    return jnp.append(calendar_in(states).times, problem.t1).min()
