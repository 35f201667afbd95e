"""What happens when a computation fails: an exception if it is plain, else a note."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from jax.extend.core import get_opaque_trace_state

from impulsive._core.arrays import Array, is_traced

Result = TypeVar("Result", bound=Any)


class Notes(NamedTuple):
    """What the traced computations inside an objective have to say. Each flag may be traced."""

    failures: list[Array]  # true if the computation would have raised
    needs: list[Array]  # what it wants to be done again with
    trace: Any


_notes: ContextVar[Notes | None] = ContextVar("notes", default=None)
_repeated: ContextVar[list[bool] | None] = ContextVar("repeated", default=None)
_single_runs: ContextVar[list[bool] | None] = ContextVar("single_runs", default=None)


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


def listener() -> Notes | None:
    """The notes of the objective that is being traced, if a note made here can reach them."""
    notes = _notes.get()
    # A flag from within the user's own `scan`, `grad` or `vmap` cannot leave it.
    return notes if notes is not None and notes.trace == get_opaque_trace_state() else None


def note_failure(failed: Array) -> None:
    if notes := listener():
        notes.failures.append(failed)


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


def note_single_run() -> None:
    if (notes := _single_runs.get()) is not None:
        notes.append(True)


@contextmanager
def watching_for_single_runs() -> Iterator[list[bool]]:
    """The list gains an entry for each traced solve of a random system outside an ensemble."""
    token = _single_runs.set(notes := list[bool]())
    try:
        yield notes
    finally:
        _single_runs.reset(token)


@contextmanager
def taking_notes() -> Iterator[Notes]:
    """NaN alone is not enough: a count, or a comparison such as `y < limit`, does not show it."""
    token = _notes.set(notes := Notes([], [], get_opaque_trace_state()))
    try:
        yield notes
    finally:
        _notes.reset(token)
