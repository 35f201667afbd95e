"""The multipliers of a large map, by Rayleigh and Ritz's method on a block Krylov space.

It runs in Python, for nobody knows beforehand how long the basis must be.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from impulsive._core.progress import progress_bar

_LOST = 100  # tolerances, under which a product is the solver's error
_RESOLVED = 30  # tolerances: the residual of a multiplier that has been found
_LOOKS = 8  # as the basis doubles, for each costs more than a product


class Ritz(NamedTuple):
    values: np.ndarray  # largest first
    vectors: np.ndarray  # as rows, of length 1
    misses: np.ndarray  # their residuals, as shares of the largest value or product


def largest(
    apply: Callable[[np.ndarray], np.ndarray],
    probe: Callable[[int], np.ndarray],
    rtol: float,
    count: int | None,
    most: int,
    width: int = 1,
) -> Ritz | None:
    """The first `count`, from `width` probes: a value is found once for each if it is repeated.

    With no `count` it is all that are not 0 to `rtol`, from as many probes as add anything, or None
    if that takes over `most` products. A cycle that damps most disturbances needs few.
    """
    waiting, probes, size = deque(map(probe, range(width))), width, len(probe(0))
    span, images = np.empty((2, min(most, size), size))
    used, scale, next_look = 0, 0.0, (count or size) + width

    def beyond(vector: np.ndarray) -> np.ndarray:
        for _ in range(2):  # the second pass removes the rounding of the first
            vector = vector - span[:used] @ vector @ span[:used]
        return vector

    with progress_bar(None, len(span), "multipliers") as show:
        while used < len(span):
            is_fresh = not waiting
            vector = beyond(probe(probes) if is_fresh else waiting.popleft())
            probes += is_fresh
            length = np.linalg.norm(vector)
            if length <= _LOST * rtol * scale:
                if is_fresh:
                    break
                continue
            image = apply(vector / length)
            if not np.isfinite(image).all():
                first = np.inf if np.isinf(image).any() else np.nan
                values = np.append(first, np.full((count or size) - 1, np.nan))
                return Ritz(
                    values + 0j, np.full((count or 0, size), np.nan + 0j), np.zeros(count or 0)
                )
            # A huge multiplier must not drown those near the unit circle.
            scale = min(max(scale, float(np.linalg.norm(image))), 1)
            if is_fresh and np.linalg.norm(beyond(image)) <= _LOST * rtol * scale:
                break
            span[used], images[used] = vector / length, image
            used += 1
            waiting.append(image)
            show(used)
            if count and used >= next_look:
                found, next_look = (
                    _ritz(span[:used], images[:used], count, scale),
                    used + 1 + used // _LOOKS,
                )
                if found.misses.max() <= _RESOLVED * rtol:
                    return found
        else:
            if not count and used < size:
                return None
    if count:
        return _ritz(span[:used], images[:used], count, scale)
    values = np.linalg.eigvals(span[:used] @ images[:used].T) + 0j
    values[np.abs(values) <= _LOST * rtol * scale] = 0
    return Ritz(np.pad(values[_order(values)], (0, size - used)), np.zeros((0, size)), np.zeros(0))


def _order(values: np.ndarray) -> np.ndarray:
    return np.lexsort((-values.imag, -np.abs(values)))


def _ritz(span: np.ndarray, images: np.ndarray, count: int, scale: float) -> Ritz:
    values, weights = np.linalg.eig(span @ images.T)
    order = _order(values)[:count]
    values, weights = values[order] + 0j, weights[:, order].T
    vectors, moved = (weights.real @ x + 1j * (weights.imag @ x) for x in (span, images))
    misses = np.linalg.norm(moved - values[:, None] * vectors, axis=1) / (
        max(abs(values[0]), scale) or 1
    )
    lacking = 0, count - len(values)
    return Ritz(
        np.pad(values, lacking), np.pad(vectors, (lacking, (0, 0))), np.pad(misses, lacking)
    )
