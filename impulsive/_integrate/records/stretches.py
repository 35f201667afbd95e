"""The compiled loop run in short stretches, so that Python can store its rows and hear Ctrl-C."""

import time
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._arrays import Array
from impulsive._compile.kernel import Kernel, is_generated
from impulsive._integrate import loop
from impulsive._integrate.carry import first_carry, outcome_of
from impulsive._integrate.derivatives.dual import choose
from impulsive._integrate.jumps import motion
from impulsive._integrate.problem import KEPT_PLANS, Inputs, Plan, Problem, Settings
from impulsive._integrate.records.packing import Packed, Packing, pack

# The columns of a row. A step has the index -1; after the payoff comes the state. A stretch's
# first row is where it starts, and has the solve's total payoff at its end.
TIME, INDEX, PAYOFF, STATE = 0, 1, 2, slice(3, None)

_SECONDS = 0.1
_TABLE_NUMBERS = 2**16


class Progress(NamedTuple):
    """Where a solve stands after a stretch."""

    rows: int
    turns: int
    running: int
    status: int
    culprit: int
    steps: int
    rejected: int
    generated_code: int


class _Table(NamedTuple):
    rows: Array
    length: Array
    turns: Array


Stretch = tuple[np.ndarray, Progress, list[int]]  # the rows, the progress and the counts


def stretches(plan: Plan, inputs: Inputs, settings: Settings) -> Iterator[Stretch]:
    runner = _runner(plan)
    carry, sign = runner.blank_carry(inputs, settings), -1
    while True:
        began = time.perf_counter()
        table, numbers, carry = runner.advance(inputs, settings, carry, sign * runner.turns)
        numbers, split = numbers.tolist(), len(Progress._fields)
        progress = Progress(*numbers[:split])
        if progress.running:
            pace = progress.turns / (time.perf_counter() - began)
            runner.turns = max(16, min(int(pace * _SECONDS), 2**20))
        yield table[: progress.rows], progress, numbers[split:]
        if not progress.running:
            return
        sign = 1


class _Runner:
    def __init__(self, plan: Plan) -> None:
        self.advance = Kernel(self._advance)
        self.start = jax.jit(lambda *given: first_carry(Problem.of(plan, *given, order=0)))
        self.plan = plan
        self.turns = 256  # that fit in a stretch, at the pace last seen
        self.blank: Packed | None = None

    def blank_carry(self, inputs: Inputs, settings: Settings) -> Packed:
        if self.blank is None:
            self.packing = Packing.of(self.start.eval_shape(inputs, settings))
            self.blank = self.packing.zeros()
        return self.blank

    def _advance(self, inputs: Inputs, settings: Settings, packed: Packed, turns: Array) -> Any:
        """Take up to `turns` turns from the packed carry; if negative, from the start."""
        problem = Problem.of(self.plan, inputs, settings, order=0)
        start = choose(turns < 0, self.start(inputs, settings), self.packing.unpack(packed))
        width = 3 + self.plan.model.layout.size
        capacity, zero = max(64, _TABLE_NUMBERS // width), jnp.zeros((), int)
        has_room = lambda table: (table.length <= capacity - 2) & (table.turns < jnp.abs(turns))
        table = _Table(lax.empty((capacity, width), start.t.dtype), zero + 1, zero)
        carry, table = loop.run(problem, start, table, partial(_keep, problem), has_room)
        payoff = motion.end(problem, carry.t, carry.burst > 0, inputs, carry.state).payoff
        rows = _write(table.rows, zero, start.t, -1.0, payoff, problem.state(start.y))
        end, running = outcome_of(carry), loop.is_running(problem, carry).astype(int)
        tallies = end.status, end.culprit, end.steps, end.rejected
        progress = Progress(table.length, table.turns, running, *tallies, is_generated().astype(int))
        return rows, jnp.concatenate([jnp.stack(progress), end.counts]), pack(carry)


_runner = lru_cache(maxsize=KEPT_PLANS)(_Runner)


def _keep(problem: Problem, table: _Table, turn: loop.Turn) -> _Table:
    t, jump = turn.stepped.t, turn.jump
    rows = _write(table.rows, table.length, t, -1.0, 0.0, problem.state(turn.stepped.y))
    length = table.length + turn.moved.astype(int)
    if jump is not None:
        index = jump.firing.index.astype(float)
        rows = _write(rows, length, t, index, jump.event.payoff, jump.event.after)
        length += turn.jumped.astype(int)
    return _Table(rows, length, table.turns + 1)


def _write(rows: Array, position: Array, t: Array, index: Array, payoff: Array, y: Array) -> Array:
    row = jnp.concatenate([jnp.array([t, index, payoff]), y])
    return lax.dynamic_update_index_in_dim(rows, row, position, 0)
