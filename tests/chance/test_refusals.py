"""A derivative of a mean is unbiased or refused, also where no run shows what is missing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from impulsive import At, AtRate, Every, Jump, System, ensemble, maximize

final = lambda run: run.y_final
paid = lambda run: run.payoff
add = lambda t, x, p, z: x + z
decay = lambda t, x, p: -x


def slope(system, name, at, fn=final, n=2000, y0=1.0):
    mean = lambda x: ensemble(system.replace(**{name: x}), (0, 2), y0, n=n).mean(fn)
    return jax.grad(mean)(at)


def births(flow, rate):
    return System(flow, Jump(AtRate(rate), lambda t, x, p: x + 1), {"a": 0.0})


def correlated(rng, share):
    return rng.multivariate_normal(np.zeros(2), jnp.array([[1, share], [share, 1]]))


def drawn(draw, **more):
    return System(None, Jump(At([0.5]), add, draw=draw), {"a": 0.0}, **more)


@pytest.mark.parametrize(
    ("system", "at"),
    [
        (births(decay, lambda t, x, p: p["a"] * x), 0.0),
        (births(None, lambda t, x, p: jnp.array([1.0, 1 - p["a"]])), 1.0),
        (births(decay, lambda t, x, p: jnp.where((t > 1) & (t < 1.2), p["a"], 1)), 0.0),
        (drawn(lambda t, x, p, rng: correlated(rng, p["a"]).prod()), 1.0),
        (drawn(lambda t, x, p, rng: rng.poisson(p["a"])), 0.0),
        (drawn(lambda t, x, p, rng: rng.binomial(3, p["a"])), 0.0),
        (drawn(lambda t, x, p, rng: rng.binomial(3, p["a"])), 1.0),
        (drawn(lambda t, x, p, rng: rng.choice(2, p=jnp.array([p["a"], 1 - p["a"]]))), 0.0),
        (drawn(lambda t, x, p, rng: rng.multinomial(2, jnp.array([p["a"], 1 - p["a"]]))[0]), 1.0),
    ],
)
def test_a_rate_or_a_chance_on_its_bound(system, at):
    with pytest.raises(TypeError, match="on its bound"):
        slope(system, "a", at, n=20)


def test_a_root_in_the_noise_is_served_only_far_from_its_wall():
    system = System(None, params={"a": 0.0}, noise=lambda t, x, p: jnp.sqrt(p["a"] * x))
    with pytest.raises(TypeError, match="root in its noise"):
        slope(system, "a", 2.0, n=20)
    spread = lambda run: (run.y_final - 100) ** 2
    assert slope(system, "a", 2.0, spread, y0=100.0) == pytest.approx(200, rel=0.13)


def test_a_rate_that_is_0_for_want_of_animals_is_on_no_bound():
    death = Jump(AtRate(lambda t, n, p: p["d"] * n), lambda t, n, p: n - 1)
    found = slope(System(None, death, {"d": 1.0}), "d", 1.0, n=100_000)
    assert found == pytest.approx(-2 * np.exp(-2), rel=0.03)


def test_a_bound_among_many_parameters_or_under_jit_gives_nan():
    system = births(decay, lambda t, x, p: p["a"].sum() * x)
    mean = lambda a: ensemble(system.replace(a=a), (0, 2), 1.0, n=20).mean(final)
    assert np.isnan(jax.jit(jax.grad(mean))(np.zeros(20))).all()


uniform = lambda t, x, p, rng: rng.uniform()


def test_a_switch_that_reads_a_drawn_value():
    system = drawn(uniform, payoff_rate=lambda t, x, p: jnp.where(x < p["a"], 1.0, 0.0))
    with pytest.raises(TypeError, match="leaps over a switch"):
        slope(system, "a", 0.5, paid, n=20, y0=0.0)


def test_a_switch_that_the_flow_leaves_on_both_sides():
    storm = Jump(AtRate(1.0), lambda t, x, p: x / 2)
    system = System(lambda t, x, p: jnp.where(x > p["a"], x, -x), storm, {"a": 0.0})
    with pytest.raises(TypeError, match="leaps over a switch"):
        slope(system, "a", 0.8, n=200)


def test_a_switch_that_the_flow_crosses_is_served():
    """From U at t = 0.5 it falls at the rate 1, so it is under a for 1.5 - max(U - a, 0)."""
    reset = Jump(At([0.5]), lambda t, x, p, z: z, draw=uniform)
    under = lambda t, x, p: jnp.where(x < p["a"], 1.0, 0.0)
    system = System(lambda t, x, p: -1.0 + 0 * x, reset, {"a": 0.0}, payoff_rate=under)
    assert slope(system, "a", 0.3, paid, n=20_000, y0=5.0) == pytest.approx(0.7, abs=0.015)


@jax.custom_jvp
def _hidden_step(x):
    return jnp.where(x > 0, 1.0, 0.0)


_hidden_step.defjvp(lambda x, dx: (_hidden_step(*x), 0 * dx[0]))
shifted = drawn(lambda t, x, p, rng: rng.normal(p["a"] - 1))
knots = np.array([0.0, 1.0])


@pytest.mark.parametrize(
    "step",
    [
        jnp.signbit,
        lambda x: jnp.copysign(1.0, x),
        lambda x: jnp.interp(x, knots, knots + 1, left=0),
        lambda x: jnp.maximum(x, 0) == 0,
        lambda x: jnp.arctan2(x, -1),
        lambda x: jnp.argsort(jnp.array([x, 0]))[0],
        lambda x: jnp.heaviside(x, 0.5),
        _hidden_step,
    ],
)
def test_a_step_with_no_comparison_in_sight(step):
    with pytest.raises(TypeError, match="or steps"):
        slope(shifted, "a", 0.0, lambda run: step(run.y_final), n=20)


@pytest.mark.parametrize(
    "smooth",
    [
        jax.nn.softplus,
        jax.nn.relu,
        jax.nn.sigmoid,
        jax.scipy.special.erf,
        jnp.nan_to_num,
        lambda x: jnp.interp(x, knots, knots + 1),
        lambda x: jnp.hypot(x, 1),
        lambda x: jnp.clip(x, 0, 1) ** 2,
        lambda x: jnp.median(jnp.array([x, 0, 1])),
        lambda x: jnp.sort(jnp.array([x, 0, 1]))[1],
        lambda x: jnp.nanmin(jnp.array([x, 0])),
        lambda x: jnp.std(jnp.array([x, 0, 1])),
        lambda x: jax.nn.logsumexp(jnp.array([x, 0])),
        lambda x: jnp.linalg.solve(jnp.array([[3 + x**2, x], [0, 1]]), jnp.ones(2))[0],
        lambda x: jnp.zeros(3).at[1].add(x).cumsum()[-1],
    ],
)
def test_what_is_continuous_is_served(smooth):
    fn = lambda run: smooth(run.y_final)
    mean = lambda a: ensemble(shifted.replace(a=a), (0, 2), 1.0, n=20).mean(fn)
    assert slope(shifted, "a", 0.0, fn, n=20) == pytest.approx((mean(1e-6) - mean(-1e-6)) / 2e-6)


def test_a_search_by_gradient_that_starts_on_a_bound():
    """Each entry's births are worth 1, and its rate costs its square, so the best is 1/2."""
    birth = Jump(AtRate("a"), payoff=lambda t, x, p: 1.0)
    cost = Jump(Every(1), payoff=lambda t, x, p: -(p["a"] ** 2).sum())
    system = System(None, [birth, cost], {"a": np.zeros(5)})
    worth = lambda system: ensemble(system, (0, 1), 0.0, n=4000).mean(paid)
    best = maximize(worth, system, {"a": (0, 1)}, starts=1)
    assert best.params["a"] == pytest.approx(0.5, abs=0.1)
