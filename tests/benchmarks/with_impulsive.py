"""Our entries, with every check on.

Under `jit` a solve keeps what the peers keep. A plain call also keeps every step and event.
"""

from functools import partial

import diffrax
import jax
import numpy as np

import impulsive as imp
from tests.benchmarks.works import EFFORTS, LEVELS, PERIODS

SOLVERS = {"Tsit5": diffrax.Tsit5(), "Dopri8": diffrax.Dopri8()}
DEFAULT = "default settings"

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
    if work in ("pulses", "thresholds"):
        return [f"{solver} {call}" for solver in SOLVERS for call in ("jit", "plain")]
    if work.endswith("policies"):
        return [*SOLVERS, DEFAULT]
    return [f"{solver} plain" for solver in SOLVERS] if work == "small" else list(SOLVERS)


def options(variant, tolerance):
    if variant == DEFAULT:
        return {}
    return {"solver": SOLVERS[variant.split()[0]], "rtol": tolerance, "atol": tolerance / 100}


def as_asked(variant, function):
    return jax.jit(function) if variant.endswith("jit") else function


def pulses(variant, count=1000):
    def final(E, tolerance):
        return imp.solve(
            FISHERY.replace(E=E), (0, count), 0.5, **options(variant, tolerance)
        ).y_final

    final = as_asked(variant, final)
    return lambda tolerance: float(final(0.3, tolerance))


def small(variant):
    return pulses(variant, 10)


def last_cull(variant, kept, tolerance):
    system, given = PEST.replace(kept=kept), options(variant, tolerance)
    solution = imp.solve(system, (0, 3600), [0.5, 0.5], max_events=1024, **given)
    return solution.counts[0], solution.events.ts[solution.counts[0] - 1]


def thresholds(variant):
    last = as_asked(variant, partial(last_cull, variant))
    return lambda tolerance: np.array(last(0.4, tolerance))


def pulse_gradient(solver):
    def final(policy, tolerance):
        system = FISHERY.replace(E=policy[0], s=policy[1])
        return imp.solve(system, (0, 1000 * policy[1]), 0.5, **options(solver, tolerance)).y_final

    gradient = jax.jit(jax.grad(final))
    return lambda tolerance: np.asarray(gradient(np.array([0.3, 1.0]), tolerance))


def threshold_gradient(solver):
    gradient = jax.jit(jax.grad(lambda kept, tolerance: last_cull(solver, kept, tolerance)[1]))
    return lambda tolerance: float(gradient(0.4, tolerance))


def policies(solver):
    def catch(system):
        p = system.params
        return imp.solve(system, (0, 50 * p["s"]), 0.5, **options(solver, p["tolerance"])).payoff

    def run(tolerance):
        system = imp.System(FISHERY.flow, FISHERY.jumps, FISHERY.params | {"tolerance": tolerance})
        return imp.sweep(catch, system, {"E": EFFORTS, "s": PERIODS}).values

    return run


def short_threshold_policies(solver):
    return threshold_policies(solver, 5)


def threshold_policies(solver, count=50):
    at_level = imp.When(lambda t, x, p: x - p["level"], direction=1)
    harvest = imp.Jump(at_level, HARVEST.effect, terminal=count)

    def last(system):
        return imp.solve(system, (0, 1000), 0.2, **options(solver, system.params["tol"])).t_final

    def run(tolerance):
        system = imp.System(FISHERY.flow, harvest, {"E": 0.3, "level": 0.5, "tol": tolerance})
        return imp.sweep(last, system, {"E": EFFORTS, "level": LEVELS}).values

    return run
