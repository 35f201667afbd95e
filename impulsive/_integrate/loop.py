"""The main loop: take a step, apply a firing if one is due, record."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.carry import Carry, with_its_past
from impulsive._integrate.derivatives.dual import part
from impulsive._integrate.jumps import firing
from impulsive._integrate.past import hooks as past
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.advance import try_step
from impulsive._integrate.steps.gillespie import gillespie_step

Record = TypeVar("Record")


class Turn(NamedTuple):
    """What one turn of the loop did."""

    start: Carry
    moved: Array  # whether a step was taken
    stepped: Carry
    fired: Array
    jump: firing.Applied | None  # it means nothing unless `fired`
    end: Carry

    @property
    def is_logged(self) -> Array | bool:
        return self.jump is not None and self.jump.firing.happens


def run(
    problem: Problem,
    carry: Carry,
    record: Record,
    keep: Callable[[Record, Turn], Record],
    has_space: Callable[[Record], Array | bool] = lambda record: True,
) -> tuple[Carry, Record]:
    """Turn until the solve ends or `record` is full. `keep` writes each turn into it."""

    def goes_on(both: tuple[Carry, Record]) -> Array:
        carry, record = both
        return is_running(problem, carry) & has_space(record)

    def turn_once(both: tuple[Carry, Record]) -> tuple[Carry, Record]:
        carry, record = both
        turn = take_turn(problem, carry)
        return turn.end, keep(record, turn)

    return lax.while_loop(goes_on, turn_once, (carry, record))


def take_turn(problem: Problem, start: Carry) -> Turn:
    advance = gillespie_step if problem.model.only_waits else try_step
    stepped, moved = advance(with_its_past(problem, start), start, ~firing.is_due(problem, start))
    if not firing.can_fire(problem):
        return Turn(start, moved, stepped, jnp.array(False), None, stepped)

    fires = firing.is_due(problem, stepped) & (stepped.health.status == 0)
    fire = partial(firing.apply_next, with_its_past(problem, stepped))
    nothing = firing.blank(problem, stepped)
    light = stepped._replace(sources=past.without_rings(stepped.sources))
    end, jump = lax.cond(fires, fire, lambda carry: (carry, nothing), light)

    time = part(lambda event: event.ts, jump.event)
    sources, failures = past.after_firing(
        problem, stepped.sources, end.sources, end.front, jump.firing, time, fires
    )
    return Turn(start, moved, stepped, fires, jump, end._replace(sources=sources).failing(failures))


def is_running(problem: Problem, carry: Carry) -> Array:
    is_over = carry.ending | (carry.t >= problem.t1)
    return (carry.health.status == 0) & (~is_over | firing.is_due(problem, carry))
