"""The switching structure: on which arcs each control is at a bound, and where the arcs meet.

Each junction gets a knot whose time is optimised, and a control on a bound is held there, after
Pager and Rao (2022). That is what keeps switches sharp and singular arcs clean. The maximum
principle then says whether a held control would rather leave its bound.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from impulsive._policy.plans.draft import Draft, Ending, Stages
from impulsive._policy.plans.problem import Group
from impulsive._policy.plans.runs import Observer
from impulsive._policy.plans.shooting import Shooter
from impulsive._policy.plans.solved import Solved, Solver

_ON_BOUND = 1e-7  # of a control's scale
_COLLAPSED = 0.02  # an arc that one solve shrinks to this share of its length is not wanted
_SHORTEST = 2e-3  # of the span: a shorter arc is looked for only if the value needs it
_NO_STEP = 1e-3  # of a control's scale: across less, it needs no junction
_PROBE = 1e-3  # of a control's scale, for the Hamiltonian's curvature
_CURVED = 0.01  # the least curvature, over the scale, as a share of the Hamiltonian's terms
_STEEP = 3  # times the changes nearby, a change of a free control is taken for a step


def cut(shooter: Shooter, draft: Draft, rows: np.ndarray, times: np.ndarray) -> Draft:
    """With a new knot at each time, which lies inside that stage."""
    if not len(rows):
        return draft
    stages = draft.stages
    owners, start = np.append(np.arange(len(stages)), rows), np.append(stages.start, times)
    order = np.lexsort((start, owners))
    state = np.vstack([stages.state, shooter.states_at(draft, rows, times)])[order]
    owners, start = owners[order], start[order]
    parts = stages.parts(owners, start, np.append(start[1:], start[-1]))
    return replace(draft, stages=replace(parts, state=state))


def loosened(draft: Draft) -> Draft:
    """With no structure: every control is free, and every junction an ordinary knot."""
    stages = draft.stages
    ending = np.where(stages.ending == Ending.JUNCTION, Ending.INNER, stages.ending)
    return replace(draft.changed(held=0 * stages.held, ending=ending), is_rough=False)


def sides_of(solved: Solved) -> np.ndarray:
    """-1 or +1 for each coefficient at a bound. An interior point is only near the bounds."""
    programme, stages = solved.programme, solved.draft.stages
    group, scale = programme.shooter.problem.flowing, programme.scales.flowing[:, None]
    unknowns = programme.unknowns
    forces = unknowns.gathered(solved.slopes)[unknowns.flowing] * scale / programme.payoff_scale
    low = (stages.flowing - group.low[:, None]) / scale < np.maximum(-forces, _ON_BOUND)
    high = (group.high[:, None] - stages.flowing) / scale < np.maximum(forces, _ON_BOUND)
    return np.where(low, -1, high.astype(int))


def hides_a_switch(solved: Solved) -> np.ndarray:
    """The stages in which a free control meets a bound, for too short a time to show as an arc."""
    stages = solved.draft.stages
    presses = (sides_of(solved) != 0) & (stages.held == 0)
    is_partly = presses.any(2) & ~(presses | (stages.held != 0)).all(2)
    return is_partly.any(1) & (stages.length > _SHORTEST * solved.draft.span)


def gains_of_leaving(solved: Solved) -> np.ndarray:
    """For each stage and control: what it would gain by leaving the bound at which it is held."""
    programme, stages = solved.programme, solved.draft.stages
    shooter, slopes = programme.shooter, solved.flowing_slopes
    group = shooter.problem.flowing
    room = np.minimum(group.high - group.low, programme.scales.flowing)[:, None]
    wants = (stages.held * slopes < 0) & (stages.arc != 0)[..., None]
    moves = -stages.held * room * (wants & stages.has_length[:, None, None])
    rows, controls = np.nonzero(moves.any(2))
    gains = np.zeros(stages.arc.shape)
    if len(rows):
        places = shooter.inputs.flowing.reshape(slopes.shape[1:])[controls]
        full = np.zeros((len(rows), shooter.input_size))
        np.put_along_axis(full, places, moves[rows, controls], 1)
        slope = (moves * slopes).sum(2)[rows, controls]
        bend = -np.nansum(solved.evaluation.curvatures(solved.weights, rows, full) * full, 1)
        share = slope / np.maximum(bend, slope)  # of the move, to the top of the parabola
        gains[rows, controls] = share * (slope - np.maximum(bend, 0) * share / 2)
    return gains


def restructured(solver: Solver, solved: Solved, draft: Draft, leaving: np.ndarray) -> Draft:
    """`draft`, which has the stages of `solved`, with the arcs that its controls now show.

    `leaving` marks the stages and controls that are to be freed.
    """
    scale, is_regular = solved.programme.scales.flowing, _regular(solver.observer, solved)
    sides = sides_of(solved)
    arc = np.where((sides == sides[..., :1]).all(2), sides[..., 0], 0)
    arc[~draft.stages.has_length] = 0
    is_kept = ~_collapsed(solved, arc)
    draft = _without(_with_arcs(draft, arc, leaving), is_kept)
    # A fine control that blurs a switch presses on a bound. A rough one cannot show that.
    is_touching = ((sides != 0) & (solved.draft.stages.held == 0)).any(2) | draft.is_rough
    draft = _sharpened(solver.shooter, draft, (is_touching & ~leaving & ~is_regular)[is_kept])
    is_regular = is_regular[solved.draft.stages.holding(draft.stages.middle)]
    return replace(_joined(_with_junctions(draft, scale, is_regular), is_regular), is_rough=False)


def _with_arcs(draft: Draft, arc: np.ndarray, leaving: np.ndarray) -> Draft:
    held = np.repeat(np.where(leaving, 0, arc)[..., None], draft.stages.held.shape[2], 2)
    # What a freed control will gain is not known until its stage has been halved.
    return draft.changed(held=held, error=np.where(leaving.any(1), np.inf, draft.stages.error))


def _collapsed(solved: Solved, arc: np.ndarray) -> np.ndarray:
    """The stages of the phases that the optimiser has squeezed out between junctions."""
    before, stages = solved.programme.unknowns.draft.stages, solved.draft.stages
    phase = np.cumsum(np.append(0, stages.ending[:-1] != Ending.INNER))
    is_junction = stages.ending[stages.ending != Ending.INNER] == Ending.JUNCTION
    borders_one = is_junction | np.append(False, is_junction[:-1])
    # A free arc that has gone to a bound has shrunk for a reason.
    has_changed = np.bincount(phase, (arc != before.arc).any(1)) > 0
    length, earlier = (np.bincount(phase, own.length) for own in (stages, before))
    least = np.maximum(_COLLAPSED * earlier * ~has_changed, _ON_BOUND * solved.draft.span)
    return (borders_one & (length < least))[phase] & stages.has_length


def _without(draft: Draft, is_kept: np.ndarray) -> Draft:
    """Each stage that goes gives its time to the neighbour across its junction."""
    stages = draft.stages.take(np.arange(len(is_kept)))
    gone = np.flatnonzero(~is_kept)
    for k in gone[stages.ending[gone] > Ending.JUNCTION]:  # its jump or its stop must stay
        heirs = np.flatnonzero(is_kept[:k])
        if not len(heirs) or stages.ending[heirs[-1]] != Ending.JUNCTION:
            is_kept[k] = True
            continue
        for column in stages.end, stages.ending, stages.jump, stages.k, stages.timer:
            column[heirs[-1]] = column[k]
    firsts = np.append(0, np.flatnonzero(is_kept)[:-1] + 1)
    kept = stages.take(is_kept)
    start = np.append(stages.start[0], kept.end[:-1])
    follows_gap = (start != kept.start)[:, None] & (start == stages.start[firsts])[:, None]
    state = np.where(follows_gap, stages.state[firsts], kept.state)
    shorter = replace(draft, stages=replace(kept, start=start, state=state))
    return shorter.doubting_stretched(kept)


class _Switch(NamedTuple):
    """Within a stage, a control goes from one level to another."""

    row: int
    control: int
    t: float
    arcs: tuple[int, int]
    levels: tuple[float, float]


def _sharpened(shooter: Shooter, draft: Draft, is_touching: np.ndarray) -> Draft:
    """A stage in which a control blurs a switch is cut where that keeps the control's integral.

    The optimiser would not find that time from further off: a ramp imitates a step too well.
    """
    stages = draft.stages
    rows, controls = np.nonzero((stages.arc == 0) & is_touching & stages.has_length[:, None])
    candidates = zip(rows.tolist(), controls.tolist(), strict=True)
    means = stages.flowing.mean(2)
    found = (_blurred(shooter.problem.flowing, stages, means, *place) for place in candidates)
    switches = [switch for switch in found if switch]
    times, distinct = np.unique([switch.t for switch in switches], return_index=True)
    draft = cut(shooter, draft, np.array([switches[i].row for i in distinct], int), times)
    parts = draft.stages
    held, flowing = parts.held.copy(), parts.flowing.copy()
    for switch in switches:
        inside = (parts.start >= stages.start[switch.row]) & (parts.end <= stages.end[switch.row])
        inside &= parts.has_length
        is_after = (parts.end[inside] > switch.t).astype(int)[:, None]
        held[inside, switch.control] = np.array(switch.arcs)[is_after]
        flowing[inside, switch.control] = np.array(switch.levels)[is_after]
    return draft.changed(held=held, flowing=flowing)


def _blurred(group: Group, stages: Stages, means: np.ndarray, row: int, i: int) -> _Switch | None:
    """The switch between a bound and something else that a free stage stands for, if it does."""
    bounds = {-1: group.low[i], 1: group.high[i]}

    def neighbour(k: int, way: int) -> int | None:
        is_open = k + way >= 0 and stages.ending[min(k, k + way)] <= Ending.JUNCTION
        return k + way if is_open else None

    for way in 1, -1:  # from the bound to the other level
        behind, ahead = neighbour(row, -way), neighbour(row, way)
        if ahead is None or (behind is not None and stages.arc[behind, i] == 0):
            continue
        arc, level = stages.arc[ahead, i], means[ahead, i]
        change = means[row, i] - level
        # At a jump, or an end of the span, there may be an arc too short for the mesh to show.
        side = int(np.sign(change)) if behind is None else stages.arc[behind, i]
        if side * change <= 0 or side == arc or not np.isfinite(bounds[side]):
            continue
        if arc == 0:
            further = neighbour(ahead, way)
            if further is None or stages.arc[further, i] != 0:
                continue
            if abs(change) <= _STEEP / 2 * abs(level - means[further, i]) + _NO_STEP * abs(level):
                continue
        share = np.clip(change / (bounds[side] - level), _NO_STEP, 1 - _NO_STEP)
        t = stages.start[row] + stages.length[row] * (share if way > 0 else 1 - share)
        sides: Any = (side, arc)[::way], (bounds[side], level)[::way]
        return _Switch(row, i, t, *sides)
    return None


def _with_junctions(draft: Draft, scale: np.ndarray, is_regular: np.ndarray) -> Draft:
    stages = draft.stages
    is_open = stages.ending[:-1] <= Ending.JUNCTION
    changes = (stages.arc[:-1] != stages.arc[1:]) & is_open[:, None]
    are_free = (stages.arc[:-1] == 0) & (stages.arc[1:] == 0)
    steps = np.abs(stages.flowing[1:, :, 0] - stages.flowing[:-1, :, -1]) > _NO_STEP * scale
    stays = (stages.ending[:-1] == Ending.JUNCTION) & (steps & are_free).any(1)
    is_junction = changes.any(1) | stays
    may_step = are_free & is_open[:, None] & ~(is_regular[:-1] & is_regular[1:])
    is_junction |= _steep(stages, scale, may_step, is_junction)
    ending = stages.ending.copy()
    ending[:-1][is_open] = np.where(is_junction, Ending.JUNCTION, Ending.INNER)[is_open]
    return draft.changed(ending=ending)


def _steep(
    stages: Stages, scale: np.ndarray, may_step: np.ndarray, is_junction: np.ndarray
) -> np.ndarray:
    """The knots at which a free control seems to step, as from a singular arc to a constraint."""
    changes = np.abs(np.diff(stages.flowing.mean(2), axis=0)) * may_step
    padded = np.pad(changes, ((2, 2), (0, 0)))
    is_peak = (changes > padded[1:-3]) & (changes >= padded[3:-1])
    stands_out = changes > _STEEP * np.maximum(padded[:-4], padded[4:]) + 20 * _NO_STEP * scale
    # A short phase has nothing to compare with, and beside a junction a rough control rings.
    room = np.pad(may_step, ((2, 2), (0, 0)))
    has_room = (room[:-4] & room[1:-3]) | (room[3:-1] & room[4:])
    is_beside = np.convolve(is_junction, np.ones(5))[2:-2] > 0
    return (is_peak & stands_out & has_room).any(1) & ~is_beside


def _joined(draft: Draft, is_regular: np.ndarray) -> Draft:
    """A regular control is continuous where it meets a bound, and that pins the time."""
    stages = draft.stages
    held, knots = stages.held.copy(), np.flatnonzero(stages.ending == Ending.JUNCTION)
    for own, other, end in (knots, knots + 1, -1), (knots + 1, knots, 0):
        meets = (stages.arc[own] == 0) & is_regular[own]
        held[own, :, end] = np.where(meets, stages.arc[other], held[own, :, end])
    return draft.changed(held=held)


def _regular(observer: Observer, solved: Solved) -> np.ndarray:
    """For each stage and control: whether the Hamiltonian is strictly concave in it (Legendre).

    If it is not, the control is bang-bang or singular, and steps at its junctions.
    """
    draft, programme = solved.draft, solved.programme
    stages, group = draft.stages, observer.problem.flowing
    prices = np.column_stack(
        [solved.slopes[:, programme.shooter.inputs.state], np.ones(len(stages))]
    )
    step = _PROBE * programme.scales.flowing * (group.low < group.high)
    means = np.clip(stages.flowing.mean(2), group.low + step, group.high - step)
    t = stages.start + _PROBE * stages.length

    def terms(flowing: np.ndarray) -> np.ndarray:
        return prices * observer(t, stages.state, flowing, stages.pulsed, draft.constants).rates

    middle, found = terms(means), []
    for move in np.diag(step):
        high, low = terms(means + move), terms(means - move)
        bend = (2 * middle - high - low).sum(1)
        found.append(bend > _CURVED * _PROBE * np.abs(high - low).sum(1))
    return np.column_stack(found)
