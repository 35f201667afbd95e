"""From one start to the nearest minimum, by gradient, on SciPy's optimisers."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from impulsive._policy.search.landscape import FEW, Landscape, Sample, best_of

Limits = tuple[np.ndarray, np.ndarray]

STATIONARY = 1e-5  # a scaled gradient under this is zero
BINDING = 1e-6  # a scaled constraint under this holds with equality
_RESTARTS = 6
_ITERATIONS = 100  # of one run with many parameters, before their scales are measured again
_LARGEST_POLISH = 600
_NUDGE = 1e-6  # for differences of the gradient
_ROUNDING = 1e-13  # of the box
_SAME_CURVATURE = 1e-5  # a distance


class _Arrived(Exception):
    """Ends a run of SciPy's. Its older SLSQP does not heed StopIteration."""


def descend(
    land: Landscape,
    start: Sample,
    limits: Limits | None = None,
    is_known: Callable[[Sample], bool] = lambda point: False,
) -> Sample:
    """Run the optimiser, and again from its best point for as long as that helps.

    With many parameters it stops at a point that `is_known`, as the last digits are dear.
    """
    best, limits = start, limits or (land.box.z_low, land.box.z_high)
    is_large, stretch = _is_large(start), np.ones(len(start.z))
    for round_ in range(_RESTARTS * (1 + is_large)):
        before, best = best, _run(land, best, limits, stretch, is_known)
        if len(best.z) > FEW and is_known(best):
            return best
        if defect(best, limits) < (1e-9 if is_large else STATIONARY if land.is_dear else 1e-7):
            break
        if round_ and not best.is_clearly_better(before):
            break
        if is_large:
            stretch = _stretch(land, best, limits)
    z = land.box.snapped(best.z)
    snapped = best if np.array_equal(z, best.z) else land.sample(z)
    return best if best.is_clearly_better(snapped) else snapped


def _is_large(point: Sample) -> bool:
    """Whether there are many parameters, and no constraint."""
    return len(point.z) > FEW and len(point.values) == 1


def _stretch(land: Landscape, point: Sample, limits: Limits) -> np.ndarray:
    """Scales that make the curvature alike in all coordinates.

    In a discounted plan the late choices matter thousands of times less than the early ones, and
    without this L-BFGS-B takes as many more steps.
    """
    curvatures = np.abs(
        np.diagonal(_hessian(land, point, np.arange(len(point.z)), np.ones(1), limits))
    )
    sizes = np.nan_to_num(np.maximum(curvatures, np.abs(point.gradients[0])), posinf=0)
    return np.sqrt(np.where(sizes > 0, np.maximum(sizes, 1e-30 * sizes.max()), sizes.max() or 1))


def _run(
    land: Landscape,
    start: Sample,
    limits: Limits,
    stretch: np.ndarray,
    is_known: Callable[[Sample], bool],
) -> Sample:
    from scipy.optimize import Bounds, minimize

    best = latest = start
    asked = start.z * stretch

    def at(x: np.ndarray) -> Sample:
        nonlocal best, latest, asked
        if not np.array_equal(x, asked):
            # A rounding error away from its bound, as at an area of 1e-17, a model may be extreme.
            z = np.clip(land.box.snapped(x / stretch, _ROUNDING), *limits)
            latest, asked = land.sample(z), x.copy()
            best = best_of(best, latest)
        if not latest.failed:
            return latest
        # A failed point is shown as a worse one, so that the line search backs away.
        values = np.concatenate([[max(start.values[0], best.values[0]) + 1], best.values[1:]])
        return Sample(x, values, np.vstack([0 * x, best.gradients[1:]]))

    def stop_if_known(_: np.ndarray) -> None:
        if len(best.z) > FEW and is_known(best):
            raise _Arrived
        if land.is_dear and defect(best, limits) < STATIONARY / 10:
            raise _Arrived

    method: dict[str, Any]
    if len(start.values) == 1:
        options = {"ftol": 1e-14, "gtol": 1e-10, "maxcor": 30, "maxls": 12}
        options |= {"maxls": 20, "maxiter": _ITERATIONS} if _is_large(start) else {}
        method = {"method": "L-BFGS-B", "options": options}
    else:
        rows = [
            {
                "type": kind,
                "fun": lambda z, i=i: at(z).values[i],
                "jac": lambda z, i=i: at(z).gradients[i],
            }
            for kind, i in _constraint_rows(land, start).items()
            if len(i)
        ]
        options = {"ftol": 1e-13, "maxiter": 200 + 5 * len(stretch)}
        method = {"method": "SLSQP", "constraints": rows, "options": options}
    method["callback"] = stop_if_known
    objective = lambda x: (at(x).values[0], at(x).gradients[0] / stretch)
    bounds = Bounds(limits[0] * stretch, limits[1] * stretch)
    with suppress(_Arrived):
        minimize(objective, asked.copy(), jac=True, bounds=bounds, **method)
    return best


def _constraint_rows(land: Landscape, point: Sample) -> dict[str, np.ndarray]:
    """SLSQP cannot take equalities that repeat each other, so those are left out."""
    first, kept = len(point.values) - 2 * land.equality_count, list[int]()
    for i in range(first, first + land.equality_count):
        if np.linalg.matrix_rank(point.gradients[[*kept, i]], rtol=1e-9) > len(kept):
            kept.append(i)
    return {"ineq": np.arange(1, first), "eq": np.array(kept, int)}


class Stationarity(NamedTuple):
    free: np.ndarray  # the coordinates that no bound holds
    binding: np.ndarray  # the rows of the constraints that hold with equality
    weights: np.ndarray  # of all rows in the Lagrangian
    slope: np.ndarray  # of the Lagrangian, in the free coordinates


def stationarity(point: Sample, limits: Limits) -> Stationarity:
    near = 1 + np.flatnonzero(point.values[1:] <= BINDING)
    on_low, on_high = point.z <= limits[0], point.z >= limits[1]
    weights = np.eye(1, len(point.values))[0]
    if len(near):
        from scipy.optimize import nnls

        walls = np.eye(len(point.z))
        normals = np.vstack([point.gradients[near], walls[on_low], -walls[on_high]])
        weights[near] = -nnls(normals.T, point.gradients[0], maxiter=30 * len(normals))[0][
            : len(near)
        ]
    slope = weights @ point.gradients
    held = (on_low & (slope >= 0)) | (on_high & (slope <= 0))
    return Stationarity(np.flatnonzero(~held), near[weights[near] < 0], weights, slope[~held])


def defect(point: Sample, limits: Limits) -> float:
    """How far `point` is from meeting the first-order conditions."""
    if point.failed:
        return np.inf
    state = stationarity(point, limits)
    return np.abs(
        np.concatenate([state.slope, point.values[state.binding], [point.violation]])
    ).max()


def _hessian(
    land: Landscape, point: Sample, free: np.ndarray, weights: np.ndarray, limits: Limits
) -> np.ndarray:
    nudges = np.where(point.z[free] + _NUDGE < limits[1][free], _NUDGE, -_NUDGE)
    moved = land.samples(point.z + nudges[:, None] * np.eye(len(point.z))[free])
    changes = np.array([(weights @ (sample.gradients - point.gradients))[free] for sample in moved])
    return changes.T / nudges


def polish(land: Landscape, point: Sample, limits: Limits | None = None) -> Sample:
    """Newton steps on the exact gradient. A search on values stops at the root of their error."""
    limits = limits or (land.box.z_low, land.box.z_high)
    if land.is_dear and defect(point, limits) <= STATIONARY:
        return point  # the Hessian would take longer than the whole search
    measured: Any = None  # where the Hessian was found, and in which coordinates
    for _ in range(4):
        free, binding, weights, slope = stationarity(point, limits)
        if not 0 < len(free) <= _LARGEST_POLISH or defect(point, limits) < 1e-12:
            break
        is_known = measured and not len(binding) and np.array_equal(measured[1], free)
        if not (is_known and np.abs(point.z - measured[0]).max() <= _SAME_CURVATURE):
            hessian = _hessian(land, point, free, weights, limits)
            measured = None if len(binding) else (point.z, free)
        if not np.isfinite(hessian).all():
            break
        normals = point.gradients[binding][:, free]
        matrix = np.block([[hessian, normals.T], [normals, np.zeros((len(binding),) * 2)]])
        sizes = np.sqrt(np.abs(np.diagonal(hessian))) if len(free) > FEW and not len(binding) else 1
        sizes = np.broadcast_to(np.where(sizes > 0, sizes, 1), len(matrix))
        wanted = -np.concatenate([slope, point.values[binding]]) / sizes
        step = np.linalg.lstsq(matrix / np.outer(sizes, sizes), wanted, rcond=1e-9)[0] / sizes
        z = point.z.copy()
        z[free] += step[: len(free)]
        trial = land.sample(np.clip(z, *limits))
        before, after = defect(point, limits), defect(trial, limits)
        # Where the gradient falls as it should, a slightly worse value is the solver's error.
        if point.is_clearly_better(trial, 1e-5 if after < before / 10 else 1e-7) or after >= before:
            break
        point = trial
    return point
