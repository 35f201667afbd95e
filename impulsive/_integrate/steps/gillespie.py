"""The step of a model that only waits for its next random jump.

Only integrals change, and at constant rates, so it is exact however long it is (Gillespie,
J. Phys. Chem. 81, 1977).
"""

import jax.numpy as jnp
from jax import Array

from impulsive._core.arrays import at_most
from impulsive._core.status import A_STIFF_SOLVER, Status
from impulsive._integrate import overruns
from impulsive._integrate.carry import Carry, next_times
from impulsive._integrate.chance import edges
from impulsive._integrate.derivatives.dual import choose, part
from impulsive._integrate.failures import Failure
from impulsive._integrate.jumps import guards
from impulsive._integrate.problem import Problem


def gillespie_step(problem: Problem, carry: Carry, wanted: Array) -> tuple[Carry, Array]:
    """As `try_step`."""
    start = carry.point
    end = jnp.where(wanted, at_most(next_times(problem, carry).min(), problem.t1), start.t)
    moved = lambda state, rate: state._replace(y=state.y + (end - start.t) * rate)
    watch = carry.watch
    if watch is not None:
        later = guards.after_step(problem, watch, end, watch.reading, jnp.zeros_like(watch.level))
        watch = choose(wanted, later, watch)
    carry = carry._replace(
        t=end,
        state=part(moved, carry.state, carry.rate),
        watch=watch,
        burst=jnp.where(wanted, 0, carry.burst),
        steps=carry.steps + wanted.astype(int),
    )
    failures = overruns.in_step(problem, carry.may_overrun, start, start._replace(t=end), wanted)
    failures += edges.in_step(problem, start.t, end - start.t, carry.y, carry.y, wanted)
    is_spent = carry.steps > problem.settings.max_steps
    return carry.failing([*failures, Failure(is_spent, Status.MAX_STEPS, A_STIFF_SOLVER)]), wanted
