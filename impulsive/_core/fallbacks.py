"""Why XLA ran a job, rather than generated code. Under `jit` a reason travels as a number."""

import zlib

_reasons: dict[int, str] = {}


def number_of(reason: str | None) -> int:
    """0 for none."""
    if reason is None:
        return 0
    _reasons[number := zlib.crc32(reason.encode()) >> 1 | 1] = reason
    return number


def reason_of(number: int) -> str | None:
    return _reasons.get(number)
