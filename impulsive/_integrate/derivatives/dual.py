"""Values that carry their own sensitivities, so that step control can see them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from impulsive._core.arrays import Array, PyTree


class Dual(NamedTuple):
    """A tree of values and their slopes, one row for each direction. Nest it for higher orders.

    A slope of `None` marks a value that does not move.
    """

    value: PyTree
    slope: PyTree


def primal(tree: PyTree) -> PyTree:
    """The values alone."""
    while isinstance(tree, Dual):
        tree = tree.value
    return tree


def depth_of(tree: PyTree) -> int:
    return 1 + depth_of(tree.value) if isinstance(tree, Dual) else 0


def part(select: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`select`, which picks or regroups parts of its arguments, applied to values and slopes."""
    if isinstance(trees[0], Dual):
        return Dual(*(part(select, *side) for side in zip(*trees, strict=True)))
    return select(*trees)


def lifted(function: Callable[..., tuple[PyTree, PyTree]], *args: PyTree) -> tuple[PyTree, PyTree]:
    """`function(*args)` on duals. It returns a result, which gets slopes, and extras."""
    if not isinstance(args[0], Dual):
        return function(*args)
    structure: Any
    values, structure = jax.tree.flatten([arg.value for arg in args])
    slopes = structure.flatten_up_to([arg.slope for arg in args])
    moving = {i: slope for i, slope in enumerate(slopes) if slope is not None}

    def of_moving(moved: dict[int, Array]) -> tuple[PyTree, PyTree]:
        leaves = [moved.get(i, value) for i, value in enumerate(values)]
        return lifted(function, *jax.tree.unflatten(structure, leaves))

    def along(direction: dict[int, Array]) -> Any:
        return jax.jvp(of_moving, ({i: values[i] for i in moving},), (direction,), has_aux=True)

    value, slope, extras = jax.vmap(along, out_axes=(None, 0, None))(moving)
    return Dual(value, slope), extras


def applied(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`lifted`, for a function with no extras."""
    return lifted(lambda *values: (function(*values), ()), *args)[0]


def choose(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def along(tree: PyTree, directions: dict[int, Array]) -> Dual:
    """`tree` with the given slopes on the leaves at those positions."""
    leaves, structure = jax.tree.flatten(tree)
    return Dual(tree, jax.tree.unflatten(structure, map(directions.get, range(len(leaves)))))


def unit_of(value: Array) -> Array:
    """A change of an input's own size, to which its sensitivity's tolerance refers."""
    size = jnp.abs(jax.lax.stop_gradient(value))
    return jnp.where((size > 1) & (size < jnp.finfo(size.dtype).max ** 0.9), size, 1)
