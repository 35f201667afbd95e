"""Rest, cycles and chaos of models with lags."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import lambertw

import impulsive as imp
from impulsive import Every, Jump, SolveError, System, When, past, solve
from impulsive._longrun import spectra
from tests.coasts import laplacian
from tests.past.models import blowflies, mackey_glass

hutchinson = System(
    lambda t, x, p: p["r"] * x * (p["K"] - past(x, p["d"])), params={"r": 1, "K": 1, "d": 1}
)


def test_rightmost_eigenvalues_their_slopes_and_the_start_of_cycles():
    rest = imp.equilibrium(hutchinson, 0.5)
    exact = [lambertw(-1, k) for k in (0, -1, 1, -2, 2, -3)]
    assert_allclose(rest.eigenvalues, exact, rtol=1e-10)
    assert (rest.y, rest.stable) == (pytest.approx(1), True)
    growth = lambda system: imp.equilibrium(system, 0.9, settle=False).eigenvalues[0].real
    assert imp.threshold(growth, hutchinson, "r", (1, 2)) == pytest.approx(np.pi / 2, rel=1e-10)
    slopes, s = jax.grad(growth)(hutchinson).params, exact[0]
    assert_allclose([slopes["K"], slopes["d"]], [(s / (1 + s)).real, (-(s**2) / (1 + s)).real])
    with pytest.raises(SolveError, match="did not settle"):
        imp.equilibrium(hutchinson.replace(r=2), 0.5)


@pytest.mark.parametrize("size", [30, 300])
def test_a_coast_has_the_roots_of_each_of_its_modes(size):
    system = System(lambda t, u, p: 0.02 * laplacian(jnp, u) + u * (1 - past(u, 2.0)))
    decays = 0.04 * size**2 * (1 - np.cos(np.pi * np.arange(2) / size))
    exact = [lambertw(-2 * np.exp(2 * a), k) / 2 - a for a in decays for k in (0, -1)]
    rest = imp.equilibrium(system, np.full(size, 0.9), settle=False, leading=4)
    assert_allclose(rest.eigenvalues, exact, rtol=1e-8)
    assert not rest.stable


def test_the_multiplier_of_extinction_and_its_derivative():
    """y = exp(-0.3 t / m) solves it on each period, so m = g exp(-0.3 / m)."""
    system = System(
        lambda t, y, p: -0.3 * past(y, 1.0), Jump(Every(1), lambda t, y, p: p["g"] * y), {"g": 1.5}
    )
    largest = lambda g: (
        imp.periodic_orbit(system.replace(g=g), 0.0, settle=False, leading=1).multipliers[0].real
    )
    assert largest(1.5) == pytest.approx(m := 1.1575365, abs=1e-7)
    assert jax.jit(jax.grad(largest))(1.5) == pytest.approx(m / 1.5 / (1 - 0.3 / m), rel=1e-6)
    dying = imp.periodic_orbit(system.replace(g=1.2), 1.0)
    assert (dying.y0, dying.stable) == (0, True)


def test_an_orbit_against_a_long_solve_with_every_derivative():
    system = blowflies.replace(P=1.2, d=9.3)
    orbit, late = (
        imp.periodic_orbit(system, 1.0),
        solve(system, (0, 2100), 1.0, rtol=1e-11, dense=True),
    )
    assert_allclose(
        [orbit.y0, orbit.mean_payoff], [late.y_final, late.events.payoff[-1] / 7], rtol=1e-8
    )
    assert_allclose(
        pickle.loads(pickle.dumps(orbit)).evaluate([2.0, 5.5]),
        late.evaluate([2095, 2098.5]),
        rtol=1e-8,
    )

    def outputs(p):
        orbit = imp.periodic_orbit(system.replace(d=p[0], s=p[1]), 1.0, leading=2)
        return jnp.hstack(
            [orbit.y0, orbit.mean_payoff, abs(orbit.multipliers), orbit.evaluate(3.0)]
        )

    p = np.array([9.3, 7.0])
    differences = [(outputs(p + h) - outputs(p - h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    assert_allclose(jax.jacrev(outputs)(p).T, differences, atol=2e-6)
    assert orbit.max() == pytest.approx(2 * orbit.y0)


def test_crowded_multipliers_leave_no_doubt_of_stability(monkeypatch):
    """Patches that barely mix. Their first multiplier is that of the even disturbance."""
    flow = lambda t, u, p: u * (1 - past(u, 0.7)) + 0.3 * laplacian(jnp, u) / len(u) ** 2
    ring = System(flow, Jump(Every(1), lambda t, u, p: 0.7 * u))
    one, many = (
        imp.periodic_orbit(ring, np.linspace(0.3, 0.7, size), leading=1) for size in (1, 60)
    )
    monkeypatch.setattr(spectra, "_MOST_PRODUCTS", 30)  # as if there were hundreds
    assert many.stable
    assert_allclose(many.y0, one.y0[0], rtol=1e-9)
    with pytest.warns(UserWarning, match="too close together"):
        assert abs(many.multipliers[0]) == pytest.approx(abs(one.multipliers[0]), rel=0.02)


@pytest.mark.parametrize("years", [30, pytest.param(150, marks=pytest.mark.slow)])
def test_a_lag_of_many_cycles_puts_as_many_multipliers_round_a_circle(years):
    """Each year's recruits are g times those of so many years before."""
    recruits = Jump(Every(1), lambda t, x, p: p["g"] * past(x / (1 + x), years - 0.5))
    system = System(lambda t, x, p: 0.0, recruits, {"g": 1})
    extinction = lambda g: imp.periodic_orbit(system.replace(g=g), 0.0, settle=False)
    assert [extinction(g).stable for g in (0.95, 1.05)] == [True, False]
    assert abs(extinction(0.95).multipliers[0]) == pytest.approx(0.95 ** (1 / years), rel=1e-9)


def test_a_cycle_that_has_doubled_and_the_one_that_it_left():
    """Each year's recruits come from the stock of a year and a half ago, by Ricker's map."""
    recruits = Jump(Every(1), lambda t, x, p: past(x * jnp.exp(p["r"] * (1 - x)), 0.5))
    system = System(lambda t, x, p: 0.0, recruits, {"r": 2.2})
    with pytest.raises(SolveError, match="cycles=2"):
        imp.periodic_orbit(system, 0.5)
    unstable = imp.periodic_orbit(system, 0.95, settle=False)
    assert_allclose([unstable.y0, unstable.multipliers[0]], [1, -1.2], rtol=1e-8)
    low = brentq(lambda x: x * np.exp(2.2 * (1 - x)) - (2 - x), 0.1, 0.9)
    swept = imp.sweep(
        lambda own: imp.attractor(own, 0.5, samples=2), system, {"r": [2.2, 3]}
    ).values
    assert_allclose(np.sort(swept.ys[0]), [low, 2 - low], rtol=1e-6)
    assert list(swept.cycles) == [2, 0]
    assert swept.lyapunov[0] == pytest.approx(
        np.log(abs((1 - 2.2 * low) * (1 - 2.2 * (2 - low)))) / 2, abs=1e-5
    )
    assert swept.lyapunov[1] == pytest.approx(0.386, abs=0.03)


def test_mackey_glass_cycles_and_then_is_chaotic():
    """Farmer (1982) gives about 0.006 for the exponent at a lag of 17."""
    mark = Jump(When(lambda t, y, p: y - 0.9, direction=1))
    system = System(mackey_glass.flow, mark, mackey_glass.params)
    regular, chaos = (imp.attractor(system.replace(d=d), 0.5) for d in (10, 17))
    assert (regular.cycles, regular.lyapunov < -0.005) == (1, True)
    assert chaos.lyapunov == pytest.approx(0.0055, abs=0.0015)


@pytest.mark.slow
def test_the_best_period_and_a_fitted_lag():
    system = blowflies.replace(P=1.2, d=9.3)
    catch = lambda system: imp.periodic_orbit(system, 1.0, leading=1).mean_payoff
    best = imp.maximize(catch, system, {"s": (2, 4)}, starts=1)
    assert all(catch(best.system.replace(s=s)) <= best.value for s in (2.1, 3, 3.9))
    times = np.arange(1.5, 60, 2)
    predict = lambda system: solve(system, (0, 60), 1.0, t_eval=times).ys
    found = imp.fit(
        predict, system.replace(d=8), predict(system) + 1e-4 * np.cos(times), {"d": (7.5, 12)}
    )
    assert found.params["d"] == pytest.approx(9.3, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: imp.equilibrium(System(lambda t, y, p: -past(y, y)), 1.0), "constant lags"),
        (
            lambda: imp.periodic_orbit(
                System(mackey_glass.flow, Jump(When(lambda t, y, p: y - 1)), {"d": 9}), 1.0
            ),
            "attractor",
        ),
    ],
)
def test_what_cannot_serve_lags_says_so(call, words):
    with pytest.raises(TypeError, match=words):
        call()
