"""The table that a plain solve fills: a row for each step and for each jump.

A row's *node* is all that is needed to step on from it. Its layout is part of the stored form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._integrate.carry import Carry
from impulsive._integrate.chance.samples import Neighbours
from impulsive._integrate.derivatives.dual import primal
from impulsive._integrate.loop import Turn
from impulsive._integrate.past import hooks as past
from impulsive._integrate.problem import Problem
from impulsive._integrate.sources import noise
from impulsive._tracing import recall
from impulsive._tracing.switches import Modes

# The columns. A step has the index -1. A table's first row is where it starts, and has the total
# payoff at its end.
TIME, INDEX, K, PAYOFF, NODE = 0, 1, 2, 3, 4


class Node(NamedTuple):
    """In the order of its columns. The draws of a jump come after these."""

    y: Array
    modes: Modes | None
    neighbours: Neighbours | None
    curve: Array | None  # of the step that starts here, for a model with a past

    @classmethod
    def unpacked(cls, problem: Problem, packed: Array) -> "Node":
        model, switches = problem.model, problem.switches
        sizes = [model.layout.size, switches.packed_size if switches else 0]
        y, modes, rest = jnp.split(packed[: len(packed) - model.draw_size], np.cumsum(sizes))
        return cls(
            y=y,
            modes=switches.unpacked(modes) if switches else None,
            neighbours=Neighbours.unpacked(rest, model.noises) if model.noise else None,
            curve=rest[-recall.row_width(len(y)) :] if model.has_lags else None,
        )


class Table(NamedTuple):
    rows: Array
    length: Array
    turns: Array


def first_table(problem: Problem, start: Carry, numbers: int) -> Table:
    """With space for about that many numbers."""
    node = _node(problem, start)
    width = NODE + len(node)
    zero = jnp.zeros((), int)
    rows = lax.empty((max(64, numbers // width), width), start.t.dtype)
    return Table(_written(rows, zero, _head_of_step(start.t), node), zero + 1, zero)


def keep(problem: Problem, table: Table, turn: Turn) -> Table:
    rows = table.rows
    if (memory := past.memory_in(turn.stepped.sources)) is not None:
        curve = primal(memory.newest)  # it goes in the row of the step's start
        column = rows.shape[1] - problem.model.draw_size - len(curve)
        rows = _amended(rows, table.length - turn.moved.astype(int), column, curve)
    rows = _written(rows, table.length, _head_of_step(turn.stepped.t), _node(problem, turn.stepped))
    length = table.length + turn.moved.astype(int)
    if turn.jump is not None:
        rows, length = _with_firing(problem, rows, length, turn)
    if steering := _steering(turn.end):
        # A switch has no row of its own, and nor has a jump that does not happen.
        column = NODE + problem.model.layout.size
        rows = _amended(rows, length - 1, column, jnp.concatenate(steering))
    return Table(rows, length, table.turns + 1)


def _with_firing(problem: Problem, rows: Array, length: Array, turn: Turn) -> tuple[Array, Array]:
    assert turn.jump is not None
    firing = turn.jump.firing
    event = primal(turn.jump.event)
    increment = noise.increment_in(firing)
    is_noise = jnp.array(False) if increment is None else turn.fired & (increment.h > 0)
    if firing.nudge is not None:
        # The row before is the state before the jump, so it must be the one that it saw.
        place = length - 1, jnp.full_like(length, NODE)
        old = lax.dynamic_slice(rows, place, (1, len(event.before)))[0]
        seen = jnp.where(turn.fired & ~is_noise, event.before, old)
        rows = _amended(rows, length - 1, NODE, seen)
    length -= (is_noise & turn.moved).astype(int)  # noise takes the row of its step
    head = [turn.stepped.t, jnp.where(is_noise, -1, firing.jump), firing.k, event.payoff]
    rows = _written(rows, length, head, _node(problem, turn.end, event.draws))
    return rows, length + (turn.is_logged | is_noise).astype(int)


def _node(problem: Problem, carry: Carry, draws: Array | None = None) -> Array:
    model = problem.model
    curve = jnp.zeros(recall.row_width(model.layout.size) if model.has_lags else 0)
    draws = jnp.zeros(model.draw_size) if draws is None else draws
    return jnp.concatenate([problem.state(primal(carry.y)), *_steering(carry), curve, draws])


def _steering(carry: Carry) -> list[Array]:
    """The modes and the noise's neighbours, of those that there are."""
    around = noise.surroundings_in(carry.sources)
    return [x.packed() for x in (carry.modes, around and around.neighbours) if x]


def _head_of_step(t: Array) -> list[Array | int]:
    return [t, -1, -1, 0]


def _written(rows: Array, position: Array, head: Sequence[Array | int], node: Array) -> Array:
    row = jnp.concatenate([jnp.stack([jnp.asarray(x, float) for x in head]), node])
    return lax.dynamic_update_index_in_dim(rows, row, position, 0)


def _amended(rows: Array, position: Array, column: int, numbers: Array) -> Array:
    return lax.dynamic_update_slice(
        rows, numbers[None], (position, jnp.full_like(position, column))
    )
