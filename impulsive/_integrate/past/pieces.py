"""A past as NumPy arrays: from an earlier solution, or handed on from one solve to the next."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from impulsive._core.arrays import real
from impulsive._core.solution import Solution
from impulsive._integrate.checks import instant
from impulsive._integrate.problem import Earlier
from impulsive._integrate.records.path import Path
from impulsive._tracing.recall import DEGREE, ORDER, ROW, TIME

# Where a piece is sampled, as shares of it: Chebyshev's points, which avoid its ends.
SHARES = (1 - np.cos(np.pi * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1))) / 2
TO_TERMS = np.linalg.inv(np.vander(SHARES, increasing=True))
_PARTS = 2  # of each step of an earlier solution, whose method may be of a higher order


class Mesh(NamedTuple):
    """The pieces of a past, each with `SHARES` samples of the state."""

    edges: np.ndarray
    firsts: np.ndarray  # for each break, the piece that follows it
    orders: np.ndarray

    @property
    def times(self) -> np.ndarray:
        return self.edges[:-1, None] + np.diff(self.edges)[:, None] * SHARES

    def earlier(self, samples: np.ndarray, capacity: int, origin: float = 0.0) -> Earlier:
        count = len(samples)
        reciprocals = 1 / np.diff(self.edges)
        terms = np.einsum("ts,psn->ptn", TO_TERMS, samples - samples[:, :1])
        terms[:, 0] += samples[:, 0]
        rows = np.zeros((capacity, 2 + terms[0].size), real())
        breaks = np.zeros((capacity, 3), real())
        rows[:count] = np.column_stack(
            [origin + self.edges[:-1], reciprocals, terms.reshape(count, -1)]
        )
        used = breaks[: len(self.firsts)]
        used[:, TIME] = rows[self.firsts, 0]
        used[:, ORDER] = self.orders
        used[:, ROW] = self.firsts
        return Earlier(rows, breaks, np.array([count, len(self.firsts)], real()))


def from_solution(solution: Solution, t0: Array, size: int) -> tuple[Mesh, Path]:
    path: Any = getattr(getattr(solution._dense, "func", None), "__self__", None)
    if not isinstance(path, Path):
        raise ValueError(
            "A solution that serves as a history must come from a plain call that runs forwards, "
            "with dense=True. Or give a function history(t, p)."
        )
    if path.spec.model.layout.size != size:
        raise ValueError(
            "The history's state is not laid out as y0 is. Give a solution of a like system."
        )
    ts = path.ts
    near = instant(float(t0))
    if not ts[0] < t0 <= ts[-1] + near:
        raise ValueError(
            f"The history runs from {ts[0]:g} to {ts[-1]:g}, but it must lead up to t0 = {t0:g}. "
            "Start t_span where it ends."
        )
    ts = np.append(ts[ts < t0 - near], t0)
    is_step = np.diff(ts) > 64 * instant(ts[1:])
    starts = ts[:-1][is_step]
    lengths = np.diff(ts)[is_step]
    edges = np.append(starts[:, None] + lengths[:, None] * np.arange(_PARTS) / _PARTS, t0)
    firsts = _PARTS * np.flatnonzero(
        np.append(True, ~is_step[:-1])[is_step] | (starts == starts[0])
    )
    return Mesh(edges, firsts, np.zeros(len(firsts))), path


def last_of(mesh: Mesh, count: int) -> Mesh:
    """No more than that many of its latest pieces."""
    cut = max(len(mesh.edges) - 1 - count, 0)
    kept = mesh.firsts > cut
    return Mesh(
        mesh.edges[cut:], np.append(0, mesh.firsts[kept] - cut), np.append(0, mesh.orders[kept])
    )
