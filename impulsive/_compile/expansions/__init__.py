"""Operations that have no code of their own, written with simpler ones."""

from functools import lru_cache, partial
from typing import Any

import jax

from impulsive._compile.expansions import borrowed, keys, matrices, sequences, special  # noqa: F401
from impulsive._compile.expansions.loops import is_batched_loop, while_any
from impulsive._compile.expansions.rules import EXPANSIONS, lowered


def expansion_of(equation: Any) -> Any:
    """The jaxpr that stands in for an equation, or None."""
    if equation is None or (function := _function_for(equation)) is None:
        return None
    types = tuple(jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars)
    return _traced(function, tuple(equation.params.items()), types, keys.configuration())


def _function_for(equation: Any) -> Any:
    if keys.moves_keys(equation):
        return partial(keys.on_their_numbers, equation.primitive)
    return while_any if is_batched_loop(equation) else EXPANSIONS.get(equation.primitive.name)


@lru_cache(maxsize=128)
def _traced(function: Any, params: tuple[Any, ...], types: tuple[Any, ...], _: Any) -> Any:
    declined = []

    def expand(*args: Any) -> list[Any]:
        result = function(*args, **dict(params))
        if result is NotImplemented:
            declined.append(function)
            return []
        return jax.tree.leaves(result)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        jaxpr = lowered(expand, *types)
    return None if declined else jaxpr
