"""The likelihood of the observations, with each series' sigma at its best."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array
from impulsive._core.system import System
from impulsive._policy.box import Box, Free
from impulsive._policy.fitting.observations import Observations
from impulsive._policy.objective import Evaluator, Function, call_traced

_REWEIGHTINGS = 50
# Residuals this small, for the data's size, are the solver's error: all such fits are exact.
_EXACT = 1e-7


class Run(NamedTuple):
    z: np.ndarray
    cost: float  # the negative log-likelihood, but for a constant
    converged: bool


class Likelihood:
    def __init__(self, predict: Function, box: Box, seen: Observations) -> None:
        self.box, self.seen, self._present = box, seen, seen.present
        self._residuals = partial(_residuals, box.free, seen, predict)
        self._example = box.system, box.values(box.z_start), seen.data
        self._with_jacobian = Evaluator(partial(_with_jacobian, self._residuals), *self._example)
        self._roots = np.sqrt(seen.weights[self._present])
        self.used, self.series = np.unique(seen.series[self._present], return_inverse=True)
        self.counts = np.bincount(self.series)
        data = np.ones(len(self.series)) if seen.is_log else seen.data[self._present]
        self._sizes = np.maximum(self.variances(self._roots * data), 1e-200)
        self._last: tuple[bytes, Any] = b"", None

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
        return np.bincount(self.series, errors**2) / self.counts

    def cost(self, z: np.ndarray, exact: float = 1e-16) -> float:
        variances = np.maximum(self.variances(self.at(z)[0]), exact**2 * self._sizes)
        return float(self.counts @ np.log(variances / self._sizes) / 2)

    def is_as_good(self, z: np.ndarray, best: np.ndarray) -> bool:
        return self.cost(z, _EXACT) <= self.cost(best, _EXACT) + 1e-4

    def descend(self, start: np.ndarray, held: int | None = None) -> Run:
        """Least squares, repeated with each series weighted by its last variance.

        SciPy's shrinks its step at a failed point. The coordinate `held` does not move.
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
            variances = np.maximum(self.variances(self.at(z)[0]), _EXACT**2 * self._sizes)
            scale = np.sqrt(variances * len(self.series))[self.series]
            errors = lambda x, scale=scale: self.at(whole(x))[0] / scale
            slopes = lambda x, scale=scale: self.at(whole(x))[1][:, free] / scale[:, None]
            found = least_squares(errors, z[free], slopes, limits, **stop)
            before, cost, converged = cost, self.cost(whole(found.x)), bool(found.success)
            if len(self.counts) == 1 or before - cost < 1e-11:
                break
        return Run(z, cost if np.isfinite(cost) else np.inf, converged)

    def curvature(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled residuals' Jacobian in `z`, and the cost's exact Hessian in the parameters."""
        errors, jacobian = self.at(z)
        variances = np.maximum(self.variances(errors), 1e-32 * self._sizes)
        weights = np.zeros(len(self.seen.data))
        weights[self._present] = self._roots**2 / variances[self.series]
        example = *self._example, weights
        hessian = Evaluator(partial(_hessian, self._residuals), *example)(
            self.box.values(z), *example[2:]
        )
        for i, (count, variance) in enumerate(zip(self.counts, variances, strict=True)):
            # Each sigma moves with the parameters. With one series this slope is 0.
            slope = (errors * (self.series == i)) @ jacobian / self.box.slopes(z) / variance
            hessian = hessian - 2 * np.outer(slope, slope) / count * (len(self.counts) > 1)
        return jacobian / np.sqrt(variances)[self.series, None], hessian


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
