"""An objective that steps where a variable meets its bound, as under a fixed cost for each harvest.

No gradient shows such a step. So each of those variables is either pinned to its bound or kept just
inside it, and the search tries changing one at a time, and then swapping two.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from impulsive._policy.search import descent
from impulsive._policy.search.landscape import Landscape, Sample

_HAIR, _INSIDE = 1e-12, 1e-7  # of the box
_STEP = 1e-5  # of the objective's scale
_TRIES = 12  # of each kind of change, in a round


class Steps(NamedTuple):
    """For each coordinate: the bound at which it steps or NaN, and the way inward from there."""

    bounds: np.ndarray
    inward: np.ndarray


def steps_at_bounds(land: Landscape, point: Sample) -> Steps | None:
    box = land.box
    bounds, inward = np.full(len(box), np.nan), np.zeros(len(box))
    for own in (box.owners == i for i in range(box.owners[-1] + 1) if len(box) > 1):
        for edge, way in (box.z_high, -1), (box.z_low, 1):
            if not (np.isfinite(edge) & (box.z_low < box.z_high))[own].all():
                continue
            on, off = (land.sample(np.where(own, edge + way * x, point.z)) for x in (0, _HAIR))
            is_better = on.values - off.values
            if not (on.failed or off.failed) and (
                is_better[0] < -_STEP or (is_better[1:] > _STEP).any()
            ):
                bounds[own], inward[own] = edge[own], way
    return Steps(bounds, inward) if inward.any() else None


def best_pins(
    land: Landscape, steps: Steps, starts: list[Sample], show: Callable[[], None]
) -> Sample:
    random = np.random.default_rng(0)
    best = min((_descended(land, steps, start.z) for start in starts), key=lambda own: own.rank)
    while True:
        before = best
        for z in _neighbours(land, steps, best, random):
            show()
            if (found := _descended(land, steps, z)).is_clearly_better(best, 1e-7):
                best = found
                break
        if best is before:
            return descent.polish(land, best, _limits(land, steps, best.z))


def _is_pinned(steps: Steps, z: np.ndarray) -> np.ndarray:
    return np.abs(z - steps.bounds) <= 2 * _INSIDE


def _limits(land: Landscape, steps: Steps, z: np.ndarray) -> descent.Limits:
    pinned, box = _is_pinned(steps, z), land.box
    low, high = box.z_low + _INSIDE * (steps.inward > 0), box.z_high - _INSIDE * (steps.inward < 0)
    return np.where(pinned, steps.bounds, low), np.where(pinned, steps.bounds, high)


def _descended(land: Landscape, steps: Steps, z: np.ndarray) -> Sample:
    """A variable that runs up to its bound is pinned."""
    while True:
        limits = _limits(land, steps, z)
        found = land.sample(z := np.clip(z, *limits))
        found = found if found.failed else descent.descend(land, found, limits)
        if not (_is_pinned(steps, found.z) & ~_is_pinned(steps, z)).any():
            return found
        z = found.z


def _neighbours(
    land: Landscape, steps: Steps, point: Sample, random: np.random.Generator
) -> Iterator[np.ndarray]:
    pinned, places = _is_pinned(steps, point.z), np.arange(len(point.z))
    free, (low, high) = places[(steps.inward != 0) & ~pinned], land.box.sampled
    dropped = [np.where(places == i, steps.bounds, point.z) for i in free]
    dropped = (
        [own.z for own in sorted(land.samples(np.array(dropped)), key=lambda own: own.rank)]
        if dropped
        else []
    )
    yield from dropped[:_TRIES]
    # What matters only once a variable is freed, such as its harvest's date, is drawn anew.
    is_idle = ~point.gradients.any(0) & (steps.inward == 0)
    usual = np.median(np.abs(point.z - steps.bounds)[free]) if len(free) else 0.5
    for base in [point.z] * _TRIES + dropped[:_TRIES] if pinned.any() else []:
        z = np.where(is_idle, random.uniform(low, high), base)
        i = random.choice(places[pinned])
        z[i] = steps.bounds[i] + steps.inward[i] * usual * random.uniform(0.5, 1)
        yield z
