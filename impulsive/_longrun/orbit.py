"""Periodic orbits and their Floquet multipliers."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.arrays import PyTree, is_plain, own_copy
from impulsive._core.failures import conclude
from impulsive._core.system import System, check_system
from impulsive._integrate import (
    KEPT_SPECS,
    Inputs,
    Settings,
    SolveSpec,
    with_what_it_needs,
)
from impulsive._longrun.fixed_point import FixedPoint
from impulsive._longrun.linear.dense import monodromy
from impulsive._longrun.linear.eigenvalues import deferring, multipliers_of
from impulsive._longrun.maps.delay import with_short_rings
from impulsive._longrun.maps.periods import Kind, first_map, without_fixed_delays
from impulsive._longrun.options import check_leading, may_turn_stiff, prepare_cycles, refuse_chance
from impulsive._longrun.results import Orbit, plain_values, warning_of_doubt
from impulsive._longrun.search.derivatives import for_derivatives, free_jacobian, tied
from impulsive._longrun.search.root import Search, Task, search
from impulsive._longrun.spectra import LAGGED_MULTIPLIERS, Spectrum


def periodic_orbit(
    system: System,
    y0: PyTree,
    *,
    period: Any = None,
    cycles: int = 1,
    settle: bool = True,
    leading: int | None = None,
    throw: bool = True,
    **options: Any,
) -> Orbit:
    """Find a periodic solution, its stability and its mean payoff.

    The period comes from the `Every` triggers, or from `period`. With only guards, a cycle
    runs from the first jump that keeps firing to its next firing, and the trivial multiplier is
    left out. The result can be batched and differentiated, by the implicit function theorem.

    Parameters
    ----------
    system : System
    y0 : state
        The state at time 0, or with `settle=False` a guess at the start of the cycle.
    period : float, optional
        The period of a forced flow. Every schedule's period must divide it.
    cycles : int
        How many periods or firings make one cycle: 2 for a period-doubled orbit.
    settle : bool
        With True, return the attractor that `y0` reaches, extinction included. With False, use
        Newton's method from `y0`, which also finds unstable orbits.
    leading : int, optional
        Keep only this many multipliers, the largest. In a large state that is much quicker.
        A model with lags has infinitely many, and by default keeps 4.
    throw : bool
        With False, return NaN and a `status` on failure instead of raising `SolveError`.
    **options
        `rtol`, `atol`, `solver`, `max_step`, `max_steps`, `gradient` and `history`, as for
        `solve`. Here `rtol` defaults to 1e-12, or with lags to 1e-10.

    Returns
    -------
    Orbit
    """
    check_system(system, "periodic_orbit(system, y0)")
    refuse_chance(system)
    if not system.jumps and period is None:
        raise ValueError(
            "Nothing sets the period. Pass period= for a forced flow, or mark a point on a free "
            "oscillation with a jump that has no effect: Jump(When(guard, direction=+1)). For a "
            "state at rest, call equilibrium."
        )
    spec, kind, inputs, settings, period = prepare_cycles(system, y0, period, cycles, options)
    leading = check_leading(leading)
    if spec.model.has_lags:
        leading = leading or LAGGED_MULTIPLIERS
        if kind.map.is_free:
            raise TypeError(
                "With lags, periodic_orbit needs a schedule or period=. For a free oscillation, "
                "call attractor."
            )
    compute = partial(_orbit, kind, bool(settle), leading, period)
    orbit = with_what_it_needs(compute, may_turn_stiff(system, options), spec, inputs, settings)
    return conclude(warning_of_doubt(orbit), throw)


def _orbit(
    kind: Kind,
    settle: bool,
    leading: int | None,
    period: Any,
    spec: SolveSpec,
    inputs: Inputs,
    settings: Settings,
) -> Orbit:
    task, found = search(with_short_rings(spec, inputs), kind, settle, inputs, settings, period)
    found = found._replace(root=for_derivatives(found.root), verdict=found.remarked(len(inputs.y0)))
    known = _plain_multipliers(found) if is_plain(found) and found.matrix is not None else None
    if not is_plain((inputs, settings, period)):
        known = None if known is None else known + 0j
        return _differentiable(task, leading)(found, known, inputs, settings, period)
    x, outputs = found.root.x, found.root.outputs
    inputs = own_copy(inputs._replace(t0=found.t0, t1=found.t0 + outputs[-2]))
    if not kind.map.is_free:
        inputs = without_fixed_delays(np, spec.model, inputs)
    point = _fixed_point(task, found, inputs, settings, x)
    if found.matrix is not None and known is None:
        known = _overflowed_multipliers(point)
    return plain_values(_result(found, point, x, outputs, known, leading))


def _plain_multipliers(found: Search) -> np.ndarray | None:
    """None if they overflow."""
    matrix = np.asarray(found.matrix)
    if found.verdict.status < 0:
        return np.full(len(matrix), np.nan)
    if not np.isfinite(matrix).all():
        return None
    multipliers = np.linalg.eigvals(matrix)
    return multipliers[np.argsort(-np.abs(multipliers), kind="stable")]


def _overflowed_multipliers(point: FixedPoint) -> np.ndarray:
    logs = np.asarray(point.log_multipliers())
    turns = np.exp(1j * logs.imag)
    with np.errstate(over="ignore", invalid="ignore"):
        sizes, is_real = np.exp(logs.real), np.abs(turns.imag) < 1e-12
        return np.where(is_real, sizes * np.sign(turns.real), sizes * turns)


@lru_cache(maxsize=KEPT_SPECS)
def _differentiable(task: Task, leading: int | None) -> Any:
    return jax.jit(partial(_with_derivatives, task, leading))


def _with_derivatives(
    task: Task,
    leading: int | None,
    found: Search,
    known: Array | None,
    inputs: Inputs,
    settings: Settings,
    period: Array | None,
) -> Orbit:
    inputs = first_map(task.spec, task.kind, inputs, settings, period, found.periodicity)[0].inputs
    root, multipliers = found.root, None
    if task.spec.model.has_lags:
        point = _fixed_point(task, found, inputs, settings, root.x)
        ends = point.known(_ends_with_lags, _ends(point, root.x, root.outputs))
        return _result(found, point, ends, ends, None, leading)
    x, outputs = tied(task, inputs, settings, root)
    if found.matrix is not None:
        args = inputs, settings, root, x, free_jacobian(task, inputs, settings, root, x)
        multipliers = deferring(partial(_multipliers, task), args, known)
        multipliers = jnp.where(found.verdict.status < 0, jnp.nan, multipliers)
    point = _fixed_point(task, found, inputs._replace(t1=inputs.t0 + outputs[-2]), settings, x)
    return _result(found, point, x, outputs, multipliers, leading)


def _multipliers(task: Task, args: Any) -> Array:
    inputs, settings, root, x, jacobian = args
    return multipliers_of(monodromy(task.map_at(inputs, settings, root), x, jacobian, root.modes))


def _ends(point: FixedPoint, x: Array, outputs: Array) -> Array:
    """The state, the period and the payoff, without the past."""
    return jnp.append(x[: len(point.inputs.y0)], outputs[-2:])


def _ends_with_lags(point: FixedPoint) -> Array:
    assert point.root is not None
    task = Task(point.spec, point.kind, point.settle)
    return _ends(point, *tied(task, point.inputs, point.settings, point.root))


def _fixed_point(
    task: Task, found: Search, inputs: Inputs, settings: Settings, x: Array
) -> FixedPoint:
    has_lags = task.spec.model.has_lags
    return FixedPoint(
        spec=task.spec,
        kind=task.kind,
        settle=task.settle,
        inputs=inputs if has_lags else inputs._replace(y0=x),
        settings=settings,
        section=found.root.section,
        root=found.root if has_lags else None,
    )


def _result(
    found: Search,
    point: FixedPoint,
    x: Array,
    outputs: Array,
    multipliers: Any,
    leading: int | None,
) -> Orbit:
    model = point.spec.model
    return Orbit(
        y0=model.layout.unflatten(x[: model.layout.size]),
        t0=point.inputs.t0,
        period=outputs[-2],
        multipliers=Spectrum(leading, point) if multipliers is None else multipliers[:leading],  # type: ignore[arg-type]
        stable=found.stable,
        mean_payoff=outputs[-1] / outputs[-2],
        status=found.verdict.status,
        _stopped_at=found.verdict.t,
        _detail=found.verdict.detail,
        _names=model.names,
        _layout=model.layout,
        _cycle=point,
    )
