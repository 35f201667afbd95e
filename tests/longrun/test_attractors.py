import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import Every, Jump, Status, System, When, attractor, periodic_orbit, solve, sweep
from tests.known import births, neuron, pest

LOGISTIC = System(
    None, [Jump(Every(2), lambda t, x, p: p["r"] * x * (1 - x), payoff=lambda t, x, p: x)], {"r": 4}
)


def test_lengths_of_cycles_on_both_sides_of_each_flip():
    flips = np.array([61.782172, 197.70312, 275.58297])
    grid = {"b": np.outer(flips, [1 - 1e-5, 1 + 1e-5]).ravel()}
    result = sweep(lambda system: attractor(system, [1, 1]), births(10), grid).values
    assert result.cycles.tolist() == [1, 2, 2, 4, 4, 8]
    assert (result.lyapunov < 0).all()
    assert_allclose(result.lyapunov, 0, atol=1e-4)


def test_chaos_in_the_births_model():
    found = attractor(births(400), [1, 1], samples=5)
    assert (found.cycles, found.lyapunov) == (0, pytest.approx(0.28, abs=0.02))
    onward = solve(births(400), (0, 4), found.ys[0], t_eval=range(5), jump_at_t0=False)
    assert_allclose(found.ys, onward.ys, rtol=1e-6)


def test_the_logistic_map_against_its_closed_forms():
    chaos = attractor(LOGISTIC, 0.3)
    assert_allclose([chaos.lyapunov, chaos.mean_payoff], [np.log(2) / 2, 1 / 4], atol=0.015)
    two = attractor(LOGISTIC.replace(r=3.2), 0.3, samples=4)
    assert two.cycles == 2
    assert two.lyapunov == pytest.approx(np.log(4 + 6.4 - 3.2**2) / 4)
    assert_allclose(sorted(two.ys[:2]), (4.2 + np.array([-1, 1]) * (0.2 * 4.2) ** 0.5) / 6.4)
    assert (two.ys[:2] == two.ys[2:]).all()
    assert [attractor(LOGISTIC.replace(r=r), 0.3).cycles for r in (3.83, 3.569, 3.6)] == [3, 32, 0]


def test_a_torus_has_no_cycle_and_no_growth():
    step = Jump(Every(1), lambda t, y, p: [2.1 * y[0] * (1 - y[1]), y[0]])
    found = attractor(System(None, [step]), [0.3, 0.3])
    assert (found.cycles, found.lyapunov) == (0, pytest.approx(0, abs=0.005))


def test_a_system_of_guards_has_no_trivial_exponent():
    found = attractor(neuron(-11), [-56, -110])
    assert (found.cycles, found.lyapunov) == (1, pytest.approx(np.log(0.8828086) / 8.8490012))
    assert attractor(neuron(-16), [-56, -110]).lyapunov > 0.02


def test_moving_jump_times_count_in_the_exponent():
    """The cycle takes 1 + x, and then x follows the tent-like logistic map, whose mean is 1/2."""
    fires = When(lambda t, y, p: y[0] - 1 - y[1], direction=1)
    system = System(
        lambda t, y, p: [1, 0], [Jump(fires, lambda t, y, p: [0, 3.9999 * y[1] * (1 - y[1])])]
    )
    assert attractor(system, [0, 0.3]).lyapunov == pytest.approx(np.log(2) / 1.5, abs=0.02)


def test_a_start_that_dies_out_or_blows_up_says_so():
    gone = attractor(LOGISTIC.replace(r=0.9999), 0.3)
    assert (gone.cycles, gone.ys.max()) == (1, 0)
    assert "dies out" in gone.message
    assert "dies out: y[0]" in attractor(pest(), [1, 1]).message
    assert attractor(LOGISTIC.replace(r=5), 0.3, throw=False).status == Status.UNBOUNDED


def test_a_sweep_over_starts_is_a_map_of_basins():
    system = System(lambda t, x, p: x - x**3 + 0.1 * jnp.cos(2 * jnp.pi * t), params={"x0": 0})
    side = lambda system: attractor(system, system.params["x0"], period=1).ys[0] > 0
    assert sweep(side, system, {"x0": [-2, -0.1, 0.1, 2]}).values.tolist() == [0, 0, 1, 1]


def test_a_cycle_agrees_with_periodic_orbit_and_has_no_derivative():
    found, orbit = attractor(pest(T=5.5), [1, 1]), periodic_orbit(pest(T=5.5), [1, 1])
    assert_allclose([*found.ys[0], found.lyapunov], [*orbit.y0, orbit.exponents[0]], rtol=1e-7)
    with pytest.raises(TypeError, match="periodic_orbit"):
        jax.grad(lambda r: attractor(LOGISTIC.replace(r=r), 0.3).lyapunov)(3.2)
