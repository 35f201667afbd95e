"""The bullfrog study's chain: recaptures, Leslie harvests, recruitment and prey."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

from impulsive import periodic_orbit, solve
from impulsive.models import (
    Leslie,
    ThresholdHarvest,
    best_harvest,
    estimate_from_recaptures,
    leslie_matrix,
    prey_consumption,
)


def test_recaptures_with_escapement():
    found = estimate_from_recaptures(100, 100, 10, 100, 18)
    assert_allclose([found.N, found.e], [500, 0.5])
    sizes, shares = np.meshgrid(np.arange(100, 1700), np.linspace(0, 0.94, 941), indexing="ij")
    chances = 100 * (1 - shares) / sizes, np.minimum((190 - 200 * shares) / sizes, 1)
    log = binom.logpmf(10, 100, chances[0]) + binom.logpmf(18, 100, chances[1])
    likely = log >= log.max() - 3.841459 / 2
    assert_allclose(found.N_interval, [sizes[likely].min(), sizes[likely].max()], atol=1.5)
    assert_allclose(found.e_interval, [shares[likely].min(), shares[likely].max()], atol=2e-3)


def test_the_standard_model_and_escapement_at_zero():
    standard = estimate_from_recaptures(100, 100, 10, 100, 19, escapement=False)
    assert_allclose([standard.N, standard.e, *standard.e_interval], [1000, 0, 0, 0], rtol=1e-6)
    assert estimate_from_recaptures(100, 100, 10, 100, 30).e == 0


@pytest.mark.parametrize(
    ("counts", "says"),
    [
        ((10, 100, 11, 100, 18), "more recaptures than marks"),
        ((100, 5, 10, 100, 18), "more recaptures than animals"),
        ((100, 100, 0, 100, 0), "no recaptures"),
        ((100, 100, 0, 100, 3), "escapement=False"),
        ((100, 100, 1.5, 100, 3), "m1 must be a whole number"),
    ],
)
def test_impossible_counts(counts, says):
    with pytest.raises(ValueError, match=says):
        estimate_from_recaptures(*counts)


def test_new_zealand_sheep(published_data):
    table = pd.read_csv(published_data("leslie_nz_sheep.csv"))
    matrix = leslie_matrix(table["fecundity"], table["survival_to_next"])
    assert_allclose(Leslie(matrix).growth_rate(), 1.17557142, rtol=1e-8)
    plan = best_harvest(matrix, counted="before")
    assert_allclose(plan.harvest, [0.521495, *[0] * 7, 1, *[0] * (len(matrix) - 9)], atol=1e-6)
    assert plan.sustained_yield == pytest.approx(0.19882804, rel=1e-7)


@pytest.mark.parametrize("counted", ["before", "after"])
@pytest.mark.parametrize("seed", range(4))
def test_the_plan_holds_the_population_steady_at_its_yield(counted, seed):
    random = np.random.default_rng(seed)
    matrix = leslie_matrix(random.uniform(0.5, 2, 5), random.uniform(0.5, 1, 4))
    plan = best_harvest(matrix, np.arange(1, 6), counted=counted, size=1000)
    solution = solve(plan.system, (0, 50), plan.stock)
    assert_allclose(solution.y_final, plan.stock, atol=1e-7)
    assert_allclose(solution.events.payoff, plan.sustained_yield)
    assert (matrix @ plan.stock if counted == "before" else plan.stock).sum() == pytest.approx(1000)
    rate, vectors = max(
        zip(*(lambda w, v: (w.real, v.T.real))(*np.linalg.eig(matrix)), strict=True),
        key=lambda p: p[0],
    )
    even = (
        (rate - 1)
        * np.arange(1, 6)
        @ vectors
        / vectors.sum()
        * 1000
        / (rate if counted == "before" else 1)
    )
    assert plan.sustained_yield >= even


@pytest.mark.parametrize(
    ("matrix", "says"),
    [
        ([[1, 2, 3], [1, 0, 0]], "square"),
        ([[1, 2], [-0.5, 0]], "negative"),
        ([[0, 1], [0.5, 0]], "cannot sustain any harvest"),
        ([[0, 2], [0.5, 0]], "cannot sustain any harvest"),
    ],
)
def test_bad_matrices(matrix, says):
    with pytest.raises(ValueError, match=says):
        best_harvest(matrix, counted="after")


@pytest.mark.parametrize("counted", ["before", "after"])
@pytest.mark.parametrize("eggs", [2e3, 2e9, 2e14])
def test_a_plan_for_very_many_eggs(eggs, counted):
    """Three of each adult's eggs survive. Only adults weigh anything, so those are taken."""
    plan = best_harvest([[0, eggs], [3 / eggs, 0]], [0, 1], counted=counted)
    assert_allclose(plan.harvest, [0, 2 / 3])
    assert plan.sustained_yield == pytest.approx(2 / (eggs + (3 if counted == "before" else 1)))
    assert_allclose(solve(plan.system, (0, 20), plan.stock).y_final, plan.stock)
    with pytest.raises(ValueError, match="cannot sustain any harvest"):
        best_harvest([[0, eggs], [0.9 / eggs, 0]], counted=counted)


@pytest.mark.parametrize("seed", range(4))
def test_one_tiny_rate_changes_no_plan(seed):
    random = np.random.default_rng(seed)
    births, survival, weights = random.uniform(0.5, 1, (3, 8))
    matrices = (leslie_matrix([first, *births[1:]], survival) for first in (0, 1e-20))
    plain, exact = (best_harvest(matrix, weights, counted="after") for matrix in matrices)
    assert_allclose(exact.stock, plain.stock, atol=1e-12)


def test_an_open_last_class_is_a_long_tail_of_equal_ones():
    assert_allclose(leslie_matrix([0, 2], [0.5, 0.8]), [[0, 2], [0.5, 0.8]])
    assert leslie_matrix([0, 2], [0.5, np.nan])[1, 1] == 0
    for age in 2, np.inf:
        herd = ThresholdHarvest([3, 4], [0.8, 0.5], [1, 2], 0.5, 0.01, age)
        tail = ThresholdHarvest([3] + [4] * 60, [0.8] + [0.5] * 59, [1] + [2] * 60, 0.5, 0.01, age)
        assert_allclose(herd.stock(), [tail.stock()[0], tail.stock()[1:].sum()])
        assert_allclose(solve(herd, (0, 500), [1, 1]).y_final, herd.stock(), atol=1e-9)
        assert herd.sustained_yield() == pytest.approx(float(tail.sustained_yield()))
        for births in 3, 30, 300:
            crowded = herd.replace(fecundity=np.array([births, 4.0]))
            orbit = periodic_orbit(crowded, crowded.stock(), settle=False)
            assert crowded.is_stable() == orbit.stable
    with pytest.raises(ValueError, match="or 2 if the last class keeps"):
        leslie_matrix([0, 2], [0.5, 0.5, 0.5])


def test_the_bullfrogs_populations_and_yields():
    grams = np.array([80, 125, 250, 250, 450, 450, 450, 450])
    survival = [1, 1, 1, 8 / 28, 5 / 8, 2 / 5, 1 / 2]
    wild = ThresholdHarvest(12.5 * grams, survival, grams / 1000, 0.00258297, 1.020364e-5, np.inf)
    assert_allclose(wild.stock(), [28, 28, 28, 28, 8, 5, 2, 1], rtol=1e-5)
    assert_allclose(wild.replace(age=2).stock(), [93] + [0] * 7, rtol=1e-5)
    yields = [periodic_orbit(wild.replace(age=age), wild.stock()).mean_payoff for age in (2, 3)]
    assert_allclose(yields, [11.625, 18.07], rtol=3e-4)


HERD = ThresholdHarvest([3, 8, 20, 300], [0.8, 0.6, 0.5], [1, 2, 3, 4], alpha=0.5, beta=0.01, age=3)


def test_density_dependent_recruitment():
    assert_allclose(HERD.newborn(), 100 * np.log(0.5 * 9.4))
    assert HERD.replace(age=2, alpha=0.3).newborn() == 0
    for age in 2, 3, 5:
        herd = HERD.replace(age=age)
        orbit = periodic_orbit(herd, 1.05 * herd.stock(), settle=False)
        assert_allclose(
            [*orbit.y0, orbit.mean_payoff], [*herd.stock(), herd.sustained_yield()], atol=1e-9
        )
        assert orbit.stable == herd.is_stable() == (age < 5)


def test_the_best_threshold_age():
    catches = [
        solve(HERD.replace(age=age), (0, 500), np.ones(4)).events.payoff[-1] for age in (2, 3, 4)
    ]
    assert HERD.best_age() == 2 + np.argmax(catches) < 4
    assert HERD.best_age(marketable=3.5) == 4
    with pytest.raises(ValueError, match="cannot sustain any harvest"):
        HERD.replace(alpha=0.01).best_age()


def test_the_effect_on_prey():
    assert_allclose(prey_consumption([93, 93], [80, 125]) / 1000, [0.79, 0.25, 0.14], atol=0.005)
    unharvested = prey_consumption(
        [28, 28, 28, 28, 8, 5, 2, 1], [80, 125, 250, 250, 450, 450, 450, 450]
    )
    assert_allclose(unharvested / 1000, [1.15, 0.19, 0.07], atol=0.005)
    with pytest.raises(ValueError, match="own shares"):
        prey_consumption([1], [100])
