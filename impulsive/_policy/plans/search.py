"""The search for the best plan: rough plans from several starts, and the best of them refined.

While the same jumps fire in the same order the problem is smooth. Other *itineraries* are found by
plain solves beside the best plan, and the search moves on to one for as long as that gains.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from impulsive._policy.plans import guesses
from impulsive._policy.plans.check import checked
from impulsive._policy.plans.draft import Draft
from impulsive._policy.plans.forcing import Forcing, forcing_of
from impulsive._policy.plans.ipopt import Outcome
from impulsive._policy.plans.itinerary import drafted, fires_as_planned
from impulsive._policy.plans.refinement import TOLERANCE, Refined, refined, tolerance_of
from impulsive._policy.plans.runs import Observer, Run, planned_run
from impulsive._policy.plans.shooting import Shooter
from impulsive._policy.plans.solved import Solved, Solver
from impulsive._policy.starts import spread_out

_STARTS = 5  # at most; two are enough if they agree
_MOST_ITINERARIES = 60
_FINALISTS = 3
_DENSER = 4  # times as many stages, before constraints are said to be out of reach
_LARGE = 20  # components of a state, from which condensing is quicker


class Search:
    def __init__(self, observer: Observer, show: Callable[..., None], sure_value: float) -> None:
        self.observer, self.problem, self._show = observer, observer.problem, show
        self.found: list[Solved] = []  # rough plans, best first
        self.failed: list[Solved] = []
        self.latest: Solved | Draft | None = None  # what an interruption leaves
        self.error = np.inf
        self.sure_value = sure_value  # what constant controls are known to earn
        self.is_feasible = False  # whether some constant plan meets the constraints
        self.may_stray = False  # whether other choices may make other jumps fire
        self._tried: set[bytes] = set()
        self._progress = 0.0, "sampling"

    def run(self, own: Run) -> Refined:
        self._tick()
        survey = guesses.surveyed(self.observer, own)
        self.is_feasible = survey.is_feasible
        self.sure_value = max(self.sure_value, survey.sure_value)
        self.forcing = _merged(
            *(forcing_of(self.observer, run) for run in (survey.usual, survey.runs[0]))
        )
        self.latest = first = drafted(self.observer, survey.runs[0], self.forcing)
        self.may_stray = any(
            guesses.firings_of(run) != guesses.firings_of(survey.runs[0]) for run in survey.runs
        ) or guesses.may_fire_otherwise(self.problem, first)
        # Condensing costs as the number of choices does, and the sparse form as the state's square.
        size = self.problem.layout.size
        is_large = size >= _LARGE and len(first.stages) < size**2 / 4
        shooter = Shooter(self.problem, survey.typical, is_large, is_stiff=False)
        self.solver = Solver(shooter.adapted_to(first), self.observer, self._tick)
        for run in self._starts(survey):
            self._try(run)
            is_hopeless = self._is_unbounded() or (len(self.failed) >= 3 and not self.found)
            is_on_a_kink = self.found and not self.found[0].is_optimal  # as more starts would be
            if (self.starts_agree or is_on_a_kink or is_hopeless) and not self.may_stray:
                break
        if not self.found and not self._is_unbounded():
            self._try(survey.safest, _DENSER)
        if not self.found or self._is_unbounded():
            return self._failure()
        self._explore()
        best = self._best_refined()
        if is_sound(best) and best.check.value < self.sure_value - 10 * tolerance_of(best.solved):
            return best._replace(
                trouble=f"constant controls earn more, {self.sure_value:.8g}. If a payoff steps, "
                "as a bonus for reaching a target does, try that target as a constraint",
                error=np.inf,
            )
        return best

    def _starts(self, survey: guesses.Survey) -> list[Run]:
        """The best constant plan, and then others that differ from it most."""
        runs = survey.runs
        place = lambda run: self.problem.box.coordinates(run.chosen)
        by_firings = list({guesses.firings_of(run): run for run in runs[::-1]}.values())
        kinds = sorted(by_firings, key=lambda run: [other is run for other in runs].index(True))
        furthest = max(runs, key=lambda run: np.abs(place(run) - place(runs[0])).max())
        others = spread_out([runs[0], survey.safest, furthest, *runs], place, _STARTS)
        return list({id(run): run for run in [runs[0], survey.safest, *kinds, *others]}.values())[
            :_STARTS
        ]

    @property
    def starts_agree(self) -> bool:
        if len(self.found) < 2:
            return False
        return self.found[0].value - self.found[-1].value <= 10 * tolerance_of(self.found[0])

    def _is_unbounded(self) -> bool:
        best = self.found[0].value if self.found else -np.inf
        return any(own.outcome is Outcome.UNBOUNDED and own.value > best for own in self.failed)

    def _try(self, run: Run, density: int = 1) -> None:
        draft = drafted(self.observer, run, self.forcing, density)
        self._tried.add(draft.itinerary)
        solved = self.solver(draft, is_warm=False)
        if not solved.is_usable:
            self.failed.append(solved)
        if self.may_stray and np.isfinite(solved.value):
            followed = planned_run(self.problem, solved.draft)
            if not fires_as_planned(followed, solved.draft):
                if solved.is_usable:
                    self.failed.append(replace(solved, outcome=Outcome.STALLED))
                self._try_if_new(followed, density)
                return
        if solved.is_usable:
            self.found = sorted([*self.found, solved], key=lambda own: -own.value)
            self._note(self.found[0], np.inf)

    def _try_if_new(self, run: Run, density: int = 1) -> None:
        if not run.has_ended or len(self._tried) >= _MOST_ITINERARIES:
            return
        if drafted(self.observer, run, self.forcing).itinerary not in self._tried:
            self._try(run, density)

    def _explore(self) -> None:
        centre = None
        while self.may_stray and centre is not self.found[0]:
            centre = self.found[0]
            for draft in guesses.nudged(self.problem, centre.draft):
                self._try_if_new(planned_run(self.problem, draft))

    @property
    def itineraries(self) -> int:
        return len(self._tried)

    def _best_refined(self) -> Refined:
        """A rival is refined too if it could catch up by gaining twice what the first did."""
        first = self.found[0]
        best = refined(self.solver, first, self._note)
        reach = 2 * abs(best.solved.value - first.value)
        done = [first]
        for rival in self.found[1:]:
            is_new = all(abs(rival.value - own.value) > 10 * tolerance_of(own) for own in done)
            could_win = (
                not is_sound(best) and rival.is_optimal
            ) or rival.value + reach > best.solved.value
            if is_new and could_win and len(done) < _FINALISTS:
                done.append(rival)
                best = max(best, refined(self.solver, rival, lambda *_: self._tick()), key=_merit)
                self._note(best.solved, best.error)
        return best

    def _failure(self) -> Refined:
        """The failure that says most: an unbounded payoff, or else the nearest to feasible."""
        unbounded = [solved for solved in self.failed if solved.outcome is Outcome.UNBOUNDED]
        checks = [
            Refined(
                own,
                checked(self.observer, own.draft, own.programme),
                np.inf,
                "the optimiser stalled",
            )
            for own in unbounded[:1] or self.failed
        ]
        return min(checks, key=lambda own: (own.check.has_strayed, own.check.worst.share))

    def _note(self, solved: Solved, error: float) -> None:
        self.latest, self.error = solved, error
        # The bar goes by the digits of the value that are right.
        digits = np.log10(max(error / tolerance_of(solved), 1)) / -np.log10(TOLERANCE)
        share = max(self._progress[0], 0.3, 0.95 - 0.65 * digits)
        self._progress = share, f"best {solved.value:.8g}"
        self._tick()

    def _tick(self) -> None:
        self._show(*self._progress)


def is_sound(found: Refined) -> bool:
    check = found.check
    is_exact = found.error <= tolerance_of(found.solved) and check.worst.share <= TOLERANCE
    return is_exact and not (found.trouble or check.has_strayed)


def _merit(found: Refined) -> tuple[bool, bool, float]:
    check = found.check
    return is_sound(found), not check.has_strayed, np.nan_to_num(check.value, nan=-np.inf)


def _merged(usual: Forcing, best: Forcing) -> Forcing:
    """What either run met. The same time may differ by rounding between them."""

    def union(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        times = np.sort(np.append(first, second))
        return times[np.diff(times, prepend=-np.inf) > 1e-9 * np.abs(times).max(initial=0)]

    steps, kinks = union(usual.steps, best.steps), union(usual.kinks, best.kinks)
    return Forcing(steps, kinks, max(usual.swings, best.swings))
