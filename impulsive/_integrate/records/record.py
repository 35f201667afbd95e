"""What a traced solve keeps, in arrays of fixed shape: the values at `t_eval`, and the log."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.carry import Carry, on_first_piece
from impulsive._integrate.derivatives.dual import Lifted, applied, part, primal
from impulsive._integrate.jumps import saltation
from impulsive._integrate.jumps.events import End, Event, State
from impulsive._integrate.loop import Turn
from impulsive._integrate.past import hooks as past
from impulsive._integrate.past.memory import viewing
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.records import extremes, saves
from impulsive._integrate.records.extremes import Candidates
from impulsive._integrate.sources import noise
from impulsive._tracing.model import Model


class Tables(NamedTuple):
    saved: Array | None  # a row for each of `t_eval`
    log: Array | None  # a row for each event, and a spare one for what does not fit
    greatest: Array | None = None  # of the observable, once the solve is over


class Record(NamedTuple):
    tables: Lifted[Tables]
    save_cursor: Array
    log_labels: Array | None  # each event's index and k
    extent: tuple[Array, Array]  # the least and the greatest value of each component, at the steps
    candidates: Lifted[Candidates] | None


class Results(NamedTuple):
    """All of a solve's results that have derivatives."""

    end: End
    tables: Tables


def log_width(model: Model) -> int:
    return 2 + 2 * model.layout.size + model.draw_size


def empty_tables(problem: Problem, inputs: Inputs) -> Tables:
    size = problem.model.layout.size
    events = problem.spec.max_events
    return Tables(
        saved=None if inputs.t_eval is None else jnp.zeros((len(inputs.t_eval), size)),
        log=None if events is None else jnp.zeros((events + 1, log_width(problem.model))),
    )


def empty_record(problem: Problem) -> Record:
    events = problem.spec.max_events
    start = partial(extremes.first_candidates, problem)
    return Record(
        tables=applied(partial(empty_tables, problem), problem.inputs),
        save_cursor=first_save(problem),
        log_labels=None if events is None else jnp.full((events + 1, 2), -1),
        extent=(problem.primals.y0, problem.primals.y0),
        candidates=None if problem.spec.observable is None else applied(start, problem.inputs),
    )


def has_saves(problem: Problem) -> bool:
    t_eval = problem.primals.t_eval
    return t_eval is not None and len(t_eval) > 0


def first_save(problem: Problem) -> Array:
    """How many of `t_eval` ask for the state before any jump at t0."""
    return jnp.where(problem.settings.left, saves_until(problem, problem.t0), 0)


def saves_until(problem: Problem, t: Array) -> Array:
    t_eval = problem.primals.t_eval
    return jnp.zeros((), int) if t_eval is None else (t_eval <= t + problem.instant(t)).sum()


def is_save_due(problem: Problem, turn: Turn, cursor: Array) -> Array:
    """Whether `t_eval[cursor]` falls in this turn's step. At its end, that depends on the side."""
    t_eval = problem.primals.t_eval
    assert t_eval is not None
    left = problem.settings.left
    edge = turn.stepped.t + jnp.where(left, 1.0, -1.0) * problem.instant(turn.stepped.t)
    is_before = jnp.where(left, t_eval[cursor] <= edge, t_eval[cursor] < edge)
    return turn.moved & (cursor < len(t_eval)) & is_before


def log_position(problem: Problem, turn: Turn) -> Array:
    spare = problem.spec.max_events or 0
    return jnp.where(turn.is_logged, jnp.minimum(turn.stepped.counts.sum(), spare), spare)


def log_row(event: Event) -> Array:
    draws = [] if event.draws is None else [event.draws]
    return jnp.concatenate([event.ts[None], event.payoff[None], event.before, event.after, *draws])


def keep(problem: Problem, record: Record, turn: Turn) -> Record:
    tables, cursor, labels, (low, high), candidates = record

    def is_due(both: tuple[Lifted[Tables], Array]) -> Array:
        return is_save_due(problem, turn, both[1])

    def save(both: tuple[Lifted[Tables], Array]) -> tuple[Lifted[Tables], Array]:
        tables, cursor = both
        return _write(tables, "saved", cursor, _saved(problem, turn, cursor)), cursor + 1

    if has_saves(problem):
        tables, cursor = lax.while_loop(is_due, save, (tables, cursor))
    if labels is not None and turn.jump is not None:
        position = log_position(problem, turn)
        tables = _write(tables, "log", position, applied(log_row, turn.jump.event))
        label = jnp.stack([turn.jump.firing.jump, turn.jump.firing.k])
        labels = lax.dynamic_update_index_in_dim(labels, label, position, 0)
    y = problem.state(primal(turn.stepped.y))
    extent = jnp.where(y < low, y, low), jnp.where(y > high, y, high)
    if candidates is not None:
        candidates = extremes.after_turn(problem, candidates, turn)
    return Record(tables, cursor, labels, extent, candidates)


def _saved(problem: Problem, turn: Turn, i: Array) -> Lifted[Array]:
    around = noise.surroundings_in(turn.start.sources)
    if (memory := past.memory_in(turn.stepped.sources)) is not None:
        return applied(partial(saves.from_row, problem, around, i), problem.inputs, memory.newest)
    on_its_piece = problem.at(turn.start.modes)
    step = partial(saves.by_stepping, on_its_piece, turn.start.t, turn.stepped.t, around, i)
    return applied(step, problem.inputs, turn.start.y)


def final_results(
    problem: Problem, carry: Carry, cursor: Array, inputs: Inputs, state: State, tables: Tables
) -> Results:
    """The results, with the saved values that no step covers: those at the two ends."""
    problem = problem.at(carry.modes)
    saved = tables.saved
    if saved is not None and inputs.t_eval is not None:

        def at_each(problem: Problem, inputs: Inputs, times: Array, y: Array) -> Array:
            return jax.vmap(lambda time: saves.moving_with(problem, inputs, time, y))(times)

        position = jnp.arange(len(saved))[:, None]
        memory = past.memory_in(carry.sources)
        at_start = inputs if memory is None else viewing(inputs, segments=0 * memory.segments)
        start = on_first_piece(problem, at_start)
        first = at_each(start, at_start, inputs.t_eval, saltation.begin(start, at_start).y)
        saved = jnp.where(position < first_save(problem), first, saved)
        is_reached = jnp.arange(len(saved)) < saves_until(problem, carry.t)
        last = at_each(problem, inputs, jnp.where(is_reached, inputs.t_eval, carry.t), state.y)
        saved = jnp.where((position >= cursor) & is_reached[:, None], last, saved)
    end = saltation.end(problem, carry.t, carry.burst > 0, inputs, state)
    return Results(end, Tables(saved, None if tables.log is None else tables.log[:-1]))


def _write(
    tables: Lifted[Tables], name: str, position: Array, row: Lifted[Array]
) -> Lifted[Tables]:
    def write(tables: Tables, row: Array) -> Tables:
        table = getattr(tables, name)
        table = lax.dynamic_update_index_in_dim(table, row, position, table.ndim - 2)
        return tables._replace(**{name: table})

    return part(write, tables, row)
