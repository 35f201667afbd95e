"""What `best_plan` returns."""

import dataclasses
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from impulsive._core.arrays import PyTree, is_traced, summary
from impulsive._core.solution import Solution, check_side
from impulsive._core.state import flatten_state
from impulsive._core.system import System, check_names
from impulsive._core.tables import state_columns, table
from impulsive._policy.plans import bernstein
from impulsive._policy.plans.draft import Draft, Stages
from impulsive._policy.plans.following import Tables, tables_of
from impulsive._policy.plans.prices import Prices
from impulsive._policy.plans.problem import Problem, Request, problem_of
from impulsive._policy.plans.runs import Observer
from impulsive._policy.plans.schedules import NONE
from impulsive._policy.plans.shooting import Shooter, Typical

_SAME_TIME = 1e-7  # of the span: a solve and the optimiser place a firing so nearly alike
_STEP = 1e-3  # of the span, for the slope in a parameter that sets the time of a step
_BENT = 0.05  # slopes on the two sides that differ by this share show a kink


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The result of `best_plan`. `plan(t)` gives the controls at those times, by name.

    A control that only jumps read has there the value for the next firing at or after `t`.

    Attributes
    ----------
    value : float
        What `solution` earns, with `end_payoff`.
    error : float
        An estimate of how far that is from the optimum.
    params : dict
        The constants that were chosen.
    success : bool
        Whether it is an optimum to 1e-6 of the value, and a plain solve keeps every constraint.
    message : str
    switches : dict
        For each control, the times at which it meets or leaves a bound, passing over those in which
        it has no effect. For an array, an array of such arrays.
    system : System
        Follows the plan, whatever values its `params` show for the controls.
    solution : Solution
        Of that system, with dense output.
    """

    value: float
    error: float
    params: dict[str, Any]
    success: bool
    message: str
    system: System
    solution: Solution
    _problem: Problem
    _draft: Draft
    _prices: Prices | None  # None if no optimum was reached
    _search: Callable[[Request], "Plan"]

    def __call__(self, t: ArrayLike) -> dict[str, Any]:
        times, problem, tables = self._times(t), self._problem, self._tables
        flowing = tables.flowing_at(times).clip(problem.flowing.low, problem.flowing.high)
        chosen = np.zeros((*times.shape, len(problem.box)))
        chosen[..., problem.pulsed.places] = pulsed = tables.pulsed_at(times)
        chosen[..., problem.flowing.places] = flowing
        # A control that both the flow and a jump read has a value of its own at each firing.
        if len(tables.firings):
            near = _SAME_TIME * self._draft.span
            is_firing = np.searchsorted(tables.firings, times - near) < np.searchsorted(
                tables.firings, times + near
            )
            between = chosen[..., problem.pulsed.places]
            chosen[..., problem.pulsed.places] = np.where(is_firing[..., None], pulsed, between)
        named = problem.box.free.named(chosen)
        return {name: named[name] for name in problem.request.controls}

    @cached_property
    def switches(self) -> dict[str, Any]:
        problem, stages = self._problem, self._draft.stages
        found = np.empty(len(problem.box), object)
        for i, place in enumerate(problem.pulsed.places):
            fires = np.flatnonzero(stages.jump != NONE)
            fires = fires[problem.read_at_firing[stages.jump[fires], i]]
            found[place] = _changes(
                problem, place, stages.end[fires], stages.pulsed[fires, i, None]
            )
        has_effect = _has_effect(problem, self._draft)
        for i, place in enumerate(problem.flowing.places):
            pieces = stages.take((stages.length > 0) & has_effect[:, i])
            found[place] = _changes(problem, place, pieces.start, pieces.flowing[:, i])
        named = problem.box.free.named(found)
        return {name: named[name] for name in problem.request.controls}

    def shadow_price(self, t: ArrayLike, side: str = "right") -> PyTree:
        """The costate: the slope of the best value in the state at the time or times `t`.

        It is laid out as the state, and has the payoffs' own discount. At a jump it is the slope in
        the state after it, or with `side="left"` in the one before.
        """
        check_side(side)
        times, layout = self._times(t), self._problem.layout
        found = self._priced.costates(times.ravel(), side) if times.size else np.zeros(0)
        return layout.unflatten(found.reshape(*times.shape, layout.size))

    def sensitivity(self, name: str) -> PyTree:
        """The slope of the best value in a parameter that was not chosen, laid out as it is."""
        request = self._problem.request
        check_names(request.system, [name])
        if name in self._problem.box.free.names:
            raise ValueError(f"{name!r} was chosen by the plan. Ask for one that was given.")
        slope = self._priced.slope_in(name)
        return self._by_differences(name) if slope is None else slope

    def to_dataframe(self) -> Any:
        """A pandas table of the time, the state, the controls and the shadow prices.

        Its rows are those of `solution.to_dataframe()`, so a jump has two.
        """
        ts = np.asarray(self.solution.ts)
        columns = [[("t", ts)], state_columns(self.solution.ys)]
        columns += [state_columns({name: values}) for name, values in self(ts).items()]
        if self._prices is not None:
            is_before = np.isin(ts, self.solution.events.ts) & (np.diff(ts, append=np.inf) == 0)
            sides = (self._prices.costates(ts, side) for side in ("left", "right"))
            prices = self._problem.layout.unflatten(np.where(is_before[:, None], *sides))
            columns.append(state_columns(prices, "_price"))
        return table(*columns)

    def __repr__(self) -> str:
        is_one = lambda times: isinstance(times, np.ndarray) and times.dtype.kind == "f"
        switches = {f"{name} switches at": x for name, x in self.switches.items() if is_one(x)}
        shown = self.params | {"value": self.value, "error": float(f"{self.error:.1g}")} | switches
        return summary(f"Plan: {self.message}", **shown)

    def __reduce__(self) -> Any:
        import cloudpickle  # which can store the system's lambdas

        prices, draft = self._prices, self._draft
        public = "value", "error", "params", "success", "message", "solution", "_search"
        stored: dict[str, Any] = {
            "fields": {name: getattr(self, name) for name in public},
            "functions": cloudpickle.dumps((self._problem.request._asdict(), self.system)),
            "draft": vars(draft) | {"stages": dataclasses.asdict(draft.stages)},
            "prices": None,
        }
        if prices is not None:
            shooter = prices.shooter
            kind = tuple(shooter.typical), shooter.is_large, shooter.is_stiff
            stored["prices"] = prices.weights, *kind
        return _loaded, (stored,)

    @cached_property
    def _tables(self) -> Tables:
        return tables_of(self._problem, self._draft)

    @property
    def _priced(self) -> Prices:
        if self._prices is None:
            raise ValueError(f"This plan is no optimum, so it has no prices. {self.message}")
        return self._prices

    def _curves(self, points: int) -> tuple[tuple[np.ndarray, PyTree], tuple[np.ndarray, PyTree]]:
        """For a figure: times and controls through each stage, and at the firings."""
        problem, stages = self._problem, self._draft.stages
        pieces, fires = stages.take(stages.length > 0), stages.take(stages.jump != NONE)
        ts = np.linspace(pieces.start, pieces.end, points, axis=1).ravel()
        flowing = bernstein.value(pieces.flowing[:, None], np.linspace(0, 1, points)[:, None])
        flowing = problem.flowing.free.named(flowing.reshape(len(ts), problem.flowing.size))
        pulsed = np.where(problem.read_at_firing[fires.jump], fires.pulsed, np.nan)
        return (ts, flowing), (fires.end, problem.pulsed.free.named(pulsed))

    def _times(self, t: ArrayLike) -> np.ndarray:
        if is_traced(t):
            raise TypeError("A plan takes plain times. Under jit or grad, use plan.system.")
        times, stages = np.asarray(t, float), self._draft.stages
        start, end, near = stages.start[0], stages.end[-1], _SAME_TIME * self._draft.span
        if not (inside := (times >= start - near) & (times <= end + near)).all():
            raise ValueError(
                f"The plan runs from t = {start:.8g} to {end:.8g}, so it has nothing for "
                f"t = {times[~inside][0]:.8g}."
            )
        return times.clip(start, end)

    def _by_differences(self, name: str) -> PyTree:
        own, layout = flatten_state(self._problem.request.system.params[name])
        steps = _STEP * np.where(own != 0, np.abs(own), np.inf).clip(max=self._draft.span)
        slopes = []
        for step, change in zip(steps, np.diag(steps), strict=True):
            below, above = (self._with(name, layout.unflatten(own + x)) for x in (-change, change))
            sides = [(self.value - below.value) / step, (above.value - self.value) / step]
            errors = (below.error + 2 * self.error + above.error) / step
            if abs(sides[1] - sides[0]) > _BENT * np.abs(sides).max() + errors:
                raise ValueError(
                    f"The best value has no slope in {name!r} here, but a kink or a step, as when "
                    f"a jump falls on the span's end. It is {below.value:.8g} just below, "
                    f"{self.value:.8g} here, and {above.value:.8g} just above."
                )
            slopes.append(np.mean(sides))
        return layout.unflatten(np.array(slopes))

    def _with(self, name: str, value: PyTree) -> "Plan":
        request = self._problem.request
        words = f"The best value has no slope in {name!r}: a little way off, there is no plan."
        try:
            plan = self._search(request._replace(system=request.system.replace(**{name: value})))
        except ValueError as error:
            raise ValueError(f"{words} {error}") from None
        if not plan.success:
            raise ValueError(f"{words} {plan.message}")
        return plan


def _has_effect(problem: Problem, draft: Draft) -> np.ndarray:
    """For each stage and flowing control. In a closed season it has none, and any value is best."""
    stages, group = draft.stages, problem.flowing
    found = np.zeros((len(stages), group.size), bool)
    if not group.size:
        return found
    observer = Observer(problem)
    # Early and late in the stage, so that a factor that passes through 0 does not deceive.
    for share, states in (0.3, stages.state), (0.8, np.roll(stages.state, -1, 0)):
        t, own = stages.start + share * stages.length, bernstein.value(stages.flowing, share)
        others = np.where(group.high - own > own - group.low, 1, -1) * group.width / 4 + own

        def seen(flowing: np.ndarray, t: np.ndarray = t, states: np.ndarray = states) -> np.ndarray:
            values = observer(t, states, flowing, stages.pulsed, draft.constants)
            return np.hstack([values.rates, values.path, values.guards])

        usual = seen(own)
        for i, is_moved in enumerate(np.eye(group.size, dtype=bool)):
            found[:, i] |= (seen(np.where(is_moved, others, own)) != usual).any(1)
    return found


def _changes(problem: Problem, place: int, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Those times at which a row of values is on another bound than the row before, or on none."""
    is_low, is_high = (
        (values == ends[place]).all(1) for ends in (problem.box.low, problem.box.high)
    )
    return times[1:][np.diff(is_high.astype(int) - is_low) != 0]


def _loaded(stored: dict[str, Any]) -> Plan:
    request, system = pickle.loads(stored["functions"])
    problem = problem_of(Request(**request))
    draft = Draft(**stored["draft"] | {"stages": Stages(**stored["draft"]["stages"])})
    prices = None
    if stored["prices"]:
        weights, typical, is_large, is_stiff = stored["prices"]
        prices = Prices(Shooter(problem, Typical(*typical), is_large, is_stiff), draft, weights)
    return Plan(**stored["fields"], system=system, _problem=problem, _draft=draft, _prices=prices)
