"""The long-run growth rate of what is rare: the top Lyapunov exponent of its linearisation.

Metz, Nisbet and Geritz, How should we define fitness for general ecological scenarios?, Trends in
Ecology and Evolution 7, 1992.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._core.arrays import PyTree, check_count, is_numeric, is_plain, is_traced
from impulsive._core.estimate import Estimate
from impulsive._core.failures import SolveError, current_search, is_repeated, searching
from impulsive._core.state import flatten_state
from impulsive._core.status import Status
from impulsive._core.system import System, check_system, unknown_name
from impulsive._core.triggers import At, Every
from impulsive._integrate import CoarseStepWarning, Inputs, Periodic, prepare, seed_of, solve
from impulsive._policy.ensembles.doubts import UnsettledWarning
from impulsive._policy.ensembles.ensemble import ensemble
from impulsive._policy.ensembles.job import refuse_if_unexpected
from impulsive._policy.invasion.linearised import HORIZON, Linearised
from impulsive._tracing.places import warn_the_user

_OPTIONS = "horizon", "rtol", "solver", "max_step", "max_steps", "dt", "history", "progress"
_RUNS, _FEWEST_RUNS = 400, 25
# The horizon grows fourfold until its solve takes some steps, for nothing else tells of the model's
# time scales. One that reads the time or the past may be quiet for long, and gets more.
_GROWTH, _SHORTEST, _LONGEST = 4, 2.0**-10, 2.0**60
_STEPS, _STEPS_IF_FORCED, _STEPS_OF_A_RUN, _MOST_STEPS = 2000, 20_000, 1000, 200_000
_PERIODS, _PAST_THE_LAST_DATE = 64, 16  # the least that a horizon holds
_MOST_GROWTH = 1e6  # in a horizon, of which the feedback holds ten times as much
_AGREE, _IN_A_STEP = 1e-7, 1e-9  # the two windows: as a share of the rate, and of the steps' rate
_UNSETTLED = 1e4  # times that
_UNKNOWN = 0.05  # of the rate
_PERHAPS, _CLEARLY = 2, 4  # standard errors
_LONGER = 2  # tries, for runs whose windows differ
# Times the windows' difference, if the rate comes down as one over the root of the time. It does so
# where equally good patches are hardly joined.
_STILL_TO_COME = 1 / (2**0.5 - 1)
_HALVED_RUNS = 48
_LOOKS = 200  # at a run with no invader
_NOT_FINITE = Status.FLOW_NOT_FINITE, Status.EFFECT_NOT_FINITE, Status.NOISE_NOT_FINITE
_IN_PROPORTION = (
    "invasion_rate takes each component that is 0 in y0 for an invader, which must change in "
    "proportion to the rare ones. It does not if an inflow or a release feeds it, if it is counted "
    "in whole animals, or if its noise is a root. Start away from 0 whatever is not the invader, "
    "such as a regime, and give the invader's births and deaths as a flow. "
)


def invasion_rate(
    system: System, y0: PyTree, *, n: int | None = None, seed: Any = 0, **options: Any
) -> Estimate:
    """The long-run growth rate of the components that are exactly 0 in `y0`, when they are rare.

    Below 0 they die out, and above 0 they invade. It is the top Lyapunov exponent of their
    linearisation along the path of the others, which start from `y0` at t = 0.

    Parameters
    ----------
    system : System
        Any, random or not.
    y0 : state
    n : int, optional
        Runs, if the system is random; 400 by default.
    seed : int
    **options
        `horizon`, the time that is averaged over, which by default grows until the rate settles;
        and `rtol`, `solver`, `max_step`, `max_steps`, `dt`, `history` and `progress`, as for
        `solve`.

    Returns
    -------
    Estimate
        Its `value` serves `threshold`, `maximize` and `sweep`. Without chance, `stderr` is how much
        the rate differs between the earlier part of the horizon and the later.
    """
    check_system(system, "invasion_rate(system, y0)")
    check_count(n, "n", least=2, may_be_none=True)
    horizon = _checked_horizon(options)
    history = options.get("history")
    spec, inputs, _ = prepare(system, (0, 0), y0, rtol=1e-8, atol=None, seed=0, history=history)
    flat, layout = flatten_state(y0)
    linearised = Linearised(layout, flat == 0)
    if not is_traced(flat) and not linearised.is_rare.any():
        raise ValueError("No component of y0 is 0. Set those of the invader to exactly 0.")
    if history is not None:
        options["history"] = linearised.history(history)
    if system._is_random:
        refuse_if_unexpected()
    model = spec.model
    steps = _STEPS_IF_FORCED if model.is_forced or model.has_lags else _STEPS
    trial = _Trial(linearised.system(system), linearised.start(flat), linearised, seed, options)
    is_given = horizon is not None
    if not is_given:
        least = _least_horizon(system, inputs)
        if system._is_random:  # fewer runs are longer, so that a slow approach still shows
            steps = _STEPS_OF_A_RUN * int(np.clip(_RUNS / (n or _RUNS), 1, _RUNS / _FEWEST_RUNS))
        chosen = trial.long_enough(least, steps)
        horizon = chosen.horizon
    if (system.jumps or model.switches) and is_plain((system, y0, horizon)) and not is_repeated():
        _check_they_stay_away(system, y0, horizon, seed, options | {"history": history})
    if system._is_random:
        return _of_runs(trial, horizon, n or _RUNS, 0 if is_given else _LONGER)
    if is_given or not is_plain((trial.system, trial.y0)):  # the search has no derivatives
        chosen = trial.scouted(horizon)
    is_unsettled = chosen.gap > _UNSETTLED * chosen.tolerance
    if is_traced(is_unsettled):  # nobody can be warned, so a rate that is far from known is NaN
        is_unknown = is_unsettled & (chosen.gap > _UNKNOWN * abs(chosen.late))
        chosen = chosen._replace(late=chosen.late * jnp.where(is_unknown, jnp.nan, 1))
    elif is_unsettled:
        _warn_unsettled(*lax.stop_gradient((horizon, chosen.early, chosen.late)))
    return Estimate(chosen.late, chosen.gap + chosen.tolerance)


class _Scouted(NamedTuple):
    horizon: Any
    early: Any
    late: Any
    steps: Any

    @classmethod
    def at(cls, horizon: Any) -> "_Scouted":
        return cls(horizon, 0 * horizon, 0 * horizon, 0 * horizon)

    @property
    def gap(self) -> Any:
        xp: Any = jnp if is_traced(self) else np
        return xp.where(self.late == -np.inf, 0, abs(self.late - self.early))[()]

    @property
    def tolerance(self) -> Any:
        xp: Any = jnp if is_traced(self) else np
        size = xp.nan_to_num(abs(self.late), posinf=0)
        return _AGREE * size + _IN_A_STEP * self.steps / self.horizon


class _Trial(NamedTuple):
    system: System
    y0: Array
    linearised: Linearised
    seed: Any
    options: dict[str, Any]

    def over(self, horizon: Any) -> tuple[System, tuple[Any, Any], Array]:
        return self.system.replace(**{HORIZON: horizon}), (0.0, horizon), self.y0

    def rates(self, run: Any) -> tuple[Any, Any]:
        """Early and late. NaN if the run ended on the way."""
        blank = (jnp if is_traced(run.status) else np).where(run.status == 0, 0, np.nan)
        early, late = self.linearised.rates(run.y_final, run.t_final)
        return early + blank, late + blank

    def scouted(self, horizon: Any) -> _Scouted:
        try:
            run = solve(*self.over(horizon), seed=seed_of(self.seed), **self.options)
        except SolveError as error:
            raise _explained(error) from None
        if not is_traced(run.status) and run.status > 0:
            raise _ended(run.message)
        return _Scouted(horizon, *self.rates(run), 1.0 * (run.stats["steps"] + run.counts.sum()))

    def long_enough(self, least: Any, steps: int) -> _Scouted:
        def is_short(last: _Scouted) -> Any:
            is_unsettled = (last.gap > last.tolerance) & (not self.system._is_random)
            is_wanted = (last.steps < steps) | (is_unsettled & (last.steps < _MOST_STEPS / _GROWTH))
            can_grow = (abs(last.late) * last.horizon < _MOST_GROWTH) & (last.horizon < _LONGEST)
            return is_wanted & can_grow

        last = _Scouted.at(least / _GROWTH)
        if is_plain((self.system, self.y0, least)):
            while is_short(last):
                last = self.scouted(_GROWTH * last.horizon)
            return last
        fixed = self._replace(system=lax.stop_gradient(self.system), y0=lax.stop_gradient(self.y0))
        real = partial(jax.tree.map, lambda x: jnp.asarray(x, float))
        longer = lambda last: lax.stop_gradient(real(fixed.scouted(_GROWTH * last.horizon)))
        return lax.while_loop(is_short, longer, lax.stop_gradient(real(last)))


def _checked_horizon(options: dict[str, Any]) -> Any:
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(unknown_name(name, _OPTIONS, "option"))
    horizon = options.pop("horizon", None)
    if horizon is None or is_traced(horizon):
        return horizon
    if not (is_numeric(horizon) and np.ndim(horizon) == 0 and 0 < horizon < np.inf):
        raise ValueError(f"horizon must be a time above 0, not {horizon!r}.")
    return float(horizon)


def _check_they_stay_away(
    system: System, y0: PyTree, horizon: float, seed: Any, options: dict[str, Any]
) -> None:
    """A comparison with 0, as of a regime that is coded 0 or 1, is lost on what is only rare."""
    times = np.linspace(0, horizon, _LOOKS)
    run = solve(
        system, (0, horizon), y0, t_eval=times, seed=seed, throw=False, max_events=0, **options
    )
    flat, layout = flatten_state(y0)
    states = np.hstack([np.reshape(leaf, (_LOOKS, -1)) for leaf in jax.tree.leaves(run.ys)])
    for i in np.flatnonzero((flat == 0) & (np.abs(states) > 0).any(0)):
        raise SolveError(f"{_IN_PROPORTION}Here {layout.labels[i]} leaves 0 by itself.")


def _least_horizon(system: System, inputs: Inputs) -> Any:
    """A power of 2, so that nearby parameters see the same draws."""
    xp: Any = jnp if is_traced((inputs.schedules, inputs.delays)) else np
    times = [_SHORTEST, *(_PERIODS * delay for delay in inputs.delays)]
    counts = (getattr(jump.trigger, "count", None) for jump in system.jumps if _has_dates(jump))
    for schedule, count in zip(inputs.schedules, counts, strict=True):
        if isinstance(schedule, Periodic):
            last = schedule.start + (count or 0) * schedule.period
            times += [_PERIODS * schedule.period, _PAST_THE_LAST_DATE * last]
        else:
            times.append(_PAST_THE_LAST_DATE * xp.nan_to_num(schedule[0], posinf=0).max())
    return 2.0 ** xp.ceil(xp.log2(xp.asarray(times).max()))


def _has_dates(jump: Any) -> bool:
    return isinstance(jump.trigger, At | Every)


def _of_runs(trial: _Trial, horizon: Any, n: int, longer: int) -> Estimate:
    late = lambda run: trial.rates(run)[1]
    gap = lambda run: jnp.subtract(*trial.rates(run))
    is_eager = is_plain((trial.system, trial.y0, horizon))
    runs = _without_the_bias_check(trial, horizon, n) if is_eager else _runs(trial, horizon, n)
    if not is_eager:
        return Estimate(runs.mean(late), runs.stderr(late))
    if (runs.status > 0).any():
        raise _ended(runs[int(runs.status.argmax())].message)
    if (value := runs.mean(late)) == -np.inf:
        return Estimate(value, 0.0)
    tolerance = _Scouted(horizon, value, value, _STEPS_OF_A_RUN).tolerance
    error, change = runs.stderr(late) + tolerance, runs.mean(gap)
    scatter = runs.stderr(gap) + _UNSETTLED / _CLEARLY * tolerance
    if abs(change) > _PERHAPS * scatter:
        if longer:
            fewer = max(n // _GROWTH, min(n, _FEWEST_RUNS))
            return _of_runs(trial, _GROWTH * horizon, fewer, longer - 1)
        error = np.hypot(error, _STILL_TO_COME * change)
    if abs(change) > _CLEARLY * scatter:
        _warn_unsettled(horizon, value + change, value)
    if trial.system.noise is not None and not is_repeated():
        biases = runs._biases(late, 0, min(n, _HALVED_RUNS))
        bias, scatter = biases.mean(), biases.std() / len(biases) ** 0.5
        if abs(bias) > max(_CLEARLY * scatter, error, _UNSETTLED * tolerance):
            step = horizon / runs[0].stats["steps"]
            warn_the_user(
                f"The step under noise biases this rate by about {bias:.2g}, which stderr "
                f"includes. For less, pass dt={step / 4:.1g}.",
                CoarseStepWarning,
            )
        error = np.hypot(error, bias if abs(bias) > 2 * scatter else 0)
    return Estimate(value, error)


def _runs(trial: _Trial, horizon: Any, n: int) -> Any:
    try:
        return ensemble(*trial.over(horizon), n=n, seed=trial.seed, **trial.options)
    except SolveError as error:
        raise _explained(error) from None


def _without_the_bias_check(trial: _Trial, horizon: Any, n: int) -> Any:
    """The ensemble's own check would look at v and S in place of the rate."""
    outer = current_search()
    with searching((), is_plain=True) as search:
        runs = _runs(trial, horizon, n)
    if outer is not None:
        outer.ensembles.extend(search.ensembles)
    return runs


def _explained(error: SolveError) -> SolveError:
    is_not_finite = np.isin(error.solution.status, _NOT_FINITE).any()
    likely = f"{_IN_PROPORTION}If that is not the cause: " * bool(is_not_finite)
    return SolveError(likely + str(error))


def _ended(message: str) -> SolveError:
    return SolveError(f"There is no long run to average over. {message} Leave that jump out.")


def _warn_unsettled(horizon: float, early: float, late: float) -> None:
    warn_the_user(
        f"The invasion rate has not settled by t = {horizon:g}: it is {early:.4g} earlier and "
        f"{late:.4g} later. Pass a longer horizon=, or start the others nearer their long run.",
        UnsettledWarning,
    )
