"""Progress bars."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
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
    return _bar(wanted, total, label) if wanted or wanted is None else _SILENT


def _is_watched() -> bool:
    """Whether errors go to a terminal or a notebook, rather than to a log."""
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo", "google.colab"))
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def _bar(wanted: bool | None, total: float, label: str) -> Iterator[Callable[..., None]]:
    """It is made when it is first due, for that takes longer than a small solve."""
    due, bars = time.monotonic() + (0 if wanted else _PATIENCE), list[Any]()

    def show(done: float, note: str = "") -> None:
        if not bars and time.monotonic() >= due and (wanted or _is_watched()):
            from tqdm import tqdm

            shape = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
            first = min(done, total)
            bars.append(
                tqdm(total=total or 1, initial=first, desc=label, bar_format=shape, miniters=0)
            )
        for bar in bars:
            bar.set_postfix_str(note, refresh=False)
            bar.update(min(done, total) - bar.n)

    try:
        if wanted:
            show(0)
        yield show
    finally:
        for bar in bars:
            bar.close()
