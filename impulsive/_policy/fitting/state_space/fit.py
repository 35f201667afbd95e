"""Fitting a random system to noisy observations, with its unseen path integrated out."""

import warnings
from collections.abc import Mapping
from typing import Literal

import numpy as np
from jax.typing import ArrayLike

from impulsive._core.arrays import PyTree, real
from impulsive._core.estimate import Estimate
from impulsive._core.progress import progress_bar
from impulsive._core.system import System, check_system
from impulsive._integrate import new_seed, seed_of
from impulsive._policy.box import Box, describe_active
from impulsive._policy.fitting.errors import Sigma, reported
from impulsive._policy.fitting.newton import Run
from impulsive._policy.fitting.paths import Observe, moved
from impulsive._policy.fitting.priors import Given
from impulsive._policy.fitting.result import Fit, describe_unidentified, unidentified_in
from impulsive._policy.fitting.spread import Spread, spread_of
from impulsive._policy.fitting.state_space.choice import (
    is_too_wide_for_laplace,
    obstacle_to_laplace,
)
from impulsive._policy.fitting.state_space.confusion import confused, describe_confusion
from impulsive._policy.fitting.state_space.laplace import Laplace, NoPath
from impulsive._policy.fitting.state_space.particles import Particles
from impulsive._policy.fitting.state_space.problem import Problem, Smoothed, problem_of
from impulsive._policy.fitting.state_space.profile import Profile
from impulsive._policy.fitting.state_space.uncertainty import Method, paths_at

_REACH = 1.959963984540054  # standard errors, for 95 %
_CONTRADICTED = (
    "A particle filter gives another likelihood, so Laplace's approximation is wrong here: the "
    'path may be near a wall, or another may be as likely. Use method="particle".'
)


def fit_state_space(
    system: System,
    y0: PyTree,
    times: ArrayLike,
    observe: Observe,
    observed: PyTree,
    bounds: Mapping[str, PyTree],
    *,
    t0: float | None = None,
    noise: Literal["normal", "lognormal"] = "normal",
    sigma: Sigma = None,
    priors: Given | None = None,
    method: Literal["auto", "laplace", "particle"] = "auto",
    n: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Fit a random system to observations with errors, allowing for every path it could have taken.

    Parameters
    ----------
    system : System
        With noise, draws or random jumps, and no lags or delays.
    y0 : state, or function of `p`
        The state at `t0`, before any jump. For one that is uncertain, draw it in a jump `At([t0])`.
    times : numbers, in order
        An observation comes after the jumps of its time. After a terminal jump the state stays put.
    observe : function of `(t, y, p)`
        What would be seen without error, laid out as a row of `observed`.
    observed : array, or a dict or DataFrame of series
        With a row for each time. NaN is missing.
    bounds : dict
        As for `maximize`. A parameter whose two bounds are equal is held.
    t0 : float, optional
        By default the first time.
    noise, sigma, priors
        As for `fit`. A sigma may also be an array, with an entry for each column.
    method : {"auto", "laplace", "particle"}
        Laplace's approximation serves noise and continuous draws, with scheduled jumps, and is
        exact for a linear Gaussian model. A particle filter serves the rest.
    n : int, optional
        How many particles. By default 1,000 to 20,000, so that one filter's nll varies by 0.25.
        With method="laplace", 0 leaves out the filters that check its likelihood.
    seed : int
        Of the particles' draws.
    progress : bool, optional
        Show a progress bar. By default one appears after a few seconds.

    Returns
    -------
    Fit
        With `states`, and `residuals` that are standardised one step ahead. Whatever makes it
        doubtful is a warning, and is in `message`.
    """
    call = 'fit_state_space(system, y0, times, observe, observed, {"r": (low, high)})'
    check_system(system, call)
    if not callable(observe):
        raise TypeError(f"observe must be a function of (t, y, p). The call is {call}.")
    if method not in ("auto", "laplace", "particle"):
        raise ValueError(f'method must be "auto", "laplace" or "particle", not {method!r}.')
    is_count = isinstance(n, int | float | np.number) and 2 <= n == int(n) < 2**28
    if not (n is None or is_count or (n == 0 and method == "laplace")):
        raise ValueError(f"n must be a whole number of particles, 2 or more, not {n!r}.")
    if real() != np.float64:
        raise ValueError("fit_state_space needs 64-bit numbers. Set JAX_ENABLE_X64=1.")
    seed_of(seed := new_seed() if seed is None else seed)
    problem = problem_of(
        Box(system, bounds), y0, t0, times, observe, observed, noise, sigma, priors
    )
    obstacle = None if method == "particle" else obstacle_to_laplace(problem)
    if obstacle and method == "laplace":
        raise ValueError(
            f"Laplace's approximation needs a path that is smooth in its chance, but {obstacle}. "
            'Use method="particle".'
        )
    with progress_bar(progress, 1, "fit_state_space") as show:
        surface: Method | None = None
        doubts: list[str] = []
        if method == "laplace" or (
            method == "auto" and not obstacle and not is_too_wide_for_laplace(problem)
        ):
            try:
                surface = Laplace(problem)
                best = surface.search(show)
                # Nothing near one path shows a second, or a wall: a filter is the check for those.
                is_in_doubt = n != 0 and not surface.is_linear(best.z)
                if is_in_doubt and Particles(problem, None, seed).contradicts(best.z, best.cost):
                    surface, doubts = (None, []) if method == "auto" else (surface, [_CONTRADICTED])
            except NoPath:
                if method == "laplace":
                    raise
                surface = None
        if surface is None:
            surface = Particles(problem, n and int(n), seed)
            best = surface.search(show)
        show(0.8)
        found, doubts = _result(problem, surface, best, doubts)
        show(1)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return found


def _result(
    problem: Problem, surface: Method, best: Run, doubts: list[str]
) -> tuple[Fit, list[str]]:
    """With the warnings that are due, after those that are already."""
    box, own, z = problem.box, problem.own, best.z
    smoothed = surface.smoothed(z)
    in_z, loose = surface.covariance(z)
    is_inside = (z > box.z_low) & (z < box.z_high)
    errors = np.where(loose, np.inf, np.sqrt(np.diag(in_z)))
    is_confused = confused(problem, surface, best, errors)
    doubts = (doubts or smoothed.doubts) + describe_confusion(unidentified_in(box, is_confused))
    doubts += describe_unidentified(unidentified_in(box, loose & ~is_confused))
    loose |= is_confused

    is_known = is_inside & ~loose
    covariance = in_z * np.outer(box.slopes(z), box.slopes(z))
    covariance[~is_known] = covariance[:, ~is_known] = np.nan
    covariance[loose, loose] = np.inf
    whole = spread_of(box, z, covariance, surface.costs)
    doubts += problem.priors.doubts_at(z)
    part = slice(len(own))
    values = box.values(z)
    spread = Spread(
        own.free, own.low, own.high, values[part], covariance[part, part], whole.is_log[part]
    )._replace(has_a_density=problem.priors.densities[part])
    stopped = "The search stopped short: try again from `system`."
    notes = ["Converged." if best.converged else stopped, *surface.doubts]
    if not best.converged:
        doubts = [" ".join(notes), *doubts]
        notes = []
    notes.append(_describe_method(surface, smoothed))
    residuals = np.empty(len(problem.seen.data))
    residuals[problem.order] = np.where(np.isnan(problem.data), np.nan, smoothed.residuals)
    unflatten = problem.layout.unflatten
    spreads = np.sqrt(np.maximum(np.diagonal(smoothed.covariances, axis1=1, axis2=2), 0))
    ends = smoothed.ends
    if ends is None:
        ends = moved(smoothed.means, np.multiply.outer([-_REACH, _REACH], spreads), smoothed.is_log)
    active = own.active(z[part])
    moving = {name: side for name, side in active.items() if name not in _pinned(own)}
    found = Fit(
        params=own.free.named(values[part]),
        system=problem.system_at(values),
        stderr=own.free.named(np.sqrt(np.diag(spread.covariance))),
        covariance=spread.covariance,
        sigma=reported(problem.errors.at(values), problem.seen),
        nll=smoothed.nll,
        nll_stderr=smoothed.nll_stderr,
        residuals=problem.seen.shaped(residuals),
        states=Estimate(unflatten(smoothed.means), unflatten(spreads), *map(unflatten, ends)),
        success=best.converged,
        message=" ".join(notes + doubts) + describe_active(moving),
        active=active,
        unidentified=unidentified_in(own, loose[part]),
        _profile=Profile(problem, surface.settings, best, errors, surface),
        _spread=spread,
        _paths=paths_at(problem, surface, z, in_z * np.outer(is_known, is_known), smoothed),
    )
    return found, doubts


def _pinned(box: Box) -> set[str]:
    return set(box.free.names) - set(unidentified_in(box, box.low < box.high))


def _describe_method(surface: Method, smoothed: Smoothed) -> str:
    if isinstance(surface, Laplace):
        rough = ", with Gauss and Newton's curvature" * (not surface.modes.exactness)
        return f"The path was integrated out by Laplace's approximation{rough}."
    return (
        f"The path was integrated out by {surface.count:,} particles, and nll has a standard error "
        f"of {smoothed.nll_stderr:.2g}."
    )
