"""How the parts of the loop report that a solve cannot go on. The first failure stands."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.status import Status
from impulsive._integrate.derivatives.dual import choose


class Failure(NamedTuple):
    holds: Array
    status: Status
    culprit: Array | int = -1  # a jump's position, or another number that `describe` knows


class Health(NamedTuple):
    status: Array  # 0 until something fails
    culprit: Array  # what a failure, or the end, is due to

    def after(self, failures: Iterable[Failure]) -> "Health":
        health = self
        for failure in failures:
            health = _first(health, failure.holds, int(failure.status), failure.culprit)
        return health


def blaming(guilty: Array, culprits: tuple[int, ...], status: Status) -> list[Failure]:
    """A failure in the name of the first of `culprits` that is `guilty`."""
    if not culprits:
        return []
    first = jnp.where(guilty, np.array(culprits), max(culprits)).min()
    return [Failure(guilty.any(), status, first)]


@jax.jit
def _first(health: Health, holds: Array, status: Array, culprit: Array) -> Health:
    return choose(holds & (health.status == 0), Health(status, culprit), health)
