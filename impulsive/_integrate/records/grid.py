"""Times that resolve a solve, in an array of fixed shape: the ends of its steps."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import Array
from impulsive._integrate import loop
from impulsive._integrate.carry import first_carry
from impulsive._integrate.problem import KEPT_SPECS, Inputs, Problem, Settings, SolveSpec

_ROOM = 1024


def step_times(plan: SolveSpec, inputs: Inputs, settings: Settings) -> Array:
    """Sorted, from t0, and padded with the last. Of more than there is room for, every second or
    fourth is kept, and so on.
    """
    return _kernel(plan)(*lax.stop_gradient((inputs, settings)))


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(plan: SolveSpec) -> Kernel:
    like = lambda inputs, _: jax.ShapeDtypeStruct((_ROOM,), inputs.t0.dtype)
    return Kernel(partial(_run, plan), None if plan.model.has_effects else like)


def _run(plan: SolveSpec, inputs: Inputs, settings: Settings) -> Array:
    def keep(record: Any, turn: loop.Turn) -> Any:
        times, stride = record
        is_full = turn.end.steps >= stride * (_ROOM - 1)
        halved = lambda: (jnp.tile(times[::2], 2), 2 * stride)
        times, stride = lax.cond(is_full, halved, lambda: record)
        place = (turn.end.steps + stride - 1) // stride
        return lax.dynamic_update_index_in_dim(times, turn.end.t, place, 0), stride

    problem = Problem.of(plan, inputs, settings, order=0)
    first = jnp.full(_ROOM, inputs.t0), jnp.ones((), int)
    carry, (times, stride) = loop.run(problem, first_carry(problem), first, keep)
    return jnp.where(jnp.arange(_ROOM) * stride < carry.steps, times, carry.t)
