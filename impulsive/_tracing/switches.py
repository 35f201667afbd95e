"""A flow that switches, as smooth pieces: one for each set of modes, and mixes that slide."""

from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._core.unstable import without_dead_code
from impulsive._tracing import orderings, slides
from impulsive._tracing.rates import Rates, Values
from impulsive._tracing.rewrite import STATE, TIME, Value, is_real
from impulsive._tracing.sites import (
    CASTS,
    DOMAINS,
    EQUALITIES,
    KINKS,
    STEPS,
    WRAPS,
    Scope,
    Sites,
    warn_of_hidden,
)

_MOST_SLIDES = 1024

_SLIGHTLY = 1e-6  # of the state's move, that of the parameters when a tie is broken


class Modes(NamedTuple):
    """Which piece of the flow holds. The last four are None if it cannot slide."""

    now: Array
    other: Array | None  # for a mode that slides, the side that it came from; else as `now`
    spent: Array | None  # the margins of `other` that have run out
    edges: Array | None  # for each slide that there is room for: its margin, or -1
    slides: Array | None  # for each mode that slides, in which; None if there is room for one

    def packed(self) -> Array:
        return jnp.concatenate([jnp.ravel(x).astype(float) for x in self if x is not None])

    def members(self, slide: Array) -> Array:
        """The modes that take part in a slide."""
        differs = self.now != self.other
        return differs if self.slides is None else differs & (self.slides == slide)


class Switches:
    def __init__(self, rates: Rates, sites: Sites, slide_capacity: int) -> None:
        self._rates = rates
        self._sites = partial(Sites, sites.scope)
        self.sites = sites.sites
        self.owners = np.array(sites.owners)
        self.count = len(self.owners)  # of the margins
        self.is_a_kink = np.array(sites.is_a_kink)
        self.mode_count = sum(mode.size for mode in sites.modes)
        self.can_slide = sites.can_slide
        self.slide_capacity = slide_capacity
        self.may_hold = sites.state_steps > 0  # the state at rest; a table is all but never a step
        self.piece = jax.jit(self._piece)
        self.resolved = jax.jit(self._resolved)
        self.untied = jax.jit(self._untied)
        self.rate = jax.jit(self._rate)
        self.margins = jax.jit(self._margins)
        self.along = jax.jit(self._along)
        self.mix = jax.jit(partial(slides.mix, self))

    @property
    def guard_count(self) -> int:
        """The margins, and then the two ways to leave each slide."""
        return self.count + 2 * self.slide_capacity

    @property
    def packed_size(self) -> int:
        sliding = (
            self.mode_count * (1 + (self.slide_capacity > 1)) + self.count + self.slide_capacity
        )
        return self.mode_count + sliding * self.can_slide

    def unpacked(self, packed: Array) -> Modes:
        if not self.can_slide:
            return Modes(packed, None, None, None, None)
        ends = np.cumsum([self.mode_count, self.mode_count, self.count, self.slide_capacity])
        now, other, spent, edges, which = jnp.split(packed, ends)
        numbers = which.astype(int) if self.slide_capacity > 1 else None
        return Modes(now, other, spent > 0, edges.astype(int), numbers)

    def on_one_side(self, now: Array) -> Modes:
        if not self.can_slide:
            return Modes(now, None, None, None, None)
        which = jnp.zeros(self.mode_count, int) if self.slide_capacity > 1 else None
        return Modes(
            now, now, jnp.zeros(self.count, bool), jnp.full(self.slide_capacity, -1, int), which
        )

    @cached_property
    def _margins_of_a_piece(self) -> Rates:
        """The modes come as one more value."""
        values, t, y = self._rates.types
        modes = jax.ShapeDtypeStruct((self.mode_count,), t.dtype)
        margins = lambda values, t, y: self.piece(values[:-1], t, y, values[-1])[1]
        return Rates(margins, self._rates.names, ((*values, modes), t, y))

    @cached_property
    def follow_the_state(self) -> bool:
        """Whether any margin may, unlike those of a season or of a table in time."""
        values, t, y = self._rates.types
        modes = jax.ShapeDtypeStruct((self.mode_count,), t.dtype)
        margins = lambda y, values, t, modes: self._piece(values, t, y, modes)[1]
        jaxpr = without_dead_code(jax.make_jaxpr(margins)(y, values, t, modes).jaxpr)
        used = [*jaxpr.outvars, *(var for equation in jaxpr.eqns for var in equation.invars)]
        return any(var is jaxpr.invars[0] for var in used)

    def rounding(self, values: Values, t: Array, y: Array, modes: Modes, of_past: Array) -> Array:
        """Of the margins, as `Rates.rounding` has it."""
        of_margins = self._margins_of_a_piece.rounding((*values, modes.now), t, y, of_past)
        return jnp.pad(of_margins, (0, 2 * self.slide_capacity))

    def piece_of(self, rates: Rates, modes: Array, values: Values, t: Array, y: Array) -> Array:
        """Other `rates` that have the same switches, with these modes."""
        return rates.under(self._sites(modes), values, t, y)

    def _resolved(
        self, values: Values, t: Array, y: Array, modes: Array = None, slack: Array = None
    ) -> Array:
        self._rates.under(sites := self._sites(modes, slack), values, t, y)
        return jnp.concatenate(sites.modes)

    def _untied(self, values: Values, t: Array, y: Array, modes: Array) -> Array:
        """With each kink that is exactly tied on the side to which larger inputs would take it.

        Derivatives are then those of one real piece, and a stock at 0 has those of a rare one.
        """
        if not self.is_a_kink.any():
            return modes

        def larger(x: Array, amount: Array) -> Array:
            weights = 1 + np.arange(np.size(x)).reshape(np.shape(x)) * 0.618 % 1
            return x + (amount * weights).astype(x.dtype)

        def margins(amount: Array) -> tuple[Array, Array]:
            moved = [
                x + _SLIGHTLY * (1 + i * 0.618 % 1) * amount.astype(x.dtype) if is_real(x) else x
                for i, x in enumerate(values)
            ]
            return self.piece(tuple(moved), t, larger(y, amount), modes)[1:]

        now, rising, successors = jax.jvp(margins, (0 * t,), (0 * t + 1,), has_aux=True)
        turns = self.is_a_kink & (now == 0) & (rising < 0)
        return modes.at[jnp.where(turns, self.owners, len(modes))].set(successors, mode="drop")

    def _piece(self, values: Values, t: Array, y: Array, modes: Array) -> tuple[Array, ...]:
        """The rate with these modes, their margins, and the successors."""
        rate = self._rates.under(sites := self._sites(modes), values, t, y)
        margins = jnp.concatenate(sites.margins)
        if self._rates.names & DOMAINS.keys():
            held = self._sites(modes, is_past=(margins < 0).any())
            rate = self._rates.under(held, values, t, y)
        if self._rates.names >= {"exp", "div"}:  # exp(-1 / u) overflows as soon as u has passed 0
            rate = jnp.where((margins < 0).any() & ~jnp.isfinite(rate), 0, rate)
        return rate, margins, jnp.concatenate(sites.successors)

    def _along(
        self, values: Values, t: Array, y: Array, modes: Array, dt: float, dy: Array
    ) -> Array:
        """How fast each margin changes."""
        margins = lambda t, y: self.piece(values, t, y, modes)[1]
        return jax.jvp(margins, (t, y), (jnp.full_like(t, dt), dy[: len(y)]))[1]

    def _rate(self, values: Values, t: Array, y: Array, modes: Modes) -> Array:
        plain = lambda: self.piece(values, t, y, modes.now)[0]
        if modes.edges is None:
            return plain()
        return lax.cond(modes.edges.max() >= 0, lambda: self.mix(values, t, y, modes)[0], plain)

    def _margins(self, values: Values, t: Array, y: Array, modes: Modes) -> Array:
        margins = self.piece(values, t, y, modes.now)[1]
        if modes.edges is None:
            return margins

        def sliding() -> Array:
            others = self.piece(values, t, y, modes.other)[1]
            shared = (modes.now == modes.other)[self.owners]
            both = jnp.where(shared & (margins < others), margins, others)
            assert modes.spent is not None
            return jnp.append(jnp.where(modes.spent, 1, both), self.mix(values, t, y, modes)[1])

        free = lambda: jnp.append(margins, jnp.ones(2 * self.slide_capacity))
        return lax.cond(modes.edges.max() >= 0, sliding, free)


def switches_of(rates: Rates, scope: Scope, warns: bool = False) -> Switches | None:
    """The switches and kinks in `rates`. With `warns`, those that cannot be found are a warning."""
    if not rates.names & (STEPS | EQUALITIES | KINKS | WRAPS | orderings.NAMES | {CASTS}):
        return None
    sites, read = _surveyed(rates, scope)
    idle = frozenset(place for place in range(sites.places) if not read >> place & 1)
    if idle and scope.is_whole:
        sites, _ = _surveyed(rates, scope._replace(idle=idle))
    if sites.has_hidden and warns:
        warn_of_hidden()
    if not sites.owners or not (scope.is_whole or sites.has_steps):
        return None
    most = 1 if scope.version == 1 else _MOST_SLIDES
    capacity = max(min(sites.state_steps, rates.types[-1].size, most), 1)
    return Switches(rates, sites, capacity * sites.can_slide)


def _surveyed(rates: Rates, scope: Scope) -> tuple[Sites, int]:
    """Its places, and the bits of those that its result reads."""
    sites = Sites(scope)
    marks = []

    def survey(values: Values, t: Array, y: Array) -> None:
        marks.append(rates.marked(sites, values, Value(t, TIME), Value(y, STATE)).marks)

    jax.eval_shape(survey, *rates.types)
    return sites, marks[0]
