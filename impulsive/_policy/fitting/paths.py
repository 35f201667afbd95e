"""Functions of an unseen path and the parameters together, by the delta method.

The state's variance at the best parameters gains what their own uncertainty adds (Kass and Steffey,
J. Amer. Statist. Assoc. 84, 1989).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.estimate import Estimate
from impulsive._core.state import Layout
from impulsive._core.system import System
from impulsive._policy.fitting.spread import Spread
from impulsive._tracing.compiled import Compiled
from impulsive._tracing.mistakes import call_user

Observe = Callable[[jax.Array, PyTree, PyTree], PyTree]


class Paths(NamedTuple):
    layout: Layout
    times: np.ndarray
    means: np.ndarray  # (time, component)
    covariances: np.ndarray  # (time, component, component), with the parameters' share
    crossed: np.ndarray  # (time, component, free value): the covariance of the two

    def estimate(
        self, fn: Observe | None, system: System, spread: Spread, level: float
    ) -> Estimate:
        from scipy.special import ndtri

        function = partial(self._with_slopes, fn or (lambda t, y, p: y), spread)
        values = np.broadcast_to(spread.centre, (len(self.times), len(spread.centre)))
        compiled = Compiled(function, system, self.times[0], self.means[0], values[0])
        found, (in_state, in_values) = compiled.each(self.times, self.means, values)
        known = spread.is_known
        covariance = spread.covariance[np.ix_(known, known)]
        # The path itself rests on every parameter, so one that is not identified spoils it all.
        is_lost = np.isinf(np.diag(spread.covariance)).any()
        is_open = ~known & (spread.low < spread.high)

        def stderr(by_state: np.ndarray, by_values: np.ndarray) -> np.ndarray:
            by_known = by_values[..., known]
            variance = np.einsum("t...i,tij,t...j->t...", by_state, self.covariances, by_state)
            crossed = self.crossed[..., known]
            variance += 2 * np.einsum("t...i,tij,t...j->t...", by_state, crossed, by_known)
            variance += np.einsum("...i,ij,...j->...", by_known, covariance, by_known)
            is_unknown = is_lost | (by_values[..., is_open] != 0).any(-1)
            return np.where(is_unknown, np.nan, np.sqrt(np.maximum(variance, 0)))

        errors = jax.tree.map(stderr, in_state, in_values)
        reach = ndtri((1 + level) / 2)
        end = lambda way: jax.tree.map(lambda x, error: x + way * reach * error, found, errors)
        return Estimate(found, errors, end(-1), end(1))

    def _with_slopes(
        self, fn: Observe, spread: Spread, system: System, t: jax.Array, *point: jax.Array
    ) -> tuple[PyTree, tuple[PyTree, PyTree]]:
        def function(y: jax.Array, values: jax.Array) -> PyTree:
            params = system.params | spread.free.named(values)
            found = call_user(fn, "fn", t, self.layout.unflatten(y), params)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), found)

        slopes = jax.jacfwd(function, 0)(*point), jax.jacfwd(function, 1)(*point)
        return function(*point), slopes
