"""Fits where the curvature at one point, or one path, does not tell the whole story."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from continuous._records import checked_records
from impulsive import Every, Jump, System, fit, fit_state_space

LINE = System(None, params={"a": 1.0, "c": 5.0})
level = lambda system: system.params["a"] + np.zeros(3)


def test_a_path_with_two_peaks_is_left_to_particles():
    random, normals = np.random.default_rng(1), stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    seen = (random.normal(size=12) + 0.3) ** 2 + 0.3 * random.normal(size=12)
    draw = lambda t, x, p, rng: rng.normal()
    fresh = Jump(Every(1), lambda t, x, p, z: p["a"] * (z + 0.3) ** 2, draw=draw)
    given = 0.0, np.arange(1, 13), lambda t, x, p: x, seen, {"a": (0.1, 5)}
    found = fit_state_space(System(None, fresh, {"a": 1.0}), *given, t0=0.5, sigma=0.3)
    chances = stats.norm.pdf(seen[:, None], found.params["a"] * (normals + 0.3) ** 2, 0.3)
    assert found.nll == pytest.approx(-np.log(chances.mean(1)).sum(), abs=0.3)


def test_draws_of_what_only_its_prior_tells_of():
    prior = stats.lognorm(0.5, scale=5)
    found = fit(
        level, LINE, [1, 2, 3], {"a": (0, 9), "c": (0.01, 100)}, sigma=1, priors={"c": prior}
    )
    shares = [0.05, 0.5, 0.95]
    assert np.quantile(found.draws(20_000)["c"], shares) == pytest.approx(
        prior.ppf(shares), rel=0.03
    )


def test_an_estimate_on_a_corner_of_its_prior():
    with pytest.warns(UserWarning, match="corner of its prior"):
        fit(level, LINE, [1, 2, 3], {"a": (0, 9)}, sigma=1, priors={"a": stats.laplace(1.9, 0.2)})


def test_a_column_that_is_labelled_by_year():
    years, index = [2001, 2002, 2003], pd.Series([3.0, 2, 1], [2003, 2002, 2001])
    assert list(checked_records(years, [1, 1, 1], index, 1).abundance) == [1, 2, 3]
    with pytest.raises(ValueError, match="other years"):
        checked_records(years, [1, 1, 1], index.set_axis([2002, 2003, 2004]), 1)


def test_a_chance_along_the_path_and_series_in_other_orders():
    walk, bounds = (
        System(lambda t, x, p: p["a"], params={"a": 0.0}, noise=lambda t, x, p: 1.0),
        {"a": (-3, 3)},
    )
    seen = pd.Series([0.5, 1.0, 2.0])
    found = fit_state_space(walk, 0.0, [1, 2, 3], lambda t, x, p: x, seen, bounds, t0=0, sigma=1)
    with pytest.raises(ValueError, match="yes or no"):
        found.estimate_path(lambda t, x, p: x < 1)
    both = lambda t, x, p: {"u": x, "v": x}
    with pytest.raises(ValueError, match="different labels"):
        fit_state_space(walk, 0.0, [1, 2, 3], both, {"u": seen, "v": seen[::-1]}, bounds)
