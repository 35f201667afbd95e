"""Derivatives that are not even traced unless they are used."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from impulsive._core.arrays import PyTree
from impulsive._integrate.derivatives.linear import linear

Function = Callable[[PyTree], PyTree]
Positions = tuple[int, ...]  # of the moving leaves of a tree


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def known_as(function: Function, args: PyTree, value: PyTree) -> PyTree:
    """`value`, which is `function(args)` and is real, with that function's derivatives.

    JAX asks for the derivative of every result, though a caller may want those of one.
    """
    return value


@partial(known_as.defjvp, symbolic_zeros=True)
def _jvp(function: Function, primals: Any, tangents: Any) -> Any:
    value = known_as(function, *primals)
    moving = moving_leaves(tangents[0])
    like, structure = jax.tree.flatten(value)
    if not moving:
        return value, jax.tree.map(jax.numpy.zeros_like, value)
    push, pull = (partial(half, function, tuple(moving)) for half in (_push, _pull))
    changes = linear(push, pull, primals[0], list(moving.values()), like)
    return value, jax.tree.unflatten(structure, changes)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivatives(why: str, args: PyTree) -> PyTree:
    """`args`. Differentiating them is a `TypeError` that says `why`."""
    return args


@without_derivatives.defjvp
def _refuse(why: str, *_: Any) -> Any:
    raise TypeError(why)


def moving_leaves(tangents: PyTree) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their positions."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {i: leaf for i, leaf in leaves if not isinstance(leaf, SymbolicZero)}


def of_some(function: Function, positions: Sequence[int], args: PyTree) -> tuple[Any, list[Array]]:
    """`function` of the leaves of `args` at these positions alone, and those leaves."""
    leaves, structure = jax.tree.flatten(args)

    def restricted(some: list[Array]) -> PyTree:
        moved = dict(zip(positions, some, strict=True))
        merged = [moved.get(*pair) for pair in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    return restricted, [leaves[i] for i in positions]


def _push(function: Function, positions: Positions, args: PyTree, vector: Sequence[Array]) -> Any:
    restricted, point = of_some(function, positions, args)
    return jax.tree.leaves(jax.jvp(restricted, (point,), (list(vector),))[1])


def _pull(function: Function, positions: Positions, args: PyTree, vector: Sequence[Array]) -> Any:
    restricted, point = of_some(function, positions, args)
    return jax.vjp(lambda some: jax.tree.leaves(restricted(some)), point)[1](list(vector))[0]
