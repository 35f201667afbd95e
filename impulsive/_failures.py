"""What happens when a computation fails: an exception if it is plain, else a note."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from jax.extend.core import get_opaque_trace_state

from impulsive._arrays import Array, is_traced

Result = TypeVar("Result", bound=Any)

_listener: ContextVar[tuple[Any, list[Array]] | None] = ContextVar("listener", default=None)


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


def note_failure(failed: Array) -> None:
    listener = _listener.get()
    # A flag from within the user's own `scan`, `grad` or `vmap` cannot leave it.
    if listener is not None and listener[0] == get_opaque_trace_state():
        listener[1].append(failed)


@contextmanager
def noted_failures() -> Iterator[list[Array]]:
    """The flags of the traced computations inside, each true if it would have raised.

    NaN alone is not enough: a count, or a comparison such as `y < limit`, does not show it.
    """
    flags: list[Array] = []
    token = _listener.set((get_opaque_trace_state(), flags))
    try:
        yield flags
    finally:
        _listener.reset(token)
