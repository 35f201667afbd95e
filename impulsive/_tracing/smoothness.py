"""Whether the derivative along a random run, with its score, is on average that of the mean.

It is if the run is continuous in what the derivative moves. So whatever is both random and moved
may meet only operations that are known to be continuous. Each value is marked with which of the two
it is, and the marks are followed.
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
from impulsive._tracing.rewrite import OPAQUE, is_from_jax, names_in
from impulsive._tracing.rng import CONTINUOUS, DISCRETE
from impulsive._tracing.sites import KINKS

RANDOM, MOVED = 1, 2
_SMOOTH = frozenset(
    """acos acosh add add_any asin asinh atan atanh bessel_i0e bessel_i1e cbrt cos cosh
    cumlogsumexp cumprod cumsum digamma div dot_general erf erf_inv erfc exp exp2 expm1 igamma
    igammac integer_pow lgamma log log1p logistic mul neg polygamma pow reduce_prod reduce_sum
    reduce_window_sum regularized_incomplete_beta rsqrt sin sinh sqrt square sub tan tanh zeta
    conv_general_dilated fft cholesky triangular_solve complex real imag conj broadcast_in_dim
    concatenate convert_element_type copy device_put dynamic_slice dynamic_update_slice gather
    optimization_barrier pad reshape rev scatter scatter-add scatter-mul scatter-sub select_n slice
    split squeeze stack tile transpose unstack name pvary reshard sharding_constraint""".split()
) | {PAST}
# These are continuous, but their slopes are not.
_KINKED = KINKS | frozenset(
    """cummax cummin reduce_window_max reduce_window_min scatter-max scatter-min relu relu6 sort
    _interp median quantile percentile nanmedian nanquantile leaky_relu hard_tanh elu""".split()
)
# JAX's own functions that are smooth, though there are comparisons in them.
_SMOOTH_CALLS = frozenset(
    """cholesky _cholesky var _var _std _power hypot sinc softplus logaddexp nan_to_num solve inv
    det expm norm nanmean nanvar nanstd""".split()
) | {OPAQUE}
_FLAT = frozenset(["floor", "ceil", "round", "sign"])  # real, and yet they do not move
_KINK = "If it is only a kink, write it with jnp.maximum or jnp.minimum."


class Walk:
    """Follows marks through jaxprs. For a second derivative, a kink is a step."""

    def __init__(self, order: int) -> None:
        self._order = order
        self.has_step = self.has_score = self.has_moving_lag = False

    def through(self, jaxpr: Any, marks: Sequence[int]) -> list[int]:
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        known = dict(zip(jaxpr.invars, map(_held_by, jaxpr.invars, marks), strict=True))
        read = lambda var: 0 if type(var) is Literal else known.get(var, 0)
        for equation in _used(jaxpr):
            found = self._results(equation, list(map(read, equation.invars)))
            for i, var in enumerate(equation.outvars):
                known[var] = _held_by(var, found if isinstance(found, int) else found[i])
        return list(map(read, jaxpr.outvars))

    def _results(self, equation: Any, marks: list[int]) -> int | list[int]:
        kind, params, mark = equation.primitive.name, equation.params, reduce(or_, marks, 0)
        inner = list(jaxprs_in_params(params)) if params else []
        name = params["name"] if kind == "jit" else kind
        if name == CONTINUOUS:
            return [mark | RANDOM, 0]
        if name in (DISCRETE, WHOLE):
            self.has_score |= name == DISCRETE and bool(mark & MOVED)
            return RANDOM
        if name == PAST:  # a jump that comes back is a step
            self.has_moving_lag |= bool(marks[1] & MOVED)
        if name == "stop_gradient" or _only_asks_if_finite(equation):
            return mark & RANDOM
        is_jaxs = name == OPAQUE or all(map(is_from_jax, inner))
        if is_jaxs and name in _KINKED:
            self._note_kink(name, equation, marks)
            return mark
        if is_jaxs and inner and (name in _SMOOTH_CALLS or kind.startswith("custom_")):
            return mark
        if kind == "jit":
            return self.through(params["jaxpr"], marks)
        if kind not in _SMOOTH:
            for jaxpr in inner:
                self.through(jaxpr, [mark] * len(getattr(jaxpr, "jaxpr", jaxpr).invars))
        if (inner and kind not in _SMOOTH) or (kind in _SMOOTH and _is_real(equation.outvars[0])):
            return mark
        self.has_step |= mark == RANDOM | MOVED
        return mark & RANDOM if kind in _FLAT else mark

    def _note_kink(self, name: str, equation: Any, marks: list[int]) -> None:
        steps = self._order > 1
        if name == "sort":  # it steps in all but the key
            steps |= len(equation.outvars) > 1
        if name == "_interp":  # it bends at its knots, and steps to values given beyond its ends
            steps, marks = steps or len(marks) > 3, marks[:2]
        self.has_step |= steps and reduce(or_, marks) == RANDOM | MOVED


def _used(jaxpr: Any) -> list[Any]:
    """The equations that the results depend on."""
    variables = lambda atoms: {atom for atom in atoms if type(atom) is not Literal}
    needed, used = variables(jaxpr.outvars), []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed |= variables(equation.invars)
            used.append(equation)
    return used[::-1]


def _only_asks_if_finite(equation: Any) -> bool:
    kind, operands = equation.primitive.name, equation.invars
    if kind == "jit":
        return equation.params["name"] in ("isinf", "isnan", "isfinite")
    return kind == "is_finite" or (kind in ("eq", "ne") and operands[0] is operands[1])


def _held_by(var: Any, mark: int) -> int:
    return mark if _is_real(var) else mark & RANDOM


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
    return jnp.issubdtype(getattr(var.aval, "dtype", int), jnp.inexact)
