"""The states and the choices that a rule is worked out for."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, PyTree, as_real, is_numeric, is_traced
from impulsive._core.state import Layout


class States(NamedTuple):
    layout: Layout
    axes: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, states: PyTree) -> "States":
        leaves, structure = jax.tree.flatten(states, is_leaf=lambda x: not isinstance(x, dict))
        axes, shapes = [], []
        try:
            for leaf in leaves:
                is_one = is_numeric(
                    leaf[0] if isinstance(leaf, list | tuple | range) else np.asarray(leaf)[0]
                )
                is_one = is_one and np.ndim(next(iter(leaf))) == 0
                axes += [as_real(own).copy() for own in ([leaf] if is_one else leaf)]
                shapes.append(() if is_one else (len(leaf),))
        except (TypeError, ValueError, IndexError):
            axes = []
        is_grid = lambda x: (
            x.ndim == 1 and len(x) > 1 and np.isfinite(x).all() and (np.diff(x) > 0).all()
        )
        if not (axes and all(map(is_grid, axes))):
            raise ValueError(
                "states must be laid out as the state, with a rising grid of two or more values "
                "for each component: np.linspace(0, 1, 101), or a list or a dict of such."
            )
        return cls(Layout(structure, tuple(shapes)), tuple(axes))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def points(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(self.size, -1)

    def flat(self, y: PyTree) -> Array:
        """One state, or many on the first axes, with the components on the last."""
        try:
            leaves = list(map(as_real, self.layout.treedef.flatten_up_to(y)))
            pairs = list(zip(leaves, self.layout.shapes, strict=True))
            if all(not shape or x.shape[-1:] == shape for x, shape in pairs):
                xp: Any = jnp if is_traced(leaves) else np
                return xp.concatenate([x if shape else x[..., None] for x, shape in pairs], -1)
        except (TypeError, ValueError):
            pass
        raise ValueError(f"y must be laid out as the rule's states are: {self.layout.labels}.")

    def located(self, y: Array) -> tuple[Array, Array]:
        """The first corner of its cell, and how far across that it is; beyond 0 to 1 if outside."""
        xp: Any = jnp if is_traced(y) else np
        corner, shares = 0, []
        for i, axis in enumerate(self.axes):
            steps, x = np.diff(axis), y[..., i]
            if np.ptp(steps) <= 1e-9 * steps[0]:  # a division is quicker than a search
                place = xp.nan_to_num(xp.floor((x - axis[0]) / steps[0]))
            else:
                place = xp.searchsorted(axis, x, side="right") - 1
            place = xp.clip(place, 0, len(axis) - 2).astype(np.int32)
            shares.append((x - xp.asarray(axis)[place]) / xp.asarray(steps)[place])
            corner = corner * len(axis) + place
        return corner, xp.stack(shares, -1)

    def corners(self, first: Array, shares: Array) -> Iterator[tuple[Array, Array]]:
        """Each corner of the cell, and its weight. A state outside counts as on the edge."""
        shares = shares.clip(0, 1)
        for sides in product((0, 1), repeat=len(self.axes)):
            weights = (
                shares[..., i] if side else 1 - shares[..., i] for i, side in enumerate(sides)
            )
            yield first + int(np.ravel_multi_index(sides, self.shape)), math.prod(weights)

    def interpolated(self, table: Array, y: Array, offset: Array = 0) -> Array:
        """`table` has a row for each state, from row `offset` on."""
        table = jnp.asarray(table) if is_traced((y, offset)) else table
        spread = lambda weight: weight[..., None] if table.ndim > 1 else weight
        return sum(spread(w) * table[offset + at] for at, w in self.corners(*self.located(y)))


class Choices(NamedTuple):
    """Every combination of the values, by number."""

    axes: dict[str, np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, number: Array) -> dict[str, Array]:
        found, xp = dict[str, Array](), jnp if is_traced(number) else np
        for name, axis in reversed(self.axes.items()):
            is_last = len(found) == len(self.axes) - 1
            found[name] = xp.asarray(axis)[number if is_last else number % len(axis)]
            number = number // len(axis)
        return {name: found[name] for name in self.axes}
