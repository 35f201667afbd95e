"""Pontryagin's principle at points within the stages, which the optimiser sees only as wholes.

A control on a bound may gain by leaving it for a moment, although it loses over any whole stage.
"""

import numpy as np

from impulsive._policy.plans import bernstein
from impulsive._policy.plans.draft import Ending
from impulsive._policy.plans.prices import Prices
from impulsive._policy.plans.runs import Observer
from impulsive._policy.plans.solved import Solved

_SHARES = np.linspace(0, 1, 17).clip(1e-4, 1 - 1e-4)  # of each stage, at which it is tried
_POINTS = len(_SHARES)
_MOVES = 0.01, 1.0  # of a control's scale: for a Hamiltonian that is curved in it, or straight


def gains_of_brief_arcs(observer: Observer, solved: Solved) -> np.ndarray:
    """For each stage: what its held controls would gain where the Hamiltonian has a crest."""
    draft, shooter = solved.draft, solved.programme.shooter
    stages, group = draft.stages, shooter.problem.flowing
    # Where a constraint binds, its multiplier would be part of the Hamiltonian.
    is_open = (stages.arc != 0).any(1) & (stages.length > 0) & ~solved.is_binding
    rows = np.flatnonzero(is_open).repeat(_POINTS)
    if not len(rows):
        return np.zeros(len(stages))
    shares = np.resize(_SHARES, len(rows))
    t = stages.start[rows] + shares * stages.length[rows]
    states = shooter.states_at(draft, rows, t)
    costates = Prices(shooter, draft, solved.weights).costates(t, "right")
    prices = np.column_stack([costates, np.ones(len(t))])
    controls = bernstein.value(stages.flowing[rows], shares[:, None])

    def rates(controls: np.ndarray) -> np.ndarray:
        return observer(t, states, controls, stages.pulsed[rows], draft.constants).rates

    usual = rates(controls)
    room = np.minimum(group.high - group.low, solved.programme.scales.flowing)
    # At the span's ends and at a jump, an arc need not begin with a gain of 0.
    is_a_stop = stages.ending > Ending.JUNCTION
    opens = np.append(True, is_a_stop[:-1])[rows] & (shares == _SHARES[0])
    closes = is_a_stop[rows] & (shares == _SHARES[-1])
    gains = np.zeros(len(rows))
    for i, is_moved in enumerate(np.eye(group.size)):
        inward = -stages.arc[rows] * room * is_moved
        changes = [(prices * (rates(controls + x * inward) - usual)).sum(1) for x in _MOVES]
        is_held = stages.arc[rows, i] != 0
        is_joined = (np.diff(rows) <= 1) & is_held[:-1] & is_held[1:]
        gains += _at_crests(np.max(changes, 0), is_joined, opens, closes)
    return np.bincount(rows, gains * stages.length[rows] / _POINTS, len(stages))


def _at_crests(
    gains: np.ndarray, is_joined: np.ndarray, opens: np.ndarray, closes: np.ndarray
) -> np.ndarray:
    """Those that are positive and above both neighbours. Toward a junction they only rise to 0."""
    rises = opens | np.append(False, is_joined & (np.diff(gains) > 0))
    falls = closes | np.append(is_joined & (np.diff(gains) <= 0), False)
    return np.where(rises & falls & (gains > 0), gains, 0)
