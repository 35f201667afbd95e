"""From each state and choice to the next decision: what is earned, and where the state lands."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array
from impulsive._core.failures import taking_notes
from impulsive._core.memory import memory
from impulsive._core.solution import Solution
from impulsive._core.system import Jump, System
from impulsive._core.triggers import At, Every
from impulsive._integrate import seed_of, solve
from impulsive._policy import chunks
from impulsive._policy.rules.grids import Choices, States
from impulsive._tracing.tracer import takes_k

_START = "start of the period"  # a parameter that the user's functions do not know of
_NEAR = 1e-9  # of a period, within which two times are one
_RUNS_IN_CHUNK, _DENSE_NUMBERS = 2**16, 2**21
_BEYOND = 1e-6  # of a cell
_PROBES, _SAME = 16, 1e-6
_LATER = [*range(1, 257), 1000, 4099, 20_011]  # decisions at which it must be as at the first


class Landing(NamedTuple):
    corner: Array
    shares: Array
    payoff: Array  # NaN if it failed
    goes_on: Array


class Period(NamedTuple):
    """From just before the effect of one decision's jump to just before that of the next."""

    states: States
    choices: Choices
    start: float
    length: float
    runs: int
    seed: Any
    options: dict[str, Any]

    def solution(self, system: System, pair: Array, k: Array, run: Array, **more: Any) -> Solution:
        state, t0 = pair // self.choices.size, self.start + k * self.length
        own = system.replace(**self.choices.at(pair % self.choices.size), **{_START: t0})
        y0 = self.states.layout.unflatten(jnp.asarray(self.states.points)[state])
        seed = seed_of(self.seed, run)
        return solve(own, (t0, t0 + self.length), y0, seed=seed, **self.options, **more)

    def landing(self, system: System, point: dict[str, Array]) -> tuple[Landing, Array]:
        with taking_notes() as notes:
            found = self.solution(
                system, point["pair"], point["k"].astype(float), point["run"], throw=False
            )
        place = self.states.located(self.states.flat(found.y_final))
        return Landing(*place, found.payoff, found.status == 0), sum(notes.needs, jnp.int32(0))


def for_one_period(system: System, deciding: int, length: float, discount: float) -> System:
    """With payoffs discounted to the period's start.

    Of the scheduled jumps that share the decision's instant, those listed before it belong to the
    period's end, and the rest to its start.
    """

    def discounted(payoff: Any) -> Any:
        return payoff and partial(_discounted, payoff, discount)

    def changed(i: int, jump: Jump) -> Jump:
        only_if = jump.only_if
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
        self.period, self._system, self._client = period, system, client
        self.pairs = period.states.size * period.choices.size
        self._evaluator = chunks.evaluator_for(period.landing, system, _points(*[np.zeros(1)] * 3))

    def _landings(self, points: Iterator[Any]) -> Any:
        if self._client is not None:
            return chunks.on_dask(self._client, self.period.landing, self._system, points, True)
        return chunks.on_threads(partial(self._evaluator.each, in_lanes=True), points, window=2)

    def first_that_differs(self, horizon: int | None) -> int | None:
        """A decision whose period is not like the first's, judged on some states and choices."""
        ks = np.array([0, *(_LATER if horizon is None else range(1, horizon))])
        pairs = np.random.default_rng(0).integers(self.pairs, size=_PROBES)
        given = (
            np.tile(pairs, len(ks)),
            np.repeat(ks, _PROBES),
            np.tile(np.arange(_PROBES), len(ks)),
        )
        found = self._evaluator.each(_points(*given), in_lanes=True)
        cells = np.stack(np.unravel_index(found.corner, self.period.states.shape), 1) + found.shares
        paid = found.payoff / (np.nanmax(abs(found.payoff[:_PROBES]), initial=0) or 1)
        marks = np.column_stack([cells / self.period.states.shape, paid]).reshape(
            len(ks), _PROBES, -1
        )
        differs = ~np.isclose(marks, marks[:1], rtol=_SAME, atol=_SAME, equal_nan=True).all(2)
        # Under noise, the rounding of the time now and then changes a cell's length.
        differs = differs.sum(1) > (_PROBES // 4 if self._system.noise else 0)
        return int(ks[differs.argmax()]) if differs.any() else None

    def transitions(self, k: int, show: Callable[[float], None]) -> Transitions:
        runs, states = self.period.runs, self.period.states
        size = max(_RUNS_IN_CHUNK // runs, 1)
        each = np.tile(np.arange(runs), size)

        def points(first: int) -> Any:
            pairs = np.repeat(np.arange(first, min(first + size, self.pairs), dtype=np.int32), runs)
            return _points(pairs, np.full(len(pairs), k, np.int32), each[: len(pairs)])

        parts, held, firsts = [], 0, range(0, self.pairs, size)
        with closing(self._landings(map(points, firsts))) as landings:
            for first, landing in zip(firsts, landings, strict=True):
                parts.append(_tallied(states, landing, runs))
                held, done = (
                    held + 12 * parts[-1][0].nnz,
                    min(first + size, self.pairs) / self.pairs,
                )
                if len(parts) > 3:
                    check_room(held / done)
                show(done)
        blocks, payoffs, leaving = zip(*parts, strict=True)
        return Transitions(list(blocks), np.concatenate(payoffs), np.concatenate(leaving))


def check_room(size: float) -> None:
    if size > memory() / 2:
        raise MemoryError(
            f"The grid needs about {size / 1e9:,.0f} GB, and the memory holds "
            f"{memory() / 1e9:.0f}. Use fewer states, choices or runs, or a shorter horizon."
        )


def _points(pairs: np.ndarray, ks: np.ndarray, runs: np.ndarray) -> dict[str, np.ndarray]:
    whole = lambda x: x.astype(np.int32, copy=False)
    return {"pair": whole(pairs), "k": whole(ks), "run": whole(runs)}


def _tallied(states: States, landing: Landing, runs: int) -> tuple[Any, np.ndarray, np.ndarray]:
    from scipy import sparse

    mean = lambda x: x.reshape(-1, runs).mean(1)
    count, shares, share = len(landing.payoff) // runs, landing.shares, landing.goes_on / runs
    if not landing.goes_on.all():
        shares = np.where(landing.goes_on[:, None], shares, 0)
    rows, corners = np.repeat(np.arange(count), runs), states.corners(landing.corner, shares)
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
