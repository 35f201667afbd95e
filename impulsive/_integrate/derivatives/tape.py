"""What the reverse pass remembers of the solve: a tape of one stretch, and a few checkpoints.

The solve is cut into stretches that fill the tape. The checkpoint at the start of stretch j lives
in the slot given by the sum of j's digits in base 16. Later ones overwrite earlier ones, and what
is left is j with its last digits counted down one by one. So the memory is fixed, and each digit
of the number of stretches costs one more run forward.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._integrate import loop
from impulsive._integrate.carry import Carry
from impulsive._integrate.jumps import firing
from impulsive._integrate.jumps.motion import Firing
from impulsive._integrate.problem import Problem
from impulsive._integrate.records import record
from impulsive._tracing.switches import Modes

_DIGITS = 8
_TAPE_NUMBERS = 2**18


class Entry(NamedTuple):
    """A turn that moved or jumped, with all that is needed to repeat it."""

    t: Array
    t_new: Array
    y: PyTree
    modes: Modes | None
    cells: PyTree
    moved: Array
    saves: tuple[Array, Array]
    jumped: Array
    jump: tuple[PyTree, Firing, Array, Array] | None  # the state, firing, heirs and log position


class Tape(NamedTuple):
    entries: Entry
    length: Array
    save_cursor: Array


class Checkpoint(NamedTuple):
    stretch: Array
    carry: Carry
    save_cursor: Array


def slot_of(stretch: Array) -> Array:
    return sum(stretch // 16**digit % 16 for digit in range(_DIGITS))


def blank(problem: Problem, start: Checkpoint) -> tuple[Entry, Checkpoint]:
    """Room for a tape's entries and for the checkpoints, with `start` in the first slot."""
    carry, no = start.carry, jnp.array(False)
    jump = firing.blank(problem, carry) if problem.has_jumps else None
    entry = _entry(problem, start.save_cursor, loop.Turn(carry, no, carry, no, jump, carry))
    width = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(entry))
    slots = put(_room(start, 15 * _DIGITS + 1), jnp.zeros((), int), start)
    return _room(entry, min(max(_TAPE_NUMBERS // width, 64), 8192)), slots


def run_stretch(problem: Problem, start: Checkpoint, entries: Entry) -> tuple[Checkpoint, Tape]:
    def keep(tape: Tape, turn: loop.Turn) -> Tape:
        entry = _entry(problem, tape.save_cursor, turn)
        length = tape.length + (turn.moved | turn.jumped).astype(int)
        return Tape(put(tape.entries, tape.length, entry), length, entry.saves[1])

    empty = Tape(entries, jnp.zeros((), int), start.save_cursor)
    carry, tape = loop.run(problem, start.carry, empty, keep, lambda t: t.length < len(entries.t))
    return Checkpoint(start.stretch + 1, carry, tape.save_cursor), tape


def put(table: PyTree, position: Array, row: PyTree) -> PyTree:
    return jax.tree.map(lambda t, r: lax.dynamic_update_index_in_dim(t, r, position, 0), table, row)


def get(table: PyTree, position: Array) -> PyTree:
    return jax.tree.map(lambda t: lax.dynamic_index_in_dim(t, position, keepdims=False), table)


def _room(row: PyTree, count: int) -> PyTree:
    """Not cleared, which would take longer than a short solve."""
    return jax.tree.map(lambda leaf: lax.empty((count, *leaf.shape), leaf.dtype), row)


def _entry(problem: Problem, first_save: Array, turn: loop.Turn) -> Entry:
    """The entry for `turn`, without the probe that its duals carry outermost."""
    last_save, jump = first_save, None
    if problem.given.t_eval is not None and len(problem.given.t_eval):
        due = lambda cursor: record.is_save_due(problem, turn, cursor)
        last_save = lax.while_loop(due, lambda cursor: cursor + 1, first_save)
    if turn.jump is not None:
        position = record.log_position(problem, turn)
        jump = turn.stepped.state.value, turn.jump.firing, turn.jump.heirs, position
    start, saves = turn.start, (first_save, last_save)
    step = start.t, turn.stepped.t, start.y.value, start.modes, start.cells, turn.moved
    return Entry(*step, saves, turn.jumped, jump)
