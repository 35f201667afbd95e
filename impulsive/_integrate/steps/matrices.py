"""Solving with I - h gamma J, where J is the flow's Jacobian: dense if it is small, else sparse.

Derivatives pass through a solve by the implicit function theorem, never through its factors.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.derivatives.linear import linear
from impulsive._integrate.problem import Inputs, Problem, Settings, SolveSpec
from impulsive._integrate.steps.methods import LARGEST_DENSE
from impulsive._linear import elimination
from impulsive._linear.dense import gauss_jordan
from impulsive._linear.elimination import Factors
from impulsive._linear.jacobian import Structure
from impulsive._tracing.rates import Values
from impulsive._tracing.sparsity import with_totals

Apply = Callable[[Any, Array, bool], Array]  # takes factors, a vector, and whether to transpose


class Solver(NamedTuple):
    apply: Apply
    factors: Any

    def solve(self, b: Array, transposed: bool = False) -> Array:
        return self.apply(self.factors, b, transposed)


def solver_at(problem: Problem, values: Values, t: Array, y: Array, h_gamma: Array) -> Solver:
    """It has no derivatives."""
    values, t, y, h_gamma = lax.stop_gradient((values, t, y, h_gamma))
    if (structure := problem.method.structure) is not None:
        return _sparse_solver(problem, structure, values, t, y, h_gamma)
    jacobian = jax.jacfwd(partial(problem.rate, values, t))(y)
    # An infinite slope, as of sqrt at 0, is no guide.
    matrix = jnp.eye(len(y)) - h_gamma * jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    if len(y) > LARGEST_DENSE:
        return Solver(_with_lu, jax.scipy.linalg.lu_factor(matrix))
    return Solver(_with_inverse, _invert(matrix))


def implicit_euler(
    spec: SolveSpec, inputs: Inputs, settings: Settings, y: Array, h: Array
) -> Callable[[Array], Array]:
    """The linear map from a rate at t0 to the step's change. With no structure, it is explicit."""
    if spec.method.structure is None:
        return lambda rate: h * rate
    padded = lambda x: jnp.pad(x, (0, spec.model.integrals))
    solver = solver_at(Problem.of(spec, inputs, settings), inputs.values, inputs.t0, padded(y), h)
    solved = lambda b: solver.solve(lax.stop_gradient(b)) + change_through(solver, b)
    return lambda rate: solved(padded(h * rate))[: len(y)]


def change_through(solver: Solver, residual: Array) -> Array:
    """The solution for a residual that is 0, but has derivatives."""
    return _zero(solver.apply, solver.factors, residual)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(apply: Apply, factors: object, residual: Array) -> Array:
    return jnp.zeros_like(residual)


@_zero.defjvp
def _zero_jvp(
    apply: Apply, primals: tuple[object, Array], tangents: tuple[object, Array]
) -> tuple[Array, Array]:
    def solve(transposed: bool, factors: object, vector: Sequence[Array]) -> list[Array]:
        return [apply(factors, vector[0], transposed)]

    factors, residual = primals
    forward, backward = partial(solve, False), partial(solve, True)
    (change,) = linear(forward, backward, lax.stop_gradient(factors), [tangents[1]], [residual])
    return _zero(apply, factors, residual), change


def _sparse_solver(
    problem: Problem, structure: Structure, values: Values, t: Array, y: Array, h_gamma: Array
) -> Solver:
    totals = len(structure.colours) - len(y)  # each is one more unknown
    flow: Callable[..., Array] = problem.rate
    if totals:
        extended = with_totals(problem.model)
        flow = extended.live
        if problem.switches and problem.modes:
            flow = partial(problem.switches.piece_of, extended, problem.modes.now)
    scales = jnp.pad(jnp.full_like(y, h_gamma), (0, totals), constant_values=1)
    factors = structure.factors(partial(flow, values, t), jnp.pad(y, (0, totals)), scales)
    return Solver(partial(_with_sparse, structure), factors)


def _with_sparse(structure: Structure, factors: Factors, b: Array, transposed: bool) -> Array:
    padded = jnp.pad(b, (0, len(structure.colours) - len(b)))
    factors = factors.transposed if transposed else factors
    return elimination.solved(structure.elimination, factors, padded)[: len(b)]


def _with_lu(factors: tuple[Array, Array], b: Array, transposed: bool) -> Array:
    return jax.scipy.linalg.lu_solve(factors, b, int(transposed))


def _with_inverse(inverse: Array, b: Array, transposed: bool) -> Array:
    return ((inverse.T if transposed else inverse) * b[None]).sum(1)


def _invert(matrix: Array) -> Array:
    return gauss_jordan(matrix, jnp.eye(len(matrix)))
