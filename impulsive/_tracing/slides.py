"""Filippov's rule: the mix of the sides of switches that keeps the state on every one of them.

Each slide adds a share of its other side's term to the rate. The shares solve a linear system.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._tracing.rates import Values

# With room for more slides than this, a single one has a formula of its own.
_FEW = 4
# With more margins times slides than this, no matrix is formed, so each slide's term must leave
# the other edges alone. That holds where each patch has its own rule.
_LARGEST_MATRIX = 2**13
_ADDITIVE = 1e6  # rounding errors, by which slides may differ from the sum of their terms


def mix(switches: Any, values: Values, t: Array, y: Array, modes: Any, pull: Array = None) -> Any:
    """The rate; and how hard the side that it came from, and then the other, pushes to each edge.

    With `pull`, a state that is off an edge is drawn to it at that rate.
    """
    at = _Slides(switches, values, t, y, modes)
    if switches.slide_capacity == 1:
        return at.one(pull)
    if switches.slide_capacity <= _FEW:
        return at.several(pull)
    several = partial(at.apart if at.is_large else at.several, pull)
    return lax.cond(at.used.sum() > 1, several, partial(at.one, pull))


def are_undetermined(switches: Any, values: Values, t: Array, y: Array, modes: Any) -> Array:
    """Whether the slides' terms fail to add up, or meet where they may not."""
    at = _Slides(switches, values, t, y, modes)
    now, other, tolerance = (
        at.rate(modes.now),
        at.rate(modes.other),
        _ADDITIVE * np.finfo(y.dtype).eps,
    )
    differ = lambda a, b, size: jnp.abs(a - b) > min(tolerance, 1e-3) * size
    size = jnp.abs(now) + jnp.abs(other)
    if not at.is_large:
        terms = at.terms()
        return differ(now + terms.sum(0), other, size + jnp.abs(terms).sum(0)).any()
    shares, whole = (
        np.cos(np.arange(switches.slide_capacity)).astype(y.dtype),
        at.gain(0, other - now),
    )
    meet = differ(at.gain(0, at.sum_of_terms(shares)), shares * whole, jnp.abs(whole)) & at.used
    return meet.any() | differ(now + at.sum_of_terms(np.ones_like(shares)), other, size).any()


class _Slides(NamedTuple):
    switches: Any
    values: Values
    t: Array
    y: Array
    modes: Any

    @property
    def used(self) -> Array:
        return self.modes.edges >= 0

    @property
    def is_large(self) -> bool:
        return (
            self.switches.slide_capacity * max(self.switches.count, len(self.y)) > _LARGEST_MATRIX
        )

    def rate(self, side: Array) -> Array:
        return self.switches.piece(self.values, self.t, self.y, side)[0]

    def beyond(self, slide: Array) -> Array:
        """The rate on one slide's other side."""
        return self.rate(jnp.where(self.modes.members(slide), self.modes.other, self.modes.now))

    def terms(self) -> Array:
        return (
            jax.vmap(self.beyond)(jnp.arange(self.switches.slide_capacity))
            - self.rate(self.modes.now)[None]
        )

    def sum_of_terms(self, shares: Array) -> Array:
        now = self.rate(self.modes.now)

        @jax.checkpoint
        def add(total: Array, slide: Any) -> tuple[Array, None]:
            number, used, share = slide
            more = lambda: total + share * (self.beyond(number) - now)
            return lax.cond(used, more, lambda: total), None

        return lax.scan(add, jnp.zeros_like(now), (jnp.arange(len(shares)), self.used, shares))[0]

    def gain(self, dt: float, dy: Array, pull: Array = None) -> Array:
        """How fast each edge's margin changes, over what `pull` wants of it."""
        place = self.values, self.t, self.y, self.modes.other
        drawn = 0 if pull is None else pull * self.switches.piece(*place)[1]
        return (self.switches.along(*place, dt, dy) + drawn)[self.modes.edges]

    def one(self, pull: Array) -> tuple[Array, Array]:
        old, new = self.rate(self.modes.other), self.rate(self.modes.now)
        pushes = jnp.stack([-self.gain(1, old, pull), self.gain(1, new, pull)], 1)
        back, on = pushes[jnp.argmax(self.used)]
        return (on * old + back * new) / (on + back), jnp.where(self.used[:, None], pushes, 1)

    def several(self, pull: Array) -> tuple[Array, Array]:
        used, rate, terms = self.used, self.rate(self.modes.now), self.terms()
        matrix = -jax.vmap(partial(self.gain, 0), out_axes=1)(terms)
        own = jnp.eye(len(used))
        matrix = jnp.where(used[:, None] & used[None], matrix, own)
        shares = _solved(matrix, jnp.where(used, self.gain(1, rate, pull), 0))
        return rate + (shares[:, None] * terms).sum(0), self._pushes((own * matrix).sum(1), shares)

    def apart(self, pull: Array) -> tuple[Array, Array]:
        rate = self.rate(self.modes.now)
        spans = jnp.where(self.used, self.gain(0, rate - self.rate(self.modes.other)), 1)
        shares = self.gain(1, rate, pull) / spans
        return rate + self.sum_of_terms(shares), self._pushes(spans, shares)

    def _pushes(self, spans: Array, shares: Array) -> Array:
        return jnp.where(self.used[:, None], spans[:, None] * jnp.stack([1 - shares, shares], 1), 1)


def _solved(matrix: Array, vector: Array) -> Array:
    """Slides that hold need no pivoting, and most do not even meet."""
    places, own = jnp.arange(len(vector)), np.eye(len(vector), dtype=bool)

    def eliminate(k: Array, table: Array) -> Array:
        row = table[k] / table[k, k]
        return jnp.where(places[:, None] == k, row[None], table - table[:, k, None] * row[None])

    def solve(matrix: Array, _: Any, vector: Array) -> Array:
        table = jnp.concatenate([matrix, vector[:, None]], 1)
        whole = lambda: lax.fori_loop(0, len(vector), eliminate, table)[:, -1]
        divided = lambda: vector / jnp.where(own, matrix, 0).sum(1)
        return lax.cond(((matrix != 0) & ~own).any(), whole, divided)

    both = partial(solve, matrix), partial(solve, matrix.T)
    return lax.custom_linear_solve(lambda x: (matrix * x[None]).sum(1), vector, *both)
