"""Bellman's equation on a grid."""

import numpy as np

from impulsive._policy.rules.transitions import Transitions

_MOST_ROUNDS = 500
_TIE = 1e-12  # of the greatest value
_WARM_UP = 20  # backward steps, which save the first and dearest rounds
_YEARS, _FINE = 30, 16  # periods that paths are followed for, and values of a choice


def worths(transitions: Transitions, factor: float, values: np.ndarray) -> np.ndarray:
    """Of each choice in each state, given the values at the next decision."""
    return (transitions.payoffs + factor * transitions.times(values)).reshape(len(values), -1)


def for_ever(transitions: Transitions, factor: float, size: int) -> np.ndarray:
    """The worths with no end, by Howard's policy iteration."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    table, states = worths(transitions, factor, np.zeros(size)), np.arange(size)
    for _ in range(_WARM_UP):
        table = worths(transitions, factor, table.max(1))
    chosen = table.argmax(1)
    for _ in range(_MOST_ROUNDS):
        pairs = states * table.shape[1] + chosen
        matrix = sparse.eye_array(size) - factor * transitions.rows(pairs)
        values = spsolve(matrix.tocsc(), transitions.payoffs[pairs])
        table = worths(transitions, factor, values)
        is_beaten = table.max(1) > table[states, chosen] + _TIE * abs(values).max()
        if not is_beaten.any():
            return table
        chosen = np.where(is_beaten, table.argmax(1), chosen)
    raise RuntimeError("The rule did not settle. Try a discount above 0, or a horizon.")


def chance_of_leaving(
    transitions: Transitions, table: np.ndarray, shape: tuple[int, ...], decisions: int | None
) -> float:
    """In a period, for paths that start anywhere and follow the rule. `shape` is the choices'.

    The next values of a fine choice count too, for a rule stops just short of an edge beyond which
    nothing more is gained.
    """
    firsts, best = np.arange(len(table)) * table.shape[1], table.argmax(1)
    chances, places = transitions.leaving[firsts + best], np.array(np.unravel_index(best, shape))
    for axis in np.eye(len(shape), dtype=int)[np.array(shape) >= _FINE, :, None]:
        for beside in places - axis, places + axis:
            rival = np.ravel_multi_index(tuple(beside), shape, mode="clip")
            chances = np.maximum(chances, transitions.leaving[firsts + rival])
    matrix, where, total = (
        transitions.rows(firsts + best).T,
        np.full(len(table), 1 / len(table)),
        0.0,
    )
    for _ in range(count := min(decisions or _YEARS, _YEARS)):
        total, where = total + where @ chances, matrix @ where
    return total / count
