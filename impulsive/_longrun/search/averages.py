"""Means along a path that does not repeat, and whether they are known yet.

A plain mean over n cycles errs by the part of a turn that is left over, which is all of it if a
turn is long. Weights that fade smoothly at both ends remove that error (the weighted Birkhoff
average: Das, Saiki, Sander and Yorke, 2017). Each window is as long as all that came before it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Window(NamedTuple):
    """Weighted sums over its cycles, and the range of their starts."""

    time: Array
    payoff: Array
    turnover: Array  # of the payoff's size, for gains and costs may cancel
    low: Array
    high: Array

    @classmethod
    def empty(cls, y: Array) -> "Window":
        zero = jnp.zeros(())
        return cls(zero, zero, zero, jnp.full_like(y, jnp.inf), jnp.full_like(y, -jnp.inf))

    def after(self, places: Array, durations: Array, payoffs: Array, ys: Array) -> "Window":
        """With more cycles, whose `places` in the window run from 0 to 1."""
        weights = jnp.exp(4 - 1 / (places * (1 - places)))
        return Window(
            time=self.time + (weights * durations).sum(),
            payoff=self.payoff + (weights * payoffs).sum(),
            turnover=self.turnover + (weights * jnp.abs(payoffs)).sum(),
            low=jnp.minimum(self.low, ys.min(0)),
            high=jnp.maximum(self.high, ys.max(0)),
        )

    @property
    def mean(self) -> Array:
        return self.payoff / self.time

    @property
    def size(self) -> Array:
        return self.turnover / self.time

    def agrees_with(self, earlier: "Window", share: float) -> Array:
        return jnp.abs(self.mean - earlier.mean) <= share * self.size

    def returns_to(self, earlier: "Window", allowed: Array) -> Array:
        """If not, both may lie within one long turn, and agree only in that nothing was paid."""
        return ((self.low <= earlier.high + allowed) & (earlier.low <= self.high + allowed)).all()
