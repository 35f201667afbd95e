"""Choosing where local searches start."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

Candidate = TypeVar("Candidate")

STARTS = 5
SAMPLES = (64, 1024)  # the second only if the first found nothing to start from


def check_starts(starts: object) -> None:
    if not (isinstance(starts, int) and starts >= 1):
        raise ValueError(f"starts must be a whole number, 1 or more, not {starts!r}.")


def spread_out(
    candidates: Iterable[Candidate], position: Callable[[Candidate], np.ndarray], count: int
) -> list[Candidate]:
    """The first `count` candidates that are not close to an earlier choice."""
    chosen: list[Candidate] = []
    for candidate in candidates:
        gaps = (np.abs(position(candidate) - position(other)).max() for other in chosen)
        if len(chosen) < count and all(gap > 0.05 for gap in gaps):
            chosen.append(candidate)
    return chosen
