"""Where the search starts: constant plans, and plans beside the best whose jumps fire otherwise."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from impulsive._core.failures import SolveError
from impulsive._core.triggers import Guarded
from impulsive._policy.plans.draft import Draft, Ending
from impulsive._policy.plans.problem import Problem
from impulsive._policy.plans.runs import Observer, Run, constant_run
from impulsive._policy.plans.shooting import Typical

# How many constant plans are tried: if the firings are the same in all, and if they are not.
_FEW, _MANY = 16, 128
_PENALTY = 10  # spreads of the value, for missing a constraint by its own spread
_GRADES = 0, 1e-4, 1e-3, 1e-2, 1  # shares of the way to the high bound
_NUDGES = 0.002, 0.02, 0.15  # of a choice's size


class Survey(NamedTuple):
    runs: list[Run]  # best first
    safest: Run  # the best of those that come nearest to meeting the constraints
    is_feasible: bool  # whether that one meets them
    sure_value: float  # what it earns, if it surely meets them; or else -inf
    typical: Typical
    usual: Run  # one that is far from any extreme, so that every term of the model shows


def may_fire_otherwise(problem: Problem, draft: Draft) -> bool:
    """Whether the choices can change which jumps fire, or their order."""
    jumps, stages = problem.system.jumps, draft.stages
    if any(isinstance(jump.trigger, Guarded) or jump.only_if for jump in jumps):
        return True
    has_stops = bool(jumps) or (stages.ending == Ending.FIXED).any()
    return bool(has_stops and (stages.ending == Ending.DUE).any())


def surveyed(observer: Observer, own: Run) -> Survey:
    problem, box = observer.problem, observer.problem.box
    places = np.vstack([box.samples(_FEW, 0), _graded(problem)])
    runs = [own, *(constant_run(problem, box.values(z)) for z in places)]
    if len({firings_of(run) for run in runs}) > 1 or not any(run.has_ended for run in runs):
        runs += [constant_run(problem, box.values(z)) for z in box.samples(_MANY, 1)]
    runs = [run for run in runs if run.has_ended]
    if not runs:
        cause = "No jump ends it." if own.solution.success else own.solution.message
        raise SolveError(
            f"The solve failed under every constant control that was tried. At the start: {cause}",
            own.solution,
        )
    values, misses = map(np.array, zip(*(_scored(observer, run) for run in runs), strict=True))
    values = np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)
    is_finite = np.isfinite(values)
    spread = _typical(np.abs(values[is_finite] - np.median(values[is_finite]))[:, None])[0]
    misses = np.nan_to_num(misses, nan=np.inf)
    missed = (misses / _typical(misses)).sum(1)
    merits = values / spread - _PENALTY * missed
    order = np.argsort(-merits, kind="stable")
    ranked, safest = [runs[i] for i in order], min(order, key=lambda i: missed[i])
    states = np.array([np.abs(run.states).max(0) for run in ranked[: max(len(runs) // 4, 2)]])
    best = abs(values[merits.argmax()])
    typical = Typical(_typical(states), float(best if 0 < best < np.inf else spread))
    lasting = [run for run in runs[1 : 1 + _FEW] if run.solution.status == 0] or runs
    usual = sorted(lasting, key=lambda run: len(run.states))[len(lasting) // 2]
    is_feasible = bool(missed[safest] == 0)
    # A path constraint may fail between the steps, where nobody has looked.
    sure_value = values[safest] if is_feasible and not problem.sizes.path else -np.inf
    return Survey(ranked, runs[safest], is_feasible, sure_value, typical, usual)


def _graded(problem: Problem) -> np.ndarray:
    """Controls at many sizes, as a bound may be far from any value that makes sense."""
    box = problem.box
    low, high = box.sampled
    origin = np.where(box.low < 0, box.coordinates(np.zeros(len(box))), low)
    places = origin + np.outer(_GRADES, high - origin)
    places[:, problem.constants.places] = box.z_start[problem.constants.places]
    return places


def firings_of(run: Run) -> bytes:
    return np.asarray(run.solution.events.index).tobytes()


def _typical(sizes: np.ndarray) -> np.ndarray:
    """The median of each column's positive entries, or 1."""
    kept = [column[(column > 0) & np.isfinite(column)] for column in sizes.T]
    return np.array([np.median(column) if len(column) else 1.0 for column in kept])


def _scored(observer: Observer, run: Run) -> tuple[float, np.ndarray]:
    """Its value, and by how much it misses each constraint."""
    seen = run.seen(observer, np.asarray(run.solution.ts), run.states)
    ends, equalities = np.split(seen.ends[-1], [sum(observer.problem.sizes.end)])
    misses = np.concatenate([-seen.path.min(0), -ends, np.abs(equalities)]).clip(0)
    return float(run.solution.payoff + seen.end_payoff[-1]), misses


def nudged(problem: Problem, draft: Draft) -> Iterator[Draft]:
    """The plan with each named choice a little lower or higher throughout."""
    stages = draft.stages
    has_guards = any(isinstance(j.trigger, Guarded) or j.only_if for j in problem.system.jumps)
    names = [*problem.request.constants, *(problem.request.controls if has_guards else ())]
    for name in names:
        owner = problem.box.free.names.index(name)
        for share in np.outer(_NUDGES, [-1, 1]).ravel():
            moved = []
            for group, values in (
                (problem.flowing, stages.flowing.swapaxes(1, 2)),
                (problem.pulsed, stages.pulsed),
                (problem.constants, draft.constants[None]),
            ):
                largest = np.abs(values).max(tuple(range(values.ndim - 1)))
                size = np.where(largest > 0, np.minimum(largest, group.width), group.width)
                step = share * size * (problem.box.owners[group.places] == owner)
                moved.append(np.clip(values + step, group.low, group.high))
            near = draft.changed(flowing=moved[0].swapaxes(1, 2), pulsed=moved[1])
            yield replace(near, constants=moved[2][0])
