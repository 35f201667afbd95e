"""The reverse pass: the exact transpose of the steps and jumps that a solve took.

That is the discrete adjoint (Sandu, On the properties of Runge-Kutta discrete adjoints, 2006).
The steps must also resolve the tangents, which matter even where the state is at rest. So the
solve carries one random direction of the inputs, the probe, for step control alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.kernel import Kernel
from impulsive._integrate import loop
from impulsive._integrate.carry import first_carry, on_first_piece, outcome_of
from impulsive._integrate.derivatives import tape
from impulsive._integrate.derivatives.deferred import Positions, of_some
from impulsive._integrate.derivatives.dual import Lifted, along, applied, part, unit_of
from impulsive._integrate.derivatives.tape import Checkpoint, Entry, Tape, TapedJump, without_probe
from impulsive._integrate.jumps import saltation
from impulsive._integrate.jumps.events import State
from impulsive._integrate.problem import KEPT_SPECS, Inputs, Problem, Settings, SolveSpec
from impulsive._integrate.records import record, saves
from impulsive._integrate.records.record import Results
from impulsive._integrate.steps.stepper import step_from


class Adjoint(NamedTuple):
    """The gradient so far, in the moving inputs and in the state at some time."""

    inputs: list[Array]
    state: Lifted[State]


class _Forward(NamedTuple):
    """A run forward from a checkpoint."""

    reached: Checkpoint
    tape: Tape  # of its last stretch
    checkpoints: Checkpoint


class _Backward(NamedTuple):
    stretch: Array  # the next to undo; at first, one past any
    slot: Array  # of the latest checkpoint before it
    entries: Entry
    checkpoints: Checkpoint
    adjoint: Adjoint
    has_failed: Array


def gradient(
    spec: SolveSpec,
    positions: Positions,
    inputs: Any,
    settings: Settings,
    cotangents: Sequence[Array],
) -> list[Array]:
    """The cotangents of the inputs at `positions`, from those of the results."""
    return _kernel(spec, positions)(inputs, settings, list(cotangents))


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(spec: SolveSpec, positions: Positions) -> Kernel:
    like = lambda inputs, *_: [jax.tree.leaves(inputs)[i] for i in positions]
    return Kernel(partial(_run_back, spec, positions), None if spec.model.has_effects else like)


def _run_back(
    spec: SolveSpec,
    positions: Positions,
    inputs: Any,
    settings: Settings,
    cotangents: Sequence[Array],
) -> list[Array]:
    probed = Problem.of(spec, along(inputs, _probe(inputs, positions)), settings)
    start = Checkpoint(jnp.zeros((), int), first_carry(probed), record.first_save(probed))
    replay = _Replay.of(replace(probed, inputs=inputs), positions, start, cotangents)
    past_any = jnp.array(jnp.iinfo(jnp.int32).max, dtype=int)

    def run_through(back: _Backward) -> _Forward:
        def goes_on(run: _Forward) -> Array:
            has_more = loop.is_running(probed, run.reached.carry) | (run.reached.stretch == 0)
            return (run.reached.stretch <= back.stretch) & has_more

        def run_one(run: _Forward) -> _Forward:
            checkpoints = tape.put(run.checkpoints, tape.slot_of(run.reached.stretch), run.reached)
            return _Forward(*tape.run_stretch(probed, run.reached, run.tape.entries), checkpoints)

        first = tape.get(back.checkpoints, back.slot)
        empty = Tape(back.entries, jnp.zeros((), int), first.save_cursor)
        return lax.while_loop(goes_on, run_one, _Forward(first, empty, back.checkpoints))

    def undo_stretch(back: _Backward) -> _Backward:
        end, taped, checkpoints = run_through(back)
        adjoint = _if(back.stretch == past_any, lambda _: replay.undo_end(end), back.adjoint)
        has_failed = back.has_failed | (outcome_of(probed, end.carry).status < 0)

        def undo(i: Array, adjoint: Adjoint) -> Adjoint:
            return replay.undo(tape.get(taped.entries, taped.length - 1 - i), adjoint)

        adjoint = lax.fori_loop(0, jnp.where(has_failed, 0, taped.length), undo, adjoint)
        stretch = jnp.where(has_failed, -1, end.stretch - 2)
        slot = tape.slot_of(stretch + 1) - 1
        return _Backward(stretch, slot, taped.entries, checkpoints, adjoint, has_failed)

    zeros = jax.tree.map(jnp.zeros_like, Adjoint(replay.moving, without_probe(start.carry.state)))
    entries, checkpoints = tape.blank(probed, start)
    first = _Backward(past_any, jnp.zeros((), int), entries, checkpoints, zeros, jnp.array(False))
    last = lax.while_loop(lambda back: back.stretch >= 0, undo_stretch, first)
    # A failed member of a batch spoils only a gradient that asks about it.
    is_asked = jnp.stack([(cotangent != 0).any() for cotangent in cotangents]).any()
    in_failure = jnp.where(is_asked, jnp.nan, 0)
    return [jnp.where(last.has_failed, in_failure, x) for x in replay.undo_start(last.adjoint)]


def _probe(inputs: Any, positions: Positions) -> dict[int, Array]:
    leaves = jax.tree.leaves(inputs)
    random = np.random.default_rng(0)
    direction = lambda leaf: random.normal(size=(1, *leaf.shape)).astype(leaf.dtype)
    return {i: unit_of(leaves[i])[None] * direction(leaves[i]) for i in positions}


@dataclass(frozen=True)
class _Replay:
    """Each smooth map of a solve, transposed."""

    problem: Problem
    positions: Positions
    wanted: Lifted[Results]  # the cotangents

    @classmethod
    def of(
        cls, problem: Problem, positions: Positions, start: Checkpoint, flat: Sequence[Array]
    ) -> "_Replay":
        finish = partial(applied, partial(_finish, problem, start))
        shapes = jax.eval_shape(finish, problem.inputs, without_probe(start.carry.state))
        return cls(problem, positions, jax.tree.unflatten(jax.tree.structure(shapes), flat))

    @property
    def moving(self) -> list[Array]:
        leaves = jax.tree.leaves(self.problem.inputs)
        return [leaves[i] for i in self.positions]

    def undo_end(self, end: Checkpoint) -> Adjoint:
        finish = partial(_finish, self.problem, end)
        return Adjoint(*self._transposed(finish, self.wanted, without_probe(end.carry.state)))

    def undo(self, entry: Entry, adjoint: Adjoint) -> Adjoint:
        if entry.jump is not None:
            adjoint = _if(entry.fired, partial(self._undo_jump, entry.jump), adjoint)
        adjoint = _if(entry.moved, partial(self._undo_step, entry), adjoint)
        if not record.has_saves(self.problem):
            return adjoint
        undo_save = partial(self._undo_save, entry)
        return lax.fori_loop(entry.first_save, entry.last_save, undo_save, adjoint)

    def undo_start(self, adjoint: Adjoint) -> list[Array]:
        start = on_first_piece(self.problem, self.problem.primals)
        (inputs,) = self._transposed(partial(saltation.begin, start), adjoint.state)
        return _add(adjoint.inputs, inputs)

    def _undo_jump(self, taped: TapedJump, adjoint: Adjoint) -> Adjoint:
        logged = self.problem.spec.max_events or 0

        def jump(inputs: Inputs, state: State) -> tuple[State, Array | None]:
            state, event = saltation.jump(self.problem, taped.firing, inputs, state)
            state = saltation.pass_on(taped.followers, state, event)
            return state, record.log_row(event) if logged else None

        def with_row(state: State, wanted: Results) -> tuple[State, Array | None]:
            if not logged or wanted.tables.log is None:
                return state, None
            row = wanted.tables.log[..., taped.log_position, :]
            return state, jnp.where(taped.log_position < logged, row, 0)

        wanted = part(with_row, adjoint.state, self.wanted)
        inputs, state = self._transposed(jump, wanted, taped.state)
        return Adjoint(_add(adjoint.inputs, inputs), state)

    def _undo_step(self, entry: Entry, adjoint: Adjoint) -> Adjoint:
        def step(inputs: Inputs, y: Array) -> Array:
            return step_from(self.problem.at(entry.modes), entry.t, entry.end, inputs, y).y

        inputs, y = self._transposed(step, part(lambda state: state.y, adjoint.state), entry.y)
        state = part(lambda state, y: state._replace(y=y), adjoint.state, y)
        return Adjoint(_add(adjoint.inputs, inputs), state)

    def _undo_save(self, entry: Entry, i: Array, adjoint: Adjoint) -> Adjoint:
        problem = self.problem.at(entry.modes)
        save = partial(saves.by_stepping, problem, entry.t, entry.end, entry.around, i)
        row = part(lambda wanted: wanted.tables.saved[..., i, :], self.wanted)
        inputs, y = self._transposed(save, row, entry.y)
        state = part(lambda state, y: state._replace(y=state.y + y), adjoint.state, y)
        return Adjoint(_add(adjoint.inputs, inputs), state)

    def _transposed(self, function: Callable[..., Any], wanted: object, *args: object) -> Any:
        """The cotangents of the moving inputs and of `args`, given those of the result."""
        with_moving, moving = of_some(lambda inputs: inputs, self.positions, self.problem.inputs)
        of_moving = lambda moving, *args: applied(function, with_moving(moving), *args)
        return jax.vjp(of_moving, moving, *args)[1](wanted)


def _finish(problem: Problem, end: Checkpoint, inputs: Inputs, state: State) -> Results:
    # The tables pass through unchanged, and each row is undone where it was written.
    tables = record.empty_tables(problem, inputs)
    return record.final_results(problem, end.carry, end.save_cursor, inputs, state, tables)


def _if(condition: Array, update: Callable[[Adjoint], Adjoint], adjoint: Adjoint) -> Adjoint:
    """A loop of no turns or one. Unlike `cond`, it does not copy what it leaves alone."""
    return lax.fori_loop(0, condition.astype(int), lambda _, adjoint: update(adjoint), adjoint)


def _add(first: list[Array], second: list[Array]) -> list[Array]:
    return jax.tree.map(jnp.add, first, second)
