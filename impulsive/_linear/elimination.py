"""Sparse factors L D U, in an order that is fixed in advance, and solving with them.

The pivots are on the diagonal, as suits the identity less a step's share of a Jacobian: a step for
which they are too small fails its error test, and a shorter one makes them larger. It is our own,
for SuperLU and KLU cannot be called from generated code, and no BLAS thread takes part.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import Array


class Elimination(NamedTuple):
    """The entries of L, column by column. Those of U mirror them."""

    pivots: Array  # in their order
    starts: Array  # of each pivot's column
    rows: Array
    columns: Array
    row_starts: Array  # of each pivot's row, in the next two
    by_row: Array  # an entry,
    ends: Array  # and the end of its column


class Factors(NamedTuple):
    lower: Array
    upper: Array
    diagonal: Array  # once factored, its reciprocals

    @property
    def transposed(self) -> "Factors":
        return Factors(self.upper, self.lower, self.diagonal)


def factored(plan: Elimination, matrix: Factors) -> Factors:
    if not len(plan.rows):
        return matrix._replace(diagonal=1 / matrix.diagonal)
    return _factor_kernel(plan, matrix)


def solved(plan: Elimination, factors: Factors, b: Array) -> Array:
    if not len(plan.rows):
        return factors.diagonal * b
    return _solve_kernel(plan.rows, plan.columns, factors, b)


def _at(array: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(array, place, keepdims=False, allow_negative_indices=False)


def _with(array: Array, place: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, place, 0, allow_negative_indices=False)


def _less(array: Array, place: Array, value: Array) -> Array:
    return _with(array, place, _at(array, place) - value)


def _factor(plan: Elimination, matrix: Factors) -> Factors:
    """Crout's method: each pivot's column and row take what the earlier ones owe them."""
    one = np.uint32(1)

    def eliminate(state: Any, turn: Any) -> tuple[Any, None]:
        (lower, upper, diagonal, places), (pivot, start, stop, first, last) = state, turn
        note = lambda entry, places: _with(places, _at(plan.rows, entry), entry)
        places = lax.fori_loop(start, stop, note, places)

        def from_column(i: Array, sums: Any) -> Any:
            (lower, upper, total), own = sums, _at(plan.by_row, i)
            scale = _at(diagonal, _at(plan.columns, own))
            left, above = _at(lower, own) * scale, _at(upper, own) * scale

            def update(entry: Array, both: Any) -> Any:
                place = _at(places, _at(plan.rows, entry))
                lower = _less(both[0], place, _at(both[0], entry) * above)
                return lower, _less(both[1], place, _at(both[1], entry) * left)

            total -= left * _at(upper, own)
            both = _with(lower, own, left), _with(upper, own, above)
            return *lax.fori_loop(own + one, _at(plan.ends, i), update, both), total

        sums = lower, upper, _at(diagonal, pivot)
        lower, upper, total = lax.fori_loop(first, last, from_column, sums)
        return (lower, upper, _with(diagonal, pivot, 1 / total), places), None

    turns = (
        plan.pivots,
        plan.starts[:-1],
        plan.starts[1:],
        plan.row_starts[:-1],
        plan.row_starts[1:],
    )
    return Factors(*lax.scan(eliminate, (*matrix, jnp.zeros_like(plan.pivots)), turns)[0][:3])


def _solve(rows: Array, columns: Array, factors: Factors, b: Array) -> Array:
    def substitute(x: Array, entry: Any) -> tuple[Array, None]:
        target, source, value = entry
        return _less(x, target, value * _at(x, source)), None

    x = lax.scan(substitute, b, (rows, columns, factors.lower))[0] * factors.diagonal
    return lax.scan(substitute, x, (columns, rows, factors.upper), reverse=True)[0]


_factor_kernel, _solve_kernel = (
    Kernel(partial(f), lambda *args: args[-1]) for f in (_factor, _solve)
)
