"""The long run of models that read the time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impulsive as imp
from impulsive import Every, Jump, SolveError, Status, System, When


def allee(t, x, p):
    return x * (x - 0.3) * (1 - x)


def on_the_day(effect, **options):
    return Jump(When(lambda t, y, p: t - p["day"]), effect, **options)


def test_a_stock_that_is_cut_once():
    system = System(allee, on_the_day(lambda t, x, p: p["kept"] * x), {"day": 1, "kept": 0.5})
    for day in 1e-3, 1, 2020:
        assert imp.equilibrium(system.replace(day=day), 0.9).y == pytest.approx(1)
        assert imp.equilibrium(system.replace(day=day, kept=0.25), 0.9).y == 0


def test_a_short_bad_spell_that_is_yet_to_come():
    spell = lambda t, x, p: allee(t, x, p) - jnp.where((t > 300) & (t < 300.1), p["E"] * x, 0)
    system = System(spell, params={"E": 20})
    assert imp.equilibrium(system, 0.9).y == 0
    assert imp.equilibrium(system.replace(E=5), 0.9).y == pytest.approx(1)


def test_a_gift_to_two_pools_is_shared_and_has_derivatives():
    gift = on_the_day(lambda t, y, p: [y[0] + p["gift"], y[1]], delay=7)
    pools = System(lambda t, y, p: [y[1] - y[0], y[0] - y[1]], gift, {"day": 100, "gift": 1})
    rest = imp.equilibrium(pools, [1, 0])
    assert_allclose(rest.y, [1, 1], rtol=1e-10)
    assert rest.stable
    slopes = jax.grad(lambda pools: imp.equilibrium(pools, [1, 0]).y[1])(pools).params
    assert_allclose([slopes["gift"], slopes["day"]], [0.5, 0], atol=1e-9)


def test_a_jump_that_counts_its_firings():
    level = When(lambda t, x, p: x - 0.8, direction=1)
    twice = Jump(level, lambda t, x, p, k: jnp.where(k < 2, 0.5, x), indexed=True)
    assert imp.equilibrium(System(allee, twice), 0.5).y == pytest.approx(1)


def test_another_rhythm_that_only_a_disturbance_feels():
    flow = lambda t, y, p: [-y[0], y[1] * (jnp.sin(2 * jnp.pi * t) - y[0])]
    system = System(flow, Jump(Every(0.75), lambda t, y, p: [y[0] + 1, y[1]]))
    with pytest.raises(SolveError, match="the flow depends on t"):
        imp.periodic_orbit(system, [1, 0])
    assert_allclose(imp.periodic_orbit(system, [1, 0], period=3).multipliers, np.exp([-3, -4]))


@pytest.mark.parametrize("search", [imp.periodic_orbit, imp.attractor])
def test_bad_years(search):
    def kept(t, x, p, k):
        return x * jnp.where((k == p["once"]) | (k % p["every"] == 50), 0.1, 0.99)

    system = System(allee, Jump(Every(1), kept, indexed=True, name="net"), {"once": -1, "every": 2})
    state = lambda found: np.ravel(found.y0 if search is imp.periodic_orbit else found.ys)[0]
    assert state(search(system, 0.9)) > 0.9
    assert state(search(system.replace(once=777), 0.9)) == 0
    with pytest.raises(SolveError, match=r"'net'.* depends on t or k"):
        search(system.replace(every=100), 0.9)


def test_a_free_cycle_after_a_change_of_climate():
    flow = lambda t, x, p: jnp.where(t < 40, 1, p["r"]) * x
    system = System(flow, Jump(When(lambda t, x, p: x - 2), lambda t, x, p: x / 2), {"r": 0.25})
    period = lambda r: imp.periodic_orbit(system.replace(r=r), 1.5).period
    assert_allclose(jax.value_and_grad(period)(0.25), np.log(2) * np.array([4, -16]), rtol=1e-8)
    orbit = imp.periodic_orbit(system, 1.5)
    assert orbit.t0 > 40
    assert orbit.evaluate(1.0) == pytest.approx(np.exp(0.25))


def test_a_guard_on_the_time_that_does_repeat():
    yearly = Jump(When(lambda t, x, p: jnp.sin(jnp.pi * (t - 0.5))), lambda t, x, p: x + 1)
    orbit = imp.periodic_orbit(System(lambda t, x, p: -x, yearly), 1.0, period=1)
    assert orbit.y0 == pytest.approx(np.exp(-0.5) / (1 - np.exp(-1)))


def test_a_delay_that_is_longer_than_the_period():
    dose = Jump(Every(12), lambda t, c, p: c + 100, delay="lag")
    system = System(lambda t, c, p: -0.1 * c, dose, {"lag": 15})
    orbit = imp.periodic_orbit(system, 0)
    assert_allclose([orbit.y0, orbit.t0 % 12], [143.101276, 3], rtol=1e-8)
    assert_allclose(orbit.evaluate([5, 12]), orbit.y0 * np.exp([-0.5, 0]))
    assert imp.attractor(system.replace(lag=100), 0).ys[0] == pytest.approx(143.101276)


def test_a_pendulum_that_turns_over_is_drifting():
    flow = lambda t, y, p: {"angle": y["v"], "v": 1 - y["v"] - 0.5 * jnp.sin(y["angle"] - t)}
    found = imp.attractor(System(flow), {"angle": 0.3, "v": 1}, period=2 * np.pi, throw=False)
    assert found.status == Status.DRIFTING
    assert "angle" in found.message
