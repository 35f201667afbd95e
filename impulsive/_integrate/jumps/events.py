"""The records that describe one firing, and the state that it acts on."""

from typing import Any, NamedTuple

from jax import Array

from impulsive._tracing.switches import Modes


class State(NamedTuple):
    """All of the loop's state that has tangents, but for the stored past."""

    y: Array  # the model's state, followed by the integrals of the hazards and the payoff rate
    paid: Array  # by the jumps so far
    shifts: Array | None  # of each pending guard's time, then of the final time
    kept_shifts: dict[str, Array]  # by the sources that need any, for their later firings
    score: Array | None = None  # the log-likelihood of what has happened by chance


class Nudge(NamedTuple):
    """The move, of a few rounding errors, that brings a guard all the way to zero."""

    t: Array
    y: Array


class ModeChange(NamedTuple):
    before: Modes
    after: Modes


class Firing(NamedTuple):
    """What fires, and all else about it that has no derivative."""

    t: Array
    jump: Array  # its position in the list; `no_jump` for a switch, noise or a discontinuity
    slot: Array  # among those of all the sources, and then the guards
    k: Array
    happens: Array  # whether an effect and a payoff come now
    is_felt: Array  # whether its time matters even if they do not
    crossed: Array  # the guards that the flow has just brought to zero
    heading: Array | None  # the rate with which the state arrived
    nudge: Nudge | None
    modes: ModeChange | None
    words: Array | None  # random bits for its draw
    details: dict[str, Any]  # what each source has to say of it

    def as_seen(self, t: Array, y: Array) -> tuple[Array, Array]:
        """The time and the state that the user's functions are given."""
        return (t, y) if self.nudge is None else (t + self.nudge.t, y + self.nudge.y)

    def with_details(self, source: str, details: object) -> "Firing":
        return self._replace(details=self.details | {source: details})


class Effect(NamedTuple):
    """What a firing does, at a fixed time."""

    y: Array  # with the integrals
    payoff: Array
    draws: Array | None
    score: Array | float  # the log-likelihood of its draws, and of its coming now


class Event(NamedTuple):
    """A firing as the log has it."""

    ts: Array
    before: Array
    after: Array
    payoff: Array
    draws: Array | None = None


class End(NamedTuple):
    t: Array
    y: Array
    payoff: Array
    score: Array | None = None
