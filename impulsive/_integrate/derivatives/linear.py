"""A linear map given together with its transpose.

`custom_jvp` alone cannot be transposed through a loop, and `custom_vjp` forbids forward mode. This
primitive allows both, and can itself be batched and differentiated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive

from impulsive._compile.expansions.rules import EXPANSIONS
from impulsive._core import unstable
from impulsive._core.arrays import PyTree, varying_axes, varying_like
from impulsive._core.unstable import ShapedArray

# Takes the fixed arguments and a list of arrays, and returns a list of arrays.
Half = Callable[[Any, Sequence[Array]], Sequence[Array]]


@dataclass(frozen=True, eq=False)
class _Map:
    forward: Half
    backward: Half
    fixed_count: int
    result_types: tuple[Any, ...]


def linear(
    forward: Half, backward: Half, fixed: PyTree, vector: Sequence[Array], like: Sequence[Array]
) -> list[Array]:
    """`forward(fixed, vector)`, shaped as `like`. `backward(fixed, ...)` is its transpose.

    Both may be differentiated with respect to `fixed`, and must close over no tracers.
    """
    leaves, structure = jax.tree.flatten(fixed)
    flat = lambda half: lambda leaves, vector: half(jax.tree.unflatten(structure, leaves), vector)
    operator = _Map(flat(forward), flat(backward), len(leaves), _types(like))
    args = [*leaves, *vector]
    return _primitive.bind(*varying_like(args, args), operator=operator)


def _types(arrays: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(ShapedArray(array.shape, array.dtype) for array in arrays)


def _abstract(*args: Any, operator: _Map) -> list[Any]:
    if not varying_axes(args[0]):
        return list(operator.result_types)
    on_mesh = lambda own: args[0].sharding.update(spec=(None,) * own.ndim)
    kind = args[0].manual_axis_type
    return [t.update(sharding=on_mesh(t), manual_axis_type=kind) for t in operator.result_types]


def _evaluate(*args: Array, operator: _Map) -> list[Array]:
    return list(operator.forward(args[: operator.fixed_count], args[operator.fixed_count :]))


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, operator: _Map) -> Any:
    count = operator.fixed_count
    terms = []
    if any(not unstable.is_zero(tangent) for tangent in tangents[count:]):
        vector = map(unstable.as_array, tangents[count:])
        terms.append(_primitive.bind(*primals[:count], *vector, operator=operator))
    moving = {i: t for i, t in enumerate(tangents[:count]) if not unstable.is_zero(t)}
    if moving:

        def of_moving(moved: dict[int, Array]) -> list[Array]:
            return _evaluate(*(moved.get(i, x) for i, x in enumerate(primals)), operator=operator)

        terms.append(jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))[1])
    result = _primitive.bind(*primals, operator=operator)
    return result, [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]


def _transpose(cotangents: Sequence[Any], *args: Any, operator: _Map) -> list[Any]:
    if all(unstable.is_zero(cotangent) for cotangent in cotangents):
        return [None] * len(args)
    count = operator.fixed_count
    unknown = [unstable.is_transposed(arg) for arg in args[count:]]
    types = _types([arg.aval if u else arg for arg, u in zip(args[count:], unknown, strict=True)])
    transposed = _Map(operator.backward, operator.forward, count, types)
    vector = map(unstable.as_array, cotangents)
    result = _primitive.bind(*args[:count], *vector, operator=transposed)
    return [None] * count + [x if u else None for x, u in zip(result, unknown, strict=True)]


def _batch(args: Sequence[Array], axes: Sequence[int | None], *, operator: _Map) -> Any:
    count = operator.fixed_count
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    vector = [
        jnp.broadcast_to(arg, (size, *arg.shape)) if axis is None else jnp.moveaxis(arg, axis, 0)
        for arg, axis in zip(args[count:], axes[count:], strict=True)
    ]

    def over(half: Half) -> Half:
        mapped = jax.vmap(half, in_axes=(tuple(axes[:count]), 0))
        return lambda fixed, vector: mapped(tuple(fixed), vector)

    types = tuple(ShapedArray((size, *t.shape), t.dtype) for t in operator.result_types)
    batched = _Map(over(operator.forward), over(operator.backward), count, types)
    return _primitive.bind(*args[:count], *vector, operator=batched), [0] * len(types)


_primitive = Primitive("impulsive_linear")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_abstract)
unstable.define_lowering(_primitive, _evaluate)
unstable.define_derivatives(_primitive, _jvp, _transpose)
unstable.define_batching(_primitive, _batch)
EXPANSIONS[_primitive.name] = _evaluate
