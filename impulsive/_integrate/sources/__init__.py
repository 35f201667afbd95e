"""The event sources: all that comes due at a time which is known before the step that reaches it.

To add one, subclass `base.EventSource` and list it here.
"""

from typing import Any

from impulsive._integrate.sources.base import EventSource
from impulsive._integrate.sources.delays import DELAYS
from impulsive._integrate.sources.discontinuities import DISCONTINUITIES
from impulsive._integrate.sources.hazards import HAZARDS
from impulsive._integrate.sources.noise import NOISE
from impulsive._integrate.sources.schedules import SCHEDULES
from impulsive._tracing.model import Model

# Each may read the new states of those before it. For firing it only breaks ties: see `order.py`.
_SOURCES: tuple[EventSource[Any], ...] = SCHEDULES, DELAYS, HAZARDS, DISCONTINUITIES, NOISE


def sources_of(model: Model) -> list[EventSource[Any]]:
    """Those that the model has. Loops over them are unrolled while tracing."""
    return [source for source in _SOURCES if source.owners(model)]
