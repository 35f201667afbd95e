"""A user's function of the state, traced, as `min` and `max` take one."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from impulsive._compile.digest import digest_of
from impulsive._core.arrays import as_real, real
from impulsive._core.state import Layout, flatten_state
from impulsive._core.unstable import eval_jaxpr
from impulsive._tracing.fresh import trace
from impulsive._tracing.mistakes import advice_for
from impulsive._tracing.smoothness import MOVED, RANDOM, Walk

STEPS = (
    "The function of the state compares or rounds it, as jnp.where does. If that is only a kink, "
    "write it with jnp.maximum or jnp.minimum. For a step, make the threshold a When jump and read "
    "its events."
)


@dataclass(frozen=True)
class Observable:
    """Two are equal if they are computed alike, and so share their compiled code."""

    key: Hashable
    size: int
    jaxpr: Any = field(compare=False)

    @cached_property
    def digest(self) -> str | None:
        return digest_of(self.jaxpr)

    @property
    def has_step(self) -> bool:
        """An extreme may lie on one, whose movement no derivative would see."""
        walk = Walk(order=1)
        walk.through(self.jaxpr, [0] * (len(self.jaxpr.invars) - 1) + [RANDOM | MOVED])
        return walk.has_step

    def __call__(self, observed: tuple[Array, ...], y: Array) -> Array:
        """`observed` is a sign, and then what the function closes over."""
        sign, *constants = observed
        return sign * eval_jaxpr(self.jaxpr, (), *constants, y)[0]


def observable_of(
    fn: Callable[[Any], Any] | None, layout: Layout
) -> tuple[Observable, list[Array], Layout]:
    """`fn` on flat arrays; what it closes over; and the layout of its result."""
    layouts = []

    def flat(y: Array) -> Array:
        state = layout.unflatten(y)
        values, of_result = flatten_state(state if fn is None else fn(state))
        layouts.append(of_result)
        return jnp.asarray(values)

    try:
        traced = trace(flat, jax.ShapeDtypeStruct((layout.size,), real()))
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"In the function of the state: {advice_for(error, None)}") from error
    constants = [*traced.arrays, *map(as_real, traced.numbers)]
    return Observable(traced.key, layouts[-1].size, traced.jaxpr), constants, layouts[-1]
