"""Hopf points, branch points from either side, and branches on switches or with totals."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impulsive as imp
from impulsive import Every, Jump, System, When, continuation


def kinds_and_values(branch):
    return [point.kind for point in branch.points], [point.value for point in branch.points]


def brusselator(t, y, p):
    made = y[0] ** 2 * y[1] - p["b"] * y[0]
    return [p["a"] - y[0] + made, -made]


def test_a_cycle_that_shrinks_to_a_point():
    marked = System(
        brusselator, Jump(When(lambda t, y, p: y[0] - 1, direction=1)), {"a": 1, "b": 2.5}
    )
    cycles = continuation(marked, "b", (1, 3), [1, 1])
    assert kinds_and_values(cycles) == (["hopf"], [pytest.approx(2, abs=1e-8)])
    assert_allclose([cycles.values[0], cycles.periods[0], *cycles.ys[0]], [2, 2 * np.pi, 1, 2])
    assert "shrinks to a point" in cycles.message
    rests = cycles.points[0].follow()
    assert_allclose(rests.ys[:, 1], rests.values)
    edge = cycles.points[0].boundary("a", (0.5, 1.2)).values
    assert_allclose(edge["b"], 1 + edge["a"] ** 2, atol=1e-8)


@pytest.mark.parametrize("centre", [0, 50])
def test_the_cycles_that_are_born_at_a_hopf_point(centre):
    """They are unstable up to a fold at -1/4: the square of the radius solves r^2 - r = mu."""

    def flow(t, z, p):
        x, y = z["plane"] - p["centre"]
        growth = p["mu"] + (x * x + y * y) * (1 - x * x - y * y)
        return {
            "plane": jnp.array([growth * x - 2 * y, growth * y + 2 * x]),
            "other": 3 - z["other"],
        }

    system = System(flow, params={"mu": -0.5, "centre": centre})
    rests = continuation(system, "mu", (-1, 1), {"plane": np.full(2, centre + 0.1), "other": 1})
    cycles = rests.points[0].follow()
    assert kinds_and_values(cycles) == (["fold"], [pytest.approx(-0.25, abs=1e-7)])
    squares = ((cycles.ys["plane"] - centre) ** 2).sum(1)
    assert_allclose(squares**2 - squares, cycles.values, atol=1e-7)
    assert_allclose(cycles.periods, np.pi, rtol=1e-7)
    assert (cycles.stable[0], cycles.stable[-1], cycles.values[-1]) == (False, True, 1)


def test_cycles_from_one_hopf_point_to_another():
    def flow(t, y, p):
        growth = 1 - p["mu"] ** 2 - y @ y
        return [growth * y[0] - y[1], growth * y[1] + y[0]]

    rests = continuation(System(flow, params={"mu": -1.5}), "mu", (-2, 2), [0, 0])
    assert kinds_and_values(rests.points[0].follow()) == (["hopf"], [pytest.approx(1, abs=1e-8)])


@pytest.mark.parametrize("jumps", [[], [Jump(Every(1))]], ids=["rest", "orbit"])
def test_a_pitchfork_from_its_arm(jumps):
    system = System(lambda t, x, p: p["a"] * x - 2 * x**3, jumps, {"a": 0.7})
    arms = continuation(system, "a", (-1, 1), 0.5)
    assert kinds_and_values(arms) == (["branch"], [pytest.approx(0, abs=1e-8)])
    stem = arms.points[0].follow()
    assert (stem.values.min(), stem.values.max(), np.abs(stem.ys).max()) == (-1, 1, 0)


def test_extinction_from_the_living_side():
    taken = Jump(Every(1), lambda t, x, p: (1 - p["E"]) * x)
    (point,) = continuation(
        System(lambda t, x, p: x * (1 - x), taken, {"E": 0.3}), "E", (0, 0.9), 0.5
    ).points
    extinct = point.follow()
    assert not extinct.ys.any()
    assert_allclose(extinct.multipliers[:, 0], np.e * (1 - extinct.values), rtol=1e-9)
    assert_allclose(
        [point.value, *sorted(extinct.values[[0, -1]])], [1 - 1 / np.e, 0, 0.9], atol=1e-8
    )


@pytest.mark.parametrize("start", [0.2, 1.0])
def test_a_branch_goes_on_along_a_switch(start):
    flow = lambda t, x, p: x * (1 - x) - jnp.where(x > 0.4, p["E"] * x, 0)
    branch = continuation(System(flow, params={"E": start}), "E", (0, 1.5), 0.9)
    assert (branch.values[0], branch.values[-1], branch.points) == (0, 1.5, ())
    assert_allclose(branch.ys, np.maximum(1 - branch.values, 0.4), atol=1e-8)
    assert branch.stable.all()
    assert branch.eigenvalues[-1, 0] == -np.inf


@pytest.mark.parametrize("jumps", [[], [Jump(Every(1))]], ids=["rest", "orbit"])
def test_a_branch_keeps_its_total(jumps):
    flow = lambda t, y, p: (p["b"] * y[0] - 0.5) * y[1] * jnp.array([-1, p["b"]])
    branch = continuation(
        System(flow, jumps, {"b": 2}), "b", (0.2, 3), [0.3, 0.7] if jumps else [1, 0.2]
    )
    b = branch.values
    ill = 0.7 + 0.3 * b - 0.5 if jumps else 0.2 + b - 0.5
    assert_allclose(branch.ys, np.column_stack([0.5 / b, ill]), atol=1e-8)
    assert branch.stable[-1]
    assert (branch.multipliers - 1 if jumps else branch.eigenvalues)[-1, 0] == 0
    assert kinds_and_values(branch) == (([], []) if jumps else (["branch"], [pytest.approx(0.3)]))


def test_a_branch_after_an_event():
    gift = Jump(When(lambda t, y, p: t - 20), lambda t, y, p: [y[0] + p["gift"], y[1]])
    pools = System(lambda t, y, p: [y[1] - y[0], y[0] - y[1]], gift, {"gift": 1})
    branch = imp.continuation(pools, "gift", (0.5, 3), [1, 0])
    assert_allclose(branch.ys[:, 1], (1 + branch.values) / 2, rtol=1e-9)


def test_the_tip_of_a_toggle_switch_is_one_branch_point():
    toggle = System(lambda t, y, p: p["a"] / (1 + y[::-1] ** 2) - y, params={"a": 3})
    branch = continuation(toggle, "a", (0.5, 5), [2, 0.1])
    assert kinds_and_values(branch) == (["branch"], [pytest.approx(2, abs=1e-7)])
