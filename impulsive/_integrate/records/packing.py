"""Many small arrays as two long ones. Each array that enters or leaves compiled code has a cost."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Packed(NamedTuple):
    reals: Array | np.ndarray
    wholes: Array | np.ndarray  # the integers and the flags


@dataclass(frozen=True)
class Packing:
    structure: Any
    types: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: object) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))

    def zeros(self) -> Packed:
        reals = sum(kind.size for kind in self.types if _is_real(kind))
        wholes = sum(kind.size for kind in self.types) - reals
        real, whole = map(jax.dtypes.canonicalize_dtype, (float, int))
        return Packed(np.zeros(reals, real), np.zeros(wholes, whole))

    def unpack(self, packed: Packed) -> Any:
        leaves = []
        starts = dict.fromkeys(Packed._fields, 0)
        for kind in self.types:
            field = "reals" if _is_real(kind) else "wholes"
            start = starts[field]
            starts[field] += math.prod(kind.shape)
            flat = getattr(packed, field)[start : starts[field]]
            leaves.append(flat.reshape(kind.shape).astype(kind.dtype))
        return self.structure.unflatten(leaves)


def pack(tree: object) -> Packed:
    leaves = jax.tree.leaves(tree)
    reals = [leaf.ravel() for leaf in leaves if _is_real(leaf)]
    wholes = [leaf.ravel().astype(int) for leaf in leaves if not _is_real(leaf)]
    return Packed(jnp.concatenate(reals), jnp.concatenate(wholes))


def _is_real(array: Array | jax.ShapeDtypeStruct) -> bool:
    return array.dtype.kind == "f"
