"""Code grows with a model's text, and not with its arrays, tables or switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import impulsive as imp
from impulsive._compile.running import code
from tests.compile.beside_xla import compare


@pytest.fixture
def lines(monkeypatch):
    """A function that runs a job, and gives the lines of LLVM that it needed."""
    counts, compile = [], code.code_of
    counting = lambda module, *rest: counts.append(sum(module.lines)) or compile(module, *rest)
    monkeypatch.setattr(code, "code_of", counting)

    def of(job, *args):
        counts.clear()
        job(*args)
        assert counts
        return sum(counts)

    return of


def ponds(count, points):
    knots = np.linspace(0, 10, points)
    season, growth = 1 + 0.5 * np.sin(knots), knots * (10 - knots) / 25
    rate = lambda xp, t, y: xp.interp(0.7 * t, knots, season) * xp.interp(y, knots, growth) - y / 9
    y0 = np.linspace(0.55, 2.5, count)
    found = imp.solve(imp.System(lambda t, y, p: rate(jnp, t, y)), (0, 2), y0)
    expected = solve_ivp(lambda t, y: rate(np, t, y), (0, 2), y0, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(found.y_final, expected.y[:, -1], 1e-6)
    assert found.stats["generated_code"]


def web(size):
    A = -np.eye(size) + np.random.default_rng(0).normal(size=(size, size)) / size
    system = imp.System(lambda t, y, p: y * (p["r"] + A @ y) / 3, params={"r": np.ones(size)})
    total = lambda r: imp.solve(system.replace(r=r), (0, 1), np.full(size, 0.2)).y_final.sum()
    assert np.isfinite(jax.grad(total)(np.ones(size))).all()


@pytest.mark.slow
def test_tables_and_their_switches(lines):
    assert lines(ponds, 300, 110) < 1.25 * lines(ponds, 30, 21)


def test_a_dense_gradient(lines):
    assert lines(web, 301) < 1.25 * lines(web, 41)


def test_a_long_function_is_compiled_once_however_often_it_is_called(lines):
    @jax.jit
    def long(x):
        for k in range(60):
            x = jnp.where(x > k / 60, x * 0.75, x[::-1] + 0.25)
        return x

    def job(calls):
        def repeated(x):
            for _ in range(calls):
                x = jax.lax.cond(x[0] > 0.4, long, lambda x: x + 0.5, x)
            return x

        points = np.random.default_rng(0).random((5, 4))
        assert "call" in compare(repeated, points, ulps=64, optimised=False)

    assert lines(job, 20) < 2 * lines(job, 5)  # inlined, it would be 4 times


@pytest.mark.parametrize("size", [5, 40])
def test_adding_twice_at_one_place(size):
    places = np.random.default_rng(0).integers(0, 3, (5, 6))
    added = lambda x, places: (x * 2).at[places].add(x[places] + 1)[places]
    compare(added, np.arange(5.0 * size).reshape(5, size), places)
