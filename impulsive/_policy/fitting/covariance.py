"""How well a fit determines its parameters."""

import numpy as np

from impulsive._policy.box import Box

# A direction in which the predictions change by less than this share is not identified.
_SINGULAR = 1e-6


def covariance_of(
    box: Box, z: np.ndarray, jacobian: np.ndarray, hessian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the parameters that are off their bounds, and which are not identified.

    `jacobian` is the residuals' in `z`; `hessian` is the likelihood's, in the parameters.
    """
    lengths = np.linalg.norm(jacobian, axis=0)
    # Unit columns make the test of rank independent of units.
    scale = np.where(lengths > 1e-10 * lengths.max(), 1 / np.maximum(lengths, 1e-300), 0)
    movable, free = box.z_low < box.z_high, (z > box.z_low) & (z < box.z_high)
    loose = np.zeros(len(z), bool)
    loose[movable] = _involved(_unseen((jacobian * scale)[:, movable]))

    block, units = np.ix_(free, free), np.outer(*[(scale * box.slopes(z))[free]] * 2)
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian[block]) * units)
    flat = curvatures < _SINGULAR**2
    flat[: len(_unseen((jacobian * scale)[:, free]))] = True
    loose[free] |= _involved(axes.T[flat])
    covariance = np.full(hessian.shape, np.nan)
    covariance[block] = units * ((axes[:, ~flat] / curvatures[~flat]) @ axes[:, ~flat].T)
    covariance[loose], covariance[:, loose] = np.nan, np.nan
    covariance[loose, loose] = np.inf
    return covariance, loose


def _unseen(jacobian: np.ndarray) -> np.ndarray:
    """The directions, as rows, in which the predictions do not change."""
    _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
    return directions[singular < _SINGULAR]


def _involved(directions: np.ndarray) -> np.ndarray:
    return np.linalg.norm(directions, axis=0) > 1e-3
