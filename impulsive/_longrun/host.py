"""Calling Python from traced code, and derivatives that are only first or forward ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from impulsive._compile.host import on_host
from impulsive._core.arrays import PyTree, is_plain, real
from impulsive._core.unstable import eval_context
from impulsive._integrate import moving_leaves, of_some, without_derivatives


def hosted(function: Callable[..., PyTree], shapes: PyTree, *args: PyTree) -> PyTree:
    """`function(*args)` on NumPy arrays. It has no derivatives."""
    is_double = real() == np.float64
    leaves, given = jax.tree.flatten(args)
    wanted, results = jax.tree.flatten(shapes)

    def call(*leaves: Any) -> list[np.ndarray]:
        with jax.enable_x64(is_double), eval_context(), np.errstate(all="ignore"):
            found = function(*jax.tree.unflatten(given, map(np.asarray, leaves)))
        pairs = zip(results.flatten_up_to(found), wanted, strict=True)  # type: ignore[attr-defined]
        return [np.asarray(x, like.dtype).reshape(like.shape) for x, like in pairs]

    if not is_plain(leaves):
        leaves = jax.lax.stop_gradient(leaves)
    found = call(*leaves) if is_plain(leaves) else on_host(call, wanted, *leaves)
    return jax.tree.unflatten(results, found)


def reals(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, real())


def parts(values: np.ndarray) -> np.ndarray:
    """The real and the imaginary ones, for generated code has no complex numbers."""
    return np.stack([values.real, values.imag])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def forwardly(function: Callable[[PyTree], PyTree], args: PyTree) -> PyTree:
    """`function(args)`, which has only forward derivatives, with reverse ones from its Jacobian."""
    return function(args)


@partial(forwardly.defjvp, symbolic_zeros=True)
def _jvp(function: Callable[[PyTree], PyTree], primals: Any, tangents: Any) -> Any:
    value, changes = forwardly(function, *primals), moving_leaves(tangents[0])
    restricted, point = of_some(function, list(changes), primals[0])
    leaves, structure = jax.tree.flatten(value)
    places = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    real_leaves = lambda result: [jax.tree.leaves(result)[i] for i in places]
    slopes: list[Any] = [SymbolicZero(jax.typeof(leaf).to_tangent_aval()) for leaf in leaves]
    if changes:
        jacobian = jax.jacfwd(lambda point: real_leaves(restricted(point)))(point)
        found = _combined(real_leaves(value), jacobian, list(changes.values()))
        for place, slope in zip(places, found, strict=True):
            slopes[place] = slope
    return value, jax.tree.unflatten(structure, slopes)


@jax.jit
def _combined(value: PyTree, jacobian: PyTree, changes: list[Array]) -> PyTree:
    def change(own: Array, columns: list[Array]) -> Array:
        pairs = zip(columns, changes, strict=True)
        return sum((jnp.tensordot(column, x, x.ndim) for column, x in pairs), jnp.zeros_like(own))

    return jax.tree.map(change, value, jacobian)


@jax.custom_jvp
def once_differentiable(args: PyTree) -> PyTree:
    return args


@partial(once_differentiable.defjvp, symbolic_zeros=True)
def _once(primals: Any, tangents: Any) -> Any:
    why = (
        "An orbit with lags, eigenvalues with lags, and a large state's spectrum with leading= "
        "have only first derivatives."
    )
    return without_derivatives(why, primals[0]), tangents[0]
