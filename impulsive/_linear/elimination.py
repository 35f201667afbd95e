"""Sparse factors L D U, in an order that is fixed in advance, and solving with them.

The pivots are on the diagonal, as suits the identity less a step's share of a Jacobian: a step for
which they are too small fails its error test, and a shorter one makes them larger. It is our own,
for SuperLU and KLU cannot be called from generated code, and no BLAS thread takes part.
See Davis, Direct Methods for Sparse Linear Systems (2006).
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.kernel import Kernel


class Elimination(NamedTuple):
    """The entries of L, column by column. Those of U mirror them."""

    pivots: np.ndarray  # in their order
    starts: np.ndarray  # of each pivot's column
    rows: np.ndarray
    columns: np.ndarray
    row_starts: np.ndarray  # of each pivot's row, in the next two
    by_row: np.ndarray  # an entry,
    ends: np.ndarray  # and the end of its column


class Factors(NamedTuple):
    lower: Array
    upper: Array
    diagonal: Array  # once factored, its reciprocals

    @property
    def transposed(self) -> "Factors":
        return Factors(self.upper, self.lower, self.diagonal)


def factored(order: Elimination, matrix: Factors) -> Factors:
    if not len(order.rows):
        return matrix._replace(diagonal=1 / matrix.diagonal)
    return _factor_kernel(order, matrix)


def solved(order: Elimination, factors: Factors, b: Array) -> Array:
    if not len(order.rows):
        return factors.diagonal * b
    return _solve_kernel(order.rows, order.columns, factors, b)


def _at(array: Array | np.ndarray, place: Array) -> Array:
    return lax.dynamic_index_in_dim(array, place, keepdims=False, allow_negative_indices=False)


def _with(array: Array, place: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, place, 0, allow_negative_indices=False)


def _less(array: Array, place: Array, value: Array) -> Array:
    return _with(array, place, _at(array, place) - value)


class _Pivot(NamedTuple):
    position: Array
    column_start: Array
    column_stop: Array
    row_start: Array
    row_stop: Array


class _Partial(NamedTuple):
    """The factors while one pivot's column and row are being made."""

    lower: Array
    upper: Array
    pivot: Array


def _factor(order: Elimination, matrix: Factors) -> Factors:
    """Crout's method: each pivot's column and row take what the earlier ones owe them."""
    one = np.uint32(1)

    def eliminate(
        state: tuple[Factors, Array], pivot: _Pivot
    ) -> tuple[tuple[Factors, Array], None]:
        factors, places = state  # `places` says where each row's entry is in this pivot's column
        note = lambda entry, places: _with(places, _at(order.rows, entry), entry)
        places = lax.fori_loop(pivot.column_start, pivot.column_stop, note, places)

        def take_from_column(i: Array, so_far: _Partial) -> _Partial:
            shared = _at(order.by_row, i)  # the entry of the earlier column in this pivot's row
            scale = _at(factors.diagonal, _at(order.columns, shared))
            left = _at(so_far.lower, shared) * scale
            above = _at(so_far.upper, shared) * scale

            def update(entry: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
                lower, upper = both
                place = _at(places, _at(order.rows, entry))
                lower = _less(lower, place, _at(lower, entry) * above)
                return lower, _less(upper, place, _at(upper, entry) * left)

            reduced = so_far.pivot - left * _at(so_far.upper, shared)
            scaled = _with(so_far.lower, shared, left), _with(so_far.upper, shared, above)
            lower, upper = lax.fori_loop(shared + one, _at(order.ends, i), update, scaled)
            return _Partial(lower, upper, reduced)

        first = _Partial(factors.lower, factors.upper, _at(factors.diagonal, pivot.position))
        done = lax.fori_loop(pivot.row_start, pivot.row_stop, take_from_column, first)
        diagonal = _with(factors.diagonal, pivot.position, 1 / done.pivot)
        return (Factors(done.lower, done.upper, diagonal), places), None

    columns = order.pivots, order.starts[:-1], order.starts[1:]
    pivots = _Pivot._make((*columns, order.row_starts[:-1], order.row_starts[1:]))
    (factors, _), _ = lax.scan(eliminate, (matrix, jnp.zeros_like(order.pivots)), pivots)
    return factors


def _solve(rows: Array, columns: Array, factors: Factors, b: Array) -> Array:
    """Forward and back substitution."""

    def substitute(x: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, None]:
        target, source, value = entry
        return _less(x, target, value * _at(x, source)), None

    x = lax.scan(substitute, b, (rows, columns, factors.lower))[0] * factors.diagonal
    return lax.scan(substitute, x, (columns, rows, factors.upper), reverse=True)[0]


def _like_the_last(*args: object) -> object:
    return args[-1]


_factor_kernel = Kernel(partial(_factor), _like_the_last)
_solve_kernel = Kernel(partial(_solve), _like_the_last)
