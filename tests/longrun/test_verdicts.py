"""What only looks like an orbit or an equilibrium, and orbits that are hard to see."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from impulsive import (
    Every,
    Jump,
    SolveError,
    Status,
    System,
    When,
    WhenEach,
    attractor,
    equilibrium,
    periodic_orbit,
    solve,
    threshold,
)
from tests.known import measles, neuron, pest, van_der_pol


def invasion(system, **options):
    return periodic_orbit(system, [0.05, 0], **options).exponents[0]


def test_seasons_that_act_only_on_the_multipliers():
    system = measles(a=0.3, T=1.25)
    assert periodic_orbit(system, [0.05, 0], throw=False).status == Status.NOT_PERIODIC
    critical = threshold(lambda s: invasion(s, period=5), system, "p", (0.2, 0.6))
    assert critical == pytest.approx(0.3507103, abs=1e-7)


def test_multipliers_survive_overflow():
    orbit = periodic_orbit(measles(p=0.01), [0.05, 0])
    assert_allclose(orbit.multipliers, [np.inf, 0.99 * np.exp(-0.04)], rtol=1e-8)
    assert_allclose(orbit.exponents, [1338.5439, np.log(0.99) / 2 - 0.02], rtol=1e-7)
    assert not orbit.stable
    largest = lambda system: abs(periodic_orbit(system, [0.05, 0]).multipliers[0]) - 1
    for function in largest, invasion:
        assert threshold(function, measles(), "p", (0.01, 0.9)) == pytest.approx(
            0.5082421, abs=1e-7
        )
    traced = jax.jit(lambda system: periodic_orbit(system, [0.05, 0]).multipliers)(measles(p=0.01))
    assert_allclose(abs(traced), orbit.multipliers, rtol=1e-8)


@pytest.mark.slow
def test_an_exponent_has_derivatives_where_its_multiplier_overflows():
    def exact(p):
        left = jnp.exp(-0.04)
        after = (1 - p) * (1 - left) / (1 - (1 - p) * left)
        return 1800 * (1 - (1 - after) * (1 - left) / 0.04) - 100.02

    found = jax.value_and_grad(lambda p: invasion(measles(p=p)))(0.01)
    assert_allclose(found, jax.jit(jax.value_and_grad(exact))(0.01), rtol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_exponents_of_a_linear_flow_are_its_eigenvalues(seed):
    random = np.random.default_rng(seed)
    rates = np.array([[-1, 5, 0, 0], [-5, -1, 0, 0], [0, 0, -60, 0], [0, 0, 0, -900]])
    basis = expm(0.3 * random.normal(size=(4, 4)))
    system = System(
        lambda t, y, p: p["A"] @ (y - 1), params={"A": basis @ rates @ np.linalg.inv(basis)}
    )
    orbit = periodic_orbit(system, np.ones(4), period=1, settle=False)
    assert_allclose(orbit.exponents, [-1, -1, -60, -900], rtol=1e-6)


def test_exponents_of_a_free_cycle():
    orbit = jax.jit(lambda system: periodic_orbit(system, [-56, -110]).exponents)(neuron(-11))
    assert_allclose(orbit, [np.log(0.8828086) / 8.8490012], rtol=1e-6)
    stiff = van_der_pol(8, 1)
    orbit = periodic_orbit(stiff, [2, 0])
    spread = System(
        stiff.flow, params=stiff.params, payoff_rate=lambda t, y, p: 8 * (1 - y[0] ** 2)
    )
    liouville = solve(spread, (0, orbit.period), orbit.y0, rtol=1e-11).payoff / orbit.period
    assert_allclose(orbit.exponents, [liouville], rtol=1e-6)


@pytest.mark.parametrize("start", [0, 1e12])
def test_a_total_that_grows_for_ever_is_named(start):
    dose = Jump(Every(24), lambda t, y, p: y | {"C": y["C"] + 100})
    system = System(lambda t, y, p: {"C": -0.1 * y["C"], "A": y["C"]}, [dose])
    for search in periodic_orbit, attractor:
        with pytest.raises(SolveError, match=r"y\['A'\] grows without end"):
            search(system, {"C": 0, "A": start})


def test_the_log_of_a_dying_stock_is_no_orbit():
    system = System(
        lambda t, u, p: 0.8 * (1 - jnp.exp(u)), [Jump(Every(1), lambda t, u, p: u + np.log(0.3))]
    )
    assert periodic_orbit(system, 0, throw=False).status == Status.DRIFTING


def test_a_counter_is_no_equilibrium_but_a_total_that_converges_is():
    system = System(lambda t, y, p: [p["inflow"] - y[0], y[0]], params={"inflow": 1e-6})
    assert equilibrium(system, [1, 0], throw=False).status == Status.DRIFTING
    assert_allclose(equilibrium(system.replace(inflow=0), [1, 0]).y, [0, 1], atol=1e-8)


def test_chaotic_and_zeno_are_said_only_when_true():
    with pytest.raises(SolveError, match="cycles=2"):
        periodic_orbit(van_der_pol(1, 0), [2, 0])
    assert periodic_orbit(van_der_pol(1, 0), [2, 0], cycles=2).period == pytest.approx(6.6632869)
    with pytest.raises(SolveError, match="settles at rest"):
        periodic_orbit(van_der_pol(-0.5, 1), [1, 0])
    swinging = System(van_der_pol(1, 0).flow, params={"mu": 1})
    assert "chaotic" not in equilibrium(swinging, [2, 0], throw=False).message


def test_a_spiral_into_a_point_away_from_zero_is_no_cycle():
    mark = Jump(When(lambda t, y, p: y[1], direction=1))
    system = System(lambda t, y, p: [y[1], 3 - y[0] - 0.2 * y[1]], [mark])
    assert periodic_orbit(system, [1, 0], throw=False).status == Status.AT_REST


def test_no_message_advises_the_solver_that_is_in_use():
    blowing_up = System(lambda t, y, p: y**2)
    assert (
        "Kvaerno5"
        not in solve(blowing_up, (0, 2), 1, solver=diffrax.Kvaerno5(), throw=False).message
    )


def test_an_orbit_in_a_deep_trough_keeps_its_digits():
    knock = Jump(Every(100), lambda t, x, p: 1e-40 * x)
    orbit = periodic_orbit(System(lambda t, x, p: x * (1 - x), [knock]), 0.5)
    assert_allclose(
        [orbit.y0, orbit.multipliers[0]], [1e-40 - np.exp(-100), 1e40 * np.exp(-100)], rtol=1e-8
    )
    assert periodic_orbit(pest(), [1, 1]).y0[0] == 0


@pytest.mark.parametrize(("size", "time"), [(1e-30, 1), (1e30, 1e-30), (1, 1e30), (1e-30, 1e-30)])
def test_the_long_run_does_not_depend_on_units(size, time):
    flow = lambda t, x, p: x * (1 - x / p["K"]) / p["time"]
    params = {"K": size, "time": time}
    for trigger in Every(lambda p: p["time"]), When(lambda t, x, p: x - 0.8 * p["K"]):
        orbit = periodic_orbit(
            System(flow, [Jump(trigger, lambda t, x, p: x / 2)], params), 0.1 * size
        )
        exact = [0.4, np.log(6)] if isinstance(trigger, When) else [(np.e / 2 - 1) / (np.e - 1), 1]
        assert_allclose([orbit.y0 / size, orbit.period / time], exact, rtol=1e-9)
    assert equilibrium(System(flow, params=params), 0.1 * size).y / size == pytest.approx(1)


def test_an_equilibrium_on_a_switch():
    catch = lambda t, y, p: jnp.where(y[0] > p["H"], 0.6 * y[0], 0)
    flow = lambda t, y, p: [0.5 * y[0] * (1 - y[0]) - catch(t, y, p), y[0] - 2 * y[1]]
    system = System(flow, params={"H": 0.2}, payoff_rate=catch)
    rest = equilibrium(system, [0.8, 0])
    assert_allclose([*rest.y, rest.mean_payoff, *rest.eigenvalues], [0.2, 0.1, 0.08, -2, -np.inf])
    assert rest.stable
    payoff = lambda H: equilibrium(system.replace(H=H), [0.8, 0]).mean_payoff
    assert jax.grad(payoff)(0.2) == pytest.approx(0.3)
    assert equilibrium(System(lambda t, x, p: 0.3 - jnp.sign(x)), 1).y == pytest.approx(
        0, abs=1e-14
    )


def test_an_orbit_of_a_flow_with_a_closed_season():
    flow = lambda t, x, p: 1 - jnp.where(t % 1 < p["open"], 3, 1) * x

    def exact(share):
        fished, closed = jnp.exp(-3 * share), jnp.exp(share - 1)
        return (1 - closed + closed * (1 - fished) / 3) / (1 - closed * fished)

    start = lambda share: periodic_orbit(System(flow, params={"open": share}), 1, period=1).y0
    assert_allclose(
        jax.value_and_grad(start)(0.3), jax.jit(jax.value_and_grad(exact))(0.3), rtol=1e-9
    )


def test_a_stiff_flow_needs_no_solver_named():
    flow = lambda t, y, p: [1e9 * (y[1] - y[0]), -y[0]]
    system = System(flow, [Jump(Every(1), lambda t, y, p: y + 1)])
    assert periodic_orbit(system, [1, 1]).y0[1] == pytest.approx(1 / (1 - np.exp(-1)))


def test_a_walker_has_a_stable_gait():
    def flow(t, y, p):
        fall = jnp.sin(y[0] - 0.009)
        return [y[1], fall, y[3], fall + (y[1] ** 2 - jnp.cos(y[0] - 0.009)) * jnp.sin(y[2])]

    def swap(t, y, p):
        c = jnp.cos(2 * y[0])
        return [-y[0], c * y[1], -2 * y[0], c * (1 - c) * y[1]]

    strike = When(lambda t, y, p: y[2] - 2 * y[0], direction=1)
    walker = System(flow, [Jump(strike, swap, only_if=lambda t, y, p: y[0] < -0.05)])
    gait = periodic_orbit(walker, [0.2, -0.2, 0.4, -0.0158])
    assert_allclose([*gait.y0[:2], gait.period], [0.2003109, -0.1998325, 3.8824638], atol=1e-7)
    assert gait.stable


def test_an_orbit_may_hold_a_delay():
    rises = When(lambda t, x, p: x - 2, direction=1)
    system = System(lambda t, x, p: x, [Jump(rises, lambda t, x, p: x / 2, delay="d")], {"d": 0.2})
    start = lambda d: periodic_orbit(system.replace(d=d), 1).y0
    assert_allclose(jax.value_and_grad(start)(0.2), np.exp(0.2), rtol=1e-9)
    dosed = System(
        lambda t, x, p: -x, [Jump(Every(1), lambda t, x, p: x + 1, delay="d")], {"d": 0.3}
    )
    orbit = periodic_orbit(dosed, 0)
    assert_allclose([orbit.t0, orbit.y0], [0.3, 1 / (1 - np.exp(-1))])
    if_low = Jump(Every(1), lambda t, x, p: x + 1, delay=1.3, only_if=lambda t, x, p: x < 9)
    with pytest.raises(SolveError, match="still pending"):
        periodic_orbit(System(dosed.flow, if_low), 0)


def test_an_orbit_of_a_when_each():
    reset = lambda t, v, p, k: (v - 0.1).at[k].set(0)
    system = System(
        lambda t, v, p: 2 - v,
        [Jump(WhenEach(lambda t, v, p: v - 1, direction=1), reset, indexed=True)],
    )
    orbit = periodic_orbit(system, [0, 0.5], cycles=2)
    later = solve(system, (0, orbit.period * (1 + 1e-9)), orbit.y0)
    assert sorted(later.events.k) == [0, 1]
    assert_allclose(later.y_final, orbit.y0, atol=1e-7)
