"""The eigenvalues of a matrix, with derivatives of any order, by perturbation theory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.arrays import PyTree
from impulsive._integrate import known_as


def deferring(function: Callable[[PyTree], Array], args: PyTree, known: Array | None) -> Array:
    """`function(args)`, which are eigenvalues. Their derivatives are traced only if they are used.

    They may be `known`, and then keep that order.
    """

    def parts(both: Any) -> tuple[Array, Array]:
        values = function(both[0])
        if both[1] is not None and len(values):
            gaps = jnp.abs(lax.stop_gradient(values)[None] - both[1][:, None])
            values = values[jnp.argmin(gaps * (1 - 0.5 * jnp.eye(len(values))), 1)]
        return values.real, values.imag

    value = parts((lax.stop_gradient(args), None)) if known is None else (known.real, known.imag)
    return lax.complex(*known_as(parts, (args, known), value))


def eigenvalues(matrix: Array) -> Array:
    """Like `jnp.linalg.eigvals`, which has only first derivatives."""
    if matrix.size == 0:
        return jnp.zeros(0, complex)
    broken = ~jnp.isfinite(matrix).all()
    values = _eigensystem(jnp.where(broken, 0, matrix))[0]
    return values * jnp.where(broken, jnp.nan, 1).astype(values.dtype)


def multipliers_of(matrix: Array) -> Array:
    """The eigenvalues, largest first. Where columns have overflowed, the largest is infinite.

    The others of those columns are then NaN, and so are the rest if they feed back into them.
    """
    if matrix.size == 0:
        return eigenvalues(matrix)
    lost = ~jnp.isfinite(matrix).all(0)
    values = eigenvalues(jnp.where(lost[:, None] | lost[None], 0, matrix))
    values = values[jnp.argsort(-jnp.abs(lax.stop_gradient(values)), stable=True)]
    places, count = jnp.arange(len(values)), lost.sum()
    coupled = (lost[:, None] & ~lost[None] & (matrix != 0)).any()
    values = jnp.where((places < count) | coupled, jnp.nan, values[places - count])
    return jnp.where((places == 0) & lost.any(), jnp.inf, values)


@jax.custom_jvp
def _eigensystem(matrix: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues, the right vectors as columns, and the left ones as rows that invert them."""
    values, left, right = lax.linalg.eig(matrix)
    left = left.conj().T
    overlap = (left * right.T).sum(1, keepdims=True)
    return values, right, left / jnp.where(jnp.abs(overlap) < 1e-30, 1e-30, overlap)


@_eigensystem.defjvp
def _eigensystem_jvp(primals: Any, tangents: Any) -> Any:
    values, right, left = result = _eigensystem(*primals)
    change = left @ tangents[0].astype(values.dtype) @ right
    gaps = values[None] - values[:, None]
    mixing = change * jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return result, (jnp.diagonal(change), right @ mixing, -mixing @ left)
