"""A rule, played on draws that it has not seen, and off the grid that it was worked out on.

A choice that is best on a sample flatters its own value (Smith and Winkler, The optimizer's curse,
Management Science 52, 2006). Everything here is a mean of the Bellman residual: a period's payoff,
plus the discounted value where it lands, less the value where it began.
"""

from typing import Any, NamedTuple

import numpy as np

from impulsive._policy.rules.grids import States
from impulsive._policy.rules.transitions import Landing, Sampler

_FRESH, _PLAYED = 2**30, 2**30 + 2**29  # the numbers of the first such runs
_BATCHES = 32
_RIVALS = 6  # spread over the choices, besides the runner-up
_STARTS, _PATHS, _PERIODS = 32, 1024, 48  # of the play
_WANTED, _TOLERATED = 0.002, 0.01  # errors, as a share of the greatest value
_CLEARLY = 4  # standard errors


class Problem(NamedTuple):
    sampler: Sampler
    states: States
    factor: float  # of discount, for a period
    horizon: int | None
    rounds: int  # how many periods are unlike each other


class Tables(NamedTuple):
    values: np.ndarray  # for each decision, and in it each state
    regrets: np.ndarray  # of each choice there
    moves: Any  # the chances from state to state after the first decision, as a sparse matrix


class Review(NamedTuple):
    """All but `errors` are shares of the greatest value, and means over the states."""

    errors: np.ndarray  # of the values
    scatter: float  # of the values, between samples of that size
    loss: float  # that another choice may well avoid
    gap: float  # by which the play earned more than the values say
    gap_error: float

    @property
    def disagrees(self) -> bool:
        return abs(self.gap) > _TOLERATED + _CLEARLY * np.hypot(self.gap_error, self.scatter)

    def wants_more_runs(self, last: "Review | None") -> bool:
        """A gap that more runs did not narrow is the grid's."""
        may_close = self.disagrees and (last is None or abs(self.gap) < abs(last.gap) / 2)
        return may_close or self.loss > _WANTED

    def doubts(self, runs: int) -> list[str]:
        doubts = []
        if self.loss > _TOLERATED:
            doubts.append(
                f"{runs:,} runs are too few to rank the choices, as happens with rare events: "
                f"another rule may be worth {self.loss:.0%} more. Pass a larger n."
            )
        if self.disagrees:
            doubts.append(
                f"When it is played, the rule earns {'more' if self.gap > 0 else 'less'} than its "
                f"value says, by {abs(self.gap):.0%} of the greatest value, so it may not be the "
                f"best. Use a finer grid of states{', or a larger n' * (runs > 1)}."
            )
        return doubts


def reviewed(problem: Problem, tables: Tables, runs: int) -> Review:
    size = problem.states.size
    scale = abs(tables.values[:size]).max() or 1.0
    gaps = _played(problem, tables, runs > 1)
    if runs == 1:
        errors = np.full_like(tables.values, np.sqrt((gaps**2).mean()))
        return Review(errors, 0, 0, gaps.mean() / scale, 0)
    gap, gap_error = gaps.mean(), np.sqrt(gaps.var(1, ddof=1).mean() / gaps.size)
    residuals, gains = _on_fresh_draws(problem, tables, runs)
    batches = residuals.shape[1]
    totals = _over_time(problem, tables, np.column_stack([residuals, gains]))
    scatter = totals[:, :-1].std(1, ddof=1) / np.sqrt(batches)
    shown = np.sqrt(max(gap**2 - (2 * gap_error) ** 2 - scatter[:size].mean() ** 2, 0))
    shares = np.array([scatter[:size].mean(), totals[:size, -1].mean(), gap, gap_error]) / scale
    return Review(np.hypot(scatter, shown), *shares)


def _worth(problem: Problem, tables: Tables, landing: Landing, k: int) -> np.ndarray:
    """Of periods that began at decision `k`."""
    if k + 1 == problem.horizon:
        return landing.payoff
    offset = (k + 1) * problem.states.size * (problem.horizon is not None)
    later = problem.states.interpolated(tables.values, landing.y, offset)
    return landing.payoff + problem.factor * np.where(landing.goes_on, later, 0)


def _played(problem: Problem, tables: Tables, is_random: bool) -> np.ndarray:
    """What each path from each start earned over its value. Late periods stand for all the rest."""
    sampler, states, factor, horizon, _ = problem
    given = states.given.ravel()
    starts = np.random.default_rng(0).permutation(given)[:_STARTS]
    paths = _PATHS // len(starts) if is_random else 1
    y = np.repeat(states.points[starts], paths, 0)
    goes_on, residuals = np.ones(len(y), bool), []
    periods = min(horizon or _PERIODS, _PERIODS)
    for k in range(periods):
        offset = k * states.size * (horizon is not None)
        choices = states.interpolated(tables.regrets, y, offset).argmin(-1)
        runs = _PLAYED + k * len(y) + np.arange(len(y))
        landing = sampler.landings(y, choices, k * (problem.rounds > 1), runs)
        residual = _worth(problem, tables, landing, k) - states.interpolated(
            tables.values, y, offset
        )
        residuals.append(np.where(goes_on & np.isfinite(residual), residual, 0))
        goes_on &= landing.goes_on
        y = np.where(goes_on[:, None], landing.y, y)
    weights = factor ** np.arange(periods)
    rest = factor**periods / (1 - factor) if horizon is None else 0
    rest += (factor ** np.arange(periods, horizon or 0)).sum()
    weights[periods // 2 :] += rest / len(weights[periods // 2 :])
    return (weights @ np.array(residuals)).reshape(len(starts), paths)


def _on_fresh_draws(problem: Problem, tables: Tables, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """For each state: its choice's residual in each batch, and the most that a rival may gain."""
    states, count = problem.states, problem.sampler.period.choices.size
    ranks = np.argpartition(tables.regrets[: states.size], min(1, count - 1), axis=1)[:, :2]
    spread = np.unique(np.linspace(0, count - 1, _RIVALS).round().astype(int))
    choices = np.column_stack(
        [ranks[:, : 1 + (count > _RIVALS)], np.tile(spread, (states.size, 1))]
    )
    pairs = (count * np.arange(states.size)[:, None] + choices).ravel()
    batches = min(_BATCHES, runs)
    runs -= runs % batches
    with problem.sampler.in_chunks(states, pairs, 0, range(_FRESH, _FRESH + runs)) as landings:
        means = [
            _worth(problem, tables, x, 0).reshape(-1, runs // batches).mean(1) for x in landings
        ]
    worths = np.concatenate(means).reshape(*choices.shape, batches)
    gains = worths[:, 1:] - worths[:, :1]
    hoped = gains.mean(2) + 2 * gains.std(2, ddof=1) / np.sqrt(batches)
    residuals = worths[:, 0] - tables.values[: states.size, None]
    return np.nan_to_num(residuals), np.nan_to_num(hoped).max(1).clip(0)


def _over_time(problem: Problem, tables: Tables, each_period: np.ndarray) -> np.ndarray:
    """The discounted sums along the rule's paths, from each decision and state."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if problem.horizon is None:
        matrix = sparse.eye_array(len(each_period)) - problem.factor * tables.moves
        return splu(matrix.tocsc()).solve(each_period)
    sums = [each_period]
    for _ in range(problem.horizon - 1):
        sums.append(each_period + problem.factor * (tables.moves @ sums[-1]))
    return np.concatenate(sums[::-1])
