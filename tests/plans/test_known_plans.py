"""Plans against closed forms, and against values from CasADi on very fine meshes."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from impulsive import System, best_plan
from tests.plans import problems

GOLDEN = (0.9 + np.sqrt(0.97)) / 4
logit = lambda x: np.log(x / (1 - x))
OPENS, CLOSES = 2 * (logit(GOLDEN) - logit(0.15)), 30 - 2 * (logit(0.7) - logit(GOLDEN))
EFFORT = (1 - GOLDEN) / 2
CLARK = (GOLDEN - 0.1) * EFFORT * 10 * (np.exp(-0.1 * OPENS) - np.exp(-0.1 * CLOSES))
CART = System(
    lambda t, y, p: [y[1], p["u"]], params={"u": 0, "T": 1}, payoff_rate=lambda t, y, p: -1.0
)


def assert_worth(plan, exact):
    assert plan.success, plan.message
    assert plan.value == pytest.approx(exact, rel=1e-6)
    assert plan.error <= 1e-6 * abs(plan.value)


@pytest.mark.parametrize(
    ("mass", "year", "t0"), [(1, 1, 0), (1e9, 1, 2025), (1e-7, 3e7, 0), (1, 1e-3, -5)]
)
def test_the_most_rapid_approach_in_any_units(mass, year, t0):
    plan = best_plan(**problems.clark(mass, year, t0))
    assert_worth(plan, CLARK * mass)
    assert_allclose((plan.switches["E"] - t0) / year, [OPENS, CLOSES], atol=1e-4)
    singular = plan(t0 + year * np.linspace(OPENS + 1e-3, CLOSES - 1e-3, 999))["E"]
    assert_allclose(singular * year, EFFORT, atol=2e-5)
    assert (plan(t0 + year * np.array([0, 3, 29, 30]))["E"] == 0).all()
    assert plan.shadow_price(t0 + 10 * year) == pytest.approx((1 - 0.1 / GOLDEN) / np.e, rel=1e-6)


@pytest.mark.parametrize("most", [100, None])
def test_a_bound_far_from_any_good_effort_changes_nothing(most):
    assert_worth(best_plan(**problems.clark() | {"controls": {"E": (0, most)}}), CLARK)


def test_an_arc_far_shorter_than_the_first_mesh_is_found():
    plan = best_plan(**problems.clark() | {"controls": {"E": (0, 100)}, "y0": 0.95})
    rate = 0.5 - 100  # of the logistic equation under full effort
    falls = np.log((rate / 0.95 - 0.5) / (rate / GOLDEN - 0.5)) / rate
    assert_allclose(plan.switches["E"], [falls, CLOSES], rtol=1e-4)
    assert_allclose(plan(np.linspace(0.01, 28, 999))["E"], EFFORT, atol=1e-4)


def test_catalyst_mixing():
    plan = best_plan(**problems.catalyst())
    assert_worth(plan, 0.048055686)
    assert len(plan.switches["u"]) == 2
    assert_allclose(plan(np.linspace(0.137, 0.725, 99))["u"], 0.227142, atol=1e-4)


def test_goddards_rocket_with_a_free_end():
    plan = best_plan(**problems.goddard())
    assert_worth(plan, 1.01283692)
    assert plan.params["T"] == plan.solution.t_final == pytest.approx(0.19886, abs=1e-5)
    assert plan.solution.y_final["m"] == pytest.approx(0.6, abs=1e-7)
    assert plan.shadow_price(plan.params["T"])["h"] == pytest.approx(1)


def test_vaccination_under_a_cap():
    plan = best_plan(**problems.vaccination())
    assert_worth(plan, -24.716656)
    assert plan.solution.evaluate(np.linspace(0, 20, 20_001))[:, 0].max() <= 1100 * (1 + 1e-7)
    assert plan.sensitivity("cap") == pytest.approx(0.00309, abs=5e-6)


def test_a_floor_is_ridden_without_chatter():
    floor = {"y0": 0.9, "end_constraints": (), "path_constraints": lambda t, x, p: x - 0.55}
    plan = best_plan(**problems.clark() | floor)
    assert plan.success
    assert_allclose(plan.switches["E"], [10 * np.log((0.1 / 0.55 + 0.5) / (0.1 / 0.9 + 0.5))], 1e-4)
    assert_allclose(plan(np.linspace(1.1, 29.9, 999))["E"], 0.225, atol=1e-4)


@pytest.mark.parametrize(("wall", "cost"), [(1 / 9, 4), (0.2, 2.24)])
def test_bryson_and_denhams_wall_holds_between_the_knots(wall, cost):
    cart = System(
        CART.flow, params={"u": 0, "l": wall}, payoff_rate=lambda t, y, p: -(p["u"] ** 2) / 2
    )
    plan = best_plan(
        cart,
        (0, 1),
        [0, 1],
        {"u": (None, None)},
        path_constraints=lambda t, y, p: p["l"] - y[0],
        end_equalities=lambda t, y, p: y - jnp.array([0, -1]),
    )
    assert_worth(plan, -cost)
    assert plan.solution.evaluate(np.linspace(0, 1, 10_001))[:, 0].max() <= wall + 1e-8


def test_the_least_time_is_bang_bang():
    free = {"constants": {"T": (0.1, 20)}, "end_equalities": lambda t, y, p: y}
    plan = best_plan(CART, (0, "T"), [1, 0], {"u": (-1, 1)}, **free)
    assert_worth(plan, -2)
    assert_allclose(plan.switches["u"], [1], atol=1e-7)
    assert_allclose(plan.shadow_price([0, 1.5]), [[-1, -1], [-1, 0.5]], atol=1e-6)


def test_each_entry_of_an_array_has_its_own_switches():
    rent = lambda t, x, p: jnp.exp(-0.1 * t) * ((x - 0.1) * p["E"]).sum()
    two = System(
        lambda t, x, p: (0.5 - 0.5 * x - p["E"]) * x, params={"E": [0, 0]}, payoff_rate=rent
    )
    plan = best_plan(**problems.clark() | {"system": two, "y0": [0.15, 0.3]})
    sooner = 2 * (logit(GOLDEN) - logit(0.3))
    assert_allclose(list(plan.switches["E"]), [[OPENS, CLOSES], [sooner, CLOSES]], atol=1e-4)
    assert_allclose(plan([2.0, 10.0])["E"], [[0, EFFORT], [EFFORT, EFFORT]], atol=1e-5)


def test_a_step_in_the_price_gets_a_knot():
    """With x' = u at a cost of w(t) u^2/2, the best u is in proportion to 1/w."""
    cost = lambda t, x, p: -jnp.where(t < p["when"], 1, 4) * p["u"] ** 2 / 2
    walk = System(lambda t, x, p: p["u"], params={"u": 0, "when": 0.37}, payoff_rate=cost)
    plan = best_plan(walk, (0, 1), 0, {"u": (0, 9)}, end_equalities=lambda t, x, p: x - 1)
    ease = 0.37 + 0.63 / 4
    assert_worth(plan, -0.5 / ease)
    assert_allclose(plan([0.3699, 0.3701])["u"], np.array([1, 0.25]) / ease, rtol=1e-6)
    assert plan.sensitivity("when") == pytest.approx(0.375 / ease**2, rel=1e-4)


@pytest.mark.slow
def test_a_control_that_steps_at_a_switch_in_the_state_owns_its_error():
    flow = lambda t, x, p: p["u"] + jnp.where(x < 1, 0, 1)
    walk = System(flow, params={"u": 0}, payoff_rate=lambda t, x, p: -(p["u"] ** 2) / 2)
    plan = best_plan(walk, (0, 1), 0, {"u": (0, 5)}, end_equalities=lambda t, x, p: x - 3)
    cost = lambda t: 1 / (2 * t) + (1 + t) ** 2 / (2 * (1 - t))
    exact = -minimize_scalar(cost, bounds=(0.1, 0.9), options={"xatol": 1e-9}).fun
    assert abs(plan.value - exact) <= plan.error < 1e-2
    assert plan.success == (plan.error <= 1e-6 * abs(exact))


@pytest.mark.slow
def test_a_stiff_flow():
    def flow(t, y, p):
        return {"x": (0.5 - 0.5 * y["felt"] - p["E"]) * y["x"], "felt": 1e8 * (y["x"] - y["felt"])}

    rent = lambda t, y, p: jnp.exp(-0.1 * t) * (y["x"] - 0.1) * p["E"]
    stiff, start = System(flow, params={"E": 0}, payoff_rate=rent), {"x": 0.15, "felt": 0.15}
    left = lambda t, y, p: y["x"] - 0.7
    assert_worth(best_plan(stiff, (0, 30), start, {"E": (0, 0.6)}, end_constraints=left), CLARK)


def test_a_coast_of_equal_cells_is_one_stock():
    def flow(t, x, p):
        return (0.5 - 0.5 * x - p["E"]) * x + 0.1 * jnp.diff(jnp.pad(x, 1, mode="edge"), 2)

    rent = lambda t, x, p: jnp.exp(-0.1 * t) * (x.mean() - 0.1) * p["E"]
    coast, left = System(flow, params={"E": 0}, payoff_rate=rent), lambda t, x, p: x.mean() - 0.7
    plan = best_plan(coast, (0, 30), np.full(24, 0.15), {"E": (0, 0.6)}, end_constraints=left)
    assert_worth(plan, CLARK)
    assert_allclose(24 * plan.shadow_price(10.0), (1 - 0.1 / GOLDEN) / np.e, rtol=1e-6)
