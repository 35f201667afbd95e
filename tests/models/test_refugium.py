"""Refugia, closed seasons and harvesters who learn."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import maximize, periodic_orbit, solve
from impulsive.models import Refugium, TrialAndError

STOCK = Refugium(r=1.5, E=0.05, alpha=0)


def test_check_values():
    assert_allclose([STOCK.msy(), STOCK.msy_effort()], [0.0416667, 0.2231436], atol=5e-8)
    assert_allclose([STOCK.critical_effort(), STOCK.safe_refugium()], [np.log(1.5), 1 / 1.5])
    assert STOCK.replace(alpha=0.7).critical_effort() == np.inf
    for effort in 0.5, np.inf:
        best = STOCK.replace(E=effort, alpha=STOCK.replace(E=effort).msy_refugium())
        assert_allclose([best.sustained_yield(), periodic_orbit(best, 0.3).mean_payoff], 1 / 24)
    assert_allclose(best.params["alpha"], 0.8)
    assert periodic_orbit(STOCK.replace(E=0.41), 0.3).y0 == STOCK.replace(E=0.41).stock() == 0


@pytest.mark.parametrize(
    "laws",
    [
        {"growth": "skewed", "g": 2.5},
        {"growth": "beverton-holt", "harvest": "saturating"},
        {"growth": "ricker"},
    ],
    ids=str,
)
def test_the_other_laws(laws):
    model = Refugium(1.8, 0.4, 0.1, cost=0.01, **laws)
    solution = solve(model, (0, 500), 0.3)
    assert_allclose(
        [solution.y_final, solution.events.payoff[-1]], [model.stock(), model.sustained_yield()]
    )
    free = model.replace(cost=0)
    yields = free.replace(E=np.linspace(0, 3, 30_001)).sustained_yield()
    assert_allclose(
        [yields.max(), yields.argmax() / 1e4], [free.msy(), free.msy_effort()], rtol=1e-4
    )
    edge = model.critical_effort()
    assert model.replace(E=edge * 0.999).stock() > 0 == model.replace(E=edge * 1.001).stock()


def test_the_optimiser_finds_the_msy():
    best = maximize(lambda s: periodic_orbit(s, 0.3).mean_payoff, STOCK, {"E": (0, 5)})
    assert best.params["E"] == pytest.approx(np.log(1.25))


def test_closed_seasons():
    model = Refugium(1.5, 0.6, 0, season=(2, 3))
    orbit, B, total = periodic_orbit(model, 0.3), 0.3, []
    for step in range(1000):
        grown = 1.5 * B * (1 - B)
        B = grown * (np.exp(-0.6) if step % 5 < 2 else 1)
        total.append(grown - B)
    assert_allclose([orbit.period, orbit.y0, orbit.mean_payoff], [5, B, np.mean(total[-5:])])
    edge = float(model.critical_effort())
    assert edge == pytest.approx(2.5 * np.log(1.5))
    assert periodic_orbit(model.replace(E=1.01 * edge), 0.3).y0 == 0
    with pytest.raises(ValueError, match="periodic_orbit"):
        model.stock()


def decisions(harvesters, steps):
    return solve(harvesters, (0, steps), harvesters.start()).events["decision"].after


def last_200(stock=STOCK, **options):
    harvesters = TrialAndError(stock, **options)
    states = decisions(harvesters, 3000 * options.get("wait", 1))
    assert len(states["E"]) == 3000
    return {name: values[-200:] for name, values in states.items()}


@pytest.mark.parametrize("step", [{}, {"gain": 1, "cap": 0.01}], ids=["fixed", "proportional"])
def test_deciding_every_step_wipes_the_stock_out(step):
    end = last_200(**step)
    assert end["E"].min() > np.log(1.5)
    assert end["B"].max() < 1e-6


def test_waiting_finds_the_msy():
    end = last_200(wait=10)
    assert 0.21 - 1e-9 <= end["E"].min() <= end["E"].max() <= 0.27 + 1e-9
    assert end["H"].mean() == pytest.approx(0.0409, abs=1e-4)


@pytest.mark.parametrize("rule", [{}, {"gain": 0.1, "cap": 0.01}])
def test_a_first_move_that_is_refused_is_reversed(rule):
    end = last_200(STOCK.replace(E=0.005), D=-0.01, wait=10, **rule)
    assert end["H"].mean() > 0.97 * STOCK.msy()


def test_a_refugium_that_cannot_shrink_grows():
    assert last_200(D=-0.01, z=1)["alpha"].min() > 0.3


def test_ones_own_rule_is_asked_again_after_a_refusal():
    efforts = decisions(TrialAndError(STOCK, D=-0.02, rule=lambda *_: -0.02), 20)["E"]
    assert_allclose(efforts, [0.03] + [0.01] * 19)


def test_a_small_cost_gives_long_cycles_at_a_low_stock():
    harvesters = TrialAndError(STOCK.replace(cost=0.01))
    late = {name: values[1000:] for name, values in decisions(harvesters, 10_000).items()}
    rises = np.flatnonzero((late["B"][1:] > 0.1) & (late["B"][:-1] <= 0.1))
    assert len(rises) > 10
    assert np.diff(rises).min() > 100
    assert 0 < np.median(late["B"]) < 0.5 * STOCK.replace(E=STOCK.msy_effort()).stock()
    assert late["H"].mean() < 0.5 * STOCK.msy()


@pytest.mark.parametrize(
    ("z", "E", "alpha", "H"), [(1, 0.46, 0.41, 0.0411), (2, 0.26, 0.42, 0.0354)]
)
def test_a_refugium_that_grows_with_effort(z, E, alpha, H):
    end = last_200(z=z)
    assert_allclose([end["E"].mean(), end["alpha"].mean()], [E, alpha], atol=0.01)
    assert end["H"].mean() == pytest.approx(H, abs=1e-4)


def by_hand(count, rule, wait=1, compare="last", dead_band=0, U=1, V=0, dV=0):
    B, E, D, before, efforts = float(STOCK.stock()), 0.05, 0.01, None, []
    for _ in range(count):
        catches = []
        for step in range(wait * (U + V)):
            grown = 1.5 * B * (1 - B)
            B = grown * (np.exp(-E) if step % (U + V) < U else 1)
            catches.append(grown - B)
        H = np.mean(catches if compare == "mean" else catches[-(U + V) :])
        refused = False
        if before is None or abs(H - before) >= dead_band:
            D = D if before is None else rule(H - before, D, B)
            if E + D >= 0 and V + dV * np.sign(D) >= 0:
                E, V = E + D, V + dV * int(np.sign(D))
            else:
                D, refused = -D, True
        before = None if refused else H
        efforts.append(E)
    return efforts


def plain_rule(x):
    return lambda change, D, B: x * D if change > 0 else -x * D


def cautious(change, D, B, p=None):
    return jnp.where(B < 0.2, -0.02, 0.01)


@pytest.mark.parametrize(
    ("options", "reference"),
    [
        ({"x": 0.97, "wait": 3}, {"rule": plain_rule(0.97), "wait": 3}),
        ({"wait": 4, "compare": "mean"}, {"rule": plain_rule(1), "wait": 4, "compare": "mean"}),
        ({"wait": 8, "dead_band": 1e-3}, {"rule": plain_rule(1), "wait": 8, "dead_band": 1e-3}),
        (
            {"wait": 9, "gain": 0.1, "cap": 0.02},
            {"rule": lambda c, D, B: np.clip(0.1 * c / D, -0.02, 0.02), "wait": 9},
        ),
        ({"rule": cautious}, {"rule": cautious}),
        ({"wait": 2, "dV": 1}, {"rule": plain_rule(1), "wait": 2, "U": 2, "V": 1, "dV": 1}),
    ],
    ids=["x", "mean", "dead band", "slope", "own rule", "seasons"],
)
def test_each_variant_against_a_plain_loop(options, reference):
    harvesters = TrialAndError(STOCK, **options).replace(
        U=reference.get("U", 1), V=reference.get("V", 0)
    )
    assert_allclose(decisions(harvesters, 2000)["E"][:30], by_hand(30, **reference), rtol=1e-7)


def test_harvesters_who_wait_settle_on_a_periodic_orbit():
    harvesters = TrialAndError(STOCK, wait=10)
    efforts = np.round(last_200(wait=10)["E"], 9)
    lag = next(lag for lag in range(1, 99) if (efforts[lag:] == efforts[:-lag]).all())
    orbit = periodic_orbit(harvesters, harvesters.start(), period=10, cycles=lag)
    late = solve(harvesters, (0, 30_000), harvesters.start()).events["harvest"].payoff[-10 * lag :]
    assert orbit.mean_payoff == pytest.approx(late.mean())


@pytest.mark.parametrize(
    ("build", "says"),
    [
        (lambda: Refugium(1.5, -1, 0), "parameter E"),
        (lambda: Refugium(1.5, 1, 2), "parameter alpha"),
        (lambda: Refugium(1.5, 1, 0, growth="gompertz"), "ricker"),
        (lambda: Refugium(1.5, 1, 0, g=2), "skewed"),
        (lambda: Refugium(1.5, 1, 0, season=(1.5, 2)), "whole"),
        (lambda: TrialAndError(STOCK, wait=0), "parameter wait"),
        (lambda: TrialAndError(STOCK, compare="first"), "mean"),
    ],
)
def test_bad_input(build, says):
    with pytest.raises(ValueError, match=says):
        build()
