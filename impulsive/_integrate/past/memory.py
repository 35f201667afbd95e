"""What the loop keeps of its past, and how the model's functions are shown it.

This is the method of steps with a continuous extension: each step leaves a quartic. `recall` has
the format, and reads it.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.derivatives.dual import Dual, Lifted, applied, part, primal
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps.stepper import Step
from impulsive._tracing import recall
from impulsive._tracing.rates import Values
from impulsive._tracing.recall import ORDER, TIME, View

# By the number of lags. A break of a higher order is left to step control. Each lag multiplies the
# breaks, so with many lags only those that derivatives need are followed.
_HIGHEST_ORDERS = {1: 4, 2: 4, 3: 3, 4: 2, 5: 2, 6: 2}
_SLACK = 128  # instants
_SPARE_ROWS = 4  # that one turn of the loop may write before the ring is looked at again


class Store(NamedTuple):
    rows: Array
    breaks: Array
    start: Array  # t0, and then y0


class Memory(NamedTuple):
    """The parts of a `recall.View`."""

    store: Lifted[Store]
    newest: Lifted[Array]  # the row of the latest step
    counts: Array
    segments: Array
    hints: Array
    lag_modes: Array


def first_memory(problem: Problem) -> Memory:
    """With a break at the start, after any past that the solve is given."""
    model, inputs = problem.model, problem.primals
    ring_types = recall.view_types(model.layout.size, model.lag_count, model.history_capacity)[:2]

    def store_of(inputs: Inputs, start: Array) -> Store:
        """For the values, or for tangents. Nobody reads what is not written yet."""
        make = lax.empty if problem.primals.past is None else jnp.zeros
        rows, breaks = (
            make((*start.shape[:-1], *kind.shape), kind.dtype) if ring is None else ring
            for kind, ring in zip(ring_types, inputs.past or (None, None), strict=False)
        )
        return Store(rows, breaks, start)

    def start_of(inputs: Inputs) -> Array:
        """Nothing is known of the time before a past that is given."""
        is_given = False if problem.primals.past is None else problem.primals.past.counts[1] > 0
        return jnp.append(inputs.t0, jnp.where(is_given, jnp.nan, inputs.y0))

    start = applied(start_of, problem.inputs)
    at_rest = lambda inputs: straight_row(problem, problem.t0, inputs.y0, 0 * inputs.y0)
    row = applied(at_rest, problem.inputs)
    none = jnp.zeros(model.lag_count, int)
    lag_modes = lag_modes_at(problem, inputs.t0 + problem.instant(inputs.t0), inputs.y0)
    counts = jnp.zeros(2, int) if inputs.past is None else inputs.past.counts.astype(int)
    memory = Memory(part(store_of, problem.inputs, start), row, counts, none, none, lag_modes)
    t0 = applied(lambda inputs: inputs.t0, problem.inputs)
    memory = _with_new_break(memory, t0, jnp.zeros((), int), row, jnp.array(True))

    lags = model.lags_on_piece(inputs.values, inputs.t0, inputs.y0, lag_modes)
    reads = inputs.t0 + problem.instant(inputs.t0) - lags
    if inputs.past is None:
        return memory._replace(segments=(reads >= inputs.t0).astype(int))

    def passed(ring: Array, count: Array) -> Array:
        is_used = jnp.arange(len(ring)) < count
        return (is_used[None] & (ring[None, :, TIME] <= reads[:, None])).sum(1)

    store = primal(memory.store)
    hints = jnp.maximum(passed(store.rows, memory.counts[0]) - 1, 0)
    return memory._replace(segments=passed(store.breaks, memory.counts[1]), hints=hints)


def restarted(memory: Memory, row: Lifted[Array]) -> Memory:
    """With this in place of its latest row."""
    shorter = memory._replace(counts=memory.counts - jnp.array([1, 0]))
    return with_row(shorter, row, jnp.array(True))


def lengths(problem: Problem, values: Values, t: Array, y: Array) -> Array:
    """Of all the lags, as smooth functions. `values` hold a past."""
    return problem.model.lags_on_piece(
        values, t, problem.state(y), recall.view_in(values).lag_modes
    )


def lag_modes_at(problem: Problem, t: Array, y: Array) -> Array:
    """The modes of the switches in the lags' own formulas."""
    switches = problem.model.lag_switches
    if switches is None:
        return jnp.zeros(0)
    values = problem.values[: len(problem.model.written.types)]
    return switches.resolved(*lax.stop_gradient((values, t, problem.state(y))))


class Position(NamedTuple):
    """Where in the past the lags stand."""

    segments: Array
    lag_modes: Array


def position_at(problem: Problem, segments: Array, t: Array, y: Array) -> Position:
    """Where they stand at `t` and `y`, even if they have stepped away from `segments`."""
    lag_modes = lag_modes_at(problem, t, y)
    lags = problem.model.lags_on_piece(problem.values, t, problem.state(y), lag_modes)
    find = jax.vmap(partial(recall.segment_of, recall.view_in(problem.values)))
    return Position(find(segments, t - lags, slack_of(problem, t, lags)), lag_modes)


def slack_of(problem: Problem, t: Array, lags: Array) -> Array:
    """The distance within which a lag that moves has reached a break."""
    return _SLACK * problem.instant(jnp.abs(t) + lags)


def straight_row(problem: Problem, t: Array, y: Array, rate: Array) -> Array:
    """The row of a path that goes straight on from here."""
    rate = jnp.where(jnp.abs(rate) < jnp.inf, rate, 0)
    return recall.row_of(t, jnp.ones_like(t), problem.state(y), problem.state(rate))


def row_of_step(
    problem: Problem, t: Array, end: Array, y: Lifted[Array], step: Lifted[Step]
) -> Lifted[Array]:
    reciprocal = 1 / jnp.where(end > t, end - t, 1)

    def row(y: Array, terms: Array) -> Array:
        return recall.row_of(t, reciprocal, problem.state(y), problem.state(terms).ravel())

    return applied(row, y, part(lambda step: jnp.stack(step.quartic, -2), step))


def showing(problem: Problem, memory: Memory) -> Problem:
    """`problem`, with this past as the last of its values."""
    first = len(problem.model.written.types)

    def attached(inputs: Any, store: Any, newest: Any, others: tuple[Array | None, ...]) -> Any:
        if isinstance(inputs, Dual):
            value = attached(inputs.value, store.value, newest.value, others)
            no_tangents = (None,) * len(others)
            return Dual(value, attached(inputs.tangent, store.tangent, newest.tangent, no_tangents))
        return inputs._replace(values=(*inputs.values[:first], *store, newest, *others))

    others = *memory[2:], jnp.full((), jnp.nan, float)
    return replace(problem, inputs=attached(problem.inputs, memory.store, memory.newest, others))


def shown_in(problem: Problem) -> Memory:
    """The past that `showing` has put in it."""
    views = part(lambda inputs: recall.view_in(inputs.values), problem.inputs)
    view = primal(views)
    store = part(lambda view: Store(view.rows, view.breaks, view.start), views)
    newest = part(lambda view: view.newest, views)
    return Memory(store, newest, view.counts, view.segments, view.hints, view.lag_modes)


def with_newest(problem: Problem, newest: Lifted[Array]) -> Problem:
    return replace(problem, inputs=part(partial(_with_field, "newest"), problem.inputs, newest))


def viewing(inputs: Any, **fields: Array) -> Any:
    """`Inputs`, or a `Dual` of them, with these fields of the `View`, which have no tangents."""
    if isinstance(inputs, Dual):
        return Dual(viewing(inputs.value, **fields), inputs.tangent)
    for name, value in fields.items():
        inputs = _with_field(name, inputs, value)
    return inputs


def _with_field(name: str, inputs: Inputs, value: Array) -> Inputs:
    view = recall.view_in(inputs.values)._replace(**{name: value})
    return inputs._replace(values=(*inputs.values[: -len(view)], *view))


def with_row(memory: Memory, row: Lifted[Array], is_wanted: Array) -> Memory:
    """One that is not wanted is written too, where the next will overwrite it."""
    write = lambda store, row: store._replace(rows=_written(store.rows, memory.counts[0], row))
    counts = memory.counts + jnp.array([1, 0]) * is_wanted.astype(int)
    return memory._replace(store=part(write, memory.store, row), counts=counts)


def with_break(
    problem: Problem,
    memory: Memory,
    time: Lifted[Array],
    order: Array,
    row: Lifted[Array],
    is_wanted: Array,
) -> Memory:
    """Breaks of one instant are one, unless a derivative might move them apart and notice."""
    now = primal(time)
    latest = recall.entry(primal(memory.store).breaks, memory.counts[1] - 1)
    is_same = (latest[TIME] >= now - problem.instant(now)) & (latest[ORDER] <= order.astype(float))
    highest = max(_HIGHEST_ORDERS.get(problem.model.lag_count, 1), problem.order)
    is_wanted &= (order <= highest) & ~(is_same & (order > problem.order))
    return _with_new_break(memory, time, order, row, is_wanted)


def _with_new_break(
    memory: Memory, time: Lifted[Array], order: Array, row: Lifted[Array], is_wanted: Array
) -> Memory:
    rows, breaks = memory.counts
    fields = applied(lambda time: jnp.stack([time, order.astype(float), rows.astype(float)]), time)
    write = lambda store, new: store._replace(breaks=_written(store.breaks, breaks, new))
    counts = memory.counts + jnp.array([0, 1]) * is_wanted.astype(int)
    memory = memory._replace(store=part(write, memory.store, fields), counts=counts)
    return with_row(memory, row, is_wanted)


def _written(ring: Array, number: Array, row: Array) -> Array:
    place = number & (ring.shape[-2] - 1)
    axis = ring.ndim - 2
    return lax.dynamic_update_index_in_dim(ring, row, place, axis, allow_negative_indices=False)


def with_hints(memory: Memory, reads: Array) -> Memory:
    """With the rows that hold the times which the lags now read."""
    find = partial(recall.place_of, View._make((*primal(memory.store), None, *memory[2:], None)))
    if len(reads) == 1:
        return memory._replace(hints=find(memory.segments[0], memory.hints[0], reads[0])[None])
    return memory._replace(hints=jax.vmap(find)(memory.segments, memory.hints, reads))


def is_full(memory: Memory) -> Array:
    """Whether a row that a lag still needs is about to be overwritten."""
    return memory.counts[0] - memory.hints.min() > len(primal(memory.store).rows) - _SPARE_ROWS


def column_of(ring: Array, numbers: Array, column: int) -> Array:
    """Of the entries with those numbers."""
    if len(numbers) == 1:
        return recall.entry(ring, numbers[0], column)[None]
    return ring[numbers & (len(ring) - 1), column]
