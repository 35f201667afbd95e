"""What few models need, and so is compiled only once a computation has asked for it.

A traced computation cannot start again, so it notes what it lacked. Whoever compiled it then runs
it again with that granted, through `meeting_needs`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntFlag
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from impulsive._core.arrays import is_traced
from impulsive._core.failures import listener

Result = TypeVar("Result")


class Need(IntFlag):
    """A request to compile again, with one more ability."""

    STIFF_METHOD = 1
    TOTALS = 2  # the derivatives of conserved totals
    DENSE_SEARCH = 4  # where a search without matrices did not settle
    LONG_PAST = 8  # more capacity for the steps within a lag
    LONGER_PAST = 16
    LONGEST_PAST = 32
    ANY_SECTION = 64  # a cycle of guards that starts at another jump than the first


_granted: ContextVar[int] = ContextVar("granted", default=0)


def meeting_needs(attempt: Callable[[int], tuple[Result, ArrayLike]], granted: int = 0) -> Result:
    """The result of `attempt(granted)`, run again until it asks for nothing new.

    `attempt` returns its result and its needs: a number, or one for each member of a batch. Needs
    that are traced cannot be met here, and are noted for whoever compiles this call.
    """
    while True:
        with granting(granted):
            result, needs = attempt(granted)
        if is_traced(needs):
            _pass_on(needs)
            return result
        asked = needs if isinstance(needs, int) else int(np.bitwise_or.reduce(needs, axis=None))
        new = asked & ~granted
        if not new:
            return result
        granted |= new


def _pass_on(needs: ArrayLike) -> None:
    if jnp.ndim(needs) == 0:
        if notes := listener():
            notes.needs.append(jnp.asarray(needs, np.int32))
        return
    for need in Need:
        note_need(need, jnp.bitwise_and(needs, int(need)) != 0)


def note_need(need: Need, is_felt: ArrayLike) -> None:
    if notes := listener():
        is_felt = jnp.asarray(is_felt)
        if is_felt.dtype != bool or is_felt.ndim:
            is_felt = is_felt.any()
        notes.needs.append(lax.select(is_felt, np.int32(need), np.int32(0)))


def is_granted(need: Need) -> bool | None:
    """Whether it is to be met at once; None if nobody would try again to meet it."""
    if _granted.get() & int(need):
        return True
    return None if listener() is None else False


@contextmanager
def granting(needs: int) -> Iterator[None]:
    token = _granted.set(_granted.get() | int(needs))
    try:
        yield
    finally:
        _granted.reset(token)
