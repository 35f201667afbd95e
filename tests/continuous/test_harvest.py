"""Growth and continuous harvest."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from continuous import Logistic, Malthus, Quota, Schaefer
from impulsive import equilibrium, maximize, solve


@pytest.mark.parametrize(
    "model",
    [Malthus(0.3, 0.1), Logistic(0.8, 100), *(Schaefer(0.8, 100, 0.1, E) for E in (3, 8, 10))],
    ids=repr,
)
def test_trajectories(model):
    times = np.linspace(0, 12, 7)
    assert_allclose(
        solve(model, (0, 12), 10, t_eval=times).ys, model.trajectory(times, 10), rtol=1e-7
    )


def test_the_logistic_equilibria():
    model = Logistic(0.8, 100)
    rests = [equilibrium(model, x + 1, settle=False) for x in model.equilibria()]
    assert [(round(rest.y, 9), rest.stable) for rest in rests] == [(0, False), (100, True)]


def sustained(system):
    return equilibrium(system, system.params["K"]).mean_payoff


@pytest.mark.parametrize("seed", range(6))
def test_the_general_tools_recover_the_msy(seed):
    r, K, q = 10 ** np.random.default_rng(seed).uniform([-1.5, 0, -6], [0.5, 7, 0])
    model = Schaefer(r, K, q, E=2 * r / q)
    best = maximize(sustained, model, {"E": (0, 5 * r / q)})
    assert_allclose([best.params["E"], best.value], [model.msy_effort(), model.msy()], rtol=1e-7)
    assert_allclose(
        [best.system.stock(), best.system.sustained_yield()], [K / 2, r * K / 4], rtol=1e-7
    )
    assert (
        model.sustained_yield()
        == model.replace(E=np.inf).sustained_yield()
        == sustained(model)
        == 0
    )


def test_the_economic_stocks():
    model, efforts = Schaefer(0.8, 100, 0.1, 1), np.linspace(0, 8, 80_001)
    profits = 2 * model.replace(E=efforts).sustained_yield() - 5 * efforts
    assert_allclose(
        model.effort_for(model.most_profitable_stock(2, 5)), efforts[profits.argmax()], atol=1e-4
    )
    assert_allclose(
        model.effort_for(model.open_access_stock(2, 5)), efforts[profits > 0].max(), atol=2e-4
    )
    assert model.open_access_stock(2, 500) == 100


def test_a_quota_above_the_msy_empties_the_stock_for_good():
    model = Quota(0.8, 100, 25)
    solution = solve(model, (0, 50), 100)
    assert_allclose(model.extinction_time(100), 11.0714871779, rtol=1e-11)
    assert_allclose([*solution.events.ts, solution.payoff / 25], 11.0714871779, rtol=1e-7)
    assert solution.y_final == 0
    assert solution.ys.min() > -1e-12
    assert solve(model, (0, 50), 100, t_eval=np.linspace(0, 50)).ys.min() == 0


def test_derivatives_through_the_collapse():
    catch = lambda h: solve(Quota(0.8, 100, h), (0, 50), 100).payoff
    exact = lambda h: h * Quota(0.8, 100, h).extinction_time(100)
    quotas = np.linspace(22, 60, 40)
    assert_allclose(*(jax.jit(jax.vmap(jax.grad(f)))(quotas) for f in (catch, exact)), rtol=1e-6)


def test_the_quotas_two_equilibria():
    model = Quota(0.8, 100, 15)
    assert_allclose(model.equilibria(), [25, 75])
    assert equilibrium(model, 25.01).y == pytest.approx(75)
    collapsed = equilibrium(model, 24.99)
    assert (collapsed.y, collapsed.mean_payoff, collapsed.stable) == (0, 0, True)
    assert not equilibrium(model, 20, settle=False).stable
    assert np.isnan(model.replace(h=21).equilibria()).all()


@pytest.mark.parametrize(
    ("h", "x0"), [(15, 20), (20, 40), (20 + 1e-9, 40), (20 - 1e-9, 40), (21, 300)]
)
def test_the_time_to_extinction(h, x0):
    time = quad(lambda x: 1 / (h - 0.8 * x * (1 - x / 100)), 0, x0, epsrel=1e-12)[0]
    assert_allclose(Quota(0.8, 100, h).extinction_time(x0), time, rtol=1e-10)
    assert Quota(0.8, 100, min(h, 20)).extinction_time(50) == np.inf
