"""From a plain solve to a first mesh, cut into phases at the firings that the solve met."""

from typing import Any, NamedTuple

import numpy as np

from impulsive._core.triggers import Guarded
from impulsive._policy.plans import bernstein, schedules
from impulsive._policy.plans.draft import Draft, Ending, Stages
from impulsive._policy.plans.forcing import IN_SPAN, IN_SWING, Forcing
from impulsive._policy.plans.problem import Problem
from impulsive._policy.plans.runs import Observer, Run, flat_rows
from impulsive._policy.plans.schedules import NONE

_IN_PHASE = 6  # stages of a first mesh
_MOST_AT_FIRST = 1000
_UNEVEN = 0.05  # of a stage
_INSTANT = 8 * np.finfo(float).eps  # as the integrator's
_AT_ZERO = 1e-6  # of a guard's range


class _Stop(NamedTuple):
    t: float
    ending: Ending
    jump: int = NONE
    k: int = 0
    timer: int = NONE


def drafted(observer: Observer, run: Run, forcing: Forcing, density: int = 1) -> Draft:
    problem, solution = observer.problem, run.solution
    constants = run.chosen[problem.constants.places]
    stops = _with_breaks(problem, _stops(problem, run), forcing)
    times, endings, jumps, ks, timers = map(np.array, zip(*stops, strict=True))
    starts = np.append(problem.t0, times[:-1])
    counts = _counts(problem, times - starts, forcing, density)
    counts[endings == Ending.TIED] = 1
    stop = np.arange(len(stops)).repeat(counts)
    place = np.arange(len(stop)) - (np.cumsum(counts) - counts)[stop]
    # Uneven, so that no knot falls on a switch of the model only because both are round numbers.
    uneven = place + _UNEVEN * np.sin(place)
    start = starts[stop] + (times - starts)[stop] * uneven / counts[stop]
    end = np.append(start[1:], start[-1])
    is_last = place == counts[stop] - 1
    jump = np.where(is_last, jumps[stop], NONE)
    # The states need be only roughly right, as the optimiser closes the gaps.
    state = np.column_stack([np.interp(start, solution.ts, column) for column in run.states.T])
    state[0] = problem.y0
    state[1:][jump[:-1] != NONE] = flat_rows(solution.events.after)
    flowing = run.controls_at(problem, (start + end) / 2)[0]
    flowing = np.repeat(flowing[..., None], bernstein.DEGREE + 1, 2)
    stages = Stages(
        start=start,
        end=end,
        ending=np.where(is_last, endings[stop], Ending.INNER),
        jump=jump,
        k=np.where(is_last, ks[stop], 0),
        timer=np.where(is_last, timers[stop], NONE),
        state=state,
        flowing=flowing,
        held=np.zeros(flowing.shape, int),
        pulsed=run.controls_at(problem, end)[1],
        sides=_sides(observer, run, (start + end) / 2),
        error=np.full(len(stop), np.inf),
    )
    return Draft(stages, constants, _pending(problem, run), is_rough=True)


def fires_as_planned(run: Run, draft: Draft) -> bool:
    events, stages = run.solution.events, draft.stages
    fires = stages.jump != NONE
    planned = stages.jump[fires], stages.k[fires]
    return run.has_ended and all(map(np.array_equal, planned, (events.index, events.k)))


def _stops(problem: Problem, run: Run) -> list[_Stop]:
    """Each firing, the span's end if it is reached, and the stop that stands for the end."""
    events, jumps = run.solution.events, problem.system.jumps
    constants = run.chosen[problem.constants.places]
    # Times that agree at other constants too are one instant, or do not depend on them.
    inward = np.where(problem.constants.high - constants < constants - problem.constants.low, -1, 1)
    shares = np.random.default_rng(0).uniform(0.01, 0.02, len(constants))
    params = problem.params(constants)
    others = problem.params(constants + inward * shares * problem.constants.width)
    index, ks = np.asarray(events.index), np.asarray(events.k)
    due, due_otherwise = np.full((2, len(index)), np.nan)
    for i, jump in enumerate(jumps):
        if not isinstance(jump.trigger, Guarded):
            due[index == i] = schedules.due(jump, params, ks[index == i])
            due_otherwise[index == i] = schedules.due(jump, others, ks[index == i])
    log: list[Any] = list(zip(np.asarray(events.ts), index, ks, due, due_otherwise, strict=True))
    if run.solution.status == 0:
        log.append((run.solution.t_final, NONE, 0, *map(problem.horizon, (params, others))))
    stops: list[_Stop] = []
    latest = latest_otherwise = problem.t0
    for t, jump, k, own, otherwise in log:
        is_guard = np.isnan(own)
        if _is_same(t, latest) and (is_guard or _is_same(otherwise, latest_otherwise)):
            stops.append(_Stop(latest, Ending.TIED, jump, k))
            continue
        latest, latest_otherwise = max(float(t), latest), otherwise
        if is_guard:
            ending = Ending.DELAY if jump in problem.markers else Ending.GUARD
            stops.append(_Stop(latest, ending, jump, k))
        else:
            ending = Ending.FIXED if own == otherwise else Ending.DUE
            stops.append(_Stop(latest, ending, jump, k, len(jumps) if jump == NONE else jump))
    return [*stops, _Stop(latest, Ending.TIED)]


def _is_same(t: float, other: float) -> bool:
    return bool(abs(t - other) <= _INSTANT * max(abs(t), abs(other)))


def _with_breaks(problem: Problem, stops: list[_Stop], forcing: Forcing) -> list[_Stop]:
    if not (problem.flowing.size or problem.sizes.path):
        return stops
    # A knot bars the way of a time that moves, and a kink does not need one so badly.
    moves = any(stop.ending in (Ending.DUE, Ending.GUARD, Ending.DELAY) for stop in stops)
    breaks = (
        forcing.steps
        if moves or not problem.flowing.size
        else np.append(forcing.steps, forcing.kinks)
    )
    times = np.array([problem.t0, *(stop.t for stop in stops)])
    breaks = breaks[(breaks > times[0]) & (breaks < times[-1])]
    after = np.searchsorted(times, breaks)
    gaps = np.minimum(breaks - times[after - 1], times[after] - breaks)
    more = [_Stop(t, Ending.FIXED) for t in breaks[gaps > 1e-8 * (times[-1] - times[0])]]
    return sorted(stops + more, key=lambda stop: stop.t)


def _counts(problem: Problem, lengths: np.ndarray, forcing: Forcing, density: int) -> np.ndarray:
    """How many stages each phase starts with."""
    sizes, span = problem.sizes, lengths.sum() or 1
    if not (problem.flowing.size or sum(sizes.path + sizes.guards)):
        return np.ones(len(lengths), int)
    total = np.clip(IN_SWING * forcing.swings * span, IN_SPAN, _MOST_AT_FIRST)
    least = np.clip(_MOST_AT_FIRST // len(lengths), 1, _IN_PHASE if problem.flowing.size else 1)
    return density * np.maximum(np.round(total * lengths / span), least).astype(int)


def _pending(problem: Problem, run: Run) -> np.ndarray:
    params = problem.params(run.chosen[problem.constants.places])
    end = float(run.solution.t_final)
    end += _INSTANT * max(abs(end), abs(problem.t0))
    ks = [schedules.next_after(jump, params, end) for jump in problem.system.jumps]
    is_cut_short = run.solution.status != 0 and np.isfinite(problem.horizon(params))
    return np.array([*ks, 0 if is_cut_short else NONE])


def _sides(observer: Observer, run: Run, middles: np.ndarray) -> np.ndarray:
    """For each stage and guard: the side from which it would fire, if it stays there in that phase.

    One that crosses without firing is left free. If it then fires, the plan's check finds out.
    """
    problem, ts = observer.problem, np.asarray(run.solution.ts)
    pairs = zip(problem.system.jumps, problem.sizes.guards, strict=True)
    directions = [
        getattr(jump.trigger, "direction", 0) for jump, size in pairs for _ in range(size)
    ]
    if not directions:
        return np.zeros((len(middles), 0))
    firings = np.asarray(run.solution.events.ts)
    # The middle of each step, so that no point lies on a firing.
    is_step = np.diff(ts) > 0
    t, states = (((x[1:] + x[:-1]) / 2)[is_step] for x in (ts, run.states))
    levels = run.seen(observer, t, states).guards if len(t) else np.zeros((0, len(directions)))
    near = _AT_ZERO * np.abs(levels).max(0, initial=0)
    above, below = np.zeros((2, len(firings) + 1, len(directions)), bool)
    np.logical_or.at(above, np.searchsorted(firings, t), levels > near)
    np.logical_or.at(below, np.searchsorted(firings, t), levels < -near)
    sides = above.astype(float) - below
    return np.where(sides * directions > 0, 0, sides)[np.searchsorted(firings, middles)]
