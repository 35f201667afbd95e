"""What `ensemble` returns."""

import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import (
    Array,
    PyTree,
    as_real,
    is_number_list,
    is_plain,
    is_traced,
    summary,
)
from impulsive._core.solution import Solution
from impulsive._core.status import describe
from impulsive._core.system import System
from impulsive._core.tables import state_columns, table
from impulsive._policy.ensembles import bias, ended, slopes
from impulsive._policy.ensembles.job import Job, Runs, points_of

Statistic = Callable[[Any], PyTree]


class Failure(NamedTuple):
    """The first."""

    run: int
    time: Array
    culprit: Array
    asked: int  # how many runs were asked for


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """The result of `ensemble`. `runs[i]` makes run i again, as a whole `Solution`.

    Attributes
    ----------
    y_final, t_final, payoff, counts, status
        As a solution's, with runs on the first axis. A failed run holds NaN.
    ts, ys
        The values at `t_eval`: runs on the first axis, and time on the second.
    seed : int
    success : bool
        Whether no run failed.
    message : str
    """

    _runs: Runs
    _job: Job
    _system: System
    _draws: dict[str, Any]
    _failure: Failure | None
    _origin: Any = None  # if it is traced: the model, the inputs, and each run's score

    @property
    def y_final(self) -> PyTree:
        return slopes.raw(self._origin, self._runs.y_final)

    @property
    def t_final(self) -> Array:
        return slopes.raw(self._origin, self._runs.t_final)

    @property
    def payoff(self) -> Array:
        return slopes.raw(self._origin, self._runs.payoff)

    @property
    def counts(self) -> Array:
        return slopes.raw(self._origin, self._runs.counts)

    @property
    def ys(self) -> PyTree:
        return slopes.raw(self._origin, self._runs.ys)

    @property
    def ts(self) -> Array:
        _ = self._runs.ys
        return as_real(self._job.options["t_eval"]).ravel()

    @property
    def status(self) -> Array:
        return self._runs.status

    @property
    def seed(self) -> Any:
        return self._job.seed

    @property
    def success(self) -> Array:
        return self._runs.success.all()

    @property
    def message(self) -> str:
        if is_traced(self.status):
            return describe(self.status, 0, 0, ())
        if (first := self._failure) is None:
            return f"All {len(self):,} runs succeeded."
        names = tuple(jump.name for jump in self._system.jumps)
        why = describe(self.status[first.run], first.time, first.culprit, names)
        untried = f", so the other {first.asked - len(self):,} were not made" * (
            first.asked > len(self)
        )
        count = int((self.status < 0).sum())
        return f"{count:,} of {len(self):,} runs failed{untried}. The first, run {first.run}: {why}"

    def mean(self, fn: Statistic) -> PyTree:
        """The mean of `fn(run)`, where `run` has the fields above, and its own `params`.

        Of a yes or no, it is a chance. If any run has failed, it is NaN.
        """
        return self._mean(*self._values(fn))

    def stderr(self, fn: Statistic) -> PyTree:
        """The standard error of that mean."""
        values, zero = self._values(fn)
        squares = jax.tree.map(lambda x, mean: (x - mean) ** 2, values, self._mean(values, zero))
        return jax.tree.map(lambda x: (x * _over(len(self) - 1)) ** 0.5, self._mean(squares, zero))

    def bias(self, fn: Statistic) -> PyTree:
        """How much the step under noise adds to that mean; 0 without noise.

        Some of the runs are made again with half the step, on the same Brownian paths, until the
        estimate is good to a tenth of itself or a thousandth of the spread, or all have been.
        """
        if self._origin is not None or not is_plain(()):
            raise TypeError("bias cannot run under jit, vmap or grad, or in an objective.")
        values, _ = self._values(fn)
        if self._system.noise is None or not self.success:
            return jax.tree.map(lambda x: 0 * x.mean(0), values)
        return bias.of_a_mean(partial(self._biases, fn), values)

    def quantile(self, fn: Statistic, q: Any) -> PyTree:
        """The value that `fn(run)` stays under in the share `q` of runs. `q` may be a list."""
        if not is_traced(q) and not np.all((as_real(q) >= 0) & (as_real(q) <= 1)):
            raise ValueError(f"q must be a share from 0 to 1, such as 0.05, not {q!r}.")
        values, _ = self._values(fn)
        if not is_traced((values, q)) and self._origin is None:
            return jax.tree.map(lambda x: np.quantile(x, q, axis=0), values)
        found = jax.tree.map(lambda x: jnp.quantile(x, jnp.asarray(q), axis=0), values)
        return slopes.without(self._origin, values, found)

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each run and time; without `t_eval`, the final time."""
        runs, count = self._runs, 1 if self._runs.saved is None else len(self.ts)
        each = lambda x: np.repeat(x, count, axis=0)
        states = runs.y_final
        if runs.saved is not None:
            states = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), runs.saved)
        columns = state_columns(states)
        times = runs.t_final if runs.saved is None else np.tile(self.ts, len(self))
        totals = [("payoff", each(runs.payoff)), ("status", each(runs.status))]
        own = state_columns(jax.tree.map(each, self._draws))
        return table([("run", each(np.arange(len(self)))), ("t", times)], columns, totals, own)

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, i: int) -> Solution:
        if self._origin is not None or not isinstance(i, int | np.integer):
            raise TypeError(
                "runs[i] takes one whole number, outside jit, grad and objectives. For many runs, "
                "index a field: runs.y_final[:10]."
            )
        if not -len(self) <= i < len(self):
            raise IndexError(f"There are {len(self)} runs, so there is no run {i}.")
        i %= len(self)
        point = jax.tree.map(lambda x: x[0], points_of(self._draws, int(i), int(i) + 1))
        again = self._job.solution(self._system, point, throw=False)
        kept = jax.tree.map(lambda x: x[i], (self._runs.y_final, self._runs.t_final))
        if self.status[i] >= 0 and not _are_close(kept, (again.y_final, again.t_final), self._job):
            warnings.warn(
                f"This is not the run {i} that the ensemble holds. A function of the system has "
                "been edited since, or the ensemble was stored by a release whose seeds gave other "
                "runs. Its arrays and statistics are as they were.",
                stacklevel=2,
            )
        return again

    def __reduce__(self) -> Any:
        import cloudpickle  # which can store the system's lambdas

        given = cloudpickle.dumps((tuple(self._job), self._system))
        return _loaded, (
            tuple(self._runs),
            given,
            self._draws,
            self._failure and tuple(self._failure),
        )

    def __repr__(self) -> str:
        means = jax.tree.map(lambda x: x.mean(0), self._runs._replace(saved=None))
        shown = {f"mean {name}": getattr(means, name) for name in Runs._fields[:4]}
        return summary(f"Ensemble: {self.message}", **shown)

    def _values(self, fn: Statistic) -> tuple[PyTree, Array]:
        """`fn` of each run, and a zero that refuses a biased derivative."""
        if not callable(fn):
            raise TypeError(
                f"Expected a function of a run, such as lambda run: run.payoff: {fn!r}."
            )
        of_run = partial(_as_numbers, fn, self._system)
        runs = self._runs._replace(params=self._draws)
        if self._origin is not None or not is_plain(()):
            values, zero = slopes.of_each(self._origin, of_run, runs)
        else:
            values, zero = _plainly(of_run, runs), 0.0
            if not is_traced(values) and ended.are_misread(of_run, runs):
                warnings.warn(ended.ADVICE, ended.EndedRunsWarning, stacklevel=3)
        if self._failure is not None:
            warnings.warn(f"The result is NaN, for {self.message}", stacklevel=3)
        blank = lambda x: (jnp if is_traced((x, self.status)) else np).where(
            self.success, x, np.nan
        )
        return jax.tree.map(blank, values), zero

    def _biases(self, fn: Statistic, start: int, stop: int) -> PyTree:
        of_runs = partial(_plainly, partial(_as_numbers, fn, self._system))
        return bias.of_each(self._job, self._system, self._draws, of_runs, start, stop)

    def _along_each(self, fn: Callable[[PyTree, PyTree], Any]) -> np.ndarray:
        """`fn(y, p)` at each saved time of each run."""

        def along(run: Runs) -> Array:
            if is_traced(run.ys):
                return jax.vmap(lambda y: fn(y, run.params))(run.ys)
            state = lambda i: jax.tree.map(lambda ys: ys[i], run.ys)
            return np.array([fn(state(i), run.params) for i in range(len(self.ts))])

        of_run = partial(_as_numbers, along, self._system)
        return _plainly(of_run, self._runs._replace(params=self._draws))

    def _mean(self, values: PyTree, zero: Array) -> PyTree:
        return jax.tree.map(lambda x: slopes.mean(self._origin, x) + zero, values)


def _are_close(kept: PyTree, again: PyTree, job: Job) -> bool:
    """One run and a batch may take other steps, and so agree only to the root of the tolerance."""
    old, new = (np.hstack([np.ravel(x) for x in jax.tree.leaves(both)]) for both in (kept, again))
    share = job.options.get("rtol", 1e-8) ** 0.5
    return bool(np.allclose(old, new, share, share * np.abs(old[:-1]).max()))


def _over(count: int) -> float:
    return 1 / count if count else np.nan


def _as_numbers(fn: Statistic, system: System, run: Runs) -> PyTree:
    """`run` comes with the parameters that were drawn for it, and `fn` sees them all."""
    found = fn(run._replace(params=system.params | run.params if run.params else system.params))
    if found is None:
        raise TypeError("The function of a run returned None. End it with `return`.")
    xp: Any = jnp if is_traced((found, run)) else np
    is_list = lambda x: type(x) is list and is_number_list(x)
    return jax.tree.map(lambda x: xp.asarray(x, float), found, is_leaf=is_list)


def _plainly(fn: Statistic, runs: Runs) -> PyTree:
    try:
        found = jax.jit(jax.vmap(fn))(runs)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # it is plain Python or NumPy
        leaves, structure = jax.tree.flatten(runs)
        each = [fn(jax.tree.unflatten(structure, own)) for own in zip(*leaves, strict=True)]
        return jax.tree.map(lambda *column: np.stack(column), *each)
    return found if is_traced(found) else jax.tree.map(np.asarray, found)


def _loaded(runs: Any, given: bytes, draws: Any, failure: Any) -> Ensemble:
    job, system = pickle.loads(given)
    return Ensemble(Runs(*runs), Job(*job), system, draws, failure and Failure(*failure))
