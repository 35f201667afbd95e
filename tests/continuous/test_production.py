"""fit_production, against spict's published fit and against stocks whose truth is known."""

import pickle
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import continuous
from continuous import fit_production
from tests.continuous.stocks import simulated

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

width = lambda low, high: np.log(high / low)


@cache
def assessed(path):
    table = pd.read_csv(path)
    return fit_production(table["year"], table["catch"], table["index"])


def test_albacore_agrees_with_spict(published_data):
    fit = assessed(published_data("albacore.csv"))
    assert fit.success
    assert_allclose([fit.msy, fit.params["K"]], [22.58, 201.5], rtol=0.03)
    assert_allclose(width(*fit.intervals["msy"]), width(17.1, 29.9), rtol=0.25)
    names = "shape", "stock_noise", "fishing_noise", "index_error", "catch_error"
    published = 0.688, 0.0128, 0.367, 0.109, 0.0445
    assert_allclose([fit.params[name] for name in names], published, rtol=0.05)
    published = {"relative_stock": (0.93, 0.30, 2.94), "relative_harvest_rate": (1.2, 0.29, 5.03)}
    for name, (value, *ends) in published.items():
        last, in_last_year = fit.final[name], [end[-1] for end in fit.intervals[name]]
        assert_allclose([last.value, getattr(fit, name)[-1]], value, rtol=0.1)
        assert_allclose([width(last.low, last.high), width(*in_last_year)], width(*ends), rtol=0.25)
    assert_allclose(fit.harvest_rate, fit.catches / fit.stock, rtol=0.05)
    assert "B/B_MSY, end of 1989" in repr(fit)


def test_albacores_retrospective_agrees_with_spict(published_data):
    fit = pickle.loads(pickle.dumps(assessed(published_data("albacore.csv"))))
    found = fit.retrospective(4)
    assert [peel.years[-1] for peel in found.fits] == [1988, 1987, 1986, 1985]
    rho = found.rho["relative_stock"], found.rho["relative_harvest_rate"]
    assert_allclose(rho, [-0.36, 0.72], atol=0.05)
    with pytest.raises(ValueError, match="fewer peels than 20"):
        fit.retrospective(20)


@pytest.mark.slow
def test_swordfish_with_all_its_indices(published_data):
    paths = [published_data(f"swordfish_{part}.csv") for part in ("catch", "cpue")]
    table = continuous.read_records(paths)
    with pytest.warns(UserWarning, match="say little of the MSY"):
        fit = fit_production(table["year"], table["catch"], table.iloc[:, 2:])
    assert fit.success
    assert list(fit.q) == list(table)[2:]
    low, high = fit.intervals["msy"]
    assert low < table["catch"][-20:].mean() < high < 10 * low
    surprises = np.concatenate([fit.residuals[name] for name in fit.q])
    assert np.isfinite(surprises).sum() == table.iloc[:, 2:].count().sum()
    assert 0.8 < np.nanstd(surprises) < 1.25


@pytest.mark.usefixtures("figures")
def test_two_indices_at_their_own_times_follow_the_true_stock():
    years, catches, (early, late), path = simulated(1, errors=(0.05, 0.1), timing=(0, 0.7))
    early[:10] = np.nan
    indices = {"early": 1e6 * early, "late": late}
    fit = fit_production(years, catches, indices, shape=2, timing={"late": 0.7, "early": 0})
    stock = path[:-1:50]
    low, high = fit.intervals["relative_stock"]
    assert ((low < stock / 500) & (stock / 500 < high)).mean() > 0.8
    assert np.std(np.log(fit.stock / stock)) < 0.07
    assert fit.q["early"] / fit.q["late"] == pytest.approx(1e6, rel=0.06)
    assert_allclose([fit.msy, fit.msy_stock], np.array([fit.r / 4, 0.5]) * fit.params["K"])
    assert fit.params["stock_noise"] == pytest.approx(0.1, rel=0.5)
    assert np.isnan(fit.residuals["early"][:10]).all()
    assert 0.6 < np.std(fit.residuals["late"]) < 1.3
    left, right = plt.subplots(1, 2)[1]
    assert len(continuous.plot_fit(fit, ax=left).lines) == 3
    assert continuous.plot_kobe(fit, ax=right).get_xlim()[1] >= fit.relative_stock.max()


def test_units_do_not_matter_and_a_prior_pulls():
    years, catches, (index,), _ = simulated(2, years=25)
    priors = {"r": stats.lognorm(0.02, scale=0.55), "initial": lambda x: -(((x - 0.9) / 0.05) ** 2)}
    fit = fit_production(years, catches, index, shape=1, priors=priors)
    assert fit.r == pytest.approx(0.55, rel=0.04)
    assert fit.msy == pytest.approx(fit.r * fit.params["K"] / np.e)
    other = fit_production(
        years[::-1], 1e6 * catches[::-1], 1e-4 * index[::-1], shape=1, priors=priors
    )
    assert_allclose(other.intervals["msy"], 1e6 * np.array(fit.intervals["msy"]), rtol=2e-3)
    assert_allclose(other.relative_stock, fit.relative_stock, rtol=1e-3)
    assert pickle.loads(pickle.dumps(fit)).msy == fit.msy


def test_a_closed_year_has_no_fishing_and_a_missing_one_is_estimated():
    years, catches, (index,), _ = simulated(1, years=25)
    true = catches[12]
    catches[[0, 12]] = 0, np.nan
    with pytest.warns(UserWarning, match=r"catches for \[2002\] are missing"):
        fit = fit_production(years, catches, index, shape=2)
    assert fit.fishing[0] == fit.harvest_rate[0] == 0
    assert fit.harvest_rate[12] * fit.stock[12] == pytest.approx(true, rel=0.35)


def test_records_without_contrast_are_a_warning():
    years = np.arange(20)
    catches, index = np.random.default_rng(0).lognormal(0, 0.2, (2, 20))
    with pytest.warns(UserWarning, match="say little of the MSY"):
        fit = fit_production(years, catches, index, shape=2)
    assert "say little of the MSY" in repr(fit)


@pytest.mark.parametrize("count", [4, pytest.param(200, marks=pytest.mark.slow)])
def test_the_intervals_cover_the_truth(count):
    """Of 200 stocks, 90 % must be covered. Of a few, one may be missed.

    Every other one has a precise index, where the stock's own noise matters most.
    """
    missed = 0
    for seed in range(1000, 1000 + count):
        random = np.random.default_rng(seed + 10**6)
        drawn = random.uniform(0.2, 0.7), random.uniform(0.1, 0.3), random.integers(25, 46)
        r, error, span = drawn if seed % 2 else (0.4, 0.1, 35)
        years, catches, (index,), _ = simulated(seed, r=r, errors=(error,), years=int(span))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            low, high = fit_production(years, catches, index).intervals["msy"]
        missed += not low < 250 * r < high
    assert missed <= max(0.1 * count, 1)


YEARS, CATCHES, (INDEX,), _ = simulated(0, years=12)


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"indices": INDEX[1:]}, "differ in length"),
        ({"indices": {"a": INDEX, "b": -INDEX}}, "index 'b' for 1990 is -"),
        ({"indices": np.nan * INDEX}, "too few points"),
        ({"indices": {}}, "at least one index"),
        ({"catches": 0 * CATCHES}, "no catch before"),
        ({"years": np.r_[YEARS[:-1], 1990]}, "1990 is repeated"),
        ({"shape": 0}, "shape must be a number above 0"),
        ({"timing": 6}, "share of the year"),
        ({"timing": {"other": 0.5}}, "one for each of"),
        ({"priors": {"R": stats.norm()}}, "no 'R' to have a prior"),
        ({"priors": {"K": stats.uniform(1e9, 1)}}, "prior of K is 0 everywhere"),
        ({"priors": {"r": stats.uniform(-2, 1)}}, "prior of r is 0 everywhere"),
        ({"priors": {"shape": stats.lognorm(1)}, "shape": 2}, "cannot have a prior"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(changes, says):
    with pytest.raises(ValueError, match=says):
        fit_production(**({"years": YEARS, "catches": CATCHES, "indices": INDEX} | changes))
