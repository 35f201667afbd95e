"""Fitting a stock to catch records."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from continuous import fit_schaefer


@pytest.mark.parametrize(
    ("name", "removal", "initial", "params", "nll"),
    [
        ("yellowfin", "discrete", "free", [0.2349, 2106824, 2257885], -7.934055),
        ("abalone", "discrete", "free", [0.38948, 9128.5, 3384.98], -41.37511),
        ("albacore", "discrete", "K", [0.31972, 243.37], -18.0555),
        ("albacore", "pulse", "K", [0.34166, 234.59], -18.5108),
        ("albacore", "continuous", "K", [0.32656, 238.56], -17.620137),
    ],
)
def test_published_stocks(published_data, name, removal, initial, params, nll):
    table = pd.read_csv(published_data(f"{name}.csv"))
    found = fit_schaefer(
        table["year"], table["catch"], table["index"], removal=removal, initial=initial
    )
    assert found.success
    assert_allclose(list(found.params.values()), params, rtol=2e-3)
    assert found.nll == pytest.approx(nll, abs=1e-3)


YEARS = np.arange(1990, 2013)
RATES = np.interp(YEARS, [1990, 2000, 2005, 2012], [0.05, 0.4, 0.1, 0.1])


def synthetic(seed, sigma=0.1):
    """r = 0.4, K = 1000, q = 0.01, fished down and left to recover."""
    stock = [1000.0]
    for rate in RATES[:-1]:
        stock.append(stock[-1] * (1 + 0.4 * (1 - stock[-1] / 1000) - rate))
    noise = np.random.default_rng(seed).normal(0, sigma, len(YEARS))
    return RATES * stock, 0.01 * np.array(stock) * np.exp(noise)


def test_exact_records_give_the_truth_back():
    catches, index = synthetic(0, sigma=0)
    found = fit_schaefer(YEARS, catches, index, removal="discrete")
    assert_allclose([*found.params.values(), found.q, found.msy], [0.4, 1000, 0.01, 100], rtol=1e-7)
    assert_allclose(found.relative_stock, index / 5, rtol=1e-7)
    assert_allclose(found.relative_harvest_rate, RATES / 0.2, rtol=1e-7)
    assert "B/B_MSY in 2012" in repr(found)


def test_units_order_and_gaps_do_not_matter():
    catches, index = synthetic(1)
    index[[0, 7, 22]] = np.nan
    first = fit_schaefer(YEARS, catches, index)
    table = pd.DataFrame({"year": YEARS, "catch": 1e-7 * catches, "index": 1e9 * index}).sample(
        frac=1, random_state=0
    )
    second = fit_schaefer(table["year"], list(table["catch"]), table["index"].astype("Float64"))
    assert_allclose(
        [second.params["r"], second.msy, second.q],
        [first.params["r"], 1e-7 * first.msy, 1e16 * first.q],
        rtol=1e-6,
    )
    assert_allclose(second.intervals["r"], first.intervals["r"], rtol=1e-5)
    assert np.isnan(second.residuals).tolist() == np.isnan(index).tolist()


@pytest.mark.slow
def test_intervals_cover_the_truth_as_often_as_they_should():
    truth, runs = {"r": 0.4, "K": 1000, "q": 0.01, "msy": 100}, 200
    fits = [fit_schaefer(YEARS, *synthetic(seed), removal="discrete") for seed in range(runs)]
    for name, value in truth.items():
        covered = np.mean([f.intervals[name][0] <= value <= f.intervals[name][1] for f in fits])
        assert abs(covered - 0.95) <= 2.6 * (0.95 * 0.05 / runs) ** 0.5, name


@pytest.mark.parametrize(
    ("column", "value", "says"),
    [
        ("years", 1994, "1994 is repeated"),
        ("years", 2013, "1995 is missing"),
        ("years", np.nan, "row 6"),
        ("catches", None, "catch for 1995 is missing"),
        ("catches", -1, "catch for 1995 is -1"),
        ("catches", "1,200", "catch for 1995 is text"),
        ("index", 0, "index for 1995 is 0"),
        ("index", "n/a", "index for 1995 is text"),
    ],
)
def test_a_bad_record_names_its_year(column, value, says):
    records = dict(
        zip(["years", "catches", "index"], map(list, [YEARS, *synthetic(0)]), strict=True)
    )
    records[column][5] = value
    with pytest.raises(ValueError, match=says):
        fit_schaefer(**records)


def test_too_few_points():
    with pytest.raises(ValueError, match="too few points"):
        fit_schaefer([2000, 2001, 2002, 2003], [1, 2, 3, 4], [3, np.nan, 2, 1])


def test_years_as_text_or_dates_and_series_by_their_labels():
    catches, index = synthetic(0)
    expected = fit_schaefer(YEARS, catches, index).params
    dates = pd.to_datetime([f"{year}-06-30" for year in YEARS])
    for years in list(map(str, YEARS)), dates, dates.to_numpy():
        assert fit_schaefer(years, catches, index).params == pytest.approx(expected)
    catches, index = pd.Series(catches, YEARS), pd.Series(index, YEARS)
    assert fit_schaefer(YEARS, catches, index[::-1]).params == pytest.approx(expected)
    with pytest.raises(ValueError, match="different labels"):
        fit_schaefer(YEARS, catches, index.reset_index(drop=True))


def test_a_constant_index_says_that_the_msy_is_not_known():
    with pytest.warns(UserWarning, match=r"MSY is not known.*K is at its upper bound"):
        found = fit_schaefer(YEARS, synthetic(0)[0], np.ones(len(YEARS)))
    assert "MSY is not known" in repr(found)
