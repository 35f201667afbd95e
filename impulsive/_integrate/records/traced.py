"""`solve` under `jit`, `vmap` or `grad`, where every shape is fixed in advance."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.arrays import PyTree, as_real, is_plain, is_traced
from impulsive._core.solution import Events, Greatest, Solution, stats_of
from impulsive._integrate.checks import check_within
from impulsive._integrate.derivatives.rules import differentiable
from impulsive._integrate.problem import KEPT_SPECS, Inputs, Settings, SolveSpec
from impulsive._integrate.records.forward import Report
from impulsive._integrate.retries import with_what_it_needs
from impulsive._tracing.observables import observable_of
from impulsive._tracing.places import warn_the_user


def solve_traced(spec: SolveSpec, inputs: Inputs, settings: Settings, dense: bool) -> Solution:
    order = None
    if inputs.t_eval is not None and not is_traced(inputs.t_eval):
        order = np.argsort(np.asarray(inputs.t_eval), kind="stable")
    return _compiled(spec, dense)(inputs, settings, order)


def evaluate(spec: SolveSpec, inputs: Inputs, settings: Settings, t: Any, side: str) -> PyTree:
    """Dense output. There is no room for the steps, so it solves again and saves at `t`."""
    if settings.seed is not None and settings.seed.is_halved is False:  # it had no such field
        warn_the_user(
            "This solution was stored by a release whose seeds gave other runs, and this question "
            "makes its run again. So the answer is of another run. Its arrays are as they were."
        )
    if isinstance(t, Greatest):
        return _greatest(spec, inputs, settings, t)
    t = as_real(t)
    check_within(t, inputs.t0, inputs.t1, "t")
    inputs = inputs._replace(t_eval=t.ravel())
    settings = settings._replace(left=side == "left")
    ys = solve_traced(spec._replace(max_events=None), inputs, settings, dense=False).ys
    return jax.tree.map(lambda leaf: leaf.reshape(t.shape + leaf.shape[1:]), ys)


class _Extremes(NamedTuple):
    values: Array
    status: Array


def _greatest(spec: SolveSpec, inputs: Inputs, settings: Settings, question: Greatest) -> PyTree:
    """It solves again, by the same steps, and looks into each."""
    observable, constants, layout = observable_of(question.fn, spec.model.layout)
    spec = spec._replace(max_events=None, observable=observable)
    inputs = inputs._replace(t_eval=None, observed=(as_real(question.sign), *constants))

    def attempt(spec: SolveSpec, inputs: Inputs, settings: Settings) -> _Extremes:
        run = differentiable if is_plain((inputs, settings)) else _jitted
        results, report = run(spec, inputs, settings)
        return _Extremes(results.tables.greatest, report.outcome.status)

    greatest = with_what_it_needs(attempt, False, spec, inputs, settings.without_turning()).values
    return layout.unflatten(question.sign * greatest + 0.0)  # which makes -0.0 plain 0.0


_jitted = jax.jit(differentiable, static_argnums=0)


@lru_cache(maxsize=KEPT_SPECS)
def _compiled(spec: SolveSpec, dense: bool) -> Callable[..., Solution]:
    # One function object for all calls, so that solutions share their pytree structure.
    evaluate_spec = partial(evaluate, spec) if dense else None
    return jax.jit(partial(_solve, spec, evaluate_spec))


def _solve(
    spec: SolveSpec, evaluate_spec: Any, inputs: Inputs, settings: Settings, order: Array | None
) -> Solution:
    layout = spec.model.layout
    t_eval = inputs.t_eval
    if t_eval is not None:
        order = jnp.argsort(t_eval) if order is None else order
        inputs = inputs._replace(t_eval=t_eval[order])
    (end, tables), report = differentiable(spec, inputs, settings)
    outcome = report.outcome
    saved = dense = None
    if t_eval is not None:
        ys = _padded(tables.saved, report.saves, report)
        saved = t_eval, layout.unflatten(jnp.zeros_like(ys).at[order].set(ys, unique_indices=True))
    if evaluate_spec is not None:
        dense = jax.tree_util.Partial(evaluate_spec, inputs._replace(t_eval=None), settings)
    return Solution(
        t_final=end.t,
        y_final=layout.unflatten(end.y),
        payoff=end.payoff,
        counts=outcome.counts,
        status=outcome.status,
        _stats=stats_of(outcome.steps, outcome.rejected, outcome.counts.sum(), report.fallback)
        | ({} if end.score is None else {"score": end.score})
        | ({} if outcome.noise is None else {"noise": outcome.noise}),
        _saved=saved,
        _events=None if tables.log is None else _events(spec, tables.log, report),
        _dense=dense,
        _stopped_at=outcome.t,
        _culprit=outcome.culprit,
        _names=spec.model.names,
    )


def _events(spec: SolveSpec, log: Array, report: Report) -> Events:
    layout = spec.model.layout
    count = report.outcome.counts.sum()
    log = _padded(log, count, report)
    assert report.log_labels is not None
    columns = {
        "ts": log[:, 0],
        "index": report.log_labels[:, 0],
        "k": report.log_labels[:, 1],
        "payoff": log[:, 1],
        "before": layout.unflatten(log[:, 2 : 2 + layout.size]),
        "after": layout.unflatten(log[:, 2 + layout.size : 2 + 2 * layout.size]),
    }
    if spec.model.draw_size:
        columns["draws"] = log[:, 2 + 2 * layout.size :]
    return Events(columns, count > len(log), spec.model.names, True, spec.model.drawn)


def _padded(table: Array, used: Array, report: Report) -> Array:
    """`table` with NaN in its unused rows. Their derivatives are 0, unless the solve failed."""
    kept = (jnp.arange(len(table)) < used) | (report.outcome.status < 0)
    return jnp.where(kept[:, None], table, jnp.nan)
