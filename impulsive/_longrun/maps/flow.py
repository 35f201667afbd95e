"""The maps of a system with no rhythm of its own: the state some time later."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from impulsive._compile.spectrum import spectrum
from impulsive._core.status import Status
from impulsive._integrate import fastest_rate
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.clock import counted_jumps
from impulsive._longrun.maps.cycle import Cycle

# A cycle is doubled below this many steps, and halved above ten times as many.
_FEW_STEPS, _FEW_GUARDED_STEPS = 20, 100
_LONGEST = 1e60
_LONGEST_WITH_LAGS = 1e8  # reaches; the rounding of later times would blur the past
_COUNTED_CYCLES = 1000  # in one, at first, where a jump depends on how often it has fired
_HELD = 2  # a step times the fastest rate: accuracy alone would never allow so long a one
_CLEAR_OF_NOISE = 64  # rounding errors
_BARELY_BEGUN = (
    1e-3  # a cycle that changes a rate by so small a share cannot tell rest from a crawl
)


class TimeMap(Map):
    """The state `time_scale` later. At rest, its multipliers are exp(time_scale * eigenvalue)."""

    is_flow = True

    def one_cycle(self, x: Array, time_scale: Array, leads: ArrayLike) -> Cycle:
        return self.solve(x, self.inputs.t0, self.inputs.t0 + time_scale, False)[0]

    def first_time_scale(self, x: Array) -> Array:
        y = self.state(x)
        return jnp.fmin(1 / fastest_rate(self.rate, y), self.time_to_change(y))


class FlowMap(TimeMap):
    """The same, for following a path. Its cycles lengthen for as long as they are cheap."""

    def one_cycle(self, x: Array, time_scale: Array, leads: ArrayLike) -> Cycle:
        model, t0, counted = self.spec.model, self.inputs.t0, counted_jumps(self.spec.model)
        length, longest = time_scale, min(_LONGEST, float(jnp.finfo(x.dtype).max) ** 0.8)
        if counted:
            length = jnp.where(leads, _COUNTED_CYCLES * length, length)
        if self.past is not None:
            longest = _LONGEST_WITH_LAGS * self.past.reach
            length = jnp.where(self.reads_history, self.past.reach, length)
        cycle, _ = self.solve(x, jnp.where(leads, 0, t0), t0 + length, leads)
        for i in counted:  # a later cycle would count from 0 again
            fired = (cycle.counts[i] > 0) & ~jnp.asarray(leads)
            cycle = cycle._replace(verdict=cycle.verdict.unless(fired, Status.NOT_PERIODIC, i))
        if self.past is None and model.switches and model.switches.may_hold:
            cycle = self._exactly_stuck(cycle)
        few = _FEW_GUARDED_STEPS if model.guards or model.switches else _FEW_STEPS
        few += _FEW_GUARDED_STEPS * model.is_forced
        factor = jnp.where(cycle.steps < few, 2, jnp.where(cycle.steps > 10 * few, 0.5, 1))
        following = jnp.minimum(factor * time_scale, longest)
        if self.past is not None:  # each cycle's start is a discontinuity, and takes up the mesh
            following = jnp.maximum(following, self.past.reach)
        return cycle._replace(duration=time_scale, time_scale=following)

    def first_time_scale(self, x: Array) -> Array:
        return super().first_time_scale(x) if self.past is None else self.past.reach

    def _exactly_stuck(self, cycle: Cycle) -> Cycle:
        """A speed that a switch holds at 0 is so only to rounding, and would move the rest."""
        fixed, y = self.fixed(), lax.stop_gradient(cycle.end)
        eps = jnp.finfo(y.dtype).eps
        noise = self.model.rates.rounding(fixed.inputs.values, fixed.inputs.t0, y)[: len(y)]
        is_held = jnp.abs(fixed.rate(y, modes=cycle.modes)) <= _CLEAR_OF_NOISE * eps * abs(noise)
        lost = jnp.minimum(_CLEAR_OF_NOISE * cycle.noise, eps**0.7 * jnp.abs(y).max())
        return cycle._replace(end=cycle.end - jnp.where(is_held & (jnp.abs(y) <= lost), y, 0))

    def is_hasty(self, cycle: Cycle, x: Array) -> Array:
        y, is_short = self.state(cycle.end), cycle.time_scale > cycle.duration
        if self.spec.method.suits_stiff_flows:  # all looks calm once the fast part has settled
            before, after = (self.rate(state, modes=cycle.modes) for state in (self.state(x), y))
            is_short |= jnp.abs(after - before) < _BARELY_BEGUN * jnp.abs(after)
            if self.is_dense:  # a matrix also shows a slow part that the fast one still hides
                slowest = jnp.hypot(*spectrum(jax.jacfwd(self.rate)(y))).min()
                is_short |= slowest * cycle.duration < _BARELY_BEGUN
        return (is_short & is_moving(self, y, cycle.modes)).any()

    def held_steps(self, cycle: Cycle) -> Array | int:
        if self.spec.method.suits_stiff_flows or self.past is not None:
            return 0
        rate = fastest_rate(partial(self.rate, modes=cycle.modes), self.state(cycle.end))
        return jnp.where(rate * cycle.duration > _HELD * cycle.steps, cycle.steps, 0)

    def has_lost_its_rates(self, cycle: Cycle, x: Array) -> Array:
        moved = is_moving(self, self.state(x), None)
        moves = is_moving(self, self.state(cycle.end), cycle.modes)
        return ~(moved | moves).any() & ~cycle.counts.any()


def is_moving(flow: Map, y: Array, modes: Array | None) -> Array:
    """For each component, whether its rate is well above what rounding could cause."""
    rate, atol = partial(flow.rate, modes=modes), flow.settings.atol
    of_sums = flow.model.rates.rounding(flow.values_at(y), flow.inputs.t0, y)[: len(y)]
    # Two mixes of signs, so that the terms of a rate do not cancel in both.
    of_state = sum(
        jnp.abs(jax.jvp(rate, (y,), (y * mix,))[1])
        for mix in (1, jnp.cos(2.0 * jnp.arange(len(y))))
    )
    noise = jnp.finfo(y.dtype).eps * (jnp.abs(of_sums) + of_state)
    return (jnp.abs(rate(y)) > _CLEAR_OF_NOISE * noise) & (
        jnp.abs(y) > (0 if atol is None else atol)
    )
