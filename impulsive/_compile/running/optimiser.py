"""Optimising in a process of its own.

llvmlite does one thing at a time, so on a thread this would hold up the quick code of the next
kernel. Nor could it be dropped when the script ends.
"""

import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import Any

import llvmlite

from impulsive._compile.running import assembler

Job = tuple[bytes, int]  # a compressed text, and the effort to spend on it

_running: set[Any] = set()
_stopped = Event()


def images(jobs: list[Job]) -> Iterator[bytes]:
    """The object file of each in turn; fewer, once `stop` has been called."""
    done = 0
    # In a frozen or embedded Python, the executable is the user's whole application.
    if jobs and Path(sys.executable or "").name.lower().startswith("python"):
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            for image in _from_a_process(jobs):
                done += 1
                yield image
    for job in jobs[done:]:
        if not _stopped.is_set():
            yield assembler.improved(*job)


def stop() -> None:
    _stopped.set()
    for process in list(_running):
        process.kill()


def _from_a_process(jobs: list[Job]) -> Iterator[bytes]:
    home = str(Path(llvmlite.__file__).parents[1])
    # It has no window, and does not hear the user's Ctrl-C.
    apart = {"creationflags": getattr(subprocess, "CREATE_NO_WINDOW", 0), "start_new_session": True}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    options: Any = apart | pipes
    process: Any
    with subprocess.Popen([sys.executable, "-SP", assembler.__file__, home], **options) as process:
        _running.add(process)
        try:
            if not _stopped.is_set():
                process.stdin.write(pickle.dumps(jobs))
                process.stdin.close()
                for _ in jobs:
                    yield pickle.load(process.stdout)
        finally:
            process.kill()
            _running.discard(process)
