"""Fitting a system's parameters to observations, by maximum likelihood."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from impulsive._core.arrays import PyTree, brief
from impulsive._core.failures import watching_for_single_runs
from impulsive._core.progress import progress_bar
from impulsive._core.system import System, check_system
from impulsive._policy.box import Box, describe_active
from impulsive._policy.fitting import stepping
from impulsive._policy.fitting.collapse import collapses_in, describe_collapse
from impulsive._policy.fitting.covariance import covariance_of
from impulsive._policy.fitting.descents import Outcome, search
from impulsive._policy.fitting.errors import Sigma, errors_of, reported
from impulsive._policy.fitting.likelihood import Likelihood
from impulsive._policy.fitting.observations import NotATable, check_count, is_frame, observations_of
from impulsive._policy.fitting.priors import Given, Priors, box_within
from impulsive._policy.fitting.profile import Profile
from impulsive._policy.fitting.result import Fit, describe_unidentified, unidentified_in
from impulsive._policy.fitting.spread import spread_of
from impulsive._policy.objective import Function, check_function, why_it_fails
from impulsive._policy.starts import check_starts

_ONE_RANDOM_RUN = (
    "predict solves one run of a random system, so this fits the luck of that seed, and neither "
    "the noise nor the standard errors mean anything. Use fit_state_space, which allows for every "
    "path that the system could have taken."
)
_STEPS = (
    " The likelihood steps near this fit, as when a jump passes an observation, so trust "
    "`interval` over `stderr`."
)


def fit(
    predict: Function,
    system: System,
    observed: PyTree,
    bounds: Mapping[str, Any],
    *,
    weights: PyTree = None,
    noise: Literal["normal", "lognormal"] = "normal",
    priors: Given | None = None,
    sigma: Sigma = None,
    starts: int = 8,
    progress: bool | None = None,
) -> Fit:
    """Fit parameters to observations that have independent errors.

    Parameters
    ----------
    predict : function of a system
        Returns what the system says that `observed` should be, in the same shape.
    system : System
    observed : array, or a dict or DataFrame of series
        Each series has a sigma of its own, and `predict` returns a dict with their keys. NaN, None,
        pandas's NA and a masked value are missing observations.
    bounds : dict
        As for `maximize`.
    weights : shaped like `observed`, optional
        An observation's variance is sigma^2 / weight.
    noise : {"normal", "lognormal"}
        Whether the errors add to the predictions, or to their logs.
    priors : dict, optional
        For a free parameter, a frozen `scipy.stats` distribution, or a function that gives its log
        density. A tuple of names takes a function of them all. The fit is the posterior's mode.
    sigma : number, name of a parameter, or a dict of them by series, optional
        The size of the errors. By default each series' is estimated.
    starts, progress
        As for `maximize`.

    Returns
    -------
    Fit
        Its covariance is the inverse of the negative log-likelihood's exact Hessian. A parameter
        that is not identified also gives a warning. Of fits that are equally good, it is the one
        nearest the system's own values.
    """
    call = 'fit(predict, system, observed, {"r": (low, high)})'
    check_function(predict, "predict", call)
    check_system(system, call)
    check_starts(starts)
    box = box_within(Box(system, bounds), priors)
    beliefs = Priors(priors, box)

    def likelihood(observed: PyTree, weights: PyTree) -> Likelihood:
        seen = observations_of(observed, weights, noise)
        errors = errors_of(sigma, seen, box)
        check_count(seen, len(box) - len(beliefs.places), errors.is_given)
        return Likelihood(predict, box, seen, errors, beliefs)

    with watching_for_single_runs() as single_runs:
        try:
            model = likelihood(observed, weights)
        except NotATable:
            if not is_frame(observed):
                raise
            # A table of numbers that is predicted as one array is one series.
            model = likelihood(*(np.asarray(x) if is_frame(x) else x for x in (observed, weights)))
    doubts = [_ONE_RANDOM_RUN] if single_runs else []
    for doubt in doubts:  # at once, for the search may be long
        warnings.warn(doubt, stacklevel=2)
    with progress_bar(progress, 1, "fit") as show:
        found = search(model, starts, show)
        collapses = collapses_in(model, found.z) if found.runs else []
        if held := {series: value for series, value in collapses if value is not None}:
            model = model.holding(held)
            found = search(model, starts, show)
    steps = bool(found.runs and not single_runs) and stepping.steps_near(model, found.z)
    if steps:
        found = found._replace(z=stepping.best_near(model, found.z), converged=True)

    z = found.z
    values = box.values(z)
    fitted = box.system_with(values)
    if np.isnan(model.at(z)[0]).any():
        cause = why_it_fails(predict, fitted) + " It must be above 0." * (noise == "lognormal")
        message = f"predict failed at every point tried. At the start: {cause}"
        covariance, loose = np.full((len(z),) * 2, np.nan), np.zeros(len(z), bool)
    else:
        covariance, loose = covariance_of(box, z, *model.curvature(z, steps))
        message = _message(box, found, is_identified=not loose.any()) + _STEPS * steps

    unidentified = unidentified_in(box, loose)
    later = [describe_collapse(collapse, model) for collapse in collapses] + beliefs.doubts_at(z)
    for doubt in later + describe_unidentified(unidentified):
        warnings.warn(doubt, stacklevel=2)
        doubts.append(doubt)
    stderr = np.sqrt(np.diag(covariance))
    spread = spread_of(box, z, covariance, model.costs)._replace(has_a_density=beliefs.densities)
    return Fit(
        params=box.free.named(values),
        system=fitted,
        stderr=box.free.named(stderr),
        covariance=covariance,
        success=found.converged,
        message=" ".join([message, *doubts]) + describe_active(box.active(z)),
        active=box.active(z),
        unidentified=unidentified,
        **_scatter(model, z),
        _profile=Profile(
            predict=predict,
            box=box,
            seen=model.seen,
            z=z,
            cost=model.cost(z, 1e-6),
            errors=stderr / box.slopes(z),
            sigmas=model.all_errors,
            priors=beliefs,
        ),
        _spread=spread._replace(observations=len(model.series), freedom=model.freedom),
    )


def _message(box: Box, found: Outcome, is_identified: bool) -> str:
    text = "Converged." if found.converged else "The search stopped short: try again from `system`."
    if found.hits == 1 < found.runs:
        text += f" It was met only once in {found.runs} descents, so a better fit may exist."
    if found.twins and is_identified:
        others = "; ".join(brief(box.free.named(box.values(z))) for z in found.twins[:3])
        text += f" This is the nearest to the start, but other fits are equally good: {others}."
    return text


def _scatter(model: Likelihood, z: np.ndarray) -> dict[str, PyTree]:
    """A fit's `sigma`, `nll` and `residuals`."""
    seen, errors = model.seen, model.at(z)[0]
    weights = seen.weights[seen.present]
    variances = model.variances_at(z, exact=0)
    residuals = np.full(len(seen.data), np.nan)
    residuals[seen.present] = errors / np.sqrt(weights)
    sigmas = model.all_errors.at(model.box.values(z))
    sigmas[seen.present] = np.sqrt(variances)
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = np.where(model.errors.is_given, errors**2 / variances, 1)
        nll = np.sum(np.log(2 * np.pi * variances / weights) + squares) / 2
    return {"sigma": reported(sigmas, seen), "nll": float(nll), "residuals": seen.shaped(residuals)}
