"""Plans through schedules, guards and delays."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from continuous import PulsedReserve
from impulsive import At, Every, Jump, System, When, best_plan, maximize, models, solve
from tests.plans import problems

grown = lambda x, t: 1 / (1 + (1 / x - 1) * np.exp(-0.8 * t))
growth = lambda t, x, p: 0.8 * x * (1 - x)
thinned = lambda t, x, p: (1 - p["E"]) * x


@pytest.mark.parametrize(("end", "bounds"), [(10, (0, 5)), (np.inf, (None, None))])
def test_a_terminal_guard_ends_the_plan(end, bounds):
    plan = best_plan(**problems.race() | {"t_span": (0, end), "controls": {"u": bounds}})
    assert plan.success
    assert plan.value == pytest.approx(4.05, rel=1e-7)
    assert plan.solution.t_final == pytest.approx(10 * np.log(10 / 9), rel=1e-6)
    times = np.linspace(0, 1.05, 50)
    assert_allclose(plan(times)["u"], 0.9 * np.exp(0.1 * times), rtol=1e-6)
    assert_allclose(plan.shadow_price(times), 0.9, rtol=1e-6)


def test_each_pulse_has_its_own_fraction():
    plan = best_plan(**problems.pulses())
    left = float(models.PulseLogistic(0.8, 100, 0.35, 1.5).best_escapement(0.05)) / 100
    x, value, fractions = 0.05, 0, []
    for k in range(1, 51):
        x = grown(x, 1.5)
        fractions.append(1 if k == 50 else max(1 - left / x, 0))
        value += 100 * np.exp(-0.075 * k) * fractions[-1] * x
        x *= 1 - fractions[-1]
    assert plan.success
    assert plan.value == pytest.approx(value, rel=1e-7)
    assert_allclose(plan(plan.solution.events.ts)["E"], fractions, atol=1e-6)
    assert_allclose(plan.switches["E"], [3, 75])
    assert plan.shadow_price(30.0, "left") == pytest.approx(np.exp(-1.5), rel=1e-6)


def test_a_slope_counts_that_the_schedule_moves():
    given = problems.pulses(5) | {"t_span": (0, 8)}
    value = lambda s: best_plan(**given | {"system": given["system"].replace(s=s)}).value
    slope = (value(1.501) - value(1.499)) / 0.002
    assert best_plan(**given).sensitivity("s") == pytest.approx(slope, rel=1e-4)


def test_a_cake_with_no_flow_and_an_open_bound():
    eaten = lambda t, x, p: 1.05 * (x - p["c"])
    meal = Jump(Every(1, start=0), eaten, payoff=lambda t, x, p: 0.9**t * jnp.log(p["c"]))
    given = System(None, [meal], {"c": 1}), (0, 10), 100, {"c": (0, None)}
    plan, years = best_plan(*given, end_constraints=lambda t, x, p: x), np.arange(11)
    assert_allclose(plan(years)["c"], 100 * (0.9 * 1.05) ** years / (0.9**years).sum(), rtol=1e-6)


def test_a_control_that_the_flow_reads_too_has_its_own_value_at_a_firing():
    bonus = Jump(At([0.5]), payoff=lambda t, x, p: p["u"])
    gain = lambda t, x, p: -((p["u"] - t) ** 2)
    plan = best_plan(System(None, [bonus], {"u": 0}, payoff_rate=gain), (0, 1), 0, {"u": (0, 2)})
    assert plan.value == pytest.approx(2, rel=1e-7)
    assert_allclose(plan([0.49, 0.5, 0.51])["u"], [0.49, 2, 0.51], atol=1e-5)


@pytest.mark.parametrize("fine", [0.05, 0.5, 2])
def test_the_plan_chooses_how_often_a_guard_fires(fine):
    """A tank fills, and is emptied at a fine. The best plan stops just short of one more."""
    spill = Jump(
        When(lambda t, x, p: x - 1, direction=1), lambda t, x, p: 0, payoff=lambda t, x, p: -p["c"]
    )
    cost = lambda t, x, p: -(p["u"] ** 2)
    tank = System(lambda t, x, p: 1 - p["u"], [spill], {"u": 0, "c": fine}, payoff_rate=cost)
    plan = best_plan(tank, (0, 3.5), 0, {"u": (0, 1)})
    values = [-fine * n - max(2.5 - n, 0) ** 2 / 3.5 for n in range(4)]
    assert plan.success
    assert plan.value == pytest.approx(max(values), rel=1e-6)
    assert plan.solution.counts[0] == np.argmax(values)


def test_a_delayed_guard_with_a_level_for_each_firing():
    rent = lambda t, x, p: jnp.exp(-0.05 * t) * p["E"] * x
    level = When(lambda t, x, p: x - p["H"], direction=1)
    harvest = Jump(level, thinned, payoff=rent, delay=0.3, terminal=2)
    stock = System(growth, [harvest], {"E": 0.7, "H": 0.6})
    plan = best_plan(stock, (2000, 2040), 0.2, {"H": (0.4, 0.99)})

    def loss(levels):
        t, x, value = 2000, 0.2, 0
        for H in levels:
            t += np.log(H / (1 - H) * (1 - x) / x) / 0.8 + 0.3
            value += np.exp(-0.05 * (t - 2000)) * 0.7 * grown(H, 0.3)
            x = 0.3 * grown(H, 0.3)
        return -value

    exact = minimize(loss, [0.8, 0.8], method="Nelder-Mead", bounds=[(0.4, 0.99)] * 2, tol=1e-10)
    assert plan.success
    assert plan.value * np.exp(100) == pytest.approx(-exact.fun, rel=1e-6)
    assert_allclose(plan(plan.solution.events.ts - 0.3)["H"], exact.x, atol=1e-4)


def test_a_period_chosen_with_the_pulses_finds_the_best_count():
    rent = lambda t, x, p: p["E"] * x - 0.06
    stock = System(growth, [Jump(Every("s"), thinned, payoff=rent)], {"E": 0.3, "s": 1})
    plan = best_plan(stock, (0, 20), 0.3, {"E": (0, 1)}, constants={"s": (0.3, 8)})

    def value(count):
        s = 20 / count
        left = 1 / (1 + np.exp(0.4 * s))
        return grown(0.3, s) + (count - 1) * (grown(left, s) - left) - 0.06 * count

    count = max(range(3, 14), key=value)
    assert plan.success
    assert plan.value == pytest.approx(value(count), rel=1e-6)
    assert plan.params["s"] == pytest.approx(20 / count)


@pytest.mark.slow
def test_a_reserve_with_free_pulses_beats_the_best_constants():
    reserve, start = PulsedReserve("B", 1, 0.3, 0.3, 0.3, 1), [0.05, 0.1]
    bounds = {"s": (0.5, 5), "m": (0.05, 0.9)}
    plan = best_plan(reserve, (0, 20), start, {"E": (0, 1)}, constants=bounds)
    steady = maximize(lambda s: solve(s, (0, 20), start).payoff, reserve, bounds | {"E": (0, 1)})
    assert plan.success
    assert plan.value > steady.value
    assert solve(plan.system, (0, 20), start).payoff == pytest.approx(plan.value, rel=1e-7)
