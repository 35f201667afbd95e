"""What a search asks of a linearisation."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import Point


class Leading(NamedTuple):
    """What is known of the spectrum at a fixed point, with its conserved totals held."""

    growth: Array  # of the least stable mode: its modulus less 1, or for a flow its real part
    error: Array  # a bound on that; `growth` is NaN if a disturbed past had too many steps to keep
    gap: Array  # from neutral to the nearest value; NaN if the two cannot be told apart
    is_sure: Any  # whether the least stable mode was surely found


class Local(Protocol):
    """The Jacobian J at one point: all of it, or as much as its residual can reach."""

    @property
    def square(self) -> Array:
        """J in some basis."""

    @property
    def is_short(self) -> Array:
        """Whether that basis ran out before it explained the residual."""

    def apply(self, function_of_square: Array, vector: Array) -> Array:
        """A polynomial in J that is 1 at 0, such as a sum of powers, times a vector."""

    def times(self, vector: Array) -> Array: ...

    def noise(self, total: Array, point: Point, allowed: Array) -> Array:
        """How far the errors of a cycle may move a leap, which is `total` times the residual."""

    def solve(self, residual: Array) -> Array:
        """Newton's step."""


class Linearisation(Protocol):
    first_level: int  # of extrapolation: 2^level cycles
    is_exact: bool  # whether every visit is at full accuracy, and brings the Jacobian with it

    def unvisited(self, point: Point) -> Point:
        """With a Jacobian of the right shape, to start a loop."""

    def visit(self, map: Map, x: Array, time_scale: Array, before: Array) -> Point:
        """`before` is the relative residual of the point that led here."""

    def unbuilt(self, point: Point) -> Any:
        """Shaped as what `local` keeps."""

    def local(self, map: Map, point: Point, gain: Array) -> Local:
        """`gain` is about how many times longer than the residual the next move will be."""

    def turn(self, map: Map, base: Point, local: Local, point: Point) -> Array:
        """The change of the Jacobian from `base` to `point`, times the move between them."""

    def tolerance(self, map: Map, point: Point) -> Array:
        """A move that the solver's own error could explain."""

    def leading(self, map: Map, point: Point) -> Leading: ...

    def log_radius(self, map: Map, point: Point) -> Array:
        """Of the largest multiplier, to many digits."""

    def shift(self, outputs: Callable[..., Array], at: Any, changes: list[Array]) -> Any:
        """By the implicit function theorem: how a fixed point and its outputs move."""


def neutral_margin(map: Map) -> Array:
    """A multiplier this near 1 may be 1, for the errors of a cycle's steps add up."""
    rtol = jnp.asarray(map.settings.rtol)
    return jnp.maximum(jnp.minimum(1e3 * rtol, 1e-5), 2e3 * jnp.finfo(rtol.dtype).eps)
