"""Population size from recaptures when handled animals leave, after Gore and Prayag (1993)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_HIGHEST_ESCAPEMENT = 1 - 1e-9
_LARGEST = 1e15


@dataclass(frozen=True)
class RecaptureEstimate:
    """The population size `N` and the escapement `e`, with their profile-likelihood intervals."""

    N: float
    e: float
    N_interval: tuple[float, float]
    e_interval: tuple[float, float]


class _Counts(NamedTuple):
    R: float
    n1: float
    m1: float
    n2: float
    m2: float

    def marked(self, e: float) -> np.ndarray:
        """How many marked animals are present at each sample."""
        first = self.R * (1 - e)
        return np.array([first, first + self.n1 - self.m1 - self.n1 * e])

    def deviance(self, N: float, e: float) -> float:
        from scipy.special import xlog1py, xlogy

        chances = np.clip(self.marked(e) / N, 1e-300, 1 - 1e-15)
        hits, misses = (
            np.array([self.m1, self.m2]),
            np.array([self.n1 - self.m1, self.n2 - self.m2]),
        )
        return float(-2 * (xlogy(hits, chances) + xlog1py(misses, -chances)).sum())

    def smallest_size(self, e: float) -> float:
        return max(self.R, self.n1, self.n2, *self.marked(e))

    def highest_escapement(self) -> float:
        """Beyond it, fewer than no marked animals would be left for the second sample."""
        return min((self.R + self.n1 - self.m1) / (self.R + self.n1), _HIGHEST_ESCAPEMENT)


def estimate_from_recaptures(
    R: int, n1: int, m1: int, n2: int, m2: int, *, escapement: bool = True, level: float = 0.95
) -> RecaptureEstimate:
    """Estimate a population's size by maximum likelihood, from marking and two later samples.

    A fraction e of the animals handled leaves and is replaced. The samples are binomial, with
    chances p1 = R (1 - e)/N and p2 = (R (1 - e) + n1 - m1 - n1 e)/N of meeting a marked animal.

    Parameters
    ----------
    R : int
        How many were marked at first.
    n1, m1, n2, m2 : int
        The size of each sample, and how many in it were marked. The first sample is marked too.
    escapement : bool
        With False, fit the standard model, e = 0.
    level : float
        The confidence level of the intervals.
    """
    from scipy.stats import chi2

    counts = _Counts(R, n1, m1, n2, m2)
    _check(counts, escapement, level)
    top = counts.highest_escapement() if escapement else 0.0

    def best_size(e: float) -> tuple[float, float]:
        limits = np.log([counts.smallest_size(e), _LARGEST])
        log_size, least = _lowest(lambda log_size: counts.deviance(np.exp(log_size), e), *limits)
        return float(np.exp(log_size)), least

    def at_size(log_size: float) -> float:
        N = np.exp(log_size)
        low = min(max((R + n1 - m1 - N) / (R + n1), 0), top)  # or more would be marked than exist
        return _lowest(lambda e: counts.deviance(N, e), low, top)[1]

    e = _lowest(lambda e: best_size(e)[1], 0, top)[0]
    N, least = best_size(e)
    if escapement:
        # Where both chances can equal the observed shares, they do, and that is exact.
        gained = (m2 / n2 * n1 / m1 - 1) * R
        exact = (n1 - m1 - gained) / (n1 - gained) if gained < n1 - m1 else -1
        if exact >= 0 and R * (1 - exact) * n1 / m1 >= counts.smallest_size(exact):
            N, e = R * (1 - exact) * n1 / m1, exact
    limit = least + chi2.ppf(level, 1)
    sizes = _interval(at_size, np.log(N), np.log([counts.smallest_size(top), _LARGEST]), limit)
    shares = _interval(lambda e: best_size(e)[1], e, np.array([0, top]), limit)
    return RecaptureEstimate(N, e, (float(np.exp(sizes[0])), float(np.exp(sizes[1]))), shares)


def _check(counts: _Counts, escapement: bool, level: float) -> None:
    R, n1, m1, n2, m2 = counts
    for name, count in counts._asdict().items():
        least = 0 if name[0] == "m" else 1
        if not (isinstance(count, int | float | np.integer) and count >= least and count % 1 == 0):
            raise ValueError(f"{name} must be a whole number, {least} or more, not {count!r}.")
    if m1 > R or m2 > R + n1 - m1:
        raise ValueError(
            f"There are more recaptures than marks: m1 = {m1} of {R} marked, and m2 = {m2} of "
            f"{R + n1 - m1}. Check the counts; their order is R, n1, m1, n2, m2."
        )
    if m1 > n1 or m2 > n2:
        raise ValueError(
            "A sample has more recaptures than animals. The order is R, n1, m1, n2, m2."
        )
    if m1 + m2 == 0:
        raise ValueError("With no recaptures the population could be any size. Mark or catch more.")
    if m1 == 0 and escapement:
        raise ValueError(
            "With no recaptures in the first sample, escapement cannot be told from size. Pass "
            "escapement=False, or catch more."
        )
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, as 0.95 is, not {level}.")


def _lowest(function: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """The minimum of a function with one dip, which may be at an end."""
    from scipy.optimize import minimize_scalar

    inner = minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-11}).x
    value, x = min((function(x), x) for x in (low, inner, high))
    return float(x), value


def _interval(
    deviance: Callable[[float], float], best: float, ends: np.ndarray, limit: float
) -> tuple[float, float]:
    from scipy.optimize import brentq

    excess = lambda x: deviance(x) - limit
    low, high = (float(end if excess(end) <= 0 else brentq(excess, best, end)) for end in ends)
    return low, high
