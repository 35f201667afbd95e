"""What a traced solve keeps, in arrays of fixed shape: the values at `t_eval`, and the log."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._integrate.carry import Carry, on_first_piece
from impulsive._integrate.derivatives.dual import applied, part, primal
from impulsive._integrate.jumps import motion
from impulsive._integrate.loop import Turn
from impulsive._integrate.past.memory import in_segments
from impulsive._integrate.problem import Inputs, Problem
from impulsive._tracing.model import Model


class Tables(NamedTuple):
    saved: Array | None  # a row for each of `t_eval`
    log: Array | None  # a row for each event, and a spare one for what does not fit


class Record(NamedTuple):
    tables: PyTree
    save_cursor: Array
    log_labels: Array | None  # each event's index and k
    extent: tuple[Array, Array]  # the least and the greatest value of each component


class Values(NamedTuple):
    """All of a solve's results that have derivatives."""

    end: motion.End
    tables: Tables


def log_width(model: Model) -> int:
    return 2 + 2 * model.layout.size + model.draw_size


def empty_tables(problem: Problem, inputs: Inputs) -> Tables:
    size, rows = problem.model.layout.size, problem.plan.max_events
    return Tables(
        saved=None if inputs.t_eval is None else jnp.zeros((len(inputs.t_eval), size)),
        log=None if rows is None else jnp.zeros((rows + 1, log_width(problem.model))),
    )


def empty_record(problem: Problem) -> Record:
    rows = problem.plan.max_events
    return Record(
        tables=applied(partial(empty_tables, problem), problem.inputs),
        save_cursor=first_save(problem),
        log_labels=None if rows is None else jnp.full((rows + 1, 2), -1),
        extent=(problem.given.y0, problem.given.y0),
    )


def first_save(problem: Problem) -> Array:
    """How many of `t_eval` ask for the state before any jump at t0."""
    return jnp.where(problem.settings.left, saves_until(problem, problem.given.t0), 0)


def saves_until(problem: Problem, t: Array) -> Array:
    t_eval = problem.given.t_eval
    return jnp.zeros((), int) if t_eval is None else (t_eval <= t + problem.instant(t)).sum()


def is_save_due(problem: Problem, turn: Turn, cursor: Array) -> Array:
    """Whether `t_eval[cursor]` falls in this turn's step. At its end, that depends on the side."""
    t_eval, t = problem.given.t_eval, turn.stepped.t
    assert t_eval is not None
    edge = t + jnp.where(problem.settings.left, 1.0, -1.0) * problem.instant(t)
    is_before = jnp.where(problem.settings.left, t_eval[cursor] <= edge, t_eval[cursor] < edge)
    return turn.moved & (cursor < len(t_eval)) & is_before


def log_position(problem: Problem, turn: Turn) -> Array:
    spare = problem.plan.max_events or 0
    return jnp.where(turn.is_logged, jnp.minimum(turn.stepped.counts.sum(), spare), spare)


def log_row(event: motion.Event) -> Array:
    draws = [] if event.draws is None else [event.draws]
    return jnp.concatenate([event.ts[None], event.payoff[None], event.before, event.after, *draws])


def keep(problem: Problem, record: Record, turn: Turn) -> Record:
    tables, cursor, labels, (low, high) = record

    def save(both: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        tables, i = both
        if turn.stepped.memory is not None:
            on_row = partial(motion.saved_on_row, problem, turn.start.cells, i)
            return _write(
                tables, "saved", i, applied(on_row, problem.inputs, turn.stepped.memory.last)
            ), i + 1
        own = problem.at(turn.start.modes)
        value = partial(motion.saved_value, own, turn.start.t, turn.stepped.t, turn.start.cells, i)
        return _write(tables, "saved", i, applied(value, problem.inputs, turn.start.y)), i + 1

    if problem.given.t_eval is not None and len(problem.given.t_eval):
        due = lambda both: is_save_due(problem, turn, both[1])
        tables, cursor = lax.while_loop(due, save, (tables, cursor))
    if labels is not None and turn.jump is not None:
        position = log_position(problem, turn)
        tables = _write(tables, "log", position, applied(log_row, turn.jump.event))
        label = jnp.stack([turn.jump.firing.index, turn.jump.firing.k])
        labels = lax.dynamic_update_index_in_dim(labels, label, position, 0)
    y = problem.state(primal(turn.stepped.y))
    return Record(
        tables, cursor, labels, (jnp.where(y < low, y, low), jnp.where(y > high, y, high))
    )


def final_values(
    problem: Problem,
    carry: Carry,
    cursor: Array,
    inputs: Inputs,
    state: motion.State,
    tables: Tables,
) -> Values:
    """The results, with the saved values that no step covers: those at the two ends."""
    (saved, log), problem = tables, problem.at(carry.modes)
    if saved is not None and inputs.t_eval is not None:
        save_all = lambda own, inputs: jax.vmap(partial(motion.saved_at, own, inputs), (0, None))
        position = jnp.arange(len(saved))[:, None]
        first_inputs = (
            inputs if carry.memory is None else in_segments(inputs, 0 * carry.memory.segments)
        )
        start = on_first_piece(problem, first_inputs)
        first = save_all(start, first_inputs)(inputs.t_eval, motion.begin(start, first_inputs).y)
        saved = jnp.where(position < first_save(problem), first, saved)
        reached = jnp.arange(len(saved)) < saves_until(problem, carry.t)
        last = save_all(problem, inputs)(jnp.where(reached, inputs.t_eval, carry.t), state.y)
        saved = jnp.where((position >= cursor) & reached[:, None], last, saved)
    end = motion.end(problem, carry.t, carry.burst > 0, inputs, state)
    return Values(end, Tables(saved, None if log is None else log[:-1]))


def _write(tables: PyTree, name: str, position: Array, row: PyTree) -> PyTree:
    def write(tables: Tables, row: Array) -> Tables:
        table = getattr(tables, name)
        table = lax.dynamic_update_index_in_dim(table, row, position, table.ndim - 2)
        return tables._replace(**{name: table})

    return part(write, tables, row)
