"""What the loop asks of an event source.

A source has *slots*, each of which is due at some time. Steps end at the earliest, and then the
slots that are due fire, one in each turn of the loop.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from jax import Array

from impulsive._integrate.failures import Failure
from impulsive._integrate.jumps.events import Effect, Firing
from impulsive._integrate.jumps.guards import Watch
from impulsive._integrate.problem import Inputs, Point, Problem
from impulsive._tracing.model import Model

SourceState = TypeVar("SourceState")
States = dict[str, Any]  # of all the sources, by name


class Precedence(IntEnum):
    """A source's place among the things that are due at one instant."""

    FIRST = 0  # before all jumps
    RESUMED = 1  # before a new firing of its jump, whose trigger and condition are already past
    LISTED = 2  # by its jump's place in the list; after them all if it belongs to none


class Update(NamedTuple, Generic[SourceState]):
    state: SourceState
    failures: Sequence[Failure] = ()


class Start(NamedTuple):
    point: Point
    time_scale: Array  # a time that is short enough for the problem
    earlier: States  # of the sources that are listed before this one


class Due(NamedTuple):
    """A firing that is about to be applied."""

    firing: Firing
    slots: Array  # which of this source's own it is; all False if it is another's
    point: Point
    watch: Watch | None


class Fired(NamedTuple):
    """A firing that has been applied."""

    firing: Firing
    slots: Array  # as in `Due`
    before: Point
    after: Point
    watch: Watch | None
    earlier: States  # as in `Start`


class Arrival(NamedTuple):
    """What `time_tangent` may differentiate."""

    inputs: Inputs
    kept_shifts: Array | None  # this source's own
    drifted: Callable[[Array], Array]  # the state after flowing on for a shift


class EventSource(ABC, Generic[SourceState]):
    """It holds nothing: its state rides in the loop. Only the abstract methods are required."""

    name: ClassVar[str]
    precedence: ClassVar[Precedence] = Precedence.LISTED

    @abstractmethod
    def owners(self, model: Model) -> tuple[int, ...]:
        """For each slot, the position of its jump, or `len(model.names)` for none."""

    @abstractmethod
    def init(self, problem: Problem, start: Start) -> Update[SourceState]:
        """Its state at t0."""

    @abstractmethod
    def next_times(self, state: SourceState) -> Array:
        """When each slot is due, or infinity."""

    def is_held_back(self, ending: Array) -> Array | None:
        """Whether it is not to fire though due, given whether a terminal jump has fired."""
        return None

    # A step.

    def longest_step(self, problem: Problem, state: SourceState, start: Point) -> Array | None:
        """A bound on the step from `start`, if it knows of something that might be passed over."""
        return None

    def review_step(
        self, problem: Problem, state: SourceState, start: Point, end: Point
    ) -> tuple[Array, SourceState] | None:
        """Whether a trial step went past a firing, and the state with which to try it again.

        Only a source whose times are estimates has anything to say.
        """
        return None

    def after_step(
        self, problem: Problem, state: SourceState, point: Point, accepted: Array
    ) -> Update[SourceState]:
        """`point` is where the solve now stands."""
        return Update(state)

    # A firing, whether its own or another's.

    def label(self, problem: Problem, state: SourceState, due: Due) -> Array:
        """The `k` that the jump's functions receive."""
        return due.firing.k

    @abstractmethod
    def prepare(self, problem: Problem, state: SourceState, due: Due) -> Firing:
        """The firing, with this source's details. Its condition has been read."""

    @abstractmethod
    def blank_details(self, state: SourceState) -> object:
        """Anything in the shape of those details."""

    def foresee(self, problem: Problem, firing: Firing, after: Callable[[], Array]) -> Firing:
        """The firing, with details that depend on the state which it will leave."""
        return firing

    @abstractmethod
    def after_event(
        self, problem: Problem, state: SourceState, fired: Fired
    ) -> Update[SourceState]:
        """Its state after any firing."""

    # These are differentiated, and replayed backwards. So they read the firing, and not the state.

    @abstractmethod
    def time_tangent(self, problem: Problem, firing: Firing, arrival: Arrival) -> Array:
        """For each slot, a shift: zero, with the derivatives of the time at which it fires."""

    def first_shifts(self, problem: Problem) -> Array | None:
        """The shifts that it keeps for later firings, if any."""
        return None

    def keep_shift(self, inputs: Inputs, firing: Firing, kept: Array, shift: Array) -> Array:
        """Those, after a firing whose time has this shift."""
        return kept

    def amend(
        self, problem: Problem, inputs: Inputs, firing: Firing, t: Array, y: Array, effect: Effect
    ) -> Effect:
        """The firing's effect on `y`, with this source's own."""
        return effect
