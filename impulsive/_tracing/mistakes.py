"""Catches what SciPy habits cause under JAX, and shows the mend."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from impulsive._core.system import unknown_name
from impulsive._tracing.rewrite import Operation, Value, is_real, rewritten

_STATE_NAMES = {"y", "x", "state", "N", "z"}
_REMAINDERS = "rem", "remainder", "fmod"
_RESHAPES = "reshape", "broadcast_in_dim", "convert_element_type", "squeeze"


def call_user(function: Callable[..., Any], what: str, t: Any, y: Any, p: Any, **more: Any) -> Any:
    """`function(t, y, p, *more)`, with errors that name it as `what` and say what to change."""
    _check_signature(function, what, list(more))
    try:
        return function(t, y, p, *more.values())
    except RecursionError:
        raise TypeError(
            f"In {what}: a function calls itself without end. If it asks for its own past, as in "
            "past(flow(t, y, p), lag), that is a lagged rate of change (a neutral equation), which "
            "is not supported. Keep that rate in the state, and read it with past."
        ) from None
    except (TypeError, KeyError, IndexError, ValueError, AttributeError) as error:
        advice = advice_for(error, p)
        if advice is None:
            error.add_note(f"This happened in {what}.")
            raise
        kind = ValueError if isinstance(error, KeyError) else TypeError
        raise kind(f"In {what}: {advice}") from error


def with_checked_reads(jaxpr: Any, args: Sequence[Any]) -> Any:
    """The result, but NaN if it rests on `values[k]` past the end. JAX would give the last one."""
    has_whole_numbers = []

    def checked(altered: bool, operation: Operation) -> list[Value] | None:
        if operation.name != "dynamic_slice":
            return None
        (array, *starts), (part,) = operation.arrays, operation.evaluate()
        axes = zip(starts, operation.params["slice_sizes"], array.shape, strict=True)
        inside = jnp.stack([(start >= 0) & (start + size <= end) for start, size, end in axes])
        if is_real(part):
            return [Value(jnp.where(inside.all(), part, jnp.nan))]
        if not (jnp.issubdtype(part.dtype, jnp.integer) or part.dtype == bool):
            return None
        has_whole_numbers.append(True)
        other = jnp.where(part == 0, jnp.ones_like(part), jnp.zeros_like(part))
        return [Value(jnp.where(inside.all() | (not altered), part, other))]

    evaluate = lambda altered: rewritten(jaxpr, list(map(Value, args)), partial(checked, altered))
    result = evaluate(False)[0].array
    # Whole numbers have no NaN, so see whether other ones would change the result.
    return (
        jnp.where(result == evaluate(True)[0].array, result, jnp.nan)
        if has_whole_numbers
        else result
    )


def warn_if_remainder(jaxpr: Any, what: str) -> None:
    """Of a guard such as `t % 2`."""
    source = jaxpr.outvars[0]
    for equation in reversed(jaxpr.eqns):
        if any(var is source for var in equation.outvars):
            name = equation.params.get("name", equation.primitive.name)
            if name in _REMAINDERS:
                warnings.warn(
                    f"In {what}: a remainder touches zero but does not cross it, so it fires only "
                    "now and then. For a jump at regular times, use Every(period), not When.",
                    stacklevel=2,
                )
            if name not in _RESHAPES:
                return
            source = equation.invars[0]


def _check_signature(function: Callable[..., Any], what: str, more: list[str]) -> None:
    expected = f"({', '.join(['t', 'y', 'p', *more])})"
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    names = list(signature.parameters)
    try:
        signature.bind(*range(3 + len(more)))
    except TypeError:
        hint = " For a fourth argument k, give the Jump indexed=True." * (names[3:4] == ["k"])
        hint = " z is what the jump's draw returned." if "z" in more and not hint else hint
        raise TypeError(
            f"In {what}: the arguments must be {expected}, where p holds the parameters, but they "
            f"are ({', '.join(names)}).{hint}"
        ) from None
    if names[1:2] in (["t"], ["time"]) or (names[0] in _STATE_NAMES and "t" in names[1:3]):
        raise TypeError(
            f"In {what}: the arguments ({', '.join(names)}) look swapped. Time comes first, as in "
            f"solve_ivp and not as in odeint: {expected}."
        )


def advice_for(error: Exception, params: Any) -> str | None:
    errors = jax.errors
    cause = error.__cause__ if isinstance(error.__cause__, errors.JAXTypeError) else error
    if isinstance(cause, errors.TracerBoolConversionError):
        return (
            "a Python `if`, `and`, `or`, `min` or `max` cannot look at the state, the time or a "
            "parameter, because the function is compiled. With `import jax.numpy as jnp`, write "
            "jnp.where(y > 0, a, b), jnp.minimum(a, b) or jnp.maximum(a, b)."
        )
    if isinstance(cause, errors.TracerIntegerConversionError):
        return (
            "a Python list cannot be indexed, nor a range sized, by k, the state or a parameter. "
            "With `import jax.numpy as jnp`, write jnp.asarray(values)[k], or keep the values in "
            'params and write p["values"][k].'
        )
    if isinstance(cause, errors.TracerArrayConversionError):
        return (
            "NumPy and SciPy functions cannot be compiled. Add `import jax.numpy as jnp` and use "
            "jnp in place of numpy: jnp.exp(y), jnp.array([a, b]), jnp.asarray(values)[k]."
        )
    if isinstance(cause, errors.ConcretizationTypeError):
        return (
            "`math` functions, float(), int() and assignment into a NumPy array cannot be "
            "compiled. Add `import jax.numpy as jnp` and write jnp.exp(y) for math.exp(y), or "
            "return a list: [a, b]."
        )
    if isinstance(error, errors.NonConcreteBooleanIndexError):
        return (
            "a mask such as y[y > 0] gives an array whose length changes, but every length must "
            "stay fixed. Keep all the entries, and write jnp.where(y > 0, y, other)."
        )
    if "must have integer or boolean type" in str(error):
        return (
            "an index must be a whole number, but Python's integers in params become floats, so "
            "that they have derivatives. Keep indices in a NumPy array of integers, as in "
            'params={"where": np.array([0, 2])}, or write p["where"].astype(int).'
        )
    if isinstance(error, (AttributeError, TypeError, IndexError)) and _looks_like_pandas(error):
        return (
            "a pandas Series or DataFrame in params becomes a plain array, without its labels. "
            'Index it by position, as in p["table"][:, 0], or pass its columns as a dict: '
            'params={"table": dict(frame.items())}.'
        )
    if isinstance(error, TypeError) and "immutable" in str(error):
        return (
            "JAX arrays cannot be assigned into. Write y = y.at[0].set(value) in place of "
            "y[0] = value, or return a new list: [value, y[1]]."
        )
    if isinstance(error, KeyError) and isinstance(params, dict) and error.args:
        return unknown_name(error.args[0], params) + " (Or the key is missing from a dict state.)"
    if isinstance(error, AttributeError) and error.obj is params and isinstance(params, dict):
        return f'the parameters are a dict: write p["{error.name}"], not p.{error.name}.'
    return None


def _looks_like_pandas(error: Exception) -> bool:
    words = "string indexing", "'iloc'", "'loc'", "'values'", "'to_numpy'", "'columns'", "'index'"
    return any(word in str(error) for word in words) and "dict" not in str(error)
