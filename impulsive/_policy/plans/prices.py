"""What a plan's multipliers say: the costate, and the value's slope in a parameter.

Both follow from the envelope theorem: the best value changes as the Lagrangian does, with the
choices and the multipliers held (Fiacco 1976).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.state import flatten_state
from impulsive._core.triggers import Guarded
from impulsive._policy.plans import bernstein, schedules
from impulsive._policy.plans.draft import Draft, Ending
from impulsive._policy.plans.problem import Problem, problem_of
from impulsive._policy.plans.runs import Observer
from impulsive._policy.plans.schedules import NONE
from impulsive._policy.plans.shooting import Evaluation, Shooter
from impulsive._policy.plans.solved import Solved
from impulsive._policy.plans.unknowns import Unknowns, scales_of

_BESIDE = 1e-8  # of the span: further from a knot than the optimiser's margins
_SMALL = 1e-5  # of a parameter: enough to carry a step that far
_TIED = 1e-12  # of the span: times that move alike differ by only rounding


class Prices(NamedTuple):
    shooter: Shooter
    draft: Draft
    weights: np.ndarray  # of each stage's outputs in the Lagrangian

    def costates(self, t: np.ndarray, side: str) -> np.ndarray:
        """Each comes back from the end of its stage, through what is left of it."""
        shooter, draft, stages = self.shooter, self.draft, self.draft.stages
        # A time that is a knot's but for the optimiser's margins is on the side that was asked for.
        shift = _BESIDE * draft.span * (1 if side == "right" else -1)
        rows = stages.holding(t + shift, side)
        t = np.clip(t, stages.start[rows], stages.end[rows])
        rest = stages.parts(rows, t, stages.end[rows])
        rest = replace(rest, state=shooter.states_at(draft, rows, t))
        whole = shooter.firings(stages, draft.pending)
        firings = type(whole)(*(column[rows] for column in whole))
        # Of the constraints along the stage, only those at its end are the same in what is left.
        outputs, at_end = shooter.outputs, self.weights[rows]
        along = (
            np.append(outputs.path, outputs.guards)
            .reshape(-1, len(bernstein.NODES))[:, :-1]
            .ravel()
        )
        within = np.zeros_like(at_end)
        within[:, along] = at_end[:, along]
        found = Evaluation(shooter, shooter.packed(rest, draft.constants), firings)
        slopes = found.pull(at_end - within)
        if within.any():
            inputs = shooter.packed(stages, draft.constants)[rows]
            length = stages.length[rows]
            left = np.where(length > 0, rest.length / np.where(length > 0, length, 1), 1)
            slopes += left[:, None] * Evaluation(shooter, inputs, firings).pull(within)
        return slopes[:, shooter.inputs.state]

    def slope_in(self, name: str) -> PyTree | None:
        """Laid out as the parameter is. None if the multipliers cannot tell."""
        request, draft = self.shooter.problem.request, self.draft
        value, layout = flatten_state(request.system.params[name])
        # As one more constant, between equal bounds, it is an input of each stage.
        bound = value.reshape(layout.shapes[0]) if len(layout.shapes) == 1 else value
        problem = problem_of(
            request._replace(constants={**request.constants, name: (bound, bound)})
        )
        draft = replace(draft, constants=np.append(draft.constants, value))
        change = _small_change(draft, len(value))
        if any(
            test(problem, draft, change) for test in (_moves_a_step, _parts_a_tie, _moves_the_start)
        ):
            return None
        own = self.shooter
        shooter = Shooter(problem, own.typical, own.is_large, own.is_stiff)
        unknowns = Unknowns(problem, draft, scales_of(problem, draft, problem.y0))
        firings = shooter.firings(draft.stages, draft.pending)
        slopes = Evaluation(shooter, unknowns.inputs(unknowns.z), firings).pull(self.weights)
        return layout.unflatten(slopes[:, -len(value) :].sum(0))


def prices_of(solved: Solved) -> Prices:
    """A scheduled time is no choice, but other parameters move it. So its `due` gets its slope."""
    programme, stages = solved.programme, solved.draft.stages
    unknowns, table, weights = programme.unknowns, programme.table, solved.weights.copy()
    slopes = unknowns.gathered(solved.slopes)
    np.add.at(slopes, table.plus, solved.multipliers / table.scale)
    np.subtract.at(slopes, table.minus, solved.multipliers / table.scale)
    timed = np.flatnonzero((stages.ending == Ending.FIXED) & (stages.timer != NONE))
    weights[timed, programme.shooter.outputs.due[stages.timer[timed]]] += slopes[
        unknowns.right[timed]
    ]
    return Prices(programme.shooter, solved.draft, weights)


def _small_change(draft: Draft, count: int) -> np.ndarray:
    """Of the last constants."""
    change = np.zeros(len(draft.constants))
    change[-count:] = _SMALL * np.random.default_rng(0).uniform(1, 2, count)
    return change * np.where(draft.constants != 0, np.abs(draft.constants), draft.span)


def _parts_a_tie(problem: Problem, draft: Draft, change: np.ndarray) -> bool:
    """Whether it parts a scheduled jump from another, or from an end of the span."""
    stages, jumps = draft.stages, problem.system.jumps
    timers = [i for i, jump in enumerate(jumps) if not isinstance(jump.trigger, Guarded)]

    def times(constants: np.ndarray) -> np.ndarray:
        params = problem.params(constants)
        due = [schedules.due(jumps[i], params, stages.k[stages.jump == i]) for i in timers]
        end = np.minimum(problem.horizon(params), np.finfo(float).max)
        return np.concatenate([[problem.t0], *due, [end]])

    now, moved = times(draft.constants), times(draft.constants + change)
    order = np.argsort(now)
    are_tied = np.diff(now[order]) <= _BESIDE * draft.span
    return bool((are_tied & (abs(np.diff((moved - now)[order])) > _TIED * draft.span)).any())


def _moves_the_start(problem: Problem, draft: Draft, change: np.ndarray) -> bool:
    """Whether it moves a path constraint that the start is on, and that no control can answer."""
    stages, observer = draft.stages, Observer(problem)
    place = stages.start[:1], stages.state[:1]

    def path(constants: np.ndarray, more: float) -> np.ndarray:
        controls = stages.flowing[:1, :, 0] + more * problem.flowing.width, stages.pulsed[:1]
        return observer(*place, *controls, constants).path

    now = path(draft.constants, 0)
    is_on_it = abs(now) < _SMALL * abs(path(draft.constants + change, 0) - now)
    return bool((is_on_it & (path(draft.constants, 0.1) == now)).any())


def _moves_a_step(problem: Problem, draft: Draft, change: np.ndarray) -> bool:
    """Whether it makes a large change beside a fixed knot, or at an end of the span."""
    stages = draft.stages
    rows = np.flatnonzero((stages.ending == Ending.FIXED) & (stages.timer == NONE))
    observer, near = Observer(problem), _BESIDE * draft.span
    t = np.append(
        stages.end[rows, None] + [-near, near], [stages.start[0] + near, stages.end[-1] - near]
    )
    states = stages.state[np.append(rows.repeat(2) + 1, [0, -1])]
    rows = np.append(rows.repeat(2), [0, -1])

    def values(constants: np.ndarray) -> np.ndarray:
        controls = stages.flowing[rows].mean(2) + 0.1 * problem.flowing.width, stages.pulsed[rows]
        seen = observer(t, states, *controls, constants)
        return np.column_stack([seen.rates, seen.path])

    low, middle, high = (values(draft.constants + way * change) for way in (-1, 0, 1))
    bends = np.abs(high - 2 * middle + low)
    return bool((bends > np.abs(high - low) / 2 + 1e-6 * np.abs(middle).max(0)).any())
