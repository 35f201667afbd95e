"""Tiny populations, tiny guards, huge spans, roots of zero, and any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import Every, Jump, SolveError, System, When, periodic_orbit, solve
from tests import known

decay = lambda t, y, p: -y


def test_an_effect_sees_the_level_reached():
    cull = Jump(
        When(lambda t, y, p: y - p["L"], direction=-1), lambda t, y, p: jnp.where(y <= p["L"], 0, y)
    )
    system, levels = System(decay, cull, {"L": 0.5}), np.linspace(0.01, 0.99, 50)
    final = lambda L: solve(system.replace(L=L), (0, 6), 1).y_final
    assert not any(map(final, levels))
    assert not jax.vmap(final)(levels).any()


@pytest.mark.parametrize("level", [1e-12, 1e-100])
def test_a_guard_at_a_tiny_level(level):
    system = System(decay, Jump(When(lambda t, y, p: y - level), terminal=True))
    assert solve(system, (0, 300), 1).t_final == pytest.approx(-np.log(level), rel=1e-8)


@pytest.mark.parametrize(
    ("share", "infected", "low"), [(0.2, 4.220465e-6, 2.5e-13), (0.4, 2.56868e-4, 3.9e-28)]
)
def test_an_epidemic_comes_back(share, infected, low):
    run = lambda share: solve(known.measles(a=0, T=2, p=share), (0, 20), [0.05, 1e-4])
    solution = run(share)
    assert solution.y_final[1] == pytest.approx(infected, rel=2e-5)
    assert solution.ys[:, 1].min() == pytest.approx(low, rel=0.1, abs=0)
    slope = jax.grad(lambda share: jnp.log(run(share).y_final[1]))(share)
    ends = np.log([run(share + step).y_final[1] for step in (-1e-5, 1e-5)])
    assert slope == pytest.approx(np.diff(ends)[0] / 2e-5, rel=1e-3)


def test_a_pest_comes_back():
    solution = solve(known.pest(T=24, mu=25), (0, 480), [1, 1])
    assert solution.y_final[0] == pytest.approx(0.2735017, rel=1e-6)
    assert 0 < solution.ys[:, 0].min() < 4e-30


def test_decay_to_nothing_is_quick_and_a_given_atol_is_obeyed():
    own, given = (solve(System(decay), (0, 2000), 1, atol=atol) for atol in (None, 1e-6))
    assert 0 <= own.y_final < 1e-280
    assert given.stats["steps"] < own.stats["steps"] / 5 < 2000


@pytest.mark.parametrize("t1", [1e38, 1e300, np.inf])
def test_a_span_that_is_merely_huge(t1):
    ground = Jump(When(lambda t, y, p: y[0], direction=-1), terminal=True)
    ball = System(lambda t, y, p: [y[1], -9.81], ground)
    assert solve(ball, (0, t1), [0, 10]).t_final == pytest.approx(20 / 9.81, rel=1e-10)


@pytest.mark.parametrize("root", [jnp.sqrt, lambda h: h**0.5])
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_tank_that_starts_empty(root, mode):
    tank = System(lambda t, h, p: p["q"] - 0.5 * root(h), params={"q": 1})
    level = lambda q: solve(tank.replace(q=q), (0, 5), 0, gradient=mode).y_final
    assert_allclose(jax.value_and_grad(level)(1.0), [2.2272400, 3.185465], rtol=3e-7)


def test_a_derivative_at_zero_that_does_not_exist():
    growth = System(lambda t, x, p: x**0.8)
    slope, solution = jax.grad(
        lambda x: ((s := solve(growth, (0, 1), x, throw=False)).y_final, s), has_aux=True
    )(0.0)
    assert np.isnan(slope)
    with pytest.raises(SolveError, match="root"):
        jax.grad(lambda x: solve(growth, (0, 1), x).y_final)(0.0)
    assert not solution.success


def in_units(size, time):
    """Predators and prey with seasons, a cull at a level, and releases on a schedule."""

    def flow(t, y, p):
        x, z = y / size
        return jnp.stack([x * (1 + 0.2 * jnp.sin(t / time) - z), z * (x - 1) / 2]) * size / time

    cull = Jump(
        When(lambda t, y, p: y[0] - 1.5 * size, direction=1), lambda t, y, p: y.at[0].mul(p["kept"])
    )
    release = Jump(Every(2 * np.pi * time), lambda t, y, p: y.at[1].add(0.05 * size))
    return System(flow, [cull, release], {"kept": 0.4}, payoff_rate=lambda t, y, p: y[1])


@pytest.mark.parametrize("seed", range(8))
def test_units_do_not_matter(seed):
    def results(size, time):
        system = in_units(size, time)
        run = lambda kept: solve(system.replace(kept=kept), (0, 30 * time), [size / 2, size / 3])
        solution, slope = run(0.4), jax.jacfwd(lambda kept: run(kept).y_final)(0.4)
        feed = Jump(Every(time), lambda t, y, p: y + size)
        orbit = periodic_orbit(System(lambda t, y, p: -y * (y / size) / time, feed), 0)
        scaled = solution.y_final / size, solution.events.ts / time, slope / size
        return np.hstack(
            [*scaled, solution.payoff / size / time, orbit.y0 / size, orbit.multipliers]
        )

    corners = [(1e-30, 1e30), (1e30, 1e-30), (1e-30, 1e-30), (1e30, 1e30)]
    units = corners[seed] if seed < 4 else 10 ** np.random.default_rng(seed).uniform(-30, 30, 2)
    assert_allclose(results(*map(float, units)), results(1.1, 1.1), rtol=1e-6)
