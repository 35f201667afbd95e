"""Gauss-Jordan elimination with row pivots, for sizes at which a call of LAPACK costs more."""

import jax.numpy as jnp
from jax import Array, lax


def gauss_jordan(matrix: Array, columns: Array) -> Array:
    """The solution for each of the columns."""
    size = len(matrix)
    rows = jnp.arange(size)[:, None]

    def eliminate(i: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(rows[:, 0] >= i, jnp.abs(table[:, i]), -1))
        pivot = table[best][None] / table[best, i]
        table = jnp.where(rows == best, table[i][None], table)
        return jnp.where(rows == i, pivot, table - table[:, i, None] * pivot)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, columns]))[:, size:]
