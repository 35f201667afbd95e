"""`Orbit.min` and `Orbit.max`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impulsive as imp
from impulsive import Every, Jump, System, When

HARVEST = Jump(Every("s"), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x)
FISHERY = System(lambda t, x, p: x * (1 - x), HARVEST, {"E": 0.3, "s": 1.0})


def assert_alike(found, exact, x, transforms=(jax.jacfwd,), rtol=1e-7):
    assert_allclose(found(x), exact(x), rtol=1e-9)
    for transform in transforms:
        assert_allclose(transform(found)(x), jax.jit(transform(exact))(x), rtol=rtol, atol=1e-7)


def test_both_sides_of_a_jump():
    def found(x):
        orbit = imp.periodic_orbit(FISHERY.replace(E=x[0], s=x[1]), 0.5)
        return jnp.stack([orbit.min(), orbit.max()])

    after = lambda x: (1 - x[0] - jnp.exp(-x[1])) / (1 - jnp.exp(-x[1]))
    assert_alike(found, lambda x: after(x) / jnp.array([1, 1 - x[0]]), np.array([0.3, 1.0]))
    assert isinstance(imp.periodic_orbit(FISHERY, 0.5).min(), float)


def test_the_most_yield_while_the_stock_never_falls_under_a_level():
    orbit = lambda system: imp.periodic_orbit(system, 0.5)
    floor = lambda system: orbit(system).min() - 0.5
    best = imp.maximize(lambda s: orbit(s).mean_payoff, FISHERY, {"E": (0, 1)}, constraints=floor)
    assert best.params["E"] == pytest.approx(0.5 * (1 - 1 / np.e))


@pytest.mark.slow
def test_a_smooth_peak_moves():
    def found(x):
        flow = lambda t, y, p: jnp.sin(p["w"] * t) - p["k"] * y
        system = System(flow, params={"k": x[0], "w": x[1]})
        return imp.periodic_orbit(system, 0, period=2 * np.pi / x[1]).max(lambda y: (2 + y) ** 2)

    exact = lambda x: (2 + 1 / jnp.hypot(*x)) ** 2
    assert_alike(found, exact, np.array([0.7, 2]), [jax.grad])
    assert_allclose(
        jax.hessian(found)(np.array([0.7, 2])),
        jax.jit(jax.hessian(exact))(np.array([0.7, 2])),
        1e-4,
    )


@pytest.mark.slow
def test_a_corner_at_the_end_of_a_season():
    def found(a):
        system = System(lambda t, y, p: jnp.where((t - 0.1) % 1 < p, 1, 0) - y, params=a)
        return imp.periodic_orbit(system, 0, period=1).max()

    assert_alike(found, lambda a: (1 - jnp.exp(-a)) / (1 - np.exp(-1)), 0.3, rtol=1e-6)


@pytest.mark.slow
def test_each_component_of_a_free_cycle_in_a_batch():
    def flow(t, y, p):
        growth = p["r"] ** 2 - y["a"] ** 2 - y["b"][0] ** 2
        return {
            "a": growth * y["a"] - y["b"][0],
            "b": jnp.array([growth * y["b"][0] + y["a"], 1 - y["b"][1]]),
        }

    system = System(flow, Jump(When(lambda t, y, p: y["a"] - 0.1, direction=1)), {"r": 1})
    orbit = lambda r: imp.periodic_orbit(system.replace(r=r), {"a": 1, "b": [0, 0]})
    radii = np.array([0.5, 2])
    lowest = jax.vmap(orbit)(radii).min()
    assert_allclose([lowest["a"], *lowest["b"].T], [-radii, -radii, [1, 1]], rtol=1e-9)
    assert jax.grad(lambda r: orbit(r).max(lambda y: y["a"] + y["b"][0]))(2.0) == pytest.approx(
        2**0.5
    )


def test_a_narrow_spike_and_a_failure():
    flow = lambda t, y, p: [-p["k"] * y[0], p["k"] * (y[0] - y[1])]
    dosed = System(flow, Jump(Every(1), lambda t, y, p: [y[0] + 1, y[1]]), {"k": 500})
    assert_allclose(imp.periodic_orbit(dosed, [0, 0]).max(), [1, 1 / np.e], rtol=1e-9)
    assert np.isnan(imp.periodic_orbit(dosed.replace(k=-1), [1, 1], throw=False).max()).all()


def test_a_function_that_numpy_or_a_step_spoils():
    with pytest.raises(TypeError, match="In the function of the state"):
        imp.periodic_orbit(FISHERY, 0.5).min(np.exp)
    stepping = lambda x: jnp.where(x > 0.7, 0.0, x)
    greatest = lambda E: imp.periodic_orbit(FISHERY.replace(E=E), 0.5).max(stepping)
    with pytest.warns(UserWarning, match="lies on a step"):
        jax.grad(greatest)(0.3)
