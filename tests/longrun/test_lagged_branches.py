"""Branches and boundaries of models with lags, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impulsive as imp
from impulsive import Every, Jump, System, When, past

stock = lambda t, x, p: p["r"] * x * (1 - past(x, p["lag"]))
HUTCHINSON = System(stock, params={"r": 1, "lag": 1})


def found(branch):
    return [point.kind for point in branch.points], [point.value for point in branch.points]


def test_hopf_points_in_the_rate_and_in_the_lag():
    branch = imp.continuation(HUTCHINSON, "r", (1, 9), 0.5)
    assert found(branch) == (["hopf"] * 2, pytest.approx([np.pi / 2, 5 * np.pi / 2], rel=1e-7))
    assert (branch.stable == (branch.values < np.pi / 2)).all()
    by_lag = imp.continuation(HUTCHINSON, "lag", (0, 3), 0.5)
    assert found(by_lag) == (["hopf"], pytest.approx([np.pi / 2], rel=1e-7))
    with pytest.raises(TypeError, match="sweep attractor"):
        by_lag.points[0].follow()


def test_the_boundary_of_a_hopf_point():
    edge = imp.continuation(HUTCHINSON, "r", (0.1, 3), 0.5).points[0].boundary("lag", (0.6, 4))
    assert_allclose(edge.values["r"] * edge.values["lag"], np.pi / 2, rtol=1e-8)
    assert_allclose(edge.values["lag"][[0, -1]], [0.6, 4])


def test_the_flips_of_a_lagged_orbit():
    """It is Ricker's map, whose second flip is at 2.526468."""
    recruits = Jump(Every(1), lambda t, x, p: past(x * jnp.exp(p["r"] * (1 - x)), 0.5))
    branch = imp.continuation(
        System(lambda t, x, p: 0.0, recruits, {"r": 1.5}), "r", (1.2, 2.6), 0.5
    )
    assert found(branch) == (["flip"], pytest.approx([2], rel=1e-6))
    assert_allclose(branch.multipliers[:, 0], 1 - branch.values, atol=1e-6)
    assert found(branch.points[0].follow()) == (["flip"], pytest.approx([2.526468], rel=1e-6))
    with pytest.raises(TypeError, match="threshold"):
        branch.points[0].boundary("q", (1, 2))


@pytest.mark.slow
def test_an_orbit_through_its_lag_and_its_period():
    system = System(stock, Jump(Every("s"), lambda t, x, p: 0.7 * x), {"r": 1, "lag": 0.7, "s": 1})
    for name, bounds in ("lag", (0.2, 2.6)), ("s", (0.5, 1.5)):
        branch = imp.continuation(system, name, bounds, 0.5)
        assert_allclose(branch.values[[0, -1]], bounds)
        first = system.replace(**{name: bounds[0]})
        late = imp.solve(first, (0, 400), 0.5, t_eval=[400], rtol=1e-11).y_final
        assert branch.ys[0] == pytest.approx(late, rel=1e-7)
        assert found(branch)[0] == ["torus"] * (name == "lag")
        for point in branch.points:
            orbit = imp.periodic_orbit(point.system, point.y, settle=False)
            assert abs(orbit.multipliers[0]) == pytest.approx(1, abs=1e-6)


def test_a_free_oscillation_with_lags_is_refused():
    marked = System(stock, Jump(When(lambda t, x, p: x - 1)), {"r": 2, "lag": 1})
    with pytest.raises(TypeError, match="sweep attractor"):
        imp.continuation(marked, "r", (1, 3), 0.5)
