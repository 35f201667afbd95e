"""A sea, whose stiff steps are dear, against its cosine modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.fft import dctn, idctn

from impulsive import solve
from tests import coasts

CELLS, DIFFUSION = 64, 0.4
START = np.ones((CELLS, CELLS))
KEPT = 1 - coasts.EFFORT * coasts.fished(START.shape)
_ONE_WAY = 4 * CELLS**2 * np.sin(np.pi * np.arange(CELLS) / (2 * CELLS)) ** 2


def seasonal(t, u, p):
    return p["r"] * jnp.cos(3 * t) * u + p["D"] * coasts.laplacian(jnp, u)


def spread(u, time):
    return idctn(dctn(u) * np.exp(-DIFFUSION * time * (_ONE_WAY[:, None] + _ONE_WAY)))


def exact(t):
    """From the harvest at 1, until the next."""
    return np.exp(coasts.GROWTH * (np.sin(3 * t) - np.sin(3)) / 3) * spread(KEPT, t - 1)


sea = coasts.coast(CELLS, CELLS, flow=seasonal, D=DIFFUSION)


def test_it_is_right_in_far_fewer_steps_than_an_explicit_method_needs():
    found = solve(sea, (1, 1.9), START, dense=True)
    assert (
        found.stats["steps"] + found.stats["rejected"] < 0.9 * DIFFUSION * 8 * CELLS**2 / 3.5 / 10
    )
    assert_allclose(found.y_final, exact(1.9), rtol=1e-7)
    assert_allclose(found.evaluate(1.5), exact(1.5), rtol=1e-7)


def test_a_table_and_a_closed_season_keep_the_long_steps():
    knots, rates = [1, 1.2, 1.5, 2], [0, 1, -1, 0]

    def flow(t, u, p):
        growth = jnp.interp(t, np.array(knots), np.array(rates)) - jnp.where(t > p["r"], 0.5, 0)
        return growth * u + p["D"] * coasts.laplacian(jnp, u)

    tabled = coasts.coast(CELLS, CELLS, flow=flow, D=DIFFUSION)
    final = lambda opens: solve(tabled.replace(r=opens), (1, 1.9), START)
    gained = np.trapezoid([0, 1, -1, -0.2], [1, 1.2, 1.5, 1.9]) - 0.5 * 0.3
    found = final(1.6)
    assert found.stats["steps"] < 0.9 * DIFFUSION * 8 * CELLS**2 / 3.5 / 10
    assert_allclose(found.y_final, np.exp(gained) * spread(KEPT, 0.9), rtol=1e-7)
    slope = jax.grad(lambda opens: final(opens).y_final.sum())(1.6)
    assert slope == pytest.approx(found.y_final.sum() / 2, rel=1e-6)


def test_slopes_in_one_number_and_in_every_cell():
    middle = lambda start, D: solve(sea.replace(D=D), (1, 1.9), start).y_final[32, 32]
    modes = dctn(KEPT) * np.exp(-DIFFUSION * 0.9 * (rates := _ONE_WAY[:, None] + _ONE_WAY))
    change = (exact(1.9) / spread(KEPT, 0.9) * idctn(-0.9 * rates * modes))[32, 32]
    assert jax.grad(middle, 1)(START, DIFFUSION) == pytest.approx(change, rel=1e-5)
    unit = np.zeros_like(START)
    unit[32, 32] = np.exp(coasts.GROWTH * (np.sin(5.7) - np.sin(3)) / 3)
    assert_allclose(jax.grad(middle)(START, DIFFUSION), KEPT * spread(unit, 0.9), atol=1e-9)
