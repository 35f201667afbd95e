"""The stages of a diagonally implicit Runge-Kutta step, for stiff flows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._arrays import Array
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps.accuracy import newton_floor

_MAX_ITERATIONS = 8
_NEWTON_SHARE = 0.01  # of the step's tolerance
_SMALL_MATRIX = 12


def implicit_stages(
    problem: Problem, inputs: Inputs, times: Array, h: Array, y: Array, slope: Array
) -> tuple[list[Array], Array]:
    """The slopes k_i = rate(t_i, y + h (a_i . k) + h diagonal k_i), and whether all were found."""
    method, values = problem.plan.method, inputs.values
    lean = h * method.diagonal
    fixed_values, fixed_y = lax.stop_gradient((values, y))
    floor = newton_floor(problem, *lax.stop_gradient((times[0], lean, inputs, y)))

    def newton_solver(t: Array, point: Array) -> Callable[[Array], Array]:
        jacobian = jax.jacfwd(lambda z: problem.rate(fixed_values, t, z))(point)
        # An infinite slope, as of sqrt at 0, is no guide; the iteration may converge without it.
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        return _factor(jnp.eye(len(y)) - lean * jacobian)

    chord = newton_solver(times[0], fixed_y)

    def solve_stage(stages: Array, row: Any) -> tuple[Array, Array]:
        i, t, weights, predictor = row
        base = y + h * (weights[:, None] * stages).sum(0)
        fixed_base, guess = lax.stop_gradient((base, (predictor[:, None] * stages).sum(0)))

        def iterate(search: Any) -> Any:
            k, _, count = search
            point = fixed_base + lean * k
            change = chord(problem.rate(fixed_values, t, point) - k)
            size = jnp.maximum(jnp.abs(point), jnp.abs(fixed_y))
            allowed = _NEWTON_SHARE * problem.tolerance(size) + 8 * problem.eps * size + floor
            return k + change, (jnp.abs(lean * change) <= allowed).all(), count + 1

        k, converged, _ = lax.while_loop(
            lambda search: ~search[1] & (search[2] < _MAX_ITERATIONS), iterate, (guess, False, 0)
        )
        if problem.order:
            # At the root, each exact Newton step makes one more order of derivative right.
            exact = newton_solver(t, fixed_base + lean * k)
            for _ in range(problem.order):
                k = k + exact(problem.rate(values, t, base + lean * k) - k)
        return lax.dynamic_update_index_in_dim(stages, k, i, 0), converged

    count = len(method.c)
    rows = (jnp.arange(count), times, jnp.asarray(method.a), jnp.asarray(method.predictor))
    first = jnp.concatenate([slope[None], jnp.zeros((count - 1, len(y)))])
    stages, converged = lax.scan(solve_stage, first, tuple(column[1:] for column in rows))
    return list(stages), converged.all()


def _factor(matrix: Array) -> Callable[[Array], Array]:
    """A function that solves `matrix @ x = b`."""
    if len(matrix) > _SMALL_MATRIX:
        factors = jax.scipy.linalg.lu_factor(matrix)
        return lambda b: jax.scipy.linalg.lu_solve(factors, b)
    inverse = _invert(matrix)
    return lambda b: (inverse * b[None]).sum(1)


def _invert(matrix: Array) -> Array:
    """Gauss-Jordan with row pivots: at this size a call of LAPACK costs more than the work."""
    size = len(matrix)
    rows = jnp.arange(size)[:, None]

    def eliminate(i: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(rows[:, 0] >= i, jnp.abs(table[:, i]), -1))
        pivot = table[best][None] / table[best, i]
        table = jnp.where(rows == best, table[i][None], table)
        return jnp.where(rows == i, pivot, table - table[:, i, None] * pivot)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]
