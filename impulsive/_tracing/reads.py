"""Reads past the end of a table or of the state. JAX gives the last entry, and says nothing."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from impulsive._core.arrays import Array
from impulsive._core.past import PAST
from impulsive._core.status import NAMED_CULPRITS, name_culprit
from impulsive._tracing.places import at_its_line
from impulsive._tracing.rewrite import (
    OPAQUE,
    Operation,
    Value,
    is_from_jax,
    is_real,
    rewritten,
)


class Reads(NamedTuple):
    """Those of one function that may overrun. Both functions take the jaxpr's arguments."""

    are_outside: Callable[..., Array]
    fault: Callable[..., Array]  # the number of one that overruns and changes the result, or 0
    move: bool  # whether their places depend on t, y or k


def reads_in(jaxpr: Any, what: str, position: int) -> Reads | None:
    """`position` tells the function from the model's others."""
    found = list(_doubtful(jaxpr, set(jaxpr.invars[-3:])))
    if not found:
        return None
    numbers = []
    for i, (equation, _) in enumerate(found):
        shape = equation.invars[0].aval.shape
        numbers.append(
            zlib.crc32(repr((position, len(jaxpr.eqns), i, shape)).encode()) >> 2 | NAMED_CULPRITS
        )
        name_culprit(numbers[-1], partial(_words, what, shape, equation.source_info.traceback))
    known = {id(equation.params) for equation, _ in found}
    are_outside = lambda *args: jnp.stack(_evaluated(jaxpr, known, args)[1]).any()
    return Reads(are_outside, partial(_fault, jaxpr, known, numbers), any(x for _, x in found))


def _doubtful(jaxpr: Any, moving: set[Any]) -> Iterator[tuple[Any, bool]]:
    """Each read that the user wrote and that is not plainly inside, and whether its place moves."""
    moves = lambda variables: any(type(var) is not Literal and var in moving for var in variables)
    for equation in jaxpr.eqns:
        name, params, operands = equation.primitive.name, equation.params, equation.invars
        is_call = name in ("jit", "remat2") and params.get("name") != OPAQUE
        if is_call and not is_from_jax(params["jaxpr"]):
            inner = getattr(params["jaxpr"], "jaxpr", params["jaxpr"])
            pairs = zip(inner.invars, operands, strict=True)
            yield from _doubtful(inner, {own for own, outer in pairs if moves([outer])})
        elif name == "gather" and params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            yield equation, moves(operands[1:])
        elif name == "dynamic_slice":
            axes = zip(operands[1:], params["slice_sizes"], operands[0].aval.shape, strict=True)
            if not all(type(at) is Literal and 0 <= at.val <= end - size for at, size, end in axes):
                yield equation, moves(operands[1:])
        if moves(operands):
            moving.update(equation.outvars)


def _evaluated(
    jaxpr: Any, known: set[int], args: Sequence[Any], which: Array = None, sign: Array = None
) -> tuple[Array, list[Array]]:
    """The result, and whether each read overruns. Where read `which` does, it gives nonsense."""
    flags: list[Array] = []

    def rule(operation: Operation) -> list[Value] | None:
        if operation.name == PAST:  # its place is checked as if it were read now
            return operation.args[:1]
        if id(operation.params) not in known:
            return None
        (part,), outside = operation.evaluate(), _outside(operation)
        if which is not None:
            other = sign * 1e15 * (1 + jnp.abs(part)) if is_real(part) else (part == 0) * (sign > 0)
            part = jnp.where(outside & (which == len(flags)), other.astype(part.dtype), part)
        flags.append(outside.any())
        return [Value(part)]

    return rewritten(jaxpr, list(map(Value, args)), rule)[0].array, flags


def _outside(operation: Operation) -> Array:
    (array, *starts), sizes = operation.arrays, operation.params["slice_sizes"]
    room = np.subtract(jnp.shape(array), sizes)
    if operation.name == "dynamic_slice":
        return jnp.stack(
            [(at < 0) | (at > most) for at, most in zip(starts, room, strict=True)]
        ).any()
    numbers = operation.params["dimension_numbers"]
    most = room[list(numbers.start_index_map)].astype(starts[0].dtype)
    outside = ((starts[0] < 0) | (starts[0] > jnp.broadcast_to(most, starts[0].shape))).any(-1)
    return jnp.expand_dims(outside, numbers.offset_dims)


def _fault(jaxpr: Any, known: set[int], numbers: list[int], *args: Any) -> Array:
    """A `where` may discard the read. So it is given other values, to see whether they matter."""
    none = jnp.zeros((), int)

    def search() -> Array:
        def attempt(i: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            result = _evaluated(jaxpr, known, args, i // 2 - 1, (1 - i % 2 * 2).astype(float))[0]
            plain = jnp.where(i == 1, result, both[0])
            differs = ((result != plain) & (result == result)).any() & (both[1] == 0)
            return plain, jnp.where(differs, jnp.asarray(numbers, int)[i // 2 - 1], both[1])

        blank = jnp.zeros(jaxpr.outvars[0].aval.shape, jaxpr.outvars[0].aval.dtype)
        return lax.fori_loop(1, 2 * len(numbers) + 2, attempt, (blank, none))[1]

    return lax.cond(jnp.stack(_evaluated(jaxpr, known, args)[1]).any(), search, lambda: none)


def _words(what: str, shape: tuple[int, ...], traceback: Any) -> str:
    size = f"{shape[0]} entries" if len(shape) == 1 else f"shape {shape}"
    return at_its_line(f"{what} reads past the end of an array of {size}", traceback)
