"""A look for other peaks of the likelihood, along each axis through the best that is known.

A period or a phase gives many narrow peaks, and descents from a few starts may all miss the best.
"""

import numpy as np

from impulsive._policy.box import Box
from impulsive._policy.fitting.state_space.differences import Costs

_FEWEST, _MOST = 12, 1536  # intervals on an axis
_RESOLVED = 10  # points for each dip
_DIP = 0.1  # in the cost; a shallower one may be the error of a rough search for the path


def other_dips(costs: Costs, box: Box, z: np.ndarray, count: int) -> list[np.ndarray]:
    """The `count` lowest points of the cost that a ridge parts from `z`, the lowest first."""
    axes = np.flatnonzero((box.z_low < box.z_high) & np.isfinite(box.z_high - box.z_low))
    found = [dip for axis in axes.tolist() for dip in _along(costs, box, z, axis)]
    return [point for _, point in sorted(found, key=lambda dip: dip[0])[:count]]


def _along(costs: Costs, box: Box, z: np.ndarray, axis: int) -> list[tuple[float, np.ndarray]]:
    """The grid is halved until that shows no more dips, and it has several points for each."""
    points_at = lambda places: np.where(np.arange(len(z)) == axis, places[:, None], z)
    known: dict[float, float] = {}
    low, high = box.z_low[axis], box.z_high[axis]
    intervals, earlier = _FEWEST, 0
    while True:
        grid = low + np.arange(intervals + 1) / intervals * (high - low)
        new = np.setdiff1d(np.append(grid, z[axis]), list(known))
        known |= dict(zip(new, costs(points_at(new)), strict=True))
        places = np.array([place for place in sorted(known) if np.isfinite(known[place])])
        levels = np.array([known[place] for place in places])
        dips = _dips(levels)
        dips = dips[places[dips] != z[axis]]
        is_resolved = len(dips) <= earlier and _RESOLVED * len(dips) <= intervals
        if is_resolved or intervals >= _MOST:
            return list(zip(levels[dips], points_at(places[dips]), strict=True))
        intervals, earlier = 2 * intervals, len(dips)


def _dips(levels: np.ndarray) -> np.ndarray:
    """Their places. One may be at a bound."""
    walls = np.pad(levels, 1, constant_values=np.inf)
    beside = np.array([walls[:-2], walls[2:]])
    highest = np.where(np.isfinite(beside), beside, -np.inf).max(0)
    return np.flatnonzero((levels < beside.min(0)) & (levels + _DIP < highest))
