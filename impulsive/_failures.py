"""What happens when a computation fails: an exception if it is plain, else a note."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from jax.extend.core import get_opaque_trace_state

from impulsive._arrays import Array, is_traced

Result = TypeVar("Result", bound=Any)


class Notes(NamedTuple):
    """What the traced computations inside an objective have to say. Each flag may be traced."""

    failures: list[Array]  # true if the computation would have raised
    stiffness: list[Array]  # true if it wants to be done again with a stiff solver
    trace: Any


_notes: ContextVar[Notes | None] = ContextVar("notes", default=None)
_stiff: ContextVar[bool] = ContextVar("stiff", default=False)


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
    elif throw and result.status < 0:
        raise SolveError(result.message, result)
    return result


def _listener() -> Notes | None:
    notes = _notes.get()
    # A flag from within the user's own `scan`, `grad` or `vmap` cannot leave it.
    return notes if notes is not None and notes.trace == get_opaque_trace_state() else None


def note_failure(failed: Array) -> None:
    if notes := _listener():
        notes.failures.append(failed)


def note_stiffness(is_stiff: Array) -> None:
    if notes := _listener():
        notes.stiffness.append(is_stiff)


def stiffness_wanted() -> bool | None:
    """Whether the default solver is now the stiff one; None if nobody would try again with it."""
    return True if _stiff.get() else None if _listener() is None else False


@contextmanager
def stiff_by_default(wanted: bool) -> Iterator[None]:
    token = _stiff.set(wanted)
    try:
        yield
    finally:
        _stiff.reset(token)


@contextmanager
def taking_notes() -> Iterator[Notes]:
    """NaN alone is not enough: a count, or a comparison such as `y < limit`, does not show it."""
    token = _notes.set(notes := Notes([], [], get_opaque_trace_state()))
    try:
        yield notes
    finally:
        _notes.reset(token)
