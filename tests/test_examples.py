"""Each example runs as a script, and its result is checked against an answer worked out here."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import binom

import impulsive as imp
from tests.known import complex_step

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
    return brentq(lambda x: complex_step(function, x), low, high, xtol=1e-13)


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
    [("growth_and_harvest", 7, 1e-5), ("reserves", 12, 1e-8), ("refugia", 5, 1e-9)],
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


def test_control_rule(run):
    best = run("control_rule")["best"]
    assert best.params["limit"] == pytest.approx(40, abs=1e-5)

    # Fished at the full rate down to 40, and then held there for a catch of 12 a year.
    falling = lambda t, y: [-0.1 * y[0] - 0.005 * y[0] ** 2, 0.6 * y[0] * np.exp(-0.1 * t)]
    arrival = 10 * np.log(1.5 / 1.25)
    early = solve_ivp(falling, (0, arrival), [80, 0], rtol=1e-11, atol=1e-11).y[:, -1]
    assert_allclose([40, best.value], early + [0, 120 * np.exp(-0.1 * arrival)], rtol=1e-7)


def test_delayed_spraying(run):
    def cost(limit, delay):
        peak = (limit + 5) * np.exp(0.1 * delay) - 5
        period = np.log((peak + 5) / (0.2 * peak + 5)) / 0.1
        return (40 + 0.2 * (0.8 * peak - 0.5 * period) / 0.1) / period

    found = run("delayed_spraying")
    assert_allclose(found["costs"].values, cost(20, found["costs"].grid["delay"]))
    assert_allclose(found["slope"], complex_step(lambda delay: cost(20, delay), 7))
    assert_allclose(found["sooner"].params["threshold"], lowest(lambda x: cost(x, 7), 5, 50), 1e-6)


def test_neurons(run):
    found = run("neurons")
    t, v, drive, pending, spikes = 0, found["start"].copy(), found["drive"], [], []
    while True:
        waits = np.log((drive - v) / (drive - 1))
        is_spike = not pending or t + waits.min() < pending[0][0]
        later, k = (t + waits.min(), waits.argmin()) if is_spike else pending.pop(0)
        if later > 15:
            break
        t, v = later, drive + (v - drive) * np.exp(t - later)
        if is_spike:
            v[k] = 0
            spikes.append((t, k))
            pending.append((t + 0.2, k))
        else:
            v -= 0.005 * (np.arange(100) != k)
    assert_allclose(np.transpose([found["log"].ts, found["log"].k]), spikes, atol=1e-6)


@pytest.mark.slow
def test_pest_chaos(run):
    found = run("pest_chaos")

    def invasion(T):
        enemies = 10 / (1 - 0.9999 * np.exp(-0.2 * T))
        return np.log(0.8) + 8 * T + enemies * np.expm1(-0.2 * T) / 0.2

    assert_allclose(found["pest_free"].points[0].value, brentq(invasion, 6, 9))
    periods, cycles = found["periods"], found["diagram"].values.cycles
    assert 0 < periods[cycles == 2][0] - found["flip"].value <= periods[1] - periods[0]

    def once(z):
        end = solve_ivp(found["flow"], (0, found["flip"].value), z, args=[None], rtol=1e-11, atol=0)
        return end.y[:, -1] * [0.8, 0.9999] + [0, 10]

    start = found["flip"].y
    assert_allclose(once(start), start)
    matrix = [(once(start + step) - once(start - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert np.linalg.eigvals(matrix).min() == pytest.approx(-1, abs=1e-5)
    assert len(found["chaos"]) > 100


def test_tipping_point(run):
    found = run("tipping_point")
    assert_allclose([found["fold"].value, found["fold"].y], [20, 50], rtol=1e-6)
    flow, gone = lambda t, x: 0.8 * x * (1 - x / 100) - 0.2 * t, lambda t, x: x[0]
    gone.terminal = True
    end = solve_ivp(flow, (0, 200), [100], events=gone, rtol=1e-11, atol=1e-11).t[-1]
    assert_allclose(found["path"].t_final, end)


@pytest.mark.slow
def test_safe_region(run):
    found = run("safe_region")
    safe = found["collapse"].values
    assert_allclose(safe["quota"], 100 * np.tanh(0.8 * safe["s"] / 4), rtol=1e-7)
    T, release = (found["invasion"].values[name] for name in ("T", "release"))
    enemies = release / (1 - 0.9999 * np.exp(-0.2 * T))
    assert_allclose(np.log(0.8) + 8 * T, -enemies * np.expm1(-0.2 * T) / 0.2, rtol=1e-7)

    flips = found["doubling"]
    for i in 0, len(flips.ys) // 2, -1:
        field = found["field"].replace(**{name: x[i] for name, x in flips.values.items()})
        orbit = imp.periodic_orbit(field, flips.ys[i], settle=False)
        assert np.abs(orbit.multipliers + 1).min() < 1e-5


@pytest.mark.slow
def test_stable_harvest(run):
    def cycle(E):
        """The profit and the largest multiplier. Between births the flow is linear."""
        rates = np.array([[-1.2, 0], [0.4, -0.8 - E]])
        year = expm(rates)
        shape = np.array([1, year[1, 0] / (1 - year[1, 1])])
        young, adults = year @ shape
        births = (1 - young) / adults
        size = np.log(150 / births) / (young + adults)
        slopes = np.eye(2) + np.outer([births, 0], np.array([0, 1]) - size * adults)
        mean = np.linalg.solve(rates, (year - np.eye(2)) @ shape)[1] * size
        return E * (mean - 0.35), abs(np.linalg.eigvals(slopes @ year)).max()

    found = run("stable_harvest")
    free = minimize_scalar(lambda E: -cycle(E)[0], (0.5, 1, 2), tol=1e-10).x
    edge = brentq(lambda E: np.log(cycle(E)[1]) + 0.1, 1, 3)
    assert cycle(free)[1] > 1
    for best, E in (found["on_paper"], free), (found["steady"], edge):
        assert_allclose([best.params["E"], best.value], [E, cycle(E)[0]], rtol=1e-6)


def test_trial_and_error(run):
    efforts = run("trial_and_error")["last_efforts"]
    assert min(efforts["fixed steps"], efforts["proportional steps"]) > np.log(1.5)
    assert efforts["waiting"] == pytest.approx(np.log(1.25), abs=0.05)


@pytest.mark.slow
def test_harvesters_beside_the_papers_claims(run):
    found = run("harvesters")
    findings, ends = found["findings"], found["ends"]
    fixed = imp.models.Refugium(1.5, found["efforts"]).sustained_yield() > 0.9 / 24
    assert_allclose(findings["never change the effort"], [1, np.mean(fixed)])
    chance = np.mean(fixed)

    for rule in "decide every step", "the same, by proportional steps":
        assert findings[rule] == (0, 0)
        assert ends[rule]["E"].min() > np.log(1.5)
    assert np.mean(abs(ends["a dead band of 0.001"]["E"] - np.log(1.25)) > 0.05) > 0.5
    assert ends["a cost of 0.01"]["share of MSY"].max() < 0.5
    assert findings["wait 10 steps, compare the last"] == (1, 1)
    assert findings["wait 10 steps, compare means"][1] < chance
    survival = [findings[f"refugium grows, z = {z}"][0] for z in (0.5, 1, 2)]
    assert survival[0] < 0.5 < survival[1] == survival[2] == 1
    assert chance < findings["refugium grows, z = 2"][1] < 1
    assert findings["open season grows with effort"][0] < 0.5
    assert ends["open season grows with effort"]["U"].min() > 3
    for rule in "closed season grows with effort", "both seasons move":
        assert np.mean(ends[rule]["V"] <= 1) > 0.5
        assert findings[rule][1] <= chance

    page = (EXAMPLES.parent / "docs/models/refugia.md").read_text(encoding="utf-8")
    for name, (survives, near) in findings.items():
        assert f"| {name[0].upper()}{name[1:]} | {survives:.0%} | {near:.0%} |" in page


def test_bullfrog(run, capsys):
    found = run("bullfrog")
    assert_allclose(found["wild"].stock(), [28, 28, 28, 28, 8, 5, 2, 1], rtol=1e-5)
    assert found["held"].payoff == pytest.approx(10 * found["plan"].sustained_yield)
    assert found["orbit"].mean_payoff == pytest.approx(93 * 0.125, rel=1e-5)
    assert_allclose(found["eaten"]["harvested"], [0.79, 0.25, 0.14], atol=0.005)
    assert "not the greatest yield: from age 3 it is 18.07" in capsys.readouterr().out


def test_catch_to_policy(run, capsys):
    found = run("catch_to_policy", "--shape", 2, "--bad", 0.1)
    assert "synthetic" in capsys.readouterr().out
    fit, advice = found["fit"], found["advice"]
    assert advice["best rule"][0] > advice["constant catch"][0]
    assert advice["best rule"][1] < advice["constant catch"][1]

    stocks, random = found["plausible_stocks"](fit, 1), np.random.default_rng(1)
    x, fell = stocks["now"] / stocks["K"], False
    assert np.median(2 * x) == pytest.approx(fit.final["relative_stock"].value, rel=0.02)
    half_year = lambda x: x / (x + (1 - x) * np.exp(-2 * stocks["msy"] / stocks["K"]))
    for _ in range(30):
        x = half_year(half_year(x) * (1 - 0.3 * (random.random(len(x)) < 0.1)))
        x *= np.exp(-fit.r / 2)
        fell |= x < 0.2
    assert advice["constant effort"][1] == pytest.approx(fell.mean(), abs=0.04)


@pytest.mark.parametrize(
    ("lines", "says"),
    [
        ("year,landings\n2000,1", "none for the index. Name it with --index HEADING"),
        ("year,catch,CPUE a,CPUE b\n2000,1,2,3", "take them all with --index 'CPUE a' 'CPUE b'"),
        ("stock,year,catch,cpue\nCod,2000,1,2\nSole,2000,1,2", "Say which with --stock,"),
        ("year;catch;cpue\n2000;1.234;2", 'with --decimal "." or'),
    ],
)
def test_catch_to_policys_errors_name_its_flags(run, capsys, tmp_path, lines, says):
    (tmp_path / "bad.csv").write_text(lines)
    with pytest.raises(SystemExit):
        run("catch_to_policy", "bad.csv")
    assert says in capsys.readouterr().err


@pytest.mark.slow
def test_catch_to_policy_gives_no_advice_from_a_flat_index(run, capsys, tmp_path):
    rows = [f"{2000 + i},{40 + 5 * i},1" for i in range(20)]
    (tmp_path / "flat.csv").write_text("\n".join(["year,catch,cpue", *rows]))
    with pytest.raises(SystemExit):
        run("catch_to_policy", "flat.csv")
    assert "so give no advice" in capsys.readouterr().err


def test_catch_to_policy_on_a_published_stock(run, capsys, published_data, tmp_path):
    text = published_data("albacore.csv").read_text().replace("index", "Longline")
    (tmp_path / "a$1_$2.csv").write_text(text)
    found = run("catch_to_policy", "--index", "Longline", "a$1_$2.csv", "--initial", "K")
    printed = capsys.readouterr().out
    assert "The index is read from 'Longline'" in printed
    assert "the fitted noise" in printed
    fit = found["fit"]
    K = fit.params["K"]
    assert fit.stock[0] == pytest.approx(K, rel=0.05)
    assert 0.6 < K * (1 - found["rule"](K)["E"]) / fit.msy_stock < 1


def test_bayesian_fit(run):
    pytest.importorskip("numpyro")
    posterior = run("bayesian_fit")["posterior"]
    for name, true in ("r", 0.7), ("K", 200):
        assert abs(posterior[name].mean() - true) < 3 * posterior[name].std() < true / 2


def test_reserve_placement(run):
    found = run("reserve_placement")
    beside = lambda u: np.diff(np.pad(u, 1, mode="edge"), 2)
    flow = lambda t, u: 0.8 * u * (1 - u) + 0.002 * 120**2 * beside(u)
    u, taken = np.ones(120), 0.7 * (abs(found["places"] - 0.5) > 0.1)
    for _ in range(90):
        u = solve_ivp(flow, (0, 1), u, "LSODA", lband=1, uband=1, rtol=1e-9, atol=1e-12).y[:, -1]
        catch, u = (taken * u).mean(), (1 - taken) * u
    assert found["designs"]["catch"][0, -1] == pytest.approx(catch, rel=1e-6)
    mesh = found["right"].collections[0]
    assert mesh.get_array().shape[0] == 120
    assert (np.diff(mesh.get_coordinates()[0, :, 0]) >= 0).all()
    with pytest.raises(ValueError, match="row of cells"):
        imp.plot.heatmap(imp.solve(imp.System(None), (0, 1), 1.0))


def test_forest_fire(run):
    found = run("forest_fire")
    best, exact = found["best"], found["exact"]
    assert best.params["rotation"] == pytest.approx(exact.x, abs=0.7)
    assert best.value == pytest.approx(-exact.fun, abs=4 * best.stderr)
    assert len(found["left"].collections) == 2


def test_bad_years(run):
    random = np.random.default_rng(0)
    for refuge, risk in run("bad_years")["risks"].items():
        B, fell = np.full(100_000, 0.2), False
        for _ in range(50):
            B = B * np.where(random.random(len(B)) < 0.1, 0.5, 1)
            B = 1.5 * B * (1 - B) * (refuge + (1 - refuge) * np.exp(-0.3))
            fell |= B < 0.02
        assert risk == pytest.approx(fell.mean(), abs=0.015)


def test_maturing_pest(run):
    found = run("maturing_pest")
    assert found["longest"] == pytest.approx(found["check"], abs=2e-4)


def test_most_rapid_approach(run):
    rows = run("most_rapid_approach")["rows"]
    assert_allclose(*np.transpose(list(rows.values())), rtol=1e-6)
    assert rows["value"][0] == pytest.approx(0.65070139)


@pytest.mark.slow
def test_rebuilding(run):
    found = run("rebuilding")
    plan, fishery = found["plan"], found["fishery"]
    p, times = fishery.params | plan.params, plan.solution.events.ts
    stocks, start, value = np.full(2, 0.02), 0, 0
    for t, fraction in zip(times, plan(times)["E"], strict=True):
        flow = lambda t, y: [*fishery.flow(t, y[:2], p), fishery.payoff_rate(t, y[:2], p)]
        end = solve_ivp(flow, (start, t), [*stocks, value], "DOP853", rtol=1e-9).y[:, -1]
        stocks, value, start = end[:2], end[2], t
        value += np.exp(-0.03 * t) * (fraction * stocks[1] - found["TRIP"])
        stocks[1] *= 1 - fraction
        assert t < 8 or stocks.sum() > 0.5 - 1e-5
    assert plan.success
    assert start == pytest.approx(25)
    assert plan.value == pytest.approx(value, rel=1e-5)


def test_viability(run):
    """Against the generator of the chain, without the state 0."""
    found, n = run("viability"), np.arange(1, 151)
    moves = np.diag(0.35 * n[:-1], 1) + np.diag((n * (0.2 + 0.004 * n))[1:], -1)
    moves += 0.08 * binom.pmf(n[None], n[:, None], 0.5)
    moves -= np.diag(np.append(0.35 * n[:-1], 0) + n * (0.2 + 0.004 * n) + 0.08)
    assert abs(found["mean"] + np.linalg.solve(moves, np.ones(150))[11]) < 4 * found["error"]
    for released, risks in found["risks"].items():
        alive = np.linalg.matrix_power(expm(5 * moves) @ np.eye(150, k=released), 20)[11].sum()
        assert abs(risks[100] - (1 - alive)) < 4 * np.sqrt(alive * (1 - alive) / 2000)


def test_strategy_evaluation(run):
    found, random = run("strategy_evaluation"), np.random.default_rng(0)
    for i, j in (0, 5), (1, 9):
        x = seen = lowest = np.full(20_000, 0.6)
        climate = total = 0
        for _ in range(40):
            r = 0.5 + climate
            x = x * np.exp(r) / (1 + 0.5 * x * np.expm1(r) / r)
            catch = np.clip(found["shares"][j] * (seen - found["limits"][i]), 0, x / 2)
            x, total = x - catch, total + catch
            seen, lowest = x * random.lognormal(-0.045, 0.3, len(x)), np.minimum(lowest, x)
            climate = 0.7 * climate + 0.12 * np.sqrt(0.51) * random.normal(size=len(x))
        assert found["curves"]["catch"][i, j] == pytest.approx(total.mean() / 40, rel=0.02)
        assert found["curves"]["risk"][i, j] == pytest.approx((lowest < 0.3).mean(), abs=0.06)
