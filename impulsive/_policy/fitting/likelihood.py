"""The likelihood of the observations, with each sigma that is not given at its best."""

import copy
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array
from impulsive._core.system import System
from impulsive._policy.box import Box, Free
from impulsive._policy.fitting.errors import NOWHERE, Errors, errors_of
from impulsive._policy.fitting.newton import Quadratic, Run, minimise
from impulsive._policy.fitting.observations import Observations
from impulsive._policy.fitting.priors import Priors
from impulsive._policy.objective import Evaluator, Function, call_traced

_REWEIGHTINGS = 50
# Residuals this small, for the data's size, are the solver's error: all such fits are exact.
_EXACT = 1e-7


class Likelihood:
    """Its cost is the negative log of the likelihood times the priors, but for a constant."""

    resolution = 0.0  # the share of a standard error by which its best points are uncertain

    def __init__(
        self,
        predict: Function,
        box: Box,
        seen: Observations,
        errors: Errors | None = None,
        priors: Priors | None = None,
    ) -> None:
        self.box, self.seen, self._present = box, seen, seen.present
        self.priors = Priors(None, box) if priors is None else priors
        self._residuals = partial(_residuals, box.free, seen, predict)
        self._example = box.system, box.values(box.z_start), seen.data
        self._with_jacobian = Evaluator(partial(_with_jacobian, self._residuals), *self._example)
        self._roots = np.sqrt(seen.weights[self._present])
        self.used, self.series = np.unique(seen.series[self._present], return_inverse=True)
        self.counts = np.bincount(self.series)
        self._set_errors(errors_of(None, seen, box) if errors is None else errors)
        data = np.ones(len(self.series)) if seen.is_log else seen.data[self._present]
        self.sizes = np.maximum(self.variances(self._roots * data), 1e-200)
        self._last: tuple[bytes, Any] = b"", None

    def _set_errors(self, errors: Errors) -> None:
        self.all_errors = errors
        self.errors = errors.subset(self._present)
        self.is_estimated = np.bincount(self.series, self.errors.is_given) == 0
        self._has_free_sigma = bool((self.errors.places != NOWHERE).any())

    def holding(self, sigmas: dict[int, float]) -> "Likelihood":
        """With these sigmas for some of the series that are used."""
        other = copy.copy(self)
        for i, sigma in sigmas.items():
            other._set_errors(other.all_errors.with_fixed(self.seen.series == self.used[i], sigma))
        return other

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the sigmas' estimate; infinite if they are all known."""
        if not (self.is_estimated.any() or self._has_free_sigma):
            return np.inf
        return max(len(self.series) - len(self.box) - int(self.is_estimated.sum()) + 1, 1)

    def at(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted residuals, NaN on failure, and their Jacobian in `z`."""
        if z.tobytes() != self._last[0]:  # SciPy asks for the two separately
            found = self._with_jacobian(self.box.values(z), self.seen.data)
            jacobian, errors = (rows[self._present].astype(float) for rows in found)
            usable = np.isfinite(jacobian).all() and np.abs(errors).max() < 1e100
            jacobian = self._roots[:, None] * jacobian * self.box.slopes(z)
            self._last = z.tobytes(), (np.where(usable, self._roots * errors, np.nan), jacobian)
        return self._last[1]

    def variances(self, errors: np.ndarray) -> np.ndarray:
        """The mean square of each series."""
        return np.bincount(self.series, errors**2) / self.counts

    def variances_at(self, z: np.ndarray, exact: float = _EXACT) -> np.ndarray:
        """The square of each observation's sigma."""
        best = np.maximum(self.variances(self.at(z)[0]), exact**2 * self.sizes)
        given = self.errors.at(self.box.values(z)) ** 2
        return np.where(self.errors.is_given, np.maximum(given, 1e-300), best[self.series])

    def cost(self, z: np.ndarray, exact: float = 1e-16) -> float:
        return self._cost(self.box.values(z), self.at(z)[0], exact)

    def costs(self, zs: np.ndarray) -> np.ndarray:
        values = self.box.values(zs)
        data = np.broadcast_to(self.seen.data, (len(zs), len(self.seen.data)))
        errors = self._with_jacobian.each(values, data, in_lanes=False)[1][:, self._present]
        return np.array(list(map(self._cost, values, self._roots * errors)))

    def _cost(self, values: np.ndarray, errors: np.ndarray, exact: float = 1e-16) -> float:
        variances = np.maximum(self.variances(errors), exact**2 * self.sizes)
        cost = (self.counts * self.is_estimated) @ np.log(variances / self.sizes) / 2
        if not self.is_estimated.all():
            given = self.errors.is_given
            sigmas = self.errors.at(values)[given]
            with np.errstate(all="ignore"):
                cost += np.sum((errors[given] / sigmas) ** 2 / 2 + np.log(sigmas))
        return float(cost + self.priors.cost(values))

    def is_as_good(self, z: np.ndarray, best: np.ndarray) -> bool:
        return self.cost(z, _EXACT) <= self.cost(best, _EXACT) + 1e-4

    def descend(self, start: np.ndarray, held: int | None = None) -> Run:
        """To the nearest best point. The coordinate `held` does not move."""
        if not (self.priors or self._has_free_sigma):
            return self._least_squares(start, held)
        cost = partial(self.cost, exact=_EXACT)
        return minimise(cost, lambda z, _: self.fisher(z), self.box, start, held, enough=1e-13)

    def _least_squares(self, start: np.ndarray, held: int | None) -> Run:
        """Repeated, with each series weighted by its last variance.

        SciPy's shrinks its step at a failed point.
        """
        from scipy.optimize import least_squares

        free = (self.box.z_low < self.box.z_high) & (np.arange(len(start)) != held)
        limits, z = (self.box.z_low[free], self.box.z_high[free]), start.copy()
        z[free] = np.clip(z[free], limits[0] + 1e-13, limits[1] - 1e-13)
        cost, converged = self.cost(z), True
        stop = {"ftol": 1e-14, "xtol": 1e-13, "gtol": 1e-14, "max_nfev": 500 + 20 * len(z)}

        def whole(x: np.ndarray) -> np.ndarray:
            z[free] = x
            return z

        for _ in range(_REWEIGHTINGS if free.any() and np.isfinite(cost) else 0):
            scale = np.sqrt(self.variances_at(z) * len(self.series))
            errors = lambda x, scale=scale: self.at(whole(x))[0] / scale
            slopes = lambda x, scale=scale: self.at(whole(x))[1][:, free] / scale[:, None]
            found = least_squares(errors, z[free], slopes, limits, **stop)
            before, cost, converged = cost, self.cost(whole(found.x)), bool(found.success)
            if len(self.counts) == 1 or before - cost < 1e-11:
                break
        return Run(z, cost if np.isfinite(cost) else np.inf, converged)

    def fisher(self, z: np.ndarray) -> Quadratic:
        """The cost's gradient in `z`, with the expected information for its Hessian."""
        errors, jacobian = self.at(z)
        variances = self.variances_at(z)
        gradient = (errors / variances) @ jacobian
        gradient += (1 - errors**2 / variances) @ self._log_sigma_slopes(z)
        of_priors, curvature = self.priors.derivatives(z)
        rows = self._rows(z, variances, curvature)
        return Quadratic(gradient + of_priors * self.box.slopes(z), rows.T @ rows)

    def _log_sigma_slopes(self, z: np.ndarray) -> np.ndarray:
        is_own = self.errors.places[:, None] == np.arange(len(z))
        return is_own * self.box.slopes(z) / np.where(is_own, self.box.values(z), 1)

    def _rows(self, z: np.ndarray, variances: np.ndarray, of_priors: np.ndarray) -> np.ndarray:
        """A root of the information in `z`: from the predictions, the sigmas and the priors."""
        rows = [self.at(z)[1] / np.sqrt(variances)[:, None]]
        if self._has_free_sigma:
            rows.append(np.sqrt(2) * self._log_sigma_slopes(z))
        if self.priors:
            slopes = self.box.slopes(z)
            curvatures, axes = np.linalg.eigh(of_priors * np.outer(slopes, slopes))
            rows.append((axes * np.sqrt(np.abs(curvatures))).T)
        return np.concatenate(rows)

    def curvature(self, z: np.ndarray, steps: bool) -> tuple[np.ndarray, np.ndarray]:
        """A root of the information in `z`, and the cost's Hessian in the parameters.

        That is exact, unless the cost `steps`: its least may then be at an edge, where the exact
        one need not be positive.
        """
        errors, jacobian = self.at(z)
        slopes = self.box.slopes(z)
        variances = self.variances_at(z, 1e-16)
        of_priors = self.priors.derivatives(z)[1]
        rows = self._rows(z, variances, of_priors)
        if steps:
            return rows, rows.T @ rows / np.outer(slopes, slopes)
        weights = np.zeros(len(self.seen.data))
        weights[self._present] = self._roots**2 / variances
        example = *self._example, weights
        hessian = Evaluator(partial(_hessian, self._residuals), *example)(
            self.box.values(z), *example[2:]
        )
        pulls = (errors / variances)[:, None] * jacobian / slopes
        if len(self.counts) > 1 or self.priors:  # else this slope is 0
            for i in np.flatnonzero(self.is_estimated):  # each sigma moves with the parameters
                slope = pulls[self.series == i].sum(0)
                hessian = hessian - 2 * np.outer(slope, slope) / self.counts[i]
        of_sigmas = self._log_sigma_slopes(z) / slopes
        crossed = -2 * pulls.T @ of_sigmas
        hessian = hessian + crossed + crossed.T
        hessian += of_sigmas.T * (3 * errors**2 / variances - 1) @ of_sigmas
        return rows, hessian + of_priors


def _residuals(
    free: Free, seen: Observations, predict: Function, system: System, values: Array, data: Array
) -> tuple[Array, Array]:
    predicted, trouble = call_traced(predict, system.replace(**free.named(values)), "predict")
    errors = jnp.where(jnp.isnan(data), 0, data - seen.flattened(predicted))
    return jnp.where(trouble.failed, jnp.nan, errors), trouble.needs


def _with_jacobian(residuals: Any, system: System, values: Array, data: Array) -> Any:
    def twice(values: Array) -> Any:
        both = residuals(system, values, data)
        return both[0], both

    jacobian, (errors, needs) = jax.jacfwd(twice, has_aux=True)(values)
    return (jacobian, errors), needs


def _hessian(residuals: Any, system: System, values: Array, data: Array, weights: Array) -> Any:
    def squares(values: Array) -> tuple[Array, Array]:
        errors, needs = residuals(system, values, data)
        return (weights * errors**2).sum() / 2, needs

    return jax.jacfwd(jax.jacfwd(squares, has_aux=True), has_aux=True)(values)
