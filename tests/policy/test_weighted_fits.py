"""Weights, several series, missing values, intervals, and fits that are equally good."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from impulsive import System, fit, solve

TIMES = np.linspace(0.5, 6, 12)
NOISE = np.random.default_rng(5).normal(size=(2, 12))
MODEL, BOX = System(None, params={"a": 1, "b": 1}), {"a": (-20, 20), "b": (-5, 5)}
OBSERVED = 2 + 0.5 * TIMES + 0.3 * NOISE[0]


def line(system):
    return system.params["a"] + system.params["b"] * TIMES


def decay(system):
    return system.params["a"] * jnp.exp(-system.params["b"] * TIMES)


def test_weights_against_least_squares():
    weights = 1 / TIMES**2
    found = fit(line, MODEL, OBSERVED, BOX, weights=weights)
    theirs = optimize.least_squares(
        lambda x: (x[0] + x[1] * TIMES - OBSERVED) / TIMES, [1, 1], gtol=1e-14
    )
    variance = 2 * theirs.cost / 12
    assert_allclose(list(found.params.values()), theirs.x, rtol=1e-7)
    assert_allclose(
        found.covariance, variance * np.linalg.inv(theirs.jac.T @ theirs.jac), rtol=1e-6
    )
    assert found.nll == pytest.approx(
        -stats.norm.logpdf(found.residuals, 0, found.sigma * TIMES).sum()
    )


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_each_series_has_a_sigma_of_its_own(kind):
    both = lambda system: {"up": line(system), "down": decay(system), "unused": 0}
    observed = {"up": OBSERVED, "down": 2 * np.exp(-0.5 * TIMES) + 0.01 * NOISE[1]}
    found = fit(both, MODEL, kind(observed), BOX)

    def nll(x):
        predicted = both(MODEL.replace(a=x[0], b=x[1]))
        return sum(
            6 * (np.log(2 * np.pi * np.mean((observed[k] - predicted[k]) ** 2)) + 1)
            for k in observed
        )

    x = np.array(list(found.params.values()))
    theirs = optimize.minimize(
        nll, [2, 0.5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
    )
    assert_allclose([*x, found.nll], [*theirs.x, theirs.fun], rtol=1e-6)
    steps = 1e-5 * np.eye(2)
    hessian = [
        [nll(x + a + b) - nll(x + a - b) - nll(x - a + b) + nll(x - a - b) for a in steps]
        for b in steps
    ]
    assert_allclose(found.covariance, np.linalg.inv(np.array(hessian) / 4e-10), rtol=1e-3)
    assert found.sigma == {
        key: pytest.approx(np.sqrt(np.mean(x**2))) for key, x in found.residuals.items()
    }
    assert found.sigma["up"] > float(found.sigma) == 1 * found.sigma > found.sigma["down"]


def test_a_table_that_is_predicted_as_one_array_is_one_series():
    found = fit(
        lambda s: jnp.stack([line(s)] * 2, 1),
        MODEL,
        pd.DataFrame({"x": OBSERVED, "y": OBSERVED}),
        BOX,
    )
    assert found.sigma == pytest.approx(fit(line, MODEL, OBSERVED, BOX).sigma)


def test_missing_values_however_they_are_marked():
    gap = np.arange(12) == 4
    exact = np.polyfit(TIMES[~gap], OBSERVED[~gap], 1)[0]
    listed = [None if hidden else x for x, hidden in zip(OBSERVED, gap, strict=True)]
    spoilt = np.where(gap, 999, OBSERVED)
    for observed in np.ma.array(spoilt, mask=gap), listed, pd.Series(listed, dtype="Float64"):
        assert fit(line, MODEL, observed, BOX).params["b"] == pytest.approx(exact)
    assert fit(line, MODEL, spoilt, BOX, weights=~gap).params["b"] == pytest.approx(exact)


def test_the_interval_of_a_line_is_students_and_survives_pickling():
    found, theirs = fit(lambda s: line(s), MODEL, OBSERVED, BOX), stats.linregress(TIMES, OBSERVED)
    exact = stats.t.interval(0.9, 10, theirs.slope, theirs.stderr)
    assert_allclose(pickle.loads(pickle.dumps(found)).interval("b", 0.9), exact, rtol=1e-7)
    assert (
        fit(line, MODEL, OBSERVED, BOX | {"b": (0, theirs.slope + 0.01)}).interval("b")[1]
        == theirs.slope + 0.01
    )
    with pytest.raises(ValueError, match="no fitted parameter"):
        found.interval("c")


@pytest.mark.slow
def test_intervals_cover_as_they_claim():
    random, covered = np.random.default_rng(0), []
    for _ in range(120):
        observed = 3 * np.exp(-0.6 * TIMES) + 0.25 * random.normal(size=12)
        low, high = fit(decay, MODEL, observed, BOX, starts=1).interval("b", 0.8)
        covered.append(low < 0.6 < high)
    assert stats.binomtest(sum(covered), len(covered), 0.8).pvalue > 0.05


@pytest.mark.parametrize(("ka", "ke"), [(2.5, 0.1), (0.2, 1)])
def test_of_two_equal_fits_the_nearer_is_returned(ka, ke):
    flow = lambda t, y, p: [-p["ka"] * y[0], p["ka"] * y[0] - p["ke"] * y[1]]
    level = lambda s: solve(s, (0, 6), [100, 0], t_eval=TIMES).ys[:, 1] / s.params["V"]
    truth = System(flow, params={"ka": 1.5, "ke": 0.3, "V": 10})
    box = {"ka": (0.01, 5), "ke": (0.01, 5), "V": (0.5, 50)}
    found = fit(level, truth.replace(ka=ka, ke=ke, V=5), level(truth) + 0.02 * NOISE[0], box)
    assert_allclose(
        [found.params["ka"], found.params["ke"]], [1.5, 0.3][:: 1 if ka > ke else -1], rtol=0.05
    )
    assert "other fits are equally good" in found.message


@pytest.mark.parametrize(
    ("observed", "weights", "says"),
    [
        (OBSERVED, -TIMES, "not negative"),
        (OBSERVED, TIMES[1:], "one weight for each"),
        ({"up": OBSERVED}, {"down": TIMES}, "shaped like observed"),
        (pd.Series(OBSERVED), pd.Series(TIMES, range(1, 13)), "different labels"),
        ({"down": OBSERVED}, None, "returned only the keys"),
    ],
)
def test_bad_input(observed, weights, says):
    with pytest.raises(ValueError, match=says):
        fit(lambda s: {"up": line(s)}, MODEL, observed, BOX, weights=weights)
