"""Large and stiff flows at default settings."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from impulsive import Every, Jump, System, When, solve, sweep
from impulsive._integrate.records import size as record_size
from tests.coasts import coast, fished, laplacian


def by_scipy(flow, u, years, kept, **options):
    for year in range(years):
        span = year, year + 1
        u = kept * solve_ivp(flow, span, u, "LSODA", rtol=1e-11, atol=1e-13, **options).y[:, -1]
    return u


def test_a_long_coast():
    solution = solve(coast(2000), (0, 10), np.full(2000, 0.5), dense=True)
    assert solution.y_final.mean() == pytest.approx(0.42840286, abs=1e-8)
    assert solution.stats["steps"] < 2000
    assert solution.stats["generated_code"]
    earlier = solve(coast(2000), (0, 3.3), np.full(2000, 0.5)).y_final
    assert_allclose(pickle.loads(pickle.dumps(solution)).evaluate(3.3), earlier, rtol=1e-7)


def test_an_explicit_solver_that_can_arrive_is_not_refused():
    options = {"solver": diffrax.Tsit5(), "t_eval": [150]}
    solution = solve(coast(200), (0, 150), np.full(200, 0.5), **options)
    assert solution.y_final.mean() == pytest.approx(0.4275625, abs=1e-7)


@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno5()], ids=["default", "named"])
def test_shuffled_cells_with_a_total_a_table_and_a_payoff(solver):
    order, knots, warmth = np.random.default_rng(0).permutation(60), [0, 1.5, 3], [1, 0.5, 1.2]
    back, kept = np.argsort(order), 1 - 0.4 * fished((60,))[order]

    def flow(xp, t, u):
        growth = (
            xp.interp(t, np.array(knots), np.array(warmth))
            * u
            * (1 - u / 2 - 30 * (u.mean() - 0.4))
        )
        return growth + 50 * laplacian(xp, u[back])[order]

    harvest = Jump(Every(1), lambda t, u, p: kept * u)
    system = System(lambda t, u, p: flow(jnp, t, u), harvest, payoff_rate=lambda t, u, p: u @ u)
    found = solve(system, (0, 3), start := np.full(60, 0.5), solver=solver)
    assert found.stats["steps"] < 4000
    assert_allclose(found.y_final, by_scipy(lambda t, u: flow(np, t, u), start, 3, kept), rtol=1e-7)


def test_a_stiff_sea_against_its_explicit_solve():
    system, start = coast(12, 12, D=300.0), np.full((12, 12), 0.5)
    found, slow = (
        solve(system, (0, 2), start, solver=x, t_eval=[2]) for x in (None, diffrax.Tsit5())
    )
    assert 20 * found.stats["steps"] < slow.stats["steps"]
    assert_allclose(found.y_final, slow.y_final, rtol=1e-7)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_derivatives_through_a_guard_on_the_total(mode):
    """A cosine is a mode of the grid, so a linear coast has a closed form."""
    size, wave = 600, np.cos(np.pi * (np.arange(600) + 0.5) / 600)
    decay = 2 * size**2 * (1 - np.cos(np.pi / size))
    halved = Jump(When(lambda t, u, p: u.mean() - 2, direction=1), lambda t, u, p: u / 2)
    system = System(lambda t, u, p: p[0] * u + p[1] * laplacian(jnp, u), halved, np.ones(2))

    def found(p):
        own = jax.tree.map(lambda _: p, system)
        return solve(own, (0, 2), 1 + wave / 2, gradient=mode, t_eval=[1.9]).ys[0, 0]

    exact = lambda p: jnp.exp(1.9 * p[0]) / 4 * (1 + wave[0] / 2 * jnp.exp(-1.9 * decay * p[1]))
    p = np.array([0.9, 0.05])
    assert_allclose(jax.jit(jax.grad(found))(p), jax.jit(jax.grad(exact))(p), rtol=1e-6)


def test_a_sweep_sees_the_zeros_of_a_matrix_among_the_parameters():
    matrix = np.array([laplacian(np, row) for row in np.eye(300)])
    flow = lambda t, u, p: p["r"] * u * (1 - u) + p["D"] * p["L"] @ u
    stock = lambda system: solve(system, (0, 2), np.full(300, 0.5)).y_final.mean()
    found = sweep(stock, coast(300, flow=flow, L=matrix), {"D": [1e-4, 1.0]}).values
    assert_allclose(found, [stock(coast(300, D=D)) for D in (1e-4, 1.0)], rtol=1e-7)


def test_the_method_is_changed_back():
    """Tsit5 needs fewer steps than Rodas5P for an oscillation."""
    spring = lambda t, y, p: [y[1], -y[0], -p["k"] * jnp.exp(-5 * t) * (y[2] - y[0])]
    steps = lambda k, end: solve(System(spring, params={"k": k}), (0, end), [1, 0, 1]).stats[
        "steps"
    ]
    later = lambda k: steps(k, 2000) - steps(k, 1000)
    assert steps(1e8, 1000) < 40_000
    assert later(1e8) == pytest.approx(later(1e-9), rel=0.02)


def hires(t, y, p):
    bound = 280 * y[5] * y[7] - 1.81 * y[6]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -280 * y[5] * y[7] + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        bound,
        -bound,
    ]


# Rate, reactants and products, numbered from 1, of Verwer's air pollution model (1994).
POLLU = """0.35 1 2,3; 26.6 2,4 1; 1.23e4 5,2 1,6; 8.6e-4 7 5,5,8; 8.2e-4 7 8; 1.5e4 7,6 5,8;
1.3e-4 9 5,8,10; 2.4e4 9,6 11; 1.65e4 11,2 1,10,12; 9e3 11,1 13; 0.022 13 1,11; 1.2e4 10,2 1,14;
1.88 14 5,7; 1.63e4 1,6 15; 4.8e6 3 4; 3.5e-4 4 16; 0.0175 4 3; 1e8 16 6,6; 4.44e11 16 3;
1240 17,6 5,18; 2.1 19 2; 5.78 19 1,3; 0.0474 1,4 19; 1780 19,1 20; 3.12 20 1,19"""


def pollu(t, y, p):
    change = [0.0] * 20
    for rate, *sides in map(str.split, POLLU.split(";")):
        used, made = ([int(i) - 1 for i in side.split(",")] for side in sides)
        speed = float(rate) * y[used[0]] * (y[used[1]] if used[1:] else 1)
        for i, sign in [(i, -1) for i in used] + [(i, 1) for i in made]:
            change[i] += sign * speed
    return change


def test_the_published_values_of_the_ivp_test_set():
    found = solve(System(hires), (0, 321.8122), [1, 0, 0, 0, 0, 0, 0, 0.0057])
    assert found.y_final[0] == pytest.approx(7.371312573e-4, rel=1e-7)
    start = np.zeros(20)
    start[[1, 3, 6, 7, 8, 16]] = 0.2, 0.04, 0.1, 0.3, 0.01, 0.007
    assert solve(System(pollu), (0, 60), start).y_final[0] == pytest.approx(0.05646255480, rel=1e-7)


def test_a_record_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(record_size, "memory", lambda: 10**8)
    with pytest.raises(MemoryError, match="t_eval"):
        solve(coast(2000), (0, 1e4), np.full(2000, 0.5))
    with pytest.raises(MemoryError, match="max_events"):
        solve(System(None, Jump(Every(1))), (0, 1e6), np.ones(2000), t_eval=[1])


def test_a_stiff_flow_of_twenty_states_is_generated_code():
    solution = solve(coast(20, D=100.0), (0, 3), np.full(20, 0.5), solver=diffrax.Kvaerno5())
    flow = lambda t, u: 0.8 * u * (1 - u) + 100 * laplacian(np, u)
    kept = 1 - 0.4 * fished((20,))
    assert solution.stats["generated_code"]
    assert_allclose(solution.y_final, by_scipy(flow, np.full(20, 0.5), 3, kept), rtol=1e-6)


@pytest.mark.parametrize(("mode", "most_steps"), [("forward", 10_000), ("reverse", None)])
def test_the_stiff_tangents_of_a_state_at_rest(mode, most_steps):
    """The explicit method needs 600,000 steps. Only the forward mode can turn from it."""
    rates = np.array([1e4, 1.0])
    system = System(lambda t, y, p: rates * (p["level"] - y), params={"level": 1.0})

    def final(level):
        options = {"gradient": mode, "max_steps": most_steps}
        return solve(system.replace(level=level), (0, 200), np.ones(2), **options).y_final.sum()

    assert_allclose(jax.grad(final)(1.0), 2, rtol=1e-6)
