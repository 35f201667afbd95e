"""Failing where the model needs a part of its history that is missing, and only there.

A lag may reach past the history in a branch that is not taken, in a jump that does not fire, or in
a component that nothing reads. So where any is missing, the functions are tried with other values
in its place, to see whether they matter.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.status import Status
from impulsive._integrate.failures import Failure
from impulsive._integrate.jumps.events import Firing
from impulsive._integrate.past import memory
from impulsive._integrate.problem import Point, Problem
from impulsive._tracing import recall
from impulsive._tracing.rates import Values

# Far apart, so that a comparison tells them apart; and one between, for what saturates both ways.
_STAND_INS = -1e15, 0.7, 1e15


def in_flow(problem: Problem, point: Point) -> list[Failure]:
    """Of the flow, the payoff rate, the hazards and the guards."""
    model = problem.model
    y = problem.state(point.y)

    def results(values: Values) -> Array:
        functions = [model.rates.live] + [model.guard_levels] * bool(model.guards)
        return jnp.concatenate([function(values, point.t, y) for function in functions])

    return _if_needed(problem, point.t, y, results)


def in_jump(problem: Problem, firing: Firing, y: Array) -> list[Failure]:
    model, written = problem.model, problem.model.written
    t, y = firing.as_seen(firing.t, y)
    y = problem.state(y)
    used = [
        (function, (firing.jump == i) & (firing.happens | (kind == "conditions")))
        for kind in ("conditions", "effects", "payoffs", "draws")
        for i, function in enumerate(getattr(model, kind))
        if getattr(written, kind)[i] in written.lags
    ]

    def results(values: Values) -> Array:
        each = [jnp.where(is_used, f(values, t, y, firing.k), 0).ravel() for f, is_used in used]
        return jnp.concatenate(each)

    return _if_needed(problem, t, y, results) if used else []


def _if_needed(
    problem: Problem, t: Array, y: Array, results: Callable[[Values], Array]
) -> list[Failure]:
    model = problem.model
    if model.history is None and problem.primals.past is None:
        return []
    view = recall.view_in(problem.values)

    def is_any_missing() -> Array:
        if model.history is None:
            return jnp.array(True)
        history = lambda time: model.history(problem.values, time, y)  # type: ignore[misc]
        lags = memory.lengths(problem, problem.values, t, y)
        return ~jnp.isfinite(recall.recalled(view, history, 0, t, lags)).all()

    def matters() -> Array:
        with_it = lambda stand_in: results(
            memory.viewing(problem.primals, stand_in=stand_in).values
        )
        tries = lax.map(with_it, jnp.array(_STAND_INS, float))
        are_same = (tries == tries[:1]) | (jnp.isnan(tries) & jnp.isnan(tries[:1]))
        return ~are_same.all()

    no = lambda: jnp.array(False)
    is_missing = lax.cond((view.segments == 0).any(), is_any_missing, no)
    return [Failure(lax.cond(is_missing, matters, no), Status.SHORT_HISTORY)]
