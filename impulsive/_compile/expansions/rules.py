"""The table of expansions."""

from collections.abc import Callable
from typing import Any

import jax

# Each takes an operation's operands and parameters. It may return NotImplemented.
EXPANSIONS: dict[str, Callable[..., Any]] = {}


def expands(name: str) -> Callable[[Any], Any]:
    return lambda function: EXPANSIONS.setdefault(name, function)


def lowered(function: Callable[..., Any], *types: Any) -> Any:
    """The closed jaxpr of a function of arrays that returns a list, in JAX's basic operations."""
    with jax.disable_jit(False):
        traced = jax.jit(function).trace(*types)
        return getattr(traced, "lojax", traced).jaxpr
