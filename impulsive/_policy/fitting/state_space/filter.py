"""The bootstrap particle filter (Gordon, Salmond and Smith, IEE Proc. F 140, 1993).

Each particle is a `solve` from one time to the next, in an ensemble's lanes. Resampling is
systematic. The likelihood's estimate is unbiased, though its log is not.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.failures import SolveError, taking_notes
from impulsive._core.solution import Solution
from impulsive._core.state import flatten_state
from impulsive._core.status import Status
from impulsive._core.system import System
from impulsive._integrate import seed_of, solve
from impulsive._policy.fitting.state_space.problem import Problem
from impulsive._policy.objective import Evaluator

_RTOL = 1e-5  # far under the scatter of any number of particles
MOST_STEPS = 10_000_000  # of one particle, between two times
_OUT_OF_REACH = 50  # half a squared misfit: the nearest particle is 10 sigmas away


class Leg(NamedTuple):
    """What all the particles share, from one time to the next."""

    values: np.ndarray
    t0: float
    t1: float | jax.Array
    is_first: bool
    stream: int
    dt: float
    most_steps: int


class Moved(NamedTuple):
    states: np.ndarray
    predicted: np.ndarray
    status: np.ndarray


class Update(NamedTuple):
    """The filter at one time, before it resamples."""

    leg: Leg
    before: np.ndarray  # the states at the last time
    moved: Moved
    weights: np.ndarray  # adding up to 1
    cost: float  # the negative log of the mean of exp(-misfit); infinite if all are lost
    is_lost: bool
    parents: np.ndarray  # of the particles that go on


class Filter:
    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.seed = problem, seed
        values = problem.own.values(problem.own.z_start)
        leg = Leg(values, 0.0, 1.0, np.True_, np.uint32(0), 1.0, np.int64(1))  # type: ignore[arg-type]
        example = leg, np.zeros(problem.layout.size), np.uint32(0), np.False_
        self._advance = Evaluator(partial(_advanced, problem, seed), problem.system, *example)

    def moved(self, leg: Leg, states: np.ndarray, has_ended: np.ndarray) -> Moved:
        count = len(states)
        shared = Leg(*(np.broadcast_to(x, (count, *np.shape(x))) for x in leg))  # type: ignore[arg-type]
        runs = np.arange(count, dtype=np.uint32)
        return self._advance.each(shared, states, runs, has_ended, in_lanes=True)

    def updates(
        self, values: np.ndarray, count: int, run: int, dt: float, most_steps: int = MOST_STEPS
    ) -> Iterator[Update]:
        """One for each time, until all the particles are lost. Each `run` has draws of its own."""
        problem = self.problem
        random = np.random.default_rng([run, *seed_of(self.seed)[0].tolist()])
        start = flatten_state(problem.start_of(problem.system_at(values)))[0]
        states = np.broadcast_to(start, (count, len(start)))
        has_ended = np.zeros(count, bool)
        sigmas, edges = problem.sigmas(values), [problem.t0, *problem.times]
        own = values[: len(problem.own)]
        for i, data in enumerate(problem.data):
            stream = (run * len(edges) + i) % 2**32
            leg = Leg(own, edges[i], edges[i + 1], i == 0, stream, dt, most_steps)
            moved = self.moved(leg, states, has_ended)
            is_seen = ~np.isnan(data)
            with np.errstate(all="ignore"):
                misfits = (data[is_seen] - moved.predicted[:, is_seen]) / sigmas[i, is_seen]
                misfits = np.einsum("ij,ij->i", misfits, misfits) / 2
            misfits[np.isnan(misfits) | (moved.status < 0)] = np.inf
            if (least := misfits.min()) == np.inf:
                yield Update(leg, states, moved, np.zeros(count), np.inf, True, np.arange(count))
                return
            weights = np.exp(least - misfits)
            total = weights.sum()
            weights /= total
            parents = _resampled(weights, random.random())
            is_lost = least > _OUT_OF_REACH + is_seen.sum()
            cost = least - np.log(total / count)
            yield Update(leg, states, moved, weights, cost, is_lost, parents)
            states = moved.states[parents]
            has_ended = (moved.status == Status.TERMINATED)[parents]

    def why_it_fails(self, update: Update) -> str:
        """The message of the first particle that failed, from a plain solve."""
        run = int(np.argmax(update.moved.status < 0))
        try:
            _solved(
                self.problem, self.seed, self.problem.system, update.leg, update.before[run], run
            )
        except SolveError as error:
            return str(error)
        return Status(int(update.moved.status[run])).name


def _resampled(weights: np.ndarray, offset: float) -> np.ndarray:
    count = len(weights)
    reached = np.cumsum(weights)
    copies = np.diff(np.floor(reached * (count / reached[-1]) + offset).astype(int), prepend=0)
    return np.resize(np.repeat(np.arange(count), copies), count)  # rounding may add or lose one


def _solved(
    problem: Problem,
    seed: int,
    system: System,
    leg: Leg,
    y: jax.Array | np.ndarray,
    run: jax.Array | int,
    throw: bool = True,
) -> Solution:
    return solve(
        problem.system_at(leg.values, system),
        (leg.t0, leg.t1),
        problem.layout.unflatten(y),
        rtol=_RTOL,
        max_steps=leg.most_steps,
        jump_at_t0=leg.is_first,
        seed=seed_of(seed, run, leg.stream),
        dt=None if system.noise is None else leg.dt,
        throw=throw,
    )


def _advanced(
    problem: Problem,
    seed: int,
    system: System,
    leg: Leg,
    y: jax.Array,
    run: jax.Array,
    has_ended: jax.Array,
) -> tuple[Moved, jax.Array]:
    """A run that a terminal jump has ended keeps its last state."""
    with taking_notes() as notes:
        own = leg._replace(t1=jnp.where(has_ended, leg.t0, leg.t1))
        solution = _solved(problem, seed, system, own, y, run, throw=False)
    y = jnp.where(has_ended, y, flatten_state(solution.y_final)[0])
    predicted = problem.predicted(problem.system_at(leg.values, system), leg.t1, y)
    predicted = jnp.log(predicted) if problem.seen.is_log else predicted
    status = jnp.where(has_ended, int(Status.TERMINATED), solution.status)
    return Moved(y, predicted, status), sum(notes.needs, jnp.int32(0))  # type: ignore[arg-type]
