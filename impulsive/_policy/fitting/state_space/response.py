"""The least of a cost that is known only with noise, by response surfaces (Box and Wilson, J. R.
Statist. Soc. B 13, 1951).

A polynomial is fitted to costs about the present point. Its Hessian shapes the next points, until
they scatter as the estimate itself does.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from impulsive._policy.box import Box
from impulsive._policy.fitting.newton import Quadratic, Run

WIDEST = 0.25  # of the box, for the scatter of the points
_FARTHEST = 2.0  # scatters, in a step
_SETTLED = 0.4  # standard errors, in a step
_SOUGHT, _NEEDED = 0.1, 0.3  # standard errors, by which the noise may leave a final answer out
_RESHAPING = 1 / 4, 16  # curvatures: the scatter grows at most twice in a round, or shrinks 4 times
_MISFIT = 0.1  # the share of a high cost's height that a polynomial may be expected to miss
_ALL_CUBICS = 4  # coordinates; with more, only each one's own cube is fitted


class Surface(NamedTuple):
    run: Run
    scatter: np.ndarray  # a column for each axis of the points about `run.z`
    curvatures: np.ndarray  # along those axes; 1 where the scatter is the standard error


class _Polynomial(NamedTuple):
    """At the offset 0."""

    level: float
    model: Quadratic
    gradient_variances: np.ndarray


def settle(
    costs: Callable[[np.ndarray], np.ndarray],
    box: Box,
    start: np.ndarray,
    scatter: np.ndarray,
    noise: float,
    rounds: int,
    is_cubic: bool,
) -> Surface:
    """`scatter` has a row of zeros for a coordinate that is held. `noise` is that of one cost.

    A cubic is for the final answer, so points are added until its own error is small.
    """
    moves = np.abs(scatter).sum(1) > 0
    size = int(moves.sum())
    if not size:
        return Surface(Run(start, costs(np.tile(start, (4, 1))).mean(), True), scatter, np.ones(0))
    terms = _terms(size, is_cubic)
    random = np.random.default_rng(0)
    z, axes = start.copy(), scatter[moves]
    points, values = np.empty((0, len(z))), np.empty(0)
    for _ in range(rounds):
        unit = random.standard_normal((len(terms) + (6 if is_cubic else 2), size))
        new = np.tile(z, (2 * len(unit), 1))
        new[:, moves] += np.concatenate([unit, -unit]) @ axes.T
        new = box.clipped(2 * box.clipped(new) - new)  # reflected in the bounds
        points, values = np.concatenate([points, new]), np.concatenate([values, costs(new)])
        offsets = np.linalg.solve(axes, (points - z)[:, moves].T).T
        level, model, variances = _fitted(offsets, values, terms, noise)
        curvatures, turn = np.linalg.eigh(model.hessian)
        step = _step(model, axes, (box.z_low - z)[moves], (box.z_high - z)[moves])
        z[moves] += axes @ step
        z = box.snapped(z)
        cost = level - model.gain(step)
        found = axes @ turn
        sizes = np.abs(found).max(0)
        growth = np.minimum(np.clip(curvatures, *_RESHAPING) ** -0.5, WIDEST / sizes)
        axes = found * growth
        is_settled = model.gain(step) < _SETTLED**2 / 2 + noise**2 * size / len(values)
        error = np.sqrt(variances.mean()) if is_cubic else 0
        is_settled &= error < _NEEDED
        if is_settled and error < _SOUGHT and (np.abs(np.log(growth)) < np.log(1.5)).all():
            break
    whole = np.zeros((len(z), size))
    whole[moves] = axes
    return Surface(Run(z, float(cost), bool(is_settled)), whole, curvatures * growth**2)


def _terms(size: int, is_cubic: bool) -> list[tuple[int, ...]]:
    """Each is the coordinates that it multiplies."""
    degrees = range(4 if is_cubic and size <= _ALL_CUBICS else 3)
    terms = [x for k in degrees for x in itertools.combinations_with_replacement(range(size), k)]
    return terms + [(i, i, i) for i in range(size) if is_cubic and size > _ALL_CUBICS]


def _fitted(
    offsets: np.ndarray, values: np.ndarray, terms: list[tuple[int, ...]], noise: float
) -> _Polynomial:
    size = offsets.shape[1]
    squares = (offsets**2).sum(1)
    is_used = np.isfinite(values) & (squares < size + 4 * np.sqrt(size) + 4)
    if is_used.sum() <= len(terms):  # most points failed, so the next are drawn nearer
        bowl = Quadratic(np.zeros(size), _RESHAPING[1] * np.eye(size))
        return _Polynomial(np.inf, bowl, np.full(size, np.inf))
    offsets, values = offsets[is_used], values[is_used]
    design = np.column_stack([offsets[:, list(term)].prod(1) for term in terms])
    height = np.maximum(values - np.quantile(values, 0.1) - size / 2, 0)
    weights = 1 / np.hypot(noise, _MISFIT * height)
    inverse = np.linalg.pinv(design * weights[:, None])
    found = inverse @ (values * weights)
    misfits = (values - design @ found) * weights
    variances = (inverse**2).sum(1) * (misfits @ misfits) / (len(values) - len(terms))
    hessian = np.zeros((size, size))
    for term, coefficient in zip(terms, found, strict=True):
        if len(term) == 2:
            hessian[term] += coefficient
    linear = slice(1, 1 + size)
    return _Polynomial(found[0], Quadratic(found[linear], hessian + hessian.T), variances[linear])


def _step(model: Quadratic, axes: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """In units of the axes, within bounds that are in `z`."""
    curvatures, turn = np.linalg.eigh(model.hessian)
    floor = max(np.linalg.norm(model.gradient) / _FARTHEST, _RESHAPING[0])
    inverse = np.linalg.inv(axes)
    hessian = inverse.T @ (turn * np.maximum(curvatures, floor)) @ turn.T @ inverse
    return inverse @ Quadratic(model.gradient @ inverse, hessian).best_step(low, high)
