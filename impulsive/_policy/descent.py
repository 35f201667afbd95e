"""From one start to the nearest minimum, on SciPy's optimisers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from impulsive._policy.box import Box

FEASIBLE = 1e-8  # how far below zero a scaled constraint may be

_RESTARTS = 6
_LARGEST_POLISH = 200


class Sample(NamedTuple):
    """The objective, then each constraint, at one point."""

    z: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    @property
    def failed(self) -> bool:
        return not (np.isfinite(self.values).all() and np.isfinite(self.gradients).all())

    @property
    def violation(self) -> float:
        return float(-self.values[1:].min(initial=0))

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: feasibility first."""
        if self.failed:
            return np.inf, np.inf
        return max(self.violation - FEASIBLE, 0), self.values[0]


Sampler = Callable[[np.ndarray], Sample]


def descend(sample: Sampler, box: Box, start: Sample) -> Sample:
    """Run the optimiser, and again from its best point for as long as that helps."""
    best = start
    for _ in range(_RESTARTS):
        before, best = best, _run(sample, box, best)
        if not _is_clearly_better(best, before):
            break
    snapped = sample(box.snapped(best.z))
    return best if _is_clearly_better(best, snapped) else snapped


def _is_clearly_better(first: Sample, second: Sample, margin: float = 1e-8) -> bool:
    return first.rank < (second.rank[0] * (1 - 1e-3), second.rank[1] - margin)


def _run(sample: Sampler, box: Box, start: Sample) -> Sample:
    from scipy.optimize import Bounds, minimize

    best = latest = start

    def at(z: np.ndarray) -> Sample:
        nonlocal best, latest
        if not np.array_equal(z, latest.z):
            latest = sample(np.clip(z, box.z_low, box.z_high))
            best = min(best, latest, key=lambda s: s.rank)
        if not latest.failed:
            return latest
        # A failed point is shown as a worse one, so that the line search backs away.
        values = np.concatenate([[max(start.values[0], best.values[0]) + 1], best.values[1:]])
        return Sample(z, values, np.vstack([0 * z, best.gradients[1:]]))

    if len(start.values) == 1:
        method = {"method": "L-BFGS-B", "options": {"ftol": 1e-14, "gtol": 1e-10, "maxcor": 30}}
    else:
        rows = {
            "type": "ineq",
            "fun": lambda z: at(z).values[1:],
            "jac": lambda z: at(z).gradients[1:],
        }
        options = {"ftol": 1e-13, "maxiter": 200 + 5 * len(box)}
        method = {"method": "SLSQP", "constraints": rows, "options": options}
    objective = lambda z: (at(z).values[0], at(z).gradients[0].copy())
    minimize(objective, start.z, jac=True, bounds=Bounds(box.z_low, box.z_high), **method)
    return best


class _Stationarity(NamedTuple):
    free: np.ndarray  # the coordinates that no bound holds
    binding: np.ndarray  # the rows of the constraints that hold with equality
    weights: np.ndarray  # of all rows in the Lagrangian
    slope: np.ndarray  # of the Lagrangian, in the free coordinates


def _stationarity(box: Box, point: Sample) -> _Stationarity:
    from scipy.optimize import nnls

    near = 1 + np.flatnonzero(point.values[1:] <= 1e-6)
    inside = (point.z > box.z_low) & (point.z < box.z_high)
    weights = np.eye(1, len(point.values))[0]
    if len(near) and inside.any():
        weights[near] = -nnls(point.gradients[near][:, inside].T, point.gradients[0, inside])[0]
    slope = weights @ point.gradients
    held = ((point.z <= box.z_low) & (slope >= 0)) | ((point.z >= box.z_high) & (slope <= 0))
    return _Stationarity(np.flatnonzero(~held), near[weights[near] < 0], weights, slope[~held])


def _defect(box: Box, point: Sample) -> float:
    if point.failed:
        return np.inf
    state = _stationarity(box, point)
    return np.abs(np.concatenate([state.slope, point.values[state.binding]])).max(initial=0)


def polish(sample: Sampler, box: Box, point: Sample) -> Sample:
    """Newton steps on the exact gradient. A search on values stops at the root of their error."""
    for _ in range(4):
        free, binding, weights, slope = _stationarity(box, point)
        if not 0 < len(free) <= _LARGEST_POLISH or _defect(box, point) < 1e-12:
            break
        hessian = np.zeros((len(free), len(free)))
        for column, i in enumerate(free):
            z = point.z.copy()
            z[i] += 1e-6 if z[i] + 1e-6 < box.z_high[i] else -1e-6
            change = weights @ (sample(z).gradients - point.gradients)
            hessian[:, column] = change[free] / (z[i] - point.z[i])
        if not np.isfinite(hessian).all():
            break
        normals = point.gradients[binding][:, free]
        matrix = np.block([[hessian, normals.T], [normals, np.zeros((len(binding),) * 2)]])
        step = np.linalg.lstsq(matrix, -np.concatenate([slope, point.values[binding]]), rcond=1e-9)[
            0
        ]
        z = point.z.copy()
        z[free] += step[: len(free)]
        trial = sample(np.clip(z, box.z_low, box.z_high))
        if _is_clearly_better(point, trial, 1e-7) or not _defect(box, trial) < _defect(box, point):
            break
        point = trial
    return point


def verdict(sample: Sampler, box: Box, point: Sample) -> tuple[bool, str]:
    """Whether `point` is a minimum, and the words for it."""
    if _defect(box, point) <= 1e-5:
        return True, "Converged."
    state = _stationarity(box, point)
    downhill = np.zeros(len(box))
    downhill[state.free] = -state.slope / max(np.abs(state.slope).max(initial=0), 1e-300)
    steps = 10.0 ** np.arange(-8, -1)
    probes = [sample(np.clip(point.z + step * downhill, box.z_low, box.z_high)) for step in steps]
    if any(_is_clearly_better(probe, point, 1e-6) for probe in probes):
        return False, "The search stopped short of an optimum: try again from `system`."
    if any(probe.failed for probe in probes[:4]):
        return True, "The best point found borders on parameters for which the solve fails."
    return True, "The gradient is not zero at the best point found: it lies on a kink or a step."
