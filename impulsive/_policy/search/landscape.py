"""The objective and constraints over the unit box: scaled, and turned so that lower is better."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, one_real
from impulsive._core.system import System
from impulsive._policy.box import Box, Free
from impulsive._policy.objective import Evaluator, Function, call_traced

FEASIBLE = 1e-8  # how far below zero a scaled constraint may be
# With more parameters than this, gradients are reversed, and no search can do without them.
FEW = 12
_PENALTY = 1e4  # on a violation, for searches that know nothing of constraints


@dataclass(frozen=True, eq=False)
class Sample:
    """At one point: the objective, each constraint, each equality, and each equality negated."""

    z: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    @cached_property
    def failed(self) -> bool:
        return not (np.isfinite(self.values).all() and np.isfinite(self.gradients).all())

    @property
    def violation(self) -> float:
        return float(-self.values[1:].min(initial=0)) if len(self.values) > 1 else 0.0

    @cached_property
    def rank(self) -> tuple[float, float]:
        """Lower is better: feasibility first."""
        if self.failed:
            return np.inf, np.inf
        return max(self.violation - FEASIBLE, 0), float(self.values[0])

    @property
    def leads_nowhere(self) -> bool:
        return self.failed or not self.gradients[0].any()

    def is_clearly_better(self, other: "Sample", margin: float = 1e-8) -> bool:
        return self.rank < (other.rank[0] * (1 - 1e-3), other.rank[1] - margin)


def best_of(*samples: Sample) -> Sample:
    return min(samples, key=lambda sample: sample.rank)


class Landscape:
    def __init__(
        self,
        sign: int,
        box: Box,
        objective: Function,
        constraints: Sequence[Function],
        equalities: Sequence[Function],
    ) -> None:
        self.sign, self.box = sign, box
        counts: list[list[int]] = []
        self._rows = partial(rows_of, box.free, objective, constraints, equalities, counts)
        self._example = box.system, box.values(box.z_start)
        self._with_slopes = Evaluator(partial(_with_slopes, self._rows), *self._example)
        *sizes, self.equality_count = counts[-1]
        # Of each row of the constraints: its function, that one's position, and its own entry.
        self.constraint_rows = [
            (function, i, entry if size > 1 else None)
            for i, (function, size) in enumerate(zip(constraints, sizes, strict=True))
            for entry in range(size)
        ]
        self.scale: Any = np.ones(1)

    def sample(self, z: np.ndarray) -> Sample:
        z = self.box.clipped(z)
        return Sample(z, *self._scaled(z, *self._with_slopes(self.box.values(z))))

    def samples(self, zs: np.ndarray) -> list[Sample]:
        zs = self.box.clipped(zs)
        found = self._with_slopes.each(self.box.values(zs), in_lanes=False)
        return list(map(Sample, zs, *self._scaled(zs, *found)))

    def costs(self, zs: np.ndarray) -> np.ndarray:
        """The objective plus a penalty for violations, without gradients. Failure is infinite."""
        values = self._alone.each(self.box.values(self.box.clipped(zs)), in_lanes=True) / self.scale
        with np.errstate(invalid="ignore"):
            costs = self.sign * values[:, 0] - _PENALTY * values[:, 1:].min(1, initial=0)
        return np.where(np.isfinite(costs), costs, np.inf)

    def rescale(self, samples: list[Sample]) -> list[Sample]:
        """Make each row, and its changes, about 1 among the better of these samples."""
        better = sorted(samples, key=lambda s: (s.violation > 0, s.values[0]))
        sizes = np.array([np.abs(s.gradients).max(1) for s in better[: max(len(samples) // 4, 1)]])
        wider = np.array(
            [np.maximum(np.abs(s.gradients).max(1), np.abs(s.values)) for s in samples]
        )
        typical = lambda column: np.median(column[column > 0]) if (column > 0).any() else 0.0
        pairs = zip(sizes.T, wider.T, strict=True)
        self.scale = scale = np.array([typical(a) or typical(b) or 1.0 for a, b in pairs])
        return [Sample(s.z, s.values / scale, s.gradients / scale[:, None]) for s in samples]

    def value_of(self, sample: Sample) -> float:
        return float(self.sign * sample.values[0] * self.scale[0])

    @cached_property
    def _alone(self) -> Evaluator:
        return Evaluator(lambda *given: self._rows(*given)[1], *self._example)

    def _scaled(
        self, z: np.ndarray, gradients: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and gradients of one point, or of many, as a `Sample` holds them."""
        gradients, values = gradients * self.box.slopes(z)[..., None, :], values.astype(float)
        gradients[..., 0, :] *= self.sign
        values[..., 0] *= self.sign
        if values.shape[-1] > 1:  # a constraint that holds by an infinite margin has nothing to say
            roomy = (values == np.inf) & (np.arange(values.shape[-1]) > 0)
            gradients[roomy], values[roomy] = 0, 1e30
        return values / self.scale, gradients / self.scale[:, None]


def rows_of(
    free: Free,
    objective: Function,
    constraints: Any,
    equalities: Any,
    counts: list[list[int]],
    system: System,
    values: Array,
) -> tuple[Array, tuple[Array, Array]]:
    trial, troubles = system.replace(**free.named(values)), []

    def call(function: Function, what: str) -> Any:
        value, trouble = call_traced(function, trial, what)
        troubles.append(trouble)
        return value

    rows = [one_real(call(objective, "the objective"), "the objective")[None]]
    for i, constraint in enumerate(constraints):
        rows.append(_numbers(call(constraint, f"constraint {i}"), f"Constraint {i}", ">="))
    zeros = [
        _numbers(call(f, f"equality {i}"), f"Equality {i}", "==") for i, f in enumerate(equalities)
    ]
    counts.append([*map(len, rows[1:]), sum(map(len, zeros))])
    found = jnp.concatenate([*rows, *zeros, *(-row for row in zeros)])
    failed, needs = (reduce(operator.or_, column) for column in zip(*troubles, strict=True))
    return found, (jnp.where(failed, jnp.nan, found), needs)


def _with_slopes(rows: Any, system: System, values: Array) -> Any:
    jacobian = jax.jacfwd if len(values) <= FEW else jax.jacrev
    gradients, (found, needs) = jacobian(partial(rows, system), has_aux=True)(values)
    return (gradients, found), needs


def _numbers(value: Any, what: str, relation: str) -> Array:
    value = jnp.asarray(value).ravel()
    if value.dtype == bool:
        raise TypeError(
            f"{what} returned True or False. Return a number that is {relation} 0 where it holds: "
            f"stock - floor, not stock {relation} floor."
        )
    return jnp.where(value.imag == 0, value.real, jnp.nan).astype(float)
