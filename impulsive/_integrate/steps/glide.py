"""The step of a model that only waits for its next random jump, as in Gillespie's method."""

import jax.numpy as jnp

from impulsive._core.arrays import Array, at_most
from impulsive._core.status import A_STIFF_SOLVER, Status
from impulsive._integrate import overruns
from impulsive._integrate.carry import Carry, fail
from impulsive._integrate.derivatives.dual import choose, part, primal
from impulsive._integrate.jumps import guards
from impulsive._integrate.problem import Problem


def glide(problem: Problem, carry: Carry, wanted: Array) -> tuple[Carry, Array]:
    """Only integrals change, and at constant rates, so it is exact however long it is."""
    t, watch = carry.t, carry.watch
    end = jnp.where(wanted, at_most(carry.next_times.min(), problem.given.t1), t)
    moved = lambda state, slope: state._replace(y=state.y + (end - t) * slope)
    if watch is not None:
        watch = choose(wanted, guards.after_step(problem, watch, end, watch.reading), watch)
    if problem.model.flowing_reads:
        read = overruns.in_step(problem, carry.may_overrun, (t, end), (primal(carry.y),) * 2)
        carry = fail(carry, read > 0, Status.READ_PAST_END, read)
    carry = carry._replace(
        t=end,
        state=part(moved, carry.state, carry.slope),
        watch=watch,
        burst=jnp.where(wanted, 0, carry.burst),
        steps=carry.steps + wanted.astype(int),
    )
    is_spent = carry.steps > problem.settings.max_steps
    return fail(carry, is_spent, Status.MAX_STEPS, A_STIFF_SOLVER), wanted
