"""Where in the user's code an operation was written, for messages."""

import linecache
import os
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
