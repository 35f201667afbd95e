"""A plan's controls as tables, and the system that reads them."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from impulsive._core.system import Jump, System
from impulsive._core.triggers import Guarded
from impulsive._policy.box import Free
from impulsive._policy.plans import bernstein
from impulsive._policy.plans.draft import Draft
from impulsive._policy.plans.problem import Params, Problem
from impulsive._policy.plans.schedules import NONE
from impulsive._tracing.tracer import takes_k

# A firing's values last this share of the time to the next, as a solve may find it a little late.
_GRACE = 1e-3
_NEGLIGIBLE = 1e-8  # of the span: the knots of such pieces would look like firings that pile up
_LEAST_ROWS = 128  # tables are padded to a power of two, so that plans share compiled code


class Tables(NamedTuple):
    flowing: Free
    knots: np.ndarray
    origins: np.ndarray  # of each piece; the first and the last lie outside the span
    rates: np.ndarray  # 1 / length
    coefficients: np.ndarray
    pulsed: Free
    edges: np.ndarray  # just after each firing
    pulses: np.ndarray
    firings: np.ndarray  # their times

    def flowing_at(self, t: Any, xp: ModuleType = np) -> Any:
        piece = xp.searchsorted(self.knots, t, side="right")
        share = (t - xp.asarray(self.origins)[piece]) * xp.asarray(self.rates)[piece]
        return bernstein.value(xp.asarray(self.coefficients)[piece], share[..., None])

    def pulsed_at(self, t: Any, xp: ModuleType = np) -> Any:
        return xp.asarray(self.pulses)[xp.searchsorted(self.edges, t, side="left")]


def tables_of(problem: Problem, draft: Draft) -> Tables:
    stages = draft.stages
    counts = stages.length > _NEGLIGIBLE * draft.span
    pieces = stages.take(np.flatnonzero(counts) if draft.span > 0 else np.zeros(1, int))
    first, last = pieces.flowing[:1, :, :1], pieces.flowing[-1:, :, -1:]
    level = np.ones(bernstein.DEGREE + 1)
    fires = np.flatnonzero(stages.jump != NONE)
    times, firsts = np.unique(stages.end[fires], return_index=True)
    gaps = np.diff(times, append=stages.end[-1])
    return Tables(
        problem.flowing.free,
        _padded(np.append(pieces.start, pieces.end[-1]), np.inf, spare=1),
        _padded(np.concatenate([pieces.start[:1], pieces.start, pieces.end[-1:]])),
        _padded(np.concatenate([[0], 1 / np.where(pieces.length > 0, pieces.length, 1), [0]])),
        _padded(np.concatenate([first * level, pieces.flowing, last * level])),
        problem.pulsed.free,
        _padded(times + _GRACE * np.where(gaps > 0, gaps, draft.span), np.inf, spare=1),
        _padded(stages.pulsed[np.append(fires[firsts], len(stages) - 1)]),
        times,
    )


def _padded(table: np.ndarray, filler: float = 0.0, spare: int = 0) -> np.ndarray:
    rows = max(_LEAST_ROWS, 1 << (len(table) + spare - 1).bit_length()) - spare
    return np.concatenate([table, np.full((rows - len(table), *table.shape[1:]), filler)])


class Following:
    """One of the user's functions, with the controls read from the tables."""

    def __init__(self, function: Callable[..., Any], tables: Tables, is_firing: bool) -> None:
        self.function, self.tables, self.is_firing = function, tables, is_firing

    def __call__(self, t: Any, y: Any, p: Params, *k: Any) -> Any:
        tables = self.tables
        flowing = tables.flowing.named(tables.flowing_at(t, jnp)) if tables.flowing.names else {}
        pulsed = tables.pulsed.named(tables.pulsed_at(t, jnp)) if tables.pulsed.names else {}
        controls = flowing | pulsed if self.is_firing else pulsed | flowing
        return self.function(t, y, p | controls, *k * takes_k(self.function))


def following(system: System, tables: Tables, constants: Params) -> System:
    def between(function: Any, wanted: Tables) -> Any:
        return function and Following(function, wanted, False)

    def changed(jump: Jump) -> Jump:
        names = [name for name in ("effect", "payoff", "only_if") if getattr(jump, name)]
        parts: Any = {name: Following(getattr(jump, name), tables, True) for name in names}
        if isinstance(trigger := jump.trigger, Guarded):
            parts["trigger"] = dataclasses.replace(trigger, guard=between(trigger.guard, tables))
        return dataclasses.replace(jump, **parts)

    # Each table that a flow looks into is a switch, so it gets none that it does not need.
    smooth = tables._replace(pulsed=Free((), ()))
    return System(
        between(system.flow, smooth) if tables.flowing.names else system.flow,
        map(changed, system.jumps),
        system.params | constants,
        payoff_rate=between(system.payoff_rate, smooth)
        if tables.flowing.names
        else system.payoff_rate,
        solver=system.solver,
        switches=system.switches,
    )
