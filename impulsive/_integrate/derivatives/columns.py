"""A gradient from sensitivities, a few at a time, for a solve that cannot be replayed backwards.

That is one with a past, whose every step may be read again by many later ones.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._integrate.derivatives.dual import along, unit_of
from impulsive._integrate.problem import Settings, SolveSpec
from impulsive._integrate.records.forward import integrate

_AT_ONCE = 8


def gradient(
    plan: SolveSpec,
    positions: tuple[int, ...],
    inputs: PyTree,
    settings: Settings,
    cotangents: Sequence[Array],
) -> list[Array]:
    leaves = [jax.tree.leaves(inputs)[i] for i in positions]
    units = jnp.concatenate([unit_of(leaf).ravel() for leaf in leaves])
    edges, count = np.cumsum([leaf.size for leaf in leaves])[:-1], min(len(units), _AT_ONCE)

    def shaped(flat: Array) -> list[Array]:
        parts = zip(jnp.split(flat, edges, -1), leaves, strict=True)
        return [own.reshape(*flat.shape[:-1], *leaf.shape) for own, leaf in parts]

    def some(first: Array) -> Array:
        chosen = (first + jnp.arange(count))[:, None] == jnp.arange(len(units))[None]
        directions = dict(zip(positions, shaped(jnp.where(chosen, units[None], 0)), strict=True))
        slopes = jax.tree.leaves(integrate(plan, along(inputs, directions), settings)[0].slope)
        terms = (
            jnp.where(c[None] == 0, 0, s * c[None]) for s, c in zip(slopes, cotangents, strict=True)
        )
        return sum(term.reshape(count, term[0].size).sum(1) for term in terms)

    return shaped(lax.map(some, jnp.arange(0, len(units), count)).ravel()[: len(units)] / units)
