"""Orbits, equilibria and branches of states that are too large for a matrix."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh_tridiagonal, expm
from scipy.optimize import brentq

import impulsive as imp
from continuous import ReserveB
from impulsive._longrun import spectra
from impulsive._longrun.linear import choice
from tests.coasts import coast, fished, laplacian


@pytest.fixture
def large_branches(monkeypatch):
    monkeypatch.setattr(choice, "_WHOLE_BRANCH", 40)


def catch(system):
    return imp.periodic_orbit(system, np.full(len(system.params["E"]), 0.5)).mean_payoff


def test_the_orbit_of_a_long_coast():
    orbit = imp.periodic_orbit(coast(2000), np.full(2000, 0.5))
    assert orbit.mean_payoff == pytest.approx(0.18778367, abs=1e-8)
    assert orbit.stable
    assert "when read" in repr(orbit)


def test_the_best_effort_in_each_cell():
    system = coast(50, E=np.full(50, 0.4))
    assert imp.maximize(catch, system, {"E": (0, 1)}).value == pytest.approx(0.195455, abs=1e-6)


@pytest.mark.slow
def test_extinction_its_multipliers_and_their_derivatives():
    """With no stock the cycle is linear."""
    diffusion = np.array([laplacian(np, row) for row in np.eye(50)])
    spared = lambda E: (1 - E * fished((50,)))[:, None]
    exact = lambda E: np.sort(
        np.linalg.eigvals(spared(E) * expm(0.1 * np.eye(50) + 0.01 * diffusion)).real
    )[::-1]
    orbit = lambda E, **k: imp.periodic_orbit(coast(50, r=0.1, E=E), np.full(50, 0.5), **k)
    gone = orbit(0.8)
    assert not gone.y0.any()
    assert_allclose(pickle.loads(pickle.dumps(gone)).multipliers.real, exact(0.8), atol=1e-9)
    found = jax.jvp(lambda E: orbit(E, leading=3).multipliers.real, (0.8,), (1.0,))
    assert_allclose(found, [exact(0.8)[:3], (exact(0.8001) - exact(0.7999))[:3] / 2e-4], atol=1e-7)


def steadily(size, **params):
    flow = lambda t, u, p: u * (p["r"] - u - p["E"] * fished((size,))) + 0.01 * laplacian(jnp, u)
    return imp.System(
        flow, params={"r": 0.8, "E": 0.4} | params, payoff_rate=lambda t, u, p: u.mean()
    )


def growth_rates(size, diagonal):
    ends = np.isin(np.arange(size), [0, size - 1])
    beside = np.full(size - 1, 0.01 * size**2)
    return eigvalsh_tridiagonal(diagonal - (2 - ends) * beside[0], beside)[::-1]


def test_an_equilibrium_its_eigenvalues_and_its_slope():
    rest = lambda E: imp.equilibrium(steadily(500, E=E), np.full(500, 0.5), leading=4)
    found = rest(0.4)
    assert_allclose(steadily(500).flow(0, found.y, steadily(500).params), 0, atol=1e-10)
    assert found.stable
    expected = growth_rates(500, 0.8 - 2 * found.y - 0.4 * fished((500,)))[:4]
    assert_allclose(found.eigenvalues, expected, rtol=1e-7)
    slope = (rest(0.4001).mean_payoff - rest(0.3999).mean_payoff) / 2e-4
    assert jax.grad(lambda E: rest(E).mean_payoff)(0.4) == pytest.approx(slope, rel=1e-6)
    assert not imp.equilibrium(steadily(500), np.zeros(500), settle=False).stable


@pytest.mark.slow
def test_a_branch_finds_where_the_stock_can_invade(large_branches):
    branch = imp.continuation(steadily(42, r=0.05), "r", (0, 0.3), np.zeros(42), leading=2)
    (point,) = branch.points
    assert point.kind == "branch"
    assert point.value == pytest.approx(-growth_rates(42, -0.4 * fished((42,)))[0], rel=1e-6)
    assert branch.eigenvalues.shape == (len(branch.values), 2)


@pytest.mark.slow
def test_a_branch_of_orbits_that_watches_only_its_leading_multipliers(large_branches):
    """No cell's disturbance dies away, and the last cell's is the first to grow."""
    rates = np.linspace(0.5, 1, 42)
    flow = lambda t, u, p: u * (p["r"] * rates**4 - u)
    halved = imp.System(flow, imp.Jump(imp.Every(1), lambda t, u, p: u / 2), {"r": 0.6})
    branch = imp.continuation(halved, "r", (0.6, 0.71), np.zeros(42), leading=2)
    assert [point.value for point in branch.points] == pytest.approx([np.log(2)], rel=1e-7)
    exact = np.exp(np.outer(branch.values, rates[:-3:-1] ** 4)) / 2
    assert_allclose(branch.multipliers, exact, rtol=1e-6)


def test_a_branch_of_orbits_has_all_its_multipliers_and_few_points():
    branch = imp.continuation(coast(60), "E", (0.2, 0.6), np.full(60, 0.5))
    end = imp.periodic_orbit(coast(60, E=0.6), np.full(60, 0.5))
    assert_allclose(branch.ys[-1], end.y0, rtol=1e-9)
    assert_allclose(branch.multipliers[-1], end.multipliers, atol=1e-6)
    assert len(branch.values) < 100


def test_each_mode_that_can_invade_is_a_point_of_the_branch():
    """There are more of them than a search for the leading multipliers would see."""
    flow = lambda t, u, p: u * (p["r"] - u) + 0.01 * laplacian(jnp, u)
    halved = imp.System(flow, imp.Jump(imp.Every(1), lambda t, u, p: u / 2), {"r": 0.1})
    branch = imp.continuation(halved, "r", (0, 3.5), np.zeros(54))
    exact = np.log(2) - growth_rates(54, np.zeros(54))[:6]
    assert_allclose([point.value for point in branch.points], exact, rtol=1e-7)


@pytest.mark.slow
def test_leading_values_that_may_hide_a_bifurcation_are_a_warning(large_branches):
    with pytest.warns(UserWarning, match="larger leading="):
        imp.continuation(steadily(42, r=0.8), "r", (0.79, 0.8), np.zeros(42), leading=1)


def test_repeated_multipliers_are_each_found():
    values = np.array([0.9, 0.9, -0.5, 0.1, 0.1, 0.1, *np.zeros(94)])
    vectors = np.eye(100) + np.random.default_rng(0).normal(size=(100, 100)) / 30
    apply = (vectors * values @ np.linalg.inv(vectors)).dot
    found = lambda apply, *args: spectra.ritz_pairs(apply, 100, None, 0, *args)
    assert_allclose(found(apply, 1e-12, None).values, values, atol=1e-9)
    assert_allclose(found(apply, 1e-12, 3).values, values[:3], atol=1e-9)
    assert found(apply, 1e-12, None, 5) is None
    lopsided = partial(np.multiply, np.append(1e12, values[1:]))
    assert_allclose(found(lopsided, 1e-9, None).values[1:3], [0.9, -0.5], atol=1e-2)


def test_the_attractor_of_a_long_coast_that_breeds_in_pulses():
    """A level stock follows Ricker's map, and no other disturbance outlasts a level one."""
    spread = lambda t, u, p: 0.05 * laplacian(jnp, u)
    breed = imp.Jump(imp.Every(1), lambda t, u, p: u * jnp.exp(2.2 * (1 - u)))
    found = imp.attractor(imp.System(spread, breed), np.linspace(0.4, 0.5, 500))
    low = brentq(lambda x: x * np.exp(2.2 * (1 - x)) - (2 - x), 0.1, 0.9, xtol=1e-14)
    assert found.cycles == 2
    assert_allclose(np.sort(found.ys[:2], axis=0).T, np.tile([low, 2 - low], (500, 1)), rtol=1e-7)
    slope = (1 - 2.2 * low) * (1 - 2.2 * (2 - low))
    assert found.lyapunov == pytest.approx(np.log(abs(slope)) / 2, abs=1e-6)


def many_ages(g):
    """Each of 450 ages grows by g. A newborn is replaced once, over a fifth of its life."""
    breeds = (np.arange(450) >= 45) & (np.arange(450) < 135)

    def a_year_older(t, v, p):
        births = v[breeds].mean()
        return p["g"] * jnp.append(births / (1 + births), v[:-1])

    return imp.System(None, imp.Jump(imp.Every(1), a_year_older), {"g": g})


def test_multipliers_that_crowd_round_a_circle():
    for g in 0.999, 1.001, 1.02:
        assert imp.periodic_orbit(many_ages(g), np.zeros(450), settle=False).stable == (g < 1)
    dying = imp.attractor(many_ages(0.999), np.zeros(450))
    assert dying.lyapunov == pytest.approx(np.log(0.999), abs=1e-5)


@pytest.mark.slow
def test_a_leading_multiplier_in_a_crowd_comes_from_the_whole_spectrum():
    none = imp.periodic_orbit(many_ages(1.02), np.zeros(450), settle=False, leading=1)
    assert_allclose(none.multipliers, [1.02])


def test_a_fast_oscillation_among_slow_decays_is_seen():
    def flow(t, y, p):
        a, b = y["pair"]
        return {
            "pair": jnp.stack([0.2 * a - 9 * b, 9 * a]),
            "u": 0.01 * laplacian(jnp, y["u"]) - 0.1 * y["u"],
        }

    start = {"pair": np.zeros(2), "u": np.zeros(42)}
    rest = imp.equilibrium(imp.System(flow), start, settle=False, leading=2)
    assert not rest.stable
    assert_allclose(np.sort_complex(rest.eigenvalues), np.sort_complex(np.roots([1, -0.2, 81])))


@pytest.mark.slow
def test_a_conserved_total_keeps_its_level_and_its_derivative():
    ring = imp.System(lambda t, u, p: jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u)
    level = lambda a: imp.equilibrium(ring, a * np.arange(45.0)).y[0]
    assert_allclose(jax.value_and_grad(level)(2.0), [44, 22])


def test_a_whole_spectrum_that_is_too_large_is_refused_by_name():
    rest = imp.equilibrium(imp.System(lambda t, u, p: 1 - u), np.ones(6000), settle=False)
    with pytest.raises(ValueError, match="leading="):
        _ = rest.eigenvalues
    with pytest.raises(ValueError, match="leading must"):
        imp.equilibrium(steadily(3), np.ones(3), leading=0)


def test_two_cells_fished_steadily_are_the_two_patch_model():
    flow = lambda t, u, p: u * (1 - u - np.array([0, 1.2])) + 0.05 * laplacian(jnp, u)
    exact = ReserveB(r=1, gamma=0.05 * 4 / 2, m=0.5, E=1.2 / 2)
    assert_allclose(imp.equilibrium(imp.System(flow), np.ones(2)).y / 2, exact.stock())


@pytest.mark.parametrize("settle", [True, False])
def test_rough_laps_do_not_end_a_search_that_one_stride_solves(settle):
    dosed = imp.System(lambda t, u, p: -3 * u, imp.Jump(imp.Every(1), lambda t, u, p: u + 1))
    orbit = imp.periodic_orbit(dosed, np.full(45, 9.0), settle=settle)
    assert_allclose(orbit.y0, 1 / (1 - np.exp(-3)), rtol=1e-11)


@pytest.mark.slow
def test_leading_multipliers_under_jit_of_a_model_that_runs_through_xla():
    rates = np.linspace(0.1, 0.9, 400)
    step = imp.Jump(imp.Every(1), lambda t, y, p: (p["a"] * np.diag(rates)) @ y + 1)
    largest = lambda a: imp.periodic_orbit(
        imp.System(None, step, {"a": a}), np.ones(400), leading=2
    )
    assert_allclose(jax.jit(lambda a: largest(a).multipliers)(1.0), rates[:-3:-1], rtol=1e-8)
