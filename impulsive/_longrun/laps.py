"""One application of a map, with its Jacobian, and how closely it can be known."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, is_traced
from impulsive._core.status import Status
from impulsive._integrate import Settings


class Verdict(NamedTuple):
    """How a search ended, in the terms of `describe`."""

    status: Array
    t: Array
    detail: Array

    def unless(self, failed: Array, status: Status, detail: Array = -1) -> "Verdict":
        """This verdict, or `status` if nothing had failed before `failed` did."""
        new = failed & (self.status >= 0)
        code = jnp.where(new, int(status), self.status)
        return Verdict(code, self.t, jnp.where(new, detail, self.detail))


class Lap(NamedTuple):
    y: Array
    duration: Array
    payoff: Array
    verdict: Verdict
    pace: Array  # the time scale to pass to the next lap
    low: Array  # the least value of each component on the way
    high: Array
    noise: Array  # how far the rounding of the flow may have moved each
    counts: Array
    modes: Array | None  # of a switching flow, at the end

    @property
    def swing(self) -> Array:
        return self.high - self.low

    @property
    def is_fine(self) -> Array:
        return self.verdict.status >= 0

    def then(self, later: "Lap") -> "Lap":
        xp: Any = jnp if is_traced(later.y) else np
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
    y: Array
    lap: Lap
    jacobian: Array  # of `outputs(lap)` in `y`

    @property
    def matrix(self) -> Array:
        return self.jacobian[: len(self.y)]

    @property
    def live_matrix(self) -> Array:
        """A component that is exactly 0 and stays so, like an absent species, takes no part."""
        live = (self.y != 0) | (self.lap.y != 0)
        return jnp.where(live[:, None] & live[None], self.matrix, 0)


def outputs(lap: Lap) -> Array:
    return jnp.concatenate([lap.y, lap.duration[None], lap.payoff[None]])


def linearise(lap_from: Callable[[Array], Lap], y: Array) -> Point:
    def with_lap(y: Array) -> tuple[Array, Lap]:
        lap = lap_from(y)
        return outputs(lap), lap

    jacobian, lap = jax.jacfwd(with_lap, has_aux=True)(y)
    return Point(y, lap, jacobian)


def placeholder(y: Array, lap: Lap) -> Point:
    """A point to start a loop with, so that the loop holds the only call of the lap."""
    return Point(y, lap, jnp.zeros((len(y) + 2, len(y))))


def rounding(y: Array) -> Array:
    return 64 * jnp.finfo(y.dtype).eps * jnp.abs(y)


def size_of(lap: Lap, y: Array) -> Array:
    """What an error in each component is measured against.

    One that passes through 0 goes by its swing. One that does not, such as a population in a
    trough, keeps its relative accuracy.
    """
    return jnp.abs(y) + jnp.where((lap.low <= 0) & (lap.high >= 0), lap.swing, 0)


def floor_of(settings: Settings, lap: Lap) -> Array:
    tiny = jnp.finfo(lap.y.dtype).tiny / jnp.finfo(lap.y.dtype).eps
    return lap.noise + tiny + (0 if settings.atol is None else 10 * settings.atol)


def tolerance(settings: Settings, lap: Lap, y: Array) -> Array:
    """A move of `y` that the solver's own error could explain."""
    return 10 * settings.rtol * size_of(lap, y) + floor_of(settings, lap)


def tolerance_at(settings: Settings, point: Point) -> Array:
    """The same, with the errors that each component inherits from the others."""
    matrix = jnp.nan_to_num(jnp.abs(point.live_matrix), posinf=0)
    inherited = times(matrix, jnp.abs(point.y)) / jnp.maximum(jnp.diagonal(matrix).max(), 1)
    return tolerance(settings, point.lap, point.y) + settings.rtol * inherited


def times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(1)


def solved(matrix: Array, vector: Array) -> Array:
    return vector / matrix[0] if len(vector) == 1 else jnp.linalg.solve(matrix, vector)
