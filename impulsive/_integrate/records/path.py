"""The state at any time of a plain solve, from the steps that it took."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import as_real, is_plain
from impulsive._core.solution import Greatest
from impulsive._integrate.chance.samples import COLUMNS_SINCE_VERSION_3, seen_at
from impulsive._integrate.checks import check_within, instant
from impulsive._integrate.jumps.saltation import with_integrals
from impulsive._integrate.problem import KEPT_SPECS, Inputs, Periodic, Problem, Settings, SolveSpec
from impulsive._integrate.records import traced
from impulsive._integrate.records.rows import Node
from impulsive._integrate.steps.stepper import step_from
from impulsive._tracing import recall

_BLOCK_NUMBERS = 4096  # handed to the compiled code at once, in a block of one shape


@dataclass(frozen=True, eq=False)
class Path:
    """The nodes of a solve or of a stretch of it: its steps, and both sides of each jump."""

    spec: SolveSpec
    inputs: Inputs
    settings: Settings
    ts: np.ndarray
    nodes: np.ndarray  # as `rows.Node` lays them out
    version: int | None = 3  # of the stored form, which says what modes they have

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "plan" in fields:  # as in versions 1 and 2 of the stored form
            fields["spec"] = fields.pop("plan")
            fields["version"] = None  # their models may not be whole yet, to tell which
        vars(self).update(fields)

    def evaluate(self, t: ArrayLike | Greatest, side: str) -> Any:
        if isinstance(t, Greatest) or not is_plain(t):
            return traced.evaluate(self.spec, self.inputs, self.settings, t, side)
        times = as_real(t)
        check_within(times, self.inputs.t0, self.inputs.t1, "t")
        ys = self.at(times.ravel(), side == "left")
        return self.spec.model.layout.unflatten(ys.reshape(times.shape + ys.shape[1:]))

    @property
    def _spec_of_nodes(self) -> SolveSpec:
        model = self.spec.model.as_in_version(self.version or 2)
        if self.version is None and model.switches and not (model.is_random or model.has_lags):
            is_version_2 = self.nodes.shape[1] == model.layout.size + model.switches.packed_size
            model = model if is_version_2 else self.spec.model.as_in_version(1)
        return self.spec._replace(model=model)

    def _in_todays_form(self, which: np.ndarray) -> np.ndarray:
        """Those nodes. Earlier versions kept no place in the Brownian tree, which zeros say."""
        if self.version is not None or not self.spec.model.noise:
            return self.nodes[which]
        model = self._spec_of_nodes.model
        modes = model.switches.packed_size if model.switches else 0
        column = model.layout.size + modes + 3 + 2 * model.noises
        return np.insert(self.nodes[which], [column] * COLUMNS_SINCE_VERSION_3, 0, axis=1)

    def instant(self, t: np.ndarray) -> np.ndarray:
        starts = [x.start for x in self.inputs.schedules if isinstance(x, Periodic)]
        return instant(t, min([self.inputs.t0, *starts]))

    def at(self, times: np.ndarray, left: bool) -> np.ndarray:
        """The flat states at `times`, each by a step from the node before; NaN past the last."""
        near = self.instant(times)
        node = np.searchsorted(self.ts, times + near, side="right") - 1
        if left:
            node = np.minimum(node, np.searchsorted(self.ts, times - near))
        node = np.maximum(node, 0)
        size = self.spec.model.layout.size
        ys = self.nodes[node, :size]
        has_a_step = node < len(self.ts) - 1
        is_between = times - self.ts[node] > near
        if self.spec.model.noise:  # a node may have all the noise of its splitting step
            is_between |= has_a_step
        ys[is_between] = np.nan

        wanted = np.flatnonzero(is_between & has_a_step)
        width = 2 + self._in_todays_form(node[:0]).shape[1]
        rows = max(16, _BLOCK_NUMBERS // width)
        for start in range(0, len(wanted), rows):
            some = wanted[start : start + rows]
            block = np.zeros((rows, width), ys.dtype)
            columns = self.ts[node[some]], times[some], self._in_todays_form(node[some])
            block[: len(some)] = np.column_stack(columns)
            stepped = _stepper(self._spec_of_nodes)(self.inputs, self.settings, block, len(some))
            ys[some] = stepped[: len(some), 2 : 2 + size]
        return ys


@lru_cache(maxsize=KEPT_SPECS)
def _stepper(spec: SolveSpec) -> Kernel:
    return Kernel(partial(_step_rows, spec))


def _step_rows(
    spec: SolveSpec, inputs: Inputs, settings: Settings, block: Array, count: Array
) -> Array:
    """Each row is a node's time, the time wanted and the node, whose state is stepped there."""
    problem = Problem.of(spec, inputs, settings)

    def step_row(i: Array, block: Array) -> Array:
        row = block[i]
        start, time = row[0], row[1]
        node = Node.unpacked(problem, row[2:])
        if node.curve is not None:
            y = recall.state_on(node.curve, time)
        else:
            y = with_integrals(problem, node.y)
            y = problem.state(step_from(problem.at(node.modes), start, time, inputs, y).y)
        if node.neighbours is not None:
            y = seen_at(problem.at(node.modes), inputs, jnp.zeros(0, int), node.neighbours, time, y)
        row = jnp.concatenate([row[:2], y, row[2 + len(y) :]])
        return lax.dynamic_update_index_in_dim(block, row, i, 0)

    return lax.fori_loop(0, count, step_row, block)
