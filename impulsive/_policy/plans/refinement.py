"""From a rough plan to one whose value is right to 1e-6.

Stages are halved, and what the halving gains is taken as the error that is left. That is on the
safe side for any order of convergence from the first up. Only stages that gained are halved again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from impulsive._policy.plans import arcs, bernstein
from impulsive._policy.plans.check import Checked, checked
from impulsive._policy.plans.draft import Draft
from impulsive._policy.plans.hamiltonian import gains_of_brief_arcs
from impulsive._policy.plans.ipopt import Outcome
from impulsive._policy.plans.solved import Solved, Solver

TOLERANCE = 1e-6  # of the value, and of each constraint's scale
_NEAR_ZERO = 1e-3  # of the payoff's scale: a smaller value is a difference of large terms
_MOST_ROUNDS = 24
_MOST_TIDYING_ROUNDS = 10  # that only tidy the arcs
_MOST_STAGES = 4000  # with flowing controls; a mesh that needs more is not converging
_ERROR_LEFT_AT_A_KINK = 1 / 8  # by halving; at a step, half is
_STEP = 0.05  # of its scale: a control that changes more within a refined stage steps there
_ERRATIC = 3  # times the latest gain may be left at a step, which moves among the knots
_ERROR_FACTOR_AMONG_KINKS = 10
_MOST_ROUNDS_AMONG_KINKS = 6  # for there they are dear
_MOST_STALLS = 2  # in a row
_MOST_FAILURES = 3  # of a structure, after which the controls are left free


class Refined(NamedTuple):
    solved: Solved
    check: Checked
    error: float
    trouble: str  # why it is not finished, if it is not
    is_unbounded: bool = False


def tolerance_of(solved: Solved) -> float:
    programme = solved.programme
    gross = np.abs(solved.evaluation.values[:, programme.shooter.outputs.payoff]).sum()
    terms = min(programme.payoff_scale, max(gross, programme.shooter.typical.payoff))
    return TOLERANCE * max(abs(solved.value), _NEAR_ZERO * terms)


def refined(solver: Solver, solved: Solved, note: Callable[[Solved, float], None]) -> Refined:
    """`note` hears of each better plan, and of its error."""
    failures = stalls = 0
    trouble = "the mesh was refined as often as is allowed"
    highest = -np.inf
    is_unbounded = False
    for rounds in range(_MOST_ROUNDS):
        tolerance, stages = tolerance_of(solved), solved.draft.stages
        leaving = arcs.gains_of_leaving(solved)
        errors = np.where(_matters(solved, solved.draft), stages.error, 0) + solved.cost_of_slack
        error = errors.sum() + leaving.sum()
        if solved.is_optimal and not solved.is_binding.any():  # so its value can surely be had
            highest = max(highest, solved.value)
        # The estimate is no bound where kinks have stalled the optimiser.
        reported = max(
            error * (_ERROR_FACTOR_AMONG_KINKS if solver.has_met_kinks else 1),
            highest - solved.value,
        )
        note(solved, reported)
        if solver.has_met_kinks and rounds >= _MOST_ROUNDS_AMONG_KINKS and error > tolerance:
            trouble = "the mesh closes in too slowly"
            break
        is_marked = _are_worth_refining(errors, tolerance / 4) & (errors.sum() > tolerance / 2)
        is_hiding = arcs.hides_a_switch(solved) & (rounds < _MOST_TIDYING_ROUNDS)
        is_marked |= is_hiding
        shaped = draft = solved.draft.changed(error=np.where(is_marked, np.inf, stages.error))
        has_arcs = stages.arc.size > 0
        if has_arcs and failures < _MOST_FAILURES:
            shaped = arcs.restructured(
                solver, solved, draft, _are_worth_refining(leaving, tolerance / 10)
            )
        is_still_rough = has_arcs and draft.is_rough
        is_settled = (
            _same_structure(shaped, draft) and not is_hiding.any()
        ) or rounds >= _MOST_TIDYING_ROUNDS
        if error <= tolerance and is_settled and solved.is_optimal and not is_still_rough:
            found, is_at_fault = _examined(solver, solved, reported)
            if not is_at_fault.any():
                return found
            highest = -np.inf
            solved = _halved(solver, solved, solved.draft, is_at_fault)
            if not solved.is_optimal:
                return found._replace(trouble="the optimiser stalled")
            continue
        if has_arcs and len(stages) > _MOST_STAGES:
            trouble = "the mesh has grown as large as is allowed"
            break
        finer = solver(shaped) if is_still_rough else _halved(solver, solved, shaped)
        # The structure was wrong if it leaves too little freedom, or loses what had been gained.
        has_lost = finer.value < solved.value - (error if error < np.inf else tolerance) - tolerance
        if not finer.is_usable or (has_lost and not _same_structure(shaped, draft)):
            failures += 1
            finer = _halved(solver, solved, arcs.loosened(draft))
        stalls = 0 if finer.is_optimal else stalls + 1
        if not finer.is_usable or stalls > _MOST_STALLS:
            is_unbounded = finer.outcome is Outcome.UNBOUNDED
            trouble = "the optimiser stalled"
            break
        solved = finer
    check = checked(solver.observer, solved.draft, solved.programme)
    return Refined(solved, check, reported, trouble, is_unbounded)


def _examined(solver: Solver, solved: Solved, error: float) -> tuple[Refined, np.ndarray]:
    """A plan that has settled, with its check; and the stages that hide a breach or a gain."""
    tolerance = tolerance_of(solved)
    check = checked(solver.observer, solved.draft, solved.programme)
    missed = gains_of_brief_arcs(solver.observer, solved)
    is_breached = (check.breaches > TOLERANCE / 10) & (solved.draft.stages.length > 0)
    is_at_fault = (is_breached | _are_worth_refining(missed, tolerance / 10)) & (
        not check.has_strayed
    )
    trouble = "" if error <= tolerance else "kinks leave the error's estimate in doubt"
    error += abs(check.value - solved.value) + missed.sum()
    return Refined(solved, check, error, trouble), is_at_fault


def _are_worth_refining(gains: np.ndarray, allowed: float) -> np.ndarray:
    """All but the smallest, which add up to no more than is allowed."""
    order = np.argsort(gains, axis=None)
    is_large = np.zeros(gains.size, bool)
    is_large[order] = np.cumsum(gains.ravel()[order]) > allowed
    return is_large.reshape(gains.shape)


def _same_structure(first: Draft, second: Draft) -> bool:
    one, other = first.stages, second.stages
    return np.array_equal(one.ending, other.ending) and np.array_equal(one.held, other.held)


def _matters(solved: Solved, draft: Draft) -> np.ndarray:
    """Finer stages gain nothing where the controls are held and no constraint binds."""
    stages = draft.stages
    binds = solved.is_binding[solved.draft.stages.holding(stages.middle)]
    return ((stages.arc == 0).any(1) | binds) & (stages.length > 0)


def _halved(
    solver: Solver, coarse: Solved, draft: Draft, is_wanted: np.ndarray | None = None
) -> Solved:
    """The best plan with some stages halved, by default those whose error is too large or unknown.

    The gain is shared out among the halves, as their errors.
    """
    stages = draft.stages
    if is_wanted is None:
        is_wanted = np.isinf(stages.error) & _matters(coarse, draft)
    rows = np.flatnonzero(is_wanted)
    draft = draft.changed(error=np.where(is_wanted, 0, stages.error))
    fine = solver(arcs.cut(solver.shooter, draft, rows, stages.middle[rows]))
    is_half = is_wanted.repeat(1 + is_wanted)
    if not (fine.is_optimal and coarse.is_optimal and len(rows)):
        return fine.with_errors(np.where(is_half, np.inf, fine.draft.stages.error))
    shares = np.nan_to_num(_local_gains(fine, is_half)) * is_half + 1e-300
    gain = abs(fine.value - coarse.value)
    error = is_half * gain * shares / shares.sum()
    # A small gain may be luck. No half is trusted further than the roughness of its control allows.
    halves = fine.draft.stages
    earlier = coarse.draft.stages.error[coarse.draft.stages.holding(halves.middle)]
    earlier = np.where(is_half & np.isfinite(earlier), earlier, 0)
    has_step = (np.ptp(halves.flowing, axis=2) > _STEP * fine.programme.scales.flowing).any(1)
    is_slow = has_step & (earlier > 0)
    error = np.maximum(
        error * np.where(is_slow, _ERRATIC, 1),
        earlier * np.where(is_slow, 1 / 2, _ERROR_LEFT_AT_A_KINK / 2),
    )
    return fine.with_errors(halves.error + error)


def _local_gains(fine: Solved, is_half: np.ndarray) -> np.ndarray:
    """Each stage's part in what the solve gained: of the second order in the Lagrangian, and of
    the first in the constraints that now bind."""
    before, after = fine.programme.first, fine.evaluation
    outputs = fine.programme.shooter.outputs
    bends = (fine.slopes - before.pull(fine.weights)) * (after.inputs - before.inputs) / 2
    limits = np.append(outputs.path, outputs.guards)
    slacks = fine.weights[:, limits] * (before.values[:, limits] - after.values[:, limits])
    return np.abs(bends.sum(1)) * _detail(fine, is_half) + np.abs(slacks).sum(1)


def _detail(fine: Solved, is_half: np.ndarray) -> np.ndarray:
    """How much of each half's change of control the whole stage could not have made.

    The rest is only its answer to changes elsewhere.
    """
    before = fine.programme.unknowns.draft.stages.flowing
    change = ((fine.draft.stages.flowing - before) / fine.programme.scales.flowing[:, None])[
        is_half
    ]
    pairs = np.concatenate([change[::2], change[1::2]], 2)
    unit = np.eye(bernstein.DEGREE + 1)[None]
    ends = np.array([[0.0], [0.5], [1.0]])
    smooth = np.hstack([bernstein.restricted(unit, *ends[i : i + 2])[0] for i in range(2)])
    rough = pairs - pairs @ np.linalg.pinv(smooth) @ smooth
    shares = np.zeros(len(is_half))
    shares[is_half] = ((rough**2).sum((1, 2)) / ((pairs**2).sum((1, 2)) + 1e-300)).repeat(2)
    return shares
