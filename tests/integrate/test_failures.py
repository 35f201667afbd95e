"""Stiffness, failures and bad input: never a hang, and never a wrong number in silence."""

import _thread
import math
import signal
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Every, Jump, SolveError, Status, System, When, solve

DECAY = System(lambda t, y, p: -y)


def failure(*args, **options):
    with pytest.raises(SolveError) as caught:
        solve(*args, **options)
    return str(caught.value), caught.value.solution


def test_van_der_pol_with_a_stiff_solver_matches_odepack():
    flow = lambda t, y, p: [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]]
    system = System(flow, Jump(When(lambda t, y, p: y[0])))
    solution = solve(system, (0, 200), [2, 0], solver=diffrax.Kvaerno5())
    assert_allclose(solution.events.ts, [81.17237787, 162.59091343], rtol=1e-7)
    assert solution.stats["steps"] < 3000


def test_a_large_stiff_system():
    rates = np.logspace(0, 7, 20)
    system = System(lambda t, y, p: rates * (1 - y), Jump(Every(1), lambda t, y, p: 0 * y))
    solution = solve(system, (0, 1.5), np.zeros(20), solver=diffrax.Kvaerno4())
    assert_allclose(solution.y_final, 1 - np.exp(-0.5 * rates), rtol=1e-7)


def test_a_very_stiff_flow_names_a_stiff_solver_early():
    system = System(lambda t, y, p: -1e9 * (y - jnp.cos(t)))
    message, partial = failure(system, (0, 10), 0, solver=diffrax.Tsit5())
    assert "Kvaerno5" in message
    assert partial.stats["steps"] < 100_000
    assert solve(system, (0, 10), 0, solver=diffrax.Kvaerno5()).y_final == pytest.approx(np.cos(10))


@pytest.mark.parametrize(("floor", "restitution"), [(0, 0.5), (1, 0.5), (0, 0.99), (0, 1e-9)])
def test_a_ball_that_comes_to_rest_is_a_zeno_failure(floor, restitution):
    impact = When(lambda t, y, p: y[0] - p["floor"], direction=-1)
    bounce = Jump(impact, lambda t, y, p: [y[0], -p["e"] * y[1]], name="bounce")
    ball = System(lambda t, y, p: [y[1], -2], bounce, {"floor": floor, "e": restitution})
    message, partial = failure(ball, (0, 400), [floor + 1, 0])
    assert "'bounce'" in message
    assert "Zeno" in message
    assert partial.t_final == pytest.approx(1 + 2 * restitution / (1 - restitution), rel=1e-4)
    assert partial.ys[:, 0].min() > floor - 1e-12
    if restitution == 0.5:
        assert_allclose(partial.events.ts[:3], [1, 2, 2.5])


@pytest.mark.parametrize("y0", [1, 1e-300 + 1e-9])
def test_a_relay_chatters(y0):
    def switch(direction):
        return Jump(
            When(lambda t, y, p: y[0], direction=direction), lambda t, y, p: [y[0], -direction]
        )

    message, partial = failure(
        System(lambda t, y, p: [y[1], 0], [switch(-1), switch(1)]), (0, 2), [y0, -1]
    )
    assert "chatter" in message
    assert partial.t_final == pytest.approx(y0)


def test_a_narrow_hysteresis_is_not_chatter():
    reset = Jump(When(lambda t, y, p: y - 1e6, direction=1), lambda t, y, p: y - 1e-5)
    solution = solve(System(lambda t, y, p: 1e-5, reset), (0, 100.5), 1e6 - 1e-5)
    assert solution.counts == [100]


def test_jumps_that_trigger_each_other_for_ever():
    up = Jump(When(lambda t, y, p: y - 1, direction=1), lambda t, y, p: -1.0)
    down = Jump(When(lambda t, y, p: y, direction=-1), lambda t, y, p: 2.0)
    message, partial = failure(System(lambda t, y, p: 1.0, [up, down]), (0, 2), 0.5)
    assert "without end at t = 0.5" in message
    assert partial.status == Status.ENDLESS_JUMPS


BLOW_UP = System(lambda t, y, p: y**2)


def test_a_blow_up_keeps_the_solution_so_far():
    message, partial = failure(BLOW_UP, (0, 2), 1, t_eval=[0.5, 1.5])
    assert "blows up" in message
    assert partial.t_final == pytest.approx(1, abs=1e-6)
    assert_allclose(partial.ys, [2, np.nan], rtol=1e-7)
    assert not solve(BLOW_UP, (0, 2), 1, throw=False).success


def test_a_failed_member_is_nan_and_leaves_the_batch_alone():
    solution = jax.vmap(lambda y0: solve(BLOW_UP, (0, 2), y0))(jnp.array([0.25, 1.0, np.nan]))
    assert_allclose(solution.y_final, [0.5, np.nan, np.nan], rtol=1e-7)
    assert solution.status.tolist() == [0, Status.STEP_TOO_SMALL, Status.BAD_INPUT]
    assert "2 of 3 members failed" in solution.message
    slopes = jax.vmap(jax.grad(lambda y0: solve(BLOW_UP, (0, 2), y0).y_final))(
        jnp.array([0.25, 1.0])
    )
    assert_allclose(slopes, [4, np.nan], rtol=1e-7)


def test_a_traced_period_that_is_not_valid_fails_without_hanging():
    system = System(None, Jump(Every("s"), lambda t, y, p: y + 1), {"s": 1})
    periods = jnp.array([1, 0, -1, np.nan, 1e-30])
    solution = jax.vmap(lambda s: solve(system.replace(s=s), (0, 2), 0))(periods)
    assert solution.status.tolist() == [0] + [Status.BAD_SCHEDULE] * 4


@pytest.mark.parametrize(
    "jump",
    [
        Jump(At([1]), lambda t, y, p: jnp.log(-y), name="spray"),
        Jump(At([1]), payoff=lambda t, y, p: jnp.log(-y), name="spray"),
        Jump(When(lambda t, y, p: 1 + jnp.sqrt(1 - t)), name="spray"),
        Jump(When(lambda t, y, p: jnp.nan), name="spray"),
    ],
    ids=["effect", "payoff", "guard later", "guard at once"],
)
def test_nan_from_a_jump_names_it(jump):
    assert "'spray' gave NaN" in failure(System(DECAY.flow, jump), (0, 2), 1)[0]


def test_nan_from_the_flow():
    message, partial = failure(System(lambda t, y, p: jnp.sqrt(1 - t)), (0, 2), 0)
    assert "flow" in message
    assert partial.t_final == pytest.approx(1)


def test_reading_past_the_end_of_an_array_with_k_fails():
    dose = Jump(Every(1), lambda t, y, p, k: y + p["doses"][k], indexed=True, name="dose")
    system = System(None, dose, {"doses": [1, 2, 3]})
    assert solve(system, (0, 3), 0).y_final == 6
    assert "k stays within" in failure(system, (0, 4), 0)[0]
    guarded = lambda t, y, p, k: y + jnp.where(k < 3, p["doses"][k], 0)
    assert (
        solve(System(None, Jump(Every(1), guarded, indexed=True), system.params), (0, 9), 0).y_final
        == 6
    )


def test_the_limit_on_steps():
    assert "max_steps" in failure(DECAY, (0, 10), 1, max_steps=5)[0]
    with pytest.raises(ValueError, match="max_steps"):
        solve(System(None, Jump(Every(1e-9))), (0, 10), 1)


def test_ctrl_c_stops_a_long_solve():
    spring = System(lambda t, y, p: [y[1], -y[0]])
    solve(spring, (0, 1), [1, 0])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        solve(spring, (0, 1e9), [1, 0], t_eval=[0])


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"t_span": (0, np.inf)}, "finite"),
        ({"t_span": np.arange(5)}, "t_eval"),
        ({"t_span": 3}, "two numbers"),
        ({"y0": np.nan}, "NaN"),
        ({"t_eval": [0, 2]}, "within the span"),
        ({"side": "before"}, '"left"'),
        ({"rtol": -1}, "rtol"),
        ({"atol": [1e-9, 1e-9]}, "as y0 is"),
        ({"max_step": 0}, "above 0"),
        ({"max_events": 2.5}, "whole number"),
        ({"gradient": "adjoint"}, '"reverse"'),
        ({"solver": "RK45"}, "RK45.*Tsit5"),
        ({"solver": diffrax.Euler()}, "Euler is not supported"),
        ({"solver": diffrax.KenCarp4()}, "KenCarp4 is not supported"),
        ({"solver": diffrax.ImplicitEuler()}, "ImplicitEuler is not supported"),
    ],
)
def test_bad_arguments_say_what_to_change(options, remedy):
    with pytest.raises(ValueError, match=remedy):
        solve(DECAY, **({"t_span": (0, 1), "y0": 1} | options))


@pytest.mark.parametrize("period", [0, -1, np.nan])
def test_a_bad_period_is_refused_at_once(period):
    with pytest.raises(ValueError, match="above 0"):
        Every(period)
    with pytest.raises(ValueError, match=r"period of jump 0.*above 0"):
        solve(System(None, Jump(Every("s")), {"s": period}), (0, 1), 1)


def assign(t, y, p):
    y[0] = 0
    return y


@pytest.mark.parametrize(
    ("flow", "mend"),
    [
        (lambda t, y, p: np.exp(y), "jnp.exp"),
        (lambda t, y, p: np.array([y[1], -y[0]]), "jnp.array"),
        (lambda t, y, p: [math.exp(y[0]), 0], "jnp.exp"),
        (lambda t, y, p: y if y[0] > 0 else -y, "jnp.where"),
        (assign, r"y.at\[0\].set"),
        (lambda y, t, p: y, "swapped"),
        (lambda t, y: y, r"\(t, y, p\)"),
        (lambda t, y, p: p["rte"] * y, "Did you mean 'rate'"),
        (lambda t, y, p: p.rate * y, r'p\["rate"\]'),
        (lambda t, y, p: y[0], "whole state"),
        (lambda t, y, p: None, "return"),
    ],
)
def test_the_habits_of_a_scipy_user_get_the_mend(flow, mend):
    with pytest.raises((TypeError, ValueError), match=mend):
        solve(System(flow, params={"rate": 1}), (0, 1), [1, 1])


@pytest.mark.parametrize(
    "jump",
    [
        Jump(At([1]), lambda t, y, p: y[:1], name="spray"),
        Jump(At([1]), payoff=lambda t, y, p: y, name="spray"),
        Jump(When(lambda t, y, p: y - 1), name="spray"),
        Jump(When(lambda t, y, p: y[0] > 1), name="spray"),
        Jump(Every("s"), name="spray"),
    ],
)
def test_the_wrong_kind_of_result_names_the_jump(jump):
    with pytest.raises((TypeError, ValueError), match="jump 'spray'"):
        solve(System(DECAY.flow, jump, {"s": [1, 2]}), (0, 2), [1, 1])
