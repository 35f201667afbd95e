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

# Shares of the last cell before an edge that holds the state for ever, as 0 does a stock. What
# comes nearer than the last counts as on it, so no chance leaks to the edge itself.
_RUNGS = 8.0 ** -np.arange(1, 4)


class States(NamedTuple):
    layout: Layout
    axes: tuple[np.ndarray, ...]
    sealed: frozenset[tuple[int, int]] = frozenset()  # edges with rungs: an axis, and 0 or -1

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

    def sealing(self, edges: frozenset[tuple[int, int]]) -> "States":
        axes = list(self.axes)
        for i, end in edges:
            edge, beside = self.axes[i][[end, -2 if end else 1]]
            axes[i] = np.sort(np.append(axes[i], edge + _RUNGS * (beside - edge)))
        return States(self.layout, tuple(axes), edges)

    def are_given(self, i: int) -> np.ndarray:
        """Which values of an axis are the user's."""
        are_given = np.ones(len(self.axes[i]), bool)
        are_given[1 : 1 + len(_RUNGS)] &= (i, 0) not in self.sealed
        are_given[-1 - len(_RUNGS) : -1] &= (i, -1) not in self.sealed
        return are_given

    @property
    def given(self) -> np.ndarray:
        """The numbers of the states that are the user's."""
        places = np.ix_(*map(self.are_given, range(len(self.axes))))
        return np.arange(self.size).reshape(self.shape)[places]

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
            are_given, x = self.are_given(i), y[..., i]
            steps = np.diff(axis[are_given])
            if np.ptp(steps) <= 1e-9 * steps[0]:  # a division is quicker than a search
                place = xp.floor((x - axis[0]) / steps[0])
                place = xp.fmin(xp.fmax(place, 0), len(steps) - 1).astype(np.int32)
                for rung in axis[~are_given]:
                    place += (x >= rung).astype(np.int32)
            else:
                place = xp.searchsorted(axis, x, side="right") - 1
                place = xp.clip(place, 0, len(axis) - 2).astype(np.int32)
            share = (x - xp.asarray(axis)[place]) / xp.asarray(np.diff(axis))[place]
            if (i, 0) in self.sealed:
                share = xp.where((x > axis[0]) & (x < axis[1]), 1, share)
            if (i, -1) in self.sealed:
                share = xp.where((x > axis[-2]) & (x < axis[-1]), 0, share)
            shares.append(share)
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
