"""A whole solve as one traced computation, with whatever sensitivities its inputs carry."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from impulsive._arrays import Array, PyTree
from impulsive._compile.batching import batchable_kernel
from impulsive._integrate import loop
from impulsive._integrate.carry import Carry, Outcome, first_carry, outcome_of
from impulsive._integrate.derivatives.dual import applied, depth_of
from impulsive._integrate.jumps import motion
from impulsive._integrate.problem import Plan, Problem, Settings
from impulsive._integrate.records import record


class Report(NamedTuple):
    """All of a solve's results that have no derivatives."""

    outcome: Outcome
    saves: Array  # how many of `t_eval` were reached
    log_index: Array | None


def integrate(plan: Plan, inputs: PyTree, settings: Settings) -> tuple[PyTree, Report]:
    """A solve's `record.Values`, NaN if it failed, and its report."""
    problem = problem_of(plan, inputs, settings)
    carry, kept = _kernel(plan)(inputs, settings)
    finish = partial(record.final_values, problem, carry, kept.save_cursor)
    values = applied(finish, inputs, carry.state, kept.tables)
    values = jax.tree.map(lambda leaf: jnp.where(carry.status < 0, jnp.nan, leaf), values)
    log_index = None if kept.log_index is None else kept.log_index[:-1]
    return values, Report(outcome_of(carry), record.saves_until(problem, carry.t), log_index)


def problem_of(plan: Plan, inputs: PyTree, settings: Settings) -> Problem:
    if depth_of(inputs) > motion.HIGHEST_ORDER:
        raise NotImplementedError(f"Derivatives go up to order {motion.HIGHEST_ORDER}.")
    return Problem.of(plan, inputs, settings, order=depth_of(inputs))


@lru_cache(maxsize=256)
def _kernel(plan: Plan) -> Callable[..., tuple[Carry, record.Record]]:
    def run(inputs: PyTree, settings: Settings) -> tuple[Carry, record.Record]:
        problem = problem_of(plan, inputs, settings)
        keep = partial(record.keep, problem)
        return loop.run(problem, first_carry(problem), record.empty_record(problem), keep)

    return batchable_kernel(run)
