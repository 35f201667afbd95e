"""The arguments of `fit_state_space`, checked, and as tables with a row for each time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from impulsive._core.arrays import PyTree, refuse_dates
from impulsive._core.state import Layout, flatten_state
from impulsive._core.system import System, jump_label
from impulsive._core.triggers import When
from impulsive._integrate import Inputs, Settings, SolveSpec, prepare
from impulsive._policy.box import Box, Free
from impulsive._policy.fitting.errors import Errors, Sigma, errors_of
from impulsive._policy.fitting.observations import (
    NotATable,
    Observations,
    check_count,
    is_frame,
    observations_of,
)
from impulsive._policy.fitting.paths import Observe
from impulsive._policy.fitting.priors import Given, Priors, bounds_of, box_within
from impulsive._tracing.mistakes import call_user

_SIGMAS = 1e-6, 100  # the bounds of one that is estimated, in units of its series' scatter


class Smoothed(NamedTuple):
    """What a method knows at one set of parameters."""

    nll: float
    nll_stderr: float
    means: np.ndarray  # (time, component)
    covariances: np.ndarray  # (time, component, component)
    is_log: np.ndarray  # (time, component): whether it is more nearly lognormal than normal
    ends: np.ndarray | None  # (2, time, component), of the 95 % interval, if they were sampled
    residuals: np.ndarray  # (time, entry)
    doubts: list[str]


@dataclass(frozen=True, eq=False)
class Problem:
    """The unknowns are the free parameters, and after them a sigma for each series without one."""

    own: Box  # of the free parameters alone
    box: Box
    y0: PyTree
    t0: float
    times: np.ndarray
    observe: Observe
    seen: Observations
    errors: Errors
    priors: Priors

    @property
    def system(self) -> System:
        return self.own.system

    @property
    def free(self) -> Free:
        return self.own.free

    @cached_property
    def layout(self) -> Layout:
        return flatten_state(self.start_of(self.system))[1]

    @cached_property
    def order(self) -> np.ndarray:
        """For each time and each entry of a row, its place in the observations' `data`."""
        places = [np.flatnonzero(self.seen.series == i) for i in range(len(self.seen.shapes))]
        return np.hstack([part.reshape(len(self.times), -1) for part in places])

    @cached_property
    def data(self) -> np.ndarray:
        return self.seen.data[self.order]

    @cached_property
    def usual_gap(self) -> float:
        gaps = np.diff([self.t0, *self.times])
        return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0

    def system_at(self, values: ArrayLike, system: System | None = None) -> System:
        return (system or self.system).replace(**self.free.named(values))

    def start_of(self, system: System) -> PyTree:
        return self.y0(system.params) if callable(self.y0) else self.y0

    def prepared(self, system: System) -> tuple[SolveSpec, Inputs, Settings]:
        span = self.t0, float(self.times[-1])
        return prepare(system, span, self.start_of(system), rtol=1e-8, atol=None, seed=0)

    def predicted(self, system: System, t: ArrayLike, y: jax.Array) -> jax.Array:
        """`observe`, as one row. It is not yet a log."""
        shapes = tuple(shape[1:] for shape in self.seen.shapes)
        row = call_user(self.observe, "observe", t, self.layout.unflatten(y), system.params)
        return self.seen._replace(shapes=shapes, is_log=False).flattened(row, "observe")

    def sigmas(self, values: np.ndarray) -> np.ndarray:
        """Laid out as `data`, for one vector of unknowns or many; infinite where it is missing."""
        return np.where(np.isnan(self.data), np.inf, self.errors.at(values)[..., self.order])

    def constant(self, values: np.ndarray) -> np.ndarray:
        """The part of the negative log-likelihood that no path changes."""
        present = self.seen.present
        with np.errstate(divide="ignore"):
            logs = np.log(np.sqrt(2 * np.pi) * self.errors.at(values)[..., present]).sum(-1)
        return logs + self.seen.is_log * self.seen.data[present].sum()


def _check_labels(observed: PyTree) -> None:
    """Rows are matched to the times by position, so pandas columns must agree on their order."""
    columns = observed.values() if isinstance(observed, dict) else ()
    labels = [column.index for column in columns if hasattr(column, "reindex")]
    if not all(own.equals(labels[0]) for own in labels):
        raise ValueError(
            "The series in observed have different labels, so their rows may not be of the same "
            "times. Put them in one DataFrame, or pass .to_numpy() of each if the order is right."
        )


def problem_of(
    box: Box,
    y0: PyTree,
    t0: float | None,
    times: ArrayLike,
    observe: Observe,
    observed: PyTree,
    noise: str,
    sigma: Sigma,
    priors: Given | None,
) -> Problem:
    t0, times = _times(t0, times)
    _check_labels(observed)
    seen = observations_of(observed, None, noise)
    for i, shape in enumerate(seen.shapes):
        if shape[:1] != times.shape:
            which = "observed" if seen.keys is None else f"observed[{seen.keys[i]!r}]"
            raise ValueError(
                f"{which} has shape {shape}, but there are {len(times)} times. Give a row for each "
                "time, with NaN where nothing was seen."
            )
    own = box_within(box, priors)
    errors = errors_of(sigma, seen, own)
    is_movable = own.low < own.high
    is_movable[Priors(priors, own).places] = False
    check_count(seen, int(is_movable.sum()), errors.is_given)
    whole, errors = _with_sigmas(own, seen, errors)
    problem = Problem(own, whole, y0, t0, times, observe, seen, errors, Priors(priors, whole))
    system = own.system_with(own.values(own.z_start))
    _check_markov(system, problem.prepared(system)[0])
    try:
        jax.eval_shape(lambda y: problem.predicted(system, t0, y), np.zeros(problem.layout.size))
    except NotATable:
        if not is_frame(observed):
            raise
        # A table that is observed as one array is one series.
        return problem_of(box, y0, t0, times, observe, np.asarray(observed), noise, sigma, priors)
    return problem


def _times(t0: float | None, times: ArrayLike) -> tuple[float, np.ndarray]:
    refuse_dates([t0, times], "times")
    times = np.array(times, float)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise ValueError("times must be a flat list of finite numbers, one for each observation.")
    for i in np.flatnonzero(np.diff(times) < 0):
        raise ValueError(
            f"times must be in increasing order, but {times[i + 1]:g} comes after {times[i]:g}. "
            "Sort them, and the observations with them."
        )
    t0 = float(times[0] if t0 is None else t0)
    if not -np.inf < t0 <= times[0]:
        raise ValueError(f"t0 is {t0:g}, but it must not come after the first time, {times[0]:g}.")
    return t0, times


def _with_sigmas(own: Box, seen: Observations, errors: Errors) -> tuple[Box, Errors]:
    starts = own.free.named(own.values(own.z_start))
    bounds: dict[str, PyTree] = dict(bounds_of(own, own.low, own.high))
    places = errors.places.copy()
    lacking = np.unique(seen.series[~np.isnan(seen.data) & ~errors.is_given])
    for place, series in enumerate(lacking, len(own)):
        data = seen.data[(seen.series == series) & ~np.isnan(seen.data)]
        scatter = data.std() or np.abs(data).max() or 1.0
        name = "the sigma" + ("" if seen.keys is None else f" of {seen.keys[series]!r}")
        # Errors alone would make neighbours differ by 1.4 sigmas, and the noise has its share.
        starts[name] = float(np.abs(np.diff(data)).mean() / 2 if data.std() else scatter)
        bounds[name] = tuple(scatter * share for share in _SIGMAS)
        places[seen.series == series] = place
    return Box(System(None, params=starts), bounds), errors._replace(places=places)


def _check_markov(system: System, spec: SolveSpec) -> None:
    """Both methods carry only the state from one time to the next."""
    if not system._is_random:
        raise ValueError(
            "This system has no chance in it, so there is no unseen path to allow for. Use fit, or "
            "give it noise=, a jump with a draw=, or an AtRate."
        )
    remembered: Mapping[str, object] = {
        "a lag, which reads the past": spec.model.lags,
        "a rule from best_rule": system._rule,
    }
    for i, jump in enumerate(system.jumps):
        label = jump_label(spec.model.names, i)
        counts = int(jump.terminal) > 1 or (jump.indexed and type(jump.trigger) is When)
        more = {f"the delay of {label}": jump._is_delayed, f"the count of {label}": counts}
        remembered = {**remembered, **more}
    for what in filter(remembered.get, remembered):
        raise ValueError(
            f"fit_state_space needs a state that holds all that the future depends on, so it "
            f"cannot take {what}. Keep that in the state: a lag or a delay as a chain of stages, "
            "and a count as a component."
        )
