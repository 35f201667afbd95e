"""Reading, storing and interrupting a plan, and what is refused."""

import pickle
import signal

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf

import impulsive as imp
from impulsive._policy.plans.search import Search
from tests.plans import problems

CLARK = problems.clark()
WALK = imp.System(lambda t, x, p: p["u"], params={"u": 0, "v": 1}, payoff_rate=lambda t, x, p: x)


@pytest.fixture(scope="module")
def plan():
    return imp.best_plan(**CLARK)


def test_a_stored_plan_opens_whole(plan):
    stored = pickle.dumps(plan)
    assert b"impulsive._policy" not in stored
    again = pickle.loads(stored)
    assert repr(again) == repr(plan)
    assert again(10.0) == plan(10.0)
    assert again.shadow_price(10.0) == pytest.approx(plan.shadow_price(10.0))
    assert again.solution.evaluate(5.0) == plan.solution.evaluate(5.0)
    assert imp.solve(again.system, (0, 30), 0.15).payoff == pytest.approx(plan.value)


def test_the_table_has_both_sides_of_a_jump():
    frame = imp.best_plan(**problems.pulses(5)).to_dataframe()
    assert list(frame) == ["t", "y", "E", "y_price"]
    before, after = frame[frame.t == 7.5].to_numpy()
    assert_allclose(before[2:], [1, np.exp(-0.375)], rtol=1e-6)
    assert_allclose(after[[1, 3]], 0, atol=1e-9)


@pytest.mark.usefixtures("figures")
def test_a_switch_is_a_vertical_line_and_a_pulse_a_stem(plan):
    ts, efforts = imp.plot.plan(plan).lines[0].get_data()
    assert_allclose(efforts[ts == plan.switches["E"][0]], [0, 0.26439], atol=1e-4)
    pulsed = imp.best_plan(**problems.pulses(5))
    ts, fractions = imp.plot.plan(pulsed, ax=plt.subplots()[1]).lines[0].get_data()
    assert_allclose([ts, fractions], [pulsed.solution.events.ts, pulsed(ts)["E"]])


def test_a_plan_answers_only_for_its_own_times_and_given_parameters(plan):
    with pytest.raises(ValueError, match="runs from t = 0 to 30"):
        plan(31.0)
    with pytest.raises(ValueError, match="was chosen"):
        plan.sensitivity("E")


def test_ctrl_c_returns_the_best_so_far(monkeypatch, capsys):
    ticks = []

    def tick(search):
        ticks.append(bool(search.found))
        if sum(ticks) == 4:  # within the second run of the optimiser
            signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    monkeypatch.setattr(Search, "_tick", tick)
    plan = imp.best_plan(**CLARK)
    assert not plan.success
    assert plan.message.startswith("Unfinished")
    assert 0.65 < plan.value < 0.6507
    assert capsys.readouterr() == ("", "")


def test_progress_is_shown(capsys):
    imp.best_plan(**CLARK, progress=True)
    assert "best_plan: 100%" in capsys.readouterr().err


def changed(**parts):
    given = {"flow": WALK.flow, "params": WALK.params, "payoff_rate": WALK.payoff_rate} | parts
    return {"system": imp.System(**given)}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"controls": {"v": (0, 1)}}, "never reads the control 'v'"),
        ({"controls": {"w": (0, 1)}}, "no parameter 'w'"),
        ({"controls": {"u": (1, 0)}}, "low <= high"),
        ({"controls": {}}, "controls must give bounds"),
        ({"constants": {"u": (0, 1)}}, "both controls and constants"),
        ({"t_span": (1, 0)}, "must end after it starts"),
        ({"path_constraints": lambda t, x, p: x - 1}, r"start breaks.*path_constraints\[0\] is -1"),
        ({"end_constraints": lambda t, x, p: x > 1}, "True or False"),
        (
            {"end_constraints": [lambda t, x, p: x, lambda t, x, p: x - 3]},
            r"met.*end_constraints\[1\] is -2",
        ),
        ({"controls": {"u": (0, None)}}, "unbounded"),
        (
            changed(payoff_rate=lambda t, x, p: jnp.log(1 + x)) | {"controls": {"u": (0, None)}},
            "unbounded",
        ),
        (changed(payoff_rate=None), "no payoff"),
        (changed(noise=lambda t, x, p: 1.0), "random model"),
        (changed(flow=lambda t, x, p: p["u"] - imp.past(x, 1)), "lags"),
        (changed(jumps=[imp.Jump(imp.Every("v"))]) | {"controls": {"v": (1, 2)}}, "sets the time"),
        ({"t_eval": [0.5]}, "no option 't_eval'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, words):
    given = {"system": WALK, "t_span": (0, 1), "y0": 0.0, "controls": {"u": (0, 1)}}
    with pytest.raises((ValueError, TypeError), match=words):
        imp.best_plan(**given | change)


@pytest.mark.parametrize("t0", [0, 2000])
def test_a_closed_season_holds_no_switch(t0):
    # Full effort in 0.4 of each year is too little to hold Clark's stock, so it never slackens.
    effort = lambda t, p: jnp.where(t % 1 < 0.4, p["E"], 0.0)
    fishery = imp.System(
        lambda t, x, p: 0.5 * x * (1 - x) - effort(t, p) * x,
        params={"E": 0.0},
        payoff_rate=lambda t, x, p: jnp.exp(-0.1 * (t - t0)) * (x - 0.1) * effort(t, p),
    )
    plan = imp.best_plan(fishery, (t0, t0 + 6), 0.45, {"E": (0, 0.6)})
    assert plan.success
    assert len(plan.switches["E"]) == 0
    np.testing.assert_allclose(plan(t0 + 0.2 + np.arange(6))["E"], 0.6)


def test_a_path_constraint_that_holds_for_a_moment():
    walk = imp.System(
        lambda t, x, p: p["u"], params={"u": 0.0}, payoff_rate=lambda t, x, p: -(p["u"] ** 2) / 2
    )
    gate = lambda t, x, p: x - jnp.where((t > 3.31) & (t < 3.311), 1, -1)
    plan = imp.best_plan(walk, (0, 10), 0.0, {"u": (-5, 5)}, path_constraints=gate)
    assert plan.success
    assert plan.value == pytest.approx(-0.5 / 3.31, rel=1e-6)


def test_a_brief_peak_in_the_price_is_used():
    price = lambda t: 10 * jnp.exp(-(((t - 3.31) / 0.005) ** 2))
    market = imp.System(
        None, params={"u": 0.0}, payoff_rate=lambda t, x, p: p["u"] * (price(t) - 1)
    )
    plan = imp.best_plan(market, (0, 10), 1.0, {"u": (0, 1)}, end_payoff=lambda t, x, p: x)
    edge = np.sqrt(np.log(10))
    assert plan.success
    assert plan.value == pytest.approx(
        1 + 0.005 * (10 * np.pi**0.5 * erf(edge) - 2 * edge), rel=1e-6
    )


def test_a_season_that_only_just_pays_is_used_in_every_year():
    profit = lambda t, x, p: p["u"] * (jnp.sin(2 * np.pi * t) - 0.99)
    market = imp.System(None, params={"u": 0.0}, payoff_rate=profit)
    plan = imp.best_plan(market, (2000, 2024), 1.0, {"u": (0, 1)})
    edge = np.arccos(0.99)
    assert plan.success
    assert plan.value == pytest.approx(24 * (np.sin(edge) - 0.99 * edge) / np.pi, rel=1e-6)


def test_a_plan_that_a_constant_control_beats_is_no_success():
    walk = imp.System(
        lambda t, x, p: p["u"], params={"u": 0.0}, payoff_rate=lambda t, x, p: -(p["u"] ** 2) / 2
    )
    bonus = lambda t, x, p: jnp.where(x > 1, 1.0, 0.0)
    with pytest.warns(UserWarning, match="end_payoff steps"):
        plan = imp.best_plan(walk, (0, 2), 0.0, {"u": (0, 5)}, end_payoff=bonus)
    assert not plan.success
    assert "constant controls earn more" in plan.message


@pytest.mark.parametrize("high", [1e6, 1e12])
def test_a_bound_far_beyond_any_useful_control(high):
    leaky = imp.System(
        lambda t, x, p: p["u"] - x,
        params={"u": 0.0},
        payoff_rate=lambda t, x, p: -(p["u"] ** 2) / 2,
    )
    plan = imp.best_plan(leaky, (0, 2), 0.0, {"u": (0, high)}, end_payoff=lambda t, x, p: 1e-3 * x)
    assert plan.success
    assert plan.value == pytest.approx(1e-6 * (1 - np.exp(-4)) / 4, rel=1e-6, abs=0)


def test_a_brief_arc_at_the_start_of_a_long_span():
    stock = imp.System(
        lambda t, x, p: -x, params={"u": 0.0}, payoff_rate=lambda t, x, p: p["u"] * (x - 0.8)
    )
    plan = imp.best_plan(stock, (0, 1000), 1.0, {"u": (0, 1)})
    assert plan.success
    assert plan.value == pytest.approx(0.2 + 0.8 * np.log(0.8), rel=1e-6)
