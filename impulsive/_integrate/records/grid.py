"""Times that resolve a solve, in an array of fixed shape: the ends of its steps."""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._compile.kernel import Kernel
from impulsive._integrate import loop
from impulsive._integrate.carry import first_carry
from impulsive._integrate.problem import KEPT_SPECS, Inputs, Problem, Settings, SolveSpec

_LENGTH = 1024


class _Grid(NamedTuple):
    times: Array
    stride: Array  # steps from each of them to the next


def step_times(spec: SolveSpec, inputs: Inputs, settings: Settings) -> Array:
    """Sorted, from t0, and padded with the last. Of too many, every second or fourth is kept."""
    return _kernel(spec)(*lax.stop_gradient((inputs, settings)))


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(spec: SolveSpec) -> Kernel:
    like = lambda inputs, _: jax.ShapeDtypeStruct((_LENGTH,), inputs.t0.dtype)
    return Kernel(partial(_run, spec), None if spec.model.has_effects else like)


def _run(spec: SolveSpec, inputs: Inputs, settings: Settings) -> Array:
    def keep(grid: _Grid, turn: loop.Turn) -> _Grid:
        is_full = turn.end.steps >= grid.stride * (_LENGTH - 1)
        thinned = lambda grid: _Grid(jnp.tile(grid.times[::2], 2), 2 * grid.stride)
        times, stride = lax.cond(is_full, thinned, lambda grid: grid, grid)
        place = (turn.end.steps + stride - 1) // stride
        return _Grid(lax.dynamic_update_index_in_dim(times, turn.end.t, place, 0), stride)

    problem = Problem.of(spec, inputs, settings)
    first = _Grid(jnp.full(_LENGTH, inputs.t0), jnp.ones((), int))
    carry, grid = loop.run(problem, first_carry(problem), first, keep)
    return jnp.where(jnp.arange(_LENGTH) * grid.stride < carry.steps, grid.times, carry.t)
