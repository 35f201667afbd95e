"""The longest step at which the explicit method is stable, by the power method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.jumps.guards import jitter_of
from impulsive._integrate.problem import Problem
from impulsive._tracing.rates import Values

_STABLE = 3.3  # a step times the fastest rate; Tsit5's own limit is 3.5
_LEAST_UNIT = 1e-4  # of the largest component, so that one at 0 is disturbed too


def fastest_rate(flow: Callable[[Array], Array], y: Array) -> Array:
    """About the spectral radius of the flow's Jacobian at `y`."""
    unit = jnp.abs(y) + _LEAST_UNIT * jnp.where((y != 0).any(), jnp.abs(y).max(), 1)

    def multiply(vector: Array, _: None) -> tuple[Array, Array]:
        vector = jax.jvp(flow, (y,), (vector,))[1]
        return vector, jnp.abs(vector / unit).max()

    # Two products apart, for a pair of complex eigenvalues turns the vector round.
    first, _, third = lax.scan(multiply, jitter_of(unit), None, 3)[1]
    radius = jnp.where(first == 0, 0, jnp.sqrt(third / first))
    return jnp.where(radius == radius, radius, jnp.inf)


def longest_explicit(problem: Problem, values: Values, t: Array, y: Array) -> Array:
    values, t, y = lax.stop_gradient((values, t + problem.instant(t), problem.state(y)))
    return _STABLE / fastest_rate(lambda y: problem.state(problem.rate(values, t, y)), y)
