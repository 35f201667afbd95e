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
from impulsive._policy.box import Free
from impulsive._policy.fitting.spread import Spread
from impulsive._tracing.compiled import Compiled
from impulsive._tracing.mistakes import call_user
from impulsive._tracing.smoothness import MOVED, RANDOM, Walk

Observe = Callable[[jax.Array, PyTree, PyTree], PyTree]


class Paths(NamedTuple):
    layout: Layout
    times: np.ndarray
    means: np.ndarray  # (time, component)
    covariances: np.ndarray  # (time, component, component), with the parameters' share
    crossed: np.ndarray  # (time, component, free value): the covariance of the two
    is_log: np.ndarray | bool = False  # (time, component): whether it is lognormal

    def estimate(
        self, fn: Observe | None, system: System, spread: Spread, level: float
    ) -> Estimate:
        from scipy.special import ndtri

        known = spread.is_known
        covariance = np.where(np.outer(known, known), spread.covariance, 0)
        slopes = self.slopes_of(fn, system, spread.free, spread.centre)
        is_open = ~known & (spread.low < spread.high)
        found, errors = self.linearised(slopes, spread.centre, covariance, is_open)
        # The path itself rests on every parameter, so one that is not identified spoils it all.
        if np.isinf(np.diag(spread.covariance)).any():
            errors = jax.tree.map(lambda error: np.nan * error, errors)
        reach = ndtri((1 + level) / 2)
        return Estimate(found, errors, *self._ends(slopes, spread.centre, errors, reach))

    def _ends(
        self, slopes: Callable[..., PyTree], values: np.ndarray, errors: PyTree, reach: float
    ) -> tuple[PyTree, PyTree]:
        """Each number is read at the state that the linear model finds likeliest at that end.

        So the interval of exp(y), or of a lognormal stock, is uneven and stays above 0.
        """
        rows = np.broadcast_to(values, (len(self.times), len(values)))
        found, (in_state, in_values) = slopes(self.times, self.means, rows)
        centres, by_state, by_values = _entries(found, 0), *map(_entries, (in_state, in_values))
        ends = np.empty((2, *centres.shape))
        for i, error in enumerate(_entries(errors, 0)):
            pull = np.einsum("tij,tj->ti", self.covariances, by_state[i])
            pull += np.einsum("tij,tj->ti", self.crossed, by_values[i])
            direction = pull / np.where(error > 0, error, np.inf)[:, None]
            parameters_share = error - (by_state[i] * direction).sum(1)
            for side, way in enumerate((-reach, reach)):
                there = centres[i]
                if direction.any():
                    states = moved(self.means, way * direction, self.is_log)
                    there = _entries(slopes(self.times, states, rows)[0], 0)[i]
                ends[side, i] = there + way * parameters_share
        low, high = np.minimum(ends.min(0), centres), np.maximum(ends.max(0), centres)
        return _shaped(low, found), _shaped(high, found)

    def slopes_of(
        self, fn: Observe | None, system: System, free: Free, values: np.ndarray
    ) -> Callable[..., PyTree]:
        """`fn` and its slopes, for rows of times, states and free values."""
        function = partial(self._with_slopes, fn or (lambda t, y, p: y), free)
        return Compiled(function, system, self.times[0], self.means[0], values).each

    def linearised(
        self,
        slopes: Callable[..., PyTree],
        values: np.ndarray,
        covariance: np.ndarray,
        is_open: np.ndarray | None = None,
    ) -> tuple[PyTree, PyTree]:
        """The function and its errors, which are NaN if it reads a value that `is_open`."""
        rows = np.broadcast_to(values, (len(self.times), len(values)))
        found, (in_state, in_values) = slopes(self.times, self.means, rows)

        def stderr(by_state: np.ndarray, by_values: np.ndarray) -> np.ndarray:
            variance = np.einsum("t...i,tij,t...j->t...", by_state, self.covariances, by_state)
            variance += 2 * np.einsum("t...i,tij,t...j->t...", by_state, self.crossed, by_values)
            variance += np.einsum("...i,ij,...j->...", by_values, covariance, by_values)
            is_unknown = is_open is not None and (by_values[..., is_open] != 0).any(-1)
            return np.where(is_unknown, np.nan, np.sqrt(np.maximum(variance, 0)))

        return found, jax.tree.map(stderr, in_state, in_values)

    def _with_slopes(
        self, fn: Observe, free: Free, system: System, t: jax.Array, *point: jax.Array
    ) -> tuple[PyTree, tuple[PyTree, PyTree]]:
        def function(y: jax.Array, values: jax.Array) -> PyTree:
            params = system.params | free.named(values)
            found = call_user(fn, "fn", t, self.layout.unflatten(y), params)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), found)

        walk = Walk(1)
        walk.through(jax.make_jaxpr(function)(*point), [RANDOM | MOVED] * 2)
        if walk.has_step:
            raise ValueError(
                "fn is a yes or no, or steps, and an error from slopes would be 0 for it. Estimate "
                "the smooth quantity, such as log(x / limit), and see whether its interval holds 0."
            )
        slopes = jax.jacfwd(function, 0)(*point), jax.jacfwd(function, 1)(*point)
        return function(*point), slopes


def moved(means: np.ndarray, moves: np.ndarray, is_log: np.ndarray | bool) -> np.ndarray:
    """Where moves of the first order lead. What is lognormal moves in its log."""
    with np.errstate(all="ignore"):
        return np.where(is_log, means * np.exp(moves / means), means + moves)


def _entries(tree: PyTree, slope_axes: int = 1) -> np.ndarray:
    """Of a function at each time, or of its slopes, with an axis of all its numbers first."""
    flat = lambda x: x.reshape(len(x), -1, *x.shape[x.ndim - slope_axes :])
    return np.concatenate([flat(leaf) for leaf in jax.tree.leaves(tree)], 1).swapaxes(0, 1)


def _shaped(entries: np.ndarray, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(entries, np.cumsum([leaf[0].size for leaf in leaves])[:-1])
    shaped = [part.T.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)
