"""Derivatives of a fixed point and of its eigenvalues, from their equations alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from impulsive._arrays import Array, PyTree
from impulsive._longrun.linearised import linearise, outputs
from impulsive._longrun.maps import Lap

# Takes what is differentiated, what is not, and the state.
LapFunction = Callable[[PyTree, PyTree, Array], Lap]
Found = tuple[Array, Array, Array]  # the state, the lap's `outputs`, and their Jacobian


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def tied_to(
    lap: LapFunction, identity: float, inputs: PyTree, fixed: PyTree, found: Found
) -> Found:
    """`found`, which solves `lap(inputs, fixed, y).y = identity * y`, as a function of `inputs`."""
    return found


@partial(tied_to.defjvp, symbolic_zeros=True)
def _tied_jvp(lap: LapFunction, identity: float, primals: Any, tangents: Any) -> Any:
    inputs, fixed, _ = primals
    y, _, jacobian = found = tied_to(lap, identity, *primals)
    leaves, structure = jax.tree.flatten(inputs)
    numbered = enumerate(jax.tree.leaves(tangents[0]))
    changes = {i: change for i, change in numbered if not isinstance(change, SymbolicZero)}
    moving = {i: leaves[i] for i in changes}

    def lap_with(moved: dict[int, Array]) -> Callable[[Array], Lap]:
        return partial(
            lap,
            jax.tree.unflatten(structure, [moved.get(*pair) for pair in enumerate(leaves)]),
            fixed,
        )

    direct = jax.jvp(lambda moved: outputs(lap_with(moved)(y)), (moving,), (changes,))[1]
    matrix = identity * jnp.eye(len(y)) - jacobian[: len(y)]
    # With a neutral direction the point is one of many, and no derivative follows from it.
    sizes = jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(lax.stop_gradient(matrix))))
    neutral = sizes.min() <= 1e3 * jnp.finfo(y.dtype).eps * jnp.maximum(identity, sizes.max())
    dy = jnp.linalg.solve(jnp.where(neutral, jnp.nan, matrix), direct[: len(y)])
    jacobian_at = lambda moved, y: linearise(lap_with(moved), y).jacobian
    d_jacobian = jax.jvp(jacobian_at, (moving, y), (changes, dy))[1]
    return found, (dy, direct + jacobian @ dy, d_jacobian)


def eigenvalues(matrix: Array) -> Array:
    """Like `jnp.linalg.eigvals`, which has only first derivatives."""
    if matrix.size == 0:
        return jnp.zeros(0, complex)
    broken = ~jnp.isfinite(matrix).all()
    values = _eigensystem(jnp.where(broken, 0, matrix))[0]
    return values * jnp.where(broken, jnp.nan, 1).astype(values.dtype)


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
