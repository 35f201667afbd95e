"""Where the past meets a turn of the loop: after its step, and after its firing."""

from functools import partial

import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, PyTree
from impulsive._core.status import Status
from impulsive._integrate.carry import Carry, check_lags, fail
from impulsive._integrate.derivatives.dual import applied, part, primal
from impulsive._integrate.jumps.firing import Applied
from impulsive._integrate.past import memory, returns
from impulsive._integrate.problem import Problem


def after_step(problem: Problem, carry: Carry, moved: Array) -> Carry:
    assert carry.memory is not None
    own = memory.with_row(carry.memory, carry.memory.last, moved)
    lags = memory.lengths(problem, problem.given.values, carry.t, primal(carry.y))
    return check_lags(problem, carry._replace(memory=memory.with_hints(own, carry.t - lags)))


def after_firing(
    problem: Problem, carry: Carry, jump: Applied, jumped: Array, store: PyTree
) -> Carry:
    """The rings are written here, outside the branch that fires, so that it never copies them."""
    model, firing = problem.model, jump.firing
    assert carry.memory is not None
    assert firing.lagging is not None
    moves = jnp.asarray(np.array([*map(bool, model.effects), False]))[firing.index] & firing.happens
    if firing.kick is not None:
        moves |= firing.kick.h > 0
    order = jnp.where(moves, 0, jnp.maximum(firing.lagging[1], 1))
    is_break = jumped & (moves | (firing.index == len(model.names)))
    row = applied(partial(memory.straight_row, problem, carry.t), carry.y, carry.slope)
    time, own = part(lambda event: event.ts, jump.event), carry.memory._replace(store=store)
    own = memory.with_break(problem, own, time, order, row, is_break)
    again = returns.aimed(problem, own, carry.t, primal(carry.y), primal(carry.slope))
    carry = carry._replace(memory=own._replace(aims=jnp.where(jumped, again.aims, own.aims)))
    return fail(carry, memory.is_full(own), Status.PAST_TOO_LONG)
