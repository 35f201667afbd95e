"""What is worked out once from a pattern: how to probe the Jacobian, and how to eliminate."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from impulsive._linear.elimination import Elimination
from impulsive._linear.jacobian import Structure
from impulsive._linear.pattern import MOST_ENTRIES, TooDenseError

_MANY_NEIGHBOURS = 10  # times the root of the size; such a hub would slow the ordering down


def structure_of(pattern: Any, can_transpose: bool) -> Structure:
    pattern, size = sparse.csr_array(pattern), pattern.shape[0]
    long_rows = _long_rows(np.diff(pattern.indptr)) if can_transpose else np.zeros(0, int)
    own_probe = np.full(size, -1)
    own_probe[long_rows] = np.arange(len(long_rows))
    colours = _colours(pattern[own_probe < 0].tocsc())
    elimination, count = _elimination(pattern), colours.max() + 1

    def sources(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where each entry is among the probes' results, which begin with a 0."""
        if not len(rows):
            return rows
        forward, backward = (
            colours[columns] * size + rows,
            (count + own_probe[rows]) * size + columns,
        )
        places = 1 + np.where(own_probe[rows] < 0, forward, backward)
        return np.where(pattern[rows, columns], places, 0).astype(np.uint32)

    rows, columns, every = elimination.rows, elimination.columns, np.arange(size)
    places = sources(rows, columns), sources(columns, rows), sources(every, every)
    return Structure(colours.astype(np.int32), long_rows.astype(np.int32), places, elimination)


def _long_rows(lengths: np.ndarray) -> np.ndarray:
    """A row needs a colour for each entry, or one pass backwards, which costs about three."""
    order = np.argsort(-lengths, kind="stable")
    return order[: np.argmin(np.append(lengths[order], 0) + 3 * np.arange(len(order) + 1))]


def _colours(pattern: Any) -> np.ndarray:
    """Columns of one colour share no row, so one derivative gives them all."""
    taken, colours = [0] * pattern.shape[0], []  # for each row, a bit for each colour
    rows, starts = pattern.indices.tolist(), pattern.indptr.tolist()
    for start, stop in pairwise(starts):
        used = 0
        for row in rows[start:stop]:
            used |= taken[row]
        bit = ~used & (used + 1)
        for row in rows[start:stop]:
            taken[row] |= bit
        colours.append(bit.bit_length() - 1)
    return np.array(colours)


def _least_degree_first(graph: Any) -> np.ndarray:
    """SuperLU's ordering, from a factoring that drops everything."""
    degrees = np.diff(graph.indptr)
    is_hub = degrees > _MANY_NEIGHBOURS * len(degrees) ** 0.5
    if not len(rest := np.flatnonzero(~is_hub)):
        return np.arange(len(degrees))
    matrix = sparse.csc_array(graph[rest][:, rest] + sparse.diags_array(1e3 + degrees[rest]))
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    ranks = spilu(matrix, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **options).perm_c
    return np.append(rest[np.argsort(ranks)], np.flatnonzero(is_hub))


def _elimination(pattern: Any) -> Elimination:
    graph, size = sparse.csr_array(pattern + pattern.T), pattern.shape[0]
    order = _least_degree_first(graph)
    below = sparse.triu(graph[order][:, order], 1, "csr")
    # A pivot's column fills in with those of the pivots for which it is the next.
    inherited: list[list[np.ndarray]] = [[] for _ in range(size)]
    filled, heights, count = [], [0] * size, 0
    for k in range(size):
        own = np.concatenate([below.indices[below.indptr[k] : below.indptr[k + 1]], *inherited[k]])
        filled.append(own := np.unique(own) if len(own) > 1 else own)
        if (count := count + len(own)) > MOST_ENTRIES // 2:
            raise TooDenseError
        if len(own):
            inherited[own[0]].append(own[1:])
            heights[own[0]] = max(heights[own[0]], heights[k] + 1)

    # Pivots of one height do not wait for each other, so the processor overlaps them.
    turns = np.argsort(heights, kind="stable")
    lengths = np.array([len(filled[k]) for k in turns])
    rows = np.concatenate([filled[k] for k in turns])
    turn_of_row, ends = np.argsort(turns)[rows], np.cumsum(lengths)
    by_row = np.argsort(turn_of_row, kind="stable")
    fields = (
        order[turns],
        np.append(0, ends),
        order[rows],
        np.repeat(order[turns], lengths),
        np.append(0, np.cumsum(np.bincount(turn_of_row, minlength=size))),
        by_row,
        np.repeat(ends, lengths)[by_row],
    )
    return Elimination(*(x.astype(np.uint32) for x in fields))
