"""Many small arrays as two long ones. Each array that enters or leaves compiled code has a cost."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, PyTree

Packed = tuple[Array, Array]  # the real numbers, and the integers and flags


@dataclass(frozen=True)
class Packing:
    structure: Any
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def zeros(self) -> Packed:
        sizes = [0, 0]
        for shape, dtype in self.types:
            sizes[dtype.kind != "f"] += math.prod(shape)
        real, whole = map(jax.dtypes.canonicalize_dtype, (float, int))
        return np.zeros(sizes[0], real), np.zeros(sizes[1], whole)

    def unpack(self, packed: Packed) -> PyTree:
        leaves, starts = [], [0, 0]
        for shape, dtype in self.types:
            which = dtype.kind != "f"
            start, starts[which] = starts[which], starts[which] + math.prod(shape)
            leaves.append(packed[which][start : starts[which]].reshape(shape).astype(dtype))
        return self.structure.unflatten(leaves)


def pack(tree: PyTree) -> Packed:
    leaves = jax.tree.leaves(tree)
    reals = [leaf.ravel() for leaf in leaves if leaf.dtype.kind == "f"]
    wholes = [leaf.ravel().astype(int) for leaf in leaves if leaf.dtype.kind != "f"]
    return jnp.concatenate(reals), jnp.concatenate(wholes)
