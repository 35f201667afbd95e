"""What is worked out once from a pattern: how to probe the Jacobian, and how to eliminate.

That is a greedy colouring of the columns, a minimum-degree ordering, and a symbolic factoring along
the elimination tree (Davis, Direct Methods for Sparse Linear Systems, 2006).
"""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from impulsive._linear.elimination import Elimination
from impulsive._linear.jacobian import Structure
from impulsive._linear.pattern import MOST_ENTRIES, TooDenseError

_MANY_NEIGHBOURS = 10  # times the root of the size; such a hub would slow the ordering down


def structure_of(pattern: sparse.csr_array, can_transpose: bool) -> Structure:
    pattern = sparse.csr_array(pattern)
    size = pattern.shape[0]
    long_rows = _long_rows(np.diff(pattern.indptr)) if can_transpose else np.zeros(0, int)
    backward_probe = np.full(size, -1)  # of each row that has one
    backward_probe[long_rows] = np.arange(len(long_rows))
    colours = colours_of(pattern[backward_probe < 0].tocsc())
    elimination = _elimination(pattern)

    def sources(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where each entry is among the probes' results, which begin with a 0."""
        if not len(rows):
            return rows
        forward = colours[columns] * size + rows
        backward = (colours.max() + 1 + backward_probe[rows]) * size + columns
        places = 1 + np.where(backward_probe[rows] < 0, forward, backward)
        return np.where(pattern[rows, columns], places, 0).astype(np.uint32)

    lower = sources(elimination.rows, elimination.columns)
    upper = sources(elimination.columns, elimination.rows)
    diagonal = sources(np.arange(size), np.arange(size))
    return Structure(
        colours.astype(np.int32), long_rows.astype(np.int32), (lower, upper, diagonal), elimination
    )


def _long_rows(lengths: np.ndarray) -> np.ndarray:
    """A row needs a colour for each entry, or one pass backwards, which costs about three."""
    order = np.argsort(-lengths, kind="stable")
    return order[: np.argmin(np.append(lengths[order], 0) + 3 * np.arange(len(order) + 1))]


def colours_of(pattern: sparse.csc_array) -> np.ndarray:
    """Columns of one colour share no row, so one derivative gives them all."""
    taken = [0] * pattern.shape[0]  # for each row, a bit for each colour
    colours = []
    rows = pattern.indices.tolist()
    for start, stop in pairwise(pattern.indptr.tolist()):
        used = 0
        for row in rows[start:stop]:
            used |= taken[row]
        bit = ~used & (used + 1)
        for row in rows[start:stop]:
            taken[row] |= bit
        colours.append(bit.bit_length() - 1)
    return np.array(colours)


def _least_degree_first(graph: sparse.csr_array) -> np.ndarray:
    """SuperLU's ordering, from a factoring that drops everything."""
    degrees = np.diff(graph.indptr)
    is_hub = degrees > _MANY_NEIGHBOURS * len(degrees) ** 0.5
    if not len(rest := np.flatnonzero(~is_hub)):
        return np.arange(len(degrees))
    matrix = sparse.csc_array(graph[rest][:, rest] + sparse.diags_array(1e3 + degrees[rest]))
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    ranks = spilu(matrix, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **options).perm_c
    return np.append(rest[np.argsort(ranks)], np.flatnonzero(is_hub))


def _filled_columns(below: sparse.csr_array) -> tuple[list[np.ndarray], list[int]]:
    """The rows of each column of L, and each pivot's height in the elimination tree."""
    size = below.shape[0]
    inherited: list[list[np.ndarray]] = [[] for _ in range(size)]
    filled = []
    heights = [0] * size
    entries = 0
    for k in range(size):
        rows = np.concatenate([below.indices[below.indptr[k] : below.indptr[k + 1]], *inherited[k]])
        rows = np.unique(rows) if len(rows) > 1 else rows
        filled.append(rows)
        entries += len(rows)
        if entries > MOST_ENTRIES // 2:
            raise TooDenseError
        if len(rows):  # its first row is its parent, whose column fills in with the rest
            parent = rows[0]
            inherited[parent].append(rows[1:])
            heights[parent] = max(heights[parent], heights[k] + 1)
    return filled, heights


def _elimination(pattern: sparse.csr_array) -> Elimination:
    graph = sparse.csr_array(pattern + pattern.T)
    order = _least_degree_first(graph)
    filled, heights = _filled_columns(sparse.triu(graph[order][:, order], 1, "csr"))

    # Pivots of one height do not wait for each other, so the processor overlaps them.
    turns = np.argsort(heights, kind="stable")
    lengths = np.array([len(filled[k]) for k in turns])
    ends = np.cumsum(lengths)
    rows = np.concatenate([filled[k] for k in turns])
    turn_of_row = np.argsort(turns)[rows]
    by_row = np.argsort(turn_of_row, kind="stable")
    elimination = Elimination(
        pivots=order[turns],
        starts=np.append(0, ends),
        rows=order[rows],
        columns=np.repeat(order[turns], lengths),
        row_starts=np.append(0, np.cumsum(np.bincount(turn_of_row, minlength=len(order)))),
        by_row=by_row,
        ends=np.repeat(ends, lengths)[by_row],
    )
    return Elimination._make(field.astype(np.uint32) for field in elimination)
