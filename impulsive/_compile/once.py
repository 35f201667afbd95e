"""Slow work that several threads may ask for at once, and that only one should do."""

from collections.abc import Callable
from threading import RLock
from typing import Any

# One lock for all: kernels ask about each other, so locks of their own could wait in a circle.
compiling = RLock()


class _FoundOnce:
    def __init__(self, find: Callable[[Any], Any]) -> None:
        self._find, self.__doc__ = find, find.__doc__

    def __get__(self, owner: Any, kind: Any = None) -> Any:
        if owner is None:
            return self
        with compiling:
            if (name := self._find.__name__) not in vars(owner):
                vars(owner)[name] = self._find(owner)
            return vars(owner)[name]


found_once: Any = _FoundOnce  # as `cached_property`
