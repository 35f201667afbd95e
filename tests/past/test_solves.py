"""Delay equations against closed forms and published values."""

import pickle
from math import factorial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import impulsive as imp
from impulsive import At, AtRate, Every, Jump, SolveError, System, When, past, solve
from tests.coasts import laplacian
from tests.past.models import blowflies, mackey_glass

decay = System(lambda t, y, p: -p["a"] * past(y, p["d"]), params={"a": 1, "d": 1})


@jax.jit
def from_a_pulse(t, a, d):
    """The solution of `decay` from y = 1, with a history of 0."""
    return sum((-a) ** k * jnp.maximum(t - k * d, 0) ** k / factorial(k) for k in range(12))


@pytest.mark.parametrize("mode", [pytest.param("forward", marks=pytest.mark.slow), "reverse"])
def test_a_derivative_that_is_all_from_the_moving_break(mode):
    times = np.array([0.5, 1.5, 3.7, 7.2])
    found = lambda p: (
        solve(
            decay.replace(a=p[0], d=p[1]), (0, 8), 1.0, history=0.0, t_eval=times, gradient=mode
        ).ys
    )
    exact, p = lambda p: from_a_pulse(times, *p), np.ones(2)
    assert_allclose(found(p), exact(p), atol=1e-8)
    assert_allclose(jax.jacrev(found)(p), jax.jit(jax.jacfwd(exact))(p), atol=1e-7)
    if mode == "forward":
        assert_allclose(jax.jacfwd(jax.jacfwd(found))(p), jax.jit(jax.hessian(exact))(p), atol=1e-5)


def test_derivatives_in_a_jumps_time_the_start_and_the_history():
    pulse = Jump(At("s"), lambda t, y, p: y + 2)
    system = System(decay.flow, pulse, {"a": 1, "d": 1, "s": 0.4, "h": 0.3})

    def found(p):
        own, history = system.replace(s=p[0], h=p[1]), lambda t, p: jnp.where(t < -0.5, 0, p["h"])
        return solve(own, (p[2], 3.3), 1.0, history=history).y_final

    def exact(p):
        total = lambda t: (
            -sum((-1) ** k * jnp.maximum(t - k, 0) ** (k + 1) / factorial(k + 1) for k in range(9))
        )
        from_history = p[1] * (total(3.3 - 0.5) - total(3.3 - 1 - p[2]))
        return from_a_pulse(3.3 - p[2], 1, 1) + 2 * from_a_pulse(3.3 - p[0], 1, 1) + from_history

    p = np.array([0.4, 0.3, 0.1])
    assert_allclose(
        jnp.hstack(jax.value_and_grad(found)(p)),
        jnp.hstack(jax.jit(jax.value_and_grad(exact))(p)),
        atol=1e-7,
    )


def test_mackey_glass_and_a_solution_as_the_history():
    whole = solve(mackey_glass, (0, 500), 0.5)
    assert whole.y_final == pytest.approx(1.0104431, abs=2e-7)
    assert whole.stats["generated_code"]
    first = solve(blowflies, (0, 45), 1.0, dense=True)
    first = pickle.loads(pickle.dumps(first))
    rest = solve(blowflies, (45, 100), first.y_final, history=first)
    assert rest.y_final == pytest.approx(0.36122376, abs=3e-8)
    with pytest.raises(SolveError, match="does not reach back"):
        solve(blowflies.replace(d=50), (45, 100), 1.0, history=first)


def test_blowflies_and_a_lag_of_whole_periods():
    final = lambda system: solve(system, (0, 100), 1.0).y_final
    found = jax.value_and_grad(lambda d: final(blowflies.replace(d=d)))(14.8)
    assert_allclose(found, [0.34374144, 0.0793136], atol=2e-7)
    swept = imp.sweep(final, blowflies, {"d": [14 - 1e-9, 14, 14 + 1e-9, 15]}).values
    assert_allclose(swept, [swept[1]] * 3 + [0.36122376], atol=3e-8)


def test_a_quota_from_the_last_survey_reads_past_the_jump():
    harvest = Jump(
        Every(0.1), lambda t, x, p: x - 0.1 * past(x, 0.3), payoff=lambda t, x, p: past(t, 0.3)
    )
    xs = [1.0] * 3
    for _ in range(30):
        xs.append(xs[-1] - 0.1 * xs[-3])
    found = solve(System(None, harvest), (0, 3), 1.0)
    assert_allclose([found.y_final, found.payoff], [xs[-1], 46.5 - 9])


@pytest.mark.parametrize("lag", [0, 1e-6, 0.02])
def test_a_lag_far_shorter_than_a_step(lag):
    """An exponential is a solution, at the rate that Lambert's function gives."""
    rate = lambertw(-lag).real / lag if lag else -1.0
    found = solve(decay.replace(d=lag), (0, 5), 1.0, history=lambda t, p: jnp.exp(rate * t))
    assert found.y_final == pytest.approx(np.exp(5 * rate), rel=2e-7)
    assert found.stats["steps"] < 120


def test_a_lag_that_vanishes_and_one_that_follows_the_state():
    pantograph = System(lambda t, y, p: past(y, t / 2))
    series = sum(3.0**k / factorial(k) / 2 ** (k * (k - 1) / 2) for k in range(30))
    assert solve(pantograph, (0, 3), 1.0).y_final == pytest.approx(series, rel=1e-7)

    # Neves and Feldstein's: y' = y(t) y(log y(t)) / t, which breaks at e and at e**2.
    neves = System(lambda t, y, p: y * past(y, t - jnp.log(y)) / t)
    exact = [2, np.exp(5 / np.e), (np.e / (3 - np.log(10))) ** np.e]
    assert_allclose(solve(neves, (1, 10), 1.0, t_eval=[2, 5, 10]).ys, exact, rtol=2e-7)

    # It rises at 1 until t - a y reaches the start, and then stops.
    rising = System(lambda t, y, p: 1.0 * (past(y, p["a"] * y) < 0), params={"a": 0.5})
    final = lambda a: solve(rising.replace(a=a), (0, 3), 1.0, history=-1.0).y_final
    assert_allclose(jax.value_and_grad(final)(0.5), [2, 4])


def test_a_guard_that_a_returning_jump_carries_across():
    alarm = Jump(When(lambda t, y, p: past(y, p["d"]) - 0.5, direction=1), terminal=True)
    system = System(
        lambda t, y, p: 0.1, [Jump(At("s"), lambda t, y, p: y + 1), alarm], {"d": 1, "s": 2}
    )
    when = lambda p: solve(system.replace(d=p[0], s=p[1]), (0, 20), 0.0).t_final
    for p, exact in ([0.7, 2], [2.7, 1, 1]), ([0.7, 9], [5.7, 1, 0]):
        assert_allclose(np.hstack(jax.value_and_grad(when)(np.array(p))), exact, atol=1e-9)


def test_an_array_of_lags_and_a_table():
    lags, table = np.linspace(0.3, 1.9, 30), np.array([1.0, 1, 1, 1])
    system = System(lambda t, y, p: {"u": -jnp.asarray(table)[t.astype(int)] * past(y["u"], lags)})
    found = solve(system, (0, 3), {"u": np.ones(30)}, history={"u": np.zeros(30)})
    assert_allclose(found.y_final["u"], from_a_pulse(3, 1, lags), atol=3e-7)


@pytest.mark.parametrize(
    ("size", "solver"), [pytest.param(300, None, marks=pytest.mark.slow), (3, diffrax.Kvaerno5())]
)
def test_a_stiff_coast(size, solver):
    """Diffusion leaves the mean alone."""
    system = System(lambda t, u, p: 100 * laplacian(jnp, u) - past(u, 1.0))
    found = solve(system, (0, 3.5), np.linspace(0, 2, size), history=np.zeros(size), solver=solver)
    assert found.stats["steps"] < 3000
    assert_allclose(found.y_final, from_a_pulse(3.5, 1, 1), atol=1e-7)


def test_room_is_made_for_many_steps_in_a_lag():
    final = lambda system: solve(system, (0, 2.5), 1.0, history=0.0, max_step=1e-4).y_final
    assert_allclose(
        [final(decay), *imp.sweep(final, decay, {"d": [1.0]}).values], from_a_pulse(2.5, 1, 1)
    )


def test_with_chance():
    """The mean of a linear model follows its flow. Births come at a rate set one lag ago."""
    noisy = System(decay.flow, params=decay.params, noise=lambda t, y, p: 0.3 * y)
    herd = System(None, Jump(AtRate(lambda t, n, p: past(n, 1.0)), lambda t, n, p: n + 1))
    for system, a in (noisy, 1), (herd, -1):
        runs = imp.ensemble(system, (0, 3.5), 1.0, n=4000, history=0.0, t_eval=[2.3, 3.5])
        errors = runs.mean(lambda run: run.ys) - from_a_pulse(runs.ts, a, 1)
        assert (np.abs(errors) < 4 * runs.stderr(lambda run: run.ys)).all()
        assert_allclose(runs[3].ys, runs.ys[3], atol=1e-7)


def solving(flow, span=(0, 2), **options):
    return lambda: solve(System(flow, params={"d": -1}), span, 1.0, **options)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: past(1.0, 1.0), TypeError, "only in a function of a System"),
        (solving(lambda t, y, p: past(y, -1)), ValueError, "not negative"),
        (solving(lambda t, y, p: past(y, p["d"])), SolveError, "lag is negative"),
        (solving(lambda t, y, p: past(y, 1 - t)), SolveError, "lag is negative"),
        (solving(lambda t, y, p: past(1.0 * (past(y, 1) > 0), 1)), TypeError, "nested"),
        (solving(lambda t, y, p: past(y, past(y, 1))), TypeError, "nested"),
        (solving(lambda t, y, p: jax.grad(lambda y: past(y, 1))(y)), TypeError, "rates of change"),
        (
            solving(lambda t, y, p: jax.lax.cond(t > 1, lambda: past(y, 1), lambda: y)),
            TypeError,
            "lax.cond",
        ),
        (solving(lambda t, y, p: past(y, 1), (2, 0)), ValueError, "backwards"),
        (solving(lambda t, y, p: past(y, 1), history=[1, 2]), ValueError, "history returned shape"),
        (solving(lambda t, y, p: past(y, 1), history=lambda t: 1), TypeError, r"\(t, p\)"),
        (
            solving(lambda t, y, p: past(y, 1), history=lambda t, p: jnp.sqrt(t + 0.5)),
            SolveError,
            "reach back",
        ),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
