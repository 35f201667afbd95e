"""Minimising a negative log-likelihood within bounds, by a trust region on a quadratic model.

Without a Hessian it uses Powell's damped BFGS (Nocedal and Wright, Numerical Optimization, 2006,
chapters 4 and 18). A point that fails only shrinks the region.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from impulsive._policy.box import Box

_FIRST_RADIUS = 0.1  # of the box
_MOST_STEPS = 400
# Gains in the log-likelihood. These put the answer within 1e-5, and 0.03, of a standard error.
_DONE, _NEARLY_DONE = 1e-10, 5e-4


class Run(NamedTuple):
    z: np.ndarray
    cost: float  # the negative log-likelihood, but for a constant
    converged: bool


class Quadratic(NamedTuple):
    gradient: np.ndarray
    hessian: np.ndarray

    def gain(self, step: np.ndarray) -> float:
        return -float(self.gradient @ step + step @ self.hessian @ step / 2)

    def best_step(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Between these limits. A negative curvature counts as a positive one."""
        from scipy.optimize import lsq_linear

        step = np.zeros(len(low))
        if (free := low < high).any():
            hessian = self.hessian[np.ix_(free, free)]
            units = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-12))
            curvatures, axes = np.linalg.eigh(hessian / np.outer(units, units))
            roots = np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
            target = -(self.gradient[free] / units) @ axes / roots
            limits = low[free] * units, high[free] * units
            step[free] = lsq_linear((axes * roots).T, target, limits, "bvls").x / units
        return step


def minimise(
    cost: Callable[[np.ndarray], float],
    local: Callable[[np.ndarray, np.ndarray | None], Quadratic],
    box: Box,
    start: np.ndarray,
    held: int | None = None,
    hessian: np.ndarray | None = None,
    learns: bool = False,
    enough: float = _DONE,
    steps: int | None = None,
) -> Run:
    """The coordinate `held` does not move, and a gain under `enough` is not sought.

    `local(z, hessian)` is the model at a point, given the last Hessian if there is one. With
    `learns`, the Hessian that it returns is then corrected by the change in the gradient.
    """
    z, value = start, cost(start)
    if not np.isfinite(value):
        return Run(z, np.inf, False)
    moves = np.arange(len(z)) != held
    model, radius = local(z, hessian), _FIRST_RADIUS

    def within(radius: float) -> np.ndarray:
        reach = radius * moves * np.maximum(1, np.abs(z))  # an open coordinate may go far
        return model.best_step(np.maximum(box.z_low - z, -reach), np.minimum(box.z_high - z, reach))

    for _ in range(steps or _MOST_STEPS + 10 * len(z)):
        if not np.isfinite(model.gradient).all() or not np.isfinite(model.hessian).all():
            return Run(z, value, False)
        step = within(radius)
        promised = model.gain(step)
        if promised < enough:
            break
        trial = box.snapped(z + step, 1e-14)
        gained = value - (new_value := cost(trial))
        if not gained > promised / 4:
            radius = np.max(np.abs(step) / np.maximum(1, np.abs(z))) / 3
        elif gained > promised / 2:
            radius = max(radius, min(2 * np.abs(step).max(), 0.5))
        if gained > 0:
            new = local(trial, model.hessian)
            model = _updated(new, step, new.gradient - model.gradient) if learns else new
            z, value = trial, new_value
    return Run(z, value, model.gain(within(_FIRST_RADIUS)) < max(_NEARLY_DONE, 10 * enough))


def _updated(model: Quadratic, step: np.ndarray, change: np.ndarray) -> Quadratic:
    expected = model.hessian @ step
    curvature = step @ expected
    if not (curvature > 0 and np.isfinite(change).all()):
        return model
    if step @ change < 0.2 * curvature:  # Powell's damping keeps the Hessian positive
        share = 0.8 * curvature / (curvature - step @ change)
        change = share * change + (1 - share) * expected
    learnt = np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curvature
    return Quadratic(model.gradient, model.hessian + learnt)
