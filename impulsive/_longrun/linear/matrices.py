"""Small dense algebra, written so that it stays within generated code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._linear.dense import gauss_jordan

# The code generator factors matrices up to the first size itself. Up to the second, a plain
# elimination is far quicker than having XLA compile the whole search for the sake of LAPACK.
_FACTORED, _ELIMINATED = 32, 128
_LARGEST_TABLE = 2**16  # entries; arithmetic on larger ones would go to XLA too


def times(matrix: Array, vector: Array) -> Array:
    return by_rows(lambda row: (row * vector).sum(), matrix)


def by_rows(function: Callable[..., Any], *tables: Array, width: int = 1) -> Any:
    """`function` of each row. `width` is that of its results, if they are longer than the rows."""
    if max(len(tables[0]) * width, *(table.size for table in tables)) <= _LARGEST_TABLE:
        return jax.vmap(function)(*tables)
    return lax.map(lambda rows: function(*rows), tables)


def solved(matrix: Array, vector: Array) -> Array:
    size = len(vector)
    if size == 1:
        return vector / matrix[0]
    if not _FACTORED < size <= _ELIMINATED:
        return jnp.linalg.solve(matrix, vector)
    return gauss_jordan(matrix, vector[:, None])[:, 0]


def powers(matrix: Array, level: Array | int) -> tuple[Array, Array]:
    """J^n and I + J + ... + J^(n - 1), for n = 2^level."""

    def double(_: int, both: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = both
        return power @ power, total + power @ total

    return lax.fori_loop(0, jnp.asarray(level), double, (matrix, jnp.eye(len(matrix))))
