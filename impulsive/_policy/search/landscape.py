"""The objective and constraints over the unit box: scaled, and turned so that lower is better."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from impulsive._policy.box import Box
from impulsive._policy.objective import Evaluator, Function
from impulsive._policy.search.rows import FEW, Rows

FEASIBLE = 1e-8  # how far below zero a scaled constraint may be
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
        searched: Collection[str] | None = None,
    ) -> None:
        """`searched` names the parameters that the search chose, if the box has more."""
        self.sign, self.box = sign, box
        self.every = lambda system: [f(system) for f in (objective, *constraints, *equalities)]
        size = len(box) if searched is None else int((box.owners < len(searched)).sum())
        self._rows = Rows(box.free, objective, constraints, equalities, is_spread=size > FEW)
        self._example = box.system, box.values(box.z_start)
        self._with_slopes = Evaluator(self._rows.with_slopes, *self._example)
        self.sizes, self.shapes = self._rows.sizes[1:], self._rows.shapes[1:]
        self.equality_count = sum(self.sizes[len(constraints) :])
        # Of each row of the constraints: its function, that one's position, and its own entry.
        self.constraint_rows = [
            (function, i, entry if math.prod(self.shapes[i]) > 1 else None)
            for i, function in enumerate(constraints)
            for entry in range(self.sizes[i])
        ]
        # Whether a point's gradients take so many solves that they are found only where needed.
        self.is_dear = min(len(box), sum(self.sizes)) > FEW
        self.scale: Any = np.ones(1)

    def sample(self, z: np.ndarray) -> Sample:
        z = self.box.clipped(z)
        return Sample(z, *self._scaled(z, *self._with_slopes(self.box.values(z))))

    def samples(self, zs: np.ndarray) -> list[Sample]:
        zs = self.box.clipped(zs)
        found = self._with_slopes.each(self.box.values(zs), in_lanes=False)
        return list(map(Sample, zs, *self._scaled(zs, *found)))

    def glances(self, zs: np.ndarray) -> list[Sample]:
        """Samples that are good only for ranking: their gradients are zeros."""
        zs = self.box.clipped(zs)
        values = self._alone.each(self.box.values(zs), in_lanes=True)
        gradients = np.zeros((*values.shape, len(self.box)))
        return list(map(Sample, zs, *self._scaled(zs, gradients, values)))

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
