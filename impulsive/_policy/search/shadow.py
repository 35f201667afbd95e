"""An optimum's multipliers, and how it moves with another parameter.

The value's slope is the Lagrangian's, and the parameters' follow from differentiating the
first-order conditions (Fiacco 1976).
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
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
_ONE_SLOPE = 1e-5  # slopes up and down that differ by less than this share are one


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
        limits = land.box.z_low, land.box.z_high
        weights = descent.stationarity(point, limits).weights
        others = _OtherWeights(land, point, limits, weights)
        # Where constraints coincide, raising one gains only the least that it can be said to hold.
        for start, stop in pairwise(np.cumsum([1, *land.sizes])):
            if stop <= len(weights) - 2 * land.equality_count and weights[start:stop].any():
                is_own = (np.arange(len(weights)) >= start) & (np.arange(len(weights)) < stop)
                weights = np.where(is_own, others.with_least(-1.0 * is_own / land.scale), weights)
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


class _OtherWeights:
    """All that meet the first-order conditions, if the binding rows are not independent.

    A one-sided slope of the value is then the least or the greatest among them (Gauvin and Dubeau,
    Math. Programming Stud. 19, 1982).
    """

    def __init__(
        self, land: Landscape, point: Sample, limits: Any, weights: np.ndarray, is_free: Any = True
    ) -> None:
        self._weights = weights
        self._near = 1 + np.flatnonzero(point.values[1:] <= descent.BINDING)
        is_free = np.broadcast_to(is_free, point.z.shape)
        on_low, on_high = (is_free & side for side in (point.z <= limits[0], point.z >= limits[1]))
        self._normals = point.gradients[self._near]
        self._on_low, self._on_high = on_low & ~on_high, on_high & ~on_low
        self._inside = is_free & ~on_low & ~on_high
        self._objective = point.gradients[0]
        within = self._normals[:, self._inside]
        rank = np.linalg.matrix_rank(within, rtol=1e-9) if within.size else 0
        self._are_many = rank < len(self._near) - land.equality_count

    def with_least(self, costs: np.ndarray) -> np.ndarray:
        """The weights whose sum with `costs` is least; NaN if it has no least."""
        if not self._are_many:
            return self._weights
        from scipy.optimize import linprog

        own, normals = self._weights[self._near], self._normals.T
        slope = self._objective + normals @ own
        held = np.vstack([-normals[self._on_low], normals[self._on_high]])
        room = np.append(slope[self._on_low], -slope[self._on_high]).clip(0)
        inside = normals[self._inside]
        bounds = [(None, -weight) for weight in own]
        found = linprog(costs[self._near], held, room, inside, np.zeros(len(inside)), bounds)
        weights = self._weights.copy()
        weights[self._near] += found.x if found.success else np.nan
        return weights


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
    others = _OtherWeights(land, point, limits, weights, ~is_given)
    shift = point.gradients[:, given] @ np.random.default_rng(0).uniform(1, 2, len(given))
    least, most = (others.with_least(way * shift) @ shift for way in (1, -1))
    if not most - least <= _ONE_SLOPE * (abs(weights) @ abs(shift)):
        raise ValueError(
            f"Constraints or bounds coincide at this optimum, and {name!r} parts them, so it moves "
            f"otherwise up than down. Search again at two values of {name!r}, and compare."
        )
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
