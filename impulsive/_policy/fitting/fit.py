"""Fitting a system's parameters to observations, by maximum likelihood."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from impulsive._core.arrays import PyTree, brief, summary
from impulsive._core.progress import progress_bar
from impulsive._core.system import System, check_system
from impulsive._policy.box import Box, describe_active
from impulsive._policy.fitting.covariance import covariance_of
from impulsive._policy.fitting.descents import Outcome, search
from impulsive._policy.fitting.likelihood import Likelihood
from impulsive._policy.fitting.observations import NotATable, is_frame, observations_of
from impulsive._policy.fitting.profile import Profile
from impulsive._policy.fitting.sigmas import Sigmas
from impulsive._policy.objective import Function, check_function, why_it_fails
from impulsive._policy.starts import check_starts


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`.

    Attributes
    ----------
    params : dict
        The fitted parameters.
    system : System
        The system with those parameters.
    stderr : dict
        Their standard errors: NaN at a bound, and infinite where not identified.
    covariance : array
        In the order of `bounds`, with arrays flattened.
    sigma : float, or a dict with one for each series
        The root of the mean of weight * residual^2: the noise's maximum-likelihood estimate.
    nll : float
        The negative log-likelihood of the residuals. For n of them in one series, without
        weights, it is (n/2) (ln(2 pi sigma^2) + 1).
    residuals
        Observed less predicted, or the same for their logs; NaN where an observation is missing.
    success : bool
        Whether the search converged.
    message : str
        It also says if another fit is as good, or if a better one may exist.
    active : dict
        As for `Optimum`.
    unidentified : tuple of str
        The parameters that the observations do not determine.
    """

    params: dict[str, Any]
    system: System
    stderr: dict[str, Any]
    covariance: np.ndarray
    sigma: Any
    nll: float
    residuals: PyTree
    success: bool
    message: str
    active: dict[str, Any]
    unidentified: tuple[str, ...]
    _profile: Profile | None = field(default=None, kw_only=True)

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """The profile-likelihood interval of a parameter, `(low, high)`.

        An end that the data do not set is the parameter's bound. For an array, each is an array.
        """
        if self._profile is None:
            raise ValueError("Only a Fit that `fit` returned has intervals.")
        return self._profile.interval(name, level)

    def __repr__(self) -> str:
        shown = {
            name: f"{brief(x)} +/- {brief(self.stderr[name])}" for name, x in self.params.items()
        }
        return summary(f"Fit: {self.message}", **(shown | {"sigma": self.sigma, "nll": self.nll}))


def fit(
    predict: Function,
    system: System,
    observed: PyTree,
    bounds: Mapping[str, Any],
    *,
    weights: PyTree = None,
    noise: Literal["normal", "lognormal"] = "normal",
    starts: int = 8,
    progress: bool | None = None,
) -> Fit:
    """Fit parameters to observations that have independent errors of unknown size.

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
    box = Box(system, bounds)
    try:
        model = Likelihood(predict, box, observations_of(observed, weights, noise, len(box)))
    except NotATable:
        if not is_frame(observed):
            raise
        # A table of numbers that is predicted as one array is one series.
        observed, weights = (np.asarray(x) if is_frame(x) else x for x in (observed, weights))
        model = Likelihood(predict, box, observations_of(observed, weights, noise, len(box)))
    with progress_bar(progress, 1, "fit") as show:
        found = search(model, starts, show)
    z, seen, errors = found.z, model.seen, model.at(found.z)[0]
    values, variances = box.values(z), model.variances(errors)
    fitted = box.system_with(values)
    if np.isnan(errors).any():
        cause = why_it_fails(predict, fitted) + " It must be above 0." * (noise == "lognormal")
        message = f"predict failed at every point tried. At the start: {cause}"
        covariance, loose = np.full((len(z),) * 2, np.nan), np.zeros(len(z), bool)
    else:
        covariance, loose = covariance_of(box, z, *model.curvature(z))
        message = _message(box, found, is_identified=not loose.any())

    unidentified = tuple(name for i, name in enumerate(bounds) if loose[box.owners == i].any())
    if unidentified:
        doubt = (
            f"These cannot be identified from the data: {', '.join(unidentified)}. Fix some of "
            "them, or add observations of another kind."
        )
        warnings.warn(doubt, stacklevel=2)
        message += f" {doubt}"
    residuals, weights = np.full(len(seen.data), np.nan), seen.weights[seen.present]
    residuals[seen.present] = errors / np.sqrt(weights)
    with np.errstate(divide="ignore"):
        nll = (model.counts @ (np.log(2 * np.pi * variances) + 1) - np.log(weights).sum()) / 2
    stderr = np.sqrt(np.diag(covariance))
    return Fit(
        params=box.free.named(values),
        system=fitted,
        stderr=box.free.named(stderr),
        covariance=covariance,
        sigma=_sigma(model, errors),
        nll=float(nll),
        residuals=seen.shaped(residuals),
        success=found.converged,
        message=message + describe_active(box.active(z)),
        active=box.active(z),
        unidentified=unidentified,
        _profile=Profile(predict, box, seen, z, model.cost(z, 1e-6), stderr / box.slopes(z)),
    )


def _message(box: Box, found: Outcome, is_identified: bool) -> str:
    text = "Converged." if found.converged else "The search stopped short: try again from `system`."
    if found.hits == 1 < found.runs:
        text += f" It was met only once in {found.runs} descents, so a better fit may exist."
    if found.twins and is_identified:
        others = "; ".join(brief(box.free.named(box.values(z))) for z in found.twins[:3])
        text += f" This is the nearest to the start, but other fits are equally good: {others}."
    return text


def _sigma(model: Likelihood, errors: np.ndarray) -> Any:
    pooled, keys = float(np.sqrt(np.mean(errors**2))), model.seen.keys
    if keys is None:
        return pooled
    sigmas = Sigmas.fromkeys(keys, np.nan)
    sigmas.update(
        zip([keys[i] for i in model.used], np.sqrt(model.variances(errors)).tolist(), strict=True)
    )
    sigmas.pooled = pooled  # type: ignore[attr-defined]
    return sigmas
