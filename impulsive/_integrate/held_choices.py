"""The choice that a rule holds at the start of a solve, which the user's state does not show."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import is_traced
from impulsive._core.solution import Solution
from impulsive._core.state import Layout, flatten_state
from impulsive._core.system import System
from impulsive._core.triggers import Deciding
from impulsive._integrate.problem import Argument
from impulsive._tracing.places import warn_the_user

_KEPT_ENDS = 4096
_NEAR = 1e-9  # of a period, within which two times are one
# For each rule: its choice where each of the latest plain solves ended, so that another can go on.
_ends: WeakKeyDictionary[Any, dict[tuple[float, bytes], float]] = WeakKeyDictionary()


def note_end(system: System, solution: Solution) -> None:
    ends = _ends.setdefault(system._rule, {})
    key = float(solution.t_final), np.asarray(flatten_state(solution.y_final)[0]).tobytes()
    ends[key] = float(solution._stats["held"])
    if len(ends) > _KEPT_ENDS:
        del ends[next(iter(ends))]


def with_a_choice(
    system: System, t0: Argument, flat: Argument, layout: Layout, jump_at_t0: Any
) -> tuple[Argument, Layout]:
    """One more component: the choice's number plus 1, or 0 for the system's own parameters."""
    held = _held(system, t0, flat, jump_at_t0)
    xp: Any = jnp if is_traced((flat, held)) else np
    return xp.append(flat, xp.asarray(held, flat.dtype)), replace(layout, unseen=1)


def _held(system: System, t0: Any, flat: Any, jump_at_t0: Any) -> Any:
    rule = system._rule
    if not is_traced((t0, flat)):
        known = _ends.get(rule, {}).get((float(t0), np.asarray(flat).tobytes()))
        if known is not None:
            return known
    if not is_traced(jump_at_t0) and jump_at_t0:
        return 0.0
    trigger: Any = next(j.trigger for j in system.jumps if isinstance(j.trigger, Deciding))
    periods = (t0 - trigger.start) / trigger.period
    last = (periods + _NEAR) // 1
    if not is_traced(t0) and last < 0:
        return 0.0
    is_as_seen = rule._leaves_the_state and (is_traced(t0) or periods - last < _NEAR)
    if rule._acts_between_decisions and not is_as_seen:
        warn_the_user(
            "This solve goes on after one of the rule's decisions, but the state in which that was "
            "made is not known, so the choice is made from y0. Solve the whole span at once, or go "
            "on from the t_final and y_final of a plain solve."
        )
    choice = rule._decided(jnp.asarray(trigger.start + last * trigger.period), jnp.asarray(flat))
    return jnp.where((last >= 0) & ~jnp.asarray(jump_at_t0, bool), choice, 0.0)
