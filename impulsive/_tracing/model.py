"""A system's functions, traced once, as functions of a flat state and a flat list of values."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp

from impulsive._compile.digest import digest_of
from impulsive._core.arrays import Array, real
from impulsive._core.state import Layout
from impulsive._tracing.culprits import Culprits, culprits_of
from impulsive._tracing.lags import Lags, Rebase, Source
from impulsive._tracing.pickling import Origin
from impulsive._tracing.rates import Rates, Values, has_roots
from impulsive._tracing.reads import Reads
from impulsive._tracing.recall import rebased, recalled, view_in, view_types
from impulsive._tracing.replay import Traced
from impulsive._tracing.rewrite import names_in
from impulsive._tracing.seasons import LongestStep, seasons_of, until_a_switch
from impulsive._tracing.sites import Scope
from impulsive._tracing.slid_past import warn_if_the_past_may_slide
from impulsive._tracing.switches import Switches, switches_of


@dataclass(frozen=True, eq=False)
class Model:
    """All that is fixed about a system. Compiled code is cached by a model's identity."""

    layout: Layout
    flow: Traced | None
    payoff_rate: Traced | None
    guards: tuple[Traced, ...]  # each returns a vector
    effects: tuple[Traced | None, ...]
    payoffs: tuple[Traced | None, ...]
    conditions: tuple[Traced | None, ...]
    names: tuple[str | None, ...]
    terminal: tuple[int, ...]  # the firing that ends the solve, or 0
    delayed: tuple[int, ...]  # the positions of the jumps with a delay
    guarded: tuple[int, ...]  # and of those with guards
    owners: tuple[int, ...]  # for each component of the guards: its jump,
    components: tuple[int, ...]  # its place in a `WhenEach` or else -1,
    directions: tuple[int, ...]  # and its trigger's options
    at_start: tuple[bool, ...]
    has_effects: bool  # such as printing
    is_timeless: bool  # whether no flow, guard, condition or effect reads t or k
    is_forced: bool  # whether the flow, the payoff rate or a guard reads t
    arguments: dict[Traced, frozenset[str]]  # which of t, y and k each function depends on
    reads: dict[Traced | None, Reads]  # of the functions that may read past the end of an array
    operations: frozenset[str]  # in the flow, the hazards and the payoff rate
    guard_operations: frozenset[str]
    finds_switches: bool
    types: tuple[Any, ...]  # of the values
    origin: Origin
    traces: tuple[Any, ...]  # for each function: its jaxpr, and where its arguments come from
    jaxprs: dict[Traced, Any]  # the same, by function
    hazards: tuple[Traced, ...]
    hazarded: tuple[int, ...]  # the positions of their jumps
    entries: tuple[int, ...]  # how many each has; 0 if it is a number
    draws: tuple[Traced | None, ...]
    drawn: tuple[Layout | None, ...]
    noise: Traced | None
    noises: int  # how many independent ones there are
    history: Traced | None
    lags: Lags | None
    tallies: int = 0  # as a `System` has them
    history_capacity: int = 0  # rows; if there are any, the last values are a `View` of the past
    written: Any = None  # the model that it was made from, whose functions cannot be run
    is_reversible: bool = False  # whether the last value is -1 or +1, the direction of time
    version: int = Scope().version  # of the stored form, whose modes its switches have

    def __reduce__(self) -> Any:
        return self.origin.reduced(self.layout, self.is_reversible, self.history_capacity)

    def __deepcopy__(self, memo: Any) -> "Model":
        return self

    @property
    def scheduled(self) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.names)) if i not in self.guarded + self.hazarded)

    @property
    def is_random(self) -> bool:
        return bool(self.hazards or self.noise or any(self.draws))

    @property
    def only_waits(self) -> bool:
        """Whether nothing but random jumps' integrals and the payoff change between jumps."""
        return bool(self.hazards) and self.flow is None and not self.is_forced

    @property
    def integrals(self) -> int:
        """How many are stepped after the state: one for each hazard, and then the payoff's."""
        return len(self.hazards) + (self.payoff_rate is not None)

    @property
    def draw_size(self) -> int:
        return max((layout.size for layout in self.drawn if layout), default=0)

    @property
    def flowing_reads(self) -> list[Reads]:
        functions = self.flow, self.payoff_rate, self.noise, *self.guards, *self.hazards
        return [self.reads[function] for function in functions if function in self.reads]

    @cached_property
    def digest(self) -> str | None:
        """Of all that compiled code depends on: what was traced, and the other plain fields."""
        _ = self.culprits  # warnings and names must not wait for a trace that the cache may save
        return self._digest_of_fields

    @cached_property
    def _digest_of_fields(self) -> str | None:
        unseen = """layout names origin operations guard_operations arguments reads jaxprs hazards
        draws drawn noise history lags written flow payoff_rate guards effects payoffs conditions"""
        own = [field.name for field in dataclasses.fields(self) if field.name not in unseen.split()]
        return digest_of(self.layout.size, [getattr(self, name) for name in own])

    @cached_property
    def guard_levels(self) -> Traced:
        """All the guards, as one function that returns a vector."""
        return jax.jit(lambda values, t, y: jnp.concatenate([g(values, t, y) for g in self.guards]))

    @cached_property
    def rates(self) -> Rates:
        """The rate of change of the state, followed by those of the integrals."""
        flow, others = self.flow, list(filter(None, [*self.hazards, self.payoff_rate]))

        def rate(values: tuple[Array, ...], t: Array, y: Array) -> Array:
            own = jnp.zeros_like(y) if flow is None else flow(values, t, y)
            more = [function(values, t, y).sum()[None] for function in others]
            return jnp.concatenate([own, *more]) if more else own

        t, y = (jax.ShapeDtypeStruct(shape, real()) for shape in ((), (self.layout.size,)))
        return Rates(rate, self.operations, (self.types, t, y))

    @cached_property
    def noise_rates(self) -> Rates:
        assert self.noise is not None
        types = (self.written or self).rates.types
        return Rates(self.noise, frozenset(names_in(self.jaxprs[self.noise][0])), types)

    def noise_at(self, values: tuple[Array, ...], t: Array, y: Array) -> Array:
        return self.noise_rates.live(values[: len(self.noise_rates.types[0])], t, y)

    @property
    def has_lags(self) -> bool:
        """Whether it reads a stored past."""
        return self.history_capacity > 0

    @property
    def lag_count(self) -> int:
        return self.lags.count if self.lags else 0

    @property
    def lags_move(self) -> bool:
        return self.lags is not None and self.lags.move

    @cached_property
    def lag_lengths(self) -> Traced:
        assert self.lags is not None
        return jax.jit(self.lags.lengths)

    @cached_property
    def lag_switches(self) -> Switches | None:
        """Those in the formulas of the lags themselves. Its rates are the lags."""
        if self.written is not None:
            return self.written.lag_switches
        if self.lags is None or not self.lags.move:
            return None
        lengths = Rates(self.lag_lengths, self.lags.operations, self.rates.types)
        return switches_of(lengths, Scope())

    def lags_on_piece(self, values: Values, t: Array, y: Array, lag_modes: Array) -> Array:
        """The lags, as smooth functions: their own switches are held to these modes."""
        values = values[: len((self.written or self).types)]
        if self.lag_switches is None:
            return self.lag_lengths(values, t, y)
        return self.lag_switches.piece(values, t, y, lag_modes)[0]

    @property
    def takes_roots(self) -> bool:
        """Whether a state that is a little below zero may give NaN."""
        return self.rates.has_roots or (self.lags is not None and has_roots(self.lags.operations))

    def remembering(self, capacity: int) -> "Model":
        """The model that reads a stored past, of this many steps."""

        def source(values: Values, first: int, t: Array, lags: Array) -> Array:
            unused = jnp.zeros(self.layout.size)
            history = self.history and (lambda t: self.history(values, t, unused))  # type: ignore[misc]
            return recalled(view_in(values), history, first, t, lags, self.takes_roots)

        if capacity not in (known := vars(self).setdefault("_remembering", {})):
            lag_modes = self.lag_switches.mode_count if self.lag_switches else 0
            view = view_types(self.layout.size, self.lag_count, capacity, lag_modes)
            more = set(names_in(self.jaxprs[self.history][0]) if self.history else ())
            rebase = partial(rebased, self.lags_on_piece) if self.lag_switches else None
            known[capacity] = dataclasses.replace(
                self._reading(source, rebase),
                types=(*self.types, *view),
                history_capacity=capacity,
                written=self,
                is_forced=True,
                operations=self.operations | more,
                guard_operations=self.guard_operations | more,
            )
        return known[capacity]

    def forgetting(self) -> "Model":
        """The model whose past is its present."""
        return dataclasses.replace(self._reading(None), lags=None, traces=(*self.traces, None))

    @cached_property
    def with_a_steady_past(self) -> "Model":
        """The model whose whole past is one state, which is the last of its values."""

        def source(values: Values, first: int, t: Array, lags: Array) -> Array:
            return jnp.broadcast_to(values[-1], (*lags.shape, self.layout.size))

        types = *self.types, jax.ShapeDtypeStruct((self.layout.size,), real())
        return dataclasses.replace(self._reading(source), types=types, lags=None)

    def _reading(self, source: Source | None, rebase: Rebase | None = None) -> "Model":
        lags: Any = self.lags
        new = {
            old: lags.reading(old, source, rebase) if old in lags else old for old in self.jaxprs
        }
        fields: Any = {name: new.get(getattr(self, name)) for name in ("flow", "payoff_rate")}
        for name in "guards", "effects", "payoffs", "conditions", "hazards", "draws":
            fields[name] = tuple(map(new.get, getattr(self, name)))
        for name in "arguments", "reads", "jaxprs":
            fields[name] = {new[old]: own for old, own in getattr(self, name).items()}
        return dataclasses.replace(self, **fields)

    @cached_property
    def switches(self) -> Switches | None:
        """Those of the flow, the hazards and the payoff rate, with their kinks."""
        if self.only_waits or not self.finds_switches:
            return None
        switches = switches_of(self.rates, Scope(self.version), warns=True)
        if self.has_lags and switches and switches.may_hold:
            warn_if_the_past_may_slide(self.rates)
        return switches

    @cached_property
    def guard_rates(self) -> Rates:
        """The guards, as a function whose operations can be looked into."""
        return Rates(self.guard_levels, self.guard_operations, self.rates.types)

    @cached_property
    def seasons(self) -> list[LongestStep]:
        """Each bounds the step, so that it passes over nothing that the time brings."""
        if self.only_waits:
            return []
        limits = [seasons_of(self.rates)]
        if self.guards:
            limits += [seasons_of(self.guard_rates), until_a_switch(self.guard_rates)]
        return [limit for limit in limits if limit is not None]

    @cached_property
    def noise_seasons(self) -> LongestStep | None:
        return seasons_of(self.noise_rates) if self.noise_reads_time else None

    @cached_property
    def noise_switches(self) -> Switches | None:
        """Those that come with the time alone. A Brownian path has no crossings to step to."""
        if not (self.noise_reads_time and self.finds_switches):
            return None
        return switches_of(self.noise_rates, Scope(of_time_alone=True))

    @property
    def noise_reads_time(self) -> bool:
        return self.noise is not None and "t" in self.arguments[self.noise]

    @property
    def noise_reads_state(self) -> bool:
        return self.noise is not None and "y" in self.arguments[self.noise]

    @property
    def jumps_read_the_past(self) -> bool:
        """Whether an effect, a payoff, a condition or a draw does."""
        model = self.written or self
        functions = *model.effects, *model.payoffs, *model.conditions, *model.draws
        return self.lags is not None and any(function in self.lags for function in functions)

    @property
    def guards_read_the_past(self) -> list[bool]:
        """For each component of the guards."""
        guards = dict(zip(self.guarded, (self.written or self).guards, strict=True))
        return [self.lags is not None and guards[owner] in self.lags for owner in self.owners]

    @cached_property
    def culprits(self) -> Culprits:
        """The numbers by which failures name its switches and lags."""
        return culprits_of(self._digest_of_fields or str(id(self)), self.switches, self.lags)

    @cached_property
    def reversible(self) -> "Model":
        """The model on a clock that its last value may turn round."""

        def turned(function: Any, is_rate: bool = False) -> Any:
            def call(values: tuple[Array, ...], t: Array, *rest: Array) -> Array:
                result = function(values, values[-1] * t, *rest)
                return values[-1] * result if is_rate else result

            if own := self.reads.get(function):
                checks = (partial(on_its_clock, check) for check in own[:2])
                reads[call] = Reads(next(checks), next(checks), own.move)
            return function and call

        reads = dict(self.reads)
        on_its_clock = lambda check, values, t, *rest: check(values, values[-1] * t, *rest)
        return dataclasses.replace(
            self,
            flow=turned(self.flow, is_rate=True),
            payoff_rate=turned(self.payoff_rate, is_rate=True),
            guards=tuple(map(turned, self.guards)),
            payoffs=tuple(map(turned, self.payoffs)),
            conditions=tuple(map(turned, self.conditions)),
            types=(*self.types, jax.ShapeDtypeStruct((), real())),
            reads=reads,
            is_reversible=True,
        )

    def as_in_version(self, version: int) -> "Model":
        """With the modes that a solution holds if it was stored in that form."""
        if version not in (known := vars(self).setdefault("_versions", {self.version: self})):
            known[version] = dataclasses.replace(self, version=version)
        return known[version]
