"""Tracing and importing without Python's garbage collector."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_MOST_UNSEARCHED = 1_000_000  # objects; or in a large process, the share of its blocks below
_SHARE_UNSEARCHED = 0.25

_unsearched = 0


@contextmanager
def uncollected() -> Iterator[None]:
    """A trace makes many objects and little garbage. Searching them adds a third to its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            _grow_old()
            gc.enable()


def _grow_old() -> None:
    """Move the new objects to the oldest generation unsearched, and search that when it is due."""
    global _unsearched
    count = gc.get_count()[0]
    if count < 10 * gc.get_threshold()[0] or gc.get_freeze_count():  # the user's stay frozen
        return
    _unsearched += count
    if _unsearched > max(_MOST_UNSEARCHED, _SHARE_UNSEARCHED * sys.getallocatedblocks()):
        _unsearched = 0
        gc.collect()
    else:
        gc.freeze()
        gc.unfreeze()
