"""The flow and the payoff rate as one function, and what can be learnt from its operations."""

import itertools
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params

from impulsive._core.arrays import Array
from impulsive._tracing.rewrite import (
    FIXED,
    OPAQUE,
    STATE,
    TIME,
    Operation,
    Rule,
    Value,
    is_real,
    names_in,
    rewritten,
)

Values = tuple[Array, ...]

_ROOTS = frozenset(["sqrt", "cbrt", "pow"])
_ARCS = frozenset(["asin", "acos"])


class Rates:
    """`function(values, t, y)`. `names` are its operations, and `types` those of its arguments."""

    def __init__(self, function: Callable[..., Array], names: frozenset[str], types: Any) -> None:
        self._function, self.names, self.types = function, names, types
        self.has_roots = has_roots(names)
        self.may_be_steep = bool(names & (_ROOTS | _ARCS))  # without bound, at some point
        self.live = jax.jit(partial(self.under, finite_roots)) if self.has_roots else function
        self.rounding, self.steepness = jax.jit(self._rounding), jax.jit(self._steepness)

    @cached_property
    def jaxpr(self) -> Any:
        return jax.make_jaxpr(self._function)(*self.types)

    @cached_property
    def has_roots_of_the_state(self) -> bool:
        """Those of parameters and of the time put no wall in its way."""
        found = []

        def rule(operation: Operation) -> None:
            inner = () if operation.is_a_call else jaxprs_in_params(operation.params)
            names = frozenset(name for jaxpr in inner for name in names_in(jaxpr))
            found.append(operation.moves == STATE and has_roots(names | {operation.name}))

        if self.has_roots:
            jax.eval_shape(partial(self.under, rule), *self.types)
        return any(found)

    def under(self, rule: Rule, values: Values, t: Array, y: Array) -> Array:
        """The result, with `rule` applied to its operations."""
        return self.marked(rule, values, Value(t, TIME), Value(y, STATE)).array

    def marked(self, rule: Rule, values: Values, t: Value, y: Value) -> Value:
        return rewritten(self.jaxpr, [*map(Value, values), t, y], rule)[0]

    def _rounding(self, values: Values, t: Array, y: Array, of_past: Array | None = None) -> Array:
        """About how far rounding moves each rate, in units of the machine's precision, signed.

        Every term of a sum is scaled a little differently, which shows what cancels. What is read
        from the stored past is off by `of_past` such units.
        """
        counter = itertools.count(1)

        def shaken(x: Array, amount: Array) -> Array:
            places = next(counter) + np.arange(np.size(x)).reshape(np.shape(x))
            weights = (1 + places * 0.618 % 1) * (-1) ** places
            return x + amount * (x * weights.astype(amount.dtype))

        def rule(amount: Array, operation: Operation) -> list[Value] | None:
            if operation.name == OPAQUE and of_past is not None:
                state, *others = operation.evaluate()
                state = shaken(state, amount * of_past) if is_real(state) else state
                others = [shaken(x, amount) if is_real(x) else x for x in others]  # history's time
                return [Value(x, operation.moves * is_real(x)) for x in (state, *others)]
            if operation.name not in ("add", "sub") or operation.moves == FIXED:
                return finite_slopes(operation)
            a, b = operation.arrays
            result = operation.evaluate()[0]
            if result.dtype != amount.dtype:
                return None
            a, b = (shaken(jnp.broadcast_to(x, result.shape), amount) for x in (a, b))
            return [Value(a + b if operation.name == "add" else a - b, operation.moves)]

        def rate(amount: Array) -> Array:
            moved = shaken(t, amount), shaken(y, amount)
            return shaken(self.under(partial(rule, amount), values, *moved), amount)

        return _slope_at_zero(rate)

    def _steepness(self, values: Values, t: Array, y: Array) -> Array:
        """Zeros, whose derivative is not 0 where `finite_roots` has cut an infinite one short."""

        def rule(tilt: Array, operation: Operation) -> list[Value] | None:
            found = finite_roots(operation)
            if found is None:
                return None
            base = operation.arrays[0]
            extra = jnp.where(_is_steep(base, _exponent(operation)), tilt * base, 0)
            return [Value(found[0].array + extra.astype(found[0].array.dtype), operation.moves)]

        return _slope_at_zero(lambda tilt: self.under(partial(rule, tilt), values, t, y))


def has_roots(names: frozenset[str]) -> bool:
    return bool(names & _ROOTS)


def finite_roots(operation: Operation) -> list[Value] | None:
    """Roots with a slope of 0 at 0, where JAX has infinity, which times no change is NaN."""
    if operation.name not in _ROOTS or operation.args[0].moves == FIXED:
        return None
    base, exponent = operation.arrays[0], _exponent(operation)
    if not jnp.issubdtype(jnp.result_type(exponent), jnp.floating):
        return None
    # Higher derivatives are infinite for any exponent that is not whole.
    singular = (base == 0) & (exponent > 0) & (exponent != jnp.round(exponent))
    safe = jnp.where(singular, 1, base)
    is_power = operation.name == "pow"
    root = jnp.power(safe, exponent) if is_power else getattr(lax, operation.name)(safe)
    return [Value(jnp.where(singular, 0, root), operation.moves, operation.marks)]


def finite_slopes(operation: Operation) -> list[Value] | None:
    """The same, also for `asin` and `acos` at -1 and 1."""
    if operation.name not in _ARCS or operation.moves == FIXED:
        return finite_roots(operation)
    x, arc = operation.arrays[0], getattr(lax, operation.name)
    singular = jnp.abs(x) == 1
    result = jnp.where(singular, arc(lax.stop_gradient(x)), arc(jnp.where(singular, 0, x)))
    return [Value(result, operation.moves, operation.marks)]


def _exponent(operation: Operation) -> Array:
    return operation.arrays[1] if operation.name == "pow" else 0.5


def _is_steep(base: Array, exponent: Array) -> Array:
    return (base == 0) & (exponent > 0) & (exponent < 1)


def _slope_at_zero(function: Callable[[Array], Array]) -> Array:
    return jax.jvp(function, (jnp.zeros(()),), (jnp.ones(()),))[1]
