"""The equations of a bifurcation: a solution's own, and one that keeps it critical.

For a real value, that is a number that is 0 where a matrix is singular, from the matrix with a
border (Govaerts, 2000); for a complex pair, it is the pair's margin. Its gradient needs only a
difference or two. They steer Newton's method, and do not enter the result.

At a branch point the solution's equations are singular too. There they gain a slack, which is 0 for
as long as the branches do cross, and there is one more equation (Moore, 1980).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from impulsive._longrun.branches.family import Family, Node, margins_of

_LEAST_TURN = 1e-3  # of a complex pair, for where it began
_ACCURACY = 1e-10  # of the scale; Newton's method stops well under it, or stalls not far above
_SLACK = 1e-8


@dataclass(eq=False)
class CriticalNode(Node):
    """`u` is the state, any slack, and the two parameters."""

    guide: Any = None  # the critical vectors or value, from which those of the next node are found
    flaw: str = ""

    @property
    def sizes(self) -> np.ndarray:
        return np.maximum(self.family.scale[:-2], np.abs(self.u[:-2]))

    @property
    def trouble(self) -> str:
        if has_slack := len(self.u) > len(self.cycle.end) + 2:
            has_slack = abs(self.u[-3]) > max(_SLACK, 1e2 * np.finfo(self.u.dtype).eps)
        apart = "the branches no longer cross, for this parameter pulls them apart" * bool(
            has_slack
        )
        return self.flaw or super().trouble or apart

    def allowed(self, scale: np.ndarray) -> np.ndarray:
        return max(_ACCURACY, 1e2 * np.finfo(scale.dtype).eps) * scale

    def move(self, scale: np.ndarray, normal: np.ndarray, is_tangent: bool) -> np.ndarray | None:
        wanted = np.column_stack([np.append(-self.residual, 0), np.eye(len(scale))[-1]])
        try:
            step, tangent = np.linalg.solve(np.vstack([self.jacobian, normal]) * scale, wanted).T
        except np.linalg.LinAlgError:
            return None
        # What is exactly absent stays so.
        end = self.cycle.end
        absent = np.pad((self.u[: len(end)] == 0) & (end == 0), (0, len(scale) - len(end)))
        absent &= np.abs(tangent) <= 1e-5 * np.abs(tangent).max()
        return np.where(absent, 0, scale * (tangent if is_tangent else step))


class _Lost(Exception):
    """The equations cannot be formed. The message says why."""


class Critical:
    """The family of one kind of bifurcation. Its equations are in units of `scale`."""

    is_free = has_lags = False

    def __init__(self, family: Family, kind: str, scale: np.ndarray, time_scale: float) -> None:
        self.family, self.kind, self.size = family, kind, len(scale) - 2
        self.setting, self.names, self.is_orbit, self.rtol = (
            family.setting,
            family.names,
            family.is_orbit,
            family.rtol,
        )
        self.scale = np.insert(scale, self.size, [1] * (kind == "branch"))
        self._scale, self._time_scale = scale, time_scale
        self._unit = 1 if family.is_orbit else time_scale
        self._nudge = max(family.rtol, np.finfo(scale.dtype).eps) ** 0.5

    def noise(self, node: Node) -> float:
        return 0.0

    def spectrum(self, node: Node) -> np.ndarray:
        """A walk watches none."""
        return np.zeros(0, complex)

    def at(self, u: np.ndarray, near: Node) -> CriticalNode:
        size, z = self.size, np.append(u[: self.size], u[-2:]) / self._scale
        solution = self._solution(z, near)
        tolerance = _ACCURACY * self.scale[:-1]
        node = CriticalNode(
            self,
            u,
            solution.cycle,
            np.nan * tolerance,
            tolerance,
            solution.starts[:1],
            solution.notes,
        )
        try:
            residual, slopes = self._scaled(solution)
            guide = getattr(near, "guide", None) or self._first_guide(solution, slopes)
            tests, rows, node.guide = (
                self._pair if self.kind in ("hopf", "torus") else self._bordered
            )(z, solution, slopes, guide)
        except (_Lost, np.linalg.LinAlgError) as error:
            return node.but(
                flaw=str(error) if isinstance(error, _Lost) else "its equations are singular"
            )
        values, matrix = np.append(residual, tests), np.vstack([slopes, rows])
        if self.kind == "branch":
            slack = np.append(guide[0], np.zeros(2))
            values, matrix = values + u[size] * slack, np.insert(matrix, size, slack, 1)
        return node.but(residual=values, jacobian=matrix / self.scale)

    def _solution(self, z: np.ndarray, near: Node) -> Node:
        return self.family.at(z * self._scale, near if self.is_orbit else self._time_scale)

    def _scaled(self, solution: Node) -> tuple[np.ndarray, np.ndarray]:
        """Its residual and slopes."""
        if solution.trouble:
            raise _Lost(solution.trouble)
        size, scale = self.size, self._scale
        slopes = solution.jacobian * scale / scale[:size, None]
        # The slopes in an absent species may have overflowed, but it does not move.
        is_lost = (solution.u[:size] == 0) & ~np.isfinite(slopes[:, :size]).all(0)
        slopes = np.where(np.append(is_lost, [False] * 2), np.eye(size, size + 2), slopes)
        if not np.isfinite(slopes).all():
            raise _Lost("the solution's slopes are not finite")
        return solution.residual / scale[:size] / self._unit, slopes / self._unit

    def _first_guide(self, solution: Node, slopes: np.ndarray) -> Any:
        if self.kind in ("hopf", "torus"):
            values = solution.spectrum
            value = values[np.where(values.imag > 0, abs(solution.margins), np.inf).argmin()]
            return value, value.imag
        left, _, right = np.linalg.svd(self._singular(slopes))
        return left[:, -1], right[-1 - (self.kind == "branch") :].T

    def _singular(self, slopes: np.ndarray) -> np.ndarray:
        if self.kind == "branch":
            return slopes[:, :-1]
        return slopes[:, :-2] + 2 * np.eye(self.size) * (self.kind == "flip")

    def _bordered(self, z: np.ndarray, solution: Node, slopes: np.ndarray, guide: Any) -> Any:
        (left, right), matrix, size = guide, self._singular(slopes), self.size
        corner = np.zeros((right.shape[1], 1))
        inverse = np.linalg.inv(np.block([[matrix, left[:, None]], [right.T, corner]]))
        rights, tests, left = inverse[:-1, size:], inverse[-1, size:], inverse[-1, :size]
        rows = []
        for direction in rights.T:
            nudge = self._signed_nudge(z, direction)
            moved = self._solution(
                z + nudge * np.pad(direction, (0, len(z) - len(direction))), solution
            )
            rows.append(-left @ (self._scaled(moved)[1] - slopes) / nudge)
        # The nearest orthonormal vectors, so that they turn smoothly along the way.
        turn, _, back = np.linalg.svd(rights, full_matrices=False)
        return tests, np.array(rows), (left / np.linalg.norm(left), turn @ back)

    def _pair(self, z: np.ndarray, solution: Node, slopes: np.ndarray, guide: Any) -> Any:
        """Its margin needs a gradient only where a step can go: in the plane that the solution's
        equations leave free, and along their own correction.
        """
        nearest = lambda node, value: node.spectrum[np.abs(node.spectrum - value).argmin()]
        value = nearest(solution, guide[0])
        if not value.imag > _LEAST_TURN * guide[1]:
            where = "a resonance" if self.is_orbit else "a Bogdanov-Takens point"
            raise _Lost(f"its complex pair becomes real, at {where}")
        margin, row = margins_of(value, self.is_orbit), np.zeros(len(z))
        directions = list(np.linalg.svd(slopes)[2][-2:])
        correction = np.linalg.lstsq(slopes, self._scaled(solution)[0])[0]
        if correction.any():
            directions.append(correction / np.linalg.norm(correction))
        for direction in directions:
            nudge = self._signed_nudge(z, direction) * min(value.imag / guide[1], 1) ** 2
            moved = self._solution(z + nudge * direction, solution)
            self._scaled(moved)
            row += direction * (margins_of(nearest(moved, value), self.is_orbit) - margin) / nudge
        return margin / self._unit, row / self._unit, (value, guide[1])

    def _signed_nudge(self, z: np.ndarray, direction: np.ndarray) -> float:
        """Into the positive numbers where a species is absent, or a lag is 0."""
        absent = direction * (z[: len(direction)] == 0)
        return self._nudge * (-1 if absent.sum() < 0 else 1)
