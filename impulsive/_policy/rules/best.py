"""The best rule of any shape."""

import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from impulsive._core.arrays import PyTree, check_count, is_numeric, is_plain
from impulsive._core.failures import SolveError
from impulsive._core.progress import progress_bar
from impulsive._core.system import System, check_system, jump_label, unknown_name
from impulsive._core.triggers import Every
from impulsive._integrate import Inputs, Periodic, prepare
from impulsive._policy.rules import play, programme
from impulsive._policy.rules.grids import Choices, States
from impulsive._policy.rules.play import Problem, Tables
from impulsive._policy.rules.rule import Rule
from impulsive._policy.rules.transitions import (
    Period,
    Sampler,
    Transitions,
    check_memory,
    for_one_period,
)
from impulsive._policy.sweep import axes_of
from impulsive._tracing.smoothness import is_moved

_OPTIONS = "rtol", "atol", "solver", "max_step", "max_steps", "dt", "client"
_RUNS_IN_ALL, _FEWEST_RUNS, _MOST_RUNS = 2e7, 100, 2000  # by default
# The long-run mean is the limit of a vanishing discount, which also suits a stock that can die out.
_VANISHING = 1e-6
_OFTEN = 0.01
_MORE = 4  # times the runs, if they were too few


def best_rule(
    system: System,
    choices: Mapping[str, Any],
    states: PyTree,
    *,
    discount: float,
    horizon: int | None = None,
    n: int | None = None,
    seed: Any = 0,
    progress: bool | None = None,
    **options: Any,
) -> Rule:
    """Find what to choose in each state, by dynamic programming.

    At each firing of the system's first `Every` jump, just before its effect, a manager sees the
    state, and sets the parameters in `choices` until the next.

    Parameters
    ----------
    system : System
        It may be random. Its payoffs are undiscounted.
    choices : dict
        The values that each parameter may take. Every combination is tried.
    states : laid out as the state
        A rising 1-d grid for each component. Values between are interpolated.
    discount : float
        A rate per unit of time. With no horizon, 0 asks for the best long-run mean.
    horizon : int, optional
        The number of decisions; by default there is no end.
    n : int, optional
        Runs from each state and choice, if the system is random. All see the same draws. By
        default they are as many as it takes to rank the choices, as far as the grid's size allows.
    seed : int
    progress : bool, optional
        Show a progress bar. By default one appears after a few seconds.
    **options
        `rtol`, `atol`, `solver`, `max_step`, `max_steps` and `dt`, as for `solve`; and `client`.

    Returns
    -------
    Rule
    """
    check_system(system, 'best_rule(system, {"E": values}, states, discount=0.05)')
    _check_numbers(discount, horizon, n, options)
    if not is_plain(system):
        raise TypeError("best_rule cannot run under jit, vmap or grad, or in an objective.")
    grid, own = States.of(states), Choices(axes_of(system, choices, False, "choices"))
    system.replace(**own.axes)  # which refuses values outside its ranges
    pairs = grid.size * own.size
    check_memory(pairs * (64.0 + 12 * 2 ** len(grid.axes) + 4 * (horizon or 1)))
    deciding, start, length, acts_between, reads_time = _decisions(system, grid, own)
    count = getattr(system.jumps[deciding].trigger, "count", None)
    horizon = horizon if count is None else min(horizon or count, count)
    client = options.pop("client", None)
    period = Period(grid.layout, own, start, length, seed, options)
    sampler = Sampler(period, for_one_period(system, deciding, length, float(discount)), client)
    differs = sampler.first_that_differs(grid, horizon, reads_time)
    if differs is not None and horizon is None:
        raise ValueError(
            f"The period from t = {start + differs * length:g} is not like the first, so no one "
            "rule is best for ever. Give a horizon; or take out what reads the time, such as a "
            "discount in a payoff, or a schedule in another rhythm."
        )
    grid = grid.sealing(sampler.holding_edges(grid))
    is_a_mean = horizon is None and not discount
    factor = 1 - _VANISHING if is_a_mean else math.exp(-discount * length)
    problem = Problem(sampler, grid, factor, horizon, 1 if differs is None else horizon or 1)
    runs = n or int(np.clip(_RUNS_IN_ALL / pairs, _FEWEST_RUNS, _MOST_RUNS))
    may_refine = system._is_random and n is None
    runs = runs if system._is_random else 1
    last = None
    while True:
        with progress_bar(progress, problem.rounds, "best_rule") as show:
            tables, notes = _solved(problem, runs, show)
        review = play.reviewed(problem, tables, runs)
        is_affordable = _MORE * runs * pairs * problem.rounds <= 2 * _RUNS_IN_ALL
        if not (may_refine and is_affordable and review.wants_more_runs(last)):
            break
        runs, last = _MORE * runs, review
    notes = notes or review.doubts(runs)  # which would only follow from those
    for note in notes:
        warnings.warn(note, stacklevel=2)
    scale = _VANISHING / length if is_a_mean else 1
    return Rule(
        discount=float(discount),
        horizon=horizon,
        message=" ".join(notes) or "Success.",
        _values=scale * tables.values,
        _regrets=tables.regrets,
        _states=grid,
        _choices=own,
        _system=system,
        _deciding=deciding,
        _schedule=(start, length),
        _errors=scale * review.errors,
        _acts_between_decisions=acts_between,
    )


def _solved(problem: Problem, runs: int, show: Any) -> tuple[Tables, list[str]]:
    """Bellman's equation, on that many runs from each pair; and what the user should be told."""
    sampler, grid, factor, horizon, rounds = problem
    values, regrets, failed = [np.zeros(grid.size)], [], 0
    for done, k in enumerate(reversed(range(horizon or 1))):
        if done < rounds:
            k *= rounds > 1
            transitions = sampler.transitions(grid, k, runs, partial(_after, show, done))
            failed += _failures(problem, transitions, k, runs)
        if horizon is None:
            table = programme.for_ever(transitions, factor, grid.size)
        else:
            table = programme.worths(transitions, factor, values[-1])
        values.append(table.max(1))
        regrets.append(np.minimum(values[-1][:, None] - table, 1e30).astype(np.float32))
    notes = []
    shape = sampler.period.choices.shape
    leaving = 0 if horizon == 1 else programme.chance_of_leaving(transitions, table, shape, horizon)
    if leaving > _OFTEN:
        notes.append(
            f"Paths leave the grid, or press on its edge, in {leaving:.0%} of periods. They count "
            "as on the edge, so the rule may be wrong. Widen states."
        )
    if failed:
        notes.append(
            f"{failed:,} pairs of a state and a choice failed to solve, and are never chosen."
        )
    moves = transitions.rows(np.arange(grid.size) * table.shape[1] + table.argmax(1))
    return Tables(np.concatenate(values[:0:-1]), np.concatenate(regrets[::-1]), moves), notes


def _after(show: Any, done: int, share: float) -> None:
    show(done + share)


def _check_numbers(discount: Any, horizon: Any, n: Any, options: dict[str, Any]) -> None:
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(unknown_name(name, _OPTIONS, "option"))
    if not (is_numeric(discount) and np.ndim(discount) == 0 and 0 <= discount < np.inf):
        raise ValueError(f"discount must be a rate of 0 or more, such as 0.05, not {discount!r}.")
    check_count(horizon, "horizon", may_be_none=True)
    check_count(n, "n", may_be_none=True)


class _Decisions(NamedTuple):
    jump: int
    start: float
    length: float
    act_between: bool  # whether anything but that jump reads the choices
    read_time: bool  # whether any function does, or k


def _decisions(system: System, states: States, choices: Choices) -> _Decisions:
    regular = [i for i, jump in enumerate(system.jumps) if isinstance(jump.trigger, Every)]
    if not regular:
        raise ValueError(
            "best_rule decides at the system's first Every jump, and it has no such scheduled "
            "jump. Add one, with no effect if the choices act in the flow: Jump(Every(1))."
        )
    y0 = states.layout.unflatten(np.array([axis[-1] for axis in states.axes]))
    ends = [system.replace(**choices.at(np.int64(i))) for i in (0, choices.size - 1)]
    (spec, first, _), (_, last, _) = (
        prepare(x, (0, 0), y0, rtol=1e-8, atol=None, seed=0) for x in ends
    )
    model, deciding = spec.model, regular[0]
    start, length = _schedule(first, place := model.scheduled.index(deciding))
    if (start, length) != _schedule(last, place):
        raise ValueError(
            "The times of the decisions cannot be among the choices. Sweep them instead."
        )
    if model.has_lags:
        raise TypeError(
            "best_rule cannot serve a model with lags, for its state is its whole past."
        )
    for i, delay in zip(model.delayed, np.maximum(first.delays, last.delays), strict=True):
        if i != deciding or delay >= length:
            raise TypeError(
                f"best_rule cannot serve the delay of {jump_label(model.names, i)}: an effect "
                "might be pending at a decision, which the state does not show. Keep it in the "
                "state."
            )
    for i, count in enumerate(model.terminal):
        if count > 1 or (i in model.guarded + model.hazarded and _counts_firings(model, i)):
            raise TypeError(
                f"best_rule cannot serve {jump_label(model.names, i)}, which depends on how often "
                "it has fired. Keep that count in the state."
            )
    chosen = [not np.array_equal(*pair) for pair in zip(first.values, last.values, strict=True)]
    is_chosen = lambda i: any(
        is_moved(model, own, chosen)
        for own in filter(None, (model.effects[i], model.payoffs[i], model.draws[i]))
    )
    if model.draws[deciding] and not is_chosen(deciding) and any(map(is_chosen, regular[1:])):
        warnings.warn(
            f"The manager decides just before {jump_label(model.names, deciding)}, the first "
            "Every, and so does not see its draw. If it should be seen, list that jump after the "
            "harvest, and give it an earlier time, such as Every(1, start=0.5).",
            stacklevel=3,
        )
    at_once = model.effects[deciding], model.payoffs[deciding], model.draws[deciding]
    others = [slots for f, (_, slots) in model.jaxprs.items() if f not in at_once]
    is_read = any(slot and chosen[slot[0]] for slots in others for slot in slots)
    reads_time = any(own - {"y"} for own in model.arguments.values())
    return _Decisions(deciding, start, length, is_read or deciding in model.delayed, reads_time)


def _counts_firings(model: Any, i: int) -> bool:
    has_entries = dict(zip(model.hazarded, model.entries, strict=True)).get(i) or any(
        owner == i and place >= 0
        for owner, place in zip(model.owners, model.components, strict=True)
    )
    own = filter(None, (model.effects[i], model.payoffs[i], model.conditions[i]))
    return not (has_entries or model.draws[i]) and any("k" in model.arguments[f] for f in own)


def _schedule(inputs: Inputs, place: int) -> tuple[float, float]:
    own = inputs.schedules[place]
    assert isinstance(own, Periodic)
    return float(own.start), float(own.period)


def _failures(problem: Problem, transitions: Transitions, k: int, runs: int) -> int:
    """How many pairs failed. A state with no choice left is an error."""
    sampler, grid = problem.sampler, problem.states
    failed = np.isinf(transitions.payoffs).reshape(grid.size, -1)
    for y in grid.points[failed.all(1)][:1]:
        points = ({"y": y, "choice": 0, "k": np.int32(k), "run": i} for i in range(runs))
        solutions = (sampler.period.solution(sampler.system, x, throw=False) for x in points)
        why = next((x.message for x in solutions if not x.success), "Its payoff is not finite.")
        raise SolveError(f"Every choice fails in the state {y}. {why}")
    return int(failed.sum())
