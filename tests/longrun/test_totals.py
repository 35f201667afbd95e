"""Conserved totals, and rest on switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impulsive as imp
from impulsive import Every, Jump, System


def epidemic(t, y, p):
    infections = (p["b"] * y[0] - 0.5) * y[1]
    return [-infections, p["unit"] * infections]


EPIDEMIC = System(epidemic, params={"b": 2, "unit": 1})


@pytest.mark.parametrize("settle", [True, False])
def test_an_epidemic_keeps_its_people(settle):
    rest = imp.equilibrium(EPIDEMIC, [0.3, 0.7], settle=settle)
    assert_allclose([rest.y, rest.eigenvalues], [[0.25, 0.75], [0, -1.5]], atol=1e-12)
    assert rest.stable
    scaled = imp.equilibrium(EPIDEMIC.replace(unit=1e6), [0.3, 0.7e6], settle=settle)
    assert_allclose(scaled.y, [0.25, 0.75e6], rtol=1e-11)


@pytest.mark.parametrize("compiled", [lambda f: f, jax.jit], ids=["alone", "jit"])
def test_derivatives_in_the_start_and_in_the_weights(compiled):
    exact = lambda x: x[3] + x[1] * (x[2] - 0.5 / x[0])
    found = lambda x: imp.equilibrium(EPIDEMIC.replace(b=x[0], unit=x[1]), x[2:]).y[1]
    x = np.array([2, 3, 0.3, 0.7])
    assert_allclose(compiled(jax.grad(found))(x), jax.jit(jax.grad(exact))(x), rtol=1e-9)
    if compiled is jax.jit:
        assert_allclose(compiled(jax.hessian(found))(x), jax.jit(jax.hessian(exact))(x), atol=1e-9)


def test_no_derivative_in_what_would_break_a_total():
    flow = lambda t, y, p: (
        jnp.array(epidemic(t, y, p)) + jnp.array([p["births"], -p["deaths"] * y[1]])
    )
    system = System(flow, params=EPIDEMIC.params | {"births": 0, "deaths": 0})
    slopes = jax.grad(lambda system: imp.equilibrium(system, [0.3, 0.7]).y[1])(system).params
    assert_allclose([slopes[name] for name in system.params], [0.125, 0.05, np.nan, np.nan])


def test_an_infusion():
    def trough(d):
        start = Jump(Every(8), lambda t, y, p: [y[0], y[1] + 60 / p["d"]])
        stop = Jump(Every(8), lambda t, y, p: [y[0], y[1] - 60 / p["d"]], delay="d")
        system = System(lambda t, y, p: [y[1] - 0.2 * y[0], 0], [start, stop], {"d": d})
        orbit = imp.periodic_orbit(system, [0, 0])
        return orbit.y0[0], orbit

    (value, orbit), slope = jax.value_and_grad(trough, has_aux=True)(1.0)
    assert_allclose([value, slope], [16.802500, 1.736221], atol=1e-6)
    assert_allclose(orbit.multipliers, [1, np.exp(-1.6)], rtol=1e-9)
    assert orbit.stable


@pytest.mark.parametrize("size", [3, pytest.param(30, marks=pytest.mark.slow)])
def test_patches_that_are_mixed_and_moved(size):
    rates = np.random.default_rng(size).random((size, size)) / size / 50
    A = rates - np.diag(rates.sum(0))
    moved = Jump(Every(1), lambda t, y, p: y + p["share"] * (jnp.roll(y, 1) - y) * 0.01)
    system, y0 = System(lambda t, y, p: A @ y, moved, {"share": 0.5}), np.arange(size) + 0.0

    def exact(share):
        step = (1 - share / 100) * np.eye(size) + share / 100 * np.roll(np.eye(size), 1, 0)
        matrix = step @ jax.scipy.linalg.expm(A) - np.eye(size) + 1
        return jnp.linalg.solve(matrix, np.full(size, y0.sum()))

    for settle in True, False:
        orbit = imp.periodic_orbit(system, y0, settle=settle)
        assert_allclose(orbit.y0, exact(0.5), rtol=1e-9)
        assert orbit.stable
    found = lambda share: imp.periodic_orbit(system.replace(share=share), y0).y0
    assert_allclose(jax.jacfwd(found)(0.5), jax.jit(jax.jacfwd(exact))(0.5), rtol=1e-6)


def test_a_level_that_the_path_decides_has_no_derivative_that_is_wrong():
    flow = lambda t, y, p: [-p["b"] * y[0] * y[1], (p["b"] * y[0] - 1) * y[1], y[1]]
    spared = lambda b: imp.equilibrium(System(flow, params={"b": b}), [0.99, 0.01, 0]).y[0]
    value, slope = jax.value_and_grad(spared)(2.0)
    assert np.log(value / 0.99) == pytest.approx(2 * (float(value) - 1))
    assert np.isnan(slope)


@pytest.mark.slow
def test_friction_stops_a_swing():
    system = System(lambda t, y, p: [y[1], -y[0] - 0.1 * jnp.sign(y[1])])
    assert_allclose(imp.equilibrium(system, [1.05, 0]).y, [-0.05, 0], atol=1e-10)
    stuck = lambda t, y, p: jnp.where(y[1] == 0, y[0].clip(-0.3, 0.3), -0.1 * jnp.sign(y[1]))
    system = System(lambda t, y, p: [y[1], stuck(t, y, p) - y[0]])
    assert_allclose(imp.equilibrium(system, [1.05, 0]).y, [0.25, 0], atol=1e-10)


def test_two_stocks_rest_on_their_switches():
    flow = lambda t, x, p: 0.5 * x * (1 - x) - jnp.where(x > p["level"], 0.6 * x, 0)
    found = lambda level: imp.equilibrium(System(flow, params={"level": level}), [0.8, 0.5])
    rest = found(0.2)
    assert_allclose([rest.y, rest.eigenvalues], [[0.2, 0.2], [-np.inf, -np.inf]])
    assert_allclose(jax.jacfwd(lambda level: found(level).y)(0.2), [1, 1])
