"""Periodic orbits of users' own systems, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ellipk

from impulsive import (
    At,
    Every,
    Jump,
    SolveError,
    Status,
    System,
    When,
    periodic_orbit,
    solve,
    threshold,
)

HARVEST = Jump(Every("s"), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x)
FISHERY = System(lambda t, x, p: 0.8 * x * (1 - x / 100), HARVEST, {"E": 0.35, "s": 1.5})
GROWTH = np.exp(1.2)


def with_multiplier_of_zero(M):
    return FISHERY.replace(E=1 - M / GROWTH)


@pytest.mark.parametrize("x0", [1e-15, 0.01, 10, 1e5])
@pytest.mark.parametrize("M", [2, 1.01, 1 / 0.9999, 1 + 1e-6])
def test_the_cycle_is_found_from_anywhere_however_slowly_it_attracts(M, x0):
    orbit = periodic_orbit(with_multiplier_of_zero(M), x0)
    assert orbit.y0 == pytest.approx(100 * (M - 1) / (GROWTH - 1), rel=max(1e-7, 1e-12 / (M - 1)))
    assert 1 - orbit.multipliers[0] == pytest.approx(1 - 1 / M, rel=1e-5)
    assert orbit.stable


@pytest.mark.parametrize("M", [0, 0.3, 0.9999, 1])
def test_extinction_is_zero_and_never_negative(M):
    orbit = periodic_orbit(with_multiplier_of_zero(M), 10)
    assert orbit.y0 == 0
    assert orbit.multipliers[0] == pytest.approx(M, abs=1e-9)


def test_a_start_on_an_unstable_orbit_stays_there():
    for orbit in periodic_orbit(FISHERY, 0), periodic_orbit(FISHERY, 1e-3, settle=False):
        assert orbit.y0 == pytest.approx(0, abs=1e-14)
        assert orbit.multipliers[0] == pytest.approx(0.65 * GROWTH)
        assert not orbit.stable


@pytest.mark.parametrize("rate", [1, 1e-4])
def test_with_two_attractors_the_start_decides(rate):
    flow = lambda t, x, p: p["r"] * x * (1 - x) * (x - 0.2)
    allee = System(flow, HARVEST, {"r": rate, "E": 0.05 * rate, "s": 1})
    divide = periodic_orbit(allee, 0.27, settle=False)
    assert not divide.stable
    assert periodic_orbit(allee, divide.y0 * 0.999).y0 == 0
    upper = periodic_orbit(allee, divide.y0 * 1.001)
    assert upper.y0 == pytest.approx(
        solve(allee, (0, 300 / rate), 0.5, t_eval=[]).y_final, rel=1e-5
    )


def exact_cycle(point):
    E, s = point
    a = jnp.exp(0.8 * s)
    start = 100 * (a * (1 - E) - 1) / (a - 1)
    later = 100 / ((100 / start - 1) * jnp.exp(-0.8 * (2 - s)) + 1)
    return jnp.array([start, s, 1 / (a * (1 - E)), E * start / (1 - E) / s, later])


@pytest.mark.slow
def test_everything_on_an_orbit_has_first_and_second_derivatives():
    def numerical(point):
        orbit = periodic_orbit(FISHERY.replace(E=point[0], s=point[1]), 10)
        multiplier = orbit.multipliers[0].real
        return jnp.array([orbit.y0, orbit.period, multiplier, orbit.mean_payoff, orbit.evaluate(2)])

    point = jnp.array([0.35, 1.5])
    assert_allclose(
        jax.jacrev(numerical)(point), jax.jit(jax.jacfwd(exact_cycle))(point), rtol=1e-8, atol=1e-9
    )
    second = lambda f: jax.jit(jax.hessian(f))(point)
    assert_allclose(second(numerical), second(exact_cycle), rtol=1e-7, atol=1e-8)


def test_evaluate_repeats_and_has_both_sides():
    orbit = periodic_orbit(FISHERY, 10)
    assert_allclose(orbit.evaluate([0, 1.5, -3, 150]), orbit.y0, rtol=1e-10)
    assert_allclose(orbit.evaluate([0, 1.5], side="left"), orbit.y0 / 0.65, rtol=1e-10)


def test_a_batch_with_a_failed_member():
    orbits = jax.vmap(lambda s: periodic_orbit(FISHERY.replace(s=s), 10))(jnp.array([1.5, -1.0]))
    assert orbits.success.tolist() == [True, False]
    assert_allclose(orbits.evaluate(2.0), [exact_cycle((0.35, 1.5))[4], np.nan])


def dose(trigger):
    return Jump(trigger, lambda t, c, p: c + 1)


def decay(t, c, p):
    return -c


def test_several_schedules_with_a_common_period():
    system = System(decay, [dose(Every(0.2)), dose(Every(0.3, start=7))])
    orbit = periodic_orbit(system, 0)
    assert orbit.period == pytest.approx(0.6)
    assert orbit.multipliers[0] == pytest.approx(np.exp(-0.6))
    times = np.linspace(0.01, 0.59, 5)
    assert_allclose(
        orbit.evaluate(times), solve(system, (0, 99), 0, t_eval=orbit.t0 + 60 + times).ys, rtol=1e-7
    )
    with pytest.raises(SolveError, match="share no period"):
        periodic_orbit(System(decay, [dose(Every(1)), dose(Every(2**0.5))]), 0)


def test_a_forced_flow_needs_its_period():
    forced = lambda t, y, p: jnp.cos(t) - y
    orbit = periodic_orbit(System(forced), 0, period=2 * np.pi)
    assert_allclose(orbit.evaluate([0, 1]), [0.5, (np.cos(1) + np.sin(1)) / 2], rtol=1e-9)
    with pytest.raises(SolveError, match="period="):
        periodic_orbit(System(forced, dose(Every(1))), 0)


LOGISTIC_MAP = System(None, Jump(Every(1), lambda t, x, p: p["r"] * x * (1 - x)), {"r": 3.2})


def test_period_doubling():
    two = periodic_orbit(LOGISTIC_MAP, 0.3, cycles=2)
    assert_allclose(
        sorted(two.evaluate([0, 1])), (4.2 + np.sqrt(4.2 * 0.2) * np.array([-1, 1])) / 6.4
    )
    assert two.multipliers[0] == pytest.approx(4 + 2 * 3.2 - 3.2**2)
    one = periodic_orbit(LOGISTIC_MAP, 0.6, settle=False)
    assert_allclose([one.y0, one.multipliers[0]], [1 - 1 / 3.2, -1.2])
    assert periodic_orbit(LOGISTIC_MAP.replace(r=2.9999), 0.3).multipliers[0] == pytest.approx(
        -0.9999
    )


@pytest.mark.parametrize(
    ("r", "says"),
    [
        (3.2, "cycles=2"),
        (3.001, "cycles=2"),
        (3.5, "cycles=4"),
        (3.9, "chaotic"),
        (5, "without bound"),
    ],
)
def test_a_failure_says_which_kind_it_is(r, says):
    with pytest.raises(SolveError, match=says):
        periodic_orbit(LOGISTIC_MAP.replace(r=r), 0.3)
    assert np.isnan(periodic_orbit(LOGISTIC_MAP.replace(r=r), 0.3, throw=False).y0)


WHEEL = System(
    lambda t, y, p: [y[1], 9.8 * jnp.sin(y[0])],
    Jump(
        When(lambda t, y, p: y[0] - p["slope"] - np.pi / 8, direction=1),
        lambda t, y, p: [p["slope"] - np.pi / 8, y[1] * np.cos(np.pi / 4)],
        name="impact",
    ),
    {"slope": 0.08},
)


@pytest.mark.parametrize("settle", [True, False])
def test_the_rimless_wheel(settle):
    orbit = periodic_orbit(WHEEL, [0.08 - np.pi / 8, 1.3], settle=settle)
    assert_allclose(orbit.y0, [0.08 - np.pi / 8, 1.094904357], rtol=1e-9)
    assert orbit.period == pytest.approx(1.0350775084, rel=1e-9)
    assert_allclose(orbit.multipliers, [0.5], rtol=1e-9)
    assert_allclose(orbit.evaluate(orbit.period), orbit.y0, rtol=1e-9)
    assert orbit.evaluate(0, side="left")[1] == pytest.approx(1.094904357 * 2**0.5, rel=1e-8)


def test_the_derivative_of_a_state_triggered_orbit():
    speed = lambda slope: periodic_orbit(WHEEL.replace(slope=slope), [-0.3, 2]).y0[1]
    exact = lambda slope: jnp.sqrt(4 * 9.8 * jnp.sin(slope) * np.sin(np.pi / 8))
    assert_allclose(
        jax.value_and_grad(speed)(0.08), jax.jit(jax.value_and_grad(exact))(0.08), rtol=1e-8
    )


def test_no_return_to_the_trigger():
    cut = Jump(When(lambda t, x, p: x - p["level"]), lambda t, x, p: x / 2, name="cut")
    forest = System(lambda t, x, p: x * (1 - x), cut, {"level": 0.8})
    orbit = periodic_orbit(forest, 0.1)
    assert orbit.period == pytest.approx(np.log(6))
    assert orbit.multipliers.shape == (0,)
    with pytest.raises(SolveError, match="no return to the trigger: jump 'cut'"):
        periodic_orbit(forest.replace(level=1.2), 0.1)


@pytest.mark.parametrize("pull", [0.5, 1e-5])
def test_a_limit_cycle_marked_by_a_curved_guard_with_no_effect(pull):
    def flow(t, y, p):
        inward = p["pull"] * (1 - y[0] ** 2 - y[1] ** 2)
        return [inward * y[0] - y[1], inward * y[1] + y[0]]

    mark = Jump(When(lambda t, y, p: y[1] - 0.1 * y[0] ** 2, direction=1))
    orbit = periodic_orbit(System(flow, mark, {"pull": pull}), [1.5, 0])
    assert_allclose([np.hypot(*orbit.y0), orbit.period], [1, 2 * np.pi], rtol=1e-7)
    assert_allclose(np.log(orbit.multipliers), [-4 * np.pi * pull], rtol=1e-5)


def test_a_bouncing_ball_has_an_orbit_only_if_it_is_driven():
    bounce = Jump(When(lambda t, y, p: y[0]), lambda t, y, p: [y[0], p["kick"] - y[1] / 2])
    ball = System(lambda t, y, p: [y[1], -2], bounce, {"kick": 1})
    assert periodic_orbit(ball, [5, 0]).period == pytest.approx(2)
    assert periodic_orbit(ball.replace(kick=0), [5, 0], throw=False).status == Status.ZENO


def enemies(t, z, p):
    eaten = z["pest"] * z["enemy"] / (2 + z["pest"])
    return {"pest": z["pest"] * (1 - z["pest"] / 10) - eaten, "enemy": eaten - z["enemy"]}


RELEASE = Jump(Every("T"), lambda t, z, p: z | {"enemy": z["enemy"] + p["mu"] * p["T"]})
BIOCONTROL = System(enemies, RELEASE, {"mu": 1, "T": 1.5})


def pest_multiplier(system):
    return jnp.abs(periodic_orbit(system, {"pest": 0, "enemy": 1}).multipliers[0])


def test_the_pest_free_orbit_and_the_release_rate_that_makes_it_stable():
    assert float(pest_multiplier(BIOCONTROL)) == pytest.approx(np.exp(1.5 * (1 - 1 / 2)), rel=1e-9)
    critical = lambda system: threshold(lambda s: pest_multiplier(s) - 1, system, "mu", (0.5, 3))
    assert critical(BIOCONTROL) == pytest.approx(2, rel=1e-9)
    assert_allclose(
        jax.vmap(lambda T: critical(BIOCONTROL.replace(T=T)))(jnp.array([0.5, 2])), 2, rtol=1e-9
    )
    assert periodic_orbit(BIOCONTROL.replace(mu=2.5), {"pest": 0.1, "enemy": 1}).y0["pest"] == 0


def test_a_free_pendulum_keeps_its_amplitude():
    mark = Jump(When(lambda t, y, p: y[1], direction=-1))
    orbit = periodic_orbit(System(lambda t, y, p: [y[1], -jnp.sin(y[0])], mark), [1, 0])
    assert_allclose([orbit.y0[0], orbit.period], [1, 4 * ellipk(np.sin(0.5) ** 2)], rtol=1e-6)


def test_a_conserved_total_is_kept():
    flow = lambda t, y, p: [y[1], -y[1]]
    system = System(flow, Jump(Every(1), lambda t, y, p: [y[0] / 2, y[1] + y[0] / 2]))
    orbit = periodic_orbit(system, [3, 0])
    assert orbit.y0.sum() == pytest.approx(3)
    assert_allclose(orbit.multipliers, [1, np.exp(-1) / 2])


@pytest.mark.parametrize(
    ("system", "options", "says"),
    [
        (System(decay), {}, "Nothing sets the period"),
        (System(decay, dose(At([1]))), {}, "has no period"),
        (FISHERY, {"cycles": 0}, "whole number"),
        (FISHERY, {"period": -1}, "above 0"),
        (FISHERY, {"rtl": 1e-6}, "Did you mean 'rtol'"),
    ],
)
def test_bad_input(system, options, says):
    with pytest.raises((TypeError, ValueError), match=says):
        periodic_orbit(system, 1, **options)
