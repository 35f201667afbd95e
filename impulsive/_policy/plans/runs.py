"""Plain solves under given controls, and the user's functions along them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.solution import Solution
from impulsive._core.system import System
from impulsive._integrate import solve
from impulsive._policy.plans.draft import Draft
from impulsive._policy.plans.following import Tables, following, tables_of
from impulsive._policy.plans.problem import Problem
from impulsive._tracing.compiled import Compiled

_TRIAL_STEPS = 1_000_000  # a guess that needs more is not worth the wait


class Seen(NamedTuple):
    """Each has a row for each point."""

    rates: np.ndarray  # of the state, and then of the payoff
    path: np.ndarray
    guards: np.ndarray
    ends: np.ndarray
    end_payoff: np.ndarray


class Observer:
    """The user's functions at many points at once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        groups = problem.flowing, problem.pulsed, problem.constants
        example = np.float64(0), problem.y0, *(group.width for group in groups)
        self._compiled = Compiled(partial(_seen, problem), problem.system, *example)

    def __call__(self, t: np.ndarray, *vectors: np.ndarray) -> Seen:
        """`vectors` are the state, both kinds of controls and the constants, as rows or for all."""
        rows = [np.broadcast_to(x, (len(t), x.shape[-1])).copy() for x in vectors]
        return self._compiled.each(t, *rows, in_lanes=False)


def _seen(problem: Problem, system: System, t: jax.Array, y: jax.Array, *chosen: Any) -> Seen:
    flowing, pulsed, constants = chosen
    given = t, y, problem.between_jumps(problem.params(constants, system), flowing, pulsed)
    found: Any = (
        jnp.append(problem.rate(*given), problem.payoff_rate(*given)),
        problem.path_values(*given),
        problem.guard_levels(*given),
        problem.end_values(*given),
        problem.end_payoff(*given),
    )
    return Seen(*found)


class Run(NamedTuple):
    """A solve of the problem's own system, under constant controls or under tables."""

    solution: Solution
    states: np.ndarray  # at its steps, flat
    chosen: np.ndarray  # the entries of the problem's box; with tables, only its constants count
    tables: Tables | None = None

    @property
    def has_ended(self) -> bool:
        """An endless span is cut off near the largest number there is."""
        solution = self.solution
        return bool(solution.success and solution.t_final < 1e300 and np.isfinite(solution.payoff))

    def controls_at(self, problem: Problem, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.tables is not None:
            return self.tables.flowing_at(t), self.tables.pulsed_at(t)
        rows = np.tile(self.chosen, (len(t), 1))
        return rows[:, problem.flowing.places], rows[:, problem.pulsed.places]

    def seen(self, observer: Observer, t: np.ndarray, states: np.ndarray) -> Seen:
        problem = observer.problem
        constants = self.chosen[problem.constants.places]
        return observer(t, states, *self.controls_at(problem, t), constants)


def flat_rows(states: PyTree) -> np.ndarray:
    """States with rows on the first axis of each leaf, as one matrix."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(states)]
    return np.column_stack([x.reshape(len(x), int(np.prod(x.shape[1:]))) for x in leaves])


def solved_plainly(problem: Problem, system: System, **more: Any) -> Solution:
    request = problem.request
    span = problem.t0, max(problem.t0, float(problem.horizon(system.params)))  # type: ignore[arg-type]
    return solve(system, span, request.y0, throw=False, progress=False, **more | request.options)


def constant_run(problem: Problem, chosen: np.ndarray) -> Run:
    system = problem.system.replace(**problem.box.free.named(chosen))
    solution = solved_plainly(problem, system, max_steps=_TRIAL_STEPS)
    return Run(solution, flat_rows(solution.ys), chosen)


def planned_run(problem: Problem, draft: Draft) -> Run:
    tables, chosen = tables_of(problem, draft), np.zeros(len(problem.box))
    chosen[problem.constants.places] = draft.constants
    system = following(problem.system, tables, problem.constants.free.named(draft.constants))
    solution = solved_plainly(problem, system, max_steps=_TRIAL_STEPS)
    return Run(solution, flat_rows(solution.ys), chosen, tables)
