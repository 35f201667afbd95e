"""WhenEach, only_if, delay, terminal=n, events.k, an endless span, and backward time."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Every, Jump, SolveError, Status, System, When, WhenEach, solve

LN2 = np.log(2)


def neurons(currents, **options):
    spike = WhenEach(lambda t, v, p: v - 1, direction=1)
    reset = Jump(spike, lambda t, v, p, k: v.at[k].set(0), indexed=True, **options)
    return System(lambda t, v, p: p["I"] - v, [reset], {"I": currents})


def halving(delay=0.2, **options):
    rises = When(lambda t, x, p: x - p["level"], direction=1)
    jump = Jump(rises, lambda t, x, p: x / 2, payoff=lambda t, x, p: x / 2, delay="d", **options)
    return System(lambda t, x, p: x, [jump], {"d": delay, "level": 2})


def test_each_component_is_a_guard_of_its_own():
    sol = solve(neurons([1.5, 2, 3]), (0, 10), np.zeros(3))
    assert np.bincount(sol.events.k).tolist() == [9, 14, 24]
    assert_allclose(sol.events.ts[sol.events.k == 1], LN2 * np.arange(1, 15), rtol=1e-7)


def test_a_thousand_components_that_fire_together_go_in_index_order():
    currents = np.resize([1.5, 2, 3], 1000)
    sol = solve(neurons(currents), (0, 10), np.zeros(1000), t_eval=[10])
    assert (np.bincount(sol.events.k) == np.resize([9, 14, 24], 1000)).all()
    assert sol.events.k[:333].tolist() == list(range(2, 1000, 3))


@pytest.mark.parametrize("seed", range(3))
def test_when_each_equals_as_many_whens(seed):
    random = np.random.default_rng(seed)
    params = {"I": random.uniform(1.2, 3, 3), "w": random.uniform(-0.2, 0.3, (3, 3))}
    start = random.uniform(0, 0.9, 3)
    flow, spike = lambda t, v, p: p["I"] - v, lambda t, v, p, k: (v + p["w"][k]).at[k].set(0)
    each = [Jump(WhenEach(lambda t, v, p: v - 1, direction=1), spike, indexed=True)]
    separate = [
        Jump(When(lambda t, v, p, k=k: v[k] - 1, direction=1), lambda *a, k=k: spike(*a, k))
        for k in range(3)
    ]
    one, many = (System(flow, jumps, params) for jumps in (each, separate))
    ours, theirs = solve(one, (0, 6), start).events, solve(many, (0, 6), start).events
    assert ours.k.tolist() == theirs.index.tolist()
    assert_allclose(ours.ts, theirs.ts, rtol=1e-12)
    slopes = jax.grad(lambda system: solve(system, (0, 6), start).y_final.sum())
    assert_allclose(slopes(one).params["w"], slopes(many).params["w"], rtol=1e-9, atol=1e-12)


def test_only_if_leaves_no_trace_when_false():
    jump = Jump(
        Every(1), lambda t, x, p: x / 2, payoff=lambda t, x, p: 1, only_if=lambda t, x, p: x > 2
    )
    system = System(lambda t, x, p: p["r"] * x, [jump], {"r": 0.5})
    for sol in solve(system, (0, 6), 1), jax.jit(lambda: solve(system, (0, 6), 1, max_events=4))():
        assert sol.events.ts.tolist() == [2, 3, 5, 6]
        assert sol.events.k.tolist() == [1, 2, 4, 5]
        assert (sol.counts[0], sol.payoff) == (4, 4)
        assert sol.y_final == pytest.approx(np.e**3 / 16, rel=1e-7)
    slope = jax.grad(lambda r: solve(system.replace(r=r), (0, 6), 1).y_final)(0.5)
    assert slope == pytest.approx(6 * np.e**3 / 16, rel=1e-7)


def test_only_if_may_take_the_component():
    sol = solve(neurons([1.5, 2, 3], only_if=lambda t, v, p, k: k != 1), (0, 10), np.zeros(3))
    assert np.bincount(sol.events.k).tolist() == [9, 0, 24]


def test_a_delayed_effect_acts_on_the_state_as_it_is_then():
    sol = solve(halving(), (0, 2), 1)
    assert_allclose(sol.events.ts, [LN2 + 0.2, 2 * LN2 + 0.2], rtol=1e-8)
    assert_allclose(sol.events.before, 2 * np.exp(0.2), rtol=1e-8)
    assert sol.y_final == pytest.approx(np.e**2 / 4, rel=1e-7)


@pytest.mark.parametrize("gradient", ["forward", "reverse"])
def test_derivatives_in_a_delay(gradient):
    def results(x):
        system = halving().replace(d=x[0], level=x[1])
        sol = solve(system, (0, 2), 1, max_events=2, gradient=gradient)
        return jnp.append(sol.events.ts, sol.payoff)

    def exact(x):
        first = jnp.log(x[1]) + x[0]
        return jnp.array([first, first + LN2, x[1] * jnp.exp(x[0])])

    x = jnp.array([0.2, 2.0])
    assert_allclose(jax.jit(jax.jacrev(results))(x), jax.jit(jax.jacrev(exact))(x), rtol=1e-7)
    assert_allclose(
        jax.jit(jax.hessian(results))(x), jax.jit(jax.hessian(exact))(x), rtol=1e-6, atol=1e-6
    )


def test_delays_in_a_batch_and_with_a_stiff_solver():
    delays = jnp.array([0, 0.1, 0.3, 0.5, -1])
    paid = lambda d: solve(halving(d), (0, 2), 1, solver=diffrax.Kvaerno5()).payoff
    assert_allclose(jax.vmap(paid)(delays), [*(2 * np.exp(delays[:4])), np.nan], rtol=1e-6)


def test_several_effects_may_be_pending():
    tick = When(lambda t, y, p: jnp.sin(2 * jnp.pi * t), direction=1)
    system = System(lambda t, y, p: 0.0, [Jump(tick, lambda t, y, p: y + 1, delay=2.25)])
    sol = solve(system, (0.5, 5.9), 0)
    assert_allclose(sol.events.ts, [3.25, 4.25, 5.25])
    assert (sol.y_final, sol.events.k.tolist()) == (3, [0, 1, 2])


def test_a_schedule_reads_its_condition_before_its_delay():
    jump = Jump(Every(1), lambda t, y, p: 0, only_if=lambda t, y, p: y > 1.5, delay=0.75)
    sol = solve(System(lambda t, y, p: 1.0, [jump]), (0, 6), 0)
    assert_allclose(sol.events.ts, [2.75, 5.75])


def test_too_many_pending_effects_are_a_failure_that_gives_the_limit():
    system = System(None, [Jump(Every(0.001), lambda t, y, p: y + 1, delay="d")], {"d": 1})
    assert solve(system, (0, 5), 0).y_final == 4000
    with pytest.raises(SolveError, match="limit of 1,024"):
        solve(system.replace(d=2), (0, 5), 0)


def test_terminal_counts_firings():
    tick = lambda n: System(lambda t, y, p: 1.0, [Jump(Every(1), terminal=n)])
    ends = [solve(tick(n), (0, 5.5), 0).t_final for n in (1, 0, True, False, 3, np.int64(2))]
    assert ends == [1, 5.5, 1, 5.5, 3, 2]
    assert solve(tick(3), (0, np.inf), 0).t_final == 3


@pytest.mark.parametrize("t1", [10, 1e38, np.inf])
def test_a_terminal_jump_ends_a_span_of_any_length(t1):
    lands = Jump(When(lambda t, y, p: y[0], direction=-1), terminal=True)
    ball = System(lambda t, y, p: [y[1], -9.81], [lands])
    flight = lambda speed, t1: solve(ball, (0, t1), [0, speed]).t_final
    assert flight(10, t1) == pytest.approx(20 / 9.81, rel=1e-12)
    assert jax.jit(jax.grad(flight))(10.0, t1 * 1.0) == pytest.approx(2 / 9.81, rel=1e-9)


@pytest.mark.parametrize("flow", [lambda t, y, p: -y, lambda t, y, p: [y[1], -y[0]]])
def test_an_endless_span_fails_if_nothing_ends_it(flow):
    never = Jump(When(lambda t, y, p: y[0] - 5), terminal=True)
    sol = solve(System(flow, [never]), (0, np.inf), [1, 0], t_eval=[1], throw=False)
    assert sol.status == Status.NO_END
    assert "no terminal jump" in sol.message


def test_backwards_direction_goes_by_the_order_of_travel():
    falls = Jump(When(lambda t, y, p: y - p["low"], direction=-1), terminal=True)
    system = System(lambda t, y, p: y, [falls], {"low": 0.25}, payoff_rate=lambda t, y, p: y)
    sol = solve(system, (5, -np.inf), 1, t_eval=[4.5, 4], dense=True)
    assert sol.t_final == sol.events.ts[0] == pytest.approx(5 - np.log(4), rel=1e-8)
    assert sol.ts.tolist() == [4.5, 4]
    assert_allclose([sol.ys, sol.evaluate([4.5, 4])], np.exp([[-0.5, -1]] * 2), rtol=1e-7)
    assert sol.payoff == pytest.approx(-0.75, rel=1e-7)
    end = lambda low: solve(system.replace(low=low), (5, 0), 1).t_final
    assert jax.grad(end)(0.25) == pytest.approx(4, rel=1e-7)


def test_backwards_schedules_keep_their_times_and_labels():
    marks = [Jump(Every(2, start=1)), Jump(At([0.5, 9, 4]))]
    system = System(lambda t, y, p: t, marks)
    for run in (lambda f: f), jax.jit:
        sol = run(lambda t0, t1: solve(system, (t0, t1), 0, max_events=5))(5.0, 0.0)
        assert sol.events.ts.tolist() == [5, 4, 3, 1, 0.5]
        assert sol.events.k.tolist() == [2, 2, 1, 0, 0]
        assert sol.y_final == pytest.approx(-12.5)
    assert jax.grad(lambda t1: solve(system, (5, t1), 0).y_final)(2.5) == pytest.approx(2.5)


def run(trigger, **options):
    return solve(System(lambda t, y, p: -y, [Jump(trigger, **options)], {"d": -1}), (0, 1), [1, 2])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: run(Every(1), delay=-1), "before its trigger"),
        (lambda: run(Every(1), delay="d"), "before its trigger"),
        (lambda: run(Every(1), only_if=lambda t, y, p: y > 1), "one boolean"),
        (lambda: run(Every(1), only_if=lambda t, y, p: y[0] - 1), "one boolean"),
        (lambda: run(Every(1), terminal=-1), "number of the firing"),
        (lambda: run(WhenEach(lambda t, y, p: y[y > 1])), "length"),
        (lambda: run(WhenEach(lambda t, y, p: jnp.outer(y, y))), "1-d array"),
        (lambda: run(When(lambda t, y, p: y)), "WhenEach"),
        (lambda: solve(halving(), (2, 0), 1), "cannot be undone"),
        (lambda: solve(halving(), (0, np.inf), 1), "terminal"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mistake()
