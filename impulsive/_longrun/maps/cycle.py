"""One application of a map, and how it ended."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from impulsive._core.arrays import is_traced
from impulsive._core.status import Status
from impulsive._longrun.maps.delay import Mesh


class Verdict(NamedTuple):
    """How a search ended, in the terms of `describe`."""

    status: Array
    t: Array
    detail: Array

    @classmethod
    def success(cls) -> "Verdict":
        return cls(jnp.zeros((), int), jnp.zeros(()), jnp.zeros((), int))

    def unless(self, failed: ArrayLike, status: Status, detail: ArrayLike = -1) -> "Verdict":
        """This verdict, or `status` if nothing had failed before `failed` did."""
        return self.overruled((self.status >= 0) & failed, int(status), detail)

    def overruled(self, holds: ArrayLike, status: ArrayLike, detail: ArrayLike) -> "Verdict":
        """This verdict, or `status` whatever had failed before."""
        code = jnp.where(holds, status, self.status)
        return Verdict(code, self.t, jnp.where(holds, detail, self.detail))


class Cycle(NamedTuple):
    end: Array  # the map's value: the state, and after it any samples of the past
    duration: Array
    payoff: Array
    verdict: Verdict
    time_scale: Array  # to pass to the next cycle
    low: Array  # the least value of each component of the state on the way
    high: Array
    noise: Array  # how far the rounding of the flow may have moved each
    counts: Array  # of each jump's firings
    steps: Array
    modes: Array | None = None  # of a switching flow, at the end
    mesh: Mesh | None = None  # on which the past is sampled, at the end

    @property
    def swing(self) -> Array:
        return self.high - self.low

    @property
    def is_fine(self) -> Array:
        return self.verdict.status >= 0

    @property
    def outputs(self) -> Array:
        """All that has derivatives: the end, the duration and the payoff."""
        return jnp.concatenate([self.end, self.duration[None], self.payoff[None]])

    def then(self, later: "Cycle") -> "Cycle":
        xp: Any = jnp if is_traced(later.end) else np
        return later._replace(
            duration=self.duration + later.duration,
            payoff=self.payoff + later.payoff,
            verdict=Verdict(*map(partial(xp.where, self.is_fine), later.verdict, self.verdict)),
            low=xp.minimum(self.low, later.low),
            high=xp.maximum(self.high, later.high),
            noise=xp.maximum(self.noise, later.noise),
            counts=self.counts + later.counts,
        )


class Point(NamedTuple):
    """A trial fixed point, with the cycle from it."""

    x: Array
    cycle: Cycle
    jacobian: Any = None  # of the cycle's outputs, if the linearisation forms it


def rounding(y: Array) -> Array:
    """What a few dozen operations may have lost of each number."""
    return 64 * jnp.finfo(y.dtype).eps * jnp.abs(y)


def is_huge(y: Array) -> Array:
    """Whether the product of two components would be about to overflow."""
    return (jnp.abs(y) > jnp.finfo(y.dtype).max ** 0.4).any()
