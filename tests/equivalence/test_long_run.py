"""A quick sample of `long_run.py`."""

import pytest

from tests.equivalence import long_run

KINDS = ["ordinary", "slow", "total", "drifting", "tiny", "threshold"]


def seed_of(family, kind):
    return next(seed for seed in range(100) if long_run.drawn(family, seed)[0] == kind)


@pytest.mark.parametrize(
    "family",
    [pytest.param(x, marks=[pytest.mark.slow] * (x == "slide")) for x in long_run.FAMILIES],
)
@pytest.mark.parametrize(
    "spellings",
    [["41 states", "lagged"], pytest.param(long_run.SPELLINGS, marks=pytest.mark.slow)],
    ids=["some", "all"],
)
def test_status_stability_and_state(family, spellings):
    for kind in KINDS:
        long_run.check_states(family, seed_of(family, kind), spellings)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["rest", "slide", "orbit"])
def test_derivatives(family):
    for kind in "ordinary", "total":
        long_run.check_derivatives(
            family, seed_of(family, kind), ["plain", "41 states", "lagged", "jit"]
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["rest", "orbit"])
def test_branches(family):
    long_run.check_branches(
        family, seed_of(family, "ordinary"), ["41 states", "201 states", "lagged"]
    )
