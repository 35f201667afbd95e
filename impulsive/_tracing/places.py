"""Where in the user's code an operation was written, for messages."""

import linecache
import os
import sys
import warnings
from typing import Any

from impulsive._tracing.rewrite import LIBRARY_FOLDERS


def at_its_line(words: str, traceback: Any) -> str:
    """`words`, and the first line of the user's in `traceback` if it has one."""
    for frame in traceback.frames if traceback else ():
        if not frame.file_name.startswith(LIBRARY_FOLDERS):
            line = linecache.getline(frame.file_name, frame.line_num).strip()
            place = f"line {frame.line_num} of {os.path.basename(frame.file_name)}"
            return f"{words}, on {place}" + f" (`{line}`)" * bool(line)
    return words


def warn_the_user(message: str, category: type[Warning] = UserWarning) -> None:
    """At the line of theirs that led here, however deep in the library that is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and _is_between(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_between(path: str) -> bool:
    return path.startswith(LIBRARY_FOLDERS) or path.endswith("contextlib.py")
