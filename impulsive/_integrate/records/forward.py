"""A whole solve as one traced computation, with whatever tangents its inputs carry."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from impulsive._compile.kernel import Kernel, fallback
from impulsive._integrate import loop
from impulsive._integrate.carry import Outcome, first_carry, outcome_of, with_its_past
from impulsive._integrate.derivatives.dual import Dual, applied, depth_of, primal
from impulsive._integrate.jumps.events import End
from impulsive._integrate.jumps.saltation import HIGHEST_ORDER
from impulsive._integrate.past import hooks as past
from impulsive._integrate.problem import KEPT_SPECS, Inputs, Problem, Settings, SolveSpec
from impulsive._integrate.records import record
from impulsive._integrate.records.extremes import Candidates, greatest
from impulsive._integrate.records.record import Results


class Report(NamedTuple):
    """All of a solve's results that have no derivatives."""

    outcome: Outcome
    saves: Array  # how many of `t_eval` were reached
    log_labels: Array | None
    extent: tuple[Array, Array]
    last: Array  # the state where it ended, even in a failure
    modes: Array | None  # there, packed
    fallback: Array  # the number of the reason why XLA ran it, or 0


def integrate(spec: SolveSpec, inputs: Any, settings: Settings) -> tuple[Any, Report]:
    """A solve's `record.Results`, NaN if it failed, and its report.

    `inputs` are `Inputs`, or a `Dual` of them, and then the results are a `Dual` too.
    """
    if depth_of(inputs) > HIGHEST_ORDER:
        raise NotImplementedError(f"Derivatives go up to order {HIGHEST_ORDER}.")
    return _kernel(spec)(inputs, settings)


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(spec: SolveSpec) -> Kernel:
    like = None if spec.model.has_effects else partial(_like, spec)
    return Kernel(partial(_run, spec), like)


def handing_on(spec: SolveSpec, inputs: Any, settings: Settings) -> tuple[Any, Report, Any, Any]:
    """As `integrate`, and also the `Store` of the past with its counts, for a later solve."""
    return _handing_on(spec)(inputs, settings)


@lru_cache(maxsize=KEPT_SPECS)
def _handing_on(spec: SolveSpec) -> Kernel:
    return Kernel(partial(_run, spec, hands_on=True))


def _run(spec: SolveSpec, inputs: Any, settings: Settings, hands_on: bool = False) -> Any:
    problem = Problem.of(spec, inputs, settings)
    keep = partial(record.keep, problem)
    carry, kept = loop.run(problem, first_carry(problem), record.empty_record(problem), keep)
    finish = partial(record.final_results, problem, carry, kept.save_cursor)
    results = applied(finish, with_its_past(problem, carry).inputs, carry.state, kept.tables)
    if kept.candidates is not None:

        def with_greatest(inputs: Inputs, results: Results, candidates: Candidates) -> Results:
            values = greatest(problem, inputs, candidates, results.end)
            return results._replace(tables=results.tables._replace(greatest=values))

        results = applied(with_greatest, problem.inputs, results, kept.candidates)
    outcome = outcome_of(problem, carry)
    results = jax.tree.map(lambda leaf: jnp.where(outcome.status < 0, jnp.nan, leaf), results)
    report = Report(
        outcome=outcome,
        saves=record.saves_until(problem, carry.t),
        log_labels=None if kept.log_labels is None else kept.log_labels[:-1],
        extent=kept.extent,
        last=problem.state(primal(carry.y)),
        modes=carry.modes.packed() if spec.model.switches and carry.modes else None,
        fallback=fallback(),
    )
    memory = past.memory_in(carry.sources)
    if hands_on and memory is not None:
        return results, report, memory.store, memory.counts
    return results, report


def _like(spec: SolveSpec, inputs: Any, settings: Settings) -> tuple[Any, Report]:
    """The shapes of `_run`'s results. JAX asks for many derivatives that it then discards."""
    if isinstance(inputs, Dual):
        results, report = _like(spec, inputs.value, settings)
        directions = len(jax.tree.leaves(inputs.tangent)[0])
        stacked = lambda x: jax.ShapeDtypeStruct((directions, *x.shape), x.dtype)
        return Dual(results, jax.tree.map(stacked, results)), report

    def reals(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, inputs.t0.dtype)

    def wholes(*shape: int, dtype: Any = settings.max_steps.dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    model = spec.model
    state = reals(model.layout.size)
    events = spec.max_events
    tables = record.Tables(
        saved=None if inputs.t_eval is None else reals(*inputs.t_eval.shape, *state.shape),
        log=None if events is None else reals(events, record.log_width(model)),
        greatest=None if spec.observable is None else reals(spec.observable.size),
    )
    end = End(reals(), state, reals(), reals() if model.is_random else None)
    whole = wholes()
    counts, tally = wholes(len(model.names)), wholes(2) if model.noise else None
    report = Report(
        outcome=Outcome(reals(), whole, whole, counts, whole, whole, whole, tally),
        saves=whole,
        log_labels=None if events is None else wholes(events, 2),
        extent=(state, state),
        last=state,
        modes=reals(model.switches.packed_size) if model.switches else None,
        fallback=wholes(dtype=jnp.int32),
    )
    return Results(end, tables), report
