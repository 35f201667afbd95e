"""The state given all the data, from the particles' ancestors (Kitagawa, J. Comput. Graph. Stat. 5,
1996).

Resampling thins the ancestors, so a time stops learning from later data once few of them are left.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from impulsive._policy.fitting.state_space.filter import Update

_FEWEST, _SHARE = 300, 0.02  # effective ancestors: 300 give a spread to 4 %; or this share of few
_USABLE = 10  # with fewer, their spread means nothing


class Moments(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    ends: np.ndarray  # of the 95 % interval

    @property
    def is_log(self) -> np.ndarray:
        """Whether the interval is more even about the mean in logs than it is itself."""
        low, high = np.moveaxis(self.ends, -2, 0)
        with np.errstate(all="ignore"):
            plain = np.abs(high + low - 2 * self.mean) / (high - low)
            in_logs = np.abs(np.log(high * low / self.mean**2)) / np.log(high / low)
        return (low > 0) & (in_logs < plain)


class _Open(NamedTuple):
    states: np.ndarray
    ancestors: np.ndarray  # of each present particle
    weights: np.ndarray  # of the states, by the data so far


def smoothed_states(updates: Iterable[Update]) -> Moments:
    """With the times on the first axis of each."""
    learning: dict[int, _Open] = {}
    done: dict[int, Moments] = {}
    for i, update in enumerate(updates):
        count = len(update.weights)
        for time, (states, ancestors, weights) in list(learning.items()):
            new = np.bincount(ancestors, update.weights, count)
            if new @ new * min(_FEWEST, _SHARE * count) > 1:
                done[time] = _surer(states, weights, new)
                del learning[time]
            else:
                learning[time] = _Open(states, ancestors[update.parents], new)
        learning[i] = _Open(update.moved.states, update.parents, update.weights)
    done |= {time: _moments(last.states, last.weights) for time, last in learning.items()}
    return Moments(*map(np.array, zip(*(done[time] for time in sorted(done)), strict=True)))


def _surer(states: np.ndarray, weights: np.ndarray, thinned: np.ndarray) -> Moments:
    """The observation that thins them may say much. It counts if it moves them more than chance."""
    before, after = _moments(states, weights), _moments(states, thinned)
    effective = 1 / (thinned @ thinned)
    is_moved = (after.mean - before.mean) ** 2 > 4 * np.diag(before.covariance) / effective
    return after if effective > _USABLE and is_moved.any() else before


def _moments(states: np.ndarray, weights: np.ndarray) -> Moments:
    states, weights = states[weights > 0], weights[weights > 0]
    mean = weights @ states
    covariance = (states - mean).T * weights @ (states - mean)
    order = np.argsort(states, axis=0)
    shares = np.cumsum(weights[order], axis=0)
    ranks = np.array([(shares >= share).argmax(0) for share in (0.025, 0.975)])
    ends = np.take_along_axis(states, np.take_along_axis(order, ranks, 0), 0)
    return Moments(mean, covariance, ends)
