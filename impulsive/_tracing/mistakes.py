"""Catches what SciPy habits cause under JAX, and shows the mend."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from impulsive._system import unknown_name

_STATE_NAMES = {"y", "x", "state", "N", "z"}


def call_user(function: Callable[..., Any], what: str, t: Any, y: Any, p: Any, *k: Any) -> Any:
    """`function(t, y, p, *k)`, with errors that name it as `what` and say what to change."""
    _check_signature(function, what, len(k))
    try:
        return function(t, y, p, *k)
    except (TypeError, KeyError, IndexError, ValueError, AttributeError) as error:
        advice = advice_for(error, p)
        if advice is None:
            error.add_note(f"This happened in {what}.")
            raise
        kind = ValueError if isinstance(error, KeyError) else TypeError
        raise kind(f"In {what}: {advice}") from error


def with_checked_reads(jaxpr: Any) -> Any:
    """`jaxpr`, but `values[k]` past the end is NaN. JAX would give the last value in silence."""

    def checked(equation: Any) -> Any:
        source = equation.invars[0].aval if equation.primitive.name == "dynamic_slice" else None
        if source is None or source.dtype.kind != "f":
            return equation
        sizes = equation.params["slice_sizes"]

        def read(array: Any, *starts: Any) -> Any:
            axes = zip(starts, sizes, array.shape, strict=True)
            inside = jnp.stack([(start >= 0) & (start + size <= end) for start, size, end in axes])
            return jnp.where(inside.all(), jax.lax.dynamic_slice(array, starts, sizes), jnp.nan)

        types = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars]
        (call,) = jax.make_jaxpr(jax.jit(read))(*types).jaxpr.eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return jaxpr.replace(eqns=[checked(equation) for equation in jaxpr.eqns])


def _check_signature(function: Callable[..., Any], what: str, extra: int) -> None:
    expected = "(t, y, p, k)" if extra else "(t, y, p)"
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    names = list(signature.parameters)
    try:
        signature.bind(*range(3 + extra))
    except TypeError:
        hint = " For a fourth argument k, give the Jump indexed=True." * (names[3:] == ["k"])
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
