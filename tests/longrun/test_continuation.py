import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import continuous
from impulsive import Every, Jump, SolveError, System, When, continuation, periodic_orbit
from impulsive._longrun.branches.family import Family
from impulsive.models import PulseLogistic
from tests.known import births, neuron, pest


def check(branch, *expected):
    assert [point.kind for point in branch.points] == [kind for kind, _ in expected], branch
    assert_allclose(
        [p.value for p in branch.points], [x for _, x in expected], rtol=1e-7, atol=1e-7
    )


def first(branch, kind):
    return next(point for point in branch.points if point.kind == kind)


def flow_of(rate, a):
    return System(lambda t, y, p: rate(y, p["a"]), params={"a": a})


def test_the_pest_free_orbit_gives_way_to_one_with_pests():
    free = continuation(pest(), "T", (1, 7), [1, 1])
    check(free, ("branch", 5.0276045))
    assert (free.ys[:, 0] == 0).all()
    assert (free.stable == (free.values < free.points[0].value)).all()
    assert free.values[[0, -1]].tolist() == [1, 7]
    flip = first(free.points[0].follow(), "flip")
    assert flip.value == pytest.approx(5.7987684, rel=1e-7)
    assert min(periodic_orbit(flip.system, flip.y, settle=False).multipliers) == pytest.approx(-1)


def test_a_cascade_of_flips():
    none = continuation(births(1), "b", (1, 300), [1, 1])
    check(none, ("branch", 2.5977166))
    branch = none.points[0].follow()
    for cycles, value in (1, 61.782172), (2, 197.70312), (4, 275.58297):
        assert first(branch, "flip").value == pytest.approx(value, rel=1e-7)
        assert_allclose(branch.periods, cycles)
        branch = first(branch, "flip").follow()


def test_a_chemostat_folds_back():
    def flow(t, y, p):
        growth = 6 * y[0] / (1 + y[0] + y[0] ** 2 / 2)
        return [-y[0] - growth * y[1], (growth - 1) * y[1]]

    system = System(flow, [Jump(Every(1), lambda t, y, p: [y[0] + p["q"], y[1]])], {"q": 0.1})
    washout = continuation(system, "q", (0.05, 40), [1, 1])
    check(washout, ("branch", 0.2079697), ("branch", 10.445378))
    living = washout.points[0].follow()
    check(living, ("branch", 0.2079697), ("fold", 25.713432), ("branch", 10.445378))


def test_an_orbit_of_a_guard():
    branch = continuation(neuron(-11), "d", (-12, -10), [-56, -110])
    check(branch, ("flip", -11.793857))
    own = np.flatnonzero(branch.values == -11)[0]
    found = branch.ys[own, 1], branch.periods[own], *branch.multipliers[own]
    assert_allclose(found, [-109.603049, 8.8490012, -0.8828086], rtol=1e-7)
    assert branch.points[0].follow().periods.min() > 17


def test_a_quota_has_a_fold():
    quota = continuous.Quota(0.8, 100, 10)
    branch = continuation(System(quota.flow, params=quota.params), "h", (0, 30), 100)
    check(branch, ("fold", 20))
    assert_allclose(branch.values, 0.8 * branch.ys * (1 - branch.ys / 100), atol=1e-8)
    assert (branch.stable == (branch.ys > 50)).all()
    assert branch.points[0].y == pytest.approx(50, rel=1e-7)
    assert list(branch.to_dataframe()) == ["h", "y", "stable", "mean_payoff", "eigenvalue[0]"]
    with pytest.raises(ValueError, match="this is a fold"):
        branch.points[0].follow()


def test_pulse_logistic_beside_its_closed_form():
    model = PulseLogistic(R=0.8, K=100, E=0.35, s=1.5)
    branch = continuation(model, "E", (0, 0.75), 10)
    growth = np.exp(0.8 * 1.5)
    check(branch, ("branch", 1 - 1 / growth))
    assert_allclose(branch.ys, 100 * ((1 - branch.values) * growth - 1) / (growth - 1), atol=1e-7)
    assert_allclose(branch.multipliers[:, 0], 1 / ((1 - branch.values) * growth), rtol=1e-8)
    for i in 5, 20:
        assert branch.mean_payoff[i] == pytest.approx(
            model.replace(E=branch.values[i]).mean_yield()
        )


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_a_hopf_point_in_any_units(unit):
    def brusselator(y, b):
        (u, v), b = y / unit, b / unit
        return unit * jnp.array([1 - (b + 1) * u + u**2 * v, b * u - u**2 * v])

    branch = continuation(flow_of(brusselator, unit), "a", (0.5 * unit, 4 * unit), [unit, unit])
    assert [(point.kind, point.value / unit) for point in branch.points] == [
        ("hopf", pytest.approx(2))
    ]


def test_a_torus_point_of_the_delayed_logistic_map():
    step = Jump(Every(1), lambda t, y, p: [p["r"] * y[0] * (1 - y[1]), y[0]])
    check(continuation(System(None, [step], {"r": 1.5}), "r", (1.2, 2.5), [0.3, 0.3]), ("torus", 2))


def test_two_bifurcations_that_lie_close_together():
    branch = continuation(flow_of(lambda y, a: (1e-8 - (a - 1 / 3) ** 2) * y, -2), "a", (-5, 5), 1)
    check(branch, ("branch", 1 / 3 - 1e-4), ("branch", 1 / 3 + 1e-4))


def test_it_does_not_hop_across_a_near_crossing():
    branch = continuation(flow_of(lambda y, a: a**2 + 1e-8 - y**2, -1), "a", (-1, 1), 2)
    assert_allclose(branch.ys, np.sqrt(branch.values**2 + 1e-8), rtol=1e-6)
    assert branch.values[-1] == 1


def test_a_closed_curve():
    branch = continuation(flow_of(lambda y, a: 1 - a**2 - y**2, 0), "a", (-2, 2), 2)
    check(branch, ("fold", 1), ("fold", -1))
    assert "closes" in branch.message


def test_a_pitchfork_is_followed_both_ways():
    branch = (
        continuation(flow_of(lambda y, a: a * y - y**3, -1), "a", (-1, 4), 1).points[0].follow()
    )
    assert_allclose(branch.ys[[0, -1]], [-2, 2])
    assert_allclose(branch.values, branch.ys**2, atol=1e-9)


def test_a_doubled_branch_ends_where_it_rejoins():
    step = Jump(Every(1), lambda t, y, p: (p["a"] ** 2 - 1.1) * y + y**3)
    branch = continuation(System(None, [step], {"a": -1}), "a", (-1, 1), 0.1)
    check(branch, ("flip", -(0.1**0.5)), ("flip", 0.1**0.5))
    bubble = branch.points[0].follow()
    assert_allclose(bubble.ys**2, 0.1 - bubble.values**2, atol=1e-9)
    assert "joins" in bubble.message


def test_it_stops_where_a_jump_is_lost():
    cut = Jump(When(lambda t, x, p: x - p["level"], direction=1))
    system = System(
        lambda t, x, p: 1 - x, [Jump(Every(1), lambda t, x, p: x / 2), cut], {"level": 0.6}
    )
    branch = continuation(system, "level", (0.5, 1), 0.5)
    assert "grazing" in branch.message
    assert branch.values[-1] == pytest.approx((np.e - 1) / (np.e - 0.5), abs=1e-7)


def test_it_passes_a_kink():
    branch = continuation(flow_of(lambda y, a: a - y - 2 * jnp.maximum(y, 0), -1), "a", (-1, 3), 1)
    assert_allclose(branch.ys, np.minimum(branch.values, branch.values / 3), atol=1e-9)
    assert branch.values[-1] == 3


def test_what_was_found_is_kept(monkeypatch):
    branch = continuation(flow_of(lambda y, a: jnp.sqrt(2 - a) + 1 - y, 0), "a", (-1, 3), 1)
    assert branch.values[[0, -1]] == pytest.approx([-1, 2], abs=1e-6)
    at = Family.at

    def impatient(self, u, pace):
        if u[-1] > 1:
            raise KeyboardInterrupt
        return at(self, u, pace)

    monkeypatch.setattr(Family, "at", impatient)
    branch = continuation(flow_of(lambda y, a: a - y, 0), "a", (-1, 3), 1)
    assert "interrupted" in branch.message
    assert 0.5 < branch.values[-1] <= 1


def test_mistakes_are_named():
    line = flow_of(lambda y, a: a - y, 0)
    for name, bounds, words in (
        ("b", (0, 1), "no parameter"),
        ("a", (1, 2), "outside"),
        ("a", (1, 0), "low < high"),
    ):
        with pytest.raises(ValueError, match=words):
            continuation(line, name, bounds, 1)
    with pytest.raises(SolveError, match="one of a family"):
        continuation(
            flow_of(lambda y, a: [-a * y[0] * y[1], (a * y[0] - 1) * y[1]], 1), "a", (0, 2), [2, 1]
        )
