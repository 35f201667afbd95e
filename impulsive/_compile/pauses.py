"""Tracing and importing without the pauses of Python's own management of memory."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Result = TypeVar("Result")

_FEWEST_MOVED = 7000  # objects; fewer are searched at little cost
_MOST_UNSEARCHED = 1_000_000  # objects; or in a large process, this many for each of its blocks:
_SHARE_UNSEARCHED = 2  # nearly all of them are soon freed without a search

_unsearched = 0


def unpaused(function: Callable[..., Result], *args: Any) -> Result:
    with uncollected():
        return on_a_long_stack(function, *args)


def on_a_long_stack(function: Callable[..., Result], /, *args: Any, **named: Any) -> Result:
    """Python maps its stack 16 kB at a time, and unmaps each piece as soon as a call returns.

    A trace crosses such an edge thousands of times. This frame claims to be so large that it gets a
    piece of a megabyte, half of which is left for the calls within.
    """
    return function(*args, **named)


on_a_long_stack.__code__ = on_a_long_stack.__code__.replace(co_stacksize=2**16)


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
    if count < _FEWEST_MOVED or gc.get_freeze_count():  # the user's stay frozen
        return
    _unsearched += count
    if _unsearched > max(_MOST_UNSEARCHED, _SHARE_UNSEARCHED * sys.getallocatedblocks()):
        _unsearched = 0
        gc.collect()
    else:
        gc.freeze()
        gc.unfreeze()
