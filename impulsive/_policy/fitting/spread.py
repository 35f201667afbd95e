"""A fit's uncertainty as a distribution: normal, in each parameter or its log, and cut at bounds.

A function of the parameters is estimated from its values at Sobol' points of that distribution,
which needs no derivative, and follows a curve or a step.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from impulsive._core.arrays import PyTree, check_count
from impulsive._core.estimate import Estimate
from impulsive._core.system import System
from impulsive._policy.box import Box, Free
from impulsive._policy.objective import Function
from impulsive._policy.sweep import sweep

_POINTS = 2048  # an interval's ends are then right to about 1 % of its width
_MOST_ROUNDS = 1000  # of draws, of which those outside the bounds are dropped
_PROBED = 2  # standard errors away, where the likelihood is compared with a parabola


class Spread(NamedTuple):
    free: Free
    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    covariance: np.ndarray  # NaN for a value on its bound, and infinite for one not identified
    is_log: np.ndarray
    observations: float = np.inf  # if their sigma was estimated from so many
    freedom: float = np.inf
    has_a_density: np.ndarray | bool = False  # from a prior

    @property
    def is_known(self) -> np.ndarray:
        return np.isfinite(np.diag(self.covariance))

    def moved(self, changes: np.ndarray) -> np.ndarray:
        """The values after changes that are these to the first order."""
        with np.errstate(over="ignore"):
            factors = np.exp(changes * self.is_log / np.where(self.is_log, self.centre, 1))
        return np.where(self.is_log, self.centre * factors, self.centre + changes)

    def inside(self, unit: np.ndarray) -> np.ndarray:
        """The values for rows of standard normal numbers, less those that break a bound."""
        changes = np.zeros(unit.shape)
        known = self.is_known
        changes[:, known] = unit[:, known] @ root_of(self.covariance[np.ix_(known, known)]).T
        # The peak of a density is not that of its log's: a lognormal's median is above its mode.
        pulls = (self.is_log & self.has_a_density) / np.where(self.is_log, self.centre, 1)
        changes[:, known] += self.covariance[np.ix_(known, known)] @ pulls[known]
        values = self.moved(changes)
        return values[((values >= self.low) & (values <= self.high)).all(1)]

    def names_of(self, chosen: np.ndarray) -> str:
        flags = self.free.named(chosen)
        return ", ".join(name for name in flags if any(map(np.any, jax.tree.leaves(flags[name]))))


def root_of(covariance: np.ndarray) -> np.ndarray:
    """A matrix R with R R' equal to it, whatever the units."""
    errors = np.sqrt(np.diag(covariance))
    errors = np.where(errors > 0, errors, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    return errors[:, None] * (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1]


def spread_of(
    box: Box, z: np.ndarray, covariance: np.ndarray, costs: Callable[[np.ndarray], np.ndarray]
) -> Spread:
    """On the scale on which the likelihood is most like a parabola. `costs` takes rows of `z`."""
    centre = box.values(z)
    plain = Spread(box.free, box.low, box.high, centre, covariance, np.zeros(len(z), bool))
    known = plain.is_known & (np.diag(covariance) > 0)
    positive = (box.low >= 0) & (centre > 0)
    if not (known & positive).any():
        return plain
    # Each parameter in turn moves, and the others follow it as they are correlated.
    ridges = np.where(known, covariance[known], 0) / np.sqrt(np.diag(covariance)[known])[:, None]
    changes = _PROBED * np.concatenate([ridges, -ridges])

    def misfit(spread: Spread) -> float:
        values = spread.moved(changes)
        found = costs(box.coordinates(np.vstack([centre, values])))
        reached = np.sqrt(2 * np.maximum(found[1:] - found[0], 0))
        return float(np.minimum(np.abs(np.nan_to_num(reached, nan=np.inf) - _PROBED), 10).sum())

    scales = {tuple(x): x for x in (plain.is_log, box.is_log & positive, positive)}
    return min((plain._replace(is_log=is_log) for is_log in scales.values()), key=misfit)


def draws_from(spread: Spread, n: int, seed: int) -> dict[str, PyTree]:
    check_count(n, "n")
    if loose := spread.names_of(np.isinf(np.diag(spread.covariance))):
        raise ValueError(
            f"The data do not identify {loose}, so there is nothing to draw from. Fix some of "
            "them, or give them priors."
        )
    if held := spread.names_of(~spread.is_known & (spread.low < spread.high)):
        warnings.warn(
            f"Every draw has {held} at its bound, where it has no standard error, so the draws are "
            "too alike. Widen the bound, or give it a prior.",
            stacklevel=3,
        )
    random = np.random.default_rng(seed)
    kept = np.empty((0, len(spread.centre)))
    for _ in range(_MOST_ROUNDS):
        unit = random.standard_normal((max(n, _POINTS), len(spread.centre)))
        kept = np.concatenate([kept, spread.inside(unit)])
        if len(kept) >= n:
            return spread.free.named(kept[:n])
    raise _too_vague()


def estimate_from(spread: Spread, fn: Function, system: System, level: float) -> Estimate:
    from scipy.special import ndtri, stdtrit
    from scipy.stats import qmc

    structure: PyTree
    value, structure = jax.tree.flatten(fn(system))
    value = [np.asarray(leaf, float) for leaf in value]
    size = len(spread.centre)
    unit = ndtri(qmc.Sobol(size, seed=0).random(_POINTS))
    tails = np.array([1 - level, 1 + level]) / 2
    widening = 1.0
    if np.isfinite(spread.freedom):  # Student's t, for a sigma that is itself uncertain
        widening = stdtrit(spread.freedom, tails[1]) / ndtri(tails[1])
        widening *= np.sqrt(spread.observations / spread.freedom)
    groups = [spread.inside(unit), spread.inside(widening * unit), _probes(spread)]
    if min(map(len, groups[:2])) < _POINTS / 50:
        raise _too_vague()
    leaves = _evaluated(fn, system, spread.free, np.concatenate(groups))
    parts, failed, is_doubtful = [], 0.0, False
    for best, leaf in zip(value, leaves, strict=True):
        usual, widened, probed = np.split(leaf, np.cumsum([len(group) for group in groups[:2]]))
        failed = max(failed, np.max(np.isnan(usual).mean(0) * ~np.isnan(best), initial=0))
        is_open = ~np.isclose(probed[1:], probed[0], rtol=1e-9, atol=0, equal_nan=True).all(0)
        is_doubtful |= bool(is_open.any())
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = np.nanstd(usual, axis=0), *np.nanquantile(widened, tails, axis=0)
        parts.append([best[()], *(np.where(is_open, np.nan, x)[()] for x in found)])
    if is_doubtful:
        unknown = spread.names_of(~spread.is_known & (spread.low < spread.high))
        warnings.warn(
            f"This value depends on a parameter that is at its bound or not identified "
            f"({unknown}), so its error is NaN. Fix that parameter, or give it a prior.",
            stacklevel=3,
        )
    if failed:
        warnings.warn(
            f"fn failed or gave NaN for {failed:.1%} of the plausible parameters. The error and "
            "the interval are those of the rest, and may be too small.",
            stacklevel=3,
        )
    return Estimate(*(structure.unflatten(column) for column in zip(*parts, strict=True)))


def _probes(spread: Spread) -> np.ndarray:
    """The fit, and then points that show whether a function reads what has no standard error."""
    size = np.where(spread.centre != 0, np.abs(spread.centre), 1)
    steps = 0.01 * np.minimum(spread.high - spread.low, size)
    steps = np.where(spread.centre + steps <= spread.high, steps, -steps)
    return np.vstack([spread.centre, spread.centre + np.diag(steps)[~spread.is_known]])


def _evaluated(fn: Function, system: System, free: Free, values: np.ndarray) -> list[np.ndarray]:
    try:
        found = sweep(fn, system, free.named(values), paired=True).values
    except TypeError as error:
        if not isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise
        # It ran plainly at the best fit, so it is NumPy's or SciPy's, and cannot be compiled.
        rows = [jax.tree.leaves(fn(system.replace(**free.named(row)))) for row in values]
        found = [np.array(column) for column in zip(*rows, strict=True)]
    return [np.asarray(leaf, float) for leaf in jax.tree.leaves(found)]


def _too_vague() -> ValueError:
    return ValueError(
        "The fit's uncertainty is far wider than its bounds, so the data say little about these "
        "parameters. Fix some of them, or give them priors."
    )
