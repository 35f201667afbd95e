"""Asks XLA's CPU back end to compile a loop as one kernel.

Left alone it does so only for loops that it judges small, and otherwise dispatches every operation
of every step separately. The request is experimental, and XLA fails to compile it for some
operations, so it is made only for those known to work. Set IMPULSIVE_ONE_KERNEL=0 to never make
it: the results are the same, and docs/speed.md has the cost.
"""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from impulsive._arrays import PyTree
from impulsive._compile.packing import Packing, can_pack, pack

_TESTED_JAX = ((0, 10), (0, 12))
_SIMPLE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh
    custom_jvp_call div dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow
    rem reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack while xor""".split()
)
_REDUCING = frozenset(
    """argmax argmin cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum""".split()
)
# From these sizes on XLA hands work on floats to a library, which a kernel cannot call.
_LARGE_REDUCTION = 4096
_LARGE_MATRIX = 8 if jax.__version_info__ < (0, 12) else 64


def one_kernel(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, for use inside `jit`. It must not be batched or differentiated later.

    Its result must not be a lone array that is computed last. If that is large, XLA tries to share
    it among threads, and fails.
    """
    if not (_is_available() and can_pack(args)):
        return function(*args)
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts on a kernel with an argument that it does not use. Packed, there are just two:
    # the real numbers and the integers, and every kernel here reads some of each.
    packing = Packing.of(args)
    compiled = jax.jit(lambda packed: function(*packing.unpack(packed)))
    packed = pack(args)
    result = compiled(packed)
    if not _fits(compiled.trace(packed).jaxpr.jaxpr, set()):
        return result
    tag = lambda leaf: set_xla_metadata(leaf, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.map(tag, result)


def _is_available() -> bool:
    return (
        os.environ.get("IMPULSIVE_ONE_KERNEL") != "0"
        and _TESTED_JAX[0] <= jax.__version_info__[:2] <= _TESTED_JAX[1]
        and jax.default_backend() == "cpu"
    )


def _fits(jaxpr: Any, seen: set[int]) -> bool:
    if id(jaxpr) in seen:
        return True
    seen.add(id(jaxpr))
    return all(
        _is_known_to_work(equation)
        and all(_fits(inner, seen) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def _is_known_to_work(equation: Any) -> bool:
    name, operands = equation.primitive.name, [var.aval for var in equation.invars]
    if name in _REDUCING:
        return operands[0].dtype.kind != "f" or operands[0].size < _LARGE_REDUCTION
    if name == "dot_general":
        (inner, _), (batch, _) = equation.params["dimension_numbers"]
        shared, count = (math.prod(operands[0].shape[i] for i in axes) for axes in (inner, batch))
        sides = [shared, *(operand.size // max(shared * count, 1) for operand in operands)]
        has_vector = min(sides) == 1 and count == 1
        small = max(operand.size for operand in operands) < _LARGE_REDUCTION
        return small and (has_vector or max(sides) < _LARGE_MATRIX)
    if name in ("scatter", "scatter-add"):
        return math.prod(operands[1].shape[:-1]) == 1
    return name in _SIMPLE
