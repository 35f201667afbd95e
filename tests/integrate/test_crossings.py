"""Guards: no crossing is missed, doubled or taken out of order."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Every, Jump, System, When, solve


def still(t, y, p):
    return 0 * y


def unit_rate(t, y, p):
    return 1.0


def watch(flow, guard, **options):
    return System(flow, [Jump(When(guard, **options))])


@pytest.mark.parametrize("solver", [None, diffrax.Dopri8()], ids=["Tsit5", "Dopri8"])
def test_three_roots_of_a_cubic_that_the_solver_integrates_exactly(solver):
    system = watch(lambda t, y, p: 3 * t**2 + 12 * t - 4, lambda t, y, p: y)
    assert_allclose(solve(system, (-8, 4), -120, solver=solver).events.ts, [-6, -2, 2], atol=1e-9)


@pytest.mark.parametrize("half_width", [1e-2, 1e-4, 1e-6])
def test_a_brief_dip_through_zero_fires_twice(half_width):
    system = System(
        unit_rate, Jump(When(lambda t, y, p: (y - 5) ** 2 - p["w"] ** 2)), {"w": half_width}
    )
    assert_allclose(solve(system, (0, 10), 0).events.ts - 5, [-half_width, half_width], rtol=1e-6)


def test_a_near_miss_does_not_fire():
    assert solve(watch(unit_rate, lambda t, y, p: (y - 5) ** 2 + 1e-12), (0, 10), 0).counts == [0]


@pytest.mark.parametrize("frequency", [50, 64 * 2 * np.pi / 9.99, 777, 20_000])
def test_a_guard_much_faster_than_the_state(frequency):
    system = System(still, Jump(When(lambda t, y, p: jnp.sin(p["w"] * t))), {"w": frequency})
    roots = np.arange(np.ceil(0.01 * frequency / np.pi), 10 * frequency / np.pi) * np.pi / frequency
    assert_allclose(solve(system, (0.01, 10), 1).events.ts, roots, rtol=1e-12)
    assert frequency != 50 or len(roots) == 159


def test_fast_ripples_on_a_slow_guard():
    guard = lambda y: y - 5 + 1e-3 * jnp.sin(1e4 * y)
    signs = np.sign(guard(np.linspace(4.99, 5.01, 400_000)))
    solution = solve(watch(unit_rate, lambda t, y, p: guard(y)), (0, 10), 0)
    assert solution.counts == [np.count_nonzero(np.diff(signs))]


@pytest.mark.parametrize(
    ("guard", "times"),
    [
        (lambda y: jnp.abs(y - 5) - 1e-5, [5 - 1e-5, 5 + 1e-5]),
        (lambda y: jnp.minimum(y - 3, 3.001 - y), [3, 3.001]),
        (lambda y: jnp.maximum(0, 5 - y), [5]),
        (lambda y: (y - 5) ** 3, [5]),
        (lambda y: jnp.exp(-(((y - 4.321) / 0.01) ** 2)) - jnp.exp(-1), [4.311, 4.331]),
        (lambda y: jnp.where(y > 2.5, 1.0, -1.0), [2.5]),
        (lambda y: y % 4 - 1, [1, 4, 5, 8, 9]),
    ],
    ids=["abs", "minimum", "flat", "triple root", "spike", "step", "sawtooth"],
)
def test_guards_with_kinks_and_breaks(guard, times):
    assert_allclose(
        solve(watch(unit_rate, lambda t, y, p: guard(y)), (0, 10), 0).events.ts, times, atol=1e-9
    )


def test_an_oscillator_that_barely_passes_a_level():
    system = watch(lambda t, y, p: [y[1], -y[0]], lambda t, y, p: y[0] - (1 - 1e-6))
    assert solve(system, (0, 20 * np.pi), [0, 1]).counts == [20]


def test_the_earliest_jump_goes_first_whatever_the_list_order():
    late = Jump(When(lambda t, y, p: y - 0.8), lambda t, y, p: y + 10)
    early = Jump(When(lambda t, y, p: y - 0.3, direction=1), lambda t, y, p: -1.0)
    solution = solve(System(unit_rate, [late, early]), (0, 1), 0)
    assert solution.counts.tolist() == [0, 1]
    assert solution.y_final == pytest.approx(-0.3)


def test_a_crossing_at_the_end_of_a_step_fires_once():
    system = System(unit_rate, Jump(When(lambda t, y, p: t - 0.75), lambda t, y, p: y + 1))
    for span, final in [((0, 2), 3), ((0, 0.75), 1.75), ((0.75, 2), 1.25)]:
        assert solve(system, span, 0, max_step=0.25).y_final == pytest.approx(final)


def test_a_reset_does_not_fire_its_own_guard():
    system = System(unit_rate, Jump(When(lambda t, y, p: y - 1), lambda t, y, p: 0.0))
    solution = solve(system, (0, 3.5), 0)
    assert solution.counts == [3]
    assert solution.y_final == pytest.approx(0.5)


def test_two_guards_of_one_instant_both_fire():
    def halving(i):
        return Jump(When(lambda t, y, p: y[i] - 2), lambda t, y, p: y.at[i].multiply(0.5))

    solution = solve(System(lambda t, y, p: y, [halving(0), halving(1)]), (0, 3), [1, 1])
    assert solution.counts.tolist() == [4, 4]
    assert_allclose(solution.y_final, np.exp(3) / 16, rtol=1e-7)


def test_a_guard_and_a_schedule_of_one_instant_go_in_list_order():
    double = Jump(When(lambda t, y, p: t - 0.3), lambda t, y, p: 2 * y)
    add = Jump(Every(0.1, start=0.1 + 0.2, count=1), lambda t, y, p: y + 1)
    assert solve(System(None, [double, add]), (0, 1), 1).y_final == 3
    assert solve(System(None, [add, double]), (0, 1), 1).y_final == 4


@pytest.mark.parametrize("speed", [3, 1e-6])
def test_a_guard_that_starts_on_zero_waits_for_its_next_crossing(speed):
    ground = Jump(When(lambda t, y, p: y[0]), terminal=True)
    solution = solve(System(lambda t, y, p: [y[1], -2], ground), (0, 10), [0, speed])
    assert solution.t_final == pytest.approx(speed)
    assert solution.success
    assert solution.status == 1


@pytest.mark.parametrize(("y0", "fired_at"), [(1, 0), (2, 0), (0.5, 0.5)])
def test_at_start_fires_a_guard_that_is_on_or_past_zero(y0, fired_at):
    when = When(lambda t, y, p: y - 1, direction=1, at_start=True)
    system = System(unit_rate, Jump(when, lambda t, y, p: y - 5))
    assert_allclose(solve(system, (0, 1), y0).events.ts, [fired_at])
    assert solve(system, (0, 1), y0, jump_at_t0=False).counts == [fired_at > 0]


@pytest.mark.parametrize(("direction", "count"), [(-1, 1), (0, 1), (1, 0)])
def test_a_jump_that_carries_a_guard_across_fires_it(direction, count):
    halve = Jump(At([1]), lambda t, y, p: y / 2)
    alarm = Jump(When(lambda t, y, p: y - 6, direction=direction), name="alarm")
    events = solve(System(still, [alarm, halve]), (0, 2), 10).events["alarm"]
    assert events.ts.tolist() == [1] * count


def test_a_terminal_jump_lets_the_others_of_its_instant_finish():
    stop = Jump(When(lambda t, y, p: y - 1), terminal=True)
    add = Jump(When(lambda t, y, p: 2 * y - 2), lambda t, y, p: y + 5)
    solution = solve(System(unit_rate, [stop, add]), (0, 3), 0, t_eval=[0.5, 1, 2])
    assert_allclose(solution.ys, [0.5, 6, np.nan])
    assert solution.t_final == pytest.approx(1)


@pytest.mark.parametrize("direction", [-1, 0])
def test_a_bounce_fires_once(direction):
    bounce = Jump(When(lambda t, y, p: y[0], direction=direction), lambda t, y, p: [y[0], -y[1]])
    solution = solve(System(lambda t, y, p: [y[1], -2], bounce), (0, 200), [1, 0])
    assert_allclose(solution.events.ts, np.arange(1, 200, 2), rtol=1e-10)


@pytest.mark.parametrize("level", [0, 1])
def test_a_state_that_only_fades_towards_the_level_does_not_fire(level):
    system = System(
        lambda t, y, p: p["a"] - y, Jump(When(lambda t, y, p: y - p["a"])), {"a": level}
    )
    assert solve(system, (0, 2000), level + 1).counts == [0]


def test_no_tolerance_on_time_is_absolute():
    reset = Jump(When(lambda t, y, p: y - 0.5), lambda t, y, p: 0.0)
    solution = solve(System(lambda t, y, p: 1e9 * (1 - y), reset), (0, 1e-8), 0)
    assert_allclose(solution.events.ts, np.arange(1, 15) * np.log(2) * 1e-9, rtol=1e-7)


def test_a_guard_at_the_edge_of_the_flows_domain():
    empty = Jump(When(lambda t, y, p: y), terminal=True)
    tank = System(lambda t, y, p: -jnp.sqrt(y), empty)
    assert solve(tank, (0, 5), 1).t_final == pytest.approx(2, abs=1e-4)


def test_an_indexed_guard_counts_its_firings_under_jit():
    reset = Jump(
        When(lambda t, y, p: y - 1, direction=1),
        lambda t, y, p, k: -1.0 * k,
        payoff=lambda t, y, p, k: 10.0**k,
        indexed=True,
    )
    solution = jax.jit(lambda: solve(System(unit_rate, reset), (0, 7.5), 0, max_events=5))()
    assert_allclose(solution.events.ts, [1, 2, 4, 7, np.nan])
    assert solution.payoff == 1111
