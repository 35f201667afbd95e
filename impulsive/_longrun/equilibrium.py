"""States at which a flow is at rest."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.arrays import PyTree, is_plain, own_copy
from impulsive._core.failures import conclude
from impulsive._core.system import System, check_system
from impulsive._core.triggers import Guarded
from impulsive._integrate import KEPT_SPECS, Inputs, Settings, SolveSpec, with_what_it_needs
from impulsive._longrun.fixed_point import FixedPoint
from impulsive._longrun.linear.choice import choice_for
from impulsive._longrun.linear.eigenvalues import deferring, eigenvalues
from impulsive._longrun.maps.delay import with_short_rings
from impulsive._longrun.maps.flow import FlowMap
from impulsive._longrun.maps.periods import Kind
from impulsive._longrun.maps.rest import across_slides
from impulsive._longrun.options import check_leading, may_turn_stiff, prepare_search, refuse_chance
from impulsive._longrun.results import Equilibrium, plain_values, warning_of_doubt
from impulsive._longrun.search.derivatives import for_derivatives, free_jacobian, tied
from impulsive._longrun.search.find import needs_roots
from impulsive._longrun.search.judge import is_stable
from impulsive._longrun.search.root import Search, Task, search
from impulsive._longrun.spectra import LAGGED_ROOTS, Spectrum, rightmost


def equilibrium(
    system: System,
    y0: PyTree,
    *,
    settle: bool = True,
    leading: int | None = None,
    throw: bool = True,
    **options: Any,
) -> Equilibrium:
    """Find a state at which the flow is at rest, its stability and its payoff rate.

    The result can be batched and differentiated, by the implicit function theorem.

    Parameters
    ----------
    system : System
        `When` jumps act on the way there. It may read the time, if it stops doing so in the end.
    y0 : state
    settle : bool
        With True, return the equilibrium that `y0` reaches, extinction included. With False, use
        Newton's method from `y0`, which also finds unstable ones.
    leading : int, optional
        Keep only this many eigenvalues, the rightmost. In a large state that is much quicker.
        A model with lags has infinitely many, and by default keeps 6.
    throw : bool
        With False, return NaN and a `status` on failure instead of raising `SolveError`.
    **options
        As for `periodic_orbit`.

    Returns
    -------
    Equilibrium
    """
    check_system(system, "equilibrium(system, y0)")
    refuse_chance(system)
    if system.flow is None or not all(isinstance(jump.trigger, Guarded) for jump in system.jumps):
        raise ValueError(
            "equilibrium needs a flow and no scheduled jumps. Call periodic_orbit for the cycle "
            "that a schedule drives; for a system with no flow, that is its fixed point."
        )
    leading, may_turn = check_leading(leading), may_turn_stiff(system, options)
    prepared = prepare_search(system, y0, options, at_rest=True)
    return conclude(warning_of_doubt(at_rest(*prepared, bool(settle), leading, may_turn)), throw)


def at_rest(
    spec: SolveSpec,
    inputs: Inputs,
    settings: Settings,
    settle: bool,
    leading: int | None,
    may_turn: bool,
) -> Equilibrium:
    if may_turn and not (spec.model.has_lags or choice_for(len(inputs.y0), False).is_dense):
        spec = spec.for_stiff_flows(inputs.values)  # a large flow is nearly always stiff near rest
    return with_what_it_needs(
        partial(_equilibrium, settle, leading), may_turn, spec, inputs, settings
    )


def _equilibrium(
    settle: bool, leading: int | None, spec: SolveSpec, inputs: Inputs, settings: Settings
) -> Equilibrium:
    task, found = search(
        with_short_rings(spec, inputs), Kind(FlowMap, 1), settle, inputs, settings, None
    )
    root, verdict, stable = (
        for_derivatives(found.root),
        found.remarked(len(inputs.y0)),
        found.stable,
    )
    inputs, plain = inputs._replace(t0=found.t0, t1=found.t0), is_plain((inputs, settings))
    has_roots = needs_roots(spec, task.kind.is_dense, root.slide)
    has_matrix = found.matrix is not None and not has_roots
    values: Any = _plain_eigenvalues(found) if has_matrix and is_plain(found) else None
    y, outputs = root.x, root.outputs
    if not plain:
        known = None if values is None else values + 0j
        y, outputs, values = _differentiable(task, has_matrix)(
            found._replace(root=root), known, inputs, settings
        )
    elif has_matrix:
        values = _in_order(np, values, found)
    if has_matrix:
        values = values[:leading]
    else:
        inputs = own_copy(inputs._replace(y0=y, past=None))
        point = FixedPoint(
            spec=task.spec,
            kind=task.kind,
            settle=settle,
            inputs=inputs,
            settings=settings,
            slide=root.slide,
        )
        values = Spectrum(leading, point)
    if has_roots:
        roots = rightmost(
            point, (leading or LAGGED_ROOTS) if spec.model.has_lags else 1, found.totals
        )
        stable = is_stable(roots.leading.growth, roots.leading.error) & (verdict.status >= 0)
        values = roots.values if spec.model.has_lags else values
    result = Equilibrium(
        y=spec.model.layout.unflatten(y),
        eigenvalues=values,
        stable=stable,
        mean_payoff=outputs[-1],
        status=verdict.status,
        _stopped_at=verdict.t,
        _detail=verdict.detail,
        _names=spec.model.names,
        _layout=spec.model.layout,
    )
    return plain_values(result) if plain else result


def _plain_eigenvalues(found: Search) -> np.ndarray:
    matrix = np.asarray(found.matrix)
    is_fine = found.verdict.status >= 0 and np.isfinite(matrix).all()
    return np.linalg.eigvals(matrix) if is_fine else np.full(len(matrix), np.nan)


def _in_order(xp: Any, values: Array, found: Search) -> Array:
    if (slide := found.root.slide) is not None:
        values = xp.where(across_slides(xp, values, found.slides, slide.pull), -np.inf, values)
    return values[xp.argsort(-values.real, stable=True)]


@lru_cache(maxsize=KEPT_SPECS)
def _differentiable(task: Task, has_matrix: bool) -> Any:
    return jax.jit(partial(_with_derivatives, task, has_matrix))


def _with_derivatives(
    task: Task,
    has_matrix: bool,
    found: Search,
    known: Array | None,
    inputs: Inputs,
    settings: Settings,
) -> tuple[Array, Array, Array | None]:
    y, outputs = tied(task, inputs, settings, found.root)
    if not has_matrix:
        return y, outputs, None
    jacobian = free_jacobian(task, inputs, settings, found.root, y)
    return y, outputs, _in_order(jnp, deferring(eigenvalues, jacobian[:-2], known), found)
