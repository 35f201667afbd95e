"""Derivatives of a smooth cost by finite differences, with all their points in one batch.

Each step is a share of that coordinate's own standard error, so the bounds' width does not matter.
"""

import itertools
from collections.abc import Callable

import numpy as np

from impulsive._policy.box import Box
from impulsive._policy.fitting.newton import Quadratic

Costs = Callable[[np.ndarray], np.ndarray]

# In standard errors. Costs are right to about 1e-11, so these balance rounding against truncation.
_FOR_SLOPES, _FOR_ROUGH, _FOR_CURVATURES = 1e-5, 1e-3, 1e-2
_LONGEST = 1e-3  # of the box, for a coordinate that the data hardly see
_FIRST = 1e-5  # of the box, before anything is known
# Of curvatures scaled to a unit diagonal: under this, one is lost in the differences' error.
_FLAT = 1e-6
_VAGUE = 10  # times its value: with a standard error over this and over its bounds, it is unknown


def slopes(costs: Costs, box: Box, z: np.ndarray, cost: float, hessian: np.ndarray) -> Quadratic:
    """The gradient, by forward differences that the Hessian's diagonal corrects."""
    free = np.flatnonzero(box.z_low < box.z_high)
    diagonal = np.diag(hessian)[free]
    steps = _FOR_SLOPES / np.sqrt(np.maximum(diagonal, 1))
    steps = np.where(z[free] + steps <= box.z_high[free], steps, -steps)
    gradient = np.zeros(len(z))
    rises = costs(z + steps[:, None] * np.eye(len(z))[free]) - cost
    gradient[free] = rises / steps - diagonal * steps / 2
    return Quadratic(gradient, hessian)


def parabolas(
    costs: Costs, box: Box, z: np.ndarray, cost: float, steps: np.ndarray | float = _FIRST
) -> Quadratic:
    """The gradient and the Hessian's diagonal, which is made positive."""
    free = np.flatnonzero(box.z_low < box.z_high)
    steps = np.broadcast_to(steps, len(z))[free]
    near = np.where(z[free] + 2 * steps <= box.z_high[free], steps, -steps)
    fits = (z[free] - near >= box.z_low[free]) & (z[free] - near <= box.z_high[free])
    far = np.where(fits, -near, 2 * near)
    axes = np.eye(len(z))[free]
    rises = costs(z + np.concatenate([near[:, None] * axes, far[:, None] * axes])) - cost
    gradient, curvatures = np.zeros(len(z)), np.ones(len(z))
    with np.errstate(invalid="ignore"):
        first, second = rises[: len(free)] / near, rises[len(free) :] / far
        curvatures[free] = 2 * (second - first) / (far - near)
        gradient[free] = first - curvatures[free] * near / 2
    return Quadratic(gradient, np.diag(np.maximum(np.abs(curvatures), 1)))


def hessian_of(costs: Costs, box: Box, z: np.ndarray, cost: float) -> np.ndarray:
    """By central differences. It is 0 in the coordinates that are on their bounds."""
    diagonal = np.diag(parabolas(costs, box, z, cost).hessian)
    steps = np.minimum(_FOR_CURVATURES / np.sqrt(np.nan_to_num(diagonal, nan=1)), _LONGEST)
    steps = np.minimum(steps, np.minimum(z - box.z_low, box.z_high - z))
    pairs = list(itertools.combinations_with_replacement(np.flatnonzero(steps > 0), 2))
    hessian = np.zeros((len(z), len(z)))
    if not pairs:
        return hessian
    moves = np.array([steps * np.isin(np.arange(len(z)), pair) for pair in pairs])
    rises = costs(z + np.concatenate([moves, -moves])).reshape(2, -1).sum(0) - 2 * cost
    alone = {i: rise for (i, j), rise in zip(pairs, rises, strict=True) if i == j}
    for (i, j), rise in zip(pairs, rises, strict=True):
        shared = rise if i == j else (rise - alone[i] - alone[j]) / 2
        hessian[i, j] = hessian[j, i] = shared / (steps[i] * steps[j])
    return hessian


def rough_hessian(
    costs: Costs, box: Box, z: np.ndarray, cost: float, nearby: np.ndarray
) -> np.ndarray:
    """By forward differences, for half the work. `nearby` is a Hessian that sets their steps."""
    steps = np.minimum(_FOR_ROUGH / np.sqrt(np.maximum(np.abs(np.diag(nearby)), 1)), _LONGEST)
    steps = np.where(z + 2 * steps <= box.z_high, steps, -steps)
    free = np.flatnonzero((z > box.z_low) & (z < box.z_high))
    moves = np.diag(steps)[free]
    rows, columns = np.triu_indices(len(free))
    rises = costs(z + np.concatenate([moves, moves[rows] + moves[columns]])) - cost
    alone, together = np.split(rises, [len(free)])
    i, j = free[rows], free[columns]
    hessian = np.zeros((len(z), len(z)))
    with np.errstate(invalid="ignore"):
        hessian[i, j] = (together - alone[rows] - alone[columns]) / (steps[i] * steps[j])
    hessian[j, i] = hessian[i, j]
    return hessian


def inverse_of(box: Box, z: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance in `z`, leaving out flat directions; and which coordinates those move."""
    free = (z > box.z_low) & (z < box.z_high)
    block = np.nan_to_num(hessian[np.ix_(free, free)], posinf=0, neginf=0)
    units = np.sqrt(np.maximum(np.abs(np.diag(block)), 1e-30))
    curvatures, axes = np.linalg.eigh(block / np.outer(units, units))
    flat = curvatures < _FLAT
    covariance = np.zeros(hessian.shape)
    inverse = (axes[:, ~flat] / curvatures[~flat]) @ axes[:, ~flat].T
    covariance[np.ix_(free, free)] = inverse / np.outer(units, units)
    errors = np.sqrt(np.diag(covariance))
    loose = (errors > 1) & (errors * box.slopes(z) > _VAGUE * np.abs(box.values(z)))
    loose &= np.isfinite(box.z_high - box.z_low)
    loose[free] |= np.linalg.norm(axes[:, flat], axis=1) > 0.03
    return covariance, loose
