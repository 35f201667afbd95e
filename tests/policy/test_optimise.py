"""Optimising, against optima that are known exactly."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import (
    Every,
    Jump,
    SolveError,
    System,
    elasticities,
    equilibrium,
    maximize,
    minimize,
    periodic_orbit,
    solve,
)

HARVEST = Jump(Every("s"), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x)
FISHERY = System(
    lambda t, x, p: p["R"] * x * (1 - x / p["K"]),
    HARVEST,
    {"R": 0.8, "K": 100, "E": 0.35, "s": 1.5},
)


def mean_catch(system):
    return periodic_orbit(system, 10).mean_payoff


def test_the_best_effort_from_a_start_where_the_stock_is_extinct():
    """Only efforts under 0.008 are survivable."""
    best = maximize(mean_catch, FISHERY.replace(E=0.9, s=0.01), {"E": (0, 1)})
    assert best.params["E"] == pytest.approx(1 - np.exp(-0.004), rel=1e-6)
    assert (best.success, best.active) == (True, {})


def test_with_no_cost_the_period_is_at_its_lower_bound():
    best = maximize(mean_catch, FISHERY, {"E": (0, 1), "s": (0.1, 10)})
    assert best.params["s"] == 0.1
    assert best.params["E"] == pytest.approx(1 - np.exp(-0.04), rel=1e-6)
    assert best.active == {"s": "lower"}
    assert "s is at its lower bound" in repr(best)


def test_parameters_of_very_different_sizes():
    flow = lambda t, x, p: p["r"] * x * (1 - x / 2e6) - p["q"] * p["E"] * x
    system = System(
        flow, params={"r": 0.3, "q": 5e-6, "E": 1}, payoff_rate=lambda t, x, p: p["q"] * p["E"] * x
    )
    best = maximize(lambda s: equilibrium(s, 1e6).mean_payoff, system, {"E": (0, 1e6)})
    assert_allclose([best.params["E"], best.value], [3e4, 1.5e5], rtol=1e-7)


def free(**params):
    return System(None, params=params)


def test_the_higher_of_two_hills_is_found_the_same_way_twice():
    hills = lambda s: (
        jnp.exp(-((s.params["x"] - 1) ** 2)) + 2 * jnp.exp(-((s.params["x"] - 8) ** 2))
    )
    runs = [maximize(hills, free(x=1.2), {"x": (0, 10)}).params["x"] for _ in range(2)]
    assert runs[0] == runs[1] == pytest.approx(8)
    assert maximize(hills, free(x=1.2), {"x": (0, 10)}, starts=1).params["x"] == pytest.approx(1)


def test_arrays_pytrees_and_open_bounds():
    system = free(v=np.zeros((2, 2)), net={"w": np.ones(2), "b": 1.0})
    target = np.array([[0.2, -3], [0.5, 7]])

    def distance(s):
        net = s.params["net"]
        return ((s.params["v"] - target) ** 2).sum() + ((net["w"] - 50) ** 2).sum() + net["b"] ** 2

    best = minimize(distance, system, {"v": (0, [1, 2]), "net": (None, np.inf)})
    assert_allclose(best.params["v"], [[0.2, 0], [0.5, 2]], atol=1e-8)
    assert_allclose(best.system.params["net"]["w"], 50)
    assert best.active["v"].tolist() == [["", "lower"], ["", "upper"]]


def test_constraints_that_bind_and_that_cannot_hold():
    total = lambda s: 1e6 * (s.params["x"] + 2 * s.params["y"])
    disc = lambda s: 1e-6 * (1 - s.params["x"] ** 2 - s.params["y"] ** 2)
    box = {"x": (-5, 5), "y": (-5, 5)}
    best = maximize(total, free(x=4, y=4), box, constraints=[disc])
    assert_allclose(list(best.params.values()), np.array([1, 2]) / 5**0.5, rtol=1e-8)
    assert best.success
    hopeless = maximize(total, free(x=4, y=4), box, constraints=[disc, lambda s: s.params["x"] - 2])
    assert not hopeless.success
    assert "infeasible" in hopeless.message


def test_points_whose_solve_fails_are_stepped_around(capsys):
    blow_up = System(lambda t, y, p: p["a"] * y**2, params={"a": 3})
    miss = lambda s: (solve(s, (0, 1), 1).y_final - 20) ** 2
    best = minimize(miss, blow_up, {"a": (0, 4)}, progress=True)
    assert best.params["a"] == pytest.approx(0.95, rel=1e-7)
    assert best.success
    assert "100%" in capsys.readouterr().err
    assert "blows up" in minimize(miss, blow_up, {"a": (2, 4)}).message


def test_a_flat_objective_is_no_success_and_a_kink_is_named():
    assert not maximize(lambda s: 0 * s.params["x"], free(x=1), {"x": (0, 2)}).success
    kink = minimize(lambda s: jnp.abs(s.params["x"] - np.pi), free(x=1), {"x": (0, 9)})
    assert kink.params["x"] == pytest.approx(np.pi, abs=1e-6)
    assert kink.success


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ((FISHERY, mean_catch, {"E": (0, 1)}), "must be a function"),
        ((mean_catch, FISHERY, {"e": (0, 1)}), "no parameter 'e'"),
        ((mean_catch, FISHERY, [(0, 1)]), "name the free parameters"),
        ((mean_catch, FISHERY, {"E": (1, 0)}), "low <= high"),
        ((mean_catch, FISHERY, {"E": 1}), r"\(low, high\)"),
        ((lambda s: s, FISHERY, {"E": (0, 1)}), "one number"),
        ((lambda s: np.exp(s.params["E"]), FISHERY, {"E": (0, 1)}), "jnp.exp"),
    ],
)
def test_bad_input(arguments, says):
    with pytest.raises((TypeError, ValueError), match=says):
        maximize(*arguments)


def test_elasticities():
    system = System(lambda t, y, p: p["r"] * y, params={"r": 0.5, "start": [1, 3], "law": "exp"})
    found = elasticities(lambda s: solve(s, (0, 4), s.params["start"]).y_final.sum(), system)
    assert list(found) == ["r", "start"]
    assert_allclose([found["r"], *found["start"]], [2, 0.25, 0.75], rtol=1e-7)
    with pytest.raises(ValueError, match="is 0"):
        elasticities(lambda s: s.params["r"] - 0.5, system)
    with pytest.raises(SolveError, match="max_steps"):
        elasticities(lambda s: solve(s, (0, 4), 1, max_steps=2).y_final, system)


def test_binding_constraints_are_named():
    def budget(system):
        return 1 - system.params["a"]

    each = lambda system: np.array([5, 1, 2]) - system.params["b"]
    total = lambda system: system.params["a"] + system.params["b"][1:].sum() - system.params["b"][0]
    system = System(None, params={"a": 0, "b": np.zeros(3)})
    constraints = [budget, lambda system: 7 - system.params["a"], each]
    best = maximize(total, system, {"a": (0, 9), "b": (0, 9)}, constraints=constraints)
    assert "by constraints[0] (budget) and by constraints[2] in entries 1, 2." in best.message


def test_a_smooth_optimum_of_many_efforts_at_a_loose_tolerance():
    is_open = np.abs(np.linspace(0.01, 0.99, 50) - 0.5) > 0.1
    flow = lambda t, x, p: 0.8 * x * (1 - x) + 25 * jnp.diff(jnp.pad(x, 1, "edge"), 2)
    taken = lambda t, x, p: p["E"] * is_open * x
    net = Jump(Every(1), lambda t, x, p: x - taken(t, x, p), payoff=lambda *a: taken(*a).mean())
    catch = lambda system: solve(system, (0, 10), np.full(50, 0.5), rtol=1e-7).payoff
    coast = System(flow, net, {"E": np.full(50, 0.4)})
    assert maximize(catch, coast, {"E": (0, 1)}, starts=1).message.startswith("Converged")
