"""Dual numbers: values that carry their own tangents, so that step control can see them.

This is forward sensitivity analysis by differentiating the method itself (Hairer, Nørsett and
Wanner, Solving Ordinary Differential Equations I, section I.14).
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar, overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Tree = TypeVar("Tree")
Extras = TypeVar("Extras")


class Dual(NamedTuple):
    """A tree of values and their tangents, one row for each direction. Nest it for higher orders.

    A tangent of `None` marks a value that does not move.
    """

    value: Any
    tangent: Any


class Lifted(Generic[Tree]):
    """For annotations: a `Tree`, within one `Dual` for each order of derivative that is wanted.

    The type checker then sees to it that one is read only through the functions below.
    """


@overload
def primal(tree: Lifted[Tree]) -> Tree: ...
@overload
def primal(tree: object) -> Any: ...
def primal(tree: Any) -> Any:
    """The values alone."""
    while isinstance(tree, Dual):
        tree = tree.value
    return tree


def depth_of(tree: object) -> int:
    """The highest order of derivative that it carries."""
    return 1 + depth_of(tree.value) if isinstance(tree, Dual) else 0


@overload
def part(select: Callable[..., Tree], first: Lifted[Any], /, *trees: object) -> Lifted[Tree]: ...
@overload
def part(select: Callable[..., Any], /, *trees: object) -> Any: ...
def part(select: Callable[..., Any], /, *trees: Any) -> Any:
    """`select`, which picks or regroups parts of its arguments, applied to values and tangents."""
    if isinstance(trees[0], Dual):
        return Dual(*(part(select, *side) for side in zip(*trees, strict=True)))
    return select(*trees)


def lifted(function: Callable[..., tuple[Any, Extras]], *args: Any) -> tuple[Any, Extras]:
    """`function(*args)` on duals. It returns a result, which gets tangents, and extras."""
    if not isinstance(args[0], Dual):
        return function(*args)
    structure: Any
    values, structure = jax.tree.flatten([arg.value for arg in args])
    tangents = structure.flatten_up_to([arg.tangent for arg in args])
    moving = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}

    def of_moving(moved: dict[int, Array]) -> tuple[Any, Extras]:
        leaves = [moved.get(i, value) for i, value in enumerate(values)]
        return lifted(function, *jax.tree.unflatten(structure, leaves))

    def along_one(direction: dict[int, Array]) -> tuple[Any, ...]:
        return jax.jvp(of_moving, ({i: values[i] for i in moving},), (direction,), has_aux=True)

    value, tangent, extras = jax.vmap(along_one, out_axes=(None, 0, None))(moving)
    return Dual(value, tangent), extras


@overload
def applied(
    function: Callable[..., Tree], first: Lifted[Any], /, *args: object
) -> Lifted[Tree]: ...
@overload
def applied(function: Callable[..., Any], /, *args: object) -> Any: ...
def applied(function: Callable[..., Any], /, *args: Any) -> Any:
    """`lifted`, for a function with no extras."""
    return lifted(lambda *values: (function(*values), ()), *args)[0]


def choose(condition: ArrayLike, if_true: Any, if_false: Any) -> Any:
    """`where`, for two trees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def along(tree: Any, directions: dict[int, Array]) -> Dual:
    """`tree` with the given tangents on the leaves at those positions."""
    leaves, structure = jax.tree.flatten(tree)
    return Dual(tree, jax.tree.unflatten(structure, map(directions.get, range(len(leaves)))))


def shift_of(time: Array) -> Array:
    """Zero, with the derivatives of `time`."""
    return time - jax.lax.stop_gradient(time)


def unit_of(value: Array) -> Array:
    """A change of an input's own size, to which its sensitivity's tolerance refers."""
    size = jnp.abs(jax.lax.stop_gradient(value))
    return jnp.where((size > 1) & (size < jnp.finfo(size.dtype).max ** 0.9), size, 1)
