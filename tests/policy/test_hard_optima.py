"""Steps, kinks, many tops, many parameters and equalities."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

from impulsive import At, Every, Jump, System, When, maximize, minimize, solve, sweep
from impulsive.models import PulseLogistic


def growth(t, x, p):
    return p["r"] * x * (1 - x / 100)


def regrown(x, time, r):
    return 100 / (1 + (100 / x - 1) * np.exp(-r * time))


HARVEST = Jump(
    Every("s"), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x - p["cost"]
)
BOX = {"E": (0, 1), "s": (0.1, 10)}


def over_a_span(span, cost, r=0.8, start=50):
    system = System(
        growth, [HARVEST], {"r": r, "E": 0.3, "s": 1.3, "cost": cost, "T": span, "x0": start}
    )
    total = lambda system: solve(system, (0, system.params["T"]), system.params["x0"]).payoff
    best = maximize(total, system, BOX)
    assert best.success
    assert total(best.system) == pytest.approx(best.value, rel=1e-7)
    return best


@pytest.mark.parametrize(
    ("span", "cost", "exact"),
    [(10, 2, [200.060195, 0.634896, 2]), (20, 10, [308.395828, 0.715671, 20 / 7])],
)
def test_the_best_harvest_over_a_span_is_on_the_edge_of_a_step(span, cost, exact):
    best = over_a_span(span, cost)
    assert_allclose([best.value, *best.params.values()], exact, atol=1e-6, rtol=1e-8)
    assert "step" in best.message
    values = [other.value for other in best.others]
    assert values == sorted(values, reverse=True)
    assert 0.9 * best.value < values[0] < best.value - 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_fixed_spans_against_an_enumeration_of_the_pulses(seed):
    random = np.random.default_rng(seed)
    span, cost, r, start = random.uniform([5, 0.2, 0.3, 10], [40, 10, 1.5, 100])

    def loss(E, count):
        x, total = start, 0
        for _ in range(count):
            x = regrown(x, span / count, r)
            x, total = (1 - E) * x + 1e-300, total + E * x - cost
        return -total

    counts = range(int(np.ceil(span / 10)), 100)
    options = {"bounds": (0, 1), "options": {"xatol": 1e-10}}
    exact = max(-minimize_scalar(loss, args=(count,), **options).fun for count in counts)
    assert over_a_span(span, cost, r, start).value == pytest.approx(exact, rel=1e-7)


@pytest.mark.slow
def test_a_curved_edge():
    """Harvests at a level: the last one falls at the very end of the span."""
    cut = Jump(
        When(lambda t, x, p: x - p["level"], direction=1), HARVEST.effect, payoff=HARVEST.payoff
    )
    system = System(growth, [cut], {"r": 0.8, "E": 0.3, "level": 60, "cost": 5})
    total = lambda system: solve(system, (0, 12), 10).payoff
    best = maximize(total, system, {"E": (0.05, 0.95), "level": (20, 95)})

    def loss(level, count):
        wait = lambda x: np.log(level * (100 - x) / (x * (100 - level))) / 0.8
        gap = lambda E: wait(10) + (count - 1) * wait((1 - E) * level) - 12
        return -count * (brentq(gap, 1e-9, 1 - 1e-12, xtol=1e-14) * level - 5)

    exact = max(-minimize_scalar(loss, args=(n,), bounds=(50, 95)).fun for n in range(2, 12))
    assert_allclose([best.value, total(best.system)], exact, rtol=1e-6)


def test_four_free_times_under_a_seasonal_price():
    price = lambda t: (1 + 0.5 * jnp.sin(2 * jnp.pi * t)) * jnp.exp(-0.05 * t)
    half = Jump(At("times"), lambda t, x, p: x / 2, payoff=lambda t, x, p: price(t) * x / 2)
    system = System(growth, [half], {"r": 0.8, "times": [2, 4, 6, 8]})
    best = maximize(lambda system: solve(system, (0, 10), 20).payoff, system, {"times": (0, 10)})
    assert best.value == pytest.approx(167.365005, abs=1e-5)
    assert_allclose(np.sort(best.params["times"]), [3.24788, 5.24975, 7.25306, 9.26140], atol=1e-5)
    assert "may exist" not in best.message


@pytest.mark.parametrize("size", [2, 5, 20])
def test_a_worst_case_with_its_top_on_the_kink(size):
    """The least of bowls around the corners of a simplex is greatest at its centre."""
    corners = np.eye(size)
    worst = lambda s: (-((s.params["x"] - corners) ** 2).sum(1)).min()
    best = maximize(worst, System(None, params={"x": np.linspace(0.1, 0.8, size)}), {"x": (-1, 2)})
    assert best.value == pytest.approx(1 / size - 1, abs=1e-7)
    assert best.success


def test_a_top_that_is_met_only_once_says_so():
    spot = np.array([1, 3, 5, 7, 2.5])
    needle = lambda s: (
        jnp.sin(3 * s.params["x"]).sum() + 20 * jnp.exp(-1e4 * ((s.params["x"] - spot) ** 2).sum())
    )
    best = maximize(needle, System(None, params={"x": spot + 0.001}), {"x": (0, 9)})
    assert best.value > 20
    assert "only once" in best.message
    assert best.others[0].value == pytest.approx(5)


def test_a_smooth_top_needs_no_wider_search():
    best = maximize(
        lambda s: -((s.params["x"] - 1) ** 2), System(None, params={"x": 0}), {"x": (-3, 3)}
    )
    assert "5 of 5 climbs" in best.message
    assert best.others == ()


@pytest.mark.parametrize(
    ("pulses", "discount"), [(50, 0.2), pytest.param(500, 0.01, marks=pytest.mark.slow)]
)
def test_a_long_plan_reaches_the_closed_form(pulses, discount):
    stock = PulseLogistic(R=0.8, K=100, E=0.35, s=1.5)
    pay = lambda t, x, p, k: jnp.exp(-discount * t) * p["E"][k] * x
    take = Jump(
        Every("s", count=pulses), lambda t, x, p, k: (1 - p["E"][k]) * x, payoff=pay, indexed=True
    )
    plan = System(stock.flow, [take], stock.params | {"E": np.full(pulses, 0.35)})
    run = lambda system: solve(system, (0, 1.5 * pulses), 80)
    best = maximize(lambda system: run(system).payoff, plan, {"E": (0, 1)})
    assert_allclose(run(best.system).events.after[:-1], stock.best_escapement(discount), rtol=1e-5)
    assert best.success


def test_equalities():
    system, box = System(None, params={"x": [0.2, 0.5, 0.1]}), {"x": (0, 2)}
    volume, area = (
        lambda s: s.params["x"].prod(),
        lambda s: s.params["x"] @ jnp.array([1, 2, 4]) - 3,
    )
    for equalities in area, [area, lambda s: 2 * area(s)]:
        best = maximize(volume, system, box, equalities=equalities)
        assert_allclose(best.params["x"], [1, 0.5, 0.25], rtol=1e-8)
        assert best.success
    capped = maximize(
        volume, system, box, equalities=area, constraints=lambda s: 0.6 - s.params["x"][0]
    )
    assert_allclose(capped.params["x"], [0.6, 0.6, 0.3], rtol=1e-8)
    with pytest.raises(ValueError, match="equalities cannot be met"):
        minimize(volume, system, box, equalities=[area, lambda s: s.params["x"][0] - 5])


def test_an_objective_that_itself_optimises():
    system, peak = System(None, params={"a": 1, "b": 1}), lambda s: -((s.params["b"] - 2) ** 2)
    fixed = lambda s: -((s.params["a"] - maximize(peak, system, {"b": (0, 5)}).params["b"]) ** 2)
    assert maximize(fixed, system, {"a": (0, 5)}).params["a"] == pytest.approx(2)
    with pytest.raises(TypeError, match="cannot be under"):
        maximize(lambda s: maximize(peak, s, {"b": (0, 5)}).value, system, {"a": (0, 5)})


def test_searches_and_sweeps_turn_to_a_stiff_solver():
    system = System(
        lambda t, y, p: -p["k"] * (y - jnp.cos(t - p["lag"])), params={"k": 1e9, "lag": 0}
    )
    end = lambda system: solve(system, (0, 2), 0).y_final
    assert maximize(end, system, {"lag": (0, 3)}).params["lag"] == pytest.approx(2, abs=1e-6)
    slow = (np.cos(2) + np.sin(2) - np.exp(-2)) / 2
    assert_allclose(sweep(end, system, {"k": [1, 1e9]}).values, [slow, np.cos(2)], rtol=1e-6)


def test_the_best_level_of_a_slide():
    catch = lambda t, x, p: jnp.where(x > p["H"], 0.6 * x, 0)
    system = System(
        lambda t, x, p: 0.5 * x * (1 - x) - catch(t, x, p), params={"H": 0.2}, payoff_rate=catch
    )
    best = maximize(lambda system: solve(system, (0, 20), 0.8).payoff, system, {"H": (0.05, 0.79)})
    assert_allclose([best.params["H"], best.value], [0.4460241, 2.8131639], atol=1e-7)


def test_the_best_number_of_harvests_when_each_has_a_cost():
    earned = lambda t, x, p, k: jnp.exp(-0.05 * t) * (p["E"][k] * x - 0.15 * (p["E"][k] > 0))
    harvest = Jump(At("dates"), lambda t, x, p, k: (1 - p["E"][k]) * x, payoff=earned, indexed=True)
    plan = {"dates": np.linspace(1, 19, 12), "E": np.full(12, 0.3)}
    system = System(lambda t, x, p: 0.8 * x * (1 - x), harvest, plan)
    best = maximize(
        lambda own: solve(own, (0, 20), 0.5).payoff, system, {"dates": (0, 20), "E": (0, 1)}
    )
    assert best.value == pytest.approx(1.796837, abs=1e-6)
    assert (best.params["E"] > 0).sum() == 6
    assert "steps where E meets a bound" in best.message
