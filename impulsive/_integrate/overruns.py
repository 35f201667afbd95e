"""Failing when one of the model's functions reads past the end of an array."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.status import Status
from impulsive._integrate.failures import Failure
from impulsive._integrate.jumps.events import Firing
from impulsive._integrate.problem import Point, Problem
from impulsive._tracing.model import Model
from impulsive._tracing.rates import Values

_SHORT = 1e-3  # of a step: its very end may be the very end of a table, so it is checked before


def is_suspect(problem: Problem) -> Array | None:
    """Whether steps must be checked, for reads at fixed places; None if that is known already."""
    all_reads = problem.model.flowing_reads
    if not all_reads or any(reads.move for reads in all_reads):
        return None
    start = problem.values, problem.t0, problem.primals.y0
    return jnp.stack([reads.are_outside(*start) for reads in all_reads]).any()


def overrun_at(model: Model, values: Values, t: Array, y: Array) -> Array:
    """The number of a read that overruns in the flow, the payoff rate or a guard; or 0."""
    return jnp.stack([reads.fault(values, t, y) for reads in model.flowing_reads]).max()


def in_step(
    problem: Problem, suspect: Array | None, start: Point, end: Point, accepted: Array
) -> list[Failure]:
    if not problem.model.flowing_reads:
        return []
    t = end.t + _SHORT * (start.t - end.t)
    y = problem.state(end.y) + _SHORT * (problem.state(start.y) - problem.state(end.y))
    check = partial(overrun_at, problem.model, problem.values, t, y)
    read = check() if suspect is None else lax.cond(suspect, check, _no_read)
    is_long = _SHORT * (end.t - start.t) > problem.instant(t)
    return [Failure(accepted & is_long & (read > 0), Status.READ_PAST_END, read)]


def in_jump(problem: Problem, firing: Firing, y: Array) -> list[Failure]:
    model = problem.model
    t, y = firing.as_seen(firing.t, y)
    found = []
    for functions in model.conditions, model.effects, model.payoffs:
        is_used = True if functions is model.conditions else firing.happens
        for i, function in enumerate(functions):
            if reads := model.reads.get(function):
                check = partial(reads.fault, problem.values, t, problem.state(y))
                found.append(lax.cond(is_used & (firing.jump == i), check, _no_read))
    if not found:
        return []
    read = jnp.stack(found).max()
    return [Failure(read > 0, Status.READ_PAST_END, read)]


def _no_read() -> Array:
    return jnp.zeros((), int)
