"""Whether the derivative along a random run, with its score, is on average that of the mean.

It is not if the run can step: if something that is both random and moved by the derivative meets a
comparison. Each value is marked with which of the two it is, and the marks are followed.
"""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from impulsive._core.past import PAST
from impulsive._core.system import jump_label
from impulsive._tracing.draws import WHOLE
from impulsive._tracing.model import Model
from impulsive._tracing.rewrite import names_in
from impulsive._tracing.rng import CONTINUOUS, DISCRETE
from impulsive._tracing.sites import CASTS, KINKS, STEPS

RANDOM, MOVED = 1, 2
_CONTINUOUS = frozenset(["_interp", "cholesky", "_cholesky", "var", "_var", "_std", "_power"])
_KINK = "If it is only a kink, write it with jnp.maximum or jnp.minimum."


class Walk:
    """Follows marks through jaxprs. For a second derivative, a kink is a step."""

    def __init__(self, order: int) -> None:
        self._breaks = STEPS | (KINKS | {"_interp"} if order > 1 else set())
        self.has_step = self.has_score = self.has_moving_lag = False

    def through(self, jaxpr: Any, marks: Sequence[int]) -> list[int]:
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        known = dict(zip(jaxpr.invars, marks, strict=True))
        read = lambda var: 0 if type(var) is Literal else known.get(var, 0)
        for equation in jaxpr.eqns:
            found = self._results(equation, list(map(read, equation.invars)))
            for i, var in enumerate(equation.outvars):
                mark = found if isinstance(found, int) else found[i]
                known[var] = mark if _is_real(var) else mark & RANDOM
        return list(map(read, jaxpr.outvars))

    def _results(self, equation: Any, marks: list[int]) -> int | list[int]:
        kind, params, mark = equation.primitive.name, equation.params, reduce(or_, marks, 0)
        name = params["name"] if kind == "jit" else kind
        if name == CONTINUOUS:
            return [mark | RANDOM, 0]
        if name in (DISCRETE, WHOLE):
            self.has_score |= name == DISCRETE and bool(mark & MOVED)
            return RANDOM
        is_cut = name == CASTS and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
        if name in self._breaks or is_cut:
            self.has_step |= mark == RANDOM | MOVED
            return mark & RANDOM if name in STEPS - {"rem"} else mark
        if name == PAST:  # a jump that comes back is a step
            self.has_moving_lag |= bool(marks[1] & MOVED)
        if name == "stop_gradient":
            return mark & RANDOM
        if name in _CONTINUOUS or kind.startswith("custom_"):
            return mark
        if kind == "jit":
            return self.through(params["jaxpr"], marks)
        for inner in jaxprs_in_params(params) if params else ():
            self.through(inner, [mark] * len(getattr(inner, "jaxpr", inner).invars))
        return mark


class Moved(NamedTuple):
    """Which of a solve's inputs the derivative moves."""

    values: Sequence[bool]
    start: bool
    times: bool  # the span, or a schedule
    delays: bool


class Verdict(NamedTuple):
    obstacle: str | None
    has_score: bool
    state: int  # its marks
    payoff: int


def verdict_on(model: Model, moved: Moved, order: int) -> Verdict:
    state = RANDOM | MOVED * (moved.start or (moved.times and bool(model.flow or model.noise)))
    while (found := _with_state(model, moved, order, state)).state != state:
        state = found.state
    return found


def _with_state(model: Model, moved: Moved, order: int, state: int) -> Verdict:
    walk, obstacles = Walk(order), list[str]()
    is_loose = bool(model.hazards or model.noise)  # things happen at times that are not scheduled
    time = MOVED * (moved.times or moved.delays)

    def marks_of(function: Any, what: str | None, t: int, k: int = 0) -> int:
        if function is None:
            return 0
        jaxpr, given = _marked(model, function, moved.values)
        walk.has_step = walk.has_moving_lag = False
        (mark,) = walk.through(jaxpr, [*given, t, state, k])
        # The flow only sums up what it reads, but elsewhere the past's jumps show as steps.
        is_read = function not in (model.flow, model.payoff_rate) and PAST in names_in(jaxpr)
        if what and is_read and is_loose and (walk.has_moving_lag or time):
            obstacles.append(f"{what} reads the past at a time that would move past random jumps.")
        if walk.has_step and what:
            obstacles.append(
                f"{what} steps at a place that both chance and the derivative move. {_KINK}"
            )
        return mark

    # A switch in the flow is stepped to, and leaves the path continuous. Noise leaps over it.
    is_leapt = model.noise or not model.finds_switches
    after = marks_of(model.flow, "the flow" if is_leapt else None, 0)
    paid = marks_of(model.payoff_rate, "the payoff rate" if is_leapt else None, 0) | time
    after |= marks_of(model.noise, "the noise", time | RANDOM)
    after |= marks_of(model.history, None, 0)
    has_score = bool(model.hazards and moved.times)
    for i, guard in zip(model.guarded, model.guards, strict=True):
        if marks_of(guard, None, time * is_loose) & MOVED:
            label = jump_label(model.names, i)
            obstacles.append(f"the guard of {label} is one that chance can move.")
    for i, hazard in zip(model.hazarded, model.hazards, strict=True):
        what = f"the rate of {jump_label(model.names, i)}"
        has_score |= bool(marks_of(hazard, what, time | RANDOM) & MOVED)
    for i, draw in enumerate(model.draws):
        label, t = jump_label(model.names, i), time | RANDOM * (i not in model.scheduled)
        drawn = marks_of(draw, f"the draw of {label}", t, RANDOM) | RANDOM * (i in model.hazarded)
        after |= marks_of(model.effects[i], f"the effect of {label}", t, drawn)
        paid |= marks_of(model.payoffs[i], f"the payoff of {label}", t, drawn)
        marks_of(model.conditions[i], f"only_if of {label}", t)
    if is_loose and model.delayed and time:
        obstacles.append("a delayed effect would move past other things that happen by chance.")
    obstacle = obstacles[0] if obstacles else None
    return Verdict(obstacle, has_score or walk.has_score, state | after, paid | RANDOM)


def is_moved(model: Model, function: Any, values: Sequence[bool]) -> bool:
    """Whether the function's result follows one of the model's values that are flagged."""
    jaxpr, given = _marked(model, function, values)
    return bool(Walk(1).through(jaxpr, [*given, 0, 0, 0])[0] & MOVED)


def _marked(model: Model, function: Any, values: Sequence[bool]) -> tuple[Any, list[int]]:
    jaxpr, slots = model.jaxprs[function]
    return jaxpr, [MOVED * bool(slot and values[slot[0]]) for slot in slots]


def _is_real(var: Any) -> bool:
    return jnp.issubdtype(getattr(var.aval, "dtype", int), jnp.floating)
