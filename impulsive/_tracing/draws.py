"""What a jump draws, as one vector: the numbers, any idle chances, and last the log-likelihood.

An idle chance is that of the outcomes that are impossible just now: 0, but with a slope.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from impulsive._core.arrays import Array, PyTree, is_number_list, is_numeric
from impulsive._core.state import Layout
from impulsive._tracing.rng import Generator

WHOLE = "impulsive_whole"  # what `smoothness` knows a number by that was whole all along


@dataclass
class Drawing:
    """A jump's draw while it is traced, which shows how its result is laid out."""

    layout: Any = None
    dtypes: tuple[Any, ...] = ()
    rng: Any = None

    def for_the_draw(self, words: Array) -> dict[str, Any]:
        self.rng = Generator(words)
        return {"rng": self.rng}

    def flattened(self, result: PyTree, source: str) -> Array:
        is_list = lambda x: type(x) is list and is_number_list(x)
        leaves, structure = jax.tree.flatten(result, is_leaf=is_list)
        if not leaves or not all(is_numeric(x) or is_list(x) for x in leaves):
            raise TypeError(
                f"{source} must return numbers, or a dict or tuple of them: {result!r}."
            )
        leaves = [jnp.asarray(x) for x in leaves]
        self.layout = Layout(structure, tuple(x.shape for x in leaves))
        self.dtypes = tuple(x.dtype for x in leaves)
        parts = *leaves, *self.rng._idle_chances, self.rng._score
        return jnp.concatenate([jnp.ravel(x).astype(float) for x in parts])

    def for_the_effect(self, indexed: bool, given: Array) -> dict[str, Any]:
        leaves = jax.tree.leaves(self.layout.unflatten(given[1:]))
        drawn = self.layout.treedef.unflatten(list(map(_restored, leaves, self.dtypes)))
        return ({"k": _restored(given[0], int)} if indexed else {}) | {"z": drawn}


def _restored(x: Array, dtype: Any) -> Array:
    if jnp.issubdtype(dtype, jnp.floating):
        return x
    cast = lambda x: x.astype(dtype)
    cast.__name__ = WHOLE
    return jax.jit(cast)(x)
