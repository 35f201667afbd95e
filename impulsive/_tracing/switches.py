"""A flow that switches, as smooth pieces: one for each set of modes, and mixes that slide."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._tracing import slides
from impulsive._tracing.rates import Rates, Values
from impulsive._tracing.sites import CASTS, DOMAINS, EQUALITIES, KINKS, STEPS, Sites, warn_of_hidden

_MOST_SLIDES = 1024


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
    def __init__(self, rates: Rates, sites: Sites, room: int) -> None:
        self._rates, self._sites, self.owners = rates, sites.alike, np.array(sites.owners)
        self.has_steps, self.can_slide, self.slide_capacity = sites.has_steps, sites.can_slide, room
        self.may_hold = sites.state_steps > 0  # the state at rest; a table is all but never a step
        self.count, self._size = len(self.owners), sum(mode.size for mode in sites.modes)
        self.piece, self.resolved = jax.jit(self._piece), jax.jit(self._resolved)
        self.rate, self.margins = jax.jit(self._rate), jax.jit(self._margins)
        self.along = jax.jit(self._along)
        self.mix = jax.jit(partial(slides.mix, self))

    @property
    def guard_count(self) -> int:
        """The margins, and then the two ways to leave each slide."""
        return self.count + 2 * self.slide_capacity

    @property
    def packed_size(self) -> int:
        sliding = self._size * (1 + (self.slide_capacity > 1)) + self.count + self.slide_capacity
        return self._size + sliding * self.can_slide

    def unpacked(self, packed: Array) -> Modes:
        if not self.can_slide:
            return Modes(packed, None, None, None, None)
        ends = np.cumsum([self._size, self._size, self.count, self.slide_capacity])
        now, other, spent, edges, which = jnp.split(packed, ends)
        numbers = which.astype(int) if self.slide_capacity > 1 else None
        return Modes(now, other, spent > 0, edges.astype(int), numbers)

    def on_one_side(self, now: Array) -> Modes:
        if not self.can_slide:
            return Modes(now, None, None, None, None)
        which = jnp.zeros(self._size, int) if self.slide_capacity > 1 else None
        return Modes(
            now, now, jnp.zeros(self.count, bool), jnp.full(self.slide_capacity, -1, int), which
        )

    def piece_of(self, rates: Rates, modes: Array, values: Values, t: Array, y: Array) -> Array:
        """Other `rates` that have the same switches, with these modes."""
        return rates.under(self._sites(modes), values, t, y)

    def _resolved(
        self, values: Values, t: Array, y: Array, modes: Array = None, slack: Array = None
    ) -> Array:
        self._rates.under(sites := self._sites(modes, slack), values, t, y)
        return jnp.concatenate(sites.modes)

    def _piece(self, values: Values, t: Array, y: Array, modes: Array) -> tuple[Array, ...]:
        """The rate with these modes, their margins, and the successors."""
        rate = self._rates.under(sites := self._sites(modes), values, t, y)
        margins = jnp.concatenate(sites.margins)
        if self._rates.names & DOMAINS.keys():
            held = self._sites(modes, is_past=(margins < 0).any())
            rate = self._rates.under(held, values, t, y)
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


def switches_of(rates: Rates, kinks_alone: bool, as_in_version_1: bool = False) -> Switches | None:
    """The switches in `rates`. Kinks, as of `abs`, matter alone only to second derivatives.

    Version 1 of the stored form has no modes for equalities, and room for one slide.
    """
    if not rates.names & (STEPS | EQUALITIES | {CASTS} | (KINKS if kinks_alone else set())):
        return None
    sites = Sites(equalities=not as_in_version_1)
    jax.eval_shape(lambda *args: rates.under(sites, *args), *rates.types)
    if sites.has_hidden and not kinks_alone:
        warn_of_hidden()
    if not (sites.owners and (sites.has_steps or kinks_alone)):
        return None
    room = max(
        min(sites.state_steps, rates.types[-1].size, 1 if as_in_version_1 else _MOST_SLIDES), 1
    )
    return Switches(rates, sites, room * sites.can_slide)
