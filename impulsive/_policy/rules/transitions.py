"""From each state and choice to the next decision: what is earned, and where the state lands."""

import dataclasses
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, as_real
from impulsive._core.failures import taking_notes
from impulsive._core.memory import memory
from impulsive._core.solution import Solution
from impulsive._core.state import Layout
from impulsive._core.system import Jump, System
from impulsive._core.triggers import At, Every, Guarded
from impulsive._integrate import seed_of, solve
from impulsive._policy import chunks
from impulsive._policy.rules.grids import Choices, States
from impulsive._tracing.tracer import takes_k

_START = "start of the period"  # a parameter that the user's functions do not know of
_NEAR = 1e-9  # of a period, within which two times are one
_RUNS_IN_CHUNK, _DENSE_NUMBERS = 2**16, 2**21
_BEYOND = 1e-6  # of a cell
_PROBES, _PROBES_IF_IN_DOUBT, _SAME = 16, 512, 1e-6
_EDGE_PROBES = 128
_LATER = [*range(1, 257), 1000, 4099, 20_011]  # decisions at which it must be as at the first


class Landing(NamedTuple):
    y: Array
    payoff: Array  # NaN if it failed
    goes_on: Array


class Period(NamedTuple):
    """From just before the effect of one decision's jump to just before that of the next."""

    layout: Layout
    choices: Choices
    start: float
    length: float
    seed: Any
    options: dict[str, Any]

    def solution(self, system: System, point: dict[str, Array], **more: Any) -> Solution:
        t0 = self.start + point["k"].astype(float) * self.length
        own = system.replace(**self.choices.at(point["choice"]), **{_START: t0})
        y0, seed = self.layout.unflatten(point["y"]), seed_of(self.seed, point["run"])
        return solve(own, (t0, t0 + self.length), y0, seed=seed, **self.options, **more)

    def landing(self, system: System, point: dict[str, Array]) -> tuple[Landing, Array]:
        with taking_notes() as notes:
            found = self.solution(system, point, throw=False)
        y = self.layout.flatten_result(found.y_final, "A period")
        return Landing(y, found.payoff, found.status == 0), sum(notes.needs, jnp.int32(0))


def for_one_period(system: System, deciding: int, length: float, discount: float) -> System:
    """With payoffs discounted to the period's start.

    Of the scheduled jumps that share the decision's instant, those listed before it belong to the
    period's end, and the rest to its start.
    """

    def discounted(payoff: Any) -> Any:
        return payoff and partial(_discounted, payoff, discount)

    def changed(i: int, jump: Jump) -> Jump:
        only_if, trigger = jump.only_if, jump.trigger
        if isinstance(trigger, Guarded):  # the start of a period is not that of a solve
            jump = dataclasses.replace(jump, trigger=dataclasses.replace(trigger, at_start=False))
        if isinstance(jump.trigger, Every | At):
            only_if = partial(_within, only_if, i < deciding, length)
        return dataclasses.replace(jump, payoff=discounted(jump.payoff), only_if=only_if)

    return System(
        system.flow,
        [changed(*pair) for pair in enumerate(system.jumps)],
        system.params | {_START: 0.0},
        payoff_rate=discounted(system.payoff_rate),
        noise=system.noise,
        solver=system.solver,
        switches=system.switches,
    )


def _discounted(payoff: Any, discount: float, t: Array, y: Any, p: Any, *more: Any) -> Array:
    return jnp.exp(-discount * (t - p[_START])) * jnp.asarray(payoff(t, y, p, *more))


def _within(
    only_if: Any, is_before: bool, length: float, t: Array, y: Any, p: Any, k: Any = None
) -> Array:
    share = (t - p[_START]) / length
    holds = share > _NEAR if is_before else share < 1 - _NEAR
    if only_if is None:
        return holds
    return holds & jnp.asarray(only_if(t, y, p, *[k] * (k is not None and takes_k(only_if))))


class Transitions(NamedTuple):
    """For each pair of a state and a choice, in that order."""

    blocks: list[Any]  # of rows of a sparse matrix: the chances of landing on each state
    payoffs: np.ndarray  # -inf where a run failed
    leaving: np.ndarray  # the chance of leaving the grid

    def times(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([block @ values for block in self.blocks])

    def rows(self, pairs: np.ndarray) -> Any:
        from scipy import sparse

        firsts = np.cumsum([0, *(block.shape[0] for block in self.blocks)])
        parts = np.split(pairs, np.searchsorted(pairs, firsts[1:-1]))
        found = zip(self.blocks, parts, firsts, strict=False)
        return sparse.vstack([block[own - first] for block, own, first in found if len(own)], "csr")


class Sampler:
    def __init__(self, period: Period, system: System, client: Any) -> None:
        self.period, self.system, self._client = period, system, client
        example = points_of(np.zeros((1, period.layout.size)), 0, 0, 0)
        self._evaluator = chunks.evaluator_for(period.landing, system, example)

    def landings(self, y: np.ndarray, choices: Any, k: Any, runs: Any) -> Landing:
        return self._evaluator.each(points_of(y, choices, k, runs), in_lanes=True)

    def in_chunks(self, states: States, pairs: np.ndarray, k: int, runs: range) -> Any:
        """The landings of each of those runs from each pair, for some whole pairs at a time."""
        size = max(_RUNS_IN_CHUNK // len(runs), 1)
        each, grid = np.tile(np.array(runs, np.int32), size), states.points

        def points(first: int) -> Any:
            state, choice = np.divmod(pairs[first : first + size], self.period.choices.size)
            y, choices = (np.repeat(x, len(runs), 0) for x in (grid[state], choice))
            return points_of(y, choices, k, each[: len(y)])

        parts = map(points, range(0, len(pairs), size))
        if self._client is not None:
            return closing(
                chunks.on_dask(self._client, self.period.landing, self.system, parts, True)
            )
        each_part = partial(self._evaluator.each, in_lanes=True)
        return closing(chunks.on_threads(each_part, parts, window=2))

    def holding_edges(self, states: States) -> frozenset[tuple[int, int]]:
        """Those of the grid that no path leaves, in a component that lands between its values."""
        random, runs = np.random.default_rng(0), np.arange(_EDGE_PROBES)
        y = states.points[random.integers(states.size, size=_EDGE_PROBES)]
        choices = random.integers(self.period.choices.size, size=_EDGE_PROBES)
        free, edges = self.landings(y, choices, 0, runs), set()
        for i, axis in enumerate(states.axes):
            for end in () if np.isin(free.y[free.goes_on, i], axis).all() else (0, -1):
                on_edge = np.where(np.arange(y.shape[1]) == i, axis[end], y)
                found = self.landings(on_edge, choices, 0, runs)
                if (found.y[found.goes_on, i] == axis[end]).all() and found.goes_on.any():
                    edges.add((i, end))
        return frozenset(edges)

    def first_that_differs(
        self, states: States, horizon: int | None, reads_time: bool
    ) -> int | None:
        """A decision whose period is not like the first's, judged on some states and choices."""
        ks = np.array([0, *(_LATER if horizon is None else range(1, horizon))])
        count = self.period.choices.size
        probes = min(_PROBES_IF_IN_DOUBT, states.size * count) if reads_time else _PROBES
        random = np.random.default_rng(0)
        state, choice = (
            np.tile(np.resize(random.permutation(n), probes), len(ks)) for n in (states.size, count)
        )
        runs = np.tile(np.arange(probes), len(ks))
        found = self.landings(states.points[state], choice, np.repeat(ks, probes), runs)
        places = (found.y - states.points[0]) / (states.points[-1] - states.points[0])
        paid = found.payoff / (np.nanmax(abs(found.payoff[:probes]), initial=0) or 1)
        marks = np.column_stack([places, paid]).reshape(len(ks), probes, -1)
        differs = ~np.isclose(marks, marks[:1], rtol=_SAME, atol=_SAME, equal_nan=True).all(2)
        if self.system.noise:  # the rounding of the time now and then changes a step's length
            differs &= differs.sum(1, keepdims=True) > probes // 4
        return int(ks[differs.any(1).argmax()]) if differs.any() else None

    def transitions(
        self, states: States, k: int, runs: int, show: Callable[[float], None]
    ) -> Transitions:
        pairs = np.arange(states.size * self.period.choices.size, dtype=np.int32)
        parts, held, done = [], 0, 0.0
        with self.in_chunks(states, pairs, k, range(runs)) as landings:
            for landing in landings:
                parts.append(_tallied(states, landing, runs))
                held += 12 * parts[-1][0].nnz
                done += len(landing.payoff) / (runs * len(pairs))
                if len(parts) > 3:
                    check_memory(held / done)
                show(min(done, 1))
        blocks, payoffs, leaving = zip(*parts, strict=True)
        return Transitions(list(blocks), np.concatenate(payoffs), np.concatenate(leaving))


def check_memory(size: float) -> None:
    if size > memory() / 2:
        raise MemoryError(
            f"The grid needs about {size / 1e9:,.0f} GB, and the memory holds "
            f"{memory() / 1e9:.0f}. Use fewer states, choices or runs, or a shorter horizon."
        )


def points_of(y: np.ndarray, choices: Any, k: Any, runs: Any) -> dict[str, np.ndarray]:
    whole = lambda x: np.ascontiguousarray(np.broadcast_to(x, len(y)), np.int32)
    return {"y": as_real(y), "choice": whole(choices), "k": whole(k), "run": whole(runs)}


def _tallied(states: States, landing: Landing, runs: int) -> tuple[Any, np.ndarray, np.ndarray]:
    from scipy import sparse

    mean = lambda x: x.reshape(-1, runs).mean(1)
    count, share = len(landing.payoff) // runs, landing.goes_on / runs
    corner, shares = states.located(landing.y)
    if not landing.goes_on.all():
        shares = np.where(landing.goes_on[:, None], shares, 0)
    rows, corners = np.repeat(np.arange(count), runs), states.corners(corner, shares)
    if count * states.size <= _DENSE_NUMBERS:
        tally = lambda at, weight: np.bincount(
            rows * states.size + at, weight * share, count * states.size
        )
        block = sparse.csr_array(np.reshape(sum(tally(*own) for own in corners), (count, -1)))
    else:
        columns, weights = (np.stack(x, 1) for x in zip(*corners, strict=True))
        ends = np.arange(count + 1, dtype=np.int32) * np.int32(runs * columns.shape[1])
        block = sparse.csr_array(
            ((weights * share[:, None]).ravel(), columns.ravel(), ends), (count, states.size)
        )
        block.sum_duplicates()
        block = block.copy()  # which frees the room of the duplicates
    is_out = (abs(shares - 0.5) > 0.5 + _BEYOND).any(1)
    return block, np.nan_to_num(mean(landing.payoff), nan=-np.inf, neginf=-np.inf), mean(is_out)
