"""Random numbers as a function of the seed, the run and what they are for.

Nothing is used up, so a run is the same in any batch, and nearby parameters see the same draws.
The generator is Threefry (Salmon and others, Parallel random numbers: as easy as 1, 2, 3, 2011).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p
from jax.typing import ArrayLike

from impulsive._integrate.problem import Problem

Words = tuple[Array, Array]
NOISE, HAZARD, DRAW, _PURPOSES = 0, 1, 2, 3
_GOLDEN = np.uint32(0x9E3779B9)  # spaces the keys of a vector's entries


def hashed(key: Words, first: ArrayLike, second: ArrayLike) -> Words:
    words = jnp.broadcast_arrays(*(jnp.asarray(x).astype(np.uint32) for x in (*key, first, second)))
    return tuple(threefry2x32_p.bind(*words))


def words_for(problem: Problem, purpose: int, owner: ArrayLike, count: ArrayLike) -> Words:
    """For the `count`-th time that a jump, or the noise, needs any."""
    seed = problem.settings.seed
    assert seed is not None
    key = hashed((seed.words[0], seed.words[1]), seed.run, seed.salt)
    return hashed(key, purpose + _PURPOSES * owner, count)


def owner_of(problem: Problem, jump: ArrayLike) -> Array:
    """A jump's place among the random ones, so that no other jump changes its draws."""
    model = problem.model
    is_random = [i in model.hazarded or draw is not None for i, draw in enumerate(model.draws)]
    if all(is_random):
        return jnp.asarray(jump)
    return jnp.asarray(np.cumsum([0, *is_random]), int)[jump]


def words_at(key: Words, place: Array, size: int, round_: ArrayLike = 0) -> Words:
    """A vector of them for a real number."""
    bits = lax.bitcast_convert_type(place, np.dtype(f"u{place.dtype.itemsize}"))
    high = bits >> np.uint64(32) if place.dtype.itemsize == 8 else 0
    first = key[0] + _GOLDEN * np.arange(size, dtype=np.uint32)
    return hashed((first, key[1] + jnp.asarray(round_).astype(np.uint32)), high, bits)


def uniform(word: Array) -> Array:
    """Strictly between 0 and 1."""
    signed = lax.bitcast_convert_type(word, np.int32).astype(float)  # one instruction
    share = signed * 2.0**-32 + (0.5 + 2.0**-33)
    return share if share.dtype.itemsize == 8 else jnp.clip(share, 2.0**-33, 1 - 2.0**-24)


def exponential(word: Array) -> Array:
    return -jnp.log(uniform(word))


def normal(words: Words) -> Array:
    """Box and Muller's. Half a turn of the sine will do, and there its series is short."""
    angle = np.pi * (uniform(words[1]) - 0.5)
    series: Array | float = 0.0
    for power in range(17, 0, -2):
        series = 1 / math.factorial(power) - angle**2 * series
    return jnp.sqrt(2 * exponential(words[0])) * angle * series
