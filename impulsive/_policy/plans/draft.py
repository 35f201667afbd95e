"""A plan in the making: a mesh of stages, with the state and the controls in each.

A *stage* is a shooting interval, and then at most one jump. The last has no length and no jump, and
stands for the end. A *phase* is a run of stages between two knots that are not `INNER`. A control
is *flowing* if the flow reads it, and *pulsed* if a jump does.
"""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from impulsive._policy.plans import bernstein
from impulsive._policy.plans.schedules import NONE

_STRETCH = 1.25  # which makes an error of the seventh order five times as large


class Ending(IntEnum):
    """What sets the time at which a stage ends."""

    INNER = 0  # it keeps its share of its phase
    JUNCTION = 1  # the optimiser: a control switches there
    FIXED = 2  # a schedule, the span, or a step in the model's forcing
    DUE = 3  # a schedule or a span that moves with the constants
    GUARD = 4
    DELAY = 5  # an earlier crossing of a guard
    TIED = 6  # it has no length: one more jump at the same instant


@dataclass(frozen=True, eq=False)
class Stages:
    """Each field has a row for each stage."""

    start: np.ndarray
    end: np.ndarray
    ending: np.ndarray
    jump: np.ndarray  # which one fires at the end, or NONE
    k: np.ndarray  # of that firing
    timer: np.ndarray  # the jump whose schedule gives the end; one past the last for the span
    state: np.ndarray  # at the start
    flowing: np.ndarray  # (stages, controls, Bernstein coefficients)
    held: np.ndarray  # like `flowing`: -1 or +1 where it is held at its low or high bound
    pulsed: np.ndarray  # (stages, controls): the values for the next firing
    sides: np.ndarray  # (stages, guards): the sign that each must keep, or 0
    error: np.ndarray  # an estimate of what finer controls would gain

    def __len__(self) -> int:
        return len(self.start)

    @property
    def length(self) -> np.ndarray:
        return self.end - self.start

    @property
    def middle(self) -> np.ndarray:
        return (self.start + self.end) / 2

    @property
    def has_length(self) -> np.ndarray:
        return self.ending != Ending.TIED

    @property
    def arc(self) -> np.ndarray:
        """For each stage and control: -1 or +1 if it is held at a bound throughout, or else 0."""
        return self.held[:, :, 1]

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def holding(self, t: np.ndarray, side: Any = "right") -> np.ndarray:
        """The stage in which each time lies. At a knot, the one after all jumps, or before them."""
        if side == "right":
            return np.maximum(np.searchsorted(self.start, t, "right") - 1, 0)
        return np.minimum(np.searchsorted(self.end, t, "left"), len(self) - 1)

    def parts(self, rows: np.ndarray, start: np.ndarray, end: np.ndarray) -> Self:
        """Those stages, narrowed to these times. Each keeps its old `state`."""
        whole = self.take(rows)
        length = np.where(whole.length > 0, whole.length, 1)
        low, high = (start - whole.start) / length, (end - whole.start) / length
        is_first, is_last = start == whole.start, end == whole.end
        held = whole.held.copy()
        held[~is_first, :, 0] = whole.arc[~is_first]
        held[~is_last, :, -1] = whole.arc[~is_last]
        return replace(
            whole,
            start=start,
            end=end,
            ending=np.where(is_last, whole.ending, Ending.INNER),
            jump=np.where(is_last, whole.jump, NONE),
            timer=np.where(is_last, whole.timer, NONE),
            flowing=bernstein.restricted(whole.flowing, low, high),
            held=held,
        )


@dataclass(frozen=True, eq=False)
class Draft:
    stages: Stages
    constants: np.ndarray
    pending: np.ndarray  # for each jump, and then the span: the k that must stay beyond the end
    is_rough: bool = False  # whether each control is constant within a stage

    @property
    def span(self) -> float:
        return float(self.stages.end[-1] - self.stages.start[0])

    @property
    def itinerary(self) -> bytes:
        """Which jumps fire, in what order. The problem is smooth for as long as that holds."""
        stages = self.stages
        stops = stages.take(stages.ending > Ending.JUNCTION)
        return np.stack([stops.jump, stops.k]).tobytes()

    def doubting_stretched(self, before: Stages) -> "Draft":
        """A stage that has grown much longer has outgrown the estimate of its error."""
        is_stretched = self.stages.length > _STRETCH * before.length
        return self.changed(error=np.where(is_stretched, np.inf, self.stages.error))

    def changed(self, **columns: np.ndarray) -> "Draft":
        return replace(self, stages=replace(self.stages, **columns))
