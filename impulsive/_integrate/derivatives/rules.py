"""How JAX differentiates a solve.

With few moving inputs, the sensitivities to all of them ride along with the solve, and serve `jvp`
and `grad` alike. With many, `jvp` carries its one direction along, and `grad` runs `reverse.py`.
Each rule is written with the functions that it differentiates, so higher orders follow.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from impulsive._integrate.derivatives import columns, reverse
from impulsive._integrate.derivatives.columns import projected, weighted
from impulsive._integrate.derivatives.deferred import Positions, moving_leaves
from impulsive._integrate.derivatives.dual import Dual, along, unit_of
from impulsive._integrate.derivatives.linear import linear
from impulsive._integrate.problem import Settings, SolveSpec
from impulsive._integrate.records.forward import Report, integrate

# A reverse pass costs about as much as this many sensitivities.
_FEW = 12


class _At(NamedTuple):
    """Where a solve is differentiated."""

    inputs: Any
    settings: Settings


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(spec: SolveSpec, inputs: Any, settings: Settings) -> tuple[Any, Report]:
    """`integrate`, with derivatives."""
    return integrate(spec, inputs, settings)


@partial(differentiable.defjvp, symbolic_zeros=True)
def _jvp(spec: SolveSpec, primals: Any, tangents: Any) -> Any:
    at = _At(*primals)
    moving = moving_leaves(tangents[0])
    count = sum(tangent.size for tangent in moving.values())
    if count == 0:
        results, report = differentiable(spec, *at)
        change = jax.tree.map(jnp.zeros_like, results)
    elif spec.gradient == "forward" or (spec.gradient == "auto" and count <= _FEW):
        results, report, change = _through_jacobian(spec, at, moving)
    else:
        results, report = differentiable(spec, *at)
        # These passes come too late to ask for a stiff method, and giving up would leave NaN.
        at = at._replace(settings=at.settings.without_turning())
        push, pull = (partial(half, spec, tuple(moving)) for half in (_push, _pull))
        like, structure = jax.tree.flatten(results)
        change = jax.tree.unflatten(structure, linear(push, pull, at, list(moving.values()), like))
    return (results, report), (change, jax.tree.map(_no_change, report))


def _no_change(leaf: Array) -> Array | SymbolicZero:
    is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.zeros_like(leaf) if is_real else SymbolicZero(jax.typeof(leaf).to_tangent_aval())


def _through_jacobian(
    spec: SolveSpec, at: _At, moving: dict[int, Array]
) -> tuple[Any, Report, Any]:
    leaves = jax.tree.leaves(at.inputs)
    units = jnp.concatenate([unit_of(leaves[i]).ravel() for i in moving])
    edges = np.cumsum([leaves[i].size for i in moving])[:-1]
    parts = zip(moving, jnp.split(jnp.diag(units), edges, axis=1), strict=True)
    directions = {i: column.reshape(len(units), *leaves[i].shape) for i, column in parts}
    (results, jacobian), report = differentiable(spec, along(at.inputs, directions), at.settings)
    weights = jnp.concatenate([tangent.ravel() for tangent in moving.values()]) / units
    like, structure = jax.tree.flatten(results)
    change = linear(_combined, projected, jax.tree.leaves(jacobian), [weights], like)
    return results, report, jax.tree.unflatten(structure, change)


def _combined(tangents: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
    spread = lambda tangent: weights[0].reshape(-1, *[1] * (tangent.ndim - 1))
    return [weighted(tangent, spread(tangent)).sum(0) for tangent in tangents]


def _push(spec: SolveSpec, positions: Positions, at: _At, vector: Sequence[Array]) -> list[Array]:
    """The Jacobian-vector product: the change of the results along one direction of the inputs."""
    leaves = jax.tree.leaves(at.inputs)
    # Step control has an absolute tolerance, so the direction is given a standard length.
    pairs = list(zip(positions, vector, strict=True))
    sizes = [jnp.abs(v / unit_of(leaves[i])).max(initial=0) for i, v in pairs]
    length = lax.stop_gradient(jnp.stack(sizes).max())
    directions = {i: v[None] / jnp.where(length > 0, length, 1) for i, v in pairs}
    results, _ = differentiable(spec, along(at.inputs, directions), at.settings)
    return [weighted(tangent[0], length) for tangent in jax.tree.leaves(results.tangent)]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _pull(
    spec: SolveSpec, positions: Positions, at: _At, cotangents: Sequence[Array]
) -> list[Array]:
    """The transpose of `_push`. Call it through `linear`, which moves the cotangents itself."""
    can_be_replayed = not spec.model.has_lags and spec.observable is None
    gradient = reverse.gradient if can_be_replayed else columns.gradient
    return gradient(spec, positions, at.inputs, at.settings, cotangents)


@partial(_pull.defjvp, symbolic_zeros=True)
def _pull_jvp(spec: SolveSpec, positions: Positions, primals: Any, tangents: Any) -> Any:
    gradient = _pull(spec, positions, *primals)
    moving = moving_leaves(tangents[0].inputs)
    if not moving:
        return gradient, [jnp.zeros_like(leaf) for leaf in gradient]
    # A Hessian is symmetric, so its transpose only swaps the two sets of inputs.
    forward = partial(_hessian_times, spec, positions, tuple(moving))
    backward = partial(_hessian_times, spec, tuple(moving), positions)
    return gradient, linear(forward, backward, primals, list(moving.values()), gradient)


def _hessian_times(
    spec: SolveSpec,
    rows: Positions,
    columns: Positions,
    pulled: tuple[_At, Sequence[Array]],
    vector: Sequence[Array],
) -> list[Array]:
    """The gradient, in `rows`, of the results' change along `vector`, which is in `columns`."""
    at, cotangents = pulled
    dual = along(at.inputs, {i: v[None] for i, v in zip(columns, vector, strict=True)})
    on_tangents = Dual([jnp.zeros_like(c) for c in cotangents], [c[None] for c in cotangents])
    pull, push = (partial(half, spec, rows) for half in (_pull, _push))
    like = [jax.tree.leaves(at.inputs)[i] for i in rows]
    return linear(pull, push, _At(dual, at.settings), jax.tree.leaves(on_tangents), like)
