"""Flows that switch, with nothing marked."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from impulsive import At, Every, Jump, SolveError, System, When, solve
from tests.known import complex_step


def closing_fishery(unit=1.0):
    catch = lambda t, x, p: jnp.where(x > p["H"], 0.6 * x, 0)
    flow = lambda t, x, p: 0.5 * x * (1 - x / unit) - catch(t, x, p)
    return System(flow, params={"H": 0.2 * unit}, payoff_rate=catch)


@jax.jit
def exact_catch(level):
    """x' = -0.1 x - 0.5 x^2 from 0.8 down to the level, and then the growth there."""
    arrival = 10 * jnp.log((1 / level + 5) / 6.25)
    return 1.2 * jnp.log(5 / (1 + 5 * level)) + 0.5 * level * (1 - level) * (20 - arrival)


def test_a_switch_in_time_has_a_derivative_in_its_time():
    system = System(lambda t, n, p: jnp.where(t < p["tau"], n / 2, -n / 4), params={"tau": 2})
    end = lambda tau: solve(system.replace(tau=tau), (0, 4), 1).y_final
    assert end(2.0) == pytest.approx(1.648721271, rel=1e-8)
    assert jax.grad(end)(2.0) == pytest.approx(1.236540953, rel=1e-7)
    assert jax.jit(jax.hessian(end))(2.0) == pytest.approx(0.75 * 1.236540953, rel=1e-7)
    assert solve(system, (0, 4), 1).stats["jumps"] == len(solve(system, (0, 4), 1).events) == 0


def test_no_knot_of_a_table_is_stepped_over():
    days, rain = np.arange(366.0), np.zeros(366)
    rain[100], rain[230] = 20, 35
    system = System(lambda t, y, p: jnp.interp(t, days, p["rain"]), params={"rain": rain})
    assert solve(system, (0, 365), 0).y_final == pytest.approx(55, rel=1e-10)
    assert solve(system, (365, 0), 0).y_final == pytest.approx(-55, rel=1e-10)
    slopes = jax.grad(lambda system: solve(system, (0, 365), 0).y_final)(system).params["rain"]
    assert_allclose(slopes, [0.5, *np.ones(364), 0.5], rtol=1e-9)


TABLE = jnp.array([1.0, 0, 5, 2])


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda t, a: t % 1 < a, lambda a: 4 * a),
        (lambda t, a: (t - 2) % 1 < a, lambda a: 4 * a),
        (lambda t, a: jnp.floor(t + a), lambda a: 6 + 4 * a),
        (lambda t, a: jnp.ceil(t - a), lambda a: 10 - 4 * a),
        (lambda t, a: jnp.round(t + a), lambda a: 8 + 4 * a),
        (lambda t, a: (t + a) // 2, lambda a: 2 + 2 * a),
        (lambda t, a: jnp.sign(t - a), lambda a: 4 - 2 * a),
        (lambda t, a: jnp.heaviside(t - a, 0.5), lambda a: 4 - a),
        (lambda t, a: TABLE[(t - a).astype(int)], lambda a: 8 - a),
        (lambda t, a: TABLE[jnp.digitize(t, jnp.array([a, 1, 3]))], lambda a: 12 + a),
        (lambda t, a: jnp.argmax(jnp.array([a, t, 2 * t - 3])), lambda a: 5 - a),
        (lambda t, a: (t > 2) & (t < 2 + a / 1e3), lambda a: a / 1e3),
        (lambda t, a: jnp.abs(t - 2) < a, lambda a: 2 * a),
        (lambda t, a: jnp.maximum(t - a, 0) > 0, lambda a: 4 - a),
        (lambda t, a: jnp.where(t < a, jnp.sqrt(a - t) ** 4, 1), lambda a: a**3 / 3 + 4 - a),
        (lambda t, a: jax.lax.cond(t > 1, lambda: 1.0 * (t > 2 + a), lambda: 0.0), lambda a: 2 - a),
        (
            lambda t, a: jax.lax.fori_loop(0, 2, lambda i, s: s + (t > i + a), 0.0),
            lambda a: 7 - 2 * a,
        ),
    ],
)
def test_each_way_to_write_a_switch(rate, total):
    system = System(lambda t, y, p: 1.0 * rate(t, p["a"]), params={"a": 0.3})
    value, slope = jax.jit(jax.value_and_grad(lambda s: solve(s, (0, 4), 0).y_final))(system)
    assert_allclose([value, slope.params["a"]], [total(0.3), complex_step(total, 0.3)], rtol=1e-8)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_a_state_slides_along_its_switch(unit):
    sol = solve(closing_fishery(unit), (0, 20), 0.8 * unit, dense=True)
    assert sol.payoff / unit == pytest.approx(2.3235460, rel=1e-7)
    assert sol.ts[np.argmax(sol.ys < 0.2 * unit * (1 + 1e-12))] == pytest.approx(4.7000363)
    assert_allclose(sol.evaluate([4.8, 11.1, 20]), 0.2 * unit, rtol=1e-12)
    assert sol.stats["steps"] < 100


@pytest.mark.parametrize(
    "options", [{}, {"gradient": "reverse"}, {"solver": diffrax.Kvaerno5()}], ids=str
)
def test_derivatives_through_a_slide(options):
    catch = lambda H: solve(closing_fishery().replace(H=H), (0, 20), 0.8, **options).payoff
    assert jax.grad(catch)(0.2) == pytest.approx(3.589989, rel=1e-6)
    if not options:
        assert_allclose(*(jax.jit(jax.hessian(f))(0.2) for f in (catch, exact_catch)), rtol=1e-6)


def test_slides_in_a_batch():
    levels = jnp.linspace(0.1, 0.7, 9)
    catch = lambda H: solve(closing_fishery().replace(H=H), (0, 20), 0.8, t_eval=[19])
    sols = jax.vmap(catch)(levels)
    assert_allclose(sols.payoff, exact_catch(levels), rtol=1e-7)
    assert_allclose(sols.ys[:, 0], levels, rtol=1e-12)


def test_a_slide_ends_when_one_side_stops_pushing():
    system = System(lambda t, x, p: -jnp.sign(x) + p["a"] * t, params={"a": 0.5})
    sol = solve(system, (0, 4), 0.5, t_eval=[0.5, 2 - 2**0.5, 1, 2, 3, 4])
    assert_allclose(sol.ys, [0.0625, 0, 0, 0, 0.25, 1], atol=1e-12)
    assert solve(system, (0, 4), 0).y_final == pytest.approx(1)
    slope = jax.grad(lambda a: solve(system.replace(a=a), (0, 4), 0.5).y_final)(0.5)
    assert slope == pytest.approx(8 - 0.5 / 0.5**2)


def test_a_slide_along_a_curve_and_past_another_switch():
    def flow(t, z, p):
        spin = jnp.where(t < 3, 1, 2) * jnp.array([-z[1], z[0]])
        return spin + jnp.where(z @ z > 1, -z, z)

    sol = solve(System(flow), (0, 5), [0.1, 0])
    assert_allclose(sol.y_final, [np.cos(7), np.sin(7)], rtol=1e-6)


def test_a_jump_knocks_a_state_off_its_slide_only_if_it_moves_it():
    jumps = [Jump(At(2), lambda t, y, p: [y[0], y[1] + 1]), Jump(At(3), lambda t, y, p: [2, y[1]])]
    system = System(lambda t, y, p: [jnp.where(y[0] > 0, -1, 3), 0], jumps)
    sol = solve(system, (0, 6), [1, 0], t_eval=[2.5, 4, 6])
    assert_allclose(sol.ys, [[0, 1], [1, 1], [0, 1]], atol=1e-12)


def test_a_flag_in_the_state_switches_the_flow():
    toggle = Jump(Every(1), lambda t, y, p: [y[0], 1 - y[1]])
    system = System(lambda t, y, p: [jnp.where(y[1] > 0, 3, 1), 0], [toggle])
    assert solve(system, (0, 4), [0, 0]).y_final[0] == pytest.approx(8)


def fisheries(levels):
    catch = lambda t, x, p: jnp.where(x > p["H"], 0.6 * x, 0)
    flow = lambda t, x, p: 0.5 * x * (1 - x) - catch(t, x, p)
    return System(flow, params={"H": levels}, payoff_rate=lambda *args: catch(*args).sum())


@pytest.mark.parametrize(
    "levels",
    [[0.2, 0.2], [0.3, 0.1], pytest.param(np.linspace(0.1, 0.7, 70), marks=pytest.mark.slow)],
    ids=len,
)
def test_stocks_that_do_not_meet_slide_at_once(levels):
    levels = np.array(levels)
    run = lambda levels: solve(fisheries(levels), (0, 20), np.full(len(levels), 0.8))
    assert_allclose(run(levels).y_final, levels, rtol=1e-11)
    assert run(levels).payoff == pytest.approx(float(exact_catch(levels).sum()), rel=1e-7)
    slopes = jax.grad(lambda levels: run(levels).payoff)(levels)
    assert_allclose(slopes, jax.vmap(jax.grad(exact_catch))(levels), rtol=1e-6)


def test_slides_that_feed_each_other_and_end_in_turn():
    """At 0 the shares solve M s = (t/4, t/8). The first reaches 1 at t = 4."""
    M = np.array([[1, 0.25], [0.5, 1]])
    flow = lambda t, y, p: jnp.array([t / 4, t / 8]) - M @ jnp.sign(y)
    sol = solve(System(flow), (0, 6), [0.3, -0.2], t_eval=[3, 4, 6])
    assert_allclose(sol.ys, [[0, 0], [0, 0], [(1 / 4 - 1 / 32) * 2**2 / 2, 0]], atol=1e-9)


def test_a_mix_that_is_not_determined_is_a_failure_that_says_so():
    flow = lambda t, y, p: [*-jnp.sign(y[:2]), y[2] * jnp.sign(y[0]) * jnp.sign(y[1])]
    for start in [1, 2, 1], [1, 1, 0]:
        with pytest.raises(SolveError, match="not determined"):
            solve(System(flow), (0, 5), start)


@pytest.mark.parametrize("is_stuck", [lambda v: v == 0, lambda v: ~(v != 0)])
@pytest.mark.slow
def test_a_block_sticks_and_slips(is_stuck):
    def flow(t, y, p):
        force = t / 4 - y[0]
        return [y[1], force - jnp.where(is_stuck(y[1]), force.clip(-1, 1), p * jnp.sign(y[1]))]

    def exact(kinetic):
        """It slips from t = 4 for half a swing and a little more, and is stuck again at t = 11."""
        time = 2 * jnp.pi - 2 * jnp.arctan(4 * (1 - kinetic))
        return time / 4 + (1 - kinetic) * (1 - jnp.cos(time)) - jnp.sin(time) / 4

    end = lambda kinetic: solve(System(flow, params=kinetic), (0, 11), [0, 0]).y_final[0]
    assert end(0.6) == pytest.approx(1.864698, abs=1e-6)
    assert_allclose(
        jax.value_and_grad(end)(0.6), jax.jit(jax.value_and_grad(exact))(0.6), rtol=1e-6
    )


@pytest.mark.parametrize("speed", [1, -1])
def test_an_angle_wraps_round_both_ways(speed):
    up = Jump(When(lambda t, x, p: x - 1, direction=1), lambda t, x, p: x - 1)
    down = Jump(When(lambda t, x, p: x, direction=-1), lambda t, x, p: x + 1)
    sol = solve(System(lambda t, x, p: p["v"], [up, down], {"v": speed}), (0, 2.5), 0.25)
    assert sol.y_final == pytest.approx(0.75)
    assert list(sol.counts) == ([2, 0] if speed > 0 else [0, 3])


def test_a_kink_counts_in_a_second_derivative():
    system = System(lambda t, y, p: jnp.maximum(t - p["a"], 0), params={"a": 1})
    end = lambda a: solve(system.replace(a=a), (0, 3), 0).y_final
    assert jax.jit(jax.hessian(end))(1.0) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_an_unmarked_switch_equals_the_same_switch_marked(seed):
    random = np.random.default_rng(seed)
    params = {
        "k": random.uniform(0.5, 3, 2),
        "level": random.uniform(-0.3, 0.3),
        "at": random.uniform(1, 7),
    }

    def flow(t, y, p):
        spring = jnp.where(y[0] > p["level"], p["k"][0] * (y[0] + 0.1), p["k"][1] * y[0])
        return [y[1], -spring + jnp.where(t < p["at"], 0.1, -0.1)]

    marks = [Jump(When(lambda t, y, p: y[0] - p["level"])), Jump(At("at"))]
    end = lambda system: solve(system, (0, 8), [2, 0], rtol=1e-10).y_final.sum()
    results = [
        jax.tree.leaves(jax.value_and_grad(end)(System(flow, jumps, params, switches=switches)))
        for jumps, switches in [(marks, False), (marks, True), ([], True)]
    ]
    for result in results[1:]:
        assert_allclose(np.hstack(result), np.hstack(results[0]), rtol=1e-6, atol=1e-7)


def van_der_pol(t, y, p):
    return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]


def test_a_flow_that_turns_stiff_is_carried_on():
    times = np.linspace(0, 3000, 7)
    exact = solve_ivp(
        van_der_pol, (0, 3000), [2, 0], "LSODA", times, args=(0,), rtol=1e-11, atol=1e-13
    )
    sol = solve(System(van_der_pol), (0, 3000), [2, 0], t_eval=times, dense=True)
    assert_allclose([sol.ys, sol.evaluate(times)], [exact.y.T] * 2, rtol=1e-5)
    assert sol.stats["steps"] < 20_000


def test_a_solver_that_is_named_is_kept():
    system = System(lambda t, y, p: -1e9 * (y - jnp.cos(t)))
    assert solve(system, (0, 10), 0).y_final == pytest.approx(np.cos(10))
    with pytest.raises(SolveError, match="Kvaerno5"):
        solve(system, (0, 10), 0, solver=diffrax.Tsit5())
    assert "Kvaerno5" in jax.jit(lambda: solve(system, (0, 10), 0))().message


def test_a_switch_inside_a_loop_is_found_or_warned_of(recwarn):
    def system(turns, term):
        looped = lambda t, y, p: jax.lax.fori_loop(0, turns, lambda i, x: x + term(t, p), 0.0)
        return System(looped, params={"a": 0.5})

    final = lambda system: solve(system, (0, 1), 0.0).y_final
    cast, above = lambda t, p: (t + p["a"]).astype(int), lambda t, p: t > p["a"]
    assert jax.grad(final)(system(3, cast)).params["a"] == pytest.approx(3)
    assert final(system(100, lambda t, p: t)) == pytest.approx(50)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="more than 64 turns"):
        final(system(100, above))
    wrapped = lambda t, y, p: jax.lax.while_loop(lambda x: x > 0.4, lambda x: x - 0.4, t)
    with pytest.warns(UserWarning, match="while_loop"):
        final(System(wrapped))
