"""The stages of a diagonally implicit Runge-Kutta step, for stiff flows.

Each is found by the chord method, with one matrix for the whole step (Hairer and Wanner, Solving
Ordinary Differential Equations II, section IV.8).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps.accuracy import newton_floor
from impulsive._integrate.steps.matrices import change_through, solver_at

_MOST_ITERATIONS = 8  # a step that needs more is better shortened
_NEWTON_SHARE = 0.01  # of the step's tolerance


class _Row(NamedTuple):
    """Of the tableau."""

    number: Array
    t: Array
    weights: Array
    predictor: Array


class _Iterate(NamedTuple):
    k: Array
    converged: Array | bool
    iterations: Array | int


def implicit_stages(
    problem: Problem, inputs: Inputs, times: Array, h: Array, y: Array, rate: Array
) -> tuple[list[Array], Array]:
    """The stages k_i = flow(t_i, y + h (a_i . k) + h gamma k_i), and whether all were found."""
    method = problem.method
    values = inputs.values
    h_gamma = h * method.diagonal
    fixed_values, fixed_y = lax.stop_gradient((values, y))
    floor = newton_floor(problem, *lax.stop_gradient((times[0], h_gamma, inputs, y)))
    chord = solver_at(problem, values, times[0], y, h_gamma).solve

    def solve_stage(stages: Array, row: _Row) -> tuple[Array, Array | bool]:
        base = y + h * (row.weights[:, None] * stages).sum(0)
        fixed_base, guess = lax.stop_gradient((base, (row.predictor[:, None] * stages).sum(0)))

        def improve(last: _Iterate) -> _Iterate:
            point = fixed_base + h_gamma * last.k
            change = chord(problem.rate(fixed_values, row.t, point) - last.k)
            size = jnp.maximum(jnp.abs(point), jnp.abs(fixed_y))
            allowed = _NEWTON_SHARE * problem.tolerance(size) + 8 * problem.eps * size + floor
            converged = (jnp.abs(h_gamma * change) <= allowed).all()
            return _Iterate(last.k + change, converged, last.iterations + 1)

        goes_on = lambda last: ~last.converged & (last.iterations < _MOST_ITERATIONS)
        k, converged, _ = lax.while_loop(goes_on, improve, _Iterate(guess, False, 0))
        if problem.order:
            # At the root, each exact Newton step makes one more order of derivative right.
            exact = solver_at(problem, values, row.t, fixed_base + h_gamma * k, h_gamma)
            for _ in range(problem.order):
                k += change_through(exact, problem.rate(values, row.t, base + h_gamma * k) - k)
        return lax.dynamic_update_index_in_dim(stages, k, row.number, 0), converged

    count = len(method.c)
    table = jnp.arange(count), times, jnp.asarray(method.a), jnp.asarray(method.predictor)
    first = jnp.concatenate([rate[None], jnp.zeros((count - 1, len(y)))])
    stages, converged = lax.scan(solve_stage, first, _Row(*(column[1:] for column in table)))
    return list(stages), jnp.all(converged)
