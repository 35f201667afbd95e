"""Numbers for a model's switches and lags, by which compiled code can name one in a failure."""

import itertools
import zlib
from functools import partial
from typing import Any, NamedTuple

from impulsive._core.status import A_SWITCH, NAMED_CULPRITS, name_culprit
from impulsive._tracing.lags import Lags
from impulsive._tracing.places import at_its_line
from impulsive._tracing.switches import Switches


class Culprits(NamedTuple):
    margins: tuple[int, ...]  # with the ways to leave each slide
    lags: tuple[int, ...]


def culprits_of(model_name: str, switches: Switches | None, lags: Lags | None) -> Culprits:
    """The same model gets the same numbers in every process, as its kept code expects."""
    first = zlib.crc32(model_name.encode()) >> 3 | NAMED_CULPRITS
    numbers = itertools.count(first)

    def named(words: str, traceback: Any) -> int:
        name_culprit(number := next(numbers), partial(at_its_line, words, traceback))
        return number

    margins: tuple[int, ...] = ()
    if switches is not None:
        for site in switches.sites:
            margins += (named("a switch in the flow", site.traceback),) * site.margins
        margins += (A_SWITCH,) * (switches.guard_count - switches.count)
    return Culprits(margins, tuple(named("a lag", x) for x in (lags.tracebacks if lags else ())))
