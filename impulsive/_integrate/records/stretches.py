"""The compiled loop run in short stretches, so that Python can store its rows and hear Ctrl-C."""

import time
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.digest import digest_of
from impulsive._compile.instance import remembered
from impulsive._compile.kernel import Kernel, fallback
from impulsive._core.status import Status
from impulsive._integrate import loop
from impulsive._integrate.carry import Carry, first_carry, outcome_of
from impulsive._integrate.derivatives.dual import choose, primal
from impulsive._integrate.jumps import saltation
from impulsive._integrate.problem import KEPT_SPECS, Inputs, Problem, Settings, SolveSpec
from impulsive._integrate.records import rows
from impulsive._integrate.records.packing import Packed, Packing, pack

_SECONDS = 0.1  # in a stretch: short enough for Ctrl-C and a progress bar to seem prompt
_FIRST_TURNS, _FEWEST_TURNS, _MOST_TURNS = 256, 16, 2**20
_TABLE_NUMBERS = 2**16  # so that a table stays in the processor's cache
_KEPT_BYTES = 2**24


class Progress(NamedTuple):
    """Where a solve stands after a stretch."""

    rows: Any
    turns: Any
    running: Any
    status: Any
    culprit: Any
    steps: Any
    rejected: Any
    fallback: Any
    noise_steps: Any
    noise_shortfall: Any


class Stretch(NamedTuple):
    spec: SolveSpec
    rows: np.ndarray
    progress: Progress
    counts: list[int]


def stretches(
    spec: SolveSpec, inputs: Inputs, settings: Settings, may_turn: bool
) -> Iterator[Stretch]:
    """With `may_turn`, a flow that proves stiff is carried on with a stiff method."""
    runner = _runner(spec, settings.atol is not None)
    carry = runner.blank_carry(inputs, settings)
    turns = -runner.turns
    while True:
        began = time.perf_counter()
        table, numbers, carry = runner.advance(inputs, settings, carry, turns)
        numbers = numbers.tolist()
        progress = Progress(*numbers[: len(Progress._fields)])
        if progress.running:
            turns_a_second = progress.turns / (time.perf_counter() - began)
            runner.turns = max(_FEWEST_TURNS, min(int(turns_a_second * _SECONDS), _MOST_TURNS))
        if may_turn and progress.status == Status.STIFF:
            # If it is too dense for that, the explicit method goes on for as long as it can.
            spec = spec.for_stiff_flows(inputs.values)
            settings = settings.without_turning()
            may_turn = False
            progress = progress._replace(running=1)
            runner = _runner(spec, settings.atol is not None)
        yield Stretch(spec, table[: progress.rows], progress, numbers[len(Progress._fields) :])
        if not progress.running:
            return
        turns = runner.turns


class _Runner:
    """There is one for each shape of the carry."""

    def __init__(self, spec: SolveSpec, has_atol: bool) -> None:
        self._spec = spec
        self._has_atol = has_atol
        self._kernel = Kernel(partial(_advance, spec))
        self._instances: dict[Any, Any] = {}
        self._blank: Packed | None = None
        self.turns = _FIRST_TURNS  # that fit in a stretch, at the speed last seen
        # glibc returns freed memory to the system unless it has seen a larger block freed. Faulting
        # it in again made the solve of 300 states take twice as long. This block is never touched.
        np.empty(_KEPT_BYTES, np.uint8)

    def blank_carry(self, inputs: Inputs, settings: Settings) -> Packed:
        if self._blank is None:
            digest = digest_of(self._spec, self._has_atol, inputs.t0.dtype)
            zeros = lambda: Packing.of(_start(self._spec).eval_shape(inputs, settings)).zeros()
            self._blank = remembered(digest, "carry", zeros)
        return self._blank

    def advance(self, inputs: Inputs, settings: Settings, packed: Packed, turns: int) -> Any:
        """The spec fixes every type but the schedules', so only theirs are looked at."""
        args = inputs, settings, packed, np.asarray(turns, np.int32)
        leaves, structure = jax.tree_util.tree_flatten(args)
        key = structure, *[label.shape for label in settings.labels]
        if (instance := self._instances.get(key)) is None:
            instance = self._instances[key] = self._kernel.instance_for(args)[0]
        return instance.structure.unflatten(instance.run(leaves))


_runner = lru_cache(maxsize=KEPT_SPECS)(_Runner)


def _advance(
    spec: SolveSpec, inputs: Inputs, settings: Settings, packed: Packed, turns: Array
) -> tuple[Array, Array, Packed]:
    """Take up to `turns` turns from the packed carry; if negative, from the start."""
    problem = Problem.of(spec, inputs, settings)
    first = _start(spec)(inputs, settings)
    start: Carry = choose(turns < 0, first, Packing.of(first).unpack(packed))
    # A stretch that follows a failure is one that has turned to a stiff method.
    status = jnp.where(turns < 0, start.health.status, 0)
    start = start._replace(health=start.health._replace(status=status))

    def has_space(table: rows.Table) -> Array:
        return (table.length <= len(table.rows) - 2) & (table.turns < jnp.abs(turns).astype(int))

    empty = rows.first_table(problem, start, _TABLE_NUMBERS)
    carry, table = loop.run(problem, start, empty, partial(rows.keep, problem), has_space)
    payoff = saltation.end(problem, carry.t, carry.burst > 0, inputs, primal(carry.state)).payoff
    zero = jnp.zeros((), int)
    filled = lax.dynamic_update_slice(table.rows, payoff[None, None], (zero, zero + rows.PAYOFF))
    outcome = outcome_of(problem, carry)
    tally = (zero, zero) if outcome.noise is None else outcome.noise
    progress = Progress(
        rows=table.length,
        turns=table.turns,
        running=loop.is_running(problem, carry).astype(int),
        status=outcome.status,
        culprit=outcome.culprit,
        steps=outcome.steps,
        rejected=outcome.rejected,
        fallback=fallback().astype(int),
        noise_steps=tally[0],
        noise_shortfall=tally[1],
    )
    return filled, jnp.concatenate([jnp.stack(progress), outcome.counts]), pack(carry)


@lru_cache(maxsize=KEPT_SPECS)
def _start(spec: SolveSpec) -> Any:
    """Under `jit`, so that it is traced once for its shapes and its values."""
    first: Callable[..., Carry] = lambda *args: first_carry(Problem.of(spec, *args))
    return jax.jit(first)
