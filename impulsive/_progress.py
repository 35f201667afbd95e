"""Progress bars."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

# Seconds of silence before a bar that nobody asked for appears.
_PATIENCE = 3.0
_SILENT = nullcontext(lambda done, note="": None)


def progress_bar(
    wanted: bool | None, total: float, label: str
) -> AbstractContextManager[Callable[..., None]]:
    """A function to call with how much of `total` is done, and optionally a note.

    With `wanted=None` the bar appears only if the work proves long, and someone may be watching.
    """
    return _bar(wanted, total, label) if wanted or (wanted is None and _is_watched()) else _SILENT


def _is_watched() -> bool:
    """Whether errors go to a terminal or a notebook, rather than to a log."""
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo", "google.colab"))
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def _bar(wanted: bool | None, total: float, label: str) -> Iterator[Callable[..., None]]:
    from tqdm import tqdm

    shape = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    delay = 0 if wanted else _PATIENCE
    with tqdm(total=total or 1, desc=label, bar_format=shape, delay=delay, miniters=0) as bar:

        def show(done: float, note: str = "") -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(min(done, total) - bar.n)

        yield show
