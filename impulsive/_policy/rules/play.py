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
    surprise: float = 0.0  # the part of that error that the sample's own scatter does not explain
    coarseness: float = 0.0  # the error from interpolating between the states

    @property
    def disagrees(self) -> bool:
        return abs(self.gap) > _TOLERATED + _CLEARLY * np.hypot(self.gap_error, self.scatter)

    def wants_more_runs(self, last: "Review | None") -> bool:
        """A gap that more runs did not narrow is the grid's."""
        may_close = self.disagrees and (last is None or abs(self.gap) < abs(last.gap) / 2)
        return may_close or max(self.loss, self.surprise) > _WANTED

    def doubts(self, runs: int) -> list[str]:
        doubts = []
        if (loss := max(self.loss, self.surprise)) > _TOLERATED:
            doubts.append(
                f"{runs:,} runs are too few to rank the choices, as happens with rare events: "
                f"another rule may be worth {loss:.0%} more. Pass a larger n."
            )
        if self.disagrees:
            doubts.append(
                f"When it is played, the rule earns {'more' if self.gap > 0 else 'less'} than its "
                f"value says, by {abs(self.gap):.0%} of the greatest value, so it may not be the "
                f"best. Use a finer grid of states{', or a larger n' * (runs > 1)}."
            )
        elif self.coarseness > 2 * _TOLERATED:
            doubts.append(
                f"Interpolating between the states puts the values out by about "
                f"{self.coarseness:.0%} of the greatest. Use a finer grid of states."
            )
        return doubts


class _Play(NamedTuple):
    gaps: np.ndarray  # what each path from each start earned over its value
    weight: float  # the standard deviation of a gap, over that of one period's residual
    betweenness: np.ndarray  # for each axis: the mean of s (1 - s), at a share s across a cell


def reviewed(problem: Problem, tables: Tables, runs: int) -> Review:
    size = problem.states.size
    scale = abs(tables.values[:size]).max() or 1.0
    gaps, weight, betweenness = _played(problem, tables, runs > 1)
    if runs == 1:
        errors = np.full_like(tables.values, np.sqrt((gaps**2).mean()))
        return Review(errors, 0, 0, gaps.mean() / scale, 0)
    gap, gap_error = gaps.mean(), np.sqrt(gaps.var(1, ddof=1).mean() / gaps.size)
    residuals, gains = _on_fresh_draws(problem, tables, runs)
    sags = problem.factor * (tables.moves @ _sags(problem.states, tables.values, betweenness))
    totals = _over_time(problem, tables, np.column_stack([gains, sags, residuals]))
    losses, coarseness = totals[:, 0], abs(totals[:, 1])
    scatter = totals[:, 2:].std(1, ddof=1) / np.sqrt(residuals.shape[1])
    known = np.hypot(scatter, coarseness)
    foreseen = weight * residuals.std(1).max() * np.sqrt(runs / residuals.shape[1] / gaps.size)
    surprise = max(gap_error - _CLEARLY / 2 * foreseen, 0)
    shown = max(gap**2 - (2 * gap_error) ** 2 - known[:size].mean() ** 2, surprise**2)
    share = lambda x: float(np.ravel(x)[:size].mean() / scale)
    shares = map(share, (scatter, losses, gap, gap_error, surprise, coarseness))
    return Review(np.sqrt(known**2 + shown), *shares)


def _sags(states: States, values: np.ndarray, betweenness: np.ndarray) -> np.ndarray:
    """By how much a straight line misses the first decision's value, near each state."""
    table, sags = values[: states.size].reshape(states.shape), np.zeros(states.shape)
    for i, axis in enumerate(states.axes):
        if len(axis) < 3:
            continue
        steps, rows = np.diff(axis), np.moveaxis(table, i, -1)
        bends = np.diff(np.diff(rows) / steps) * (steps[1:] + steps[:-1]) / 2
        for end in 0, -1:  # the value may well step at an edge that holds the state
            bends[..., end] *= (i, end) not in states.sealed
        bends = np.concatenate([0 * bends[..., :1], bends, 0 * bends[..., :1]], -1)
        sags += np.moveaxis(bends, -1, i) * betweenness[i] / 2
    return sags.ravel()


def _worth(problem: Problem, tables: Tables, landing: Landing, k: int) -> np.ndarray:
    """Of periods that began at decision `k`."""
    if k + 1 == problem.horizon:
        return landing.payoff
    offset = (k + 1) * problem.states.size * (problem.horizon is not None)
    later = problem.states.interpolated(tables.values, landing.y, offset)
    return landing.payoff + problem.factor * np.where(landing.goes_on, later, 0)


def _played(problem: Problem, tables: Tables, is_random: bool) -> _Play:
    """Late periods stand for all the rest."""
    sampler, states, factor, horizon, _ = problem
    given = states.given.ravel()
    starts = np.random.default_rng(0).permutation(given)[:_STARTS]
    paths = _PATHS // len(starts) if is_random else 1
    y = np.repeat(states.points[starts], paths, 0)
    goes_on, residuals, betweenness = np.ones(len(y), bool), [], []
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
        shares = states.located(y)[1].clip(0, 1)
        betweenness.append((shares * (1 - shares)).mean(0))
    weights = factor ** np.arange(periods)
    rest = factor**periods / (1 - factor) if horizon is None else 0
    rest += (factor ** np.arange(periods, horizon or 0)).sum()
    weights[periods // 2 :] += rest / len(weights[periods // 2 :])
    gaps = (weights @ np.array(residuals)).reshape(len(starts), paths)
    return _Play(gaps, np.sqrt((weights**2).sum()), np.mean(betweenness, 0))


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
