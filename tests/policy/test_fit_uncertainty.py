"""Priors, given sigmas, derived values and draws, against closed forms and brute force."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import impulsive as imp

X = np.linspace(0, 4, 12)
DESIGN = np.column_stack([np.ones(12), X])
Y = 1 + 0.5 * X + np.random.default_rng(1).normal(0, 0.3, 12)
LINE = imp.System(None, params={"a": 0.0, "b": 1.0, "s": 1.0})
BOUNDS = {"a": (-10, 10), "b": (-10, 10)}


def line(system):
    return system.params["a"] + system.params["b"] * X


@pytest.mark.parametrize("prior", [stats.norm(0.2, 0.1), lambda b: -((b - 0.2) ** 2) / 0.02])
def test_a_normal_prior_and_a_known_sigma_give_the_conjugate_posterior(prior):
    found = imp.fit(line, LINE, Y, BOUNDS, priors={"b": prior}, sigma=0.3)
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / 0.09 + np.diag([0, 100]))
    mean = covariance @ (DESIGN.T @ Y / 0.09 + [0, 20])
    assert found.success
    assert found.sigma == 0.3
    assert_allclose(list(found.params.values()), mean, rtol=1e-6)
    assert_allclose(found.covariance, covariance, rtol=1e-5)
    assert_allclose(found.nll, -stats.norm.logpdf(Y, DESIGN @ mean, 0.3).sum(), rtol=1e-6)
    interval = stats.norm.interval(0.95, mean[1], covariance[1, 1] ** 0.5)
    assert_allclose(pickle.loads(pickle.dumps(found)).interval("b"), interval, rtol=1e-5)


def test_a_free_sigma_is_the_same_as_an_estimated_one():
    named = imp.fit(line, LINE, Y, BOUNDS | {"s": (0, 5)}, sigma="s")
    plain = imp.fit(line, LINE, Y, BOUNDS)
    assert_allclose([named.params["s"], named.sigma], plain.sigma, rtol=1e-6)
    assert_allclose(named.nll, plain.nll, rtol=1e-9)
    assert_allclose(named.covariance[:2, :2], plain.covariance, rtol=1e-5)
    assert_allclose(named.stderr["s"], plain.sigma / np.sqrt(24), rtol=1e-5)
    assert_allclose(named.interval("b"), plain.interval("b"), rtol=1e-5)


def test_a_skewed_prior_with_an_estimated_sigma():
    prior = stats.lognorm(0.2, scale=0.3)
    found = imp.fit(line, LINE, Y, BOUNDS, priors={"b": prior})
    cost = lambda x: 6 * np.log(np.mean((Y - DESIGN @ x) ** 2)) - prior.logpdf(x[1])
    best = optimize.minimize(cost, [1, 0.4], method="Nelder-Mead", tol=1e-12).x
    assert_allclose(list(found.params.values()), best, rtol=1e-5)
    moves = 1e-4 * np.eye(2)
    twist = lambda a, b: sum(i * j * cost(best + i * a + j * b) for i in (-1, 1) for j in (-1, 1))
    hessian = np.array([[twist(a, b) for a in moves] for b in moves]) / 4e-8
    assert_allclose(found.covariance, np.linalg.inv(hessian), rtol=1e-3)


def test_the_edge_of_a_priors_support_is_a_bound():
    found = imp.fit(line, LINE, Y, BOUNDS, priors={"b": stats.uniform(0, 0.25)})
    assert found.params["b"] == 0.25
    assert found.active == {"b": "upper"}
    with pytest.warns(UserWarning, match="b at its bound"):
        assert (found.draws(5)["b"] == 0.25).all()
    with pytest.warns(UserWarning, match="its error is NaN"):
        both = found.estimate(lambda system: jnp.array([system.params[x] for x in "ab"]))
    assert np.isfinite(both.stderr).tolist() == [True, False]


def test_the_band_of_a_line_is_students():
    found = imp.fit(line, LINE, Y, BOUNDS)
    band = found.estimate(line, level=0.9)
    errors = np.sqrt(np.diag(DESIGN @ found.covariance @ DESIGN.T))
    reach = stats.t.ppf(0.95, 10) * np.sqrt(12 / 10) * errors
    assert_allclose(band.value, line(found.system))
    assert_allclose(band.stderr, errors, rtol=0.01)
    assert_allclose([band.high - band.value, band.value - band.low], [reach, reach], rtol=0.03)
    plain = found.estimate(lambda system: {"slope": float(np.asarray(system.params["b"]))})
    assert_allclose(plain.stderr["slope"], found.stderr["b"], rtol=0.01)


def test_draws_keep_to_their_bounds_and_feed_an_ensemble():
    found = imp.fit(line, LINE, Y, BOUNDS)
    draws = found.draws(20_000, seed=3)
    assert_allclose(np.cov(draws["a"], draws["b"]), found.covariance, rtol=0.05)
    assert np.array_equal(found.draws(4)["a"], found.draws(4)["a"])
    top = found.params["b"] + 0.01
    assert imp.fit(line, LINE, Y, BOUNDS | {"b": (0, top)}).draws(500)["b"].max() <= top
    ramp = imp.System(lambda t, y, p: p["b"], params=found.params)
    runs = imp.ensemble(ramp, (0, 2), lambda p: p["a"], draws=(few := found.draws(50)))
    assert_allclose(runs.y_final, few["a"] + 2 * few["b"])
    table = found.to_dataframe()
    assert table.loc["b"].tolist() == [found.params["b"], found.stderr["b"]]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_interval_where_a_threshold_makes_the_likelihood_step(seed):
    times = np.linspace(0.25, 15, 60)

    def exact(r, K):
        first = np.log(2 * (K - 30) / (K - 60)) / r
        return K / (1 + (K / 30 - 1) * np.exp(-r * (times % first)))

    halving = imp.Jump(imp.When(lambda t, x, p: x - 60, direction=1), lambda t, x, p: x / 2)
    flow = lambda t, x, p: p["r"] * x * (1 - x / p["K"])
    stock = imp.System(flow, [halving], {"r": 0.5, "K": 100.0})
    predict = lambda system: imp.solve(system, (0, 15), 30.0, t_eval=times).ys
    observed = exact(0.5, 100) * np.random.default_rng(seed).lognormal(0, 0.1, 60)
    found = imp.fit(predict, stock, observed, {"r": (0.1, 2), "K": (65, 300)}, noise="lognormal")

    K, period = np.meshgrid(np.geomspace(65, 300, 300), np.linspace(2.4, 2.6, 600))
    r = np.log(2 * (K - 30) / (K - 60)) / period
    costs = 30 * np.log(np.mean(np.log(observed / exact(r[..., None], K[..., None])) ** 2, -1))
    assert 60 * np.log(found.sigma) < costs.min() + 0.01
    inside = r[costs <= 60 * np.log(found.sigma) + 30 * np.log1p(stats.t.ppf(0.975, 58) ** 2 / 58)]
    assert_allclose(found.interval("r"), [inside.min(), inside.max()], atol=0.02 * np.ptp(inside))
    assert not found.unidentified


@pytest.mark.filterwarnings("ignore:The 3 points")
def test_a_short_series_does_not_take_over(published_data):
    records = pd.read_csv(published_data("albacore.csv"))
    catches, some = records["catch"].to_numpy(), np.array([0, 6, 22])

    def predict(system):
        p, stocks = system.params, [system.params["K"]]
        for catch in catches[:-1]:
            stocks.append(stocks[-1] * (1 + p["r"] * (1 - stocks[-1] / p["K"])) - catch)
        return {"long": p["q"] * jnp.array(stocks), "short": p["q2"] * jnp.array(stocks)[some]}

    system = imp.System(None, params={"r": 0.3, "K": 250.0, "q": 0.25, "q2": 0.25})
    bounds = {"r": (0.01, 2), "K": (50, 5000), "q": (1e-3, 10), "q2": (1e-3, 10)}
    truth = predict(system.replace(r=0.32, K=243.0))["short"]
    warned = 0
    for seed in range(4):
        short = truth * np.random.default_rng(seed).lognormal(0, 0.15, 3)
        observed = {"long": records["index"], "short": short}
        found = imp.fit(predict, system, observed, bounds, noise="lognormal")
        assert_allclose(found.params["r"] * found.params["K"] / 4, 19.5, rtol=0.05)
        assert found.sigma["short"] > 0.04
        warned += "too few to estimate its sigma" in found.message
    assert warned


def test_a_series_that_can_only_be_matched_exactly_is_a_warning():
    predict = lambda system: {"long": line(system), "lone": system.params["s"] * np.ones(1)}
    with pytest.warns(UserWarning, match="'lone' are too few to estimate its sigma"):
        imp.fit(predict, LINE, {"long": Y, "lone": [2.0]}, BOUNDS | {"s": (0, 5)})


def test_one_random_run_is_a_warning():
    noisy = imp.System(lambda t, x, p: -p["k"] * x, params={"k": 1.0}, noise=lambda t, x, p: 0.1)
    predict = lambda system: imp.solve(system, (0, 4), 3.0, t_eval=X, seed=1, dt=0.5).ys
    with pytest.warns(UserWarning, match="one run of a random system.*fit_state_space"):
        imp.fit(predict, noisy, 3 * np.exp(-X), {"k": (0.1, 3)}, starts=1)


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"priors": {"b": stats.uniform(20, 1)}}, "prior of b is 0 everywhere"),
        ({"priors": {"b": lambda b: -np.inf}}, "prior of b is 0 everywhere"),
        ({"priors": {"s": stats.norm()}}, "no free parameter 's'"),
        ({"priors": {"b": stats.norm}}, "with its numbers given"),
        ({"priors": {"b": (0, 1)}}, "with its numbers given"),
        ({"sigma": 0}, "above 0"),
        ({"sigma": "b"}, "must not be negative"),
        ({"sigma": "sd"}, "no parameter 'sd'"),
        ({"sigma": {"x": 1}}, "names the series"),
        ({"sigma": [1, 2]}, "fits observations of shape"),
    ],
)
def test_bad_input(options, says):
    with pytest.raises((ValueError, TypeError), match=says):
        imp.fit(line, LINE, Y, BOUNDS, **options)
