"""On random small systems, a long-run call agrees with a long solve, or says why it cannot."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impulsive as imp

END, DRAWS = 3000, 15


def flow(t, y, p):
    """Three pools that exchange, and may grow with an Allee effect and be fished above a level."""
    spell = jnp.where((t > p["from"]) & (t < p["from"] + p["for"]), p["bad"], 0)
    growth = p["r"] * y * (y - 0.2) * (1 - y) - spell * y
    return p["A"] @ y + growth - jnp.where(y > p["level"], p["F"] * y, 0)


ONCE = imp.Jump(imp.When(lambda t, y, p: t - p["day"]), lambda t, y, p: p["kept"] * y + p["gift"])
MOVED = imp.Jump(imp.Every(1), lambda t, y, p: p["B"] @ y, delay="lag")


def drawn(random):
    sometimes = lambda chance, value: value * (random.random() < chance)
    rates, shares = random.uniform(0.02, 0.2, (3, 3)), random.dirichlet(np.ones(3), 3).T
    is_open = random.random() < 0.6
    return {
        "A": rates - np.diag(rates.sum(0)),
        "B": (0.8 * np.eye(3) + 0.2 * shares) * (1 - is_open * random.uniform(0, 0.05)),
        "r": is_open * random.uniform(1, 3, 3),
        "level": random.uniform(0.4, 0.9, 3),
        "F": is_open * sometimes(0.6, random.uniform(0.5, 2)),
        "bad": sometimes(0.5, random.uniform(0, 3)),
        "from": 10 ** random.uniform(0, 2.8),
        "for": random.uniform(0.1, 1),
        "day": 10 ** random.uniform(-1, 2.8),
        "kept": 1 - sometimes(0.6, random.uniform(0, 0.9)),
        "gift": sometimes(0.4, random.uniform(0, 0.3, 3)),
        "lag": random.uniform(0.1, 3),
    }, random.uniform(0.05, 1, 3)


@pytest.mark.parametrize(
    ("call", "field"), [(imp.equilibrium, "y"), (imp.periodic_orbit, "y0"), (imp.attractor, "ys")]
)
@pytest.mark.slow
def test_random_systems(call, field):
    random, answered = np.random.default_rng(len(call.__name__)), 0
    for _ in range(DRAWS):
        params, y0 = drawn(random)
        system = imp.System(flow, [ONCE] if call is imp.equilibrium else [MOVED, ONCE], params)
        found = call(system, y0, throw=False)
        if not found.success:
            assert len(found.message) > 40
            continue
        state = np.reshape(getattr(found, field), (-1, 3))[0]
        end = END + params["lag"]
        long = imp.solve(system, (0, end), y0, t_eval=[end], max_events=0).y_final
        assert_allclose(state, long, rtol=1e-6, atol=1e-9, err_msg=str(params))
        answered += 1
    assert answered >= DRAWS - 1
