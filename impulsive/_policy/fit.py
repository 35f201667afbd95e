"""Fitting a system's parameters to observations, by maximum likelihood."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array, PyTree, brief, summary
from impulsive._policy.box import Box, describe_active
from impulsive._tracing.compiled import Compiled
from impulsive._policy.covariance import covariance_of
from impulsive._policy.objective import Function, call_traced, check_function, why_it_fails
from impulsive._policy.starts import SAMPLES, check_starts, spread_out
from impulsive._progress import progress_bar
from impulsive._state import Layout, flatten_state
from impulsive._system import System, check_system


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
    sigma : float
        The root mean square of the residuals, which is the noise's maximum-likelihood estimate.
    nll : float
        (n/2) (ln(2 pi sigma^2) + 1): the negative log-likelihood of the n residuals.
    residuals
        Observed less predicted, or the same for their logs; NaN where an observation is missing.
    success : bool
        Whether the search converged.
    message : str
    active : dict
        As for `Optimum`.
    unidentified : tuple of str
        The parameters that the observations do not determine.
    """

    params: dict[str, Any]
    system: System
    stderr: dict[str, Any]
    covariance: np.ndarray
    sigma: float
    nll: float
    residuals: PyTree
    success: bool
    message: str
    active: dict[str, Any]
    unidentified: tuple[str, ...]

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
    noise: Literal["normal", "lognormal"] = "normal",
    starts: int = 8,
    progress: bool | None = None,
) -> Fit:
    """Fit parameters to observations that have independent errors of one unknown size.

    Parameters
    ----------
    predict : function of a system
        Returns what the system says that `observed` should be, in the same shape.
    system : System
    observed : array, or a dict of them
        NaN is a missing observation.
    bounds : dict
        As for `maximize`.
    noise : {"normal", "lognormal"}
        Whether the errors add to the predictions, or to their logs.
    starts, progress
        As for `maximize`.

    Returns
    -------
    Fit
        Its covariance is the inverse of the negative log-likelihood's exact Hessian. A parameter
        that is not identified also gives a warning.
    """
    call = 'fit(predict, system, observed, {"r": (low, high)})'
    check_function(predict, "predict", call)
    check_system(system, call)
    check_starts(starts)
    box = Box(system, bounds)
    data, layout = _data_of(observed, noise, len(box))
    present = np.flatnonzero(~np.isnan(data))

    def derivative(worker: Any) -> Callable[..., Any]:
        fixed = box.free, layout, noise
        return Compiled(partial(worker, fixed, predict), system, box.values(box.z_start), data)

    with_jacobian = derivative(_with_jacobian)

    @lru_cache(maxsize=1)  # SciPy asks for the residuals and the Jacobian separately
    def at_bytes(point: bytes) -> tuple[np.ndarray, np.ndarray]:
        z = np.frombuffer(point)
        jacobian, errors = (rows[present] for rows in with_jacobian(box.values(z), data))
        usable = np.isfinite(jacobian).all() and np.abs(errors).max() < 1e100
        return np.where(usable, errors, np.nan), jacobian * box.slopes(z)

    at = lambda z: at_bytes(z.tobytes())
    with progress_bar(progress, starts, "fit") as show:
        z, converged = _search(at, box, starts, show)
    values, (errors, jacobian) = box.values(z), at(z)
    variance, fitted = np.mean(errors**2), box.system_with(values)
    if np.isnan(variance):
        cause = why_it_fails(predict, fitted) + " It must be above 0." * (noise == "lognormal")
        message = f"predict failed at every point tried. At the start: {cause}"
        covariance, loose = np.full((len(z),) * 2, np.nan), np.zeros(len(z), bool)
    else:
        message = (
            "Converged." if converged else "The search stopped short: try again from `system`."
        )
        hessian = derivative(_hessian)(values, data)
        covariance, loose = covariance_of(box, z, jacobian, hessian, variance)

    unidentified = tuple(name for i, name in enumerate(bounds) if loose[box.owners == i].any())
    if unidentified:
        doubt = (
            f"These cannot be identified from the data: {', '.join(unidentified)}. Fix some of "
            "them, or add observations of another kind."
        )
        warnings.warn(doubt, stacklevel=2)
        message += f" {doubt}"
    everywhere = np.full(len(data), np.nan)
    everywhere[present] = errors
    with np.errstate(divide="ignore"):
        nll = len(errors) / 2 * (np.log(2 * np.pi * variance) + 1)
    return Fit(
        params=box.free.named(values),
        system=fitted,
        stderr=box.free.named(np.sqrt(np.diag(covariance))),
        covariance=covariance,
        sigma=float(np.sqrt(variance)),
        nll=float(nll),
        residuals=layout.unflatten(everywhere),
        success=converged,
        message=message + describe_active(box.active(z)),
        active=box.active(z),
        unidentified=unidentified,
    )


def _residuals(fixed: Any, predict: Function, system: System, values: Array, data: Array) -> Array:
    free, layout, noise = fixed
    predicted, failed = call_traced(predict, system.replace(**free.named(values)), "predict")
    predicted = _flatten_prediction(predicted, layout)
    predicted = jnp.log(predicted) if noise == "lognormal" else predicted
    return jnp.where(failed, jnp.nan, jnp.where(jnp.isnan(data), 0, data - predicted))


def _with_jacobian(
    fixed: Any, predict: Function, system: System, values: Array, data: Array
) -> Any:
    twice = lambda values: (_residuals(fixed, predict, system, values, data),) * 2
    return jax.jacfwd(twice, has_aux=True)(values)


def _hessian(fixed: Any, predict: Function, system: System, values: Array, data: Array) -> Array:
    squares = lambda values: (_residuals(fixed, predict, system, values, data) ** 2).sum() / 2
    return jax.jacfwd(jax.jacfwd(squares))(values)


def _data_of(observed: PyTree, noise: str, unknowns: int) -> tuple[np.ndarray, Layout]:
    if noise not in ("normal", "lognormal"):
        raise ValueError(f'noise must be "normal" or "lognormal", not {noise!r}.')
    as_floats = lambda column: np.array(column, dtype=float)
    try:
        is_table = isinstance(observed, Mapping)
        columns = (
            {k: as_floats(v) for k, v in observed.items()} if is_table else as_floats(observed)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"observed must hold numbers, with NaN where one is missing: {error}."
        ) from None
    count = sum((~np.isnan(leaf)).sum() for leaf in jax.tree.leaves(columns))
    if count <= unknowns:
        raise ValueError(
            f"There are too few observations: {count}, for {unknowns} unknowns and the noise. "
            "Add observations or free fewer parameters."
        )
    data, layout = flatten_state(columns)
    bad = np.flatnonzero(np.isinf(data) | ((data <= 0) & (noise == "lognormal")))
    if len(bad):
        raise ValueError(
            f"Observation {bad[0]} is {data[bad[0]]}, which {noise} noise cannot give. Use NaN if "
            "it is missing."
        )
    return np.log(data) if noise == "lognormal" else data, layout


def _flatten_prediction(predicted: PyTree, layout: Layout) -> Array:
    try:
        return layout.flatten_result(predicted, "predict")
    except ValueError:
        raise ValueError(
            f"predict returned shape {jax.tree.map(jnp.shape, predicted)}, but observed has shape "
            f"{layout.treedef.unflatten(layout.shapes)}. Give one prediction for each observation."
        ) from None


def _search(
    at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    box: Box,
    starts: int,
    show: Callable[..., None],
) -> tuple[np.ndarray, bool]:
    """The best of several least-squares descents. SciPy's shrinks its step at a failed point."""
    from scipy.optimize import least_squares

    size = lambda z: float(np.linalg.norm(at(z)[0]))
    candidates = [] if np.isnan(size(box.z_start)) else [box.z_start]
    for seed, count in enumerate(SAMPLES):
        if len(candidates) < starts:
            sized = [(size(z), z) for z in box.samples(count, seed)]
            candidates += [
                z for _, z in sorted((s for s in sized if s[0] == s[0]), key=lambda s: s[0])
            ]
    if not candidates:
        return box.z_start, False

    scale, runs = min(map(size, candidates[:2])) or 1.0, []
    limits = box.z_low, np.maximum(box.z_high, box.z_low + 1e-12)
    for done, start in enumerate(spread_out(candidates, lambda z: z, starts)):
        show(done)
        pair = lambda z: at(z)[0] / scale, lambda z: at(z)[1] / scale
        inner = np.clip(start, limits[0] + 1e-13, limits[1] - 1e-13)
        if not np.isnan(size(inner)):
            stop = {"ftol": 1e-14, "xtol": 1e-13, "gtol": 1e-14, "max_nfev": 500 + 20 * len(box)}
            runs.append(least_squares(pair[0], inner, pair[1], limits, **stop))
    show(starts)
    if not runs:
        return candidates[0], False
    best = min(runs, key=lambda run: run.cost)
    # SciPy's iterates stay strictly inside the bounds.
    z = np.where(
        best.x - box.z_low < 1e-6,
        box.z_low,
        np.where(box.z_high - best.x < 1e-6, box.z_high, best.x),
    )
    return z if size(z) <= size(best.x) * (1 + 1e-9) else best.x, bool(best.success)
