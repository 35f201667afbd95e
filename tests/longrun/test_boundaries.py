"""Bifurcations in two parameters, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

from impulsive import Every, Jump, SolveError, System, continuation


def point_of(kind, system, *args, **options):
    return next(own for own in continuation(system, *args, **options).points if own.kind == kind)


@pytest.fixture(scope="module")
def fold():
    quota = Jump(Every("s"), lambda t, x, p: x - p["h"])
    system = System(lambda t, x, p: p["r"] * x * (1 - x), quota, {"r": 0.8, "s": 1.5, "h": 0.1})
    return point_of("fold", system, "h", (0.01, 0.9), 1.0)


def test_the_fold_of_a_quota(fold):
    edge = fold.boundary("s", (0.5, 10))
    h, s = edge.values["h"], edge.values["s"]
    assert_allclose(h, np.tanh(0.8 * s / 4), atol=1e-8)
    assert_allclose(edge.ys, (1 - h) / 2, atol=1e-8)
    assert_allclose([s[0], h[-1]], [0.5, 0.9])
    assert "lower bound of s" in edge.message
    assert "upper bound of h" in edge.message
    assert list(edge.to_dataframe()) == ["h", "s", "y"]
    assert "fold" in repr(edge)


@pytest.mark.parametrize(
    ("name", "bounds", "says"),
    [
        ("period", (1, 2), "no parameter"),
        ("h", (0, 1), "second parameter"),
        ("s", (2, 2), "low < high"),
        ("s", (2, 3), "outside the bounds"),
    ],
)
def test_bad_input(fold, name, bounds, says):
    with pytest.raises(ValueError, match=says):
        fold.boundary(name, bounds)


def test_round_a_cusp():
    system = System(lambda t, x, p: p["a"] + p["b"] * x - x**3, params={"a": 1, "b": 1})
    edge = point_of("fold", system, "a", (-3, 3), 1).boundary("b", (-1, 2))
    assert_allclose(
        [edge.values["b"], edge.values["a"]], [3 * edge.ys**2, -2 * edge.ys**3], atol=1e-8
    )
    assert_allclose(edge.values["b"][[0, -1]], 2)
    assert edge.ys[0] * edge.ys[-1] < 0


def test_one_that_closes():
    flow = lambda t, x, p: 1 - p["a"] ** 2 - p["b"] ** 2 - (x - 2) ** 2
    edge = point_of("fold", System(flow, params={"a": 0, "b": 0}), "a", (-2, 2), 3)
    edge = edge.boundary("b", (-2, 2))
    assert_allclose(np.hypot(*edge.values.values()), 1, atol=1e-8)
    assert "closes on itself" in edge.message


def test_a_flip_and_the_next():
    ricker = Jump(Every(1), lambda t, x, p: x * jnp.exp(p["r"] * p["q"] * (1 - x)))
    first = point_of("flip", System(None, ricker, {"r": 1.5, "q": 1}), "r", (1, 4), 0.5)
    # The two points of a cycle add up to 2, and the product of the slopes there is -1.
    doubled = lambda r, x: [x * np.exp(r * (1 - x)) - 2 + x, (1 - r * x) * (1 - r * (2 - x)) + 1]
    second = fsolve(lambda both: doubled(*both), [2.5, 0.3], xtol=1e-12)[0]
    for point, product in (first, 2), (first.follow().points[0], second):
        edge = point.boundary("q", (0.7, 1.9)).values
        assert_allclose(edge["r"] * edge["q"], product, atol=1e-7)
        assert_allclose(edge["q"][[0, -1]], [0.7, 1.9])


def test_a_torus():
    lagged = Jump(Every(1), lambda t, y, p: [p["r"] * y[0] * (1 - y[1] ** p["q"]), y[0]])
    point = point_of("torus", System(None, lagged, {"r": 1.5, "q": 1}), "r", (1.1, 4), [0.3, 0.3])
    edge = point.boundary("q", (0.5, 3)).values
    assert_allclose(edge["r"], 1 + 1 / edge["q"], atol=1e-8)
    assert_allclose(edge["q"][[0, -1]], [0.5, 3])


def test_a_hopf_point_ends_where_its_pair_turns_real():
    flow = lambda t, y, p: [y[1], p["a"] + p["b"] * y[0] + y[0] ** 2 - y[0] * y[1]]
    system = System(flow, params={"a": 0.1, "b": -1})
    edge = point_of("hopf", system, "a", (-0.5, 0.2), [0.1, 0], settle=False).boundary("b", (-2, 1))
    assert_allclose(edge.values["a"], 0, atol=1e-8)
    assert_allclose(edge.values["b"][[0, -1]], [-2, 0], atol=1e-4)
    assert "Bogdanov-Takens" in edge.message


@pytest.mark.parametrize("y0", [0, 0.5])
def test_extinction_from_either_side(y0):
    taken = Jump(Every("s"), lambda t, x, p: (1 - p["E"]) * x + p["stocked"])
    system = System(lambda t, x, p: x * (1 - x), taken, {"E": 0.3, "s": 1, "stocked": 0})
    point = point_of("branch", system, "E", (0, 0.99), y0)
    edge = point.boundary("s", (0.1, 3))
    assert_allclose(edge.values["E"], 1 - np.exp(-edge.values["s"]), atol=1e-8)
    assert_allclose(edge.values["s"][[0, -1]], [0.1, 3])
    with pytest.raises(SolveError, match="cannot be followed in stocked"):
        point.boundary("stocked", (0, 1))


def test_one_that_is_lost_keeps_what_was_found():
    flow = lambda t, x, p: p["a"] + jnp.log(2 - p["b"]) * 0 + p["b"] - (x - 1) ** 2
    edge = point_of("fold", System(flow, params={"a": 1, "b": 0}), "a", (-5, 5), 2)
    edge = edge.boundary("b", (-1, 3))
    assert_allclose(edge.values["b"][[0, -1]], [-1, 2], atol=1e-5)
    assert "NaN" in edge.message
