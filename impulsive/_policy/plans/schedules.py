"""When a jump is due, as a function of the parameters."""

from types import ModuleType
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from impulsive._core.system import Jump, unknown_name
from impulsive._core.triggers import At, Every

NONE = -1  # in place of a jump, or of a firing's k


def due(jump: Jump, params: dict[str, Any], k: ArrayLike, xp: ModuleType = np) -> Any:
    """The time of the effect of firing `k`. For a guard it is the delay alone."""
    trigger, delay = jump.trigger, _look_up(jump.delay, params, xp).reshape(())
    if isinstance(trigger, Every):
        period = _look_up(trigger.period, params, xp).reshape(())
        start = period if trigger.start is None else _look_up(trigger.start, params, xp).reshape(())
        return start + k * period + delay
    if isinstance(trigger, At) and (times := _look_up(trigger.times, params, xp).ravel()).size:
        return times[k] + delay
    return delay + 0 * k


def next_after(jump: Jump, params: dict[str, Any], t: float) -> int:
    """The k of a schedule's first firing after `t`, if there is one."""
    trigger = jump.trigger
    if isinstance(trigger, Every):
        first, second = due(jump, params, np.arange(2))
        k = max(int(np.floor((t - first) / (second - first))) + 1, 0)
        return k if trigger.count is None or k < trigger.count else NONE
    if isinstance(trigger, At):
        times = due(jump, params, np.arange(_look_up(trigger.times, params, np).size))
        later = np.flatnonzero((times > t) & np.isfinite(times))
        return int(later[times[later].argmin()]) if len(later) else NONE
    return NONE


def _look_up(value: Any, params: dict[str, Any], xp: ModuleType) -> Any:
    if isinstance(value, str):
        if value not in params:
            raise ValueError(f"In a trigger: {unknown_name(value, params)}")
        return xp.asarray(params[value], float)
    return xp.asarray(value(params) if callable(value) else value, float)
