"""Effects that wait. A jump's delay is fixed, so its queue is first in, first out: a ring."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._core.status import Status
from impulsive._integrate.derivatives.dual import shift_of
from impulsive._integrate.failures import blaming
from impulsive._integrate.jumps.events import Firing
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.sources.base import (
    Arrival,
    Due,
    EventSource,
    Fired,
    Precedence,
    Start,
    States,
    Update,
)
from impulsive._tracing.model import Model

# How many effects of one jump may be pending, and how many more for each entry of a `WhenEach`.
_CAPACITY, _CAPACITY_FOR_ENTRY = 1024, 4


class Queues(NamedTuple):
    """One ring for each delayed jump, end to end, and a spare place for what is not to be kept."""

    times: Array
    labels: Array
    added: Array
    taken: Array
    heads: Array  # the time of each ring's next effect, or infinity

    def places(self, counts: Array) -> Array:
        capacity = (len(self.times) - 1) // len(counts)
        return lax.rem(counts, jnp.full_like(counts, capacity)) + capacity * np.arange(len(counts))


class Traffic(NamedTuple):
    """What a firing does to the queues."""

    joins: Array  # for each ring, whether this firing's effect is put in it
    taken_place: Array
    added_place: Array


class Delays(EventSource[Queues]):
    """It takes over each firing of a delayed jump, and fires the effect itself, later."""

    name = "delays"
    precedence = Precedence.RESUMED

    def owners(self, model: Model) -> tuple[int, ...]:
        return model.delayed

    def init(self, problem: Problem, start: Start) -> Update[Queues]:
        model = problem.model
        places = _place_count(model)
        none = jnp.zeros(len(model.delayed), int)
        never = jnp.full(len(model.delayed), jnp.inf, float)
        queues = Queues(jnp.zeros(places), jnp.zeros(places, int), none, none, never)
        are_negative = ~(jnp.stack(problem.primals.delays) >= 0)
        return Update(queues, blaming(are_negative, model.delayed, Status.BAD_SCHEDULE))

    def next_times(self, state: Queues) -> Array:
        return state.heads

    def label(self, problem: Problem, state: Queues, due: Due) -> Array:
        model, firing = problem.model, due.firing
        # A label that counts earlier firings must count those that are still pending.
        counting = [i not in model.scheduled and not _has_entries(model, i) for i in model.delayed]
        is_counted = np.array(counting) & (np.array(model.delayed) == firing.jump)
        k = firing.k + jnp.where(is_counted, state.added - state.taken, 0).sum()
        waited = state.labels[state.places(state.taken)]
        return jnp.where(due.slots.any(), jnp.where(due.slots, waited, 0).sum(), k)

    def prepare(self, problem: Problem, state: Queues, due: Due) -> Firing:
        firing = due.firing
        joins = (np.array(problem.model.delayed) == firing.jump) & firing.happens & ~due.slots
        traffic = Traffic(
            joins=joins,
            taken_place=jnp.where(due.slots, state.places(state.taken), 0).sum(),
            added_place=jnp.where(joins, state.places(state.added), len(state.times) - 1).min(),
        )
        firing = firing._replace(happens=firing.happens & ~joins.any())
        return firing.with_details(self.name, traffic)

    def blank_details(self, state: Queues) -> Traffic:
        return Traffic(state.added > 0, state.added[0], state.added[0])

    def after_event(self, problem: Problem, state: Queues, fired: Fired) -> Update[Queues]:
        traffic: Traffic = fired.firing.details[self.name]
        time = fired.firing.t + _delay_of(problem.primals, traffic)
        put = lambda ring, x: lax.dynamic_update_index_in_dim(ring, x, traffic.added_place, 0)
        times = put(state.times, time)
        added = state.added + traffic.joins.astype(int)
        taken = state.taken + fired.slots.astype(int)
        heads = jnp.where(added > taken, times[state.places(taken)], jnp.inf)
        queues = Queues(times, put(state.labels, fired.firing.k), added, taken, heads)
        are_full = added - taken > _capacity(problem.model)
        return Update(queues, blaming(are_full, problem.model.delayed, Status.TOO_MANY_PENDING))

    def time_tangent(self, problem: Problem, firing: Firing, arrival: Arrival) -> Array:
        assert arrival.kept_shifts is not None
        shift = arrival.kept_shifts[firing.details[self.name].taken_place]
        return jnp.full(len(problem.model.delayed), shift)

    def first_shifts(self, problem: Problem) -> Array:
        return jnp.zeros(_place_count(problem.model))

    def keep_shift(self, inputs: Inputs, firing: Firing, kept: Array, shift: Array) -> Array:
        traffic: Traffic = firing.details[self.name]
        later = shift + shift_of(_delay_of(inputs, traffic))
        return lax.dynamic_update_index_in_dim(kept, later, traffic.added_place, 0)


DELAYS = Delays()


def first_waiting(model: Model, states: States) -> Array:
    """A jump that has an effect pending, or -1."""
    queues: Queues | None = states.get(DELAYS.name)
    if queues is None:
        return jnp.full((), -1, int)
    return jnp.where(queues.added > queues.taken, np.array(model.delayed), -1).max()


def _delay_of(inputs: Inputs, traffic: Traffic) -> Array:
    return jnp.where(traffic.joins, jnp.stack(inputs.delays), 0).sum()


def _has_entries(model: Model, jump: int) -> bool:
    """Whether its label is the entry of a `WhenEach`, or of a rate."""
    if jump in model.hazarded:
        return model.entries[model.hazarded.index(jump)] > 0
    return jump in model.owners and model.components[model.owners.index(jump)] >= 0


def _capacity(model: Model) -> int:
    has_each = max(model.components, default=-1) >= 0
    entries = max(map(model.owners.count, model.delayed)) if has_each else 0
    return _CAPACITY + _CAPACITY_FOR_ENTRY * entries


def _place_count(model: Model) -> int:
    return len(model.delayed) * _capacity(model) + 1
