"""Large and lagged long runs that a release stored still open, and still evaluate."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import impulsive as imp
from tests.stored.keep import opened
from tests.stored.long_runs import RATES

STOCK = imp.System(
    lambda t, x, p: p["r"] * x * (1 - imp.past(x, 0.7)),
    imp.Jump(imp.Every(1), lambda t, x, p: 0.7 * x),
    {"r": 1.0},
)


@pytest.fixture(scope="module", params=["as stored", "stored again"])
def stored(request):
    found = opened("long-runs-38ebf59")
    return found if request.param == "as stored" else pickle.loads(pickle.dumps(found))


def test_large_ones(stored):
    orbit, start = stored["large orbit"], 1 / (1 - np.exp(-RATES))
    assert_allclose(orbit.evaluate(0.5), start * np.exp(-RATES / 2), rtol=1e-9)
    assert_allclose(orbit.multipliers, np.exp(-RATES), rtol=1e-8)
    assert_allclose(orbit.solution().payoff, (start - 1).sum(), rtol=1e-9)
    assert_allclose(stored["large orbit with leading"].exponents, -RATES[:2], rtol=1e-7)
    assert_allclose(stored["large equilibrium"].eigenvalues, -RATES)
    assert_allclose(stored["large equilibrium with leading"].eigenvalues, -RATES[:2])
    assert_allclose(stored["large attractor"].ys[1], start, rtol=1e-8)


def test_lagged_ones(stored):
    late = lambda r: imp.solve(STOCK.replace(r=r), (0, 100), 0.5, t_eval=[99.4], rtol=1e-11).ys[0]
    orbit, batch = stored["lagged orbit"], stored["batch of lagged orbits"]
    assert_allclose(orbit.evaluate(0.4), late(1), rtol=1e-8)
    assert_allclose(orbit.max(), orbit.y0 / 0.7, rtol=1e-8)
    fresh = imp.periodic_orbit(STOCK, 0.5)
    assert_allclose(orbit.multipliers[:2], fresh.multipliers[:2], rtol=1e-6)
    assert_allclose(batch.evaluate(0.4), [late(1), late(1.1)], rtol=1e-8)
    assert_allclose(stored["lagged equilibrium"].eigenvalues[0], lambertw(-0.7) / 0.7)
    assert_allclose(stored["lagged attractor"].ys, orbit.y0, rtol=1e-6)
    assert "multipliers" in repr(orbit)
