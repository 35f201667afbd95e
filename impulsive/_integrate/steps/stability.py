"""The longest step at which the explicit method is stable, by the power method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._integrate.problem import Problem
from impulsive._tracing.rates import Values

STABLE = 3.3  # a step times the fastest rate; Tsit5's own limit is 3.5
_LEAST_UNIT = 1e-4  # of the largest component, so that one at 0 is disturbed too
_SHORT = 1.4  # three products of the power method fall short of a grid's radius by less than this


def fastest_rate(flow: Callable[[Array], Array], y: Array) -> Array:
    """About the spectral radius of the flow's Jacobian at `y`."""
    unit = jnp.abs(y) + _LEAST_UNIT * jnp.where((y != 0).any(), jnp.abs(y).max(), 1)

    def multiply(vector: Array, _: None) -> tuple[Array, Array]:
        vector = jax.jvp(flow, (y,), (vector,))[1]
        return vector, jnp.abs(vector / unit).max()

    # With no pattern, for on a grid alternating signs are a mode of their own, and not the fastest.
    random = np.random.default_rng(0)
    probe = random.choice([-1, 1], len(y)) * random.uniform(1, 1.1, len(y))
    # Two products apart, for a pair of complex eigenvalues turns the vector round.
    first, _, third = lax.scan(multiply, unit * probe.astype(unit.dtype), None, 3)[1]
    radius = jnp.where(first == 0, 0, jnp.sqrt(third / first))
    # The first product is near Gershgorin's bound, which for diffusion is the radius itself. The
    # probe's entries are 1.05 on average.
    radius = jnp.clip(first / 1.05, radius, _SHORT * radius)
    return jnp.where(jnp.isnan(radius), jnp.inf, radius)


def longest_explicit(problem: Problem, values: Values, t: Array, y: Array) -> Array:
    values, t, y = lax.stop_gradient((values, t + problem.instant(t), problem.state(y)))
    return STABLE / fastest_rate(lambda y: problem.state(problem.rate(values, t, y)), y)
