"""Problems on which a large state or a lag once changed the verdict, with their known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvals, eigvalsh_tridiagonal

import impulsive as imp
from impulsive import Every, Jump, Status, System, past
from impulsive._longrun.linear import choice, roots
from tests.coasts import laplacian

SPELLINGS = ["plain", "lagged", pytest.param("padded", marks=pytest.mark.slow)]


def spelt(spelling, rate, y0, effect=None):
    """A system of one number, and its start. Padding adds 405 cells."""

    def flow(t, y, p):
        lagged = 0 * past(y[:1], 0.3) if spelling == "lagged" else 0
        return jnp.concatenate([rate(y[:1]) + lagged, 1 - y[1:]])

    jump = Jump(Every(1), lambda t, y, p: jnp.concatenate([effect(y[:1]), y[1:]]))
    start = np.append(y0, np.full(405 * (spelling == "padded"), 0.5))
    return System(flow, [jump] if effect else []), start


@pytest.mark.parametrize("size", [41, 401])
def test_diffusion_keeps_its_total(size):
    rest = imp.equilibrium(
        System(lambda t, u, p: 0.05 * laplacian(jnp, u)), np.linspace(0, 1, size)
    )
    assert_allclose(rest.y, 0.5, rtol=1e-9)
    assert rest.stable


def test_a_total_that_cannot_be_proved_is_a_warning(monkeypatch):
    monkeypatch.setattr(choice, "_WITH_TOTALS", 40)
    with pytest.warns(UserWarning, match="too large to check"):
        rest = imp.equilibrium(
            System(lambda t, u, p: 0.05 * laplacian(jnp, u)), np.linspace(0, 1, 41)
        )
    assert_allclose(rest.y, 0.5, rtol=1e-6)
    assert not rest.stable


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_what_drifts_is_said_to(spelling):
    counter = imp.equilibrium(*spelt(spelling, jnp.ones_like, 0), throw=False)
    gains = imp.attractor(*spelt(spelling, jnp.zeros_like, 0, lambda x: x + 1), throw=False)
    assert counter.status == gains.status == Status.DRIFTING


@pytest.mark.parametrize("cells", [0, 39])
def test_pools_that_are_fed_for_ever_have_no_equilibrium(cells):
    """Far enough out, the inflow would be lost in the rounding of their exchange."""
    flow = lambda t, y, p: jnp.append(0.3 + 0.7 * (y[1::-1] - y[:2]), 1 - y[2:])
    ask = lambda **options: imp.equilibrium(
        System(flow), np.arange(1.0, 3 + cells), throw=False, **options
    )
    assert (ask().status, ask(settle=False).status) == (Status.DRIFTING, Status.NOT_CONVERGED)


def test_a_counter_beside_many_stocks_under_jit():
    system = System(lambda t, y, p: jnp.append(1.0, y[1:] * (1 - y[1:])))
    assert (
        jax.jit(lambda y0: imp.equilibrium(system, y0).status)(np.full(121, 0.5)) == Status.DRIFTING
    )


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_neutral_value_that_is_no_total_is_not_stable(spelling):
    assert not imp.equilibrium(*spelt(spelling, lambda x: x**3, 0), settle=False).stable


def test_each_of_many_patches_keeps_its_people():
    system = System(lambda t, y, p: (2 * y[0] - 0.5) * y[1] * np.array([[-1], [1]]))
    start = np.stack([np.linspace(0.3, 0.9, 201), np.full(201, 0.4)])
    rest = imp.equilibrium(system, start)
    assert_allclose(rest.y, [np.full(201, 0.25), start.sum(0) - 0.25], rtol=1e-9)
    assert rest.stable


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_what_is_slow_still_arrives(spelling):
    rest = imp.equilibrium(*spelt(spelling, lambda x: 1e-7 * x * (1 - x), 0.1))
    assert (rest.y[0], rest.stable) == (pytest.approx(1), True)
    slow = spelt(spelling, lambda x: 2e-5 * x * (1 - x), 0.1, lambda x: (1 - 1e-5) * x)
    orbit, found = imp.periodic_orbit(*slow), imp.attractor(*slow)
    assert_allclose([orbit.y0[0], found.ys[0, 0]], 0.499995, rtol=1e-7)
    assert (orbit.stable, found.lyapunov) == (True, pytest.approx(-1e-5, rel=1e-3))


def test_a_lagged_stock_leaves_its_tipping_point_and_rests_on_its_limit():
    recovers = System(lambda t, x, p: 0.01 * x * (x - 0.3) * (1 - past(x, 1)))
    assert imp.equilibrium(recovers, 0.3001).y == pytest.approx(1)
    limited = System(lambda t, x, p: 0.5 * x * (1 - past(x, 1)) - jnp.where(x > 0.2, 0.6 * x, 0))
    rest = imp.equilibrium(limited, 0.8)
    assert (rest.y, rest.stable, rest.eigenvalues[0].real) == (pytest.approx(0.2), True, -np.inf)


def test_an_epidemic_whose_immunity_lasts_for_a_lag():
    """Both the people, and the immune less those who recovered within the lag, are conserved."""

    def flow(t, y, p):
        falls_ill, returns = p[0] * y[0] * y[1], p[1] * past(y[1], p[2])
        return [returns - falls_ill, falls_ill - p[1] * y[1], p[1] * y[1] - returns]

    ill = lambda v: imp.equilibrium(System(flow, params=v[:3]), v[3:]).y[1]
    exact = lambda v: v[4] + (v[3] - v[1] / v[0]) / (1 + v[1] * v[2])
    v = np.array([2, 0.5, 1, 0.8, 0.1, 0.1])
    for found, wanted in zip(jax.value_and_grad(ill)(v), jax.value_and_grad(exact)(v), strict=True):
        assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize("drift", [0, 3])
def test_the_leading_eigenvalues_of_a_river(drift):
    """Its matrix is far from symmetric, but is like a symmetric one."""
    size, growth = 400, np.cos(np.arange(400) / 40)
    down, up = 50.0 + drift / 10, 50.0
    matrix = np.diag(growth - down - up) + down * np.eye(size, k=-1) + up * np.eye(size, k=1)
    exact = eigvalsh_tridiagonal(np.diag(matrix), np.full(size - 1, (down * up) ** 0.5))[::-1]
    assert_allclose(roots.rightmost(roots.Equation(matrix, [], np.zeros(0)), 3), exact[:3], 1e-9)


def test_a_fast_turning_pair_in_one_large_group_is_found():
    matrix = 0.01 * np.eye(300, k=1) + 0.01 * np.eye(300, k=-1) - np.diag(np.linspace(0.1, 30, 300))
    matrix[:2, :2] = [[0.05, -9], [9, 0.05]]
    exact = eigvals(matrix)
    found = roots.rightmost(roots.Equation(matrix, [], np.zeros(0)), 2)
    assert_allclose(np.sort_complex(found), np.sort_complex(exact[np.argsort(-exact.real)[:2]]))


def test_a_lagged_threshold_has_a_derivative():
    stock = System(lambda t, x, p: p["r"] * x * (1 - past(x, p["lag"])), params={"r": 1, "lag": 1})
    growth = lambda system: imp.equilibrium(system, 1.0, settle=False).eigenvalues[0].real
    critical = lambda lag: imp.threshold(growth, stock.replace(lag=lag), "r", (0.5, 2))
    assert_allclose(jax.value_and_grad(critical)(2.0), [np.pi / 4, -np.pi / 8], rtol=1e-9)


def test_a_threshold_under_grad_alone_has_higher_derivatives_but_none_at_a_step():
    line = System(None, params={"x": 1.0})
    root = lambda c: imp.threshold(lambda s: s.params["x"] ** 3 - c, line, "x", (0, 5))
    assert jax.grad(jax.grad(jax.grad(root)))(8.0) == pytest.approx(10 / 27 / 2**8)
    step = lambda c: imp.threshold(lambda s: jnp.sign(s.params["x"] - c) + c / 9, line, "x", (0, 5))
    assert_allclose(jax.value_and_grad(step)(2.0), [2, np.nan])
    assert np.isnan(jax.value_and_grad(root)(200.0)).all()


def test_no_size_of_a_dense_search_is_left_to_xla(monkeypatch):
    monkeypatch.setattr("impulsive._compile.xla.ThroughXla.run", None)
    rates = np.linspace(1, 2, 40)
    assert_allclose(imp.equilibrium(imp.System(lambda t, y, p: rates - y), 0 * rates).y, rates)
