"""A cycle of several laps, whose number is known only as a search runs, and its exponent."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate import Settings
from impulsive._longrun.laps import Lap, Point
from impulsive._longrun.large import spectra
from impulsive._longrun.large.slopes import products, units_of
from impulsive._longrun.large.strides import strides_from
from impulsive._longrun.maps import CycleMap


@dataclass(frozen=True)
class _Repeated:
    """As much of a `CycleMap` as strides need."""

    one: CycleMap
    count: Array

    @property
    def settings(self) -> Settings:
        return self.one.settings

    @property
    def is_free(self) -> bool:
        return self.one.is_free

    def no_tighter_than(self, rtol: Array) -> Self:
        return replace(self, one=self.one.no_tighter_than(rtol))

    def blank(self, y: Array, pace: Array) -> Lap:
        return self.one.blank(y, pace)

    def admit(self, y: Array, near: Lap) -> Array:
        return self.one.admit(y, near)

    def lap(self, y: Array, pace: Array) -> Lap:
        fixed = lax.stop_gradient(y)
        once = lambda _, lap: lap.then(self.one.lap(lap.y, pace))
        return lax.fori_loop(0, self.count, once, self.blank(fixed, pace)._replace(y=y))


def settled_on(cycle: CycleMap, count: Array, start: Lap) -> tuple[Point, Array]:
    """Where the path from `start` leads, and whether that repeats after `count` laps."""
    repeated: Any = _Repeated(cycle, count)
    y, lap, is_fixed = strides_from(repeated, start.y, start.pace, follows=True)
    return Point(y, lap, None), is_fixed


def with_growth(cycle: CycleMap, count: Array, pace: Array, y: Array) -> tuple[Point, Array]:
    """`count` laps as one, and the log of their largest multiplier; with no laps, nothing."""
    repeated: Any = _Repeated(cycle, jnp.maximum(count, 1))
    lap = repeated.lap(y, pace)
    apply, rtol = products(repeated, pace, y, units_of(lap, y)), cycle.settings.rtol
    radius = lax.cond(count > 0, lambda: spectra.radius(apply, len(y), rtol), lambda: jnp.ones(()))
    return Point(y, lap, None), jnp.log(radius)
