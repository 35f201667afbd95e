"""The geometry of a branch: its tangent, and Newton's method across it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from impulsive._longrun.branches.family import Family, Node
from impulsive._longrun.branches.krylov import family_for
from impulsive._longrun.search.judge import repels

_ITERATIONS = 8
# Newton's method is done when its step is this many tolerances, or has stopped shrinking under the
# second figure: near a bifurcation the solver's error is magnified.
_CONVERGED, _STALLED = 0.01, 1e4
# Positive bounds this far apart are covered in relative steps.
_WIDE = 50


class Place(NamedTuple):
    node: Node
    tangent: np.ndarray


class Curve:
    """Lengths are measured in each component's greatest size so far, and the bounds' width."""

    def __init__(self, family: Any, bounds: Any, start: Node) -> None:
        """`bounds` are those of the last entry of `u`, or a row for each of its last entries."""
        self.family, self.limits = family, np.reshape(bounds, (-1, 2))
        self.bounds = float(self.limits[-1, 0]), float(self.limits[-1, 1])
        self._sizes = start.sizes

    @cached_property
    def at_rest(self) -> Family:
        """The equilibria of the same flow."""
        return family_for(self.family.setting._replace(is_orbit=False, cycles=1), self.family.name)

    @property
    def bounded(self) -> list[tuple[int, np.ndarray]]:
        """Each parameter's place in `u`, from its end, and its bounds."""
        return list(enumerate(self.limits, -len(self.limits)))

    def note(self, node: Node) -> None:
        self._sizes = np.maximum(self._sizes, node.sizes)

    def unstable_count(self, node: Node) -> int:
        return int(repels(node.margins, node.noise).sum())

    def scale(self, node: Node, tangent: np.ndarray | None = None) -> np.ndarray:
        widths = [width_at(bounds, node.u[place]) for place, bounds in self.bounded]
        sizes = np.where(self._sizes > 0, self._sizes, self._sizes.max() or 1)
        # A component that has only begun to grow goes by how fast it does so with the parameter.
        if tangent is not None and tangent[-1]:
            with np.errstate(over="ignore"):
                reach = np.abs(tangent[: len(sizes)] / tangent[-1]) * widths[-1]
            sizes = np.maximum(sizes, np.minimum(reach, 30 * sizes))
        return np.append(sizes, widths)

    def tangent(self, node: Node, like: np.ndarray) -> np.ndarray | None:
        """The direction of the curve that agrees with `like`, at any length."""
        scale = self.scale(node, like)
        found = node.move(scale, like / scale**2, is_tangent=True)
        return None if found is None else found / np.linalg.norm(found / scale)

    def corrected(self, guess: np.ndarray, normal: np.ndarray, near: Node) -> "Corrected":
        """The solution in the plane through `guess` with that normal."""
        u, last, node, scale = guess, np.inf, near, self.scale(near)
        for _ in range(_ITERATIONS):
            node = self.family.at(
                u, node if self.family.is_orbit and self.family.has_lags else near
            )
            step = node.move(scale, normal, is_tangent=False) if node.is_fine else None
            if step is None:
                return Corrected(node, False)
            length = (np.abs(step) / (node.allowed(scale) + 1e-300)).max()
            if length <= _CONVERGED or (length <= _STALLED and length > last / 4):
                return Corrected(node, True)
            if length > last and last < np.inf and (np.abs(step / scale).max() > 1e-6):
                break
            u, last = u + step, length
            u[-len(self.limits) :] = u[-len(self.limits) :].clip(*self.limits.T)
        return Corrected(node, False)


def step_factor(direction: np.ndarray) -> float:
    """How many times longer a step may be for being shared among many components.

    Else a branch of n cells would have the root of n times as many points.
    """
    return max(float(np.linalg.norm(direction) / np.abs(direction).max()) - 1, 1)


def passes(chord: np.ndarray, target: np.ndarray, heading: np.ndarray, within: float) -> bool:
    """Whether a step goes through `target`, to that share of its length, and the same way."""
    share = chord @ target / (chord @ chord)
    is_near = np.linalg.norm(target - share * chord) <= within * np.linalg.norm(chord)
    return bool(0 < share <= 1 and is_near and chord @ heading > 0)


def width_at(bounds: Any, value: float) -> float:
    """What a parameter's steps are measured in."""
    low, high = bounds
    if low >= 0 and high >= _WIDE * low:
        return min(high - low, 5 * value + 1e-3 * (high - low) * (low == 0))
    return high - low


class Corrected(NamedTuple):
    node: Node
    converged: bool
