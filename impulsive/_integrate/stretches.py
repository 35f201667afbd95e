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
from impulsive._integrate import loop, motion
from impulsive._integrate.carry import Outcome, first_carry, outcome_of
from impulsive._integrate.dual import choose
from impulsive._integrate.kernel import one_kernel
from impulsive._integrate.packing import Packed, Packing, pack
from impulsive._integrate.problem import Inputs, Plan, Problem, Settings

# The columns of a row. A step has the index -1; after the payoff comes the state.
TIME, INDEX, PAYOFF, STATE = 0, 1, 2, slice(3, None)

_SECONDS = 0.1
_TABLE_NUMBERS = 2**15


class Progress(NamedTuple):
    outcome: Outcome
    payoff: Array
    running: Array
    rows: Array
    turns: Array


class _Table(NamedTuple):
    rows: Array
    length: Array
    turns: Array


def stretches(plan: Plan, inputs: Inputs, settings: Settings) -> Iterator[tuple[Array, Progress]]:
    """The rows of each stretch, and where the solve stands after it."""
    return _runner(plan).stretches(inputs, settings)


class _Runner:
    def __init__(self, plan: Plan) -> None:
        self.advance = jax.jit(partial(one_kernel, self._advance))
        self.plan = plan
        self.turns = 256  # that fit in a stretch, at the pace last seen
        self.blank: Packed | None = None

    def stretches(self, inputs: Inputs, settings: Settings) -> Iterator[tuple[Array, Progress]]:
        if self.blank is None:
            start = lambda *given: first_carry(Problem.of(self.plan, given[0], given[1], order=0))
            self.carry_packing = Packing.of(jax.eval_shape(start, inputs, settings))
            self.blank = self.carry_packing.zeros()
        carry, fresh = self.blank, True
        while True:
            began = time.perf_counter()
            carry, table, packed = self.advance(
                inputs, settings, carry, -self.turns if fresh else self.turns
            )
            progress = self.progress_packing.unpack((np.asarray(packed[0]), np.asarray(packed[1])))
            if progress.running:
                pace = int(progress.turns) / (time.perf_counter() - began)
                self.turns = max(16, min(int(pace * _SECONDS), 2**20))
            yield np.asarray(table)[: progress.rows], progress
            if not progress.running:
                return
            fresh = False

    def _advance(self, inputs: Inputs, settings: Settings, packed: Packed, turns: Array) -> Any:
        """Take up to `turns` turns from the packed carry; if negative, from the start."""
        problem = Problem.of(self.plan, inputs, settings, order=0)
        carry = choose(turns < 0, first_carry(problem), self.carry_packing.unpack(packed))
        width = 3 + self.plan.model.layout.size
        capacity, zero = max(64, _TABLE_NUMBERS // width), jnp.zeros((), int)
        has_room = lambda table: (table.length <= capacity - 2) & (table.turns < jnp.abs(turns))
        table = _Table(jnp.zeros((capacity, width)), zero, zero)
        carry, table = loop.run(problem, carry, table, partial(_keep, problem), has_room)
        payoff = motion.end(problem, carry.t, carry.burst > 0, inputs, carry.state).payoff
        running = loop.is_running(problem, carry)
        progress = Progress(outcome_of(carry), payoff, running, table.length, table.turns)
        self.progress_packing = Packing.of(progress)
        return pack(carry), table.rows, pack(progress)


_runner = lru_cache(maxsize=256)(_Runner)


def _keep(problem: Problem, table: _Table, turn: loop.Turn) -> _Table:
    rows, length = table.rows, table.length
    new = [(turn.moved, -1.0, 0.0, problem.state(turn.stepped.y))]
    if turn.jump is not None:
        event = turn.jump.event
        new.append((turn.jumped, turn.jump.firing.index.astype(float), event.payoff, event.after))
    for happened, index, payoff, y in new:
        row = jnp.concatenate([jnp.array([turn.stepped.t, index, payoff]), y])
        rows = lax.dynamic_update_index_in_dim(rows, row, length, 0)
        length += happened.astype(int)
    return _Table(rows, length, table.turns + 1)
