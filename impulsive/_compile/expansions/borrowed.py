"""Operations that JAX itself writes with simpler ones, on its way to XLA.

Using its functions gives its numbers, which for a random draw are the only right ones. They are
private, so where a version of JAX has none by these names, the operation is left to XLA.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp

from impulsive._compile.expansions.rules import EXPANSIONS
from impulsive._core import unstable

# How to get the function from a rule for lowering that is not simply made from one.
_INSIDE: dict[str, Callable[[Any], Any]] = {
    "cospi": lambda rule: rule.args[0],
    "random_gamma": lambda rule: partial(rule.__globals__["_gamma_impl_local"], use_vmap=True),
    "random_gamma_grad": lambda rule: partial(
        rule.__globals__["_gamma_grad_one_shard"], use_map=False
    ),
    "random_poisson": lambda rule: rule.__globals__["_poisson_impl_local"],
    "sinpi": lambda rule: rule.args[0],
}
_NAMES = "bessel_i0e igamma igamma_grad_a igammac polynomial regularized_incomplete_beta".split()


def _borrowed(name: str, *args: Any, out_sharding: Any = None, **params: Any) -> Any:
    try:
        rule = unstable.lowering_of(name)
        wrapped = inspect.isfunction(rule) and inspect.getclosurevars(rule).nonlocals.get("fun")
        operands = jnp.broadcast_arrays(*args) if name == "random_gamma_grad" else args
        return (wrapped or _INSIDE[name](rule))(*operands, **params)
    except (ImportError, AttributeError, LookupError, StopIteration, TypeError):
        return NotImplemented


EXPANSIONS.update({name: partial(_borrowed, name) for name in [*_NAMES, *_INSIDE]})
