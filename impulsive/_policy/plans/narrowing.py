"""Nearer bounds for a control whose range is far wider than the plan needs.

The optimiser's tolerances go by the range, so such a control is at first found only roughly.
"""

import numpy as np

from impulsive._policy.box import Box
from impulsive._policy.plans.draft import Draft
from impulsive._policy.plans.problem import Problem, Request

_SLIVER = 1e-3  # of the range
_ROOM = 30  # times the control's largest size


def narrowed(problem: Problem, draft: Draft) -> Request | None:
    """The same request with such bounds, or None if no control needs them."""
    box, request = problem.box, problem.request
    sizes = _largest_sizes(problem, draft)
    widths = np.where(box.is_log, box.high - box.low, box.width)
    is_sliver = (sizes > 0) & (sizes < _SLIVER * widths)
    if not is_sliver.any():
        return None
    reach = np.where(is_sliver, _ROOM * sizes, np.inf)
    low, high = np.maximum(box.low, -reach), np.minimum(box.high, reach)
    lows, highs = box.free.named(low), box.free.named(high)
    return request._replace(controls={name: (lows[name], highs[name]) for name in request.controls})


def presses_on_new_bounds(problem: Problem, draft: Draft, original: Request) -> bool:
    box, given = problem.box, Box(original.system, {**original.controls, **original.constants})
    sizes = _largest_sizes(problem, draft)
    reach = np.minimum(
        np.where(box.high < given.high, box.high, np.inf),
        np.where(box.low > given.low, -box.low, np.inf),
    )
    return bool((sizes > reach / 2).any())


def _largest_sizes(problem: Problem, draft: Draft) -> np.ndarray:
    """For each entry of the box. A constant's is 0."""
    stages, sizes = draft.stages, np.zeros(len(problem.box))
    sizes[problem.flowing.places] = np.abs(stages.flowing).max((0, 2))
    np.maximum.at(sizes, problem.pulsed.places, np.abs(stages.pulsed).max(0))
    return sizes
