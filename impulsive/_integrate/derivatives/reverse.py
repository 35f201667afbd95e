"""The reverse pass: the exact transpose of the steps and jumps that a solve took.

Those steps must also resolve the sensitivities, which matter even where the state is at rest. So
the solve carries one random direction of the inputs, the probe, for step control alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import Array, PyTree
from impulsive._integrate import loop
from impulsive._integrate.carry import first_carry, on_first_piece, outcome_of
from impulsive._integrate.derivatives import tape
from impulsive._integrate.derivatives.dual import along, applied, part, unit_of
from impulsive._integrate.derivatives.tape import Checkpoint, Entry
from impulsive._integrate.jumps import motion
from impulsive._integrate.problem import KEPT_SPECS, Inputs, Problem, Settings, SolveSpec
from impulsive._integrate.records import record
from impulsive._integrate.records.forward import problem_of
from impulsive._integrate.steps.stepper import step_from


class Adjoint(NamedTuple):
    """The gradient so far, in the moving inputs and in the state at some time."""

    inputs: list[Array]
    state: PyTree


def gradient(
    plan: SolveSpec,
    positions: tuple[int, ...],
    inputs: PyTree,
    settings: Settings,
    cotangents: Sequence[Array],
) -> list[Array]:
    """The cotangents of the inputs at `positions`, from those of the results."""
    return _kernel(plan, positions)(inputs, settings, list(cotangents))


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(plan: SolveSpec, positions: tuple[int, ...]) -> Kernel:
    like = lambda inputs, *_: [jax.tree.leaves(inputs)[i] for i in positions]
    return Kernel(partial(_run_back, plan, positions), None if plan.model.has_effects else like)


def _run_back(
    plan: SolveSpec,
    positions: tuple[int, ...],
    inputs: PyTree,
    settings: Settings,
    cotangents: Sequence[Array],
) -> list[Array]:
    leaves, random = jax.tree.leaves(inputs), np.random.default_rng(0)
    noise = lambda leaf: random.normal(size=(1, *leaf.shape)).astype(leaf.dtype)
    probe = {i: unit_of(leaves[i])[None] * noise(leaves[i]) for i in positions}
    probed = problem_of(plan, along(inputs, probe), settings)
    start = Checkpoint(jnp.zeros((), int), first_carry(probed), record.first_save(probed))
    replay = _Replay.of(replace(probed, inputs=inputs), positions, start, cotangents)

    def run_until(target: Array, entries: Entry, slots: Checkpoint, first: Checkpoint) -> Any:
        def body(progress: Any) -> Any:
            here, kept, slots = progress
            slots = tape.put(slots, tape.slot_of(here.stretch), here)
            return *tape.run_stretch(probed, here, kept.entries), slots

        def going(progress: Any) -> Array:
            here = progress[0]
            more = loop.is_running(probed, here.carry) | (here.stretch == 0)
            return (here.stretch <= target) & more

        empty = tape.Tape(entries, jnp.zeros((), int), first.save_cursor)
        return lax.while_loop(going, body, (first, empty, slots))

    def undo_stretch(progress: Any) -> Any:
        target, slot, entries, slots, adjoint, failed = progress
        end, kept, slots = run_until(target, entries, slots, tape.get(slots, slot))
        adjoint = _if(target == never, lambda _: replay.undo_end(end), adjoint)
        failed |= outcome_of(probed, end.carry).status < 0
        undo = lambda i, adjoint: replay.undo(tape.get(kept.entries, kept.length - 1 - i), adjoint)
        adjoint = lax.fori_loop(0, jnp.where(failed, 0, kept.length), undo, adjoint)
        target = jnp.where(failed, -1, end.stretch - 2)
        return target, tape.slot_of(target + 1) - 1, kept.entries, slots, adjoint, failed

    never = jnp.array(jnp.iinfo(jnp.int32).max, dtype=int)
    zeros = jax.tree.map(jnp.zeros_like, Adjoint(replay.moving, start.carry.state.value))
    progress = never, jnp.zeros((), int), *tape.blank(probed, start), zeros, jnp.array(False)
    *_, adjoint, failed = lax.while_loop(lambda progress: progress[0] >= 0, undo_stretch, progress)
    asked = jnp.stack([(cotangent != 0).any() for cotangent in cotangents]).any()
    return [jnp.where(failed, jnp.where(asked, jnp.nan, 0), x) for x in replay.undo_start(adjoint)]


@dataclass(frozen=True)
class _Replay:
    """Each smooth map of a solve, transposed."""

    problem: Problem
    positions: tuple[int, ...]
    wanted: PyTree  # the cotangents of the solve's `record.Values`

    @classmethod
    def of(
        cls, problem: Problem, positions: tuple[int, ...], start: Checkpoint, flat: Sequence[Array]
    ) -> "_Replay":
        finish = partial(_finish, problem, start)
        shapes = jax.eval_shape(partial(applied, finish), problem.inputs, start.carry.state.value)
        return cls(problem, positions, jax.tree.unflatten(jax.tree.structure(shapes), flat))

    @property
    def moving(self) -> list[Array]:
        leaves = jax.tree.leaves(self.problem.inputs)
        return [leaves[i] for i in self.positions]

    def undo_end(self, end: Checkpoint) -> Adjoint:
        finish = partial(_finish, self.problem, end)
        return Adjoint(*self._transposed(finish, self.wanted, end.carry.state.value))

    def undo(self, entry: Entry, adjoint: Adjoint) -> Adjoint:
        if entry.jump is not None:
            adjoint = _if(entry.jumped, partial(self._undo_jump, *entry.jump), adjoint)
        adjoint = _if(entry.moved, partial(self._undo_step, entry), adjoint)
        t_eval = self.problem.given.t_eval
        if t_eval is None or not len(t_eval):
            return adjoint
        return lax.fori_loop(*entry.saves, partial(self._undo_save, entry), adjoint)

    def undo_start(self, adjoint: Adjoint) -> list[Array]:
        start = on_first_piece(self.problem, self.problem.given)
        inputs = self._transposed(partial(motion.begin, start), adjoint.state)[0]
        return _add(adjoint.inputs, inputs)

    def _undo_jump(
        self, state: PyTree, firing: motion.Firing, heirs: Array, position: Array, adjoint: Adjoint
    ) -> Adjoint:
        logged = self.problem.plan.max_events or 0

        def jump(inputs: Inputs, state: motion.State) -> tuple[motion.State, Array | None]:
            state, event = motion.jump(self.problem, firing, inputs, state)
            return motion.pass_on(heirs, state, event), record.log_row(event) if logged else None

        def with_row(state: motion.State, wanted: record.Values) -> Any:
            if not logged or wanted.tables.log is None:
                return state, None
            return state, jnp.where(position < logged, wanted.tables.log[..., position, :], 0)

        inputs, state = self._transposed(jump, part(with_row, adjoint.state, self.wanted), state)
        return Adjoint(_add(adjoint.inputs, inputs), state)

    def _undo_step(self, entry: Entry, adjoint: Adjoint) -> Adjoint:
        step = partial(step_from, self.problem.at(entry.modes), entry.t, entry.t_new)
        inputs, y = self._transposed(step, part(lambda state: state.y, adjoint.state), entry.y)
        state = part(lambda state, y: state._replace(y=y), adjoint.state, y)
        return Adjoint(_add(adjoint.inputs, inputs), state)

    def _undo_save(self, entry: Entry, i: Array, adjoint: Adjoint) -> Adjoint:
        problem = self.problem.at(entry.modes)
        save = partial(motion.saved_value, problem, entry.t, entry.t_new, entry.cells, i)
        row = part(lambda wanted: wanted.tables.saved[..., i, :], self.wanted)
        inputs, y = self._transposed(save, row, entry.y)
        state = part(lambda state, y: state._replace(y=state.y + y), adjoint.state, y)
        return Adjoint(_add(adjoint.inputs, inputs), state)

    def _transposed(self, function: Callable[..., PyTree], wanted: PyTree, *args: PyTree) -> Any:
        """The cotangents of the moving inputs and of `args`, given those of the result."""
        leaves, structure = jax.tree.flatten(self.problem.inputs)

        def of_moving(moving: list[Array], *args: PyTree) -> PyTree:
            moved = dict(zip(self.positions, moving, strict=True))
            inputs = jax.tree.unflatten(
                structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            return applied(function, inputs, *args)

        return jax.vjp(of_moving, self.moving, *args)[1](wanted)


def _finish(problem: Problem, end: Checkpoint, inputs: Inputs, state: motion.State) -> Any:
    # The tables pass through unchanged, and each row is undone where it was written.
    tables = record.empty_tables(problem, inputs)
    return record.final_values(problem, end.carry, end.save_cursor, inputs, state, tables)


def _if(condition: Array, update: Callable[[Adjoint], Adjoint], adjoint: Adjoint) -> Adjoint:
    """A loop of no turns or one. Unlike `cond`, it does not copy what it leaves alone."""
    return lax.fori_loop(0, condition.astype(int), lambda _, adjoint: update(adjoint), adjoint)


def _add(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, first, second)
