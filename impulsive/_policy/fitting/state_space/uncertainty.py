"""How the parameters' uncertainty adds to that of the unseen path."""

import numpy as np

from impulsive._policy.fitting.paths import Paths
from impulsive._policy.fitting.spread import root_of
from impulsive._policy.fitting.state_space.laplace import Laplace
from impulsive._policy.fitting.state_space.particles import Particles
from impulsive._policy.fitting.state_space.problem import Problem, Smoothed

Method = Laplace | Particles


def paths_at(
    problem: Problem, surface: Method, z: np.ndarray, covariance: np.ndarray, smoothed: Smoothed
) -> Paths:
    """`covariance` is in `z`. The path is found again along each of its axes."""
    box = problem.box
    known = np.diag(covariance) > 0
    axes = np.zeros((known.sum(), len(z)))
    axes[:, known] = root_of(covariance[np.ix_(known, known)]).T
    shifts = np.zeros((len(axes), *smoothed.means.shape))
    for i, axis in enumerate(axes):
        ends = box.clipped(z + np.outer([-1, 1], surface.path_step * axis))
        below, above = surface.means(ends)
        shifts[i] = (above - below) * (axis @ axis) / ((ends[1] - ends[0]) @ axis)
    covariances = smoothed.covariances + np.einsum("ati,atj->tij", shifts, shifts)
    crossed = np.einsum("ati,aj->tij", shifts, (axes * box.slopes(z))[:, : len(problem.own)])
    means, is_log = smoothed.means, smoothed.is_log
    return Paths(problem.layout, problem.times, means, covariances, crossed, is_log)
