"""What each piece that we wrote for speed gains over the ready-made one.

python -m tests.benchmarks.gains
"""

import os
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import impulsive as imp
from impulsive._compile import instance
from impulsive._integrate.steps import control, explicit, matrices, stepper
from tests.benchmarks.timing import medians, print_head, print_row, versions
from tests.benchmarks.with_impulsive import FISHERY, PEST


def diffrax_step(problem, t, t_new, inputs, y, slope):
    term = diffrax.ODETerm(lambda t, y, values: problem.rate(values, t, y))
    state = jnp.array(False), slope
    y, error, _, (_, slope), _ = diffrax.Tsit5(scan_kind="lax").step(
        term, t, t_new, y, inputs.values, state, made_jump=False
    )
    return stepper.Step(y, slope, error), stepper.Details(
        y[None], jnp.array(True), jnp.array(False)
    )


def growth_by_power(problem, ratio):
    return jnp.clip(0.9 * ratio ** (-1 / problem.method.order), 0.2, 10)


def pulses(system):
    return imp.solve(system, (0, 5000), 0.5).y_final


def thresholds(system):
    return imp.solve(system, (0, 3600), [0.5, 0.5]).y_final


def gradient(system):
    final = lambda p: imp.solve(
        system.replace(**p), (0, 3600), [0.5, 0.5], solver=diffrax.Dopri8()
    ).y_final[0]
    return jax.grad(final)(system.params)["kept"]


def stiffly(system):
    return imp.solve(system, (0, 360), [0.5, 0.5], solver=diffrax.Kvaerno5()).y_final


def batch(system):
    final = lambda s: imp.solve(system.replace(s=s), (0, 50 * s), 0.5).y_final
    return jax.vmap(final)(np.linspace(0.5, 2, 1024))


CHOICES = {
    "Generated code, not XLA's: pulses": (
        pulses,
        FISHERY,
        patch.dict(os.environ, IMPULSIVE_ONE_KERNEL="0"),
    ),
    "The same: thresholds": (thresholds, PEST, patch.dict(os.environ, IMPULSIVE_ONE_KERNEL="0")),
    "Unrolled stages, not `solver.step`": (
        pulses,
        FISHERY,
        patch.object(stepper, "step", diffrax_step),
    ),
    "The step's root from its bits, not `pow`": (
        pulses,
        FISHERY,
        patch.object(control, "growth", growth_by_power),
    ),
    "Gauss-Jordan, not `lu_factor`": (stiffly, PEST, patch.object(matrices, "LARGEST_DENSE", 0)),
    "A batch in lanes": (batch, FISHERY, patch.object(instance, "_FEWEST_IN_LANES", np.inf)),
    "The newest stage added last": (pulses, FISHERY, patch.object(explicit, "_MOST_THAT_WAIT", 0)),
    "A state and its sensitivities in one vector": (
        gradient,
        PEST,
        patch.object(stepper, "packed", lambda x: x),
    ),
}


def compiled(work, system, name, change):
    # A new name keeps the variants from sharing compiled code.
    system = imp.System(system.flow, replace(system.jumps[0], name=name), system.params)
    jax.clear_caches()  # some parts are traced once for all models
    with change:
        code = jax.jit(work).lower(system).compile()
    return lambda: np.asarray(code(system))


if __name__ == "__main__":
    print(versions("jax", "diffrax"), end="\n\n")
    print_head("Choice", "With, ms", "Without, ms", "Gain")
    for title, (work, system, change) in CHOICES.items():
        pair = compiled(work, system, "ours", nullcontext()), compiled(work, system, title, change)
        np.testing.assert_allclose(pair[0](), pair[1](), rtol=1e-3)
        ours, other = medians(pair)
        print_row(title, f"{1e3 * ours:.3g}", f"{1e3 * other:.3g}", f"{other / ours:.2g}")
