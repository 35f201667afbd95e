"""A solve that runs backwards is one that runs forwards on a clock that is turned round."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.arrays import PyTree, as_real, is_traced
from impulsive._core.solution import Greatest, Solution
from impulsive._core.system import System, jump_label
from impulsive._integrate.checks import check_within
from impulsive._integrate.problem import Inputs, Listed, Periodic, Settings, SolveSpec
from impulsive._tracing.model import Model


def direction_of(system: System, model: Model, t0: Array, t1: Array) -> Array | None:
    """-1 or +1; or None if the solve can only go forwards."""
    is_known = not (is_traced(t0) or is_traced(t1))
    if is_known and float(t0) <= float(t1):
        return None
    obstacle = _why_only_forwards(system, model)
    if obstacle is None:
        return as_real(-1.0) if is_known else jnp.where(t1 < t0, -1.0, 1.0).astype(float)
    if is_known:
        raise ValueError(f"t_span runs backwards: t1 = {t1} is before t0 = {t0}, but {obstacle}")
    return None  # and if it does run backwards, it fails as it runs


def _why_only_forwards(system: System, model: Model) -> str | None:
    if model.is_random:
        return "a random system cannot."
    for i, jump in enumerate(system.jumps):
        if jump.effect is not None or jump._is_delayed:
            return (
                f"{jump_label(model.names, i)} has an effect or a delay, which cannot be undone. "
                "Give t1 >= t0, or leave that jump out."
            )
    return "a model that reads its past cannot." if model.has_lags else None


def turned(
    spec: SolveSpec, inputs: Inputs, settings: Settings, sign: Array
) -> tuple[SolveSpec, Inputs, Settings]:
    xp: Any = jnp if is_traced((inputs, sign)) else np

    def turn(schedule: Periodic | Listed, label: Array) -> tuple[Periodic | Listed, Array]:
        if isinstance(schedule, Listed):
            times = xp.where(schedule.times == np.inf, np.inf, sign * schedule.times)
            order = xp.argsort(times, stable=True)
            return Listed(times[order]), xp.asarray(label)[order]
        count = xp.clip(xp.floor((inputs.t0 - schedule.start) / schedule.period) + 2, 0, label)
        last = schedule.start + (count - 1) * schedule.period
        start = xp.where(sign < 0, -last, schedule.start)
        return Periodic(start, schedule.period), xp.where(sign < 0, count, label)

    pairs = list(map(turn, inputs.schedules, settings.labels))
    inputs = inputs._replace(
        t0=as_real(sign * inputs.t0),
        t1=as_real(sign * inputs.t1),
        t_eval=None if inputs.t_eval is None else sign * inputs.t_eval,
        values=(*inputs.values, sign),
        schedules=tuple(pair[0] for pair in pairs),
    )
    settings = settings._replace(labels=tuple(pair[1] for pair in pairs))
    return spec._replace(model=spec.model.reversible), inputs, settings


def turned_back(solution: Solution, sign: Array, span: tuple[Array, Array]) -> Solution:
    saved = solution._saved
    events = solution._events
    dense = solution._dense
    back = lambda t: sign * t + 0.0  # which makes -0.0 plain 0.0
    if events is not None:
        events = replace(events, _columns=events._columns | {"ts": back(events._columns["ts"])})
    return replace(
        solution,
        t_final=back(solution.t_final),
        _stopped_at=back(solution._stopped_at),
        _saved=saved and (back(saved[0]), saved[1]),
        _events=events,
        _dense=dense and jax.tree_util.Partial(_evaluate, dense, sign, span),
    )


def _evaluate(dense: Any, sign: Array, span: Any, t: Any, side: str) -> PyTree:
    if isinstance(t, Greatest):
        return dense(t, side)
    check_within(t := as_real(t), span[0], span[1], "t")
    return dense(sign * t, side)
