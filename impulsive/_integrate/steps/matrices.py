"""Solving with I - lean J, where J is the flow's Jacobian: dense if it is small, else sparse."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._integrate.derivatives.linear import linear
from impulsive._integrate.problem import Inputs, Problem, Settings, SolveSpec
from impulsive._integrate.steps.methods import LARGEST_DENSE
from impulsive._linear import elimination
from impulsive._linear.jacobian import Structure
from impulsive._tracing.sparsity import with_totals


class Solver(NamedTuple):
    apply: Callable[..., Array]  # takes the factors, a vector, and whether to transpose
    factors: PyTree

    def solve(self, b: Array, transposed: bool = False) -> Array:
        return self.apply(self.factors, b, transposed)


def solver_at(problem: Problem, values: Any, t: Array, y: Array, lean: Array) -> Solver:
    """It has no derivatives."""
    values, t, y, lean = lax.stop_gradient((values, t, y, lean))
    if (structure := problem.plan.method.structure) is not None:
        return _sparse_solver(problem, structure, values, t, y, lean)
    jacobian = jax.jacfwd(partial(problem.rate, values, t))(y)
    # An infinite slope, as of sqrt at 0, is no guide.
    matrix = jnp.eye(len(y)) - lean * jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    if len(y) > LARGEST_DENSE:
        return Solver(_with_lu, jax.scipy.linalg.lu_factor(matrix))
    return Solver(_with_inverse, _invert(matrix))


def implicit_euler(
    plan: SolveSpec, inputs: Inputs, settings: Settings, y: Array, h: Array
) -> Callable[[Array], Array]:
    """The linear map from a rate at t0 to the step's change. With no structure, it is explicit."""
    if plan.method.structure is None:
        return lambda rate: h * rate
    padded = lambda x: jnp.pad(x, (0, plan.model.integrals))
    solver = solver_at(
        Problem.of(plan, inputs, settings, 0), inputs.values, inputs.t0, padded(y), h
    )
    both = lambda b: solver.solve(lax.stop_gradient(b)) + change_through(solver, b)
    return lambda rate: both(padded(h * rate))[: len(y)]


def change_through(solver: Solver, residual: Array) -> Array:
    """The solution for a residual that is 0, but has derivatives."""
    return _zero(*solver, residual)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(apply: Any, factors: PyTree, residual: Array) -> Array:
    return jnp.zeros_like(residual)


@_zero.defjvp
def _zero_jvp(apply: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    def half(transposed: bool, factors: PyTree, vector: Sequence[Array]) -> list[Array]:
        return [apply(factors, vector[0], transposed)]

    halves, factors = (partial(half, False), partial(half, True)), lax.stop_gradient(primals[0])
    return _zero(apply, *primals), linear(*halves, factors, tangents[1:], primals[1:])[0]


def _sparse_solver(
    problem: Problem, structure: Structure, values: Any, t: Array, y: Array, lean: Array
) -> Solver:
    totals, rates = len(structure.colours) - len(y), with_totals(problem.model)
    rate = problem.rate if not totals else rates.live
    if totals and problem.switches and problem.modes:
        rate = partial(problem.switches.piece_of, rates, problem.modes.now)
    scales = jnp.pad(jnp.full_like(y, lean), (0, totals), constant_values=1)
    factors = structure.factors(partial(rate, values, t), jnp.pad(y, (0, totals)), scales)
    return Solver(partial(_with_sparse, structure), factors)


def _with_sparse(structure: Structure, factors: Any, b: Array, transposed: bool) -> Array:
    own, padded = factors.transposed if transposed else factors, len(structure.colours) - len(b)
    return elimination.solved(structure.elimination, own, jnp.pad(b, (0, padded)))[: len(b)]


def _with_lu(factors: Any, b: Array, transposed: bool) -> Array:
    return jax.scipy.linalg.lu_solve(factors, b, int(transposed))


def _with_inverse(inverse: Array, b: Array, transposed: bool) -> Array:
    return ((inverse.T if transposed else inverse) * b[None]).sum(1)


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
