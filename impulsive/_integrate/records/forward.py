"""A whole solve as one traced computation, with whatever sensitivities its inputs carry."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from impulsive._compile.kernel import Kernel, fallback
from impulsive._core.arrays import Array, PyTree
from impulsive._integrate import loop
from impulsive._integrate.carry import Outcome, first_carry, outcome_of, with_its_past
from impulsive._integrate.derivatives.dual import Dual, applied, depth_of, primal
from impulsive._integrate.jumps import motion
from impulsive._integrate.problem import KEPT_SPECS, Problem, Settings, SolveSpec
from impulsive._integrate.records import record


class Report(NamedTuple):
    """All of a solve's results that have no derivatives."""

    outcome: Outcome
    saves: Array  # how many of `t_eval` were reached
    log_labels: Array | None
    extent: tuple[Array, Array]
    last: Array  # the state where it ended, even in a failure
    modes: Array | None  # there, packed
    fallback: Array  # the number of the reason why XLA ran it, or 0


def integrate(plan: SolveSpec, inputs: PyTree, settings: Settings) -> tuple[PyTree, Report]:
    """A solve's `record.Values`, NaN if it failed, and its report."""
    if depth_of(inputs) > motion.HIGHEST_ORDER:
        raise NotImplementedError(f"Derivatives go up to order {motion.HIGHEST_ORDER}.")
    return _kernel(plan)(inputs, settings)


def problem_of(plan: SolveSpec, inputs: PyTree, settings: Settings) -> Problem:
    return Problem.of(plan, inputs, settings, order=depth_of(inputs))


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(plan: SolveSpec) -> Kernel:
    like = None if plan.model.has_effects else partial(_like, plan)
    return Kernel(partial(_run, plan), like)


def handing_on(
    plan: SolveSpec, inputs: PyTree, settings: Settings
) -> tuple[PyTree, Report, PyTree, Array]:
    """As `integrate`, and also the `Store` of the past with its counts, for a later solve."""
    return _handing_on(plan)(inputs, settings)


@lru_cache(maxsize=KEPT_SPECS)
def _handing_on(plan: SolveSpec) -> Kernel:
    return Kernel(partial(_run, plan, hands_on=True))


def _run(plan: SolveSpec, inputs: PyTree, settings: Settings, hands_on: bool = False) -> Any:
    problem = problem_of(plan, inputs, settings)
    keep = partial(record.keep, problem)
    carry, kept = loop.run(problem, first_carry(problem), record.empty_record(problem), keep)
    finish = partial(record.final_values, problem, carry, kept.save_cursor)
    values = applied(finish, with_its_past(problem, carry).inputs, carry.state, kept.tables)
    outcome = outcome_of(problem, carry)
    values = jax.tree.map(lambda leaf: jnp.where(outcome.status < 0, jnp.nan, leaf), values)
    labels = None if kept.log_labels is None else kept.log_labels[:-1]
    last = problem.state(primal(carry.y))
    modes = carry.modes.packed() if plan.model.switches and carry.modes else None
    saves = record.saves_until(problem, carry.t)
    report = Report(outcome, saves, labels, kept.extent, last, modes, fallback())
    if hands_on and carry.memory is not None:
        return values, report, carry.memory.store, carry.memory.counts
    return values, report


def _like(plan: SolveSpec, inputs: PyTree, settings: Settings) -> tuple[PyTree, Report]:
    """The shapes of `_run`'s results. JAX asks for many derivatives that it then discards."""
    if isinstance(inputs, Dual):
        values, report = _like(plan, inputs.value, settings)
        count = jax.tree.leaves(inputs.slope)[0].shape[0]
        slopes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), values)
        return Dual(values, slopes), report
    reals, wholes = (
        lambda *shape, dtype=dtype: jax.ShapeDtypeStruct(shape, dtype)
        for dtype in (inputs.t0.dtype, settings.max_steps.dtype)
    )
    size, rows, t_eval = plan.model.layout.size, plan.max_events, inputs.t_eval
    tables = record.Tables(
        None if t_eval is None else reals(*t_eval.shape, size),
        None if rows is None else reals(rows, record.log_width(plan.model)),
    )
    one, counts = wholes(), wholes(len(plan.model.names))
    end = motion.End(reals(), reals(size), reals(), reals() if plan.model.is_random else None)
    return record.Values(end, tables), Report(
        Outcome(reals(), one, one, counts, one, one, one),
        one,
        None if rows is None else wholes(rows, 2),
        (reals(size), reals(size)),
        reals(size),
        plan.model.switches and reals(plan.model.switches.packed_size),
        jax.ShapeDtypeStruct((), jnp.int32),
    )
