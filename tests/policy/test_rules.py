"""The best rule must come out in shapes that are known, without being told them."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impulsive as imp
from impulsive import AtRate, Every, Jump, System, When, best_rule, past, solve

growth = lambda t, x, p: 0.8 * x * (1 - x)
harvest = Jump(Every(1), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x)
stock, EFFORTS, STOCKS = (
    System(growth, harvest, {"E": 0.1}),
    {"E": np.linspace(0, 1, 501)},
    np.linspace(0, 1, 101),
)
left = lambda rule, x, k=0: (1 - rule(x, k)["E"]) * x


def test_clarks_escapement_and_the_system_that_follows_it(figures):
    rule = pickle.loads(pickle.dumps(best_rule(stock, EFFORTS, STOCKS, discount=0.05)))
    assert_allclose(
        left(rule, xs := np.linspace(0.05, 0.99, 23)), np.minimum(xs, 0.3712576), atol=1e-3
    )
    assert rule.value(0.9) == pytest.approx(4.363544, abs=1e-5)
    events = solve(rule.system, (1, 400), 0.9).events
    assert np.exp(-0.05 * (events.ts - 1)) @ events.payoff == pytest.approx(4.363544, abs=1e-5)
    assert list(rule.to_dataframe()) == ["y", "E", "value"]
    assert_allclose(imp.plot.rule(rule).lines[0].get_ydata(), rule.to_dataframe()["E"], atol=2e-3)


def test_reeds_escapement_with_the_shock_before_each_decision():
    shock = Jump(
        Every(1), lambda t, x, p, z: z * x, draw=lambda t, x, p, rng: rng.lognormal(-0.00125, 0.05)
    )
    system = System(
        growth,
        [Jump(imp.At(np.arange(1, 300)), shock.effect, draw=shock.draw), harvest],
        {"E": 0.1},
    )
    rule = best_rule(
        system,
        {"E": np.linspace(0, 1, 201)},
        np.linspace(0, 1.3, 27),
        discount=0.05,
        horizon=200,
        n=400,
    )
    assert_allclose(left(rule, np.array([0.2, 0.5, 0.9])), [0.2, 0.3712576, 0.3712576], atol=6e-3)
    runs = imp.ensemble(rule.system, (0, 10), 0.5, n=100)
    assert_allclose(runs.y_final, 0.3712576, atol=8e-3)


def test_a_shock_that_is_listed_first_is_not_seen_and_that_is_said():
    shock = Jump(Every(1), lambda t, x, p, z: z * x, draw=lambda t, x, p, rng: rng.uniform(0.5, 1))
    with pytest.warns(UserWarning, match="does not see its draw"):
        best_rule(System(growth, [shock, harvest], {"E": 0}), EFFORTS, STOCKS, discount=0.1, n=2)


def test_the_best_long_run_stock_of_the_pulse_logistic():
    model = imp.models.PulseLogistic(R=0.8, K=100, E=0.3, s=1.5)
    rule = best_rule(model, EFFORTS, 100 * STOCKS**2, discount=0)
    assert left(rule, 80.0) == pytest.approx(100 / (1 + np.exp(0.6)), abs=0.1)
    assert rule.value(80.0) == pytest.approx(100 * np.tanh(0.3) / 1.5, rel=1e-5)


def test_a_horizon_with_prices_that_change():
    """With no growth, all is sold on the dearest day, and the stock may be lost before it."""
    prices = np.array([1.0, 3, 2, 1])
    sale = Jump(
        Every(1, start=0),
        lambda t, x, p, k: (1 - p["E"]) * x,
        payoff=lambda t, x, p, k: jnp.asarray(prices)[k] * p["E"] * x,
        indexed=True,
    )
    system = System(None, [sale, Jump(AtRate(0.2), terminal=True)], {"E": 0})
    rule = best_rule(system, {"E": [0, 0.5, 1]}, [0, 1, 2], discount=0.1, horizon=4, n=20_000)
    assert [rule(1.5, k)["E"] for k in range(4)] == [0, 1, 1, 1]
    assert rule.value(1.5) == pytest.approx(4.5 * np.exp(-0.3), rel=0.012)
    with pytest.raises(ValueError, match="Give a horizon"):
        best_rule(system, {"E": [0, 1]}, [0, 1], discount=0.1)


def test_two_choices_that_act_in_the_flow_of_two_stocks(figures):
    """Each is held where its growth, 1 - 2 x, equals the discount."""
    flow = lambda t, y, p: {name: y[name] * (1 - y[name] - p[name]) for name in "ab"}
    system = System(
        flow,
        Jump(Every(0.5)),
        {"a": 0, "b": 0},
        payoff_rate=lambda t, y, p: p["a"] * y["a"] + p["b"] * y["b"],
    )
    efforts, grid = np.linspace(0, 1.2, 13), np.linspace(0, 1, 21)
    rule = best_rule(system, dict.fromkeys("ab", efforts), dict.fromkeys("ab", grid), discount=0.2)
    assert rule({"a": 0.1, "b": 0.9}) == {"a": 0, "b": 1.2}
    assert rule.value({"a": 0.4, "b": 0.4}) == pytest.approx(2 * 0.24 / 0.2, rel=2e-3)
    final = solve(rule.system, (0, 20), {"a": 0.1, "b": 0.9}).y_final
    assert_allclose(list(final.values()), 0.4, atol=0.025)
    assert imp.plot.rule(rule, "a").get_ylabel() == "b"


def test_a_grid_that_paths_leave_is_said():
    for states in np.linspace(0.6, 1, 30), np.linspace(0, 0.5, 30):
        with pytest.warns(UserWarning, match="leave the grid"):
            best_rule(stock, EFFORTS, states, discount=0.05)


@pytest.mark.parametrize(
    ("system", "changes", "error", "words"),
    [
        (System(growth, Jump(When(growth)), {"E": 0}), {}, ValueError, "no such scheduled jump"),
        (
            stock,
            {"states": [np.linspace(0, 1, 5000)] * 3, "choices": EFFORTS},
            MemoryError,
            "fewer states",
        ),
        (stock, {"states": [1, 0]}, ValueError, "rising grid"),
        (stock, {"discount": -1}, ValueError, "discount must"),
        (stock, {"choices": {"F": [1]}}, ValueError, "no parameter 'F'"),
        (
            System(growth, Jump(Every("E")), {"E": 1}),
            {"choices": {"E": [1, 2]}},
            ValueError,
            "times of the decisions",
        ),
        (System(lambda t, x, p: past(x, 1), harvest, {"E": 0}), {}, TypeError, "lags"),
        (
            System(lambda t, x, p: jnp.log(x), harvest, {"E": 0}),
            {},
            imp.SolveError,
            "Every choice fails.*NaN",
        ),
    ],
)
def test_bad_input(system, changes, error, words):
    with pytest.raises(error, match=words):
        best_rule(
            system, **{"choices": {"E": [0, 0.5]}, "states": STOCKS, "discount": 0.05} | changes
        )
