"""Mean payoffs where one cycle does not tell them, and other answers that need a remark."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impulsive as imp
from impulsive import Every, Jump, Status, System, When

DECAY = Jump(Every(1), lambda t, x, p: p["kept"] * x)
RESTOCK = Jump(
    When(lambda t, x, p: x - 10, direction=-1),
    lambda t, x, p: 100 + 0 * x,
    payoff=lambda t, x, p: 1,
)
STORE = System(None, [DECAY, RESTOCK], {"kept": 0.8})
RICKER = System(
    None,
    [Jump(Every(1), lambda t, x, p: x * jnp.exp(p["r"] * (1 - x)), payoff=lambda t, x, p: x)],
    {"r": 3},
)


@pytest.mark.parametrize("years", [129, 300, 1100])
def test_the_mean_of_a_long_cycle(years):
    found = imp.attractor(STORE.replace(kept=0.1 ** (1 / (years - 0.5))), 100.0)
    assert_allclose(found.mean_payoff, 1 / years, rtol=1e-3)


def test_a_cycle_that_is_too_long_for_a_mean_is_a_warning():
    with pytest.warns(UserWarning, match="mean_payoff is in doubt"):
        imp.attractor(STORE.replace(kept=0.1 ** (1 / 7999.5)), 100.0)


def test_the_mean_of_a_felling_that_keeps_no_step_with_the_years():
    felled = When(lambda t, x, p: x - 0.8, direction=1)
    fell = Jump(felled, lambda t, x, p: 0.1 + 0 * x, payoff=lambda t, x, p: 1)
    stand = System(lambda t, x, p: 0.01 * x * (1 - x), [Jump(Every(1)), fell])
    assert_allclose(imp.attractor(stand, 0.1).mean_payoff, 0.01 / np.log(36), rtol=1e-3)


def test_rickers_mean_is_its_equilibrium_even_in_chaos_or_a_deep_trough():
    assert_allclose(imp.attractor(RICKER, 0.5).mean_payoff, 1, rtol=0.02)
    deep = imp.attractor(RICKER.replace(r=7), 0.5)
    assert deep.cycles != 1
    assert_allclose(deep.mean_payoff, 1, rtol=0.02)


@pytest.mark.parametrize("call", [imp.attractor, imp.periodic_orbit])
def test_a_stock_that_underflows_is_a_warning(call):
    with pytest.warns(UserWarning, match="logarithm"):
        call(RICKER.replace(r=9), 0.5)


@pytest.mark.parametrize("jumps", [[], [Jump(Every(1))]])
def test_a_branch_has_no_mean_where_its_payoff_does_not_repeat(jumps):
    price = lambda t, x, p: x * (1 + jnp.maximum(p["a"] - 1, 0) * jnp.cos(2 * jnp.pi * t / 3))
    system = System(lambda t, x, p: p["a"] - x, jumps, {"a": 0.5}, payoff_rate=price)
    with pytest.warns(UserWarning, match="On part of the branch mean_payoff is NaN"):
        branch = imp.continuation(system, "a", (0.2, 2), 0.5)
    assert_allclose(branch.mean_payoff, np.where(branch.values > 1, np.nan, branch.values), 1e-8)
    if jumps:
        whole = imp.continuation(system, "a", (0.2, 2), 0.5, period=3)
        assert_allclose(whole.mean_payoff, whole.values, 1e-8)


def test_a_payoff_with_a_season_of_its_own():
    price = lambda t, x, p: x * (1 + jnp.cos(2 * jnp.pi * t / 3))
    system = System(lambda t, x, p: 1 - x, payoff_rate=price)
    yearly = System(system.flow, [Jump(Every(1))], payoff_rate=price)
    for call, model in (
        (imp.equilibrium, system),
        (imp.periodic_orbit, yearly),
        (imp.attractor, yearly),
    ):
        with pytest.warns(UserWarning, match="does not repeat"):
            assert np.isnan(call(model, 0.5).mean_payoff)
    assert_allclose(imp.periodic_orbit(yearly, 0.5, period=3).mean_payoff, 1, rtol=1e-9)


def test_a_slow_beat_is_no_drift():
    """The flow is linear, so each pulse adds its size to the integral of x."""
    pulses = [Jump(Every(period), lambda t, x, p: x + 1) for period in (1, "T")]
    system = System(lambda t, x, p: -x, pulses, {"T": 1.0003}, payoff_rate=lambda t, x, p: x)
    assert_allclose(imp.attractor(system, 1.0).mean_payoff, 1 + 1 / 1.0003, rtol=1e-3)
    slower = imp.attractor(system.replace(T=1.00001), 1.0, throw=False)
    assert slower.status == Status.NOT_PERIODIC
    assert "all but fit" in slower.message


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_threshold_of_a_step_has_no_derivative(wrap):
    def place(a):
        system = System(lambda t, x, p: -x, params={"a": a, "b": 0.0})
        step = lambda s: jnp.where(s.params["b"] > s.params["a"], 1.0, -1.0)
        return imp.threshold(step, system, "b", (0, 2))

    value, slope = wrap(jax.value_and_grad(place))(0.7)
    assert_allclose(value, 0.7)
    assert np.isnan(slope)
