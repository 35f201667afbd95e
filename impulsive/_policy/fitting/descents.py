"""The best of many least-squares descents, and the fits that are as good."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from impulsive._policy.fitting.likelihood import Likelihood
from impulsive._policy.fitting.newton import Run
from impulsive._policy.starts import SAMPLES, spread_out

_MORE_ROUNDS = 4  # each of as many starts again, while the best has been met only once
_MOST_SWAPPED = 8  # parameters


class Outcome(NamedTuple):
    z: np.ndarray
    converged: bool
    twins: list[np.ndarray]  # other fits that are as good, with a worse one between
    runs: int
    hits: int


def search(model: Likelihood, starts: int, show: Callable[..., None]) -> Outcome:
    box, runs = model.box, list[Run]()
    candidates = [box.z_start] * bool(np.isfinite(model.cost(box.z_start)))
    for seed, count in enumerate(SAMPLES):
        if len(candidates) < starts:
            candidates += _ranked(model, count, seed)
    best = lambda: min(runs, key=lambda run: run.cost)
    level = lambda: [run for run in runs if model.is_as_good(run.z, best().z)]
    for seed in range(2, 3 + _MORE_ROUNDS):
        for start in spread_out(candidates, lambda z: z, starts):
            show(len(runs) / (len(runs) + starts))
            if np.isfinite((run := model.descend(start)).cost):
                runs.append(run)
        if not runs:
            return Outcome(box.z_start, False, [], 0, 0)
        if starts == 1 or len(level()) > 1:
            break
        candidates = _ranked(model, 4 * SAMPLES[0], seed)
    made, hits = len(runs), len(level())
    if starts > 1:
        runs += _swapped(model, best().z)
    show(1)

    equals = sorted(level(), key=lambda run: np.linalg.norm(run.z - box.z_start))
    is_apart = lambda a, b: (
        not model.is_as_good(a + 0.382 * (b - a), a) and np.abs(a - b).max() > 1e-3
    )
    # Of the runs that ended at the nearest fit, take the one that got closest to it.
    chosen = min(
        (run for run in equals if np.abs(run.z - equals[0].z).max() <= 1e-3),
        key=lambda run: run.cost,
    )
    distinct = [chosen.z]
    for run in equals:
        distinct += [run.z] * all(is_apart(z, run.z) for z in distinct)
    return Outcome(_on_bounds(model, chosen.z), chosen.converged, distinct[1:], made, hits)


def _ranked(model: Likelihood, count: int, seed: int) -> list[np.ndarray]:
    zs = model.box.samples(count, seed)
    costs = np.array([model.cost(z) for z in zs])
    return [zs[i] for i in np.argsort(costs, kind="stable") if np.isfinite(costs[i])]


def _swapped(model: Likelihood, z: np.ndarray) -> list[Run]:
    """Descents from the best fit with two parameters exchanged, as two rates often can be."""
    box, runs = model.box, []
    for i, j in itertools.combinations(range(len(z) if len(z) <= _MOST_SWAPPED else 0), 2):
        values = box.values(z)
        values[[i, j]] = values[[j, i]]
        if ((values >= box.low) & (values <= box.high)).all():
            runs.append(model.descend(box.coordinates(values)))
    return [run for run in runs if np.isfinite(run.cost)]


def _on_bounds(model: Likelihood, z: np.ndarray) -> np.ndarray:
    """SciPy's iterates stay strictly inside the bounds."""
    low, high = model.box.z_low, model.box.z_high
    snapped = np.where(z - low < 1e-6, low, np.where(high - z < 1e-6, high, z))
    return snapped if model.cost(snapped) <= model.cost(z) + 1e-9 * len(model.series) else z
