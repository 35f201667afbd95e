"""The pattern, the factors and the Krylov solves, each against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from impulsive._compile.kernel import Kernel
from impulsive._linear import elimination, krylov
from impulsive._linear.analysis import structure_of
from impulsive._linear.pattern import pattern_of

SIZE, RANDOM = 24, np.random.default_rng(0)
ORDER, EDGES = RANDOM.permutation(SIZE), RANDOM.integers(SIZE, size=(2, 30))
MATRIX = RANDOM.normal(size=(SIZE, SIZE)) * (RANDOM.random((SIZE, SIZE)) < 0.1)


def grid(u):
    v = jnp.pad(u.reshape(4, 6), 1, mode="edge")
    return (v[2:, 1:-1] * v[1:-1, :-2]).ravel()


@pytest.mark.parametrize(
    "function",
    [
        lambda u: jnp.roll(u, 1) * jnp.exp(u),
        lambda u: jnp.diff(u, prepend=0) + 3 * u[::-1],
        lambda u: u[ORDER] ** 2,
        lambda u: jnp.zeros(SIZE).at[EDGES[0]].add(u[EDGES[1]]),
        lambda u: (0.3 * jnp.asarray(MATRIX)) @ u + u @ MATRIX,
        lambda u: (MATRIX * u).sum(1),
        lambda u: jnp.diag(np.ones(SIZE - 1), 1) @ u,
        lambda u: jnp.convolve(u, np.array([1.0, 0, 2]), "same"),
        lambda u: (u.reshape(8, 3) @ np.triu(np.ones((3, 3)))).ravel(),
        lambda u: jnp.stack(jnp.split(u, 2)[::-1]).ravel() / u,
        lambda u: jax.lax.fori_loop(0, 2, lambda i, v: v + jnp.roll(v, 1), u),
        grid,
    ],
)
def test_the_pattern_is_the_jacobians(function):
    u = RANDOM.uniform(1, 2, SIZE)
    found = pattern_of(jax.make_jaxpr(function)(u), [])[0].toarray()
    assert (found == (jax.jit(jax.jacfwd(function))(u) != 0)).all()


def test_what_is_not_understood_counts_as_dense():
    closed = jax.make_jaxpr(lambda shift, u: jnp.roll(jnp.sort(u), shift))(1, np.ones(SIZE))
    assert pattern_of(closed, [None])[0].toarray().all()


@pytest.mark.parametrize("seed", range(3))
def test_factors_of_random_networks_with_a_hub(seed):
    random, size = np.random.default_rng(seed), 60
    matrix = random.normal(size=(size, size)) * (
        random.random((size, size)) < 0.02 * (1 + 5 * seed)
    )
    matrix[7], matrix[:, 9], b = random.normal(size=(3, size))
    structure = structure_of(sparse.csr_array(matrix != 0), can_transpose=seed != 1)

    @jax.jit
    def both_ways(b):
        factors = structure.factors(lambda x: matrix @ x, b, jnp.full(size, 0.05))
        return [
            elimination.solved(structure.elimination, f, b) for f in (factors, factors.transposed)
        ]

    dense = np.eye(size) - 0.05 * matrix
    assert_allclose(
        both_ways(b), [np.linalg.solve(dense, b), np.linalg.solve(dense.T, b)], atol=1e-12
    )


def test_the_residual_of_each_of_arnoldis_eigenvalues():
    matrix = np.random.default_rng(0).normal(size=(30, 30))
    until_nine = lambda basis, _: (basis.count == 9, None)
    grown = Kernel(
        lambda: krylov.arnoldi(lambda x: matrix @ x, np.ones((1, 30)), 12, until_nine, None)
    )
    basis, residual = grown()[0], Kernel(krylov.residual)
    values, weights = np.linalg.eig(basis.matrix[:9, :9])
    vectors = basis.vectors[:9].T @ weights
    assert_allclose(
        [residual(basis, value.real, value.imag) for value in values],
        np.linalg.norm(matrix @ vectors - vectors * values, axis=0),
    )


def test_gmres_restarts_and_owns_up_where_there_is_no_solution():
    rates, b = np.linspace(-0.9, 0.995, 300), RANDOM.normal(size=300)
    solved = Kernel(lambda rates: krylov.solved(lambda x: rates * x, b, 1e-11))
    assert_allclose(solved(rates), b / (1 - rates), atol=1e-7)
    assert np.isnan(solved(np.append(rates[:-1], 1))).all()
