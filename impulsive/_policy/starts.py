"""Choosing where local searches start."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

Candidate = TypeVar("Candidate")

STARTS = 5
SAMPLES = (64, 1024)  # the second only if the first found nothing to start from
_APART = 0.05  # of the box


def check_starts(starts: object) -> None:
    if not (isinstance(starts, int) and starts >= 1):
        raise ValueError(f"starts must be a whole number, 1 or more, not {starts!r}.")


def spread_out(
    candidates: Iterable[Candidate], position: Callable[[Candidate], np.ndarray], count: int
) -> list[Candidate]:
    """The first `count` candidates that are not close to an earlier choice."""
    chosen: list[Candidate] = []
    places: list[np.ndarray] = []
    for candidate in candidates:
        if len(chosen) == count:
            break
        if not places or np.abs(position(candidate) - np.array(places)).max(1).min() > _APART:
            chosen.append(candidate)
            places.append(position(candidate))
    return chosen
