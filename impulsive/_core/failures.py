"""What happens when a computation fails: an exception if it is plain, else a note."""

from collections.abc import Iterable, Iterator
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
_search: ContextVar["Search | None"] = ContextVar("search", default=None)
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


class Sampling(NamedTuple):
    """What an ensemble is made of."""

    is_random: bool
    has_draws: bool  # of the parameters


class Search(NamedTuple):
    """What the calls of a user's function are told by, and tell, the search that makes them."""

    names: frozenset[str]  # of the parameters that it moves
    is_plain: bool  # whether it calls the function again and again, without compiling it
    ensembles: list[Sampling]
    memory: dict[str, Any]  # for those calls' own use

    @property
    def is_random(self) -> bool:
        return any(ensemble.is_random for ensemble in self.ensembles)


def current_search() -> Search | None:
    return _search.get()


def is_repeated() -> bool:
    """Whether a search is calling a user's function again and again, plainly."""
    return (search := _search.get()) is not None and search.is_plain


def note_sampling(sampling: Sampling) -> None:
    if (search := _search.get()) is not None:
        search.ensembles.append(sampling)


@contextmanager
def searching(names: Iterable[str], is_plain: bool = False) -> Iterator[Search]:
    token = _search.set(search := Search(frozenset(names), is_plain, [], {}))
    try:
        yield search
    finally:
        _search.reset(token)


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
