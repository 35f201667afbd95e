"""The stages into which Laplace's approximation cuts time: short steps of the flow, and firings."""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.system import System
from impulsive._integrate import Periodic, solve
from impulsive._policy.fitting.state_space.problem import Problem

STILL, FLOW, FIRST_JUMP = 0, 1, 2  # the kinds of stage; those of later jumps follow
UNOBSERVED = -1
_INSTANT = 16 * np.finfo(float).eps  # times that differ by this share are one, as in a solve
_FEWEST = 8  # steps of the flow in the span


class Mesh(NamedTuple):
    """With an entry for each stage."""

    kinds: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    labels: np.ndarray  # a firing's k
    rows: np.ndarray  # of the observation that is made at its end, or `UNOBSERVED`

    @property
    def size(self) -> int:
        return len(self.kinds)

    def part(self, chosen: slice | np.ndarray) -> "Mesh":
        return Mesh(*(column[chosen] for column in self))

    def halved(self) -> tuple["Mesh", np.ndarray]:
        """With each step of the flow cut in two; and the stage that each new one was part of."""
        parents = np.repeat(np.arange(self.size), np.where(self.kinds == FLOW, 2, 1))
        finer = self.part(parents)
        first = np.flatnonzero(np.diff(parents) == 0)
        middles = (finer.starts[first] + finer.ends[first]) / 2
        finer.ends[first] = finer.starts[first + 1] = middles
        finer.rows[first] = UNOBSERVED
        return finer, parents


class _Stage(NamedTuple):
    kind: int
    start: float
    end: float
    label: int = 0
    row: int = UNOBSERVED


def mesh_of(problem: Problem, system: System) -> Mesh:
    """The coarsest. Its steps end at every observation, firing, and switch in time."""
    t0, times = problem.t0, problem.times
    spec, inputs, settings = problem.prepared(system)
    firings: dict[float, list[_Stage]] = {}
    for i, (schedule, labels) in enumerate(zip(inputs.schedules, settings.labels, strict=True)):
        due, labels = _firings(schedule, labels, t0, times[-1])
        for t, k in zip(_snapped(due, np.unique([t0, *times, *firings])), labels, strict=True):
            if t0 <= t <= times[-1]:
                firings.setdefault(t, []).append(_Stage(FIRST_JUMP + i, t, t, k))
    nodes = np.unique([t0, *times, *firings])
    model = spec.model
    if any("t" in model.arguments[part] for part in (model.flow, model.noise) if part):
        nodes = np.union1d(nodes, _snapped(_step_times(problem, system), nodes))
    longest = min(problem.usual_gap, (times[-1] - t0) / _FEWEST)
    stages: list[_Stage] = []
    for before, t in zip([t0, *nodes], nodes, strict=False):
        if t > before and (model.flow or model.noise):
            edges = np.linspace(before, t, 1 + max(round((t - before) / longest), 1))
            stages += [_Stage(FLOW, *span) for span in pairwise(edges)]
        stages += firings.get(t, [])
        for row in range(np.searchsorted(times, t), np.searchsorted(times, t, "right")):
            if not stages or stages[-1].row != UNOBSERVED or stages[-1].end != t:
                stages.append(_Stage(STILL, t, t))
            stages[-1] = stages[-1]._replace(row=row)
    return Mesh(*map(np.array, zip(*stages, strict=True)))


def _firings(
    schedule: PyTree, labels: PyTree, t0: float, t1: float
) -> tuple[np.ndarray, np.ndarray]:
    """Their times and their k, with a few to spare."""
    if not isinstance(schedule, Periodic):
        is_due = np.isfinite(schedule.times)
        return schedule.times[is_due], labels[is_due]
    first, last = ((t - float(schedule.start)) / float(schedule.period) for t in (t0, t1))
    ks = np.arange(max(np.floor(first), 0), min(np.ceil(last) + 1, float(labels))).astype(int)
    return schedule.start + ks * schedule.period, ks


def _snapped(times: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Each time, or the node that differs from it by rounding alone."""
    nearest = nodes[np.searchsorted((nodes[1:] + nodes[:-1]) / 2, times)]
    instant = _INSTANT * np.maximum(np.abs(times), -nodes[0])
    return np.where(np.abs(times - nearest) <= instant, nearest, times)


def _step_times(problem: Problem, system: System) -> np.ndarray:
    """Those of a rough solve that reads the flow and the noise, and so meets their seasons."""
    y = jax.tree.map(jnp.asarray, problem.layout.unflatten(problem.prepared(system)[1].y0))

    def rate(t: jax.Array, _: jax.Array, p: PyTree) -> jax.Array | int:
        parts = [part(t, y, p) for part in (system.flow, system.noise) if part]
        return sum(jnp.sum(jnp.asarray(leaf, float) ** 2) for leaf in jax.tree.leaves(parts))

    span = problem.t0, problem.times[-1]
    return np.asarray(solve(System(rate, params=system.params), span, 0.0, rtol=1e-3).ts)
