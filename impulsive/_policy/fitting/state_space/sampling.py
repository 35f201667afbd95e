"""Paths that are drawn about the most likely one, and what they show that its curvature cannot."""

from typing import NamedTuple

import numpy as np

from impulsive._policy.fitting.state_space.mesh import UNOBSERVED, Mesh
from impulsive._policy.fitting.state_space.modes import Modes, Path, repeated, rows_of
from impulsive._policy.fitting.state_space.stages import Linearised

_DRAWS, _MOST_ENTRIES = 256, 2**23


class Sample(NamedTuple):
    """With the draws on the first axis."""

    log_weights: np.ndarray  # the density of the path and the data, over that of the draw
    states: np.ndarray  # at each observation
    moves: np.ndarray  # how far from the most likely path the linear model puts them


def sample_about(
    modes: Modes, mesh: Mesh, values: np.ndarray, path: Path, local: Linearised
) -> Sample:
    count = int(np.clip(_MOST_ENTRIES // path.course.gains.size, 2, _DRAWS))
    unit = np.random.default_rng(0).standard_normal((count, *path.course.normals.shape[1:]))
    scatter = np.einsum("sji,nsj->nsi", local.root, unit)
    aim = repeated(path.course, count)
    batch = rows_of(modes.batch(mesh, values), np.zeros(count, int))
    drawn = modes.followed(batch, aim._replace(normals=aim.normals + scatter))
    log_weights = (unit**2).sum((1, 2)) / 2 - drawn.cost - modes.problem.constant(values)
    log_weights += np.log(np.diagonal(local.root, axis1=1, axis2=2)).sum()

    moves = np.zeros((count, mesh.size + 1, path.end.shape[1]))
    for i, (jacobian, gains) in enumerate(zip(local.jacobian, path.course.gains[0], strict=True)):
        normals = scatter[:, i] + moves[:, i] @ gains.T
        moves[:, i + 1] = np.hstack([moves[:, i], normals]) @ jacobian.T
    is_seen = mesh.rows != UNOBSERVED
    return Sample(log_weights, drawn.afters[:, is_seen], moves[:, 1:][:, is_seen])


def error_in(nll: float, sample: Sample) -> float:
    """By how much importance sampling shows `nll` to be wrong; 0 if it cannot tell."""
    from scipy.special import logsumexp

    logs = np.nan_to_num(sample.log_weights + nll, nan=-np.inf)
    gap = logsumexp(logs) - np.log(len(logs))
    effective = np.exp(2 * logsumexp(logs) - logsumexp(2 * logs))
    # Few paths may miss where the weight lies, but by Markov's inequality seldom overstate it.
    return float(abs(gap) if effective > _DRAWS / 10 else max(gap - np.log(100), 0))


def is_lognormal(means: np.ndarray, sample: Sample) -> np.ndarray:
    """For each time and component, whether the linear model is truer of its log than of itself."""
    with np.errstate(all="ignore"):
        ratios, moves = sample.states / means, sample.moves / means
        is_kept = np.isfinite(ratios)
        in_logs = np.where(is_kept, np.abs(np.log(ratios) - moves), 0).sum(0)
        plain = np.where(is_kept, np.abs(ratios - 1 - moves), 0).sum(0)
        return (means > 0) & (in_logs < plain)
