"""The linear programme of a sustained harvest: maximise g'V, with S V >= 0, V >= 0 and c'V = 1."""

from fractions import Fraction

import numpy as np

# HiGHS drops entries under 1e-9 and allows errors of 1e-7, so it loses a class that is that rare.
_WIDEST_RANGE = 1e6


def best_stock(matrix: np.ndarray, weights: np.ndarray, census: np.ndarray) -> np.ndarray | None:
    """V for S = L - I and g = S'C, or None if no V gains anything."""
    from scipy.optimize import linprog

    sizes = np.append(matrix[matrix > 0], 1)
    if sizes.max() > _WIDEST_RANGE * sizes.min():
        return _exactly(matrix, weights, census)
    surplus = matrix - np.eye(len(matrix))
    gains = (weights / (weights.max() or 1)) @ surplus
    best = linprog(-gains, -surplus, np.zeros(len(matrix)), census[None], [1.0], method="highs")
    return np.maximum(best.x, 0) if best.success and -best.fun > 1e-12 else None


def _exactly(matrix: np.ndarray, weights: np.ndarray, census: np.ndarray) -> np.ndarray | None:
    """The simplex method in fractions, from V = 0 with c'V <= 1. Bland's rule ends every cycle."""
    n, exact = len(matrix), np.vectorize(Fraction, [object])
    surplus, slack = exact(matrix) - exact(np.eye(n)), exact(np.eye(n + 1))
    table = np.hstack([np.vstack([-surplus, exact(census)]), slack, slack[:, -1:]])
    gains, basis = np.append(exact(weights) @ surplus, [0] * (n + 2)), list(range(n, 2 * n + 1))
    while len(better := np.flatnonzero(gains[:-1] > 0)):
        column = table[:, better[0]].copy()
        limits = [(table[i, -1] / column[i], basis[i], i) for i in np.flatnonzero(column > 0)]
        row = min(limits)[2]
        pivot, basis[row] = table[row] / column[row], better[0]
        table[column != 0] -= np.outer(column[column != 0], pivot)
        table[row], gains = pivot, gains - gains[better[0]] * pivot
    values = np.zeros(2 * n + 1)
    values[basis] = table[:, -1]
    return values[:n] if gains[-1] < 0 else None
