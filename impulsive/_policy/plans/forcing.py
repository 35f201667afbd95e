"""How the model itself changes with time: where it steps, and how often it swings.

The best control may step where the model does, and a first mesh must not alias the seasons.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from impulsive._core.system import System
from impulsive._integrate import solve
from impulsive._policy.plans.problem import Params, Problem
from impulsive._policy.plans.runs import Observer, Run

IN_SPAN, IN_SWING = 24, 4  # stages of a first mesh: over the span, and in each swing of the model
_SHARP = 4  # ranges in a stage: what changes faster gets knots of its own,
_CONTOURS = 1e-3, 0.03, 0.25, 0.5, 0.75, 0.97, 0.999  # where it passes these shares of its range
_MOST_STEPS = 100_000
_GRID = 4096  # times at which swings are counted
_LEVELS = 50  # a swing of under one such part of the range is noise
_NEAR = 1e-7  # of the span: so near a time, a smooth function is straight to rounding
_MOST_BREAKS = 2000  # of each kind; a longer table is left to the integrator's own switches


class Forcing(NamedTuple):
    steps: np.ndarray  # times at which a rate or a constraint jumps
    kinks: np.ndarray  # and at which its slope does, as at a table's knots, or all but does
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
    # The integrator has stepped to each switch, and through each peak.
    found = _stops_for_constraints(observer.problem, run, frozen)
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
    steps, finer = _distinct(times[is_step], near), np.union1d(grid, times)
    finer = finer[np.diff(finer, prepend=-np.inf) > near]
    stage = span / max(IN_SPAN, IN_SWING * turns)
    bends = np.append(times[is_kink], _around_peaks(finer, at(finer, frozen), steps, stage))
    return Forcing(steps, _distinct(bends, near), turns / span)


def _distinct(times: np.ndarray, near: float) -> np.ndarray:
    times = np.sort(times)
    times = times[np.diff(times, prepend=-np.inf) > 4 * near]
    return times if len(times) <= _MOST_BREAKS else times[:0]


def _stops_for_constraints(problem: Problem, run: Run, state: np.ndarray) -> np.ndarray:
    """The times at which the integrator stops when it follows the path constraints at that state.

    So it finds their switches and peaks, however narrow, as it does those of a flow.
    """
    if not problem.sizes.path:
        return np.zeros(0)
    ts = np.asarray(run.solution.ts)
    flowing, pulsed = (rows[0] for rows in run.controls_at(problem, ts[:1]))
    params = problem.params(run.chosen[problem.constants.places])
    params = problem.between_jumps(params, flowing, pulsed)

    def flow(t: Any, totals: Any, p: Params) -> Any:
        values = problem.path_values(t, p["state"], p["params"])
        return jnp.where(jnp.isfinite(values), values, 0)

    watcher = System(flow, params={"state": state, "params": params})
    start = np.zeros(sum(problem.sizes.path))
    found = solve(
        watcher, (ts[0], ts[-1]), start, max_steps=_MOST_STEPS, throw=False, progress=False
    )
    return np.asarray(found.ts)


def _around_peaks(
    times: np.ndarray, values: np.ndarray, steps: np.ndarray, stage: float
) -> np.ndarray:
    """Times along each rise and fall that is far too quick for a stage of that length."""
    ranges = np.ptp(values, axis=0)
    moving = ranges > 1e-6 * np.abs(values).max(0)
    shares = (values - values.min(0))[:, moving] / ranges[moving]
    near = _NEAR * (times[-1] - times[0])
    is_smooth = np.searchsorted(steps, times[:-1] - near) == np.searchsorted(
        steps, times[1:] + near
    )
    speeds = np.abs(np.diff(shares, axis=0)) / np.diff(times)[:, None]
    is_sharp = (speeds[is_smooth] * stage > _SHARP).any(0)
    crosses = np.diff(np.searchsorted(_CONTOURS, shares[:, is_sharp]), axis=0).any(1)
    return times[1:][crosses & is_smooth]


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
