"""How the model itself changes with time: where it steps, and how often it swings.

The best control may step where the model does, and a first mesh must not alias the seasons.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from impulsive._policy.plans.runs import Observer, Run

_GRID = 4096  # times at which swings are counted
_LEVELS = 50  # a swing of under one such part of the range is noise
_NEAR = 1e-7  # of the span: so near a time, a smooth function is straight to rounding
_MOST_BREAKS = 2000  # of each kind; a longer table is left to the integrator's own switches


class Forcing(NamedTuple):
    steps: np.ndarray  # times at which a rate or a constraint jumps
    kinks: np.ndarray  # and at which its slope does, as at a table's knots
    swings: float  # turning points, for each unit of time


def forcing_of(observer: Observer, run: Run) -> Forcing:
    ts = np.asarray(run.solution.ts)
    span = ts[-1] - ts[0]
    if not span > 0:
        return Forcing(np.zeros(0), np.zeros(0), 0.0)

    def at(t: np.ndarray, states: np.ndarray) -> np.ndarray:
        seen = run.seen(observer, t, states)
        return np.nan_to_num(np.column_stack([seen.rates, seen.path]), posinf=0, neginf=0)

    grid, frozen = np.linspace(ts[0], ts[-1], _GRID), run.states[len(ts) // 2]
    along = at(grid, frozen)
    turns = _turning_points(along)
    if not len(run.solution.events):  # jumps cut the mesh anyway
        turns = max(turns, _turning_points(run.states))
    # The integrator has stepped to each switch of the flow. Those of a constraint are searched for.
    limits = along[:, run.states.shape[1] + 1 :]
    found = _bisected(lambda t: at(t, frozen)[:, run.states.shape[1] + 1 :], grid, limits)
    times = np.append(ts, found)
    states = np.vstack([run.states, np.tile(frozen, (len(found), 1))])
    near = _NEAR * span + 64 * np.spacing(np.abs(ts).max())
    inside = (times > ts[0] + 2 * near) & (times < ts[-1] - 2 * near)
    if not inside.any():
        return Forcing(np.zeros(0), np.zeros(0), turns / span)
    times, states = times[inside], states[inside]
    a, b, c, d = (at(times + i * near / 2, states) for i in (-3, -1, 1, 3))
    before, across, after = b - a, c - b, d - c
    slope, rounding = np.abs(before) + np.abs(after), 1e-12 * np.abs(along).max(0)
    is_step = (np.abs(across) > 10 * slope + rounding).any(1)
    # Where a smooth function turns, its slope changes as much again in the next interval.
    bend = np.abs(at(times + 5 * near / 2, states) - d - after)
    is_kink = (np.abs(after - before) > 100 * bend + rounding).any(1) & ~is_step
    return Forcing(_distinct(times[is_step], near), _distinct(times[is_kink], near), turns / span)


def _distinct(times: np.ndarray, near: float) -> np.ndarray:
    times = np.sort(times)
    times = times[np.diff(times, prepend=-np.inf) > 4 * near]
    return times if len(times) <= _MOST_BREAKS else times[:0]


def _bisected(
    function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """A time in each cell of the grid in which the values change far more than beside it."""
    changes = np.pad(np.abs(np.diff(values, axis=0)), ((1, 1), (0, 0)))
    cells, columns = np.nonzero(changes[1:-1] > 4 * (changes[:-2] + changes[2:]))
    low, high, rows = grid[cells], grid[cells + 1], np.arange(len(cells))
    for _ in range(45 * bool(len(cells))):  # to rounding
        middle = (low + high) / 2
        found = function(middle)[rows, columns]
        is_before = np.abs(found - values[cells, columns]) < np.abs(
            found - values[cells + 1, columns]
        )
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return high


def _turning_points(values: np.ndarray) -> int:
    """The most that any column has."""
    ranges = np.ptp(values, axis=0)
    moving = ranges > 1e-6 * np.abs(values).max(0)
    counts = [0]
    for column in (values[:, moving] * _LEVELS / ranges[moving]).T:
        levels = np.round(column)
        levels = levels[np.diff(levels, prepend=np.inf) != 0]
        # Going back and forth between two neighbouring levels is no swing.
        turns = levels[1:-1][np.diff(np.sign(np.diff(levels))) != 0]
        counts.append(int((np.abs(np.diff(turns)) > 1).sum()))
    return max(counts)
