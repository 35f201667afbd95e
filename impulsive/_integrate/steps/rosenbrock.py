"""The stages of a Rosenbrock step (Hairer and Wanner, Solving Ordinary Differential Equations II,
section IV.7). It needs no iteration, and starts afresh at no cost.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps import rodas5p
from impulsive._integrate.steps.explicit import weighted
from impulsive._integrate.steps.matrices import change_through, solver_at
from impulsive._integrate.steps.methods import RODAS5P


def rosenbrock_stages(
    problem: Problem, inputs: Inputs, times: Sequence[Array], h: Array, y: Array, rate: Array
) -> list[Array]:
    t = times[0] + problem.instant(times[0])
    h_gamma = h * RODAS5P.diagonal
    flow = lambda t, y: problem.rate(inputs.values, t, y)
    jacobian_times = lambda k: jax.jvp(lambda y: flow(t, y), (y,), (k,))[1]
    solver = solver_at(problem, inputs.values, t, y, h_gamma)
    # How the flow changes over the step by its reading of the time alone.
    forcing = jax.jvp(lambda t: flow(t, y), (t,), (h,))[1] if problem.model.is_forced else 0.0
    forcing = jnp.where(jnp.abs(forcing) < jnp.inf, forcing, 0)

    @jax.jit
    def stage(rates: Array, share: float) -> Array:
        b = RODAS5P.diagonal * (rates + share * forcing)
        k = solver.solve(lax.stop_gradient(b))
        for _ in range(problem.order):  # each round makes one more order of derivative right
            k += change_through(solver, b + h_gamma * jacobian_times(k) - k)
        return k

    evaluate = jax.jit(flow)
    stages = [stage(rate, rodas5p.DRIFTS[0])]
    for i, couplings in enumerate(rodas5p.COUPLINGS, start=1):
        rate = evaluate(times[i], y + h * weighted(RODAS5P.a[i], stages))
        stages.append(stage(rate + weighted(np.array(couplings), stages), float(rodas5p.DRIFTS[i])))
    return stages
