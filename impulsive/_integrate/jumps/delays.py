"""Effects that wait. A jump's delay is fixed, so its queue is first in, first out: a ring."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._tracing.model import Model

_ROOM, _ROOM_FOR_COMPONENT = 1024, 4


class Queues(NamedTuple):
    """One ring for each delayed jump, end to end, and a spare slot for what is not to be kept."""

    times: Array
    ks: Array
    added: Array
    taken: Array


def room(model: Model) -> int:
    """How many effects of one jump may be pending."""
    components = [
        model.owners.count(i) for i in model.delayed if max(model.components + (-1,)) >= 0
    ]
    return _ROOM + _ROOM_FOR_COMPONENT * max(components, default=0)


def slot_count(model: Model) -> int:
    return len(model.delayed) * room(model) + 1


def empty_queues(model: Model) -> Queues | None:
    if not model.delayed:
        return None
    slots, none = slot_count(model), jnp.zeros(len(model.delayed), int)
    return Queues(jnp.zeros(slots), jnp.zeros(slots, int), none, none)


def slots_of(queues: Queues, counts: Array) -> Array:
    size = (len(queues.times) - 1) // len(counts)
    return size * np.arange(len(counts)) + lax.rem(counts, jnp.full_like(counts, size))


def next_times(queues: Queues) -> Array:
    heads = queues.times[slots_of(queues, queues.taken)]
    return jnp.where(queues.added > queues.taken, heads, jnp.inf)


def free_slot(queues: Queues, adding: Array) -> Array:
    """Where the queue marked by `adding` keeps its next effect; with none marked, the spare."""
    return jnp.where(adding, slots_of(queues, queues.added), len(queues.times) - 1).min()


def updated(queues: Queues, adding: Array, taking: Array, time: Array, k: Array) -> Queues:
    slot = free_slot(queues, adding)
    return Queues(
        lax.dynamic_update_index_in_dim(queues.times, time, slot, 0),
        lax.dynamic_update_index_in_dim(queues.ks, k, slot, 0),
        queues.added + adding.astype(int),
        queues.taken + taking.astype(int),
    )


def first_waiting(model: Model, queues: Queues | None) -> Array:
    if queues is None:
        return jnp.full((), -1, int)
    return jnp.where(queues.added > queues.taken, np.array(model.delayed), -1).max()
