"""Progress bars."""

import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

# Seconds of silence before a bar that nobody asked for appears.
_PATIENCE = 3.0
_SILENT = nullcontext(lambda done, note="": None)


def progress_bar(
    wanted: bool | None, total: float, label: str
) -> AbstractContextManager[Callable[..., None]]:
    """A function to call with how much of `total` is done, and optionally a note.

    With `wanted=None` the bar appears only if the work proves long, and someone may be watching.
    """
    return _Bar(wanted, total, label) if wanted or wanted is None else _SILENT


def _is_watched() -> bool:
    """Whether errors go to a terminal or a notebook, rather than to a log."""
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo", "google.colab"))
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


class _Bar(AbstractContextManager):
    """It is made when it is first due, for that takes longer than a small solve."""

    def __init__(self, wanted: bool | None, total: float, label: str) -> None:
        self._wanted, self._total, self._label = wanted, total, label
        self._due = time.monotonic() + (0 if wanted else _PATIENCE)
        self._shown: Any = None

    def __enter__(self) -> Callable[..., None]:
        if self._wanted:
            self._show(0)
        return self._show

    def __exit__(self, *_: object) -> None:
        if self._shown is not None:
            self._shown.close()

    def _show(self, done: float, note: str = "") -> None:
        if self._shown is None:
            if time.monotonic() < self._due or not (self._wanted or _is_watched()):
                return
            from tqdm import tqdm

            shape = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
            look = {"desc": self._label, "bar_format": shape, "miniters": 0}
            self._shown = tqdm(total=self._total or 1, initial=min(done, self._total), **look)
        self._shown.set_postfix_str(note, refresh=False)
        self._shown.update(min(done, self._total) - self._shown.n)
