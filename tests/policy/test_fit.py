"""Fitting, against linear regression's closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import Every, Jump, System, fit, solve

TIMES = np.linspace(0.1, 5.9, 30)
NOISE = np.random.default_rng(3).normal(size=30)


def regression(x, y):
    design = np.column_stack([np.ones_like(x), x])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, y)
    return coefficients, squares / len(x), squares / len(x) * np.linalg.inv(design.T @ design)


def test_lognormal_noise_and_missing_values_through_jumps():
    halve = Jump(Every(2), lambda t, y, p: y / 2)
    system = System(lambda t, y, p: p["r"] * y, halve, {"r": 2, "start": 1})
    observed = 3e5 * np.exp(0.4 * TIMES + 0.1 * NOISE) / 2 ** (TIMES // 2)
    observed[[3, 17]] = np.nan
    predict = lambda s: solve(s, (0, 6), s.params["start"], t_eval=TIMES).ys
    result = fit(predict, system, observed, {"start": (1, 1e9), "r": (-3, 3)}, noise="lognormal")

    seen = ~np.isnan(observed)
    (log_start, r), variance, covariance = regression(
        TIMES[seen], np.log(observed * 2 ** (TIMES // 2))[seen]
    )
    to_start = np.array([np.exp(log_start), 1])
    assert_allclose(list(result.params.values()), [np.exp(log_start), r], rtol=1e-6)
    assert_allclose(result.covariance, covariance * np.outer(to_start, to_start), rtol=1e-5)
    assert result.stderr["r"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-5)
    assert result.nll == pytest.approx(14 * (np.log(2 * np.pi * variance) + 1))
    assert np.isnan(result.residuals).tolist() == (~seen).tolist()
    assert result.success


LINE = System(None, params={"a": 1, "b": 1, "c": 1})
OBSERVED = 2 + 3 * TIMES + NOISE


def line(system):
    p = system.params
    return p["a"] + p["b"] * p["c"] * TIMES


def test_the_hessian_is_exact_and_not_gauss_newton():
    curve = lambda s: jnp.exp(s.params["a"] * TIMES)
    result = fit(curve, LINE, OBSERVED, {"a": (0, 1)})
    fitted = np.exp(result.params["a"] * TIMES)
    curvature = (TIMES**2 * fitted * (2 * fitted - OBSERVED)).sum()
    assert result.stderr["a"] == pytest.approx(result.sigma / curvature**0.5)


def test_a_parameter_at_a_bound_is_reported():
    result = fit(line, LINE, OBSERVED, {"a": (-9, 9), "b": (0, 2.5)})
    assert result.active == {"b": "upper"}
    assert "b is at its upper bound" in repr(result)
    assert np.isnan(result.stderr["b"])
    assert result.stderr["a"] == pytest.approx(result.sigma / 30**0.5)


def test_parameters_that_only_act_together_are_not_identified():
    with pytest.warns(UserWarning, match="cannot be identified"):
        result = fit(line, LINE, OBSERVED, {"a": (-9, 9), "b": (0.1, 4), "c": (0.1, 4)})
    assert result.unidentified == ("b", "c")
    assert result.stderr["b"] == np.inf
    assert result.stderr["a"] == pytest.approx(
        regression(TIMES, OBSERVED)[2][0, 0] ** 0.5, rel=1e-5
    )


def test_several_starts_find_the_frequency():
    wave = lambda s: jnp.sin(s.params["a"] * TIMES)
    assert fit(wave, LINE, np.sin(7 * TIMES), {"a": (0.5, 10)}).params["a"] == pytest.approx(7)


def test_a_prediction_that_always_fails():
    result = fit(lambda s: -line(s), LINE, OBSERVED + 9, {"a": (0, 1)}, noise="lognormal")
    assert not result.success
    assert "above 0" in result.message


@pytest.mark.parametrize(
    ("observed", "noise", "says"),
    [
        (OBSERVED[:5], "normal", "one prediction for each"),
        (OBSERVED - 9, "lognormal", "Observation 0"),
        (OBSERVED, "poisson", "lognormal"),
        (OBSERVED * np.nan, "normal", "too few"),
        (["a"] * 30, "normal", "must hold numbers"),
    ],
)
def test_bad_input(observed, noise, says):
    with pytest.raises(ValueError, match=says):
        fit(line, LINE, observed, {"a": (0, 9)}, noise=noise)
