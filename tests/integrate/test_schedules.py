"""Scheduled jumps, the ends of the span, and saved values."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Every, Jump, System, solve

LN2 = np.log(2)


def add_one(t, y, p):
    return y + 1


def counter(trigger):
    return System(None, Jump(trigger, add_one))


@pytest.fixture(params=["plain", "jit"])
def run(request):
    """`solve`, as it is or with the state traced."""
    if request.param == "plain":
        return solve
    return lambda system, span, y0, **options: jax.jit(lambda y: solve(system, span, y, **options))(
        y0
    )


def test_doses_from_the_start(run):
    system = System(lambda t, c, p: -LN2 * c, Jump(At([0, 1, 2]), lambda t, c, p: c + 8))
    assert run(system, (0, 3), 0).y_final == pytest.approx(7, rel=1e-8)


def test_both_ends_fire_and_a_solve_can_continue_another(run):
    system = counter(Every(1, start=0))
    assert run(system, (0, 5), 0).y_final == 6
    first = run(system, (0, 2), 0)
    assert run(system, (2, 5), first.y_final, jump_at_t0=False).y_final == 6


@pytest.mark.parametrize(
    ("trigger", "span", "count"),
    [
        (Every(0.1), (0, 0.3), 3),
        (Every(0.1), (0, 1000), 10_000),
        (Every(0.1), (0.3, 0.7), 5),
        (Every(0.1, start=-0.7), (-0.7, 0), 8),
        (Every(0.1, start=-100), (0, 0.3), 4),
        (Every(2), (5, 9), 2),
        (Every(1, count=3), (0, 10), 3),
        (Every(1, count=3), (2.5, 10), 1),
        (Every(1, count=0), (0, 10), 0),
        (Every(7), (0, 5), 0),
        (Every(1), (0.5, 0.5), 0),
        (Every(1), (1, 1), 1),
        (At([]), (0, 1), 0),
        (At([3, 1, 1, -4, 9, np.inf]), (0, 5), 3),
        (At(2024 + np.arange(1, 49) / 17520), (2024, 2025), 48),
    ],
)
def test_every_time_in_the_closed_span_fires_once(trigger, span, count):
    solution = solve(counter(trigger), span, 0)
    assert solution.y_final == solution.counts[0] == len(solution.events) == count
    assert solution.t_final == span[1]


def test_times_that_32_bits_cannot_tell_apart_are_refused():
    script = """
import numpy as np, impulsive as imp
add = lambda t, y, p: y + 1
pulse = imp.System(lambda t, y, p: -y, imp.Jump(imp.Every(1), add))
print(imp.solve(pulse, (0, 3), 0).y_final.dtype, imp.solve(pulse, (0, 3), 0).y_final.round(3))
for trigger in imp.At(2024 + np.arange(1, 49) / 17520), imp.Every(1 / 17520, start=2024):
    try:
        imp.solve(imp.System(None, imp.Jump(trigger, add)), (2024, 2025), 0)
    except ValueError as error:
        print(error)
"""
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    lines = subprocess.check_output(command, env=environment, text=True).splitlines()
    assert lines[0] == "float32 1.503"
    assert ["32-bit" in line and "JAX_ENABLE_X64" in line for line in lines[1:]] == [True, True]


def test_times_equal_but_for_rounding_are_one_instant_in_list_order():
    double = Jump(At([0.1 + 0.2]), lambda t, y, p: 2 * y)
    solution = solve(System(None, [double, Jump(At([0.3]), add_one)]), (0, 1), 1)
    assert solution.y_final == 3
    assert solution.events.ts[0] == solution.events.ts[1]


def test_k_is_the_position_as_given_or_the_number_of_periods(run):
    digits = lambda t, y, p, k: 10 * y + k
    listed = System(None, Jump(At("times"), digits, indexed=True), {"times": [9, 3, 1, 2, 1]})
    assert run(listed, (0, 5), 0).y_final == 2431
    assert run(System(None, Jump(Every(1), digits, indexed=True)), (2.5, 5), 0).y_final == 234


def test_a_schedule_may_be_a_function_of_the_parameters(run):
    trigger = Every(lambda p: 1 / p["rate"], start=lambda p: p["delay"] + 1)
    system = System(None, Jump(trigger, add_one), {"rate": 4, "delay": 0.5})
    assert_allclose(run(system, (0, 2), 0, max_events=3).events.ts, [1.5, 1.75, 2])


HALVING = System(lambda t, y, p: -LN2 * y, Jump(At([0, 1, 2]), lambda t, y, p: y + 3))


@pytest.mark.parametrize(
    ("side", "values"), [("right", [5.5, 4, 5, 8**0.5]), ("left", [2.5, 1, 2, 8**0.5])]
)
def test_a_value_saved_at_a_jump_is_from_one_side(run, side, values):
    times = [2, 0, 1, 0.5]
    solution = run(HALVING, (0, 2), 1, t_eval=times, side=side, dense=True)
    assert solution.ts.tolist() == times
    assert_allclose(solution.ys, values, rtol=1e-8)
    assert_allclose(solution.evaluate(times, side=side), values, rtol=1e-8)
    assert solution.y_final == pytest.approx(5.5)


def test_dense_output_never_blends_the_two_sides():
    solution = solve(HALVING, (0, 2), 1, dense=True)
    assert_allclose(solution.evaluate([1 - 1e-12, 1 + 1e-12]), [2, 5], rtol=1e-8)
    assert jax.grad(solution.evaluate)(0.5) == pytest.approx(-LN2 * 8**0.5)
    with pytest.raises(ValueError, match="within the span"):
        solution.evaluate(2.5)


def test_without_t_eval_the_steps_hold_both_sides_of_every_jump():
    solution = solve(HALVING, (0, 2), 1)
    assert (np.diff(solution.ts) >= 0).all()
    for t, sides in [(0, [1, 4]), (1, [2, 5]), (2, [2.5, 5.5])]:
        assert_allclose(solution.ys[solution.ts == t], sides, rtol=1e-8)


def test_payoff_sums_the_rate_and_the_jumps(run):
    take = Jump(Every(1), lambda t, y, p: y / 2, payoff=lambda t, y, p: y / 2)
    system = System(None, take, payoff_rate=lambda t, y, p: y * jnp.exp(-t))
    integral = 8 * (1 - np.exp(-1)) + 4 * (np.exp(-1) - np.exp(-2))
    solution = run(system, (0, 2), 8, max_events=2)
    assert solution.payoff == pytest.approx(4 + 2 + integral, rel=1e-8)
    assert solution.events.payoff.tolist() == [4, 2]


def test_a_flow_that_switches_at_a_scheduled_time_is_exact():
    rates = jnp.array([1.0, -2.0, 5.0, np.nan])
    system = System(lambda t, y, p: rates[jnp.floor(t).astype(int)], Jump(Every(1)))
    solution = solve(system, (0, 3), 0)
    assert solution.y_final == pytest.approx(4, abs=1e-13)
    assert solution.stats["rejected"] == 0


def test_a_million_jumps_need_no_hints(capsys):
    system = System(lambda t, y, p: -y, Jump(Every(0.01), add_one))
    solution = solve(system, (0, 10_000), 0, t_eval=np.arange(1, 10_001), progress=True)
    assert len(solution.events) == 1_000_000
    assert_allclose(solution.ys[50:], 1 / (1 - np.exp(-0.01)), rtol=1e-8)
    assert "100%" in capsys.readouterr().err
