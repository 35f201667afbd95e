"""Derivatives of a fixed point and of its eigenvalues, from their equations alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import Array, PyTree
from impulsive._integrate import known_as, moving_leaves, of_some
from impulsive._longrun.laps import Lap, linearise, outputs, solved, times

# Takes what is differentiated, what is not, and the state.
LapFunction = Callable[[PyTree, PyTree, Array], Lap]
Found = tuple[Array, Array, Array]  # the state, the lap's `outputs`, and their Jacobian


def tied_to(
    lap: LapFunction, identity: float, inputs: PyTree, fixed: PyTree, found: Found
) -> Found:
    """`found`, which solves `lap(inputs, fixed, y).y = identity * y`, as a function of `inputs`.

    `fixed.is_isolated` says whether it has derivatives.
    """
    y, results = _point(lap, identity, inputs, fixed, found)
    return y, results, jacobian_at(lap, inputs, fixed, y, found[2])


def jacobian_at(lap: LapFunction, inputs: PyTree, fixed: PyTree, y: Array, value: Array) -> Array:
    return known_as(partial(_jacobian, lap), (inputs, fixed, y), value)


def is_isolated(values: tuple[Array, Array], identity: float) -> Array:
    """By its multipliers or eigenvalues. With a neutral one, a solution is one of many."""
    sizes = jnp.hypot(values[0] - identity, values[1])
    return (sizes > 1e3 * jnp.finfo(sizes.dtype).eps * (identity or sizes.max())).all()


def _jacobian(lap: LapFunction, args: tuple[PyTree, PyTree, Array]) -> Array:
    return linearise(partial(lap, args[0], lax.stop_gradient(args[1])), args[2]).jacobian


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _point(
    lap: LapFunction, identity: float, inputs: PyTree, fixed: PyTree, found: Found
) -> tuple[Array, Array]:
    return found[:2]


@partial(_point.defjvp, symbolic_zeros=True)
def _point_jvp(lap: LapFunction, identity: float, primals: Any, tangents: Any) -> Any:
    (inputs, fixed, _), changes = primals, moving_leaves(tangents[0])
    y, results, jacobian = tied_to(lap, identity, *primals)
    at_y, moving = of_some(lambda own: outputs(lap(own, fixed, y)), list(changes), inputs)
    direct = jax.jvp(at_y, (moving,), (list(changes.values()),))[1]
    # The slopes in an absent species may have overflowed, but it does not move.
    overflowed = (y == 0) & ~jnp.isfinite(jacobian).all(0)
    jacobian = jnp.where(overflowed[None], 0, jacobian)
    matrix = jnp.diag(jnp.where(overflowed, 1, identity)) - jacobian[: len(y)]
    dy = _linear_solve(jnp.where(fixed.is_isolated, matrix, jnp.nan), direct[: len(y)])
    return (y, results), (dy, direct + times(jacobian, dy))


_solving = Kernel(partial(solved), lambda matrix, vector: vector)


def _linear_solve(matrix: Array, vector: Array) -> Array:
    """In a kernel, which the cache keeps. XLA would compile its own for a fifth of a second."""
    if len(vector) == 1:
        return solved(matrix, vector)
    halves = (lambda _, b: _solving(matrix, b)), (lambda _, b: _solving(matrix.T, b))
    return lax.custom_linear_solve(partial(times, matrix), vector, *halves)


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
