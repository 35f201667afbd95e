"""Our entries. Solves are plain calls, with every check on and every step and event kept."""

import diffrax
import jax
import numpy as np

import impulsive as imp
from tests.benchmarks.works import EFFORTS, PERIODS

SOLVERS = {"Tsit5": diffrax.Tsit5(), "Dopri8": diffrax.Dopri8()}

HARVEST = imp.Jump(
    imp.Every("s"), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x
)
FISHERY = imp.System(lambda t, x, p: x * (1 - x), [HARVEST], {"E": 0.3, "s": 1.0})
CULL = imp.Jump(
    imp.When(lambda t, y, p: y[0] - 1.5, direction=1),
    lambda t, y, p: [p["kept"] * y[0], y[1] + 0.05],
)
PEST = imp.System(lambda t, y, p: [y[0] * (1 - y[1]), y[1] * (y[0] - 1) / 2], [CULL], {"kept": 0.4})


def variants(work):
    return list(SOLVERS)


def options(solver, tolerance):
    return {"solver": SOLVERS[solver], "rtol": tolerance, "atol": tolerance / 100}


def pulses(solver, count=1000):
    def run(tolerance):
        system = FISHERY.replace(E=0.3)
        return imp.solve(system, (0, count), 0.5, **options(solver, tolerance)).y_final

    return run


def small(solver):
    return pulses(solver, 10)


def thresholds(solver):
    def run(tolerance):
        events = imp.solve(PEST, (0, 3600), [0.5, 0.5], **options(solver, tolerance)).events
        return len(events.ts), events.ts[-1]

    return run


def pulse_gradient(solver):
    def final(policy, tolerance):
        system = FISHERY.replace(E=policy[0], s=policy[1])
        return imp.solve(system, (0, 1000 * policy[1]), 0.5, **options(solver, tolerance)).y_final

    gradient = jax.jit(jax.grad(final))
    return lambda tolerance: np.asarray(gradient(np.array([0.3, 1.0]), tolerance))


def threshold_gradient(solver):
    def last_jump(kept, tolerance):
        system, given = PEST.replace(kept=kept), options(solver, tolerance)
        return imp.solve(system, (0, 3600), [0.5, 0.5], max_events=1000, **given).events.ts[999]

    gradient = jax.jit(jax.grad(last_jump))
    return lambda tolerance: float(gradient(0.4, tolerance))


def policies(solver):
    def catch(system):
        p = system.params
        return imp.solve(system, (0, 50 * p["s"]), 0.5, **options(solver, p["tolerance"])).payoff

    def run(tolerance):
        system = imp.System(FISHERY.flow, FISHERY.jumps, FISHERY.params | {"tolerance": tolerance})
        return imp.sweep(catch, system, {"E": EFFORTS, "s": PERIODS}).values

    return run
