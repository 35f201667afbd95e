"""Failing when one of the model's functions reads past the end of an array."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate.jumps.motion import Firing, as_seen
from impulsive._integrate.problem import Problem
from impulsive._tracing.model import Model

_SHORT = 1e-3  # of a step


def is_suspect(problem: Problem) -> Array | None:
    """Whether steps must be checked, for reads at fixed places; None if that is known already."""
    reads, given = problem.model.flowing_reads, problem.given
    if not reads or any(own.move for own in reads):
        return None
    return jnp.stack([own.are_outside(given.values, given.t0, given.y0) for own in reads]).any()


def overrun_at(model: Model, values: Any, t: Array, y: Array) -> Array:
    """The number of a read that overruns in the flow, the payoff rate or a guard; or 0."""
    return jnp.stack([own.fault(values, t, y) for own in model.flowing_reads]).max()


def in_step(problem: Problem, suspect: Array | None, ts: Any, ys: Any) -> Array:
    """It looks just short of the step's end, which may be the very end of a table."""
    t, y = (end + _SHORT * (start - end) for start, end in (ts, map(problem.state, ys)))
    check = partial(overrun_at, problem.model, problem.given.values, t, y)
    number = check() if suspect is None else lax.cond(suspect, check, lambda: jnp.zeros((), int))
    return jnp.where(_SHORT * (ts[1] - ts[0]) > problem.instant(t), number, 0)


def in_jump(problem: Problem, firing: Firing, y: Array) -> Array | None:
    model, (t, y), numbers = problem.model, as_seen(firing, firing.t, y), []
    for functions in model.conditions, model.effects, model.payoffs:
        is_used = True if functions is model.conditions else firing.happens
        for i, function in enumerate(functions):
            if own := model.reads.get(function):
                check = partial(own.fault, problem.given.values, t, problem.state(y))
                none = lambda: jnp.zeros((), int)
                numbers.append(lax.cond(is_used & (firing.index == i), check, none))
    return jnp.stack(numbers).max() if numbers else None
