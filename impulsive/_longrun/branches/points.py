"""Locating the bifurcations between two places on a branch, and the ways that leave them."""

from typing import Any, NamedTuple

import numpy as np

from impulsive._longrun.branches.curve import Curve, Place
from impulsive._longrun.branches.family import Node

_HALVINGS = 45
# Halving stops when the interpolated point has moved by less than this share of its size. Nearer,
# Newton's method would be singular.
_LOCATED = 1e-9
_NEAR = 1e-4  # and the bracket is under this share of it. A wider one that will not close is a gap.
_OF_SCALE = 1e-2  # the size of a component at 0
_GONE = 1e-6  # of the scale
_CRITICAL = 1e-4  # a multiplier farther than this from the unit circle has jumped across it


class Located(NamedTuple):
    kind: str
    u: np.ndarray
    before: Place
    after: Place


def between(curve: Curve, before: Place, after: Place) -> tuple[list[Place | Located], bool]:
    """The bifurcations in order, each between two places that bracket it; and whether one curve
    was found to lead all the way.
    """
    found: list[Place | Located] = []
    is_unbroken = True
    if curve.unstable_count(before.node) == curve.unstable_count(after.node):
        return _tip(curve, before, after), True
    while curve.unstable_count(before.node) != curve.unstable_count(after.node):
        low, high, u = _first_change(curve, before, after)
        size = np.abs(u) + _OF_SCALE * curve.scale(low.node, low.tangent)
        gap = _NEAR * (10 if curve.family.is_orbit else 1)
        is_unbroken &= bool((np.abs(high.node.u - low.node.u) <= gap * size).all())
        kind = _kind(curve, low, high, before, after)
        found += [low] * (low is not before) + [Located(kind, u, low, high)] * bool(kind)
        found += [high] * (high is not after)
        before = high
    return found, is_unbroken


def _tip(curve: Curve, before: Place, after: Place) -> list[Place | Located]:
    """A branch that turns back and stays as stable is the two arms of a pitchfork."""
    scale, neutral = curve.scale(before.node, before.tangent), float(curve.family.is_orbit)
    slope = lambda place: place.tangent[-1] / scale[-1] / np.linalg.norm(place.tangent / scale)
    if slope(before) * slope(after) >= 0 or not len(before.node.spectrum):
        return []
    low, high = before, after
    for _ in range(_HALVINGS):
        share, chord = slope(low) / (slope(low) - slope(high)), high.node.u - low.node.u
        u = low.node.u + share * chord
        if np.abs(chord / scale).max() <= _NEAR or not (
            middle := _middle(curve, low, high, scale, u)
        ):
            break
        low, high = (middle, high) if slope(middle) * slope(low) > 0 else (low, middle)
    # Through the two places runs a parabola, and at a corner they would not have come to agree.
    u[-1] = low.node.u[-1] + share / 2 * slope(low) * np.linalg.norm(chord / scale) * scale[-1]
    if max(abs(slope(low)), abs(slope(high))) > _OF_SCALE:
        return []
    size = neutral or max(np.abs(node.spectrum).max() for node in (before.node, after.node))
    if np.abs(low.node.spectrum - neutral).min() > size * (_CRITICAL if neutral else 1):
        return []
    return [
        *[low] * (low is not before),
        Located("branch", u, low, high),
        *[high] * (high is not after),
    ]


def _first_change(curve: Curve, low: Place, high: Place) -> tuple[Place, Place, np.ndarray]:
    count, last = curve.unstable_count(low.node), None
    scale = curve.scale(low.node, low.tangent)
    for _ in range(_HALVINGS):
        u = _interpolated(curve, low.node, high.node)
        size = np.abs(u) + _OF_SCALE * scale
        is_near = (np.abs(high.node.u - low.node.u) <= _NEAR * size).all()
        if last is not None and is_near and (np.abs(u - last) <= _LOCATED * size).all():
            break
        middle, last = _middle(curve, low, high, scale, u), u
        if middle is None:
            break
        low, high = (middle, high) if curve.unstable_count(middle.node) == count else (low, middle)
    return low, high, _interpolated(curve, low.node, high.node)


def _middle(
    curve: Curve, low: Place, high: Place, scale: np.ndarray, avoid: np.ndarray
) -> Place | None:
    chord = high.node.u - low.node.u
    normal = chord / scale**2
    share = (avoid - low.node.u) @ normal / (chord @ normal)
    share = 0.5 if abs(share - 0.5) > 0.1 else 0.35 if share > 0.5 else 0.65
    guess = low.node.u + share * chord
    node, converged = curve.corrected(guess, normal, low.node)
    if not converged or np.linalg.norm((node.u - guess) / scale) > 0.2 * np.linalg.norm(
        chord / scale
    ):
        return None
    tangent = curve.tangent(node, chord)
    return None if tangent is None else Place(node, tangent)


def _critical(curve: Curve, low: Node, high: Node) -> int:
    """The position, among the sorted margins, of the first to change sign."""
    counts = curve.unstable_count(low), curve.unstable_count(high)
    return counts[0] if counts[1] > counts[0] else counts[0] - 1


def _interpolated(curve: Curve, low: Node, high: Node) -> np.ndarray:
    i = _critical(curve, low, high)
    share = np.clip(np.nan_to_num(low.margins[i] / (low.margins[i] - high.margins[i])), -1, 2)
    return low.u + share * (high.u - low.u)


def _kind(curve: Curve, low: Place, high: Place, before: Place, after: Place) -> str:
    i, is_orbit = _critical(curve, low.node, high.node), curve.family.is_orbit
    turns = low.tangent[-1] * high.tangent[-1] < 0
    change = abs(low.node.margins[i] - high.node.margins[i])
    whole = abs(before.node.margins[i] - after.node.margins[i])
    if (
        change > (_CRITICAL if is_orbit else 0)
        and change > whole / 2
        and low is not before
        and high is not after
    ):
        return "fold" * bool(turns)
    value = low.node.spectrum[i]
    if abs(value.imag) > 1e-6 * np.abs(low.node.spectrum[i]) and abs(value.imag) > 0:
        return "torus" if is_orbit else "hopf"
    if is_orbit and value.real < 0:
        return "flip"
    return "fold" if turns else "branch"


def way_out(curve: Curve, point: Located) -> np.ndarray:
    """A direction in which the other branch leaves, across the one that came."""
    node, scale = point.before.node, curve.scale(point.before.node)
    size = len(scale) - 1
    if curve.family.has_lags and curve.family.is_orbit:
        return _way_out_with_a_past(curve, point)
    jacobian = (point.before.node.jacobian + point.after.node.jacobian) / 2
    matrix = np.nan_to_num(jacobian * scale / scale[:-1, None], posinf=0, neginf=0)
    if point.kind == "flip":
        values, vectors = np.linalg.eig(matrix[:, :size])
        direction = np.append(vectors[:, np.abs(values + 2).argmin()].real, 0)
    else:
        came = (point.after.node.u - node.u) / scale
        across = np.linalg.svd(came[None])[2][1:]
        direction = np.linalg.svd(matrix @ across.T)[2][-1] @ across
    # A species that stays absent on the new branch too must be exactly so.
    direction[(point.u == 0) & (np.abs(direction) < 1e-9)] = 0
    absent = np.append(point.u[:-1] == 0, False) & (direction != 0)
    lead = direction * (absent if absent.any() else 1)
    return direction * scale * np.sign(lead[np.abs(lead).argmax()])


def _way_out_with_a_past(curve: Curve, point: Located) -> np.ndarray:
    """By inverse iteration: the critical mode swamps the answer to any disturbance."""
    near, scale = point.before.node, curve.scale(point.before.node)
    node: Any = (curve.family.doubled() if point.kind == "flip" else curve.family).at(near.u, near)
    probe = node.vector.units * node.vector.mesh.probe(np, len(scale) - 1, 0)
    mode = node.solved(scale, np.eye(len(scale))[-1], probe, 0.0)
    direction = (np.append(probe[: len(scale) - 1], 0) if mode is None else mode) / scale
    if point.kind == "branch":
        came = (point.after.node.u - near.u) / scale
        direction -= came * (direction @ came) / (came @ came)
    return (
        direction
        * scale
        / np.linalg.norm(direction)
        * np.sign(direction[np.abs(direction).argmax()])
    )


def way_to_extinction(curve: Curve, point: Located) -> tuple[np.ndarray, np.ndarray] | None:
    """If a species dies out at the point, and can stay absent: the point without it, and the
    direction of that branch.
    """
    near, scale = point.before.node, curve.scale(point.before.node)
    is_gone = np.append((np.abs(point.u) <= _GONE * scale)[:-1], False)
    if not (is_gone & (np.abs(point.before.tangent) > _GONE**0.5 * scale)).any():
        return None
    u, onward = np.where(is_gone, 0, point.u), np.eye(len(scale))[-1]
    node = curve.family.at(u + _NEAR * scale * onward, near)
    direction = None if node.residual[is_gone[:-1]].any() else curve.tangent(node, onward)
    return None if direction is None else (u, direction)
