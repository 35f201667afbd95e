"""What an optimum says beside its place: multipliers, sensitivities and other optima."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Every, Jump, System, maximize, minimize, models, periodic_orbit, solve

PLAIN = System(None, params={"x": np.ones(2), "b": 300.0, "w": np.array([1.0, 4.0])})
cost = lambda s: (s.params["w"] * s.params["x"] ** 2).sum()
surplus = lambda s: s.params["x"].sum() - s.params["b"]


@pytest.mark.parametrize("kind", ["constraints", "equalities"])
@pytest.mark.parametrize(("search", "sign"), [(minimize, 1), (maximize, -1)])
def test_a_least_cost_with_a_fixed_total(kind, search, sign):
    """It is 0.8 b^2, at x = (0.8, 0.2) b."""
    given = {"constraints": [lambda s: 900 - s.params["x"]], "equalities": []}
    given[kind].append(surplus)
    best = search(lambda s: sign * cost(s), PLAIN, {"x": (0, 1000)}, **given)
    assert_allclose(best.multipliers[0], [0, 0])
    assert best.multipliers[1] == pytest.approx(1.6 * 300)
    slopes = pickle.loads(pickle.dumps(best)).sensitivity("b")
    assert_allclose(slopes["x"], [0.8, 0.2], rtol=1e-6)
    assert slopes["value"] == pytest.approx(sign * 1.6 * 300)
    slopes = best.sensitivity("w")
    assert_allclose(slopes["x"], [[-48, 12], [48, -12]], rtol=1e-6)
    assert_allclose(slopes["value"], sign * best.params["x"] ** 2)


def test_the_best_fraction_moves_with_the_growth_rate():
    """It is 1 - exp(-R s / 2)."""
    catch = lambda system: periodic_orbit(system, 50.0).mean_payoff
    best = maximize(catch, models.PulseLogistic(0.8, 100, 0.3, 1.5), {"E": (0, 1)})
    assert best.sensitivity("R")["E"] == pytest.approx(0.75 * np.exp(-0.6), rel=1e-6)
    assert best.sensitivity("K") == pytest.approx({"E": 0, "value": best.value / 100}, abs=1e-6)
    assert best.to_dataframe().to_dict("records") == [best.params | {"value": best.value}]
    with pytest.raises(ValueError, match="was chosen"):
        best.sensitivity("E")


def test_a_kink_has_no_sensitivity_and_a_ridge_only_the_values():
    two = System(None, params={"x": 0.1, "y": 0.6, "b": 0.3})
    kinked = maximize(
        lambda s: -abs(s.params["x"] - s.params["b"]) + s.params["x"] / 9, two, {"x": (0, 1)}
    )
    with pytest.raises(ValueError, match="kink"):
        kinked.sensitivity("b")
    ridge = lambda s: s.params["b"] - (s.params["x"] + s.params["y"] - s.params["b"]) ** 2
    slopes = maximize(ridge, two, {"x": (-1, 1), "y": (-1, 1)}, starts=1).sensitivity("b")
    assert_allclose([slopes["x"], slopes["value"]], [np.nan, 1])


@pytest.mark.parametrize(
    "floor",
    [
        lambda x, p: x.min() - p["b"],
        lambda x, p: 1 - (2 * p["b"] - x).max() / p["b"],
    ],
)
def test_a_constraint_on_the_least_of_many_holds_for_each(floor):
    wanted = np.linspace(0, 1, 40)
    many = System(None, params={"x": np.ones(40), "b": 0.5})
    distance = lambda s: ((s.params["x"] - wanted) ** 2).sum()
    best = minimize(
        distance, many, {"x": (0, 2)}, constraints=lambda s: floor(s.params["x"], s.params)
    )
    assert best.success
    assert_allclose(best.params["x"], wanted.clip(0.5), atol=1e-5)
    steepness = floor(np.ones(1), many.params) - floor(np.zeros(1), many.params)
    assert best.multipliers[0] * steepness == pytest.approx(2 * (0.5 - wanted).clip(0).sum(), 1e-4)


def test_a_point_around_which_everything_fails_is_no_optimum():
    flow = lambda t, x, p: 0.8 * x * (1 - x / (1 + 0.5 * jnp.sin(2 * np.pi * t)))
    harvest = Jump(Every("s"), lambda t, x, p: 0.7 * x, payoff=lambda t, x, p: 0.3 * x)
    catch = lambda system: periodic_orbit(system, 0.5).mean_payoff
    best = maximize(catch, System(flow, [harvest], {"s": 1}), {"s": (0.5, 2)}, starts=1)
    assert not best.success
    assert "each value of s tried beside it" in best.message


def test_the_same_dates_in_another_order_are_no_other_optimum():
    harvest = Jump(At("d"), lambda t, x, p: x / 2, payoff=lambda t, x, p: jnp.exp(-0.1 * t) * x / 2)
    stock = System(lambda t, x, p: 0.8 * x * (1 - x), [harvest], {"d": [1, 2, 3]})
    best = maximize(lambda system: solve(system, (0, 10), 0.2).payoff, stock, {"d": (0, 10)})
    assert best.success
    assert best.others == ()


def test_the_sensitivity_in_a_date_on_a_clock_that_starts_at_2000():
    def catch(system):
        day, run = system.params["day"], system.params["run"]
        return jnp.exp(-(((day - run) / 0.01) ** 2)) + 10 * (day - 2000)

    season = System(None, params={"day": 2000.5, "run": 2000.5})
    slopes = maximize(catch, season, {"day": (2000.48, 2000.52)}).sensitivity("run")
    assert_allclose([slopes["day"], slopes["value"]], [1, 10], rtol=1e-3)


def test_constraints_that_coincide():
    line = System(None, params={"a": 0.0, "c": 1.0, "d": 1.0, "top": 2.0})
    near_top = lambda s: -((s.params["a"] - s.params["top"]) ** 2)
    under = lambda name: lambda s: s.params[name] - s.params["a"]
    for high, names in (5, "cd"), (1, "c"):
        best = maximize(near_top, line, {"a": (0, high)}, constraints=list(map(under, names)))
        assert best.multipliers == pytest.approx([0] * len(names), abs=1e-9)
        assert best.sensitivity("top")["value"] == pytest.approx(-2)
        with pytest.raises(ValueError, match="coincide"):
            best.sensitivity("c")
    twice = lambda s: under("c")(s) * np.ones(2)
    best = maximize(near_top, line, {"a": (0, 5)}, constraints=twice)
    assert [best.multipliers[0].sum(), best.sensitivity("c")["value"]] == pytest.approx([2, 2])
