"""Derivatives through jumps and their times, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Every, Jump, System, When, solve
from tests.known import complex_step

both_modes = pytest.mark.parametrize("mode", ["forward", "reverse"])


def logistic(t, y, p):
    return y * (1 - y)


def logistic_after(x, t):
    return x / (x + (1 - x) * jnp.exp(-t))


RESET = System(
    lambda t, n, p: p["r"] * n,
    Jump(When(lambda t, n, p: n - p["H"]), lambda t, n, p: 1.0),
    {"r": 1, "H": 2},
)


@both_modes
def test_first_and_second_derivative_in_a_guards_level(mode):
    final = lambda level: solve(RESET.replace(H=level), (0, 2.5), 1, gradient=mode).y_final
    value, slope = map(float, jax.value_and_grad(final)(2.0))
    assert value == pytest.approx(1.522811745, rel=1e-7)
    assert slope == pytest.approx(-2.284217618, rel=1e-7)
    assert jax.jacfwd(final)(2.0) == pytest.approx(slope, rel=1e-7)
    assert jax.hessian(final)(2.0) == pytest.approx(12 * value / 4, rel=1e-6)


def test_third_derivative():
    final = lambda level: solve(RESET.replace(H=level), (0, 2.5), 1).y_final
    assert jax.grad(jax.grad(jax.grad(final)))(2.0) == pytest.approx(
        -60 * np.exp(2.5) / 2**6, rel=1e-6
    )


@both_modes
def test_a_batch_whose_members_jump_different_numbers_of_times(mode):
    def final(r):
        solution = solve(RESET.replace(r=r), (0, 2), 1, gradient=mode)
        return solution.y_final, solution.counts[0]

    rates = jnp.array([0.2, 0.5, 1.2])
    (values, counts), slopes = jax.vmap(jax.value_and_grad(final, has_aux=True))(rates)
    assert counts.tolist() == [0, 1, 3]
    assert_allclose(slopes, 2 * values, rtol=1e-7)
    assert_allclose(jax.grad(lambda r: jax.vmap(final)(r)[0].sum())(rates), slopes, rtol=1e-7)


@both_modes
def test_the_time_of_a_scheduled_jump(mode):
    system = System(logistic, Jump(At("tau"), lambda t, n, p: n / 2), {"tau": 1})
    final = lambda tau: solve(system.replace(tau=tau), (0, 2), 0.2, gradient=mode).y_final
    assert_allclose(jax.value_and_grad(final)(1.0), [0.408069708, -0.061259611], rtol=1e-7)


@both_modes
def test_the_final_time_in_a_parameter_and_in_a_value_closed_over(mode):
    def final_time(a, b):
        stop = Jump(When(lambda t, x, p: x - p["a"] - b), terminal=True)
        return solve(
            System(lambda t, x, p: -x / 2, stop, {"a": a}), (0, 9), 8, gradient=mode
        ).t_final

    assert_allclose(jax.grad(final_time, (0, 1))(1.5, 0.5), [-1, -1], rtol=1e-7)


@both_modes
def test_two_jumps_of_one_instant(mode):
    jumps = [Jump(At([1]), lambda t, x, p: x + p["b"]), Jump(At([1]), lambda t, x, p: x * p["c"])]

    def final(x0, b, c):
        return solve(System(None, jumps, {"b": b, "c": c}), (0, 2), x0, gradient=mode).y_final

    assert_allclose(jax.grad(final, (0, 1, 2))(2.0, 1.0, 0.5), [0.5, 0.5, 3])


@both_modes
def test_sensitivities_of_a_state_at_rest(mode):
    system = System(lambda t, x, p: x * (1 - x) - p["E"] * x, params={"E": 0})
    final = lambda E, x0, t1: solve(system.replace(E=E), (0, t1), x0, gradient=mode).y_final
    slopes = jax.grad(final, (0, 1))
    assert slopes(0.0, 1.0, 20)[0] == pytest.approx(-0.999999998, rel=1e-7)
    assert slopes(0.0, 0.0, 5)[1] == pytest.approx(np.exp(5), rel=1e-7)


PULSE = System(
    logistic,
    Jump(Every("s"), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x),
    {"E": 0.3, "s": 1.0},
)


@both_modes
@pytest.mark.parametrize("side", ["left", pytest.param("right", marks=pytest.mark.slow)])
def test_every_output_when_the_end_and_the_saved_times_move_with_the_jumps(mode, side):
    def numerical(point):
        E, s, x0, t0 = point
        times = s * jnp.array([1, 2.5, 10])
        options = {"t_eval": times, "side": side, "max_events": 10, "gradient": mode}
        solution = solve(PULSE.replace(E=E, s=s), (t0, 10 * s), x0, **options)
        events = solution.events
        ends = jnp.array([solution.t_final, solution.y_final, solution.payoff])
        return jnp.concatenate([ends, solution.ys, events.ts, events.before, events.after])

    def exact(point):
        E, s, x0, t0 = point
        before = [logistic_after(x0, s - t0)]
        for _ in range(9):
            before.append(logistic_after((1 - E) * before[-1], s))
        before = jnp.array(before)
        after = (1 - E) * before
        at_jumps = before if side == "left" else after
        saved = [at_jumps[0], logistic_after(after[1], s / 2), at_jumps[-1]]
        singles = jnp.array([10 * s, after[-1], E * before.sum(), *saved])
        return jnp.concatenate([singles, s * jnp.arange(1, 11), before, after])

    point = jnp.array([0.3, 0.7, 0.2, 0.1])
    assert_allclose(
        jax.jit(jax.jacrev(numerical))(point),
        jax.jit(jax.jacfwd(exact))(point),
        rtol=1e-6,
        atol=1e-8,
    )
    if side == "right":
        assert_allclose(
            jax.jit(jax.hessian(numerical))(point),
            jax.jit(jax.hessian(exact))(point),
            rtol=1e-6,
            atol=1e-7,
        )


@both_modes
def test_a_carried_guard_moves_with_the_jump_that_carried_it(mode):
    halve = Jump(At("tau"), lambda t, y, p: y / 2)
    restock = Jump(When(lambda t, y, p: y - 8, direction=-1), lambda t, y, p: y + 1)
    system = System(lambda t, y, p: 0.1 * y, [halve, restock], {"tau": 1})
    final = lambda tau: solve(system.replace(tau=tau), (0, 2), 10, gradient=mode).y_final
    assert jax.grad(final)(1.0) == pytest.approx(-0.1 * np.exp(0.1), rel=1e-7)


@both_modes
def test_a_guard_with_no_effect_marks_a_switch_in_the_flow(mode):
    flow = lambda t, y, p: jnp.where(y < p["c"], 1.0, 3.0)
    system = System(flow, Jump(When(lambda t, y, p: y - p["c"])), {"c": 1})
    final = lambda c: solve(system.replace(c=c), (0, 2), 0, gradient=mode).y_final
    assert_allclose(jax.value_and_grad(final)(1.0), [4, -2], rtol=1e-6)


@pytest.mark.parametrize(
    ("solver", "mode"),
    [
        (diffrax.Kvaerno5(), "forward"),
        (diffrax.Kvaerno5(), "reverse"),
        (diffrax.Kvaerno3(), "forward"),
        (diffrax.Dopri8(), "reverse"),
        (diffrax.Dopri5(), "forward"),
        (diffrax.Heun(), "forward"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_other_solvers_with_every_kind_of_jump(solver, mode):
    jumps = [
        *RESET.jumps,
        Jump(Every("s"), lambda t, n, p: 0.9 * n),
        Jump(At("a"), lambda t, n, p: n * t),
    ]

    def final(point):
        system = System(RESET.flow, jumps, dict(zip("rHsa", point, strict=True)))
        return solve(system, (0, 2.5), 1, solver=solver, gradient=mode).y_final

    exact = lambda point: np.exp(2.5 * point[0]) * 0.81 * point[3] / point[1] ** 3
    point = np.array([1, 2, 1, 0.9])
    assert_allclose(
        jax.jit(jax.grad(final))(point), complex_step(exact, point), rtol=1e-5, atol=1e-5
    )


def test_a_stiff_flow_has_exact_second_derivatives():
    dose = Jump(Every(1), lambda t, y, p: y + jnp.array([p["d"], 0]))
    flow = lambda t, y, p: [-1e6 * y[0], 1e6 * y[0] - p["k"] * y[1]]

    def final(point):
        system = System(flow, dose, {"k": point[0], "d": point[1]}, solver=diffrax.Kvaerno5())
        return solve(system, (0, 2.5), [0, 0]).y_final[1]

    def exact(point):
        k, d = point
        return d * (jnp.exp(-1.5 * k) + jnp.exp(-0.5 * k)) / (1 - k / 1e6)

    point = jnp.array([0.7, 2.0])
    assert_allclose(
        jax.jit(jax.hessian(final))(point), jax.jit(jax.hessian(exact))(point), rtol=1e-6, atol=1e-7
    )


DOSES = System(
    lambda t, c, p: -p["k"] * c,
    Jump(At("times"), lambda t, c, p, k: c + p["doses"][k], indexed=True),
    {"k": 0.01, "times": [0], "doses": [0]},
)


def test_a_thousand_doses_and_their_times_with_no_option():
    random = np.random.default_rng(1)
    times, doses = random.uniform(0, 100, 1000), random.uniform(1, 2, 1000)
    final = lambda t, d: solve(DOSES.replace(times=t, doses=d), (0, 100), 0).y_final
    exact = lambda t, d: (d * jnp.exp(-0.01 * (100 - t))).sum()
    assert_allclose(
        jax.grad(final, (0, 1))(times, doses),
        jax.jit(jax.grad(exact, (0, 1)))(times, doses),
        rtol=1e-7,
    )
    direction = (1e-12 * doses, 1e-12 * times)
    assert_allclose(*(jax.jvp(f, (times, doses), direction) for f in (final, exact)), rtol=1e-7)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_a_hessian_in_many_parameters(outer):
    times = np.linspace(0.5, 9.5, 15)
    final = lambda t: solve(DOSES.replace(k=0.3, times=t, doses=times), (0, 10), 0).y_final ** 2
    exact = lambda t: (times * jnp.exp(-0.3 * (10 - t))).sum() ** 2
    assert_allclose(
        jax.jit(outer(jax.grad(final)))(times), jax.jit(jax.hessian(exact))(times), rtol=1e-6
    )


def test_a_reverse_pass_over_many_checkpoints():
    """With 300 states the tape is short, so this solve fills it more than 16 times."""
    rates, count = np.linspace(0.001, 0.002, 300), 9000
    system = System(
        lambda t, y, p: -p["k"] * y, Jump(Every(0.1), lambda t, y, p: y + 1), {"k": rates}
    )
    times = np.array([100.0, 555.5, count / 10])
    total = lambda k: solve(system.replace(k=k), (0, count / 10), 0 * rates, t_eval=times).ys.sum()
    exact = lambda k: (jnp.expm1(-k[None] * times[:, None]) / jnp.expm1(-0.1 * k)[None]).sum()
    assert_allclose(jax.grad(total)(rates), jax.jit(jax.grad(exact))(rates), rtol=1e-7)


def test_the_memory_of_a_gradient_does_not_depend_on_the_span():
    def memory(t1):
        final = lambda s: solve(PULSE.replace(s=s), (0, t1), 0.5, gradient="reverse").y_final
        return jax.jit(jax.grad(final)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10) == memory(1e7) < 4e6


def test_a_neural_policy_in_a_pytree():
    random = np.random.default_rng(2)
    net = {"w": random.normal(size=(2, 8)), "v": random.normal(size=8) / 4}
    share = lambda y, net: jax.nn.sigmoid(jnp.tanh(jnp.stack([y, 1.0]) @ net["w"]) @ net["v"])
    take = Jump(Every(1), lambda t, y, p: y * (1 - share(y, p["net"])))
    final = lambda net: solve(System(logistic, take, {"net": net}), (0, 5), 0.5).y_final

    def exact(net):
        y = 0.5
        for _ in range(5):
            y = logistic_after(y, 1.0)
            y *= 1 - share(y, net)
        return y

    for ours, right in zip(
        *(jax.jit(jax.grad(f))(net).values() for f in (final, exact)), strict=True
    ):
        assert_allclose(ours, right, rtol=1e-6)


@both_modes
def test_padding_and_failed_members_do_not_spoil_other_derivatives(mode):
    stop = Jump(When(lambda t, y, p: y - 0.25), terminal=True)
    system = System(lambda t, y, p: p["a"] * y**2, stop, {"a": 1})

    def total(a):
        solution = solve(system.replace(a=a), (0, 9), 1, t_eval=[1, 8], max_events=3, gradient=mode)
        return jnp.nansum(solution.ys) + jnp.nansum(solution.events.ts) + 1e-30 * solution.y_final

    jacobian = jax.jacrev(jax.vmap(total))(jnp.array([-1.0, 1.0]))
    assert_allclose(jacobian, [[1 / 4 + 3, 0], [0, np.nan]], rtol=1e-7)


@pytest.mark.slow
def test_a_span_of_many_periods_loses_no_accuracy_in_the_period():
    harvest = Jump(Every("s", start=0.3), lambda t, x, p: 0.7 * x, payoff=lambda t, x, p: 0.3 * x)
    fishery = System(logistic, harvest, {"s": 1}, payoff_rate=lambda t, x, p: x * (1 - x))

    def solved(s):
        times = jnp.array([0.1, 0.3 + 500.5 * s])
        sol = solve(fishery.replace(s=s), (0, 1000 * s), 0.5, t_eval=times, max_events=1000)
        return jnp.array([sol.y_final, sol.payoff, *sol.ys, sol.events.before[-1]])

    def exact(s):
        cycle = lambda x, _: (logistic_after(0.7 * x, s), x)
        before = jax.lax.scan(cycle, logistic_after(0.5, 0.3), length=1000)[1]
        final = logistic_after(0.7 * before[-1], s - 0.3)
        saved = logistic_after(0.5, 0.1), logistic_after(0.7 * before[500], s / 2)
        return jnp.array([final, 0.6 * before.sum() + final - 0.5, *saved, before[-1]])

    assert_allclose(jax.jit(jax.jacrev(solved))(1.0), jax.jit(jax.jacfwd(exact))(1.0), 1e-7, 1e-9)
    second = lambda function: jax.jacfwd(jax.jacfwd(function))(1.0)
    assert_allclose(second(solved), second(jax.jit(exact)), 1e-6, 1e-8)
