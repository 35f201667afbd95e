"""`Solution.min` and `Solution.max`, against closed forms."""

import pickle

import cloudpickle
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import impulsive as imp
from impulsive import At, Every, Jump, System, When, past, solve

swing = System(lambda t, y, p: {"x": y["v"], "v": -p["k"] * y["x"]}, params={"k": 2.0})
AT_REST = {"x": 0.0, "v": 1.0}


def derivatives(function, x, order=2):
    found = [function(x)]
    for _ in range(order):
        function = jax.jacfwd(function)
        found.append(jax.jit(function)(x))
    return np.array(found)


@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno5()])
def test_a_peak_between_the_steps(solver):
    found = solve(swing, (0, 4), AT_REST, dense=True, solver=solver)
    assert found.max() == pytest.approx({"x": 0.5**0.5, "v": 1}, rel=1e-7)
    assert found.min() == pytest.approx({"x": -(0.5**0.5), "v": -1}, rel=1e-7)
    assert found.max()["x"] >= found.ys["x"].max()


def test_derivatives_of_a_smooth_peak():
    top = lambda k: solve(swing.replace(k=k), (0, 3), AT_REST, dense=True).max(lambda y: y["x"])
    assert_allclose(derivatives(top, 2.0), derivatives(lambda k: k**-0.5, 2.0), rtol=1e-5)


def test_extremes_at_jumps_move_with_them():
    stock = System(lambda t, x, p: x, Jump(At("s"), lambda t, x, p: x / 10), {"s": 1.0})

    def both(s):
        found = solve(stock.replace(s=s), (0, 2), 1.0, dense=True)
        return jnp.array([found.max(), found.min()])

    exact = lambda s: jnp.exp(s) * jnp.array([1, 0.1])
    assert_allclose(derivatives(both, 1.0), derivatives(exact, 1.0), rtol=1e-7)


def test_a_threshold_a_switch_and_the_two_ends():
    cull = Jump(When(lambda t, x, p: x - p["H"]), lambda t, x, p: x / 2)
    culled = System(lambda t, x, p: x, cull, {"H": 3.0})
    top = lambda H: solve(culled.replace(H=H), (0, 200), 2.0, dense=True).max()
    assert_allclose(jax.value_and_grad(top)(3.0), [3, 1], rtol=1e-7)
    turning = System(lambda t, x, p: jnp.where(t < p["b"], x, -x), params={"b": 1.0})
    top = lambda b: solve(turning.replace(b=b), (0, 2), 1.0, dense=True).max()
    assert_allclose(jax.value_and_grad(top)(1.0), np.e, rtol=1e-7)

    def ends(span):
        found = solve(System(lambda t, x, p: x), span, 1.0, dense=True)
        return jnp.array([found.min(), found.max()])

    assert_allclose(jax.jacrev(ends)(np.array([1.0, 2])), [[0, 0], [-np.e, np.e]], atol=1e-7)
    assert_allclose(ends((1, 0)), [1 / np.e, 1], rtol=1e-7)


def test_a_function_with_a_corner_or_many_peaks_in_a_step():
    line = lambda a: solve(System(lambda t, x, p: 1.0), (0, 10), a, dense=True)
    roof = lambda a: line(0.0).max(lambda x: jnp.minimum(a * x, 10 - 3 * x))
    assert_allclose(
        derivatives(roof, 2.0, 1), derivatives(lambda a: 10 * a / (a + 3), 2.0, 1), rtol=1e-6
    )
    ripple = lambda x: jnp.cos(40 * x) - (x - 4.4) ** 2 / 50
    exact = minimize_scalar(lambda x: -ripple(x), (4.39, 4.40, 4.41)).fun
    assert line(0.0).max(ripple) == pytest.approx(-exact, rel=1e-7)


def test_the_highest_of_many_peaks_in_a_large_state():
    rates = np.linspace(1, 2, 300)
    envelope = lambda t: 1 - ((t - 100) / 200) ** 2
    flow = lambda t, y, p: jax.jvp(lambda t: envelope(t) * jnp.sin(rates * t), (t,), (1.0,))[1]
    found = solve(System(flow), (0, 200), np.zeros(300), dense=True, t_eval=[200]).max()
    times = np.linspace(90, 110, 20_001)[:, None]
    assert_allclose(found, (envelope(times) * np.sin(rates * times)).max(0), atol=1e-6)


def test_a_gradient_in_many_efforts_and_a_batch():
    harvest = Jump(Every(1), lambda t, x, p, k: x * p["kept"][k], indexed=True)
    stock = System(lambda t, x, p: 0.1 * x, harvest, {"kept": np.ones(20)})
    least = lambda kept: solve(stock.replace(kept=kept), (0, 20), 1.0, dense=True).min()
    exact = lambda kept: jnp.cumprod(kept * np.exp(0.1)).min()
    kept = np.linspace(0.8, 1, 20)
    assert_allclose(jax.grad(least)(kept), jax.grad(exact)(kept), atol=1e-8)
    batch = jax.vmap(lambda k: solve(swing.replace(k=k), (0, 3), AT_REST, dense=True))(kept)
    assert_allclose(batch.max()["x"], kept**-0.5, rtol=1e-7)


def test_with_a_lag():
    """From 1, x' = -x(t - d) is 1 - t + (t - d)^2 / 2 and so on, until it turns at 1 + d."""
    system = System(lambda t, x, p: -past(x, p["d"]), params={"d": 1.2})
    least = lambda d: solve(system.replace(d=d), (0, 3), 1.0, dense=True).min()
    assert_allclose(jax.value_and_grad(least)(1.2), [0.5 - 1.2, -1], rtol=1e-7)


def test_under_noise_it_is_the_true_paths():
    walk = System(None, noise=lambda t, x, p: 1.0)
    top = lambda system, seed: solve(system, (0, 1), 0.0, dense=True, seed=seed, dt=0.1).max()
    tops = jax.vmap(top, (None, 0))(walk, np.arange(10_000))
    assert abs(tops.mean() - (2 / np.pi) ** 0.5) < 4 * tops.std() / 100
    wall = Jump(When(lambda t, x, p: x - 0.5), terminal=True)
    tops = jax.vmap(top, (None, 0))(System(None, wall, noise=walk.noise), np.arange(1000))
    assert tops.max() == pytest.approx(0.5)


def test_as_a_constraint_and_once_stored():
    found = pickle.loads(cloudpickle.dumps(solve(swing, (0, 4), AT_REST, dense=True)))
    assert found.max(lambda y: [y["x"], 2 * y["v"]]) == pytest.approx([0.5**0.5, 2])
    within = lambda system: 0.8 - solve(system, (0, 3), AT_REST, dense=True).max()["x"]
    best = imp.minimize(lambda system: system.params["k"], swing, {"k": (1, 4)}, constraints=within)
    assert best.params["k"] == pytest.approx(0.8**-2, rel=1e-6)


def test_bad_input():
    with pytest.raises(ValueError, match="min needs dense output"):
        solve(swing, (0, 1), AT_REST).min()
    found = solve(swing, (0, 1), AT_REST, dense=True)
    with pytest.raises(TypeError, match="function of the state"):
        found.max(0)
    with pytest.raises(TypeError, match=r"jnp\.where"):
        found.max(lambda y: max(y["x"], 0))
    assert np.isnan(solve(System(lambda t, x, p: x**2), (0, 2), 1.0, dense=True, throw=False).max())


def test_a_corner_of_the_function_wherever_it_falls_in_a_step():
    def peak(a, start):
        lines = System(lambda t, y, p: jnp.array([a, -1.0]))
        return solve(lines, (0, 3), [0.0, start], dense=True).max(jnp.min)

    both = jax.jit(jax.value_and_grad(peak))
    for start in [2.2, *np.random.default_rng(0).uniform(0.1, 5, 200)]:
        assert_allclose(both(1.0, start), [start / 2, start / 4], rtol=1e-7)


def test_no_derivative_is_given_at_a_step_of_the_function():
    rising = lambda a: solve(System(lambda t, y, p: a), (0, 10), 0.0, dense=True)
    below = lambda y: jnp.where(y < 3.3, y, 0)
    assert rising(1.0).max(below) == pytest.approx(3.3)
    with pytest.raises(ValueError, match="compares or rounds"):
        jax.grad(lambda a: rising(a).max(below))(1.0)
