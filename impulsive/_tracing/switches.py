"""A flow that switches, as smooth pieces: one for each set of modes, and mixes that slide."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._arrays import Array
from impulsive._tracing.rates import Rates, Values
from impulsive._tracing.sites import CASTS, DOMAINS, KINKS, STEPS, Sites, warn_of_hidden


class Modes(NamedTuple):
    """Which piece of the flow holds. The last three are None if it cannot slide."""

    now: Array
    other: Array | None  # in a slide, the side that the state came from; else the same as `now`
    spent: Array | None  # the margins of `other` that have run out
    edge: Array | None  # the margin that the state slides along, or -1

    def packed(self) -> Array:
        return jnp.concatenate([jnp.ravel(x).astype(float) for x in self if x is not None])


class Switches:
    def __init__(self, rates: Rates, sites: Sites) -> None:
        self._rates, self.owners = rates, np.array(sites.owners)
        self.has_steps, self.can_slide = sites.has_steps, sites.can_slide
        self.count, self._size = len(self.owners), sum(mode.size for mode in sites.modes)
        self.piece, self.resolved = jax.jit(self._piece), jax.jit(self._resolved)
        self.rate, self.margins = jax.jit(self._rate), jax.jit(self._margins)
        self.pushes = jax.jit(self._pushes)

    @property
    def guard_count(self) -> int:
        """The margins, and then the two ways to leave a slide."""
        return self.count + 2 * self.can_slide

    @property
    def packed_size(self) -> int:
        return self._size + (self._size + self.count + 1) * self.can_slide

    def unpacked(self, packed: Array) -> Modes:
        if not self.can_slide:
            return Modes(packed, None, None, None)
        now, other, spent = jnp.split(packed[:-1], [self._size, 2 * self._size])
        return Modes(now, other, spent > 0, packed[-1].astype(int))

    def on_one_side(self, now: Array) -> Modes:
        if not self.can_slide:
            return Modes(now, None, None, None)
        return Modes(now, now, jnp.zeros(self.count, bool), jnp.full((), -1, int))

    def _resolved(
        self, values: Values, t: Array, y: Array, modes: Array = None, slack: Array = None
    ) -> Array:
        self._rates.under(sites := Sites(modes, slack), values, t, y)
        return jnp.concatenate(sites.modes)

    def _piece(self, values: Values, t: Array, y: Array, modes: Array) -> tuple[Array, ...]:
        """The rate with these modes, their margins, and the successors."""
        rate = self._rates.under(sites := Sites(modes), values, t, y)
        margins = jnp.concatenate(sites.margins)
        if self._rates.names & DOMAINS.keys():
            rate = self._rates.under(Sites(modes, is_past=(margins < 0).any()), values, t, y)
        return rate, margins, jnp.concatenate(sites.successors)

    def along(
        self, values: Values, t: Array, y: Array, modes: Array, dt: float, dy: Array
    ) -> Array:
        """How fast each margin changes."""
        margins = lambda t, y: self.piece(values, t, y, modes)[1]
        return jax.jvp(margins, (t, y), (jnp.full_like(t, dt), dy[: len(y)]))[1]

    def _pushes(self, values: Values, t: Array, y: Array, modes: Modes) -> tuple[Array, Array]:
        """The rates on the two sides, and how hard each pushes toward the edge."""
        rates = [self.piece(values, t, y, side)[0] for side in (modes.other, modes.now)]
        gains = [self.along(values, t, y, modes.other, 1, rate)[modes.edge] for rate in rates]
        return jnp.stack(rates), jnp.stack([-gains[0], gains[1]])

    def _rate(self, values: Values, t: Array, y: Array, modes: Modes) -> Array:
        plain = lambda: self.piece(values, t, y, modes.now)[0]
        if modes.edge is None:
            return plain()

        def mixed() -> Array:
            """Filippov's rule: in the shares that stay on the edge."""
            rates, pushes = self.pushes(values, t, y, modes)
            return (pushes[1] * rates[0] + pushes[0] * rates[1]) / pushes.sum()

        return lax.cond(modes.edge >= 0, mixed, plain)

    def _margins(self, values: Values, t: Array, y: Array, modes: Modes) -> Array:
        margins = self.piece(values, t, y, modes.now)[1]
        if modes.edge is None:
            return margins

        def sliding() -> Array:
            others = self.piece(values, t, y, modes.other)[1]
            shared = (modes.now == modes.other)[self.owners]
            both = jnp.where(shared & (margins < others), margins, others)
            assert modes.spent is not None
            return jnp.append(jnp.where(modes.spent, 1, both), self.pushes(values, t, y, modes)[1])

        return lax.cond(modes.edge >= 0, sliding, lambda: jnp.append(margins, jnp.ones(2)))


def switches_of(rates: Rates, kinks_alone: bool) -> Switches | None:
    """The switches in `rates`. Kinks, as of `abs`, matter alone only to second derivatives."""
    if not rates.names & (STEPS | {CASTS} | (KINKS if kinks_alone else set())):
        return None
    sites = Sites()
    jax.eval_shape(lambda *args: rates.under(sites, *args), *rates.types)
    if sites.has_hidden and not kinks_alone:
        warn_of_hidden()
    return Switches(rates, sites) if sites.owners and (sites.has_steps or kinks_alone) else None
