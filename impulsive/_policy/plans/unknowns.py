"""The unknowns of a mesh, and how each stage's inputs follow from them.

The vector `z` holds every state, coefficient, pulse, constant and knot of a draft, in the model's
units. Entries that are one and the same, such as the ends of two pieces of a continuous control,
are all read from one of their places.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from impulsive._policy.plans.draft import Draft, Ending, Stages
from impulsive._policy.plans.problem import Group, Problem
from impulsive._policy.plans.schedules import NONE

_INSET = 1e-14  # of a control's scale; on its bound a slope may be infinite, as of sqrt(E)
_SLIGHT = 1e-4  # of its typical size: a component that stays smaller may be only rounding
_SHORT = 1e-8  # of a control's scale


class Scales(NamedTuple):
    state: np.ndarray
    time: float
    flowing: np.ndarray
    pulsed: np.ndarray
    constants: np.ndarray


def scales_of(problem: Problem, draft: Draft, typical_state: np.ndarray) -> Scales:
    def of(group: Group, values: np.ndarray) -> np.ndarray:
        is_bounded = np.isfinite(group.high - group.low)
        size = np.abs(values).max(0)
        size = np.where(size > 0, size, group.width)
        return np.where(is_bounded, np.clip(size, _SLIGHT * group.width, group.width), size)

    stages = draft.stages
    return Scales(
        np.maximum(np.abs(stages.state).max(0), _SLIGHT * typical_state),
        draft.span or 1.0,
        of(problem.flowing, np.abs(stages.flowing).max(2, initial=0)),
        of(problem.pulsed, stages.pulsed),
        of(problem.constants, draft.constants[None]),
    )


class Unknowns:
    def __init__(self, problem: Problem, draft: Draft, scales: Scales) -> None:
        self.problem, self.draft = problem, draft
        stages = draft.stages
        knots = np.append(stages.start[0], stages.end) - problem.t0
        arrays = stages.state, stages.flowing, stages.pulsed, draft.constants, knots
        self.z = np.concatenate([array.ravel() for array in arrays])
        parts = np.split(np.arange(len(self.z)), np.cumsum([array.size for array in arrays]))
        self.state, flowing, pulsed, self.constants, self.knots = (
            part.reshape(array.shape) for part, array in zip(parts, arrays, strict=False)
        )
        self.low, self.high = np.full((2, len(self.z)), [[-np.inf], [np.inf]])
        self.scale = np.full(len(self.z), scales.time)
        self.scale[self.state] = scales.state
        for places, group, scale in (
            (flowing.swapaxes(1, 2), problem.flowing, scales.flowing),
            (pulsed, problem.pulsed, scales.pulsed),
            (self.constants, problem.constants, scales.constants),
        ):
            self.low[places], self.high[places], self.scale[places] = group.low, group.high, scale
        self.z = np.clip(self.z, self.low, self.high)
        self.z[flowing[stages.held < 0]] = self.low[flowing[stages.held < 0]]
        self.z[flowing[stages.held > 0]] = self.high[flowing[stages.held > 0]]
        self.flowing = _shared_coefficients(draft, flowing)
        self._keep_steps(stages)
        self.pulsed, is_read = _shared_pulses(problem, stages, pulsed)
        self._place_knots(stages)
        is_free = np.zeros(len(self.z), bool)
        is_free[self.state[1:]] = is_free[self.constants] = is_free[self.flowing] = True
        is_free[self.pulsed[:, is_read]] = True
        is_free[flowing[stages.held != 0]] = False
        is_free[self.knots[1:][~np.isin(stages.ending, _NOT_CHOSEN)]] = True
        self.is_free = is_free & (self.low < self.high)

    def _keep_steps(self, stages: Stages) -> None:
        """In one solve, a control that steps off a bound may go only half of the way back to it.

        Without a step the junction's time has no slope, and would stay wherever it was.
        """
        knots = np.flatnonzero(stages.ending == Ending.JUNCTION)
        for own, other, end in (knots, knots + 1, -1), (knots + 1, knots, 0):
            side = stages.arc[other] * (stages.held[own, :, end] == 0)
            for way, limits in (-1, self.low), (1, self.high):
                places = self.flowing[own, :, end][side == way]
                limits[places] = (limits[places] + self.z[places]) / 2

    def _place_knots(self, stages: Stages) -> None:
        """Each input is a weighted sum of two entries of z, at `sources`."""
        ends = np.flatnonzero((stages.ending != Ending.INNER) & stages.has_length)
        anchors = self.knots[np.append(0, ends + 1)]
        phase = np.searchsorted(ends, np.arange(len(stages)))
        self.left = anchors[phase]
        self.right = anchors[phase + stages.has_length]
        self.phases = np.column_stack([anchors[:-1], anchors[1:]])
        whole = self.z[self.right] - self.z[self.left]
        # A phase that has shrunk to nothing may open again, in equal parts.
        counts = np.bincount(phase, stages.has_length)[phase]
        share = np.where(whole > 0, stages.length, 1) / np.where(whole > 0, whole, counts.clip(1))
        share = share * stages.has_length
        passed = np.cumsum(share) - share
        passed = (passed - passed[np.searchsorted(phase, phase)]) * stages.has_length
        count = len(stages)
        columns = [self.state, self.left, self.left, self.flowing.reshape(count, -1), self.pulsed]
        first = np.column_stack([*columns, np.tile(self.constants, (count, 1))])
        self.sources = np.stack([first, first], -1)
        self.weights = np.stack([np.ones(first.shape), np.zeros(first.shape)], -1)
        start = self.state.shape[1]
        self.sources[:, start : start + 2, 1] = self.right[:, None]
        self.weights[:, start] = np.column_stack([1 - passed, passed])
        reached = np.where(stages.ending == Ending.INNER, passed + share, stages.has_length)
        self.shares = np.column_stack([passed, reached])  # of its phase, at each end of a stage
        self.weights[:, start + 1] = np.column_stack([1 - reached, reached])

    def spread(self, z: np.ndarray) -> np.ndarray:
        """The stages' inputs. It is linear, so it serves for changes of z too."""
        return (z[self.sources] * self.weights).sum(2)

    def gathered(self, slopes: np.ndarray) -> np.ndarray:
        """The transpose of `spread`."""
        terms = np.where(self.weights != 0, slopes[..., None], 0) * self.weights
        return np.bincount(self.sources.ravel(), terms.ravel(), len(self.z))

    def inputs(self, z: np.ndarray) -> np.ndarray:
        inset = _INSET * self.scale * (self.low < self.high)
        return self.spread(np.clip(z, self.low + inset, self.high - inset))

    def snapped(self, z: np.ndarray) -> np.ndarray:
        """An interior-point method ends just short of the bounds that hold it."""
        near = _SHORT * self.scale
        near[self.constants] /= 100  # or a firing that must stay beyond the end could land on it
        return np.where(z < self.low + near, self.low, np.where(z > self.high - near, self.high, z))

    def draft_at(self, z: np.ndarray) -> Draft:
        start = self.problem.t0 + self.spread(z)[:, self.state.shape[1]]
        start = np.maximum.accumulate(start)
        moved = self.draft.changed(
            start=start,
            end=np.append(start[1:], start[-1]),
            state=z[self.state],
            flowing=z[self.flowing],
            pulsed=z[self.pulsed],
        )
        return replace(moved, constants=z[self.constants]).doubting_stretched(self.draft.stages)


_NOT_CHOSEN = Ending.INNER, Ending.FIXED, Ending.TIED


def _shared_coefficients(draft: Draft, places: np.ndarray) -> np.ndarray:
    """A free control is continuous within a phase, and has no values of its own at an instant."""
    stages, places = draft.stages, places.copy()
    if draft.is_rough:
        places[:] = places[:, :, 1:2]
    else:
        is_free = stages.arc == 0
        joined = is_free[:-1] & is_free[1:] & (stages.ending[:-1] == Ending.INNER)[:, None]
        places[1:, :, 0] = np.where(joined, places[:-1, :, -1], places[1:, :, 0])
    real = np.flatnonzero(stages.has_length)
    instants = np.flatnonzero(~stages.has_length)
    if len(real):
        before = np.searchsorted(real, instants) - 1
        donors = np.where(before[:, None] >= 0, places[real[before], :, -1], places[real[0], :, 0])
        places[instants] = donors[..., None]
    return places


def _shared_pulses(
    problem: Problem, stages: Stages, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each stage reads the value of the next instant that uses it; and whether any does."""
    shared, is_read = places.copy(), problem.read_by_guards.copy()
    instant = np.cumsum(stages.has_length)
    fires = np.flatnonzero(stages.jump != NONE)
    for i in range(places.shape[1]):
        readers = fires[problem.read_at_firing[stages.jump[fires], i]]
        instants, firsts = np.unique(instant[readers], return_index=True)
        # After the last firing a guard still needs a level, which is one more choice.
        has_own = problem.read_by_guards[i] or not len(readers)
        owners = np.append(readers[firsts], len(stages) - 1 if has_own else readers[firsts[-1]])
        shared[:, i] = places[owners[np.searchsorted(instants, instant)], i]
        is_read[i] |= len(readers) > 0
    return shared, is_read
