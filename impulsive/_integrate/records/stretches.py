"""The compiled loop run in short stretches, so that Python can store its rows and hear Ctrl-C."""

import time
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._compile.digest import digest_of
from impulsive._compile.instance import remembered
from impulsive._compile.kernel import Kernel, fallback
from impulsive._core.arrays import Array
from impulsive._core.status import Status
from impulsive._integrate import loop
from impulsive._integrate.carry import Carry, first_carry, outcome_of
from impulsive._integrate.derivatives.dual import choose
from impulsive._integrate.jumps import motion
from impulsive._integrate.problem import KEPT_SPECS, Inputs, Problem, Settings, SolveSpec
from impulsive._integrate.records.packing import Packed, Packing, pack

# The columns of a row. A step has the index -1; from NODE on come the state, and any modes, cells
# of noise, curve and draws. A stretch's first row is where it starts, and has the total payoff.
TIME, INDEX, K, PAYOFF, NODE = 0, 1, 2, 3, 4

_SECONDS = 0.1
_TABLE_NUMBERS = 2**16
_KEPT_BYTES = 2**24


class Progress(NamedTuple):
    """Where a solve stands after a stretch."""

    rows: int
    turns: int
    running: int
    status: int
    culprit: int
    steps: int
    rejected: int
    fallback: int


class _Table(NamedTuple):
    rows: Array
    length: Array
    turns: Array


Stretch = tuple[SolveSpec, np.ndarray, Progress, list[int]]  # with its rows, and the counts


def stretches(
    plan: SolveSpec, inputs: Inputs, settings: Settings, may_turn: bool
) -> Iterator[Stretch]:
    """With `may_turn`, a flow that proves stiff is carried on with a stiff method."""
    runner = _runner(plan, settings.atol is not None)
    carry, sign = runner.blank_carry(inputs, settings), -1
    while True:
        began = time.perf_counter()
        table, numbers, carry = runner.advance(inputs, settings, carry, sign * runner.turns)
        numbers, split = numbers.tolist(), len(Progress._fields)
        progress = Progress(*numbers[:split])
        if progress.running:
            pace = progress.turns / (time.perf_counter() - began)
            runner.turns = max(16, min(int(pace * _SECONDS), 2**20))
        if may_turn and progress.status == Status.STIFF:
            plan, progress = plan.for_stiff_flows(inputs.values), progress._replace(running=1)
            # If it is too dense for that, the explicit method goes on for as long as it can.
            may_turn, settings = False, settings.without_turning()
            runner = _runner(plan, settings.atol is not None)
        yield plan, table[: progress.rows], progress, numbers[split:]
        if not progress.running:
            return
        sign = 1


class _Runner:
    """There is one for each shape of the carry."""

    def __init__(self, plan: SolveSpec, has_atol: bool) -> None:
        self._kernel, self._instances = Kernel(partial(_advance, plan)), dict[Any, Any]()
        self._plan, self._has_atol = plan, has_atol
        self.turns = 256  # that fit in a stretch, at the pace last seen
        self._blank: Any = None
        # glibc returns freed memory to the system unless it has seen a larger block freed. Faulting
        # it in again made the solve of 300 states take twice as long. This block is never touched.
        np.empty(_KEPT_BYTES, np.uint8)

    def blank_carry(self, inputs: Inputs, settings: Settings) -> Packed:
        if self._blank is None:
            digest = digest_of(self._plan, self._has_atol, inputs.t0.dtype)
            zeros = lambda: Packing.of(_start(self._plan).eval_shape(inputs, settings)).zeros()
            self._blank = remembered(digest, "carry", zeros)
        return self._blank

    def advance(self, inputs: Inputs, settings: Settings, packed: Packed, turns: int) -> Any:
        """The plan fixes every type but the schedules', so only theirs are looked at."""
        args = inputs, settings, packed, np.asarray(turns, np.int32)
        leaves, structure = jax.tree_util.tree_flatten(args)
        key = structure, *[label.shape for label in settings.labels]
        if (instance := self._instances.get(key)) is None:
            instance = self._instances[key] = self._kernel.instance_for(args)[0]
        return instance.structure.unflatten(instance.run(leaves))


def _advance(
    plan: SolveSpec, inputs: Inputs, settings: Settings, packed: Packed, turns: Array
) -> Any:
    """Take up to `turns` turns from the packed carry; if negative, from the start."""
    problem = Problem.of(plan, inputs, settings, order=0)
    first = _start(plan)(inputs, settings)
    start = choose(turns < 0, first, Packing.of(first).unpack(packed))
    start = start._replace(status=jnp.where(turns < 0, start.status, 0))
    width = NODE + len(_node(problem, start))
    capacity, zero = max(64, _TABLE_NUMBERS // width), jnp.zeros((), int)
    has_room = lambda table: (
        (table.length <= capacity - 2) & (table.turns < jnp.abs(turns).astype(int))
    )
    rows = lax.empty((capacity, width), start.t.dtype)
    rows = _write(rows, zero, [start.t, -1, -1, 0], _node(problem, start))
    table = _Table(rows, zero + 1, zero)
    carry, table = loop.run(problem, start, table, partial(_keep, problem), has_room)
    payoff = motion.end(problem, carry.t, carry.burst > 0, inputs, carry.state).payoff
    rows = lax.dynamic_update_slice(table.rows, payoff[None, None], (zero, zero + PAYOFF))
    end, running = outcome_of(problem, carry), loop.is_running(problem, carry).astype(int)
    tallies = end.status, end.culprit, end.steps, end.rejected
    progress = Progress(table.length, table.turns, running, *tallies, fallback().astype(int))
    return rows, jnp.concatenate([jnp.stack(progress), end.counts]), pack(carry)


@lru_cache(maxsize=KEPT_SPECS)
def _start(plan: SolveSpec) -> Any:
    """Under `jit`, so that it is traced once for its shapes and its values."""
    return jax.jit(lambda inputs, settings: first_carry(Problem.of(plan, inputs, settings, 0)))


_runner = lru_cache(maxsize=KEPT_SPECS)(_Runner)


def _keep(problem: Problem, table: _Table, turn: loop.Turn) -> _Table:
    t, jump = turn.stepped.t, turn.jump
    rows = table.rows
    if turn.stepped.memory is not None:  # a step's curve goes in the row of its start
        curve = turn.stepped.memory.last
        column = rows.shape[1] - problem.model.draw_size - len(curve)
        place = table.length - turn.moved.astype(int), jnp.full_like(table.length, column)
        rows = lax.dynamic_update_slice(rows, curve[None], place)
    rows = _write(rows, table.length, [t, -1, -1, 0], _node(problem, turn.stepped))
    length = table.length + turn.moved.astype(int)
    if jump is not None:
        kick = jump.firing.kick
        is_kick = jnp.array(False) if kick is None else turn.jumped & (kick.h > 0)
        head = [t, jnp.where(is_kick, -1, jump.firing.index), jump.firing.k, jump.event.payoff]
        if jump.firing.nudge is not None:
            # The row before is the state before the jump, so it must be the one that it saw.
            seen = jump.event.before
            place = length - 1, jnp.full_like(length, NODE)
            old = lax.dynamic_slice(rows, place, (1, len(seen)))
            rows = lax.dynamic_update_slice(
                rows, jnp.where(turn.jumped & ~is_kick, seen[None], old), place
            )
        length -= (is_kick & turn.moved).astype(int)  # a kick takes the row of its step
        rows = _write(rows, length, head, _node(problem, turn.end, jump.event.draws))
        length += (turn.is_logged | is_kick).astype(int)
    if _steering(turn.end):
        # A switch has no row of its own, and nor has a jump that does not happen.
        column = jnp.full_like(length, NODE + problem.model.layout.size)
        rows = lax.dynamic_update_slice(
            rows, jnp.concatenate(_steering(turn.end))[None], (length - 1, column)
        )
    return _Table(rows, length, table.turns + 1)


def _node(problem: Problem, carry: Carry, draws: Array = None) -> Array:
    draws = jnp.zeros(problem.model.draw_size) if draws is None else draws
    curve = [] if carry.memory is None else [jnp.zeros_like(carry.memory.last)]
    return jnp.concatenate([problem.state(carry.y), *_steering(carry), *curve, draws])


def _steering(carry: Carry) -> list[Array]:
    """What a step from here needs, besides the state."""
    return [own.packed() for own in (carry.modes, carry.noise and carry.noise.around) if own]


def _write(rows: Array, position: Array, head: list[Array], node: Array) -> Array:
    row = jnp.concatenate([jnp.stack([jnp.asarray(x, float) for x in head]), node])
    return lax.dynamic_update_index_in_dim(rows, row, position, 0)
