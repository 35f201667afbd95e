"""Factoring and solving with small matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.expansions.rules import expands

# Beyond this size LAPACK repays the cost of leaving the generated code.
_LARGEST_MATRIX = 32


def _is_small_and_real(matrix: Array) -> bool:
    rows, columns = matrix.shape[-2:]
    return 0 < rows == columns <= _LARGEST_MATRIX and matrix.dtype.kind == "f"


@expands("lu")
def _lu(matrix: Array) -> Any:
    if not _is_small_and_real(matrix):
        return NotImplemented
    places = jnp.arange(matrix.shape[-1], dtype=np.int32)

    def eliminate(both: Any, k: Array) -> Any:
        table, order = both
        best = lax.argmax(jnp.where(places >= k, jnp.abs(table[:, k]), -1), 0, np.int32)
        swap = lambda x, at: jnp.where(at == k, x[best], jnp.where(at == best, x[k], x))
        table, order = swap(table, places[:, None]), swap(order, places)
        pivot, below = table[k, k], places[:, None] > k
        factors = table[:, k, None] / jnp.where(pivot == 0, 1, pivot)
        table = jnp.where(below & (places > k), table - factors * table[k], table)
        return (jnp.where(below & (places == k), factors, table), order), best

    def factor(matrix: Array) -> Any:
        (table, order), pivots = lax.scan(eliminate, (matrix, places), places)
        return table, pivots, order

    return jnp.vectorize(factor, signature="(n,n)->(n,n),(n),(n)")(matrix)


@expands("lu_pivots_to_permutation")
def _permutation(pivots: Array, *, permutation_size: int) -> Any:
    places = jnp.arange(permutation_size, dtype=pivots.dtype)

    def swap(order: Array, pair: tuple[Array, Array]) -> Any:
        first, second = order[pair[0]], order[pair[1]]
        return order.at[pair[0]].set(second).at[pair[1]].set(first), None

    permute = lambda pivots: lax.scan(swap, places, (places[: len(pivots)], pivots))[0]
    return jnp.vectorize(permute, signature="(k)->(n)")(pivots)


@expands("triangular_solve")
def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, **options: Any
) -> Any:
    if not _is_small_and_real(a):
        return NotImplemented
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    places = jnp.arange(a.shape[-1])

    def substitute(a: Array, b: Array) -> Array:
        def step(x: Array, k: Array) -> Any:
            row = x[k] if options["unit_diagonal"] else x[k] / a[k, k]
            waiting = places[:, None] > k if lower else places[:, None] < k
            x = jnp.where(waiting, x - a[:, k, None] * row, x)
            return jnp.where(places[:, None] == k, row, x), None

        return lax.scan(step, b, places, reverse=not lower)[0]

    solve = jnp.vectorize(substitute, signature="(n,n),(n,m)->(n,m)")
    return solve(a, b) if left_side else solve(a, b.mT).mT


@expands("cholesky")
def _cholesky(matrix: Array) -> Any:
    if not _is_small_and_real(matrix):
        return NotImplemented
    places = jnp.arange(matrix.shape[-1])

    def step(rest: Array, k: Array) -> Any:
        column = jnp.where(places >= k, rest[:, k] / jnp.sqrt(rest[k, k]), 0)
        return rest - column[:, None] * column, column

    def factor(matrix: Array) -> Array:
        lower = lax.scan(step, matrix, places)[1].T
        return jnp.where(jnp.isnan(lower).any(), jnp.nan, lower)

    return jnp.vectorize(factor, signature="(n,n)->(n,n)")(matrix)
