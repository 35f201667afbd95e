"""Seeded random problems, against what any optimum must satisfy. SciPy does the solving."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from impulsive import At, Jump, System, best_plan

END, STORM = 8.0, 3.3
BOUNDS = {"E": (0, 0.5)}


def flow(t, x, p):
    return x * (p["r"] - p["A"] @ x - p["q"] * p["E"])


def rent(t, x, p, exp=jnp.exp):
    return exp(-0.08 * t) * (p["E"] * (p["q"] @ x - 0.1) - p["w"] * p["E"] ** 2)


def scrap(t, x, p):
    return 0.3 * (x**0.5).sum()


def community(seed):
    """Two competitors under one effort. With an even seed, the rent is linear in it."""
    random = np.random.default_rng(seed)
    params = {
        "r": random.uniform(0.6, 1.2, 2),
        "A": np.eye(2) + random.uniform(0, 0.3, (2, 2)),
        "q": random.uniform(0.7, 1.5, 2),
        "w": seed % 2 * random.uniform(0.1, 0.6),
        "E": 0,
    }
    storm = Jump(At([STORM]), lambda t, x, p: 0.6 * x)
    return System(flow, [storm], params, payoff_rate=rent), random.uniform(0.1, 0.9, 2)


def earned(p, start, effort, switches):
    def rates(t, y):
        own = p | {"E": effort(t)}
        return [*flow(t, y[:2], own), rent(t, y[:2], own, np.exp)]

    y, edges = np.append(start, 0), np.unique([0, STORM, END, *switches])
    for t0, t1 in pairwise(edges):
        inside = lambda t, y, t0=t0, t1=t1: rates(np.clip(t, t0 + 1e-9, t1 - 1e-9), y)
        y = solve_ivp(inside, (t0, t1), y, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        y[:2] *= 0.6 if t1 == STORM else 1
    return y[2] + scrap(END, y[:2], p)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(i, marks=pytest.mark.slow) for i in range(2, 16))]
)
def test_a_plan_obeys_the_maximum_principle(seed):
    system, start = community(seed)
    plan_from = lambda t, x, system=system: best_plan(system, (t, END), x, BOUNDS, end_payoff=scrap)
    plan, p, random = plan_from(0, start), system.params, np.random.default_rng(seed)
    assert plan.success, plan.message
    switches = plan.switches["E"]
    value = earned(p, start, lambda t: plan(t)["E"], switches)
    assert plan.value == pytest.approx(value, rel=1e-7)

    # No small change of the control gains.
    for centre in random.uniform(0, END, 2):
        for size in -0.02, 0.02:
            bump = lambda t, centre=centre, size=size: size * np.exp(-(((t - centre) / 0.5) ** 2))
            changed = lambda t, bump=bump: np.clip(plan(t)["E"] + bump(t), *BOUNDS["E"])
            assert earned(p, start, changed, switches) <= value + 1e-7

    # The shadow price is the slope of the best value, and so is the sensitivity.
    t, way = random.uniform(0.5, 3), 2e-4 * random.normal(size=2)
    x = plan.solution.evaluate(t)
    change = (plan_from(t, x + way).value - plan_from(t, x - way).value) / 2
    assert change == pytest.approx(plan.shadow_price(t) @ way, abs=4e-8)
    higher, lower = (plan_from(0, start, system.replace(r=p["r"] + s * way)) for s in (1, -1))
    assert (higher.value - lower.value) / 2 == pytest.approx(plan.sensitivity("r") @ way, abs=4e-8)

    # The effort makes the Hamiltonian greatest.
    times = np.linspace(0.01, END - 0.01, 200)
    states, effort = plan.solution.evaluate(times), plan(times)["E"]
    slope = np.exp(-0.08 * times) * (states @ p["q"] - 0.1 - 2 * p["w"] * effort)
    slope -= (plan.shadow_price(times) * states) @ p["q"]
    assert_allclose(np.clip(effort + slope, *BOUNDS["E"]), effort, atol=1e-3)
