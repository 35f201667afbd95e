"""The user's state, which may be a pytree, as the one flat vector that the integrator steps."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import (
    Array,
    PyTree,
    as_real,
    is_number_list,
    is_numeric,
    is_traced,
    real,
)


@dataclass(frozen=True)
class Layout:
    """Where each leaf of a state lies in the flat vector."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    unseen: int = 0  # components at the end that are no part of the user's state

    def __hash__(self) -> int:
        return hash(self.shapes)

    @cached_property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes) + self.unseen

    @cached_property
    def labels(self) -> list[str]:
        """How messages refer to each component: y[1], or y['A']."""
        return [f"y{jax.tree_util.keystr(path)}{at}" for path, at in self._places()]

    def columns(self, symbol: str) -> list[str]:
        """How tables do: y[1], or A."""
        name = lambda path: jax.tree_util.keystr(path, simple=True, separator=".")
        is_named = lambda path: path and not name(path)[0].isdigit()
        pairs = zip(self._places(), self.labels, strict=True)
        return [
            name(path) + at if is_named(path) else symbol + label[1:] for (path, at), label in pairs
        ]

    def _places(self) -> list[tuple[Any, str]]:
        leaves = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))
        return [
            (path, str(list(index)) if index else "")
            for path, i in leaves
            for index in np.ndindex(self.shapes[i])
        ]

    def unflatten(self, flat: Array) -> PyTree:
        """The state held on the last axis of `flat`; other axes come first in every leaf."""
        if self is _NUMBER and type(flat) is np.ndarray:
            return flat[..., 0][()]
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaf = flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            leaves.append(leaf[()] if isinstance(leaf, np.ndarray) else leaf)
            start = stop
        return self.treedef.unflatten(leaves)

    def flatten_result(self, result: PyTree, source: str) -> Array:
        """What `source`, a flow or an effect, returned; it must be shaped like the state."""
        if result is None:
            raise TypeError(f"{source} returned None. End it with `return` and the whole state.")
        try:
            leaves = [jnp.asarray(leaf) for leaf in self._leaves_of(result)]
        except (ValueError, TypeError) as error:
            if isinstance(error, jax.errors.JAXTypeError):
                raise
            raise self._mismatch(result, source) from None
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != shape and not leaf.size == math.prod(shape) == 1:
                raise self._mismatch(result, source)
            if jnp.iscomplexobj(leaf):
                raise TypeError(f"{source} returned complex numbers, but the state is real.")
        return jnp.concatenate([leaf.astype(float).ravel() for leaf in leaves])

    def _leaves_of(self, result: PyTree) -> list[Any]:
        own = self.treedef.unflatten(self.shapes)
        if type(own) in (list, tuple) and type(result) in (list, tuple):
            result = type(own)(result)
        return self.treedef.flatten_up_to(result)

    def _mismatch(self, result: PyTree, source: str) -> ValueError:
        shapes = jax.tree.map(
            lambda leaf: jnp.shape(jnp.asarray(leaf)) if is_number_list(leaf) else np.shape(leaf),
            result,
            is_leaf=is_number_list,
        )
        return ValueError(
            f"{source} returned shape {shapes}, but the state has shape "
            f"{self.treedef.unflatten(self.shapes)}. Return the whole state, laid out as y0 is."
        )


_NUMBER = Layout(jax.tree.structure(0), ((),))


@lru_cache(maxsize=64)
def _layout_of_array(shape: tuple[int, ...]) -> Layout:
    return Layout(_NUMBER.treedef, (shape,))


def flatten_state(state: PyTree) -> tuple[Array, Layout]:
    """`state` as a flat vector of floats, with the layout that restores it."""
    if type(state) in (float, int):
        return np.array([state], real()), _NUMBER
    if type(state) is np.ndarray and state.dtype.kind == "f" and state.size:
        return state.astype(real()).ravel(), _layout_of_array(state.shape)
    if hasattr(state, "to_numpy"):
        state = state.to_numpy()
    leaves, treedef = jax.tree.flatten(state, is_leaf=is_number_list)
    for leaf in leaves:
        if not (is_numeric(leaf) or is_number_list(leaf)):
            raise TypeError(
                f"y0 must be a number, an array or a dict of them, but it holds {leaf!r}."
            )
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(leaves)):
        raise TypeError("y0 is complex. Keep its real and imaginary parts as two real states.")
    arrays = [as_real(leaf) for leaf in leaves]
    layout = Layout(treedef, tuple(array.shape for array in arrays))
    if layout.size == 0:
        raise ValueError("y0 is empty. Give at least one number.")
    join: Any = jnp.concatenate if is_traced(arrays) else np.concatenate
    return join([array.ravel() for array in arrays]), layout
