"""The state at any time of a plain solve, from the steps that it took."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import Array, PyTree, as_real, is_plain
from impulsive._integrate.chance import kicks
from impulsive._integrate.checks import check_within, instant
from impulsive._integrate.jumps.motion import with_integrals
from impulsive._integrate.problem import KEPT_SPECS, Inputs, Periodic, Problem, Settings, SolveSpec
from impulsive._integrate.records import traced
from impulsive._integrate.steps.stepper import step_from
from impulsive._tracing import recall

_BLOCK_NUMBERS = 4096


@dataclass(frozen=True, eq=False)
class Path:
    """The nodes of a solve or of a stretch of it: its steps, and both sides of each jump."""

    plan: SolveSpec
    inputs: Inputs
    settings: Settings
    ts: np.ndarray
    nodes: np.ndarray  # the state, and then any modes, cells of noise, curve and draws

    def evaluate(self, t: Any, side: str) -> PyTree:
        if not is_plain(t):
            return traced.evaluate(self.plan, self.inputs, self.settings, t, side)
        t = as_real(t)
        check_within(t, self.inputs.t0, self.inputs.t1, "t")
        ys = self.at(t.ravel(), side == "left")
        return self.plan.model.layout.unflatten(ys.reshape(t.shape + ys.shape[1:]))

    def instant(self, t: Array) -> Array:
        starts = [s.start for s in self.inputs.schedules if isinstance(s, Periodic)]
        return instant(t, min([self.inputs.t0, *starts]))

    def at(self, times: np.ndarray, left: bool) -> np.ndarray:
        """The flat states at `times`, each by a step from the node before; NaN past the last."""
        near = self.instant(times)
        node = np.searchsorted(self.ts, times + near, side="right") - 1
        if left:
            node = np.minimum(node, np.searchsorted(self.ts, times - near))
        node = np.maximum(node, 0)
        size, width = self.plan.model.layout.size, 2 + self.nodes.shape[1]
        ys = self.nodes[node, :size]
        between = times - self.ts[node] > near
        if self.plan.model.noise:  # a node may be just past a kick
            between |= node < len(self.ts) - 1
        ys[between] = np.nan
        todo = np.flatnonzero(between & (node < len(self.ts) - 1))
        rows = max(16, _BLOCK_NUMBERS // width)
        for start in range(0, len(todo), rows):
            some = todo[start : start + rows]
            block = np.zeros((rows, width), ys.dtype)
            block[: len(some)] = np.column_stack(
                [self.ts[node[some]], times[some], self.nodes[node[some]]]
            )
            stepped = _stepper(self.plan)(self.inputs, self.settings, block, len(some))
            ys[some] = stepped[: len(some), 2 : 2 + size]
        return ys


@lru_cache(maxsize=KEPT_SPECS)
def _stepper(plan: SolveSpec) -> Kernel:
    return Kernel(partial(_step_rows, plan))


def _step_rows(
    plan: SolveSpec, inputs: Inputs, settings: Settings, block: Array, count: Array
) -> Array:
    """Each row is a node's time, the time wanted and the node, whose state is stepped there."""
    switches = plan.model.switches
    width = block.shape[1] - 2 - plan.model.layout.size
    if switches and switches.packed_size != width and not (plan.model.is_random or plan.model.room):
        plan = plan._replace(model=plan.model.as_in_version_1)
    problem = Problem.of(plan, inputs, settings, order=0)

    def step_row(i: Array, block: Array) -> Array:
        times, y, rest = jnp.split(block[i], [2, 2 + plan.model.layout.size])
        modes, cells = jnp.split(rest, [problem.switches.packed_size if problem.switches else 0])
        own = problem.at(problem.switches.unpacked(modes) if problem.switches else None)
        if plan.model.room:
            end = len(rest) - plan.model.draw_size
            y = recall.state_on(rest[end - recall.row_width(len(y)) : end], times[1])
        else:
            y = problem.state(
                step_from(own, times[0], times[1], inputs, with_integrals(problem, y))
            )
        if plan.model.noise:
            around = kicks.Around.unpacked(cells, plan.model.noises)
            y = kicks.seen_at(problem, inputs, None, around, times[1], y)
        return lax.dynamic_update_index_in_dim(block, jnp.concatenate([times, y, rest]), i, 0)

    return lax.fori_loop(0, count, step_row, block)
