"""What the loop keeps of its past, and how the model's functions are shown it."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._integrate.derivatives.dual import Dual, applied, part, primal
from impulsive._integrate.problem import Inputs, Problem
from impulsive._tracing import recall
from impulsive._tracing.recall import ORDER, REALS, ROW, TIME, View

# A break of a higher order is left to step control. Each lag multiplies their number, so with many
# only those that derivatives need are followed.
_HIGHEST_ORDERS = {1: 4, 2: 4, 3: 3, 4: 2, 5: 2, 6: 2}


class Store(NamedTuple):
    rows: Array
    breaks: Array
    start: Array


class Memory(NamedTuple):
    store: PyTree  # with its sensitivities
    last: PyTree  # the row of the last step
    counts: Array
    segments: Array
    hints: Array
    aims: Array  # when each lag comes to its next break


def first_memory(problem: Problem) -> Memory:
    """With a break at the start, after any past that the solve is given."""
    model, given = problem.model, problem.given
    shapes = recall.view_types(model.layout.size, model.lag_count, model.room)[:2]

    def store_of(inputs: Inputs, start: Array) -> Store:
        """For the values, or for sensitivities. Nobody reads what is not written yet."""
        make = lax.empty if given.past is None else jnp.zeros
        rings = zip(shapes, inputs.past or (None, None), strict=False)
        rows, breaks = (
            make((*start.shape[:-1], *x.shape), x.dtype) if own is None else own for x, own in rings
        )
        return Store(rows, breaks, start)

    first = applied(lambda inputs: jnp.append(inputs.t0, inputs.y0), problem.inputs)
    store, none = part(store_of, problem.inputs, first), jnp.zeros(model.lag_count, int)
    counts = jnp.zeros(2, int) if given.past is None else given.past.counts.astype(int)
    row = applied(lambda own: straight_row(problem, given.t0, own.y0, 0 * own.y0), problem.inputs)
    memory = Memory(store, row, counts, none, none, jnp.zeros(model.lag_count))
    start = applied(lambda inputs: inputs.t0, problem.inputs)
    memory = with_break(
        problem, memory, start, jnp.zeros((), int), row, jnp.array(True), is_start=True
    )
    times = (
        given.t0 + problem.instant(given.t0) - lengths(problem, given.values, given.t0, given.y0)
    )
    if given.past is None:
        return memory._replace(segments=(times >= given.t0).astype(int))

    def passed(ring: Array, count: Array) -> Array:
        is_used = jnp.arange(len(ring)) < count
        return (is_used[None] & (ring[None, :, TIME] <= times[:, None])).sum(1)

    hints, segments = map(passed, primal(memory.store)[:2], memory.counts)
    return memory._replace(segments=segments, hints=jnp.maximum(hints - 1, 0))


def restarted(memory: Memory, row: PyTree) -> Memory:
    """With this as its latest row."""
    return with_row(memory._replace(counts=memory.counts - jnp.array([1, 0])), row, jnp.array(True))


def lengths(problem: Problem, values: tuple[Array, ...], t: Array, y: Array) -> Array:
    own = values[: len(problem.model.written.types)]
    return problem.model.lag_lengths(own, t, problem.state(y))


def straight_row(problem: Problem, t: Array, y: Array, slope: Array) -> Array:
    slope = jnp.where(jnp.abs(slope) < jnp.inf, slope, 0)
    return recall.row_of(t, jnp.ones_like(t), problem.state(y), problem.state(slope))


def row_of_step(problem: Problem, t: Array, end: Array, y: PyTree, step: PyTree) -> PyTree:
    pace = 1 / jnp.where(end > t, end - t, 1)
    row = lambda y, bends: recall.row_of(t, pace, problem.state(y), problem.state(bends).ravel())
    return applied(row, y, part(lambda step: jnp.stack(step.bends, -2), step))


def remembering(problem: Problem, memory: Memory | None, newest: PyTree) -> Problem:
    """`problem`, with this past among its values."""
    if memory is None:
        return problem
    own = len(problem.model.types) - len(View._fields)

    def attached(inputs: PyTree, store: PyTree, newest: PyTree, wholes: Any) -> PyTree:
        if isinstance(inputs, Dual):
            value = attached(inputs.value, store.value, newest.value, wholes)
            return Dual(value, attached(inputs.slope, store.slope, newest.slope, (None,) * 3))
        return inputs._replace(values=(*inputs.values[:own], *store, newest, *wholes))

    wholes = memory.counts, memory.segments, memory.hints
    return replace(problem, inputs=attached(problem.inputs, memory.store, newest, wholes))


def with_newest(problem: Problem, newest: PyTree) -> Problem:
    return replace(problem, inputs=part(partial(_with_value, REALS - 1), problem.inputs, newest))


def in_segments(inputs: PyTree, segments: Array) -> PyTree:
    if isinstance(inputs, Dual):
        return Dual(in_segments(inputs.value, segments), inputs.slope)
    return _with_value(View._fields.index("segments"), inputs, segments)


def _with_value(field: int, inputs: Inputs, value: Array) -> Inputs:
    values = list(inputs.values)
    values[field - len(View._fields)] = value
    return inputs._replace(values=tuple(values))


def with_row(memory: Memory, row: PyTree, is_wanted: Array) -> Memory:
    """One that is not wanted is written too, where the next will overwrite it."""
    write = lambda store, row: store._replace(rows=_written(store.rows, memory.counts[0], row))
    counts = memory.counts + jnp.array([1, 0]) * is_wanted.astype(int)
    return memory._replace(store=part(write, memory.store, row), counts=counts)


def with_break(
    problem: Problem,
    memory: Memory,
    time: PyTree,
    order: Array,
    row: PyTree,
    is_wanted: Array,
    is_start: bool = False,
) -> Memory:
    """Breaks of one instant are one, unless a derivative might move them apart and notice."""
    (rows, count), now = memory.counts, primal(time)
    if not is_start:
        latest = recall.entry(primal(memory.store).breaks, count - 1)
        is_same = (latest[TIME] >= now - problem.instant(now)) & (
            latest[ORDER] <= order.astype(float)
        )
        highest = max(_HIGHEST_ORDERS.get(problem.model.lag_count, 1), problem.order)
        is_wanted &= (order <= highest) & ~(is_same & (order > problem.order))
    fields = lambda time: jnp.stack([time, order.astype(float), rows.astype(float)])
    write = lambda store, own: store._replace(breaks=_written(store.breaks, count, own))
    store = part(write, memory.store, applied(fields, time))
    counts = memory.counts + jnp.array([0, 1]) * is_wanted.astype(int)
    return with_row(memory._replace(store=store, counts=counts), row, is_wanted)


def _written(ring: Array, number: Array, row: Array) -> Array:
    place = number & (ring.shape[-2] - 1)
    return lax.dynamic_update_index_in_dim(
        ring, row, place, ring.ndim - 2, allow_negative_indices=False
    )


def view_of(memory: Memory) -> View:
    return View._make((*primal(memory.store), None, memory.counts, memory.segments, memory.hints))


def with_hints(memory: Memory, times: Array) -> Memory:
    find = partial(recall.place_of, view_of(memory))
    if len(times) == 1:
        return memory._replace(hints=find(memory.segments[0], memory.hints[0], times[0])[None])
    return memory._replace(hints=jax.vmap(find)(memory.segments, memory.hints, times))


def is_full(memory: Memory) -> Array:
    """Whether a row that a lag still needs is about to be overwritten."""
    return memory.counts[0] - memory.hints.min() > len(primal(memory.store).rows) - 4


def field_of_breaks(breaks: Array, numbers: Array, field: int = ROW) -> Array:
    if len(numbers) == 1:
        return recall.entry(breaks, numbers[0], field)[None]
    return breaks[numbers & (len(breaks) - 1), field]
