"""What the reverse pass remembers of the solve: a tape of one stretch, and a few checkpoints.

The solve is cut into stretches that fill the tape. The checkpoint at the start of stretch j lives
in the slot given by the sum of j's digits in base 16. Later ones overwrite earlier ones, and what
is left is j with its last digits counted down one by one. So the memory is fixed, and each digit
of the number of stretches costs one more run forward. That is multilevel checkpointing (Griewank
and Walther, Evaluating Derivatives, 2008, chapter 12).
"""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate import loop
from impulsive._integrate.carry import Carry
from impulsive._integrate.derivatives.dual import Lifted
from impulsive._integrate.jumps import firing
from impulsive._integrate.jumps.events import Firing, State
from impulsive._integrate.problem import Problem
from impulsive._integrate.records import record
from impulsive._integrate.sources import noise
from impulsive._tracing.switches import Modes

Row = TypeVar("Row")

_BASE, _DIGITS = 16, 8  # which count more stretches than any solve has
_TAPE_NUMBERS = 2**18  # so that the tape stays in the processor's cache
_SHORTEST_TAPE, _LONGEST_TAPE = 64, 8192


class TapedJump(NamedTuple):
    state: Lifted[State]  # before it
    firing: Firing
    followers: Array
    log_position: Array


class Entry(NamedTuple):
    """A turn that moved or fired, with all that is needed to repeat it."""

    t: Array
    end: Array
    y: Lifted[Array]
    modes: Modes | None
    around: noise.Surroundings | None
    moved: Array
    first_save: Array
    last_save: Array
    fired: Array
    jump: TapedJump | None


class Tape(NamedTuple):
    entries: Entry
    length: Array
    save_cursor: Array


class Checkpoint(NamedTuple):
    stretch: Array
    carry: Carry
    save_cursor: Array


def slot_of(stretch: Array) -> Array:
    return jnp.asarray(sum(stretch // _BASE**digit % _BASE for digit in range(_DIGITS)))


def blank(problem: Problem, start: Checkpoint) -> tuple[Entry, Checkpoint]:
    """Space for a tape's entries and for the checkpoints, with `start` in the first slot."""
    carry = start.carry
    no = jnp.array(False)
    jump = firing.blank(problem, carry) if firing.can_fire(problem) else None
    entry = _entry(problem, start.save_cursor, loop.Turn(carry, no, carry, no, jump, carry))
    width = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(entry))
    length = min(max(_TAPE_NUMBERS // width, _SHORTEST_TAPE), _LONGEST_TAPE)
    slots = _table_of(start, (_BASE - 1) * _DIGITS + 1)
    return _table_of(entry, length), put(slots, jnp.zeros((), int), start)


def run_stretch(problem: Problem, start: Checkpoint, entries: Entry) -> tuple[Checkpoint, Tape]:
    def keep(tape: Tape, turn: loop.Turn) -> Tape:
        entry = _entry(problem, tape.save_cursor, turn)
        length = tape.length + (turn.moved | turn.fired).astype(int)
        return Tape(put(tape.entries, tape.length, entry), length, entry.last_save)

    empty = Tape(entries, jnp.zeros((), int), start.save_cursor)
    has_space = lambda tape: tape.length < len(entries.t)
    carry, tape = loop.run(problem, start.carry, empty, keep, has_space)
    return Checkpoint(start.stretch + 1, carry, tape.save_cursor), tape


def put(table: Row, position: Array, row: Row) -> Row:
    return jax.tree.map(lambda t, r: lax.dynamic_update_index_in_dim(t, r, position, 0), table, row)


def get(table: Row, position: Array) -> Row:
    return jax.tree.map(lambda t: lax.dynamic_index_in_dim(t, position, keepdims=False), table)


def without_probe(tree: Any) -> Any:
    """The taped solve's duals carry the probe of `reverse.py` outermost."""
    return tree.value


def _table_of(row: Row, count: int) -> Row:
    """Not cleared, which would take longer than a short solve."""
    return jax.tree.map(lambda leaf: lax.empty((count, *leaf.shape), leaf.dtype), row)


def _entry(problem: Problem, first_save: Array, turn: loop.Turn) -> Entry:
    last_save = first_save
    if record.has_saves(problem):
        is_due = lambda cursor: record.is_save_due(problem, turn, cursor)
        last_save = lax.while_loop(is_due, lambda cursor: cursor + 1, first_save)
    jump = None
    if turn.jump is not None:
        state = without_probe(turn.stepped.state)
        position = record.log_position(problem, turn)
        jump = TapedJump(state, turn.jump.firing, turn.jump.followers, position)
    return Entry(
        t=turn.start.t,
        end=turn.stepped.t,
        y=without_probe(turn.start.y),
        modes=turn.start.modes,
        around=noise.surroundings_in(turn.start.sources),
        moved=turn.moved,
        first_save=first_save,
        last_save=last_save,
        fired=turn.fired,
        jump=jump,
    )
