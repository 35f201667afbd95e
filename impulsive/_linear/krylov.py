"""Arnoldi's method and GMRES, for a matrix that is known only by its products (Saad, 2003).

JAX's own GMRES keeps no basis for eigenvalues, and its dense algebra has no generated code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Operator = Callable[[Array], Array]

DIMENSION = 48  # vectors; products of their matrix are still generated code
_RESTARTS = 30
_INDEPENDENT = 1e3  # rounding errors, of which a new direction must keep more


class Basis(NamedTuple):
    """apply(vectors[j]) = matrix[:, j] @ vectors, for each j under `count`."""

    vectors: Array
    matrix: Array
    count: Array  # type: ignore[assignment]

    @property
    def square(self) -> Array:
        size = self.matrix.shape[1]
        return jnp.where(jnp.arange(size)[:, None] < self.count, self.matrix[:size], 0)

    def combined(self, weights: Array) -> Array:
        add = lambda i, total: total + weights[i] * self.vectors[i]
        return lax.fori_loop(0, self.count, add, jnp.zeros(self.vectors.shape[1], weights.dtype))

    def split(self, vector: Array, count: Array) -> tuple[Array, Array]:
        """The weights of the first `count` vectors in this one, and the rest of it."""

        def take(turn: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            i = jnp.where(turn < count, turn, turn - count)  # a second pass removes the rounding
            weight = (self.vectors[i] * both[1]).sum()
            return both[0].at[i].add(weight), both[1] - weight * self.vectors[i]

        return lax.fori_loop(0, 2 * count, take, (jnp.zeros(len(self.vectors)), vector))


def length(vector: Array) -> Array:
    return jnp.sqrt((vector**2).sum())


def probes(count: int, size: int) -> np.ndarray:
    """Vectors with a share of every direction."""
    return np.random.default_rng(0).normal(size=(count, size)).astype(jnp.result_type(float))


def empty_basis(size: int, dimension: int = DIMENSION, starts: int = 1) -> Basis:
    rows = min(dimension, size) + starts
    return Basis(jnp.zeros((rows, size)), jnp.zeros((rows, rows - starts)), jnp.zeros((), int))


def arnoldi(
    apply: Operator, starts: Array, dimension: int, judge: Callable[[Basis, Any], Any], notes: Any
) -> tuple[Basis, Array, Any]:
    """Grow a basis until `judge(basis, notes)`, which also returns new notes, says it will do.

    An eigenvalue that is repeated is found once for each of the `starts`.
    """
    basis, width = empty_basis(starts.shape[1], dimension, len(starts)), len(starts)

    def with_vector(basis: Basis, place: Array, vector: Array) -> tuple[Basis, Array]:
        weights, rest = basis.split(vector, place)
        is_lost = length(rest) <= _INDEPENDENT * jnp.finfo(rest.dtype).eps * length(vector)
        new = jnp.where(is_lost, 0, rest / length(rest))
        weights = weights.at[place].set(jnp.where(is_lost, 0, length(rest)))
        return basis._replace(vectors=basis.vectors.at[place].set(new)), weights

    def grow(state: Any) -> Any:
        basis, _, notes = state
        basis, column = with_vector(basis, basis.count + width, apply(basis.vectors[basis.count]))
        basis = Basis(basis.vectors, basis.matrix.at[:, basis.count].set(column), basis.count + 1)
        return basis, *judge(basis, notes)

    def going(state: Any) -> Array:
        basis, is_enough, _ = state
        return ~is_enough & (basis.count < basis.matrix.shape[1]) & jnp.isfinite(basis.matrix.sum())

    basis = lax.fori_loop(
        0, width, lambda i, own: with_vector(own, i, jnp.asarray(starts)[i])[0], basis
    )
    return lax.while_loop(going, grow, (basis, jnp.array(False), notes))


def residual(basis: Basis, real: Array, imaginary: Array) -> Array:
    """How far an eigenvalue of the basis is from being the matrix's, for a basis with one start.

    It follows from the last entry of the unit eigenvector, which is built from that entry up.
    """
    matrix, count = basis.matrix, basis.count

    def earlier(turn: Array, vector: tuple[Array, Array]) -> tuple[Array, Array]:
        (a, b), i = vector, count - 1 - turn
        parts = (a, real * a[i] - imaginary * b[i]), (b, real * b[i] + imaginary * a[i])
        row = matrix[i]
        a, b = (x.at[i - 1].set((image - row @ x) / row[i - 1]) for x, image in parts)
        return a, b

    zeros = jnp.zeros(matrix.shape[1])
    a, b = lax.fori_loop(0, count - 1, earlier, (zeros.at[count - 1].set(1), zeros))
    # It overflows, or divides by 0, only if the basis holds an eigenvector exactly.
    return jnp.nan_to_num(matrix[count, count - 1] / jnp.hypot(length(a), length(b)))


def basis_for(apply: Operator, b: Array, share: Array | float) -> tuple[Basis, Array]:
    """One in which x - apply(x) = b can be solved to that share of b, if it may be long enough."""

    def judge(basis: Basis, normal: Array) -> tuple[Array, Array]:
        """What is left of b lies along the one direction that is normal to all the products."""
        column, count = basis.matrix[:, basis.count - 1], basis.count
        entry = (normal[count - 1] - (normal * column).sum()) / column[count]
        normal = normal.at[count].set(entry)
        return (column[count] == 0) | (share * length(normal) >= 1), normal

    return arnoldi(apply, b[None], DIMENSION, judge, jnp.eye(1, min(DIMENSION, len(b)) + 1)[0])[:2]


def least_squares(basis: Basis, b: Array) -> tuple[Array, Array]:
    """The best x for x - apply(x) = b, and what is then left; all as weights of the vectors."""
    rows, size = basis.matrix.shape
    matrix = jnp.eye(rows, size) - basis.matrix

    def rotate(i: Array, table: Array) -> Array:
        upper, lower = table[i], table[i + 1]
        cos, sin = jnp.nan_to_num(jnp.stack([upper[i], lower[i]]) / jnp.hypot(upper[i], lower[i]))
        return table.at[i].set(cos * upper + sin * lower).at[i + 1].set(cos * lower - sin * upper)

    def substitute(turn: Array, weights: Array) -> Array:
        row = table[i := basis.count - 1 - turn]
        return weights.at[i].set(jnp.where(row[i] == 0, 0, (row[-1] - row[:-1] @ weights) / row[i]))

    table = lax.fori_loop(0, basis.count, rotate, jnp.column_stack([matrix, b]))
    weights = lax.fori_loop(0, basis.count, substitute, jnp.zeros(size))
    return weights, b - matrix @ weights


def solved(apply: Operator, b: Array, share: Array | float) -> Array:
    """The x with x - apply(x) = b, to that share of b. It is NaN if there is none."""

    def again(state: Any) -> Any:
        x, left, count = state
        basis = basis_for(apply, left, share * length(b) / length(left))[0]
        weights, rest = least_squares(basis, length(left) * jnp.eye(1, len(basis.matrix))[0])
        whole = basis._replace(count=basis.count + 1)
        return x + basis.combined(weights), whole.combined(rest), count + 1

    is_open = lambda state: length(state[1]) > 2 * share * length(b)
    going = lambda state: is_open(state) & (state[2] < _RESTARTS)
    end = lax.while_loop(going, again, (jnp.zeros_like(b), b, 0))
    return jnp.where(is_open(end) | ~jnp.isfinite(length(end[1])), jnp.nan, end[0])
