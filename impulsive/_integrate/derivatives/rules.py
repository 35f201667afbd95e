"""How JAX differentiates a solve.

With few moving inputs, the sensitivities to all of them ride along with the solve, and serve `jvp`
and `grad` alike. With many, `jvp` carries its one direction along, and `grad` runs `reverse.py`.
Each rule is written with the functions that it differentiates, so higher orders follow.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from impulsive._core.arrays import Array, PyTree
from impulsive._integrate.derivatives import columns as by_columns
from impulsive._integrate.derivatives import reverse
from impulsive._integrate.derivatives.deferred import moving_leaves
from impulsive._integrate.derivatives.dual import Dual, along, unit_of
from impulsive._integrate.derivatives.linear import linear
from impulsive._integrate.problem import Settings, SolveSpec
from impulsive._integrate.records.forward import Report, integrate

# A reverse pass costs about as much as this many sensitivities.
_FEW = 12

Positions = tuple[int, ...]  # of the moving leaves of the inputs


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(plan: SolveSpec, inputs: PyTree, settings: Settings) -> tuple[PyTree, Report]:
    return integrate(plan, inputs, settings)


@partial(differentiable.defjvp, symbolic_zeros=True)
def _jvp(plan: SolveSpec, primals: Any, tangents: Any) -> Any:
    inputs, settings = primals
    moving = moving_leaves(tangents[0])
    count = sum(tangent.size for tangent in moving.values())
    if count == 0:
        values, report = differentiable(plan, inputs, settings)
        change = jax.tree.map(jnp.zeros_like, values)
    elif plan.gradient == "forward" or (plan.gradient == "auto" and count <= _FEW):
        values, report, change = _through_jacobian(plan, inputs, settings, moving)
    else:
        values, report = differentiable(plan, inputs, settings)
        halves = partial(_push, plan, tuple(moving)), partial(_pull, plan, tuple(moving))
        like, structure = jax.tree.flatten(values)
        change = jax.tree.unflatten(
            structure, linear(*halves, primals, list(moving.values()), like)
        )
    return (values, report), (change, jax.tree.map(_no_change, report))


def _no_change(leaf: Array) -> Array:
    is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.zeros_like(leaf) if is_real else SymbolicZero(jax.typeof(leaf).to_tangent_aval())


def _through_jacobian(
    plan: SolveSpec, inputs: PyTree, settings: Settings, moving: dict[int, Array]
) -> tuple[PyTree, Report, PyTree]:
    leaves = jax.tree.leaves(inputs)
    units = jnp.concatenate([unit_of(leaves[i]).ravel() for i in moving])
    edges = np.cumsum([leaves[i].size for i in moving])[:-1]
    parts = zip(moving, jnp.split(jnp.diag(units), edges, axis=1), strict=True)
    directions = {i: column.reshape(len(units), *leaves[i].shape) for i, column in parts}
    (values, slopes), report = differentiable(plan, along(inputs, directions), settings)
    weights = jnp.concatenate([tangent.ravel() for tangent in moving.values()]) / units
    like, structure = jax.tree.flatten(values)
    change = linear(_combine, _project, jax.tree.leaves(slopes), [weights], like)
    return values, report, jax.tree.unflatten(structure, change)


def _combine(slopes: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
    spread = lambda slope: weights[0].reshape(-1, *[1] * (slope.ndim - 1))
    return [_times(slope, spread(slope)).sum(0) for slope in slopes]


def _project(slopes: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
    pairs = zip(slopes, cotangents, strict=True)
    return [sum(_times(s, c[None]).sum(tuple(range(1, s.ndim))) for s, c in pairs)]


def _times(slope: Array, weight: Array) -> Array:
    """The product, but a NaN that nobody asked about, as of a batch's failed member, stays put."""
    return jnp.where(weight == 0, 0, slope * weight)


def _push(
    plan: SolveSpec, positions: Positions, fixed: Any, vector: Sequence[Array]
) -> list[Array]:
    """The change of the results along one direction of the inputs."""
    inputs, settings = fixed
    leaves = jax.tree.leaves(inputs)
    # Step control has an absolute tolerance, so the direction is given a standard length.
    pairs = list(zip(positions, vector, strict=True))
    sizes = [jnp.abs(v / unit_of(leaves[i])).max(initial=0) for i, v in pairs]
    length = lax.stop_gradient(jnp.stack(sizes).max())
    directions = {i: v[None] / jnp.where(length > 0, length, 1) for i, v in pairs}
    slopes = differentiable(plan, along(inputs, directions), settings)[0].slope
    return [_times(slope[0], length) for slope in jax.tree.leaves(slopes)]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _pull(
    plan: SolveSpec, positions: Positions, fixed: Any, cotangents: Sequence[Array]
) -> list[Array]:
    """The transpose of `_push`. Call it through `linear`, which moves the cotangents itself."""
    return (by_columns if plan.model.room else reverse).gradient(
        plan, positions, fixed[0], fixed[1], cotangents
    )


@partial(_pull.defjvp, symbolic_zeros=True)
def _pull_jvp(plan: SolveSpec, positions: Positions, primals: Any, tangents: Any) -> Any:
    gradient, moving = _pull(plan, positions, *primals), moving_leaves(tangents[0][0])
    if not moving:
        return gradient, [jnp.zeros_like(leaf) for leaf in gradient]
    # A Hessian is symmetric, so its transpose only swaps the two sets of inputs.
    forward = partial(_hessian_times, plan, positions, tuple(moving))
    backward = partial(_hessian_times, plan, tuple(moving), positions)
    return gradient, linear(forward, backward, primals, list(moving.values()), gradient)


def _hessian_times(
    plan: SolveSpec, rows: Positions, columns: Positions, fixed: Any, vector: Sequence[Array]
) -> list[Array]:
    """The gradient, in `rows`, of the results' change along `vector`, which is in `columns`."""
    (inputs, settings), cotangents = fixed
    dual = along(inputs, {i: v[None] for i, v in zip(columns, vector, strict=True)})
    on_slopes = Dual([jnp.zeros_like(c) for c in cotangents], [c[None] for c in cotangents])
    halves = partial(_pull, plan, rows), partial(_push, plan, rows)
    like = [jax.tree.leaves(inputs)[i] for i in rows]
    return linear(*halves, (dual, settings), jax.tree.leaves(on_slopes), like)
