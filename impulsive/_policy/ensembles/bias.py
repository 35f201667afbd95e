"""The bias from the step under noise, by Richardson's extrapolation.

Runs are made again with half the step, on the same Brownian paths. The two then differ by little
else than their errors, so a few pairs show a bias that is far under the standard error of a mean
(Giles, Multilevel Monte Carlo path simulation, Oper. Res. 56, 2008).
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.failures import SolveError
from impulsive._core.state import flatten_state
from impulsive._core.system import System
from impulsive._integrate import BIAS_BOUND, CoarseStepWarning, warn_of_shortfall
from impulsive._policy import chunks
from impulsive._policy.ensembles.job import Job, Runs, points_of
from impulsive._policy.objective import Evaluator
from impulsive._tracing.places import warn_the_user

_RICHARDSON = 4 / 3  # times the change from halving, for an error of the second order
_FIRST_PAIRS = 256
_OF_ITSELF, _OF_THE_SPREAD = 0.1, 1e-3  # to which a bias is wanted
# The check looks at this share of the runs, within these limits. A halved run costs two.
_CHECKED_SHARE, _FEWEST_CHECKED, _MOST_CHECKED = 1 / 32, 16, 512
_CONFIRMING = 4  # times as many other runs, which must bear out a suspicion
_CLEARLY = NormalDist().inv_cdf(1 - 1e-4)  # standard errors
_SUSPECTS = 4
_SOLVERS_SHARE = 1e4  # times rtol: a spread under this share of the size is the solver's own error


def some_runs(
    evaluator: Evaluator, columns: dict[str, Any], start: int, stop: int, is_halved: bool
) -> Runs:
    runs = evaluator.each(points_of(columns, start, stop, is_halved), in_lanes=True).runs
    return runs._replace(params={name: column[start:stop] for name, column in columns.items()})


def of_a_mean(changes_in: Callable[[int, int], PyTree], values: PyTree) -> PyTree:
    """`values` are those of all the runs. A stored ensemble's may be from other steps than ours."""
    changes = jax.tree.map(lambda x: x[:0], values)
    done, count = 0, len(jax.tree.leaves(values)[0])
    while done < count:
        stop = min(max(4 * done, _FIRST_PAIRS), count)
        changes = jax.tree.map(
            lambda *parts: np.concatenate(parts), changes, changes_in(done, stop)
        )
        done = stop
        if jax.tree.all(jax.tree.map(_is_sharp, changes, values)):
            break
    return jax.tree.map(lambda change: change.mean(0), changes)


def of_each(
    job: Job,
    system: System,
    columns: dict[str, Any],
    of_runs: Callable[[Runs], PyTree],
    start: int,
    stop: int,
) -> PyTree:
    """For each of those runs, a number whose mean is the bias."""
    evaluator = chunks.evaluator_for(job.outcomes, system, points_of(columns, 0, 1))
    pair = [some_runs(evaluator, columns, start, stop, flag) for flag in (False, True)]
    if not all(runs.success.all() for runs in pair):
        raise SolveError("Some runs fail with half the step, so their bias is not known.")
    return jax.tree.map(lambda a, b: _RICHARDSON * (a - b), *map(of_runs, pair))


def _is_sharp(changes: np.ndarray, values: np.ndarray) -> bool:
    """A yes or no that has changed in no pair so far may yet in one of the next as many."""
    is_a_count = (values == np.round(values)).all(0) & (values.std(0) > 0)
    error = np.sqrt(changes.var(0) / len(changes) + is_a_count / len(changes) ** 2)
    wanted = np.maximum(_OF_ITSELF * abs(changes.mean(0)), _OF_THE_SPREAD * values.std(0))
    return not (error > wanted).any()


class _Excess(NamedTuple):
    """For each mean and then each spread."""

    bias: np.ndarray  # as a share of the spread
    error: np.ndarray

    @property
    def sureness(self) -> np.ndarray:
        """By how many standard errors the bias passes the bound."""
        return np.nan_to_num((abs(self.bias) - BIAS_BOUND) / (self.error + 1e-300), nan=-np.inf)


def check(job: Job, runs: Runs, tallies: np.ndarray, again: Callable[..., Runs]) -> None:
    """Warns if the step that was chosen leaves a bias that is clearly over the bound."""
    count = len(runs.status)
    if job.options.get("dt") is not None:
        return
    steps = (runs.t_final - float(job.t_span[0])) / np.maximum(tallies[:, 0], 1)
    if tallies[:, 1].any():
        warn_of_shortfall(float(np.median(steps)), int(tallies[:, 1].max()))
        return
    first = int(np.clip(_CHECKED_SHARE * count, _FEWEST_CHECKED, _MOST_CHECKED))
    if count < 4 * first:  # the standard error is then some thirty times the bound
        return

    def excess_in(start: int, stop: int) -> _Excess:
        coarse = _columns(jax.tree.map(lambda x: x[start:stop], runs))
        return _excess(coarse, _columns(again(start, stop, True)), centre, spread)

    sample = _columns(jax.tree.map(lambda x: x[: 16 * _MOST_CHECKED], runs))
    centre, spread = _moments(sample)
    spread += _SOLVERS_SHARE * job.options.get("rtol", 1e-8) * abs(centre)
    sureness = excess_in(0, first).sureness
    # Among many values some look bad by luck, so the suspects are tried on other runs.
    suspects = np.argsort(-sureness)[:_SUSPECTS]
    suspects = suspects[sureness[suspects] > 1]
    if not len(suspects):
        return
    excess = excess_in(first, min((1 + _CONFIRMING) * first, count))
    worst = suspects[excess.sureness[suspects].argmax()]
    if excess.sureness[worst] > _CLEARLY:
        share = abs(excess.bias[worst])
        dt = np.median(steps) * BIAS_BOUND / (share + 2 * excess.error[worst])  # for any order
        kind = ("mean", "spread")[worst // len(centre)]
        warn_the_user(
            f"The step under noise is too long: it biases the {kind} of "
            f"{_label(runs, worst % len(centre))} by about {share:.1%} of the spread between runs, "
            f"and the bound is {BIAS_BOUND:.1%}. Pass dt={dt:.1g}, and see runs.bias(fn).",
            CoarseStepWarning,
        )


def _excess(
    coarse: np.ndarray, fine: np.ndarray, centre: np.ndarray, spread: np.ndarray
) -> _Excess:
    unit = np.where(spread > 0, spread, np.inf)
    coarse, fine = (coarse - centre) / unit, (fine - centre) / unit
    changes = _RICHARDSON * np.hstack([coarse - fine, (coarse**2 - fine**2) / 2])
    bias, scatter = _moments(changes)
    pairs = np.isfinite(changes).sum(0)
    return _Excess(
        bias, np.where(pairs >= _FEWEST_CHECKED, scatter / np.sqrt(pairs + 1e-9), np.inf)
    )


def _moments(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread of each, without the NaN of runs that have ended."""
    is_known = np.isfinite(columns)
    counts = np.maximum(is_known.sum(0), 1)
    mean = np.where(is_known, columns, 0).sum(0) / counts
    with np.errstate(over="ignore"):
        return mean, np.sqrt((np.where(is_known, columns - mean, 0) ** 2).sum(0) / counts)


def _columns(runs: Runs) -> np.ndarray:
    """All that the runs hold, with a row for each."""
    leaves = jax.tree.leaves((runs.y_final, runs.t_final, runs.payoff, runs.counts, runs.saved))
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves], dtype=float)


def _label(runs: Runs, column: int) -> str:
    layout = flatten_state(jax.tree.map(lambda x: x[0], runs.y_final))[1]
    labels = [f"the final {label}" for label in layout.labels] + ["the final time", "the payoff"]
    labels += [f"the count of jump {i}" for i in range(runs.counts.shape[1])]
    return labels[column] if column < len(labels) else "a value at t_eval"
