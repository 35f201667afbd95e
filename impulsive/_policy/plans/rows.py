"""The constraints of a mesh. Each row is one output of one stage, plus two entries of z."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from impulsive._policy.plans import bernstein
from impulsive._policy.plans.draft import Ending
from impulsive._policy.plans.schedules import NONE
from impulsive._policy.plans.shooting import Shooter
from impulsive._policy.plans.unknowns import Unknowns

# All are shares of a row's scale.
_SLACK = 1e-10  # an interior-point method needs room even where a constraint can only just hold
_APART = 1e-9  # firings stay so far apart, and within the span, that rounding cannot swap them
_CLEAR = 1e-7  # a guard that must not fire stays further from zero than a plain solve's error


class Kind(IntEnum):
    DEFECT = 0  # a stage ends where the next one starts
    PATH = 1
    END = 2
    GUARD = 3  # it keeps its side
    TIMING = 4  # a jump fires where its stage ends
    ORDER = 5  # no phase runs backwards, and no other firing enters the span


class Rows(NamedTuple):
    """`low <= (sign * outputs[stage, output] + z[plus] - z[minus]) / scale <= high`.

    A term that is not wanted has a sign of 0, or points to the first knot, which is 0.
    """

    kind: np.ndarray
    stage: np.ndarray
    output: np.ndarray
    sign: np.ndarray
    plus: np.ndarray
    minus: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def values(self, outputs: np.ndarray, z: np.ndarray) -> np.ndarray:
        own = np.where(self.sign != 0, outputs[self.stage, self.output], 0)
        return (self.sign * own + z[self.plus] - z[self.minus]) / self.scale

    def take(self, kept: np.ndarray) -> "Rows":
        return Rows(*(column[kept] for column in self))


def rows_of(shooter: Shooter, unknowns: Unknowns, scales: np.ndarray, outputs: np.ndarray) -> Rows:
    """`scales` has an entry for each output, and `outputs` are those of the draft."""
    builder = _Builder(shooter, unknowns, scales)
    builder.add_defects()
    builder.add_constraints()
    builder.add_guards()
    builder.add_timing()
    builder.add_order()
    rows = Rows(*map(np.concatenate, zip(*builder.blocks, strict=True)))
    # A firing that lies exactly on the end may stay there, for a bound may leave it no other place.
    is_exact = (rows.kind == Kind.ORDER) & (np.abs(rows.values(outputs, unknowns.z)) < _SLACK / 100)
    return rows._replace(low=np.where(is_exact, -_SLACK, rows.low))


class _Builder:
    def __init__(self, shooter: Shooter, unknowns: Unknowns, scales: np.ndarray) -> None:
        self.problem, self.outputs = shooter.problem, shooter.outputs
        self.unknowns, self.scales = unknowns, scales
        self.stages, self.time = unknowns.draft.stages, unknowns.draft.span
        self.every = np.arange(len(self.stages))
        self.blocks: list[list[np.ndarray]] = []

    def add(self, kind: Kind, stage: Any, output: Any, where: Any = True, **given: Any) -> None:
        zero = self.unknowns.knots[0]
        usual = {"sign": 1.0, "plus": zero, "minus": zero, "scale": self.scales[output]}
        row = Rows(kind, stage, output, **usual | {"low": 0.0, "high": 0.0} | given)  # type: ignore[arg-type]
        where, *columns = np.broadcast_arrays(where, *row)
        self.blocks.append([column[where] for column in columns])

    def add_defects(self) -> None:
        following = self.unknowns.state[1:]
        scale = self.unknowns.scale[following]
        self.add(
            Kind.DEFECT, self.every[:-1, None], self.outputs.state, minus=following, scale=scale
        )

    def add_constraints(self) -> None:
        stages = self.stages
        node = np.arange(len(self.outputs.path)) % len(bernstein.NODES)
        # An instant has one value. It is new only after a jump.
        is_new = np.append(True, stages.jump[:-1] != NONE)
        wanted = stages.has_length[:, None] | (is_new[:, None] & (node == 0))
        self.add(
            Kind.PATH, self.every[:, None], self.outputs.path, wanted, low=-_SLACK, high=np.inf
        )
        is_equality = np.arange(len(self.outputs.ends)) >= sum(self.problem.sizes.end)
        low, high = np.where(is_equality, [[0], [0]], [[-_SLACK], [np.inf]])
        self.add(Kind.END, self.every[-1], self.outputs.ends, low=low, high=high)

    def add_guards(self) -> None:
        stages, sizes = self.stages, self.problem.sizes.guards
        places = self.outputs.guards.reshape(-1, len(bernstein.NODES))
        fired = np.flatnonzero((stages.jump != NONE) & (np.append(sizes, 0)[stages.jump] > 0))
        jumps = stages.jump[fired]
        component = np.where(np.array(sizes, int)[jumps] > 1, stages.k[fired], 0)
        guards = np.cumsum([0, *sizes])[jumps] + component
        located = stages.ending[fired] == Ending.GUARD
        self.add(Kind.TIMING, fired, places[guards, -1], located)
        # A guard is at zero when it fires, and may still be so just after.
        instant = np.cumsum(stages.has_length)
        at_zero = np.zeros((instant[-1] + 1, len(places)), bool)
        at_zero[instant[fired], guards] = at_zero[0] = True
        wanted = np.repeat((stages.sides != 0)[..., None], len(bernstein.NODES), 2)
        wanted[..., -1] &= ~at_zero[instant]
        wanted[..., 0] &= (
            ~at_zero[instant - 1] & np.append(False, stages.jump[:-1] != NONE)[:, None]
        )
        wanted[~stages.has_length] = False
        # Toward such a zero its margin tapers, or halving a stage would make it stricter.
        ends = np.flatnonzero(stages.ending != Ending.INNER)
        phase = np.searchsorted(ends, self.every)
        at_end = at_zero[instant[ends]][phase, :, None]
        at_start = at_zero[np.append(0, instant[ends])][phase, :, None]
        passed, reached = self.unknowns.shares.T[:, :, None, None]
        share = passed + (reached - passed) * bernstein.NODES
        margin = _CLEAR * np.minimum(np.where(at_end, 1 - share, 1), np.where(at_start, share, 1))
        limits = {"sign": stages.sides[..., None], "low": margin, "high": np.inf}
        self.add(Kind.GUARD, self.every[:, None, None], places, wanted, **limits)

    def add_timing(self) -> None:
        stages, ends, due = self.stages, self.unknowns.right, self.outputs.due
        is_due = stages.ending == Ending.DUE
        self.add(Kind.TIMING, self.every, due[stages.timer], is_due, minus=ends, scale=self.time)
        for jump, marker in self.problem.markers.items():
            causes = ends[stages.jump == marker]
            effects = np.flatnonzero(stages.jump == jump)
            # The delay comes as an output that is counted from t0, as the other times are.
            shift = -self.problem.t0 / self.time
            times = {"plus": causes[: len(effects)], "minus": ends[effects], "scale": self.time}
            is_timed = stages.ending[effects] == Ending.DELAY
            self.add(Kind.TIMING, effects, due[jump], is_timed, low=shift, high=shift, **times)
            times = {"plus": causes[len(effects) :][:1], "minus": ends[-1], "scale": self.time}
            self.add(Kind.ORDER, 0, due[jump], low=shift + _APART, high=np.inf, **times)

    def add_order(self) -> None:
        unknowns = self.unknowns
        limits = {"scale": self.time, "low": _APART, "high": np.inf}
        left, right = unknowns.phases.T
        moves = unknowns.is_free[unknowns.phases].any(1)
        self.add(Kind.ORDER, 0, 0, moves, sign=0.0, plus=right, minus=left, **limits)
        end = unknowns.right[-1]
        may_enter = (unknowns.draft.pending != NONE) & (
            unknowns.is_free[end] or len(unknowns.constants) > 0
        )
        self.add(Kind.ORDER, self.every[-1], self.outputs.due, may_enter, minus=end, **limits)
