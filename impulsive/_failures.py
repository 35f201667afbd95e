"""What happens when a computation fails: an exception if it is plain, else a note."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntFlag
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from impulsive._arrays import Array, is_traced

Result = TypeVar("Result", bound=Any)


class Need(IntFlag):
    """What few models need, and so is compiled only once a computation has asked for it."""

    STIFF_METHOD = 1
    TOTALS = 2  # the derivatives of conserved totals
    DENSE_SEARCH = 4  # where a search without matrices did not settle
    LONG_PAST = 8  # more room for the steps within a lag
    LONGER_PAST = 16


class Notes(NamedTuple):
    """What the traced computations inside an objective have to say. Each flag may be traced."""

    failures: list[Array]  # true if the computation would have raised
    needs: list[Array]  # what it wants to be done again with
    trace: Any


_notes: ContextVar[Notes | None] = ContextVar("notes", default=None)
_granted: ContextVar[int] = ContextVar("granted", default=0)
_repeated: ContextVar[list[bool] | None] = ContextVar("repeated", default=None)


class SolveError(RuntimeError):
    """A computation failed. The message gives the cause, the time and the remedy.

    Attributes
    ----------
    solution
        What `throw=False` would have returned: for `solve`, the solution up to the failure.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


def conclude(result: Result, throw: bool) -> Result:
    """`result`, unless it failed and `throw` asks for an exception that can be raised now."""
    if throw and is_traced(result.status):
        note_failure(result.status < 0)
    elif throw and int(result.status) < 0:
        raise SolveError(result.message, result)
    return result


def _listener() -> Notes | None:
    notes = _notes.get()
    # A flag from within the user's own `scan`, `grad` or `vmap` cannot leave it.
    return notes if notes is not None and notes.trace == get_opaque_trace_state() else None


def note_failure(failed: Array) -> None:
    if notes := _listener():
        notes.failures.append(failed)


def note_need(need: Need, is_felt: Array) -> None:
    if notes := _listener():
        is_felt = is_felt if is_felt.dtype == bool and not is_felt.ndim else is_felt.any()
        notes.needs.append(lax.select(is_felt, np.int32(need), np.int32(0)))


def is_granted(need: Need) -> bool | None:
    """Whether it is to be met at once; None if nobody would try again to meet it."""
    return True if _granted.get() & int(need) else None if _listener() is None else False


@contextmanager
def granting(needs: int) -> Iterator[None]:
    token = _granted.set(_granted.get() | int(needs))
    try:
        yield
    finally:
        _granted.reset(token)


def is_repeated() -> bool:
    """Whether a search is calling a user's function again and again, plainly."""
    return _repeated.get() is not None


def note_sampling() -> None:
    if (notes := _repeated.get()) is not None:
        notes.append(True)


@contextmanager
def repeating() -> Iterator[list[bool]]:
    """The list gains an entry if the function draws an ensemble."""
    token = _repeated.set(notes := list[bool]())
    try:
        yield notes
    finally:
        _repeated.reset(token)


@contextmanager
def taking_notes() -> Iterator[Notes]:
    """NaN alone is not enough: a count, or a comparison such as `y < limit`, does not show it."""
    token = _notes.set(notes := Notes([], [], get_opaque_trace_state()))
    try:
        yield notes
    finally:
        _notes.reset(token)
