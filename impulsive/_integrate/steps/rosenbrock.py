"""The stages of a Rosenbrock step. It needs no iteration, and starts afresh at no cost."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps import rodas5p
from impulsive._integrate.steps.explicit import weighted
from impulsive._integrate.steps.matrices import change_through, solver_at
from impulsive._integrate.steps.methods import RODAS5P


def rosenbrock_stages(
    problem: Problem, inputs: Inputs, times: Sequence[Array], h: Array, y: Array, slope: Array
) -> list[Array]:
    t, lean = times[0] + problem.instant(times[0]), h * RODAS5P.diagonal
    rate = lambda t, y: problem.rate(inputs.values, t, y)
    solver = solver_at(problem, inputs.values, t, y, lean)
    drift = jax.jvp(lambda t: rate(t, y), (t,), (h,))[1] if problem.model.is_forced else 0.0
    drift = jnp.where(jnp.abs(drift) < jnp.inf, drift, 0)

    @jax.jit
    def stage(push: Array, share: float) -> Array:
        b = RODAS5P.diagonal * (push + share * drift)
        k = solver.solve(lax.stop_gradient(b))
        for _ in range(problem.order):  # each round makes one more order of derivative right
            k += change_through(solver, b + lean * jax.jvp(lambda y: rate(t, y), (y,), (k,))[1] - k)
        return k

    stages, evaluate = [stage(slope, rodas5p.DRIFTS[0])], jax.jit(rate)
    for i, couplings in enumerate(rodas5p.COUPLINGS, start=1):
        push = evaluate(times[i], y + h * weighted(RODAS5P.a[i], stages))
        stages.append(stage(push + weighted(np.array(couplings), stages), float(rodas5p.DRIFTS[i])))
    return stages
