"""Estimates know their errors, and say when they answer another question than was asked."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import impulsive as imp
from impulsive import AtRate, Every, Jump, System, When, ensemble
from impulsive._integrate.chance import step_size

final = lambda run: run.y_final
square = lambda run: run.y_final**2
decay = System(lambda t, x, p: -p["r"] * x, params={"r": 1.0}, noise=lambda t, x, p: 1.0)


def test_the_bias_of_a_long_step():
    """A step h, with its noise at the middle, holds the variance at h / (2 sinh h)."""
    runs = ensemble(decay, (0, 64), 0, n=20_000, dt=1.0)
    assert runs.bias(square) == pytest.approx(1 / (2 * np.sinh(1)) - 0.5, rel=0.25)
    assert abs(ensemble(decay, (0, 8), 0, n=2000).bias(square)) < 0.005


def test_there_is_no_bias_without_noise():
    births = System(None, Jump(AtRate(1.0), lambda t, n, p: n + 1))
    assert ensemble(births, (0, 1), 0, n=10).bias(final) == 0


def test_the_ensembles_own_check_finds_a_step_that_was_chosen_badly(monkeypatch):
    monkeypatch.setattr(step_size, "_RESOLVED", 2.0)
    monkeypatch.setenv("IMPULSIVE_CACHE_DIR", "")
    system = System(lambda t, x, p: -x + 0 * jnp.tanh(x), noise=lambda t, x, p: 1.0)
    with pytest.warns(UserWarning, match="Pass dt=") as caught:
        ensemble(system, (0, 128), 0, n=20_000)
    dt = float(str(caught[0].message).partition("dt=")[2].partition(",")[0])
    assert dt / (2 * np.sinh(dt)) == pytest.approx(0.5, rel=0.01)


def test_a_stiff_coast_that_cannot_be_resolved_says_so():
    flow = lambda t, u, p: 1e4 * jnp.diff(jnp.pad(u, 1, "edge"), 2) - u
    with pytest.warns(UserWarning, match="dt="):
        imp.solve(System(flow, noise=lambda t, u, p: 0.1 + 0 * u), (0, 1), np.ones(1024), seed=0)


def test_a_search_over_runs_that_end_is_no_success():
    crash = Jump(When(lambda t, x, p: x - 0.1), terminal=True)
    system = System(decay.flow, crash, {"r": 0.1}, noise=lambda t, x, p: 0.2 * x)
    runs = lambda system: ensemble(system, (0, 30), 1, n=200, t_eval=np.arange(31))
    safe = lambda system: 0.5 - runs(system).mean(lambda run: run.ys.min() < 0.2)
    with pytest.warns(UserWarning, match="hold"):
        best = imp.maximize(lambda s: s.params["r"], system, {"r": (0, 0.2)}, constraints=[safe])
    assert not best.success
    assert "hold" in best.message


rates = {"r": np.random.default_rng(0).uniform(0.5, 1.5, 200)}
left = lambda system: ensemble(system, (0, 1), 1, draws=rates).mean(final)


def test_moving_a_parameter_that_the_draws_set():
    with pytest.warns(UserWarning, match="sweep or a search moves 'r'"):
        imp.sweep(left, decay, {"r": [1, 2]})
    with pytest.warns(UserWarning, match="derivative moves 'r'"):
        jax.grad(lambda r: left(decay.replace(r=r)))(1.0)


def test_a_search_counts_that_the_draws_are_a_sample():
    catch = Jump(Every(1), payoff=lambda t, x, p: p["E"] * (p["r"] - p["E"]))
    system = System(None, catch, {"r": 1.0, "E": 0.1}, noise=lambda t, x, p: 0.01)
    runs = lambda system: ensemble(system, (0, 1), 1, draws=rates)
    paid = lambda run: run.payoff
    best = imp.maximize(lambda system: runs(system).mean(paid), system, {"E": (0, 1)})
    assert best.stderr == pytest.approx(runs(best.system).stderr(paid), rel=0.3)


def test_the_errors_of_elasticities():
    """Births at the rate b: the elasticity is 1, and its estimate's variance (2 + 1 / b) / n."""
    births = System(None, Jump(AtRate("b"), lambda t, n, p: n + 1), {"b": 1.0})
    size = lambda n: lambda system: ensemble(system, (0, 1), 0, n=n).mean(final)
    found = imp.elasticities(size(10_000), births)
    assert 0.007 < found.stderr["b"] < 0.03
    assert abs(found["b"] - 1) < 4 * found.stderr["b"]
    assert pickle.loads(pickle.dumps(found)).stderr == found.stderr
    with pytest.warns(UserWarning, match="uncertain: 'b'"):
        imp.elasticities(size(30), births)


def test_a_fan_of_a_function_of_each_runs_parameters(figures):
    runs = ensemble(decay, (0, 1), 1, draws=rates, t_eval=[0, 1])
    median = imp.plot.fan(runs, lambda x, p: x * p["r"]).lines[0].get_ydata()
    assert median == pytest.approx(np.median(runs.ys * rates["r"][:, None], 0))


def test_sorting_or_binning_the_nan_of_ended_runs():
    crash = Jump(When(lambda t, x, p: x), terminal=True)
    runs = ensemble(System(None, crash, noise=decay.noise), (0, 2), 0.5, n=20, t_eval=[0, 1, 2])
    for fn in lambda run: jnp.sort(run.ys)[0], lambda run: jnp.digitize(run.ys, np.ones(1)):
        with pytest.warns(UserWarning, match="hold"):
            runs.mean(fn)
    assert runs.mean(lambda run: jnp.nanmedian(run.ys)) > 0
