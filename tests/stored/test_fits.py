"""Stored fits of random systems still open, and still give their intervals."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.stored.fits import LEVELS, TIMES
from tests.stored.keep import pickles_of


@pytest.fixture(scope="module")
def pickles():
    return pickles_of("fits-v3")


def test_they_name_no_private_module(pickles):
    for data in pickles.values():
        assert not re.findall(rb"(?:impulsive|continuous)\._[\w.]+", data)


@pytest.mark.parametrize(("method", "error"), [("laplace", 1e-3), ("particle", 0.08)])
def test_a_random_walks_drift(pickles, method, error):
    covariance = 0.16 * np.minimum.outer(TIMES, TIMES) + 0.09 * np.eye(len(TIMES))
    weights = np.linalg.solve(covariance, TIMES)
    drift, reach = weights @ LEVELS / (weights @ TIMES), 1.96 / np.sqrt(weights @ TIMES)
    fit = pickle.loads(pickles[method])
    assert_allclose(fit.interval("drift"), [drift - reach, drift + reach], atol=error)
    assert_allclose(fit.estimate_path().value, fit.states.value)


def test_an_assessment_peels_as_it_did(pickles):
    fit, earlier = (pickle.loads(pickles[name]) for name in ("assessment", "retrospective"))
    assert_allclose(fit.retrospective(1).fits[0].msy, earlier.fits[0].msy, rtol=1e-3)
    assert "end of 2012" in repr(fit)
