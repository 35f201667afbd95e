"""Calling a search in Python from traced code, and giving its result derivatives."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._compile.host import on_host
from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import Array, PyTree, is_plain, is_traced, real
from impulsive._core.needs import Need, is_granted, note_need
from impulsive._core.status import Status
from impulsive._integrate import (
    KEPT_SPECS,
    Inputs,
    SolveSpec,
    moving_leaves,
    of_some,
    with_more_room,
)


def hosted(function: Callable[..., PyTree], shapes: PyTree, *args: PyTree) -> PyTree:
    """`function(*args)` on NumPy arrays. It has no derivatives."""
    is_double = real() == np.float64
    results: Any
    (leaves, given), (wanted, results) = jax.tree.flatten(args), jax.tree.flatten(shapes)

    def call(*leaves: Array) -> list[np.ndarray]:
        with jax.enable_x64(is_double), jax.core.eval_context(), np.errstate(all="ignore"):
            found = results.flatten_up_to(
                function(*jax.tree.unflatten(given, map(np.asarray, leaves)))
            )
        return [
            np.asarray(x, like.dtype).reshape(like.shape)
            for x, like in zip(found, wanted, strict=True)
        ]

    found = (
        call(*leaves) if is_plain(leaves) else on_host(call, wanted, *jax.lax.stop_gradient(leaves))
    )
    return jax.tree.unflatten(results, found)


def lags_of(plan: SolveSpec, inputs: Inputs) -> np.ndarray:
    return _lags(plan.model.written)(inputs.values, inputs.t0, inputs.y0)


@lru_cache(maxsize=KEPT_SPECS)
def _lags(model: Any) -> Kernel:
    return Kernel(partial(_lengths, model))


def _lengths(model: Any, *args: Any) -> Array:
    return model.lag_lengths(*args)


def reals(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, real())


def wholes(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(int))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def forwardly(function: Callable[[PyTree], PyTree], args: PyTree) -> PyTree:
    """`function(args)`, which has only forward derivatives, with reverse ones from its Jacobian."""
    return function(args)


@partial(forwardly.defjvp, symbolic_zeros=True)
def _jvp(function: Callable[[PyTree], PyTree], primals: Any, tangents: Any) -> Any:
    value, changes = forwardly(function, *primals), moving_leaves(tangents[0])
    restricted, point = of_some(function, list(changes), primals[0])
    if not changes:
        return value, jax.tree.map(jnp.zeros_like, value)
    return value, _combined(value, jax.jacfwd(restricted)(point), list(changes.values()))


@jax.jit
def _combined(value: PyTree, jacobian: PyTree, changes: list[Array]) -> PyTree:
    def change(own: Array, columns: list[Array]) -> Array:
        pairs = zip(columns, changes, strict=True)
        return sum((jnp.tensordot(column, x, x.ndim) for column, x in pairs), jnp.zeros_like(own))

    return jax.tree.map(change, value, jacobian)


def with_what_it_needs(
    find: Callable[..., Any], may_turn: bool, plan: SolveSpec, inputs: Inputs, settings: Any
) -> Any:
    """`find(plan, inputs, settings)`, again with a stiff method or more room if it needs them."""
    found = find(plan, inputs, settings)
    is_stiff, is_full = (found.status == int(x) for x in (Status.STIFF, Status.PAST_TOO_LONG))
    may_turn &= not plan.method.suits_stiff_flows
    if is_traced(found.status):
        note_need(Need.STIFF_METHOD, is_stiff & may_turn)
        note_need(Need.LONGER_PAST if is_granted(Need.LONG_PAST) else Need.LONG_PAST, is_full)
    elif is_stiff and may_turn:
        return with_what_it_needs(
            find, False, plan.for_stiff_flows(inputs.values), inputs, settings.without_turning()
        )
    elif is_full and (more := with_more_room(plan, inputs)):
        return with_what_it_needs(find, may_turn, *more, settings)
    return found


def unless_irregular(rhythm: Any, verdict: Any) -> tuple[Array, Array, Array]:
    xp: Any = np if is_plain((rhythm, verdict)) else jnp
    refused = int(Status.NOT_PERIODIC), 0.0, rhythm.culprit
    return tuple(xp.where(rhythm.repeats, *pair) for pair in zip(verdict, refused, strict=True))


def repeating_start(rhythm: Any, inputs: Inputs) -> Inputs:
    """NaN, which fails at once, if the system does not repeat."""
    xp: Any = np if is_plain((rhythm, inputs.y0)) else jnp
    return inputs._replace(y0=xp.where(rhythm.repeats, inputs.y0, np.nan))


def refuse_moving_lags(plan: SolveSpec, call: str) -> None:
    if plan.model.lags_move:
        raise TypeError(
            f"{call} needs constant lags, but one depends on the time or the state. Look at the "
            "long run with solve."
        )
