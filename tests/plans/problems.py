"""Problems of optimal control with known answers, as the arguments of `best_plan`."""

import jax.numpy as jnp

import impulsive as imp


def _logistic(t, x, p):
    return p["r"] * x * (1 - x / p["K"]) - p["E"] * x


def clark(mass=1.0, year=1.0, t0=0.0):
    """Clark's fishery, in any units and on any clock."""
    rent = lambda t, x, p: jnp.exp(-p["delta"] * (t - t0)) * (x - p["c"]) * p["E"]
    params = {"r": 0.5 / year, "K": mass, "c": 0.1 * mass, "delta": 0.1 / year, "E": 0.0}
    return {
        "system": imp.System(_logistic, params=params, payoff_rate=rent),
        "t_span": (t0, t0 + 30 * year),
        "y0": 0.15 * mass,
        "controls": {"E": (0, 0.6 / year)},
        "end_constraints": lambda t, x, p: x - 0.7 * mass,
    }


def catalyst():
    def flow(t, y, p):
        forward = p["u"] * (y[0] - 10 * y[1])
        return [-forward, forward - (1 - p["u"]) * y[1]]

    return {
        "system": imp.System(flow, params={"u": 0.0}),
        "t_span": (0, 1),
        "y0": [1.0, 0.0],
        "controls": {"u": (0, 1)},
        "end_payoff": lambda t, y, p: 1 - y[0] - y[1],
    }


def goddard():
    def flow(t, y, p):
        drag = 310 * y["v"] ** 2 * jnp.exp(-500 * (y["h"] - 1))
        return {"h": y["v"], "v": (p["u"] - drag) / y["m"] - 1 / y["h"] ** 2, "m": -2 * p["u"]}

    return {
        "system": imp.System(flow, params={"u": 0.0, "T": 0.1}),
        "t_span": (0, "T"),
        "y0": {"h": 1.0, "v": 0.0, "m": 1.0},
        "controls": {"u": (0, 3.5)},
        "constants": {"T": (0.01, 1)},
        "end_equalities": lambda t, y, p: y["m"] - 0.6,
        "end_payoff": lambda t, y, p: y["h"],
    }


def epidemic(y, u):
    S, E, I, N = y[0], y[1], y[2], y[3]
    cases = 0.001 * S * I
    return [0.525 * N - 0.5 * S - cases - u * S, cases - E, 0.5 * E - 0.8 * I, 0.025 * N - 0.2 * I]


def vaccination():
    flow = lambda t, y, p: epidemic(y, p["u"])
    gain = lambda t, y, p: -0.1 * y[2] - p["u"] ** 2
    return {
        "system": imp.System(flow, params={"u": 0.0, "cap": 1100}, payoff_rate=gain),
        "t_span": (0, 20),
        "y0": [1000.0, 100.0, 50.0, 1165.0],
        "controls": {"u": (0, 0.9)},
        "path_constraints": lambda t, y, p: p["cap"] - y[0],
    }


def race():
    """Reaching 1 ends it, and pays 5."""
    prize = lambda t, x, p: 5 * jnp.exp(-0.1 * t)
    goal = imp.Jump(imp.When(lambda t, x, p: x - 1), payoff=prize, terminal=True)
    cost = lambda t, x, p: -jnp.exp(-0.1 * t) * p["u"] ** 2 / 2
    return {
        "system": imp.System(lambda t, x, p: p["u"], [goal], {"u": 0.0}, payoff_rate=cost),
        "t_span": (0, 10),
        "y0": 0.0,
        "controls": {"u": (0, 5)},
    }


def pulses(count=50, discount=0.05):
    stock = imp.models.PulseLogistic(R=0.8, K=100, E=0.35, s=1.5)
    catch = lambda t, x, p: jnp.exp(-discount * t) * p["E"] * x
    harvest = imp.Jump(imp.Every("s"), stock.jumps[0].effect, payoff=catch)
    return {
        "system": imp.System(stock.flow, [harvest], stock.params),
        "t_span": (0, 1.5 * count),
        "y0": 5.0,
        "controls": {"E": (0, 1)},
    }
