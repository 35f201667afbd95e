"""What follows from the linear Gaussian model that matches a system along its most likely path."""

import numpy as np

from impulsive._policy.fitting.state_space.mesh import UNOBSERVED, Mesh
from impulsive._policy.fitting.state_space.stages import Linearised


def smoothed_covariances(mesh: Mesh, local: Linearised) -> np.ndarray:
    """Of the state at each observation, given all of them."""
    size = local.jacobian.shape[1]
    covariance = np.zeros((size, size))
    found = []
    for row, jacobian, gains, root in zip(
        mesh.rows, local.jacobian, local.gains, local.root, strict=True
    ):
        steered = jacobian[:, :size] + jacobian[:, size:] @ gains
        scatter = jacobian[:, size:] @ root.T
        covariance = steered @ covariance @ steered.T + scatter @ scatter.T
        if row != UNOBSERVED:
            found.append(covariance)
    return np.array(found)


def innovations(mesh: Mesh, local: Linearised, normals: np.ndarray) -> np.ndarray:
    """Each observation less its prediction from the earlier times, over that prediction's spread.

    It is Kalman's filter, on departures from the path.
    """
    size = local.jacobian.shape[1]
    mean, covariance = np.zeros(size), np.zeros((size, size))
    found = []
    for i, row in enumerate(mesh.rows):
        by_state, by_normals = np.hsplit(local.jacobian[i], [size])
        mean = by_state @ mean - by_normals @ normals[i]
        covariance = by_state @ covariance @ by_state.T + by_normals @ by_normals.T
        if row == UNOBSERVED:
            continue
        seen = -local.misfit_slopes[i]
        surprise = local.misfits[i] - seen @ mean
        spread = seen @ covariance @ seen.T + np.eye(len(seen))
        found.append(surprise / np.sqrt(np.diag(spread)))
        gain = np.linalg.solve(spread, seen @ covariance).T
        mean = mean + gain @ surprise
        kept = np.eye(size) - gain @ seen
        covariance = kept @ covariance @ kept.T + gain @ gain.T  # Joseph's form stays positive
    return np.array(found)
