"""Derivatives of a fixed point and of its eigenvalues, from their equations alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from impulsive._arrays import Array, PyTree
from impulsive._compile.spectrum import spectrum
from impulsive._longrun.laps import Lap, linearise, outputs, solved, times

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
    # The slopes in an absent species may have overflowed, but it does not move.
    overflowed = (y == 0) & ~jnp.isfinite(jacobian).all(0)
    jacobian = jnp.where(overflowed[None], 0, jacobian)
    matrix = jnp.diag(jnp.where(overflowed, 1, identity)) - jacobian[: len(y)]
    # With a neutral direction the point is one of many, and no derivative follows from it.
    sizes = jnp.hypot(*spectrum(matrix))
    neutral = sizes.min() <= 1e3 * jnp.finfo(y.dtype).eps * (identity or sizes.max())
    dy = solved(jnp.where(neutral, jnp.nan, matrix), direct[: len(y)])
    jacobian_at = lambda moved, y: linearise(lap_with(moved), y).jacobian
    d_jacobian = jax.jvp(jacobian_at, (moving, y), (changes, dy))[1]
    return found, (dy, direct + times(jacobian, dy), d_jacobian)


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
