"""Likelihoods that step, as when a jump's time moves past an observation's.

A gradient cannot see a step, so these are searched by differential evolution (Storn and Price,
J. Global Optim. 11, 1997). Its moves are differences of its members, and so follow a thin ridge.
"""

from collections.abc import Callable

import numpy as np

from impulsive._policy.fitting.likelihood import Likelihood

_PROBES = 12  # segments from the best fit, along which a step is looked for
_REACH = 3  # standard errors: no interval in common use goes farther
_HALVINGS = 16
_UNSEEN = 0.03  # sigmas: a step in a prediction that hardly changes the likelihood
_MEMBERS, _GENERATIONS = 20, 300  # for each coordinate, and at most
_SETTLED = 1e-3  # of the log-likelihood, or of a standard error
_MOST_RESTARTS = 30

Rank = Callable[[np.ndarray], np.ndarray]  # of points in rows: the least is the best


def steps_near(model: Likelihood, z: np.ndarray) -> bool:
    """Whether a prediction leaps, among the fits that are nearly as good as this."""
    sigmas = np.sqrt(model.variances_at(z))

    def defect(a: np.ndarray, b: np.ndarray) -> float:
        """How far the trapezoidal rule is out. Halving shrinks that, unless there is a step."""
        (first, first_slopes), (last, last_slopes) = model.at(a), model.at(b)
        missed = last - first - (first_slopes + last_slopes) @ (b - a) / 2
        return float(np.nan_to_num(np.abs(missed / sigmas).max()))

    def holds_a_step(a: np.ndarray, b: np.ndarray) -> bool:
        for _ in range(_HALVINGS):
            middle = (a + b) / 2
            before, after = defect(a, middle), defect(middle, b)
            if max(before, after) < _UNSEEN:
                return False
            a, b = (a, middle) if before > after else (middle, b)
        return True

    return any(holds_a_step(z, far) for far in _scattered(model, z, _PROBES))


def best_near(model: Likelihood, z: np.ndarray) -> np.ndarray:
    return _evolved(model.costs, model, z)


def end_of_interval(model: Likelihood, z: np.ndarray, i: int, way: int, limit: float) -> float:
    """How far the coordinate `i` can go, among the points that cost no more than `limit`."""
    error = np.std(_scattered(model, z, 100)[:, i]) / _REACH

    def rank(zs: np.ndarray) -> np.ndarray:
        excess = model.costs(zs) - limit
        return np.where(excess <= 0, way * (z[i] - zs[:, i]) / error, _REACH + excess)

    return _evolved(rank, model, z)[i] if error > 0 else z[i]


def _scattered(model: Likelihood, z: np.ndarray, count: int) -> np.ndarray:
    """Points as far from `z` as the smooth part of the likelihood allows."""
    box = model.box
    free = box.z_low < box.z_high
    # The identity keeps a direction that the data do not see to the size of the box.
    precision = model.fisher(z).hessian * np.outer(free, free) + np.eye(len(z))
    curvatures, axes = np.linalg.eigh(precision)
    unit = np.random.default_rng(0).standard_normal((count, len(z)))
    return box.clipped(z + _REACH * (unit / np.sqrt(np.maximum(curvatures, 1))) @ axes.T)


def _evolved(rank: Rank, model: Likelihood, z: np.ndarray) -> np.ndarray:
    """The members can draw together too soon, so they scatter again until that gains nothing."""
    for seed in range(_MOST_RESTARTS):
        new = _evolved_once(rank, model, z, seed)
        before, after = rank(np.array([z, new]))
        z = new if after < before else z
        if not after < before - 10 * _SETTLED:
            break
    return z


def _evolved_once(rank: Rank, model: Likelihood, z: np.ndarray, seed: int) -> np.ndarray:
    from scipy.optimize import differential_evolution

    box = model.box
    members = _scattered(model, z, _MEMBERS * len(z))
    # Steps can confine a fit far more than slopes do, so the members start at every distance.
    members = z + (members - z) * np.geomspace(1e-3, 1, len(members))[:, None]
    members[0] = z
    far = 100 * np.maximum(1, np.abs(z))
    limits = np.column_stack([np.maximum(box.z_low, z - far), np.minimum(box.z_high, z + far)])
    found = differential_evolution(
        lambda zs: np.nan_to_num(rank(zs.T), nan=1e30, posinf=1e30),
        limits,
        strategy="randtobest1bin",
        maxiter=_GENERATIONS,
        tol=0,
        atol=_SETTLED,
        recombination=1,
        seed=seed,
        polish=False,
        init=members,
        updating="deferred",
        vectorized=True,
    )
    return box.snapped(found.x)
