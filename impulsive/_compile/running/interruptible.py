"""Ctrl-C for work on other threads. Python hears signals only on its main one, between steps."""

import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")

_PATIENCE = 0.05  # seconds between looks at the signals
_TRIES = 6

_interrupts = [0]
_own = threading.local()


def interruptibly(work: Callable[[], Result]) -> Result:
    """`work()`, for a call of XLA. Its own loops cannot be stopped, only left behind."""
    future, before = Future[Result](), _interrupts[0]

    def settle() -> None:
        _own.before = before
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=settle, daemon=True)
    thread.start()
    try:
        while thread.is_alive() and _interrupts[0] == before:
            thread.join(_PATIENCE)
    except KeyboardInterrupt:
        interrupt(future.done)
        raise
    if not future.done():
        raise KeyboardInterrupt
    return future.result()


def is_left_behind() -> bool:
    """Whether nobody waits any more for the work that asks."""
    return _interrupts[0] != _own.before


def interrupt(is_over: Callable[[], bool]) -> None:
    """Stop what runs on other threads. It is repeated, for some of them may be between calls."""
    code = sys.modules.get("impulsive._compile.running.code")
    for _ in range(_TRIES):
        if not is_over():
            _interrupts[0] += 1
            if code is not None:
                code.interrupt()
            time.sleep(_PATIENCE)
