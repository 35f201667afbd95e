"""A Python function as one operation, which may itself run compiled code.

`jax.pure_callback` would deadlock, for XLA cannot be entered again while it waits for Python. So
our own programs that hold this operation are interpreted, and under a user's `jit` the function is
kept away from XLA.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

from impulsive._core import unstable
from impulsive._core.arrays import Array
from impulsive._core.unstable import ShapedArray

HOST = "impulsive_host"
Function = Callable[..., Sequence[np.ndarray]]
_is_called_back = ContextVar("is_called_back", default=False)


def on_host(function: Function, shapes: Sequence[Any], *arrays: Array) -> list[Array]:
    types = tuple(ShapedArray(x.shape, x.dtype) for x in shapes)
    return _primitive.bind(*arrays, function=function, types=types)


def refuse_if_called_back(reason: str | None) -> None:
    if _is_called_back.get():
        raise RuntimeError(
            f"This model runs through XLA ({reason}), so its long run with lags cannot be under "
            "your own jit. Leave that out: sweep, maximize and grad need none."
        )


def _now(*arrays: Array, function: Function, types: Any) -> list[Array]:
    return [jax.numpy.asarray(x) for x in function(*map(np.asarray, arrays))]


def _called_back(function: Function, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    token = _is_called_back.set(True)
    try:
        return tuple(function(*map(np.array, arrays)))
    finally:
        _is_called_back.reset(token)


def _batch(arrays: Sequence[Array], axes: Any, *, function: Function, types: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)

    def in_turn(*arrays: np.ndarray) -> list[np.ndarray]:
        member = lambda i: (
            x if axis is None else np.asarray(x.take(i, axis))
            for x, axis in zip(arrays, axes, strict=True)
        )
        return list(map(np.stack, zip(*(function(*member(i)) for i in range(size)), strict=True)))

    shapes = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in types]
    return on_host(in_turn, shapes, *arrays), [0] * len(types)


_primitive = Primitive(HOST)
_primitive.multiple_results = True
_primitive.def_impl(_now)
_primitive.def_abstract_eval(lambda *_, function, types: list(types))
unstable.define_callback(_primitive, lambda function, types: partial(_called_back, function))
unstable.define_batching(_primitive, _batch)
