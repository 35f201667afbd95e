"""The best parameters for an objective, by exact gradients from several starts."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array, one_real, summary
from impulsive._policy import descent
from impulsive._policy.box import Box, Free, describe_active
from impulsive._tracing.compiled import Compiled
from impulsive._policy.descent import Sample
from impulsive._policy.objective import Function, call_traced, check_function, why_it_fails
from impulsive._policy.starts import SAMPLES, STARTS, check_starts, spread_out
from impulsive._progress import progress_bar
from impulsive._system import System, check_system


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The result of `maximize` or `minimize`.

    Attributes
    ----------
    params : dict
        The free parameters at the best point found.
    system : System
        The system with those parameters.
    value : float
        The objective there.
    success : bool
        False if no point is feasible, the objective is flat or always fails, or the search stalled.
    message : str
    active : dict
        "lower" or "upper" for each parameter at a bound. For an array, an array of those and "".
    """

    params: dict[str, Any]
    system: System
    value: float
    success: bool
    message: str
    active: dict[str, Any]

    def __repr__(self) -> str:
        return summary(f"Optimum: {self.message}", **(self.params | {"value": self.value}))


def maximize(
    objective: Function,
    system: System,
    bounds: Mapping[str, Any],
    *,
    constraints: Iterable[Function] | Function = (),
    starts: int = STARTS,
    progress: bool | None = None,
) -> Optimum:
    """Find the parameters that make `objective(system)` greatest.

    The box of bounds is sampled, the same way on every run. SciPy's L-BFGS-B, or SLSQP with
    constraints, then climbs from the system's own values and from the best samples, with exact
    gradients. Parameters and objective are scaled for you, and points that fail are stepped around.

    Parameters
    ----------
    objective : function of a system
        Returns one number. It is compiled, so use `jax.numpy` in it.
    system : System
    bounds : dict
        `(low, high)` for each free parameter. For an array, each is a number or an array. `None` is
        no bound.
    constraints : functions of a system
        Each returns a number or an array, and holds where that is >= 0.
    starts : int
        How many climbs to make. With 1, climb from the system's own values if that leads anywhere.
    progress : bool, optional
        Show a progress bar. By default one appears after a few seconds of searching.

    Returns
    -------
    Optimum
    """
    return _optimise(-1, objective, system, bounds, constraints, starts, progress)


def minimize(
    objective: Function,
    system: System,
    bounds: Mapping[str, Any],
    *,
    constraints: Iterable[Function] | Function = (),
    starts: int = STARTS,
    progress: bool | None = None,
) -> Optimum:
    """Find the parameters that make `objective(system)` least. See `maximize`."""
    return _optimise(+1, objective, system, bounds, constraints, starts, progress)


def _optimise(
    sign: int,
    objective: Function,
    system: System,
    bounds: Mapping[str, Any],
    constraints: Any,
    starts: int,
    progress: bool | None,
) -> Optimum:
    label = "minimize" if sign > 0 else "maximize"
    call = f'{label}(objective, system, {{"E": (low, high)}})'
    constraints = (
        [constraints]
        if callable(constraints) or isinstance(constraints, dict)
        else list(constraints)
    )
    check_function(objective, "The objective", call)
    for constraint in constraints:
        check_function(
            constraint, "A constraint", f"{call[:-1]}, constraints=[lambda system: ...])"
        )
    check_system(system, call)
    check_starts(starts)
    box = Box(system, bounds)
    raw = _sampler(sign, [objective, *constraints], box)
    own = raw(box.z_start)

    with progress_bar(progress, 1 + starts, label) as show:
        samples = _survey(raw, box, own, starts, show)
        usable = [sample for sample in samples if not sample.failed]
        if not usable:
            every = lambda system: [function(system) for function in (objective, *constraints)]
            cause = why_it_fails(every, box.system_with(box.values(box.z_start)))
            return _result(
                box, own, np.nan, False, f"Every point tried failed. At the start: {cause}"
            )
        scale = _scale_of(usable)
        scaled = lambda s: Sample(s.z, s.values / scale, s.gradients / scale[:, None])
        ranked = sorted(map(scaled, usable), key=lambda sample: sample.rank)
        first = [] if _leads_nowhere(own) else [scaled(own)]
        best, done = ranked[0] if starts > 1 or not first else first[0], 1

        def sample(z: np.ndarray) -> Sample:
            show(done, f"best {sign * best.values[0] * scale[0]:.8g}")
            return scaled(raw(z))

        for start in spread_out([*first, *ranked], lambda sample: sample.z, starts):
            best = min(best, descent.descend(sample, box, start), key=lambda sample: sample.rank)
            done += 1
        if best.rank[0] == 0:
            best = descent.polish(sample, box, best)
        success, message = _judge(sample, box, best, usable, scale)
        show(1 + starts)
    return _result(box, best, sign * best.values[0] * scale[0], success, message)


def _rows(free: Free, functions: list[Function], system: System, values: Array) -> Any:
    """The gradients and values of the objective and of each constraint."""

    def rows(values: Array) -> tuple[Array, Array]:
        trial = system.replace(**free.named(values))
        value, failed = call_traced(functions[0], trial, "the objective")
        found = [one_real(value, "the objective")[None]]
        for i, constraint in enumerate(functions[1:]):
            value, its_failure = call_traced(constraint, trial, f"constraint {i}")
            found.append(_margins(value, i))
            failed |= its_failure
        return jnp.concatenate(found), jnp.where(failed, jnp.nan, jnp.concatenate(found))

    return (jax.jacfwd if len(values) <= 12 else jax.jacrev)(rows, has_aux=True)(values)


def _sampler(sign: int, functions: list[Function], box: Box) -> descent.Sampler:
    rows = Compiled(partial(_rows, box.free, functions), box.system, box.values(box.z_start))

    def sample(z: np.ndarray) -> Sample:
        gradients, values = map(np.array, rows(box.values(z)))
        gradients[0], values[0] = sign * gradients[0], sign * values[0]
        # A constraint that holds by an infinite margin has nothing to say.
        roomy = (values == np.inf) & (np.arange(len(values)) > 0)
        gradients = np.where(roomy[:, None], 0, gradients * box.slopes(z))
        return Sample(z.copy(), np.where(roomy, 1e30, values).astype(float), gradients)

    return sample


def _margins(value: Any, i: int) -> Array:
    value = jnp.asarray(value).ravel()
    if value.dtype == bool:
        raise TypeError(
            f"Constraint {i} returned True or False. Return a number that is >= 0 where it holds: "
            "stock - floor, not stock >= floor."
        )
    return jnp.where(value.imag == 0, value.real, jnp.nan).astype(float)


def _leads_nowhere(sample: Sample) -> bool:
    return sample.failed or not sample.gradients[0].any()


def _survey(
    sample: descent.Sampler, box: Box, own: Sample, starts: int, show: Callable[..., None]
) -> list[Sample]:
    """Sample the box, and more densely while no feasible point with a slope has turned up."""
    samples = [own]
    is_lead = lambda s: not _leads_nowhere(s) and s.violation <= 0
    for seed, count in enumerate(SAMPLES):
        if any(map(is_lead, samples)) and (seed > 0 or starts == 1):
            break
        for i, z in enumerate(box.samples(count, seed)):
            samples.append(sample(z))
            show(i / count if seed == 0 else 1, "sampling")
            if seed > 0 and is_lead(samples[-1]):
                break
    return samples


def _scale_of(samples: list[Sample]) -> np.ndarray:
    """The size of each row, and of its changes, among the better samples."""
    better = sorted(samples, key=lambda s: (s.violation > 0, s.values[0]))[
        : max(len(samples) // 4, 1)
    ]
    sizes = np.array([np.abs(s.gradients).max(1) for s in better])
    fallback = np.array([np.maximum(np.abs(s.gradients).max(1), np.abs(s.values)) for s in samples])
    typical = lambda column: np.median(column[column > 0]) if (column > 0).any() else 0.0
    return np.array(
        [typical(a) or typical(b) or 1.0 for a, b in zip(sizes.T, fallback.T, strict=True)]
    )


def _judge(
    sample: descent.Sampler, box: Box, best: Sample, seen: list[Sample], scale: np.ndarray
) -> tuple[bool, str]:
    if best.rank[0] > 0:
        worst = 1 + int(best.values[1:].argmin())
        return False, (
            f"The constraints are infeasible: at the nearest point found, constraint value "
            f"{worst - 1} is {best.values[worst] * scale[worst]:.6g}. Relax it or widen the bounds."
        )
    if all(map(_leads_nowhere, [best, *seen])):
        return False, (
            "The objective is flat at every point tried. Check that it depends smoothly on the "
            "free parameters, and that the stock survives somewhere within the bounds."
        )
    success, message = descent.verdict(sample, box, best)
    binding = np.flatnonzero(best.values[1:] <= 1e-6).tolist()
    return success, message + f" Binding constraint values: {binding}." * bool(binding)


def _result(box: Box, best: Sample, value: float, success: bool, message: str) -> Optimum:
    values, active = box.values(best.z), box.active(best.z)
    message += describe_active(active)
    return Optimum(
        box.free.named(values), box.system_with(values), float(value), success, message, active
    )
