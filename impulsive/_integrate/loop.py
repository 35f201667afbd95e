"""The main loop: step, apply a jump if one is due, record."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate.carry import Carry, with_its_past
from impulsive._integrate.jumps import firing
from impulsive._integrate.past import turns
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.advance import try_step
from impulsive._integrate.steps.glide import glide

Record = TypeVar("Record")


class Turn(NamedTuple):
    """What one turn of the loop did."""

    start: Carry
    moved: Array
    stepped: Carry
    jumped: Array
    jump: firing.Applied | None  # it means nothing unless `jumped`
    end: Carry

    @property
    def is_logged(self) -> Array:
        return self.jump is not None and self.jump.firing.happens


def run(
    problem: Problem,
    carry: Carry,
    record: Record,
    keep: Callable[[Record, Turn], Record],
    has_room: Callable[[Record], Array] = lambda record: True,
) -> tuple[Carry, Record]:
    """Turn until the solve ends or `record` is full. `keep` writes each turn into it."""

    def body(both: tuple[Carry, Record]) -> tuple[Carry, Record]:
        turn = take_turn(problem, both[0])
        return turn.end, keep(both[1], turn)

    going = lambda both: is_running(problem, both[0]) & has_room(both[1])
    return lax.while_loop(going, body, (carry, record))


def take_turn(problem: Problem, start: Carry) -> Turn:
    advance = glide if problem.model.only_waits else try_step
    stepped, moved = advance(with_its_past(problem, start), start, ~firing.is_due(problem, start))
    if not problem.has_jumps:
        return Turn(start, moved, stepped, jnp.array(False), None, stepped)
    if stepped.memory is not None:
        stepped = turns.after_step(problem, stepped, moved)
    jumped = firing.is_due(problem, stepped) & (stepped.status == 0)
    apply = partial(firing.apply_next, with_its_past(problem, stepped))
    nothing = firing.blank(problem, stepped)
    light = stepped._replace(memory=stepped.memory and stepped.memory._replace(store=None))
    end, jump = lax.cond(jumped, apply, lambda carry: (carry, nothing), light)
    if stepped.memory is not None:
        end = turns.after_firing(problem, end, jump, jumped, stepped.memory.store)
    return Turn(start, moved, stepped, jumped, jump, end)


def is_running(problem: Problem, carry: Carry) -> Array:
    over = carry.ending | (carry.t >= problem.given.t1)
    return (carry.status == 0) & (~over | firing.is_due(problem, carry))
