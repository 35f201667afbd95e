"""A plan, solved plainly: what it earns, and whether it keeps its constraints at all times."""

from typing import NamedTuple

import numpy as np

from impulsive._core.solution import Solution
from impulsive._core.system import System
from impulsive._policy.plans import bernstein
from impulsive._policy.plans.draft import Draft
from impulsive._policy.plans.following import following, tables_of
from impulsive._policy.plans.runs import Observer, flat_rows, solved_plainly
from impulsive._policy.plans.schedules import NONE
from impulsive._policy.plans.transcription import Transcription

_POINTS = 16  # in each stage, none of which the optimiser saw


class Breach(NamedTuple):
    """The constraint that comes nearest to failing, or fails most."""

    share: float  # of its scale, by which it fails
    words: str


class Checked(NamedTuple):
    system: System
    solution: Solution
    value: float
    has_strayed: bool  # whether the solve failed, or other jumps fired than the plan expected
    breaches: np.ndarray  # for each stage, the share by which a path constraint fails in it
    worst: Breach


def checked(observer: Observer, draft: Draft, programme: Transcription | None) -> Checked:
    problem, stages = observer.problem, draft.stages
    constants = problem.constants.free.named(draft.constants)
    system = following(problem.request.system, tables_of(problem, draft), constants)
    solution = solved_plainly(problem, system, dense=True)
    none = np.zeros(len(stages)), Breach(0.0, "")
    if not solution.success:
        return Checked(system, solution, np.nan, True, *none)
    final = np.array([solution.t_final]), flat_rows(solution.ys)[-1]
    last = stages.flowing[-1, :, -1], stages.pulsed[-1], draft.constants
    end = observer(*final, *last)
    value = float(solution.payoff + end.end_payoff[0])
    fires = np.flatnonzero((stages.jump != NONE) & (stages.jump < len(system.jumps)))
    has_strayed = not np.array_equal(stages.jump[fires], solution.events.index)
    if programme is None:
        return Checked(system, solution, value, has_strayed, *none)
    outputs, scales = programme.shooter.outputs, programme.output_scales
    breaches, worst = none
    if len(outputs.path):
        rows, t, values = _along(observer, draft, solution, None if has_strayed else fires)
        shares = np.nan_to_num(-values / scales[outputs.path[:: len(bernstein.NODES)]], nan=np.inf)
        np.maximum.at(breaches, rows, shares.max(1))
        point, row = np.unravel_index(shares.argmax(), shares.shape)
        name = problem.name_of("path_constraints", int(row))
        words = f"{name} is {values[point, row]:.6g} at t = {t[point]:.6g}"
        worst = max(worst, Breach(shares[point, row], words))
    inequalities = sum(problem.sizes.end)
    for row, (found, scale) in enumerate(zip(end.ends[0], scales[outputs.ends], strict=True)):
        if row < inequalities:
            share, name = -found / scale, problem.name_of("end_constraints", row)
        else:
            share, name = abs(found) / scale, problem.name_of("end_equalities", row - inequalities)
        worst = max(worst, Breach(np.nan_to_num(share, nan=np.inf), f"{name} is {found:.6g}"))
    return Checked(system, solution, value, has_strayed, breaches, worst)


def _along(
    observer: Observer, draft: Draft, solution: Solution, fires: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points within the stages and on both sides of the jumps: stages, times and constraints."""
    stages = draft.stages
    rows = np.flatnonzero(stages.length > 0).repeat(_POINTS)
    shares = np.resize((np.arange(_POINTS) + 0.5) / _POINTS, len(rows))
    t = np.minimum(stages.start[rows] + shares * stages.length[rows], solution.t_final)
    states = flat_rows(solution.evaluate(t))
    # A constraint may have a corner at a switch, to which the solver has stepped.
    ts, ys = np.asarray(solution.ts), flat_rows(solution.ys)
    own = stages.holding(ts)
    within = (ts - stages.start[own]) / np.where(stages.length > 0, stages.length, np.inf)[own]
    is_inside = (within > 1e-3) & (within < 1 - 1e-3)
    parts = [(rows, shares, t, states), (own[is_inside], *(x[is_inside] for x in (within, ts, ys)))]
    if fires is not None:
        events, ones = solution.events, np.ones(len(fires))
        parts.append((fires, ones, np.asarray(events.ts), flat_rows(events.before)))
        parts.append((fires + 1, 0 * ones, np.asarray(events.ts), flat_rows(events.after)))
    rows, shares, t, states = map(np.concatenate, zip(*parts, strict=True))
    flowing = bernstein.value(stages.flowing[rows], shares[:, None])
    return rows, t, observer(t, states, flowing, stages.pulsed[rows], draft.constants).path
