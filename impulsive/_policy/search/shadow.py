"""An optimum's multipliers, and how it moves with another parameter.

The value's slope is the Lagrangian's, and the parameters' follow from differentiating the
first-order conditions (Fiacco 1976).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from impulsive._core.state import flatten_state
from impulsive._core.system import System, check_names
from impulsive._policy.box import Box
from impulsive._policy.objective import Function
from impulsive._policy.search import descent
from impulsive._policy.search.landscape import Landscape, Sample

_STEPS = 1e-4, 3e-6, 1e-7  # of a parameter, for central differences of exact gradients
_SAME = 1e-6  # of the objective's scale


class Question(NamedTuple):
    """What the search was asked, and the scale that it gave each row."""

    sign: int
    bounds: Mapping[str, Any]
    objective: Function
    constraints: Sequence[Function]
    equalities: Sequence[Function]
    scale: np.ndarray


def multipliers_at(land: Landscape, point: Sample, is_smooth: bool) -> tuple[Any, ...]:
    """For each constraint and equality, shaped as its values. NaN for one that binds at a kink."""
    if point.failed:
        rates = np.full(len(point.values), np.nan)
    else:
        weights = descent.stationarity(point, (land.box.z_low, land.box.z_high)).weights
        rates = np.abs(weights) * land.scale[0] / land.scale
        rates = np.where(is_smooth | (point.values > descent.BINDING), rates, np.nan)
    first = len(rates) - 2 * land.equality_count
    raised, lowered = np.split(rates[first:], 2)
    parts = np.split(np.append(rates[1:first], raised - lowered), np.cumsum(land.sizes))
    # The entries of which a constraint is the least all rise with it.
    return tuple(
        part.reshape(shape) if shape else float(part.sum())
        for part, shape in zip(parts, land.shapes, strict=False)
    )


def slopes_in(name: str, question: Question, system: System, value: float) -> dict[str, Any]:
    """Of each free parameter and of the value. `system` holds the optimum."""
    check_names(system, [name])
    if name in question.bounds:
        raise ValueError(f"{name!r} was chosen by the search. Ask for one that was given.")
    box = Box(system, {**question.bounds, name: (None, None)})
    land = Landscape(question.sign, box, *question[2:5], question.bounds)
    land.scale = question.scale
    point = land.sample(box.snapped(box.z_start))
    if not abs(land.value_of(point) - value) <= _SAME * max(abs(value), land.scale[0]):
        raise ValueError(
            f"The objective has no derivative in {name!r} here, or has changed since the search. "
            "Search again at two values of it, and compare."
        )
    is_given = box.owners == box.owners[-1]
    limits: Any = tuple(np.where(is_given, point.z, ends) for ends in (box.z_low, box.z_high))
    if descent.defect(point, limits) > descent.STATIONARY:
        raise ValueError(
            "This optimum lies on a kink or a step, where gradients do not say how it moves. "
            f"Search again at two values of {name!r}, and compare."
        )
    free, binding, weights, _ = descent.stationarity(point, limits)
    given = np.flatnonzero(is_given)
    curvatures = _curvatures(land, point, weights, np.append(free, given))[free]
    normals = point.gradients[binding]
    matrix = np.block(
        [
            [curvatures[:, : len(free)], normals[:, free].T],
            [normals[:, free], np.zeros((len(binding),) * 2)],
        ]
    )
    wanted = -np.vstack([curvatures[:, len(free) :], normals[:, given]])
    moves = np.zeros((len(box), len(given)))
    moves[free] = _solved(matrix, wanted)[: len(free)]
    units = box.slopes(point.z)
    gain = question.sign * land.scale[0] * (weights @ point.gradients)[given]
    slopes = np.vstack([moves * units[:, None], gain]) / units[given]
    # An array's axes come after those of what moves with it.
    shape = flatten_state(system.params[name])[1].shapes
    spread = lambda rows: rows.reshape(
        (*rows.shape[:-1], *(shape[0] if len(shape) == 1 else [-1]))
    )[()]
    places = box.free.named(np.arange(len(box)))
    return {own: spread(slopes[places[own]]) for own in question.bounds} | {
        "value": spread(slopes[-1])
    }


def _curvatures(
    land: Landscape, point: Sample, weights: np.ndarray, moved: np.ndarray
) -> np.ndarray:
    """Those columns of the Lagrangian's Hessian.

    A parameter's size may be far more than its scale, as a date's is. Then finer differences
    agree better with each other; if rounding rules them, they agree worse.
    """
    coarse, middle, fine = (_differences(land, point, weights, moved, step) for step in _STEPS)
    is_too_coarse = np.abs(middle - coarse).max(0) > np.abs(fine - middle).max(0)
    return np.where(is_too_coarse, fine, coarse)


def _differences(
    land: Landscape, point: Sample, weights: np.ndarray, moved: np.ndarray, step: float
) -> np.ndarray:
    """Of the Lagrangian's gradient. Where one side fails, the other serves alone."""
    box = land.box
    sizes = np.abs(box.values(point.z) / box.slopes(point.z)).clip(1e-2, 1)
    steps = step * np.diag(sizes)[moved]
    pairs = zip(land.samples(point.z - steps), land.samples(point.z + steps), strict=True)
    columns = []
    for i, pair in zip(moved, pairs, strict=True):
        low, high = (point if sample.failed else sample for sample in pair)
        with np.errstate(invalid="ignore"):
            columns.append(weights @ (high.gradients - low.gradients) / (high.z[i] - low.z[i]))
    return np.column_stack(columns)


def _solved(matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """NaN for an unknown that the equations leave open, as on a ridge."""
    if not (matrix.size and np.isfinite(matrix).all() and np.isfinite(wanted).all()):
        return wanted * np.nan
    sizes = np.sqrt(np.abs(matrix).max(1, keepdims=True))
    sizes[sizes == 0] = 1
    scaled = matrix / sizes / sizes.T
    inverse = np.linalg.pinv(scaled, rtol=1e-7)
    is_fixed = np.abs(np.diagonal(inverse @ scaled) - 1) < 1e-3
    return np.where(is_fixed[:, None], inverse @ (wanted / sizes) / sizes, np.nan)
