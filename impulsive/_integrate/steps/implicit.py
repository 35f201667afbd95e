"""The stages of a diagonally implicit Runge-Kutta step, for stiff flows."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps.accuracy import newton_floor
from impulsive._integrate.steps.matrices import change_through, solver_at

_MAX_ITERATIONS = 8
_NEWTON_SHARE = 0.01  # of the step's tolerance


def implicit_stages(
    problem: Problem, inputs: Inputs, times: Array, h: Array, y: Array, slope: Array
) -> tuple[list[Array], Array]:
    """The slopes k_i = rate(t_i, y + h (a_i . k) + h diagonal k_i), and whether all were found."""
    method, values = problem.plan.method, inputs.values
    lean = h * method.diagonal
    fixed_values, fixed_y = lax.stop_gradient((values, y))
    floor = newton_floor(problem, *lax.stop_gradient((times[0], lean, inputs, y)))

    chord = solver_at(problem, values, times[0], y, lean).solve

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
            exact = solver_at(problem, values, t, fixed_base + lean * k, lean)
            for _ in range(problem.order):
                k += change_through(exact, problem.rate(values, t, base + lean * k) - k)
        return lax.dynamic_update_index_in_dim(stages, k, i, 0), converged

    count = len(method.c)
    rows = (jnp.arange(count), times, jnp.asarray(method.a), jnp.asarray(method.predictor))
    first = jnp.concatenate([slope[None], jnp.zeros((count - 1, len(y)))])
    stages, converged = lax.scan(solve_stage, first, tuple(column[1:] for column in rows))
    return list(stages), converged.all()
