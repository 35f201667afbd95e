"""A compiled ensemble cannot check itself. So a search calls its function plainly at the result."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from impulsive._core.failures import SolveError
from impulsive._core.system import System
from impulsive._integrate import CoarseStepWarning
from impulsive._policy.ensembles.ended import EndedRunsWarning
from impulsive._tracing.places import warn_the_user


class UnsettledWarning(UserWarning):
    """A long-run mean is still changing."""


class Doubt(NamedTuple):
    words: str
    spoils: bool  # whether the search has answered another question than was meant


def doubts_about(function: Callable[[System], Any], systems: Iterable[System]) -> list[Doubt]:
    """What its ensembles warn of at these points. Each kind is a warning too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for system in systems:
            with suppress(SolveError):  # the search has said what fails
                function(system)
    kinds = EndedRunsWarning, CoarseStepWarning, UnsettledWarning
    messages = {x.category: str(x.message) for x in caught if x.category in kinds}
    for kind, message in messages.items():
        warn_the_user(message, kind)
    return [Doubt(message, kind is EndedRunsWarning) for kind, message in messages.items()]
