"""Reserves: check values, and the general tools beside the closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from continuous import PulsedReserve, ReserveA, ReserveB
from impulsive import equilibrium, maximize, periodic_orbit, solve, threshold
from impulsive.models import PulseLogistic

both_models = pytest.mark.parametrize("Reserve", [ReserveA, ReserveB])
START = [0.2, 0.3]


@jax.jit
def yield_at(model, m):
    return model.replace(m=m).sustained_yield()


def catch(system):
    return equilibrium(system, START).mean_payoff


@pytest.mark.parametrize(
    ("Reserve", "stock", "careful", "best_m", "best_yield"),
    [
        (ReserveA, [0.1223755702, 0.1869317712], 0.96, 0.4832397, 0.25),
        (ReserveB, [0.1106389428, 0.1766825609], 0.9264201614, 0.768621, 0.1922868288),
    ],
)
def test_check_values(Reserve, stock, careful, best_m, best_yield):
    model = Reserve(r=1, gamma=0.6, m=0.3, E=0.8)
    assert_allclose([model.stock(), equilibrium(model, START).y], [stock, stock], atol=1e-10)
    assert_allclose(
        [model.critical_effort(), model.precautionary_effort(0.2)], [1.3, careful], atol=1e-10
    )
    assert_allclose(
        [model.zone_isocline(stock[1]), model.reserve_isocline(stock[0])], stock, rtol=1e-8
    )
    best = maximize(catch, model.replace(gamma=0.3, E=1.5), {"m": (0, 1)})
    assert best.params["m"] == pytest.approx(best_m, abs=1e-6)
    assert best.value == pytest.approx(best_yield, abs=1e-10)


@both_models
@pytest.mark.parametrize("seed", range(4))
def test_the_general_tools_recover_the_closed_forms(Reserve, seed):
    r, gamma, m, E, eps = np.random.default_rng(seed).uniform(
        [0.2, 0.5, 0.05, 0.9, 0.1], [2, 1, 0.45, 2, 0.4]
    )
    model = Reserve(r, gamma, m, E)
    invasion = lambda s: equilibrium(s, [0, 0]).eigenvalues[0].real
    spare = lambda s: equilibrium(s, START).y.sum() - eps
    assert_allclose(threshold(invasion, model, "E", (0, 50)), model.critical_effort(), rtol=1e-9)
    assert_allclose(
        threshold(spare, model, "E", (0, 50)), model.precautionary_effort(eps), rtol=1e-9
    )
    assert_allclose(threshold(spare, model, "m", (0, 1)), model.smallest_reserve(eps), rtol=1e-9)
    loss = lambda m: -np.array(yield_at(model, m))
    areas = np.linspace(0, 1 - 1e-9, 201)
    near = areas[np.clip(loss(areas).argmin() + np.array([-1, 1]), 0, 200)]
    exact = minimize_scalar(lambda m: float(loss(m)), bounds=near, options={"xatol": 1e-10})
    best = maximize(catch, model, {"m": (0, 1 - 1e-9)}, starts=2)
    assert_allclose([best.params["m"], best.value], [exact.x, -exact.fun], rtol=1e-6)


@both_models
@pytest.mark.parametrize("gamma", [0.05, 2, 1e7])
@pytest.mark.parametrize("m", [0, 1e-9, 1e-3, 0.5, 1 - 1e-9, 1])
def test_the_ends_of_m_and_fast_migration_need_no_choice_of_solver(Reserve, gamma, m):
    model = Reserve(1, gamma, m, 0.6)
    rest = equilibrium(model, START)
    assert_allclose(rest.y, model.stock(), rtol=1e-7, atol=1e-15)
    assert_allclose(rest.mean_payoff, model.sustained_yield(), rtol=1e-6, atol=1e-15)
    assert_allclose(solve(model, (0, 400), START).y_final, rest.y, atol=1e-7)
    if m in (0, 1):
        assert_allclose(rest.y, [m, 0.4 * (1 - m)])


@both_models
def test_effort_from_none_to_infinite(Reserve):
    model = Reserve(1, 0.2, 0.5, 0)
    assert_allclose(model.stock(), [0.5, 0.5])
    assert model.critical_effort() == model.precautionary_effort(0.25) == np.inf
    assert_allclose(model.replace(E=np.inf).stock(), model.replace(E=1e9).stock(), atol=1e-8)
    assert model.replace(gamma=0.6, E=9).stock().tolist() == [0, 0]
    assert (
        model.replace(E=0.7).smallest_reserve(0.2),
        model.replace(gamma=5, E=3).smallest_reserve(),
    ) == (0, 1)
    slope = jax.grad(lambda E: model.replace(E=E).stock()[0])(1.0)
    assert_allclose(
        slope,
        np.diff(model.replace(E=np.array([1 - 1e-5, 1 + 1e-5])).stock()[:, 0]) / 2e-5,
        rtol=1e-6,
    )


def test_what_the_cases_imply():
    gamma, m, E = np.random.default_rng(0).uniform(0.01, [0.8, 0.99, 3], (5000, 3)).T
    shared, separate = ReserveA(1, gamma, m, E), ReserveB(1, gamma, m, E)
    extinct = shared.stock().sum(-1) == 0
    assert (
        extinct.tolist()
        == (shared.critical_effort() <= E).tolist()
        == (separate.stock().sum(-1) == 0).tolist()
    )
    assert np.unique(np.stack(shared.case())[:, extinct]).tolist() == [3]
    assert np.unique(np.stack(separate.case())[:, extinct]).tolist() == [2]
    gains = shared.replace(E=E + 1e-6).stock()[:, 0] > shared.stock()[:, 0]
    assert gains.tolist() == (gamma < m * (1 - m)).tolist() == (shared.case()[0] == 1).tolist()
    assert_allclose(
        shared.surplus(0.1, 0.2) - separate.surplus(0.1, 0.2),
        separate.yield_gap(0.1, 0.2),
        atol=1e-14,
    )


def test_the_pulsed_reserve():
    model = PulsedReserve("B", r=1, gamma=0.2, m=0.3, E=0.5, s=1.5)
    assert_allclose(periodic_orbit(model, START).y0, [0.26175968, 0.28655515], atol=1e-8)
    assert_allclose(
        periodic_orbit(model.replace(m=0), START).y0,
        [0, PulseLogistic(1, 1, 0.5, 1.5).cycle_start()],
    )


@pytest.mark.parametrize(
    ("build", "says"),
    [
        (lambda: ReserveA(1, 0.5, 1.2, 1), "parameter m"),
        (lambda: ReserveB(1, 0.5, 0.2, -1), "parameter E"),
        (lambda: ReserveB(1, 0.5, 0.2, 1).precautionary_effort(2), "eps"),
        (lambda: PulsedReserve("C", 1, 0.5, 0.2, 0.5, 1), '"A"'),
        (lambda: solve(ReserveA(1, 0.5, 0.2, 1), (0, 1), 0.5), "S1, S2"),
    ],
)
def test_bad_input(build, says):
    with pytest.raises(ValueError, match=says):
        build()
