"""The pulse harvest: its closed forms, and the general tools beside them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from continuous import Schaefer
from impulsive import maximize, periodic_orbit, solve, sweep
from impulsive.models import PulseLogistic

MODEL = PulseLogistic(R=0.8, K=100, E=0.35, s=1.5)


def mean_catch(system):
    return periodic_orbit(system, 10).mean_payoff


def test_check_values():
    assert_allclose(MODEL.trajectory(8.2, 10), 59.8535106511, rtol=1e-11)
    assert_allclose(
        [MODEL.best_effort(), MODEL.best_yield()], [0.4511883639, 19.4208408301], rtol=1e-10
    )
    best = MODEL.replace(s=MODEL.best_period(2))
    found = [best.params["s"], best.best_effort(), best.best_yield() - 2 / best.params["s"]]
    assert_allclose(found, [1.5954896878, 0.4717554159, 18.0941967889], rtol=1e-9)
    assert (MODEL.best_period(0), MODEL.best_period(100)) == (0, np.inf)


@pytest.mark.parametrize("E", [0, 0.35, 1 - np.exp(-1.2), 0.75, 1])
@pytest.mark.parametrize("side", ["left", "right"])
def test_the_trajectory(E, side):
    model, times = MODEL.replace(E=E), np.linspace(0, 30, 101)
    numerical = solve(model, (0, 30), 10, t_eval=times, side=side).ys
    assert_allclose(numerical, model.trajectory(times, 10, side), rtol=1e-7)


def test_the_cycle_its_multiplier_and_its_yield():
    orbit, times = periodic_orbit(MODEL, 10), np.linspace(0, 4, 17)
    assert_allclose(orbit.evaluate(times), MODEL.cycle(times), rtol=1e-9)
    exact = [MODEL.cycle_start(), 1 / MODEL.net_growth(), MODEL.catch_per_cycle() / 1.5]
    assert_allclose([orbit.y0, orbit.multipliers[0], orbit.mean_payoff], exact, rtol=1e-9)
    assert_allclose(MODEL.multiplier(), exact[1])


@pytest.mark.parametrize("x0", [1, 50, 300])
def test_the_bound_on_convergence_holds(x0):
    times = np.linspace(0.01, 14.99, 300)
    gaps = np.abs(MODEL.trajectory(times, x0) - MODEL.cycle(times))
    bounds = MODEL.convergence_bound(times // 1.5, x0)
    assert (gaps <= bounds).all()
    assert (gaps > bounds / 100).all()


def test_closed_forms_at_their_edges():
    assert_allclose(MODEL.trajectory(1.5e12, 10), MODEL.cycle_start())
    assert MODEL.replace(E=0.9).trajectory(1.5e12, 10) == MODEL.trajectory(1e9, 0) == 0
    assert_allclose(MODEL.replace(s=2000).trajectory(4000, 10), 65)
    brief = MODEL.replace(s=1e-12)
    assert_allclose(brief.replace(E=brief.best_effort()).mean_yield(), 20)
    final = lambda E: MODEL.replace(E=E).trajectory(15, 10)
    edge = MODEL.critical_effort()
    assert_allclose(
        jax.grad(final)(edge), (final(edge + 1e-6) - final(edge - 1e-6)) / 2e-6, rtol=1e-7
    )


def test_the_first_screen_and_its_derivatives():
    def profit(system):
        orbit = periodic_orbit(system, 10.0)
        return orbit.mean_payoff - 2 / orbit.period

    best = maximize(profit, MODEL, {"E": (0, 1), "s": (0.1, 10)})
    assert_allclose(
        [*best.params.values(), best.value], [0.4717554159, 1.5954896878, 18.0941967889], rtol=1e-8
    )
    slopes = jax.jit(jax.grad(mean_catch))(MODEL).params
    assert_allclose(
        list(slopes.values()),
        list(jax.grad(PulseLogistic.mean_yield)(MODEL).params.values()),
        rtol=1e-8,
    )


def test_a_sweep_across_the_extinction_boundary():
    efforts, periods = (
        np.linspace(0, 1, 41),
        np.append(np.geomspace(0.01, 8, 39), -np.log(0.5) / 0.8),
    )
    result = sweep(mean_catch, MODEL, {"E": efforts, "s": periods})
    exact = MODEL.replace(E=efforts[:, None], s=periods).mean_yield()
    assert result.ok.all()
    assert_allclose(result.values, exact, rtol=1e-7, atol=1e-9)
    assert 0.2 < (exact == 0).mean() < 0.8


def test_frequent_pulses_approach_the_schaefer_yield():
    steady = float(Schaefer(r=0.8, K=100, q=1, E=0.3).sustained_yield())
    gaps = [
        abs(mean_catch(MODEL.replace(s=s, E=-np.expm1(-0.3 * s))) - steady) for s in (1, 0.1, 0.01)
    ]
    assert_allclose(np.diff(np.log10(gaps)), -2, atol=0.02)


@pytest.mark.parametrize(
    ("name", "value"), [("K", 0), ("E", 1.2), ("E", -0.1), ("s", 0), ("R", np.nan)]
)
def test_impossible_parameters_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"parameter {name} must be in"):
        MODEL.replace(**{name: value})
    with pytest.raises(ValueError, match=f"parameter {name} must be in"):
        jax.jit(
            lambda one: PulseLogistic(
                **(jax.tree.map(lambda x: x * one, MODEL.params) | {name: value})
            )
        )(1.0)


def test_impossible_values_in_a_search():
    assert sweep(lambda m: jnp.sqrt(m.params["R"]), MODEL, {"K": [1, -1]}).ok.tolist() == [
        True,
        False,
    ]
    with pytest.raises(ValueError, match="parameter E"):
        maximize(mean_catch, MODEL, {"E": (0, 2)})
