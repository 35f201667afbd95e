"""All that we import from the parts of JAX that it does not promise to keep.

The linter bans them in every other module, so a change in JAX is met here. `jax.extend` is JAX's
interface for libraries, and is not banned. What only a few jobs need is looked up when it is used,
so that `import impulsive` does not depend on it.
"""

from collections.abc import Callable, Sequence
from typing import Any

from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

__all__ = ["ShapedArray", "Tracer", "eval_context", "eval_jaxpr"]


def is_zero(tangent: Any) -> bool:
    """Whether JAX knows that this tangent is zero, and so has made no array of it."""
    return type(tangent) is ad.Zero


def as_array(tangent: Any) -> Any:
    return ad.instantiate_zeros(tangent)


def is_transposed(argument: Any) -> bool:
    """Whether it is one of those whose cotangents are wanted."""
    return ad.is_undefined_primal(argument)


def define_derivatives(primitive: Primitive, jvp: Any, transpose: Any = None) -> None:
    ad.primitive_jvps[primitive] = jvp
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose


def define_batching(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """`rule(arguments, axes, **params)` is called only if some argument has an axis."""

    def batched(_: Any, arguments: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(arguments, axes, **params)
        results = primitive.bind(*arguments, **params)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batched


def define_lowering(primitive: Primitive, function: Any, platform: str | None = None) -> None:
    """For XLA, the primitive is `function` of its arguments."""
    rule = mlir.lower_fun(function, multiple_results=primitive.multiple_results)
    mlir.register_lowering(primitive, rule, platform=platform)


def define_callback(primitive: Primitive, callback_for: Callable[..., Any]) -> None:
    """For XLA, it is a call of the Python function `callback_for(**params)`."""

    def rule(context: Any, *operands: Any, **params: Any) -> Any:
        given = callback_for(**params), None, list(operands), context.avals_in, context.avals_out
        flags: Any = {"has_side_effect": False, "returns_token": False}
        return mlir.emit_python_callback(context, *given, **flags)[0]

    mlir.register_lowering(primitive, rule, cacheable=False)


def without_dead_code(jaxpr: Any) -> Any:
    """With the same arguments. That only saves time, so it is not missed if JAX has moved it."""
    try:
        from jax.interpreters.partial_eval import dce_jaxpr

        return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
    except (ImportError, TypeError):
        return jaxpr


def lowering_of(name: str) -> Any:
    """JAX's own rule for the primitive of that name."""
    from jax._src.interpreters.mlir import _lowerings

    return {own.name: entry.rule for own, entry in _lowerings.items()}[name]
