"""Operations written with simpler ones: sorting, running totals, small matrices and digamma."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.program import EXPANSIONS

# Beyond these sizes XLA's own sort and LAPACK repay the cost of leaving the generated code.
_LONGEST_SORT = 512
_LARGEST_MATRIX = 32


def _expands(name: str) -> Callable[[Any], Any]:
    return lambda function: EXPANSIONS.setdefault(name, function)


@_expands("sort")
def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> Any:
    """By counting what comes before each entry, which needs no branches."""
    size = operands[0].shape[dimension]
    if size > _LONGEST_SORT or any(jnp.iscomplexobj(x) for x in operands):
        return NotImplemented
    if size < 2:
        return operands
    rows, positions = [jnp.moveaxis(x, dimension, -1) for x in operands], jnp.arange(size)
    earlier = positions[None] < positions[:, None]
    for key in rows[num_keys - 1 :: -1]:
        own, other = key[..., :, None], key[..., None, :]
        less = (other < own) | ((own != own) & (other == other))
        more = (other > own) | ((other != other) & (own == own))
        earlier = less | (~more & earlier)
    rank = earlier.sum(-1)
    order = jnp.where(rank[..., None, :] == positions[:, None], positions, 0).sum(-1)
    return [jnp.moveaxis(jnp.take_along_axis(x, order, -1), -1, dimension) for x in rows]


def _running(combine: Callable[..., Array], x: Array, *, axis: int, reverse: bool) -> Array:
    if x.shape[axis] < 2:
        return x
    rows = jnp.moveaxis(lax.rev(x, [axis]) if reverse else x, axis, 0)
    later = lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])[1]
    totals = jnp.moveaxis(jnp.concatenate([rows[:1], later]), 0, axis)
    return lax.rev(totals, [axis]) if reverse else totals


for _name, _combine in {"sum": lax.add, "prod": lax.mul, "max": lax.max, "min": lax.min}.items():
    EXPANSIONS[f"cum{_name}"] = partial(_running, _combine)


def _is_small_and_real(matrix: Array) -> bool:
    rows, columns = matrix.shape[-2:]
    return 0 < rows == columns <= _LARGEST_MATRIX and matrix.dtype.kind == "f"


@_expands("lu")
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


@_expands("triangular_solve")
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


@_expands("cholesky")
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


@_expands("digamma")
def _digamma(x: Array) -> Array:
    """Reflected to the right of 1/2, and moved on by ten to where Stirling's series is exact."""
    z = jnp.where(x < 0.5, 1 - x, x)
    w = 1 / (z + 10) ** 2
    series = jnp.zeros_like(x)
    for coefficient in 1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12:
        series = (series + coefficient) * w
    right = jnp.log(z + 10) - 0.5 / (z + 10) - series - sum(1 / (z + k) for k in range(10))
    left = right - np.pi / jnp.tan(np.pi * (x - jnp.round(x)))
    at_pole = jnp.where(x == 0, -1 / x, jnp.nan)
    return jnp.where(x < 0.5, jnp.where(x == jnp.floor(x), at_pole, left), right)
