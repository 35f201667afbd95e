"""The geometry of a branch: its tangent, and Newton's method across it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from impulsive._longrun.branches.family import Family, Node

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

    def __init__(self, family: Family, bounds: tuple[float, float], start: Node) -> None:
        self.family, self.bounds = family, bounds
        self._sizes: np.ndarray = np.zeros(len(start.u) - 1)
        self.note(start)

    @cached_property
    def at_rest(self) -> Family:
        """The equilibria of the same flow."""
        return self.family.of(
            self.family.setting._replace(is_orbit=False, cycles=1), self.family.name
        )

    def note(self, node: Node) -> None:
        self._sizes = np.max([self._sizes, np.abs(node.lap.low), np.abs(node.lap.high)], axis=0)

    def margin_noise(self, node: Node) -> float:
        if self.family.is_orbit:
            return self.family.multiplier_noise
        return self.family.spectrum_rtol(node) * float(np.abs(node.spectrum).max(initial=0))

    def unstable_count(self, node: Node) -> int:
        return int((node.margins > self.margin_noise(node)).sum())

    def scale(self, node: Node, tangent: np.ndarray | None = None) -> np.ndarray:
        width = width_at(self.bounds, node.u[-1])
        sizes = np.where(self._sizes > 0, self._sizes, self._sizes.max() or 1)
        # A component that has only begun to grow goes by how fast it does so with the parameter.
        if tangent is not None and tangent[-1]:
            with np.errstate(over="ignore"):
                reach = np.abs(tangent[:-1] / tangent[-1]) * width
            sizes = np.maximum(sizes, np.minimum(reach, 30 * sizes))
        return np.append(sizes, width)

    def tangent(self, node: Node, like: np.ndarray) -> np.ndarray | None:
        """The direction of the curve that agrees with `like`, at any length."""
        scale = self.scale(node, like)
        found = node.move(scale, like / scale**2, np.zeros(len(node.residual)), 1.0)
        return None if found is None else found / np.linalg.norm(found / scale)

    def corrected(self, guess: np.ndarray, normal: np.ndarray, near: Node) -> "Corrected":
        """The solution in the plane through `guess` with that normal."""
        u, last = guess, np.inf
        for _ in range(_ITERATIONS):
            node = self.family.at(u, float(near.lap.pace))
            scale = self.scale(near)
            step = node.move(scale, normal, -node.residual, 0.0) if node.is_fine else None
            if step is None:
                return Corrected(node, False)
            allowed = np.append(node.tolerance, 0) + 10 * self.family.rtol * node.noise_scale(scale)
            length = (np.abs(step) / (allowed + 1e-300)).max()
            if length <= _CONVERGED or (length <= _STALLED and length > last / 4):
                return Corrected(node, True)
            if length > last and last < np.inf and (np.abs(step / scale).max() > 1e-6):
                break
            u, last = u + step, length
            u[-1] = np.clip(u[-1], *self.bounds)
        return Corrected(node, False)


def room_for(direction: np.ndarray) -> float:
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
