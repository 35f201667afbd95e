"""Walking along a branch by pseudo-arclength, in steps that hide nothing.

Each step is taken in two halves. It is accepted if the path bends little, and if the three values
of each stability margin show that it stays clear of zero or runs one way.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from impulsive._core.progress import progress_bar
from impulsive._longrun.branches.curve import Curve, Place, passes, step_factor
from impulsive._longrun.branches.family import GRAZING, Node
from impulsive._longrun.branches.hopf import amplitude, hopf_ahead
from impulsive._longrun.branches.points import Located, between

_FIRST, _LONGEST, _SHORTEST = 2e-3, 0.04, 1e-9  # steps, as shares of the scale
_MOST_NODES = 20_000
# The corrector may move a guess by this share of the step; and any component by the second share
# of its own size, which keeps a small population from landing on the branch where it is absent.
_OFF_COURSE, _OFF_SIZE = 0.05, 0.1
_LEVEL = 1e-9  # of a tangent: a parameter that moves less runs along its bound, and not into it
_ENDLESS = 1e12  # times the state's first size


@dataclass
class Walk:
    """The places found so far. They are kept whatever ends the walk."""

    items: list[Place | Located]  # with the bifurcations among them, and a place at each end
    end: str = "it was interrupted"
    is_closed: bool = False

    @property
    def last(self) -> Node:
        return next(item for item in self.items[::-1] if isinstance(item, Place)).node


def walked(curve: Curve, starts: list[Place], progress: bool | None, label: str) -> list[Walk]:
    """From the places next to the start: one that goes back, if any, and one onward."""
    (low, high), name, seen = curve.bounds, curve.family.names[-1], [starts[0].node.u[-1]]
    walks = [Walk([start]) for start in starts]
    with progress_bar(progress, high - low, label) as show, suppress(KeyboardInterrupt):

        def note(node: Node) -> None:
            seen[:] = min(*seen, node.u[-1]), max(*seen, node.u[-1])
            show(seen[1] - seen[0], f"{name} = {node.u[-1]:.6g}")

        for walk in walks[::-1]:
            _walk_on(curve, walk, note)
            if walk.is_closed:
                return [walk]
    return walks


def _walk_on(curve: Curve, walk: Walk, show: Callable[[Node], None]) -> None:
    first = here = walk.items[0]
    assert isinstance(first, Place)
    assert isinstance(here, Place)
    length = _FIRST * _step_factor(curve, here)
    while len(walk.items) < _MOST_NODES:
        if (bound := _bound_reached(curve, here)) is not None:
            walk.end = f"it reaches the {bound}"
            return
        if curve.family.is_free:
            if hopf := hopf_ahead(curve, here):
                walk.items += hopf
                walk.end = "the cycle shrinks to a point"
                return
            length = min(length, max(amplitude(curve, here.node) / 4, 2 * _SHORTEST))
        found, trouble = _step(curve, here, length)
        if trouble and length > _SHORTEST:
            length /= 2
            continue
        if trouble and not (found and _is_corner(curve, here, found[-1], length)):
            walk.end = trouble
            return
        for place in found:
            if _has_rejoined(here, place):
                walk.end = "it joins the branch of half its period"
                return
            is_closed = len(walk.items) > 4 and _passes(curve, here, place, first)
            passed, is_unbroken = between(curve, here, first if is_closed else place)
            if not is_unbroken and length > _SHORTEST:
                length /= 3  # it has hopped to a branch that passes close by
                break
            here = first if is_closed else place
            walk.items += [*passed, here]
            curve.note(here.node)
            if is_closed:
                walk.end, walk.is_closed = "it closes on itself", True
                return
        show(here.node)
        if here.node.sizes.max() > _ENDLESS * (first.node.sizes.max() or 1):
            walk.end = "the state grows without bound"
            return
        length = min(1.5 * length, _LONGEST * _step_factor(curve, here))
    walk.end = f"it has {_MOST_NODES:,} points, the limit"


def _step_factor(curve: Curve, place: Place) -> float:
    return step_factor(place.tangent / curve.scale(place.node, place.tangent))


def _bound_reached(curve: Curve, place: Place) -> str | None:
    scale = curve.scale(place.node)
    direction = place.tangent / scale / np.linalg.norm(place.tangent / scale)
    for (i, bounds), name in zip(curve.bounded, curve.family.names, strict=True):
        for sign, bound, side in zip((-1, 1), bounds, ("lower", "upper"), strict=True):
            # At an open end of a parameter's range, such as a period of 0, nothing can be solved.
            is_there = sign * (place.node.u[i] - bound) >= -4 * _SHORTEST * scale[i]
            if is_there and sign * direction[i] > _LEVEL * (len(curve.limits) > 1):
                return f"{side} bound" + f" of {name}" * (len(curve.limits) > 1)
    return None


def _nearest_bound(curve: Curve, u: np.ndarray, direction: np.ndarray) -> tuple[float, int, float]:
    """How far along the direction it is, its parameter's place, and its value."""
    ahead = [(i, bounds[int(direction[i] > 0)]) for i, bounds in curve.bounded]
    distances = [((bound - u[i]) / direction[i], i, bound) for i, bound in ahead if direction[i]]
    return min((found for found in distances if found[0] > 0), default=(np.inf, -1, np.nan))


def _step(curve: Curve, here: Place, length: float) -> tuple[list[Place], str]:
    """The two places of a step, as far as they were found, and what is wrong with it."""
    scale = curve.scale(here.node, here.tangent)
    direction = here.tangent / np.linalg.norm(here.tangent / scale)
    distance = _nearest_bound(curve, here.node.u, direction)[0]
    lands, length = distance <= length, min(distance, length)
    places = [here]
    for last in False, True:
        place, trouble = _half_step(curve, places[-1], length / 2, scale, lands and last)
        places += [place] if place else []
        if trouble:
            return places[1:], trouble
    hidden = _may_hide_a_crossing([place.node for place in places])
    return places[1:], "its multipliers or eigenvalues change suddenly" * hidden


def _half_step(
    curve: Curve, here: Place, length: float, scale: np.ndarray, lands: bool
) -> tuple[Place | None, str]:
    start, direction = here.node, here.tangent / np.linalg.norm(here.tangent / scale)
    guess, normal = start.u + length * direction, direction / scale**2
    distance, i, bound = _nearest_bound(curve, start.u, direction)
    if distance < (np.inf if lands else length):
        guess = start.u + distance * direction
        guess[i], normal = bound, np.eye(len(guess))[i]
    node, converged = curve.corrected(guess, normal, start)
    if node.trouble and (converged or not node.is_fine):
        return None, node.trouble
    is_longer = abs(node.cycle.duration - start.cycle.duration) > 0.2 * start.cycle.duration
    if (node.cycle.counts != start.cycle.counts).any() or (is_longer and length < 1e-6):
        return None, GRAZING
    tangent = curve.tangent(node, direction) if converged else None
    if tangent is None:
        return None, "Newton's method fails: the solution ends, or has a corner, or is not isolated"
    miss, moved = np.abs(node.u - guess), np.abs(node.u - start.u)
    noise = np.append(1e4 * (node.tolerance + start.tolerance), np.inf)
    size = np.max([np.abs(node.u), np.abs(start.u), moved], axis=0)
    off = np.linalg.norm(miss / scale) > _OFF_COURSE * length + 1e3 * curve.family.rtol
    is_small = (np.abs(start.u) < 0.1 * scale) & (start.u != 0)
    off |= (
        is_small & (miss > _OFF_SIZE * size + noise + 1e-13 * scale * (node.u * start.u < 0))
    ).any()
    turn = np.linalg.norm((tangent / np.linalg.norm(tangent / scale) - direction) / scale)
    off |= turn > 4 * _OFF_COURSE
    # A long cycle may start next to where another of its laps does, and the rest tells them apart.
    off |= (
        np.abs(node.starts - start.starts)
        > _OFF_SIZE * (scale[: start.starts.shape[1]] + np.abs(start.starts)) / 2
    ).any()
    return Place(node, tangent), "it turns too sharply to follow" * bool(off)


def _is_corner(curve: Curve, here: Place, there: Place, length: float) -> bool:
    """Whether the curve goes on unbroken, though not smoothly, as at a kink in the flow."""
    scale = curve.scale(here.node, here.tangent)
    return bool(np.linalg.norm((there.node.u - here.node.u) / scale) <= 100 * length)


def _may_hide_a_crossing(nodes: list[Node]) -> bool:
    first, middle, last = margins = np.array([node.margins for node in nodes])
    bend = np.abs(first - 2 * middle + last) - 100 * max(node.noise for node in nodes)
    is_clear = (np.abs(np.sign(margins).sum(0)) == 3) & (np.abs(margins).min(0) > 2 * bend)
    return bool((~is_clear & (np.abs(last - first) < 4 * bend)).any())


def _has_rejoined(before: Place, after: Place) -> bool:
    """Whether a doubled orbit has passed through a point where its two halves are the same."""
    if before.node.halfway is None or after.node.halfway is None:
        return False
    gaps = [place.node.halfway - place.node.u[:-1] for place in (before, after)]
    size = np.abs(after.node.u[:-1]) + after.node.cycle.swing + 1e-300
    is_apart = all(
        (np.abs(g) > 1e3 * p.node.tolerance).any()
        for g, p in zip(gaps, (before, after), strict=True)
    )
    lengths = np.linalg.norm(gaps[0] / size) * np.linalg.norm(gaps[1] / size)
    return is_apart and (gaps[0] / size) @ (gaps[1] / size) < -0.9 * lengths


def _passes(curve: Curve, before: Place, after: Place, first: Place) -> bool:
    scale = curve.scale(before.node, before.tangent)
    chord, target = (after.node.u - before.node.u) / scale, (first.node.u - before.node.u) / scale
    return passes(chord, target, first.tangent / scale, _OFF_COURSE)
