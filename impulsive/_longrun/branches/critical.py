"""The equations of a bifurcation: a solution's own, and one that keeps it critical.

That one is a number that is 0 where a matrix is singular, from the matrix with a border (Govaerts,
2000). Its gradient needs only one more Jacobian, a little way along the critical direction. That
difference steers Newton's method, and does not enter the result.
"""

from typing import Any, NamedTuple

import numpy as np

from impulsive._longrun.branches.family import Family
from impulsive._longrun.laps import Lap

_LEAST_TURN = 1e-3  # of a complex pair, for where it began


class Lost(Exception):
    """A point could not be found. The message says why."""


class Equations(NamedTuple):
    values: np.ndarray
    slopes: np.ndarray
    lap: Lap
    guide: Any  # the critical vectors or eigenvalue, from which those of the next point are found


class Critical:
    """A point `z` is the state and the two parameters, over their scales.

    At a branch point the solution's equations are singular too. There `z` ends with a slack in
    them, which is 0 for as long as the branches do cross, and there is one more equation (Moore,
    1980).
    """

    def __init__(self, family: Family, kind: str, scale: np.ndarray, pace: float) -> None:
        self.family, self.kind, self.scale, self.size = family, kind, scale, len(scale) - 2
        self._pace, self._identity = pace, float(family.is_orbit)
        self._unit = 1 if family.is_orbit else pace
        self._nudge = max(family.rtol, np.finfo(scale.dtype).eps) ** 0.5

    def first_guide(self, z: np.ndarray) -> Any:
        slopes = self._linearised(z, None)[1]
        if self.kind in ("hopf", "torus"):
            values = np.linalg.eigvals(slopes[:, : self.size]) + self._identity
            gaps = np.abs(np.abs(values) - 1) if self.family.is_orbit else np.abs(values.real)
            value = values[np.where(values.imag > 0, gaps, np.inf).argmin()]
            return value, value.imag
        left, _, right = np.linalg.svd(self._singular(slopes))
        return left[:, -1], right[-1 - (self.kind == "branch") :].T

    def at(self, z: np.ndarray, near: Equations, steep: Equations | None = None) -> Equations:
        """With `steep`, the critical equations keep its slopes."""
        residual, slopes, lap = self._linearised(z, near.lap)
        is_pair = self.kind in ("hopf", "torus")
        tests, left, rights, guide = (self._pair if is_pair else self._bordered)(slopes, near.guide)
        if steep is None:
            rows = np.array([(left @ self._bend(z, slopes, lap, right)).real for right in rights])
        else:
            rows = steep.slopes[self.size :, : self.size + 2]
        values, matrix = np.append(residual, tests), np.vstack([slopes, rows])
        if self.kind == "branch":
            slack = np.append(near.guide[0], np.zeros(2))
            values, matrix = values + z[-1] * slack, np.column_stack([matrix, slack])
        return Equations(values, matrix, lap, guide)

    def _linearised(self, z: np.ndarray, near: Lap | None) -> tuple[np.ndarray, np.ndarray, Lap]:
        size, scale = self.size, self.scale
        pace = float(near.pace) if near and self.family.is_orbit else self._pace
        slopes, lap, *_ = self.family.linearised(z[: size + 2] * scale, pace)
        if lap.verdict.status < 0:
            raise Lost(f"it fails: {self.family.why_it_failed(lap)[:-1]}")
        if near is not None and (lap.counts != near.counts).any():
            raise Lost("a jump is gained or lost there (grazing)")
        residual = lap.y / scale[:size] - self._identity * z[:size]
        slopes = slopes * scale / scale[:size, None] - self._identity * np.eye(size, size + 2)
        # The slopes in an absent species may have overflowed, but it does not move.
        lost = np.append((z[:size] == 0) & ~np.isfinite(slopes[:, :size]).all(0), [False] * 2)
        slopes = np.where(lost, np.eye(size, size + 2), slopes)
        if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
            raise Lost("the solution's slopes are not finite")
        return residual / self._unit, slopes / self._unit, lap

    def _singular(self, slopes: np.ndarray) -> np.ndarray:
        if self.kind == "branch":
            return slopes[:, :-1]
        return slopes[:, :-2] + 2 * np.eye(self.size) * (self.kind == "flip")

    def _bordered(self, slopes: np.ndarray, guide: Any) -> Any:
        (left, right), matrix = guide, self._singular(slopes)
        bordered = np.block([[matrix, left[:, None]], [right.T, np.zeros((right.shape[1], 1))]])
        inverse = np.linalg.inv(bordered)
        rights, tests, left = (
            inverse[:-1, self.size :],
            inverse[-1, self.size :],
            inverse[-1, : self.size],
        )
        # The nearest orthonormal vectors, so that they turn smoothly along the way.
        turn, _, back = np.linalg.svd(rights, full_matrices=False)
        return tests, -left, rights.T, (left / np.linalg.norm(left), turn @ back)

    def _pair(self, slopes: np.ndarray, guide: Any) -> Any:
        matrix = slopes[:, : self.size] + self._identity * np.eye(self.size)
        values, vectors = np.linalg.eig(matrix)
        value = values[i := np.abs(values - guide[0]).argmin()]
        if value.imag <= _LEAST_TURN * guide[1]:
            where = "a resonance" if self.family.is_orbit else "a Bogdanov-Takens point"
            raise Lost(f"its complex pair becomes real, at {where}")
        right = vectors[:, i]
        left = np.linalg.svd(matrix - value * np.eye(self.size))[0][:, -1].conj()
        left = left / (left @ right) * (value.conjugate() / abs(value) if self._identity else 1)
        test = abs(value) - 1 if self.family.is_orbit else value.real
        return test, left, [right], (value, guide[1])

    def _bend(self, z: np.ndarray, slopes: np.ndarray, lap: Lap, direction: np.ndarray) -> Any:
        """How the slopes change along a direction, which may be complex."""
        if np.iscomplexobj(direction):
            real, imaginary = (
                self._bend(z, slopes, lap, x) for x in (direction.real, direction.imag)
            )
            return real + 1j * imaginary
        step = np.pad(direction, (0, len(z) - len(direction)))
        # Into the positive numbers where a species is absent.
        absent = step[: self.size] * (z[: self.size] == 0)
        nudge = self._nudge * (-1 if absent.sum() < 0 else 1)
        return (self._linearised(z + nudge * step, lap)[1] - slopes) / nudge
