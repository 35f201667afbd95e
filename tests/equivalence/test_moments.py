"""A sample of the random linear systems, and that the comparison can fail."""

import pytest

from tests.equivalence import moments


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 8])
def test_an_ensemble_has_the_exact_moments(seed):
    assert moments.disagreement(seed) is None


def test_a_noise_that_is_a_fifth_too_loud_is_found(monkeypatch):
    usual = moments.own_noises
    monkeypatch.setattr(moments, "own_noises", lambda t, y, p: 1.2 * usual(t, y, p))
    assert moments.disagreement(0)
