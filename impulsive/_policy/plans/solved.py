"""The best plan on one mesh, with its multipliers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from impulsive._policy.plans import bernstein, ipopt
from impulsive._policy.plans.condensing import Condensed
from impulsive._policy.plans.draft import Draft
from impulsive._policy.plans.runs import Observer
from impulsive._policy.plans.shooting import Evaluation, Shooter
from impulsive._policy.plans.transcription import Transcription
from impulsive._policy.plans.unknowns import scales_of

_COLD_BARRIER = 1e-3  # its first weight, from a constant plan
_WARM_BARRIER = 1e-7  # and from one that is near the best
_DECADES = 2  # by which a scale may move in one solve
_MOST_RESCALINGS = 5
_USABLE_VIOLATION = 1e-3  # gaps this small are closed by the next solve
_MOST_CONDENSED = 250  # stages of a small state; the matrices are then dense
_MOST_ITERATIONS = 200  # a smooth problem takes 5 to 50
_MOST_ITERATIONS_ON_KINKS = 50
_ENDLESS = 1e18  # no choice of units explains so much growth from the first guess
_UNMOVED = 1e-8  # of a constant's scale


@dataclass(frozen=True, eq=False)
class Solved:
    programme: Transcription
    outcome: ipopt.Outcome
    draft: Draft
    value: float
    violation: float  # of the scaled rows
    evaluation: Evaluation
    weights: np.ndarray  # of each stage's outputs in the Lagrangian, in units of the payoff
    multipliers: np.ndarray  # of the rows, likewise

    @property
    def is_optimal(self) -> bool:
        return self.outcome is ipopt.Outcome.SOLVED

    @property
    def is_usable(self) -> bool:
        """One that stalled on a kink, with its constraints met, may fare better on another mesh."""
        return self.is_optimal or (
            self.outcome is ipopt.Outcome.STALLED and self.violation < _USABLE_VIOLATION
        )

    def with_errors(self, error: np.ndarray) -> "Solved":
        return replace(self, draft=self.draft.changed(error=error))

    @cached_property
    def slopes(self) -> np.ndarray:
        """Of the Lagrangian, in each stage's inputs. Those in the state are the costates."""
        return self.evaluation.pull(self.weights)

    @property
    def flowing_slopes(self) -> np.ndarray:
        """Those in the controls' coefficients: the switching function's moments."""
        slopes = self.slopes[:, self.programme.shooter.inputs.flowing]
        return slopes.reshape(self.draft.stages.flowing.shape)

    @property
    def cost_of_slack(self) -> np.ndarray:
        """For each stage: the worth of the room that a constraint keeps although it binds.

        A bound on its coefficients is stricter than one on the constraint itself.
        """
        outputs = self.programme.shooter.outputs
        places = np.append(outputs.path, outputs.guards).reshape(-1, len(bernstein.NODES))
        weights = self.weights[:, places]
        values = np.where(weights.any(2, keepdims=True), self.evaluation.values[:, places], 0)
        return (weights * (values @ bernstein.TO_NODES.T - values)).clip(0).sum((1, 2))

    @property
    def is_binding(self) -> np.ndarray:
        """For each stage: whether a path constraint or a guard holds the plan back within it."""
        outputs, programme = self.programme.shooter.outputs, self.programme
        places = np.append(outputs.path, outputs.guards).reshape(-1, len(bernstein.NODES))
        inner = places[:, 1:-1].ravel()
        scales = programme.output_scales[inner]
        forces = np.abs(self.weights[:, inner]) * scales / programme.payoff_scale
        return (forces > np.abs(self.evaluation.values[:, inner]) / scales).any(1)


@dataclass(eq=False)
class Solver:
    shooter: Shooter
    observer: Observer
    tick: Callable[[], None]  # called in each iteration
    has_met_kinks: bool = False  # on which the sparse form stalled

    def __call__(self, draft: Draft, is_warm: bool = True) -> Solved:
        """The optimiser's tolerances mean little far from its scales, so it may go again."""
        whole = np.ones(1)
        for _ in range(_MOST_RESCALINGS):
            solved = self._either_way(draft, is_warm)
            before, draft = solved.programme.scales, solved.draft
            after = scales_of(self.shooter.problem, draft, self.shooter.typical.state)
            growth = np.hstack(after) / np.hstack(before)
            if (whole := whole * growth).max() > _ENDLESS:
                return replace(solved, outcome=ipopt.Outcome.UNBOUNDED)
            if not solved.is_optimal or np.abs(np.log10(growth)).max() < _DECADES:
                break
        return solved

    def _either_way(self, draft: Draft, is_warm: bool) -> Solved:
        """A switch in the state is a kink at each knot's state, unless those are solved for."""
        is_small = len(draft.stages) <= _MOST_CONDENSED
        if self.shooter.is_large or (self.has_met_kinks and is_small):
            return self._once(Condensed, draft, is_warm)
        solved = self._once(Transcription, draft, is_warm)
        if solved.outcome is ipopt.Outcome.STALLED and is_small:
            other = self._once(Condensed, draft, is_warm)
            if other.is_optimal or (other.is_usable and not solved.is_usable):
                self.has_met_kinks = True
                return other
        return solved

    def _once(self, kind: type[Transcription], draft: Draft, is_warm: bool) -> Solved:
        barrier = _WARM_BARRIER if is_warm else _COLD_BARRIER
        iterations = (
            _MOST_ITERATIONS_ON_KINKS
            if kind is Condensed and not self.shooter.is_large
            else _MOST_ITERATIONS
        )
        with np.errstate(all="ignore"):
            programme = kind(self.shooter, draft, is_warm)
            found = ipopt.minimise(programme, barrier, iterations, self.tick)
            z, evaluation = programme.at(found.x)
            weights = -programme.payoff_scale * programme.weights(found.x, 1.0, found.multipliers)
        best = programme.unknowns.draft_at(programme.unknowns.snapped(z))
        # A constant that puts a firing exactly on the end must not be left a rounding error away.
        is_unmoved = (
            np.abs(best.constants - draft.constants) < _UNMOVED * programme.scales.constants
        )
        best = replace(best, constants=np.where(is_unmoved, draft.constants, best.constants))
        value, multipliers = (
            programme.payoff(evaluation),
            -programme.payoff_scale * found.multipliers,
        )
        table = programme.table
        rows = table.values(evaluation.values, z)
        violation = float(np.maximum(table.low - rows, rows - table.high).max(initial=0))
        return Solved(
            programme, found.outcome, best, value, violation, evaluation, weights, multipliers
        )
