"""Where a cycle starts, what an attractor is without one, and a cycle as a solution."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impulsive as imp
from impulsive import Every, Jump, SolveError, System, When, past

growth = lambda t, x, p: x * (1 - x)
logistic = lambda t, x0: 1 / (1 + (1 / x0 - 1) * np.exp(-t))
STOCKED = Jump(When(lambda t, x, p: x - 0.2, direction=1), lambda t, x, p: x + 0.05)
HALVED = Jump(
    When(lambda t, x, p: x - p["level"], direction=1),
    lambda t, x, p: x / 2,
    payoff=lambda t, x, p: x / 2,
    name="cut",
)
FOREST = System(growth, [STOCKED, HALVED], {"level": 0.8})


def test_a_cycle_runs_from_the_first_jump_that_keeps_firing():
    orbit, found = imp.periodic_orbit(FOREST, 0.1), imp.attractor(FOREST, 0.1)
    assert_allclose([orbit.period, orbit.y0, orbit.max(), found.ys[0]], [np.log(6), 0.4, 0.8, 0.4])
    branch = imp.continuation(FOREST, "level", (0.7, 0.9), 0.1)
    assert_allclose(branch.periods, np.log((2 - branch.values) / (1 - branch.values)), rtol=1e-8)


@pytest.mark.slow
def test_so_it_does_when_traced():
    period = lambda system: imp.periodic_orbit(system, 0.1).period
    slope = jax.jit(jax.grad(lambda level: period(FOREST.replace(level=level))))(0.8)
    assert slope == pytest.approx(1 / 0.2 - 1 / 1.2)
    swept = imp.sweep(period, FOREST, {"level": [0.3, 0.8]}).values
    assert_allclose(swept, [np.log(0.2 * 0.85 / 0.8 / 0.15 * 0.3 * 0.75 / 0.7 / 0.25), np.log(6)])


@pytest.mark.parametrize("jumps", [[], [STOCKED]], ids=["no jump", "one that stops"])
def test_with_no_jump_that_keeps_firing_the_attractor_is_the_rest(jumps):
    found = imp.attractor(System(growth, jumps, payoff_rate=lambda t, x, p: 2 * x), 0.1, samples=3)
    assert_allclose(
        [*found.ys, found.cycles, found.lyapunov, found.mean_payoff], [1, 1, 1, 1, -1, 2]
    )


def test_an_oscillation_needs_a_marker():
    swings = System(lambda t, y, p: [y[1], (1 - y[0] ** 2) * y[1] - y[0]])
    with pytest.raises(SolveError, match="oscillates"):
        imp.attractor(swings, [2, 0])


def test_an_attractor_with_no_common_period():
    """The mean of x'/x is 0, so that of x is 1 less the mean loss in logs."""
    jumps = [Jump(Every(2**0.5), lambda t, x, p: 0.7 * x), Jump(Every(1), lambda t, x, p: 0.9 * x)]
    system = System(growth, jumps, payoff_rate=lambda t, x, p: x)
    found, exact = imp.attractor(system, 0.5), 1 + np.log(0.7) / 2**0.5 + np.log(0.9)
    assert (found.cycles, found.mean_payoff) == (0, pytest.approx(exact, abs=1e-5))
    assert found.lyapunov == pytest.approx(-exact, abs=1e-3)
    late = imp.solve(system, (0, 3000), 0.5, t_eval=2**0.5 * np.arange(100, 2100)).ys
    assert late.min() - 1e-3 < found.ys.min() < found.ys.max() < late.max() + 1e-3


def test_a_free_cycle_as_a_solution():
    orbit = imp.periodic_orbit(FOREST, 0.1)
    cycle = orbit.solution()
    assert cycle.success
    assert_allclose([*cycle.events["cut"].ts, cycle.t_final], np.log(6), rtol=1e-8)
    assert_allclose([cycle.payoff, cycle.evaluate(1.0)], [0.4, logistic(1, 0.4)], rtol=1e-8)


@pytest.mark.parametrize("lag", [None, 0.7])
def test_a_scheduled_cycle_as_a_solution(lag):
    flow = lambda t, x, p: x * (1 - (past(x, lag) if lag else x))
    take = Jump(
        Every(1, start=0.25), lambda t, x, p: x - p["E"] * x, payoff=lambda t, x, p: p["E"] * x
    )
    orbit_at = lambda E: imp.periodic_orbit(System(flow, take, {"E": E}), 0.5)
    orbit = orbit_at(0.3)
    cycle = orbit.solution()
    assert_allclose([cycle.ts[0], *cycle.events.ts], [0.25, 1.25])
    assert_allclose([cycle.y_final, cycle.payoff], [orbit.y0, orbit.mean_payoff], rtol=1e-8)
    assert_allclose(cycle.evaluate(0.75), orbit.evaluate(0.5), rtol=1e-8)
    assert len(cycle.to_dataframe()) == len(cycle.ts)
    slope = (orbit_at(0.3001).mean_payoff - orbit_at(0.2999).mean_payoff) / 2e-4
    assert jax.grad(lambda E: orbit_at(E).solution().payoff)(0.3) == pytest.approx(slope, rel=1e-5)
