"""Each example runs as a script, and its result is checked against an answer worked out here."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import impulsive as imp

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, figures):
    def run(name, *options):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, options)])
        found = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return found

    return run


def lowest(function, low, high):
    """Where the slope, by the complex step, is zero."""
    return brentq(lambda x: function(x + 1e-30j).imag / 1e-30, low, high, xtol=1e-13)


def test_pulse_harvest(run, capsys):
    rows = run("pulse_harvest")["rows"]
    assert_allclose(*np.transpose(list(rows.values())), rtol=1e-7)
    assert "1.595489688" in capsys.readouterr().out

    rows = run("pulse_harvest", "--E", 0.9, "--K", 2e6, "--cost", 0)["rows"]
    assert_allclose(*np.transpose(list(rows.values())), rtol=1e-6)
    assert rows["mean yield"][0] == 0
    assert "s is at its lower bound" in capsys.readouterr().out

    with pytest.raises(SystemExit):
        run("pulse_harvest", "--E", 2)
    assert "parameter E must be in [0, 1]" in capsys.readouterr().err


def test_pest_threshold(run):
    def cost(limit):
        period = np.log((limit + 5) / (0.2 * limit + 5)) / 0.1
        return (40 + 0.2 * (0.8 * limit - 0.5 * period) / 0.1) / period

    found, best = run("pest_threshold"), lowest(cost, 2, 100)
    assert_allclose([found["best"].params["threshold"], found["best"].value], [best, cost(best)])
    assert_allclose(found["costs"].values, cost(found["costs"].grid["threshold"]))


def test_pulse_vaccination(run):
    mean_susceptible = lambda T: 1 - np.expm1(0.02 * T) / (0.02 * T * (2 * np.exp(0.02 * T) - 1))
    exact = brentq(lambda T: 600 * mean_susceptible(T) - 36.02, 1, 3)
    assert_allclose(run("pulse_vaccination")["longest"], exact)


def test_dosing(run):
    def peak_and_trough(interval):
        """Per mg, from Bateman's solution summed over all earlier doses."""
        slow, fast = (1 / -np.expm1(-rate * interval) for rate in (0.12, 1.2))
        t = np.array([np.log(1.2 * fast / (0.12 * slow)) / 1.08, 0])
        return 1.2 / (40 * 1.08) * (slow * np.exp(-0.12 * t) - fast * np.exp(-1.2 * t))

    interval = brentq(lambda T: np.divide(*peak_and_trough(T)) - 2, 2, 24)
    best = run("dosing")["best"]
    assert_allclose(list(best.params.values()), [8 / peak_and_trough(interval)[0], interval])


def test_faustmann(run):
    value = lambda T: (40 * 500 / (1 + 99 * np.exp(-0.12 * T)) - 1500) / np.expm1(0.03 * T)
    best, exact = run("faustmann")["best"], lowest(value, 20, 150)
    assert_allclose([best.params["rotation"], best.value], [exact, value(exact)], rtol=1e-6)


def test_harvest_plan(run):
    found = run("harvest_plan")
    escapement = 100 * np.expm1(0.75 * 1.5 / 2) / np.expm1(1.2)
    assert_allclose(found["sol"].events.after[1:-1], escapement, rtol=1e-5)
    assert list(found["best"].active["E"][[0, -1]]) == ["lower", "upper"]


@pytest.mark.parametrize(
    ("name", "count", "error"),
    [("growth_and_harvest", 6, 1e-5), ("reserves", 11, 1e-8), ("refugia", 5, 1e-9)],
)
def test_the_figures_points_lie_on_their_curves(run, name, count, error):
    errors = list(run(name)["errors"].values())
    assert len(errors) == count
    assert np.max(errors) < error


def test_reserve_design(run):
    found = run("reserve_design")
    best = found["best"]
    assert_allclose(list(best.params.values()), [1.114012, 0.530452, 0.287717], atol=1e-6)
    assert best.value == pytest.approx(0.1997404621, abs=1e-9)
    late = imp.solve(found["own"], (0, 100), [0.5, 0.5]).events.payoff[-1]
    assert (late - 0.01) / best.params["s"] == pytest.approx(best.value)


def test_harvesters(run, capsys):
    findings = run("harvesters")["findings"]
    assert findings["decide every step"] == (0, 0)
    assert findings["wait 10 steps"] == (1, 1)
    assert findings["refugium grows with effort"][0] == 1
    assert findings["closed 1 step in 4"][0] < 0.5
    page = (EXAMPLES.parent / "docs/models/refugia.md").read_text(encoding="utf-8")
    for name, (survives, near) in findings.items():
        assert f"| {name.capitalize()} | {survives:.0%} | {near:.0%} |" in page


def test_bullfrog(run):
    found = run("bullfrog")
    assert found["wild"].stock().sum() == pytest.approx(found["count"].N / 5)
    assert found["held"].payoff == pytest.approx(10 * found["plan"].sustained_yield)
    assert found["orbit"].mean_payoff == pytest.approx(found["advice"].sustained_yield())
    assert found["eaten"]["harvested"][1] > found["eaten"]["unharvested"][1]


def check_pulses(found):
    """The policy with no reserve is Córdova and Pinto's, and a reserve lowers its risk."""
    (pulses, risk), (_, guarded_risk) = found["advice"].values()
    exact = imp.models.PulseLogistic(found["fit"].params["r"], 1, 0, pulses.params["s"])
    assert pulses.params["s"] == pytest.approx(float(exact.best_period(0.002)), rel=1e-5)
    assert pulses.params["E"] == pytest.approx(float(exact.best_effort()), rel=1e-5)
    assert 0 <= guarded_risk < risk <= 1
    return pulses.params, risk


def test_catch_to_policy(run, capsys, tmp_path):
    found = run("catch_to_policy")
    assert "synthetic" in capsys.readouterr().out
    policy, risk = check_pulses(found)

    random = np.random.default_rng(1)
    stocks = found["draw_stocks"](found["fit"], random)
    x, fell = stocks["now"], False
    for _ in range(30):
        x = x / (x + (1 - x) * np.exp(-stocks["r"] * policy["s"]))
        x = x * (1 - policy["E"]) ** random.lognormal(0, 0.4, len(x))
        fell |= x < 0.2
    assert risk == pytest.approx(fell.mean(), abs=0.03)

    (tmp_path / "bad.csv").write_text("year,landings\n2000,1\n")
    with pytest.raises(SystemExit):
        run("catch_to_policy", "bad.csv")
    assert "lacks ['catch', 'index']" in capsys.readouterr().err


def test_catch_to_policy_on_published_stocks(run, published_data):
    for stock in "yellowfin", "abalone", "albacore":
        check_pulses(run("catch_to_policy", published_data(f"{stock}.csv")))
