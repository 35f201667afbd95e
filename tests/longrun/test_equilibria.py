"""Equilibria and thresholds."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import Every, Jump, SolveError, System, equilibrium, threshold

FISHED = System(
    lambda t, x, p: p["r"] * x * (1 - x / p["K"]) - p["E"] * x,
    params={"r": 1, "K": 2e6, "E": 0.25},
    payoff_rate=lambda t, x, p: p["E"] * x,
)


@pytest.mark.parametrize("x0", [1e-12, 1, 1e9])
@pytest.mark.parametrize("effort", [0, 0.5, 0.9999, 1.0001, 3])
def test_the_stock_that_is_reached(x0, effort):
    rest = equilibrium(FISHED.replace(E=effort), x0)
    assert rest.y == pytest.approx(2e6 * max(1 - effort, 0), rel=1e-10, abs=0)
    assert_allclose(rest.eigenvalues, [-abs(1 - effort)], rtol=1e-9)
    assert rest.mean_payoff == pytest.approx(effort * rest.y)
    assert rest.stable


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_time_do_not_matter(unit):
    assert equilibrium(FISHED.replace(r=unit, E=unit / 4), 5).y == pytest.approx(1.5e6)


def test_two_attractors_and_the_saddle_between():
    rivals = System(lambda t, y, p: [y[0] * (1 - y[0] - 2 * y[1]), y[1] * (1 - y[1] - 2 * y[0])])
    assert_allclose(equilibrium(rivals, [0.100001, 0.1]).y, [1, 0])
    assert_allclose(equilibrium(rivals, [0.1, 0.100001]).y, [0, 1])
    saddle = equilibrium(rivals, [0.3, 0.4], settle=False)
    assert_allclose([*saddle.y, *saddle.eigenvalues], [1 / 3, 1 / 3, 1 / 3, -1])
    assert not saddle.stable


def test_an_epidemic_ends_on_a_line_of_equilibria():
    flow = lambda t, y, p: [-2 * y[0] * y[1], 2 * y[0] * y[1] - y[1]]
    susceptible, infected = equilibrium(System(flow), [0.99, 0.01]).y
    assert np.log(susceptible / 0.99) == pytest.approx(2 * (susceptible - 1), rel=1e-6)
    assert infected == 0


def test_derivatives():
    def numerical(effort):
        rest = equilibrium(FISHED.replace(E=effort), 1)
        return jnp.array([rest.mean_payoff, rest.eigenvalues[0].real ** 2])

    assert_allclose(jax.jacrev(numerical)(0.25), [1e6, -1.5])
    assert_allclose(jax.jit(jax.hessian(numerical))(0.25), [-4e6, 2])


@pytest.mark.parametrize(
    ("flow", "says"),
    [
        (lambda t, y, p: [y[1], (1 - y[0] ** 2) * y[1] - y[0]], "did not settle"),
        (lambda t, y, p: [y[1], -y[0]], "did not settle"),
        (lambda t, y, p: y, "without bound"),
        (lambda t, y, p: jnp.cos(t) - y, "depends on t|did not settle"),
    ],
    ids=["limit cycle", "centre", "growth", "forced"],
)
def test_what_does_not_come_to_rest_fails(flow, says):
    with pytest.raises(SolveError, match=says):
        equilibrium(System(flow), [0.1, 0])


def test_newton_fails_where_there_is_no_root():
    with pytest.raises(SolveError, match="did not converge"):
        equilibrium(System(lambda t, y, p: 1 + y**2), 0.5, settle=False)


def test_a_schedule_is_refused():
    with pytest.raises(ValueError, match="periodic_orbit"):
        equilibrium(System(FISHED.flow, Jump(Every(1)), FISHED.params), 1)


@pytest.mark.parametrize("speed", [1e6, 1e11, 1e15])
def test_a_slow_drift_behind_a_fast_settling_is_followed_or_reported(speed):
    flow = lambda t, y, p: [p["speed"] * (y[1] - y[0]), y[1] * (1 - y[0])]
    system = System(flow, params={"speed": speed})
    assert_allclose(equilibrium(system, [0.9, 0.3], solver=diffrax.Kvaerno5()).y, [1, 1])
    explicit = equilibrium(system, [0.9, 0.3], throw=False)
    assert "Kvaerno5" in explicit.message or np.allclose(explicit.y, 1)


def stock(system):
    return equilibrium(system, 1e5).y


def test_a_threshold_and_its_derivatives():
    def effort(r, floor):
        return threshold(lambda s: stock(s) - floor, FISHED.replace(r=r), "E", (0, 5))

    assert effort(2, 5e5) == pytest.approx(1.5, rel=1e-11)
    assert_allclose(jax.grad(effort, (0, 1))(2.0, 5e5), [0.75, -1e-6], rtol=1e-8)


def test_a_threshold_has_second_derivatives_in_values_closed_over():
    root = lambda c: threshold(lambda s: s.params["E"] ** 3 - c, FISHED, "E", (0, 5))
    assert_allclose([jax.jit(root)(8.0), jax.jit(jax.hessian(root))(8.0)], [2, -1 / 144], rtol=1e-9)


def test_a_function_that_stays_zero_gives_where_that_begins():
    assert threshold(stock, FISHED, "E", (0, 5)) == pytest.approx(1, rel=1e-7)


def test_a_bracket_with_no_threshold():
    above = lambda s: s.params["E"] + 1
    with pytest.raises(SolveError, match="1 at E = 0 and 6 at E = 5"):
        threshold(above, FISHED, "E", (0, 5))
    with pytest.raises(SolveError, match="pole"):
        threshold(lambda s: 1 / (s.params["E"] - np.pi), FISHED, "E", (0, 5))
    with pytest.raises(ValueError, match="no parameter 'F'"):
        threshold(above, FISHED, "F", (0, 5))
    assert np.isnan(threshold(above, FISHED, "E", (0, 5), throw=False))
    assert np.isnan(jax.jit(lambda: threshold(above, FISHED, "E", (0, 5)))())
