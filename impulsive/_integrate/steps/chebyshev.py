"""A stabilised explicit step of order 5, for diffusion where a Rosenbrock step's algebra is dear.

Runge-Kutta-Chebyshev steps of the first order, whose reach grows with the square of their stages,
are extrapolated from 1 to 5 substeps (Martín-Vaquero and Kleefeld, ESERK5, J. Comput. Appl. Math.
356, 2019). Storage does not grow with the stages, and no Jacobian is formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._integrate.steps.stability import STABLE

FEWEST_STAGES, MOST_STAGES = 4, 48
_DAMPING = 1.92  # theirs, which leaves the extrapolation stable up to 0.98 stages^2 / rate
# That reach, in longest explicit steps, with a tenth to spare for a rate that is an estimate.
_REACH = 0.98 / STABLE / 1.1
_SUBSTEPS = np.arange(1, 6)


def _weights(counts: np.ndarray) -> np.ndarray:
    """Aitken and Neville's, for results with those numbers of substeps."""
    own = lambda n: np.prod([n / (n - other) for other in counts if other != n])
    return np.array([own(n) if n in counts else 0 for n in _SUBSTEPS])


class _Substep(NamedTuple):
    number: np.ndarray  # of those that make up the step
    place: np.ndarray  # among them
    weights: np.ndarray  # of its result, in the step's change and in its error


def _substeps() -> _Substep:
    both = np.stack([_weights(_SUBSTEPS), _weights(_SUBSTEPS) - _weights(_SUBSTEPS[1:])], 1)
    rows = [(n, i, both[n - 1] * (i == n - 1)) for n in _SUBSTEPS for i in range(n)]
    return _Substep(*(np.array(column, float) for column in zip(*rows, strict=True)))


def reach_of(stages: int) -> float:
    """In longest explicit steps."""
    return _REACH * stages**2


def mean_rates(
    rate_at: Callable[[Array, Array], Array], t: Array, h: Array, y: Array, limit: Array
) -> list[Array]:
    """The step's change and its error, both over `h`. `limit` is the longest explicit step."""
    pairs = jnp.clip(
        jnp.ceil(jnp.sqrt(h / (_REACH * limit)) / 2), FEWEST_STAGES / 2, MOST_STAGES / 2
    )
    stages = 2 * lax.stop_gradient(pairs)
    # `centre` and `slope` are the paper's w0 and w1. T_j(w0) is cosh(j angle).
    centre = 1 + _DAMPING / stages**2
    angle = jnp.arccosh(centre)
    slope = jnp.sinh(angle) / (stages * jnp.tanh(stages * angle))

    def stage(j: Array, start: Array, length: Array, older: Array, old: Array) -> Array:
        """The three-term recurrence of Chebyshev's polynomials, on the change from `y` over `h`."""
        share = jnp.cosh((j - 1) * angle) / jnp.cosh(j * angle) * jnp.where(j == 1, 1, 2)
        passed = slope * (j - 1) * jnp.tanh((j - 1) * angle) / jnp.sinh(angle)
        rate = rate_at(t + h * (start + length * passed), y + h * old)
        return older + share * centre * (old - older) + share * slope * length * rate

    # A fixed number of turns, some idle, so that the adjoint can transpose it.
    @jax.checkpoint
    def substep(first: Array, start: Array, length: Array) -> Array:
        def two_more(last_two: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
            def taken(older: Array, old: Array) -> tuple[Array, Array]:
                new = stage(j, start, length, older, old)
                return new, stage(j + 1, start, length, old, new)

            return lax.cond(j < stages, taken, lambda *same: same, *last_two), None

        return lax.scan(two_more, (first, first), jnp.arange(1.0, MOST_STAGES, 2))[0][1]

    def gathered(carry: list[Array], own: _Substep) -> tuple[list[Array], None]:
        last, change, error = carry
        new = substep(jnp.where(own.place == 0, 0, last), own.place / own.number, 1 / own.number)
        return [new, change + own.weights[0] * new, error + own.weights[1] * new], None

    return lax.scan(gathered, [jnp.zeros_like(y)] * 3, _substeps())[0][1:]
