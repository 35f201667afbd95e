"""The longest step that cannot pass over a season or a pulse that is a smooth function.

An error estimate knows only what a step's stages see. Between two narrow peaks they see nothing,
and steps grow until they miss the next. But such a peak is made by a function like `exp`, of an
argument that is plain to see at all times. So a step may move that argument only part of the way to
where the function bends, and the phase of a sine by a radian. Steps then close in on each peak in
geometric progression, however narrow it is, until the error estimate takes over.
"""

from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from impulsive._tracing import control_flow
from impulsive._tracing.rates import Rates, Values
from impulsive._tracing.rewrite import (
    FIXED,
    OPAQUE,
    STATE,
    TIME,
    Operation,
    Value,
    is_real,
    names_in,
)
from impulsive._tracing.sites import Scope
from impulsive._tracing.switches import Switches, switches_of


class _Kind(Enum):
    PHASE = 0  # of a periodic function
    SATURATING = 1  # the argument of one that bends only near 0, as tanh does
    EXPONENT = 2  # which also makes a peak wherever it has one
    BASE = 3  # of a power
    DIVISOR = 4


_KINDS = {
    **dict.fromkeys(["sin", "cos", "tan"], _Kind.PHASE),
    **dict.fromkeys(["tanh", "logistic", "erf", "erfc", "atan", "cosh", "sinh"], _Kind.SATURATING),
    **dict.fromkeys(["igamma", "igammac"], _Kind.SATURATING),
    **dict.fromkeys(["exp", "exp2", "expm1"], _Kind.EXPONENT),
}
_NAMES = frozenset([*_KINDS, "pow", "integer_pow", "div", "sqrt", "rsqrt"])
_TURNING = frozenset(["sin", "cos", "rem", "floor", "square"])
_MILD_POWER = 4  # a peak of a lower power is about as wide as its base's

# The marks on a value. Each argument that is found has a higher bit, on all that is made from it.
_TIMED = 1  # it follows the time
_DIRECT = 2  # and not only by way of a function that saturates
_TURNS = 4  # it may rise and fall while what it follows runs one way
_FIRST_BIT = 8


class _Argument(NamedTuple):
    kind: _Kind
    array: Array
    power: Array | float
    marks: int  # of what it is made from
    bit: int


class _Finder:
    """A rule for `rewritten` that gathers the arguments in which a peak could hide."""

    def __init__(self) -> None:
        self.arguments: list[_Argument] = []

    def __call__(self, operation: Operation) -> list[Value] | None:
        name = operation.name
        if operation.moves == FIXED:
            return None
        if name == OPAQUE:
            # The stored past was resolved when it was made. Only the history's time follows t.
            state, *others = operation.evaluate()
            marks = operation.marks & ~(_TIMED | _DIRECT | _TURNS)
            rest = [Value(x, operation.moves, operation.marks) for x in others]
            return [Value(state, STATE if is_real(state) else FIXED, marks), *rest]
        if name == "custom_jvp_call":
            return operation.inside(operation.params["call_jaxpr"], self)
        if any(_NAMES.intersection(names_in(body)) for body in control_flow.bodies_of(operation)):
            return control_flow.written_out(operation, self)
        if operation.is_a_call or not (name in _NAMES or _turns(operation)):
            return None
        marks = operation.marks | _TURNS * _turns(operation)
        if argument := self._argument(operation):
            self.arguments.append(argument)
            marks |= argument.bit
            if argument.kind in (_Kind.SATURATING, _Kind.EXPONENT):
                marks &= ~_DIRECT
        return [Value(x, operation.moves, marks) for x in operation.evaluate()]

    def _argument(self, operation: Operation) -> _Argument | None:
        name = operation.name
        x = operation.args[-1 if name in ("div", "igamma", "igammac") else 0]
        kind = _KINDS.get(name, _Kind.DIVISOR)
        if _is_a_rotation(operation):
            x, kind = x._replace(array=x.array.imag), _Kind.PHASE
        if not is_real(x.array):
            return None
        power = 1.0
        if name == "pow" and operation.args[1].moves != FIXED:
            exponent = operation.arrays[1] * jnp.log(jnp.abs(x.array))
            x = Value(exponent, operation.moves, operation.marks)
            kind = _Kind.EXPONENT
        elif name in ("pow", "integer_pow"):
            power = operation.arrays[1] if name == "pow" else operation.params["y"]
            if name == "integer_pow" and 0 <= power < _MILD_POWER:
                return None
            kind = _Kind.BASE
        elif name == "sqrt":
            kind, power = _Kind.BASE, 0.5
        elif name not in _NAMES:
            return None
        has_a_phase = any(a.kind is _Kind.PHASE and a.bit & x.marks for a in self.arguments)
        if kind is _Kind.PHASE:
            may_hide = x.moves != FIXED
        elif kind in (_Kind.BASE, _Kind.DIVISOR):
            may_hide = bool(x.marks & _TURNS) and (bool(x.marks & _TIMED) or has_a_phase)
        else:
            may_hide = bool(x.marks & (_TIMED | _TURNS))
        bit = _FIRST_BIT << len(self.arguments)
        return _Argument(kind, x.array, power, x.marks, bit) if may_hide else None


def _turns(operation: Operation) -> bool:
    if operation.name == "mul":
        a, b = operation.args
        return a.array is b.array or bool(a.marks & b.marks & _TIMED)
    if operation.name == "integer_pow":
        return operation.params["y"] % 2 == 0
    return operation.name in _TURNING or operation.name == "pow" or _is_a_rotation(operation)


def _is_a_rotation(operation: Operation) -> bool:
    return operation.name == "exp" and jnp.iscomplexobj(operation.arrays[0])


def _arguments(rates: Rates, values: Values, t: Array, y: Array) -> list[_Argument]:
    """Those that matter to the result."""
    finder = _Finder()
    result = rates.marked(finder, values, Value(t, TIME, _TIMED | _DIRECT), Value(y, STATE))
    live = [argument for argument in finder.arguments if argument.bit & result.marks]
    sharp = [argument for argument in live if argument.kind is not _Kind.PHASE]
    # A sine of the state is resolved with the state, unless something makes a peak of it.
    is_a_season = lambda phase: phase.marks & _TIMED or any(phase.bit & x.marks for x in sharp)
    phases = [x for x in live if x.kind is _Kind.PHASE and is_a_season(x)]
    # One exponential that runs one way, such as a discount, shows at a step's ends all that it
    # does. So does a lone tanh, but its derivative is a peak.
    is_alone = [argument.kind for argument in sharp] == [_Kind.EXPONENT]
    is_alone = is_alone and not (phases or sharp[0].marks & _TURNS or result.marks & _DIRECT)
    return [] if is_alone else phases + sharp


LongestStep = Callable[[Values, Array, Array, Array], Array]  # of the values, t, y and its rate


def seasons_of(rates: Rates) -> LongestStep | None:
    """None if nothing in `rates` could hide."""
    if not rates.names & _NAMES:
        return None
    kinds: list[_Kind] = []
    jax.eval_shape(
        lambda *args: kinds.extend(x.kind for x in _arguments(rates, *args)), *rates.types
    )
    return jax.jit(partial(_longest_step, rates, tuple(kinds))) if kinds else None


def _longest_step(
    rates: Rates, kinds: tuple[_Kind, ...], values: Values, t: Array, y: Array, rate: Array
) -> Array:
    def after(wait: Array) -> tuple[list[Array], list[Array | float]]:
        arguments = _arguments(rates, values, t + wait, y + wait * rate)
        return [x.array for x in arguments], [x.power for x in arguments]

    def with_speeds(wait: Array) -> tuple[list[Array], tuple[list[Array], list[Array | float]]]:
        arguments, speeds, powers = jax.jvp(after, (wait,), (jnp.ones_like(wait),), has_aux=True)
        return speeds, (arguments, powers)

    now = jnp.zeros_like(t)
    if set(kinds) == {_Kind.PHASE}:
        speeds, (arguments, powers) = with_speeds(now)
        bends = speeds
    else:
        speeds, bends, (arguments, powers) = jax.jvp(with_speeds, (now,), (now + 1,), has_aux=True)
    frequency = now
    for parts in zip(kinds, arguments, speeds, bends, powers, strict=True):
        each = _frequency(*parts)
        # What is not finite has overflowed, far from any peak, or lies in a branch not taken.
        frequency = jnp.maximum(frequency, jnp.where(each < jnp.inf, each, 0).max(initial=0))
    return 1 / frequency


def _frequency(kind: _Kind, x: Array, speed: Array, bend: Array, power: Array | float) -> Array:
    """One over the longest step, from an argument and its first two derivatives in time."""
    if kind is _Kind.PHASE:
        return jnp.abs(speed)
    if kind in (_Kind.SATURATING, _Kind.EXPONENT):
        reach = 1 + jnp.abs(x) / 2
        to_zero = jnp.maximum(jnp.abs(speed) / reach, jnp.sqrt(jnp.abs(bend) / (2 * reach)))
        if kind is _Kind.SATURATING:
            return to_zero
        return jnp.maximum(to_zero, jnp.where(x > 0, _to_peak(speed, bend), 0))
    growth = speed / x
    of_log = _to_peak(growth, bend / x - growth**2)
    # A quotient or a root is singular at the zero, so a step goes only half of the way there.
    toward_zero = jnp.where(growth < 0, 2 * of_log, 0)
    if kind is _Kind.DIVISOR:
        return toward_zero
    power = jnp.broadcast_to(power, jnp.broadcast_shapes(jnp.shape(power), x.shape))
    is_cresting = (growth > 0) & (bend / x < 0)
    to_crest = jnp.where(is_cresting, _to_peak(power * growth, power * bend / x), 0)
    # Two high powers make a peak between them, as in s**n (1 - s)**n. Their bases are then near 1.
    across = jnp.sqrt(jnp.abs(power)) * jnp.abs(speed) / jnp.maximum(jnp.abs(x), 1)
    return jnp.where(power < 1, toward_zero, jnp.maximum(to_crest, across))


def _to_peak(speed: Array, bend: Array) -> Array:
    """For the logarithm of a peak: a step of half the way to its top, or else of its width."""
    return jnp.where(bend == 0, 0, jnp.minimum(2 * jnp.abs(bend / speed), jnp.sqrt(jnp.abs(bend))))


def until_a_switch(rates: Rates) -> LongestStep | None:
    """For a function that is not frozen: steps close in on its switches in time, and so cannot
    pass over a window that two of them make.
    """
    switches = switches_of(rates, Scope(of_time_alone=True))
    if switches is None:
        return None

    @jax.jit
    def longest_step(values: Values, t: Array, y: Array, rate: Array) -> Array:
        return time_to_a_margin(switches, values, t, y, switches.resolved(values, t, y))

    return longest_step


def time_to_a_margin(switches: Switches, values: Values, t: Array, y: Array, modes: Array) -> Array:
    """Until the first runs out, by Newton's method."""
    margins = switches.piece(values, t, y, modes)[1]
    closing = -switches.along(values, t, y, modes, 1, jnp.zeros_like(y))
    return jnp.where(closing > 0, margins / closing, jnp.inf).min()
