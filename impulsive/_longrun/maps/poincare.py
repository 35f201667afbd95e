"""The Poincaré map: from just after one firing of a jump with a guard to just after its next.

The guard's zero is the section, and the solve's own derivatives include the saltation there.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from impulsive._core.status import Status
from impulsive._integrate import KEPT_SPECS, Report, SolveSpec
from impulsive._longrun.linear.matrices import solved
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import Cycle
from impulsive._tracing.model import Model

Result = TypeVar("Result")

# A state that rests short of its trigger is given up on after this many steps, or this many times
# the length of the last cycle.
_RETURN_STEPS, _RETURN_PATIENCE = 1_000_000, 1e9
_SHORT_WAIT = 20_000  # steps, where another jump may prove to be the one that keeps firing


class PoincareMap(Map):
    is_free = True

    def first_time_scale(self, x: Array) -> Array:
        return jnp.zeros(())

    def one_cycle(self, x: Array, time_scale: Array, leads: ArrayLike) -> Cycle:
        t0, first, at_start = self.inputs.t0, self.blank(x, time_scale), leads
        if leads is not False and (self.past is not None or not self.model.is_timeless):
            wait = t0 if self.past is None else t0 + self.past.reach
            waited = lambda: self.solve(x, 0.0, wait, True)[0]._replace(time_scale=time_scale)
            way = lax.cond(leads & (wait > 0), waited, lambda: first)
            first = first._replace(end=way.end, verdict=way.verdict, mesh=way.mesh)
            at_start = leads & (wait == 0)

        def once(_: int, before: Cycle) -> Cycle:
            onward = self if self.past is None else self.following(before.mesh, self.past.remeshes)
            start = t0 + before.duration
            return before.then(
                onward.until_firing(before.end, before.time_scale, start, at_start)[0]
            )

        return once(0, first) if self.cycles == 1 else lax.fori_loop(0, self.cycles, once, first)

    def at_section(self, function: Callable[[int], Result]) -> Result:
        """`function` of the section's jump, which may be known only as the code runs."""
        if isinstance(self.section, int):
            return function(self.section)
        return lax.switch(self.section, [partial(function, i) for i in self.model.guarded])

    def admit(self, x: Array, near: Cycle) -> Array:
        """Where the jump leaves the state on its guard's zero, as a bounce does, put `x` there too.

        A hair short of zero it would fire at once, and pass for a cycle of no length.
        """
        t0, y = self.inputs.t0, self.state(x)

        def projected(jump: int) -> Array:
            guards = self.model.guards[jump]
            before = partial(guards, self.values_at(near.end), t0)
            levels, rates = jax.jvp(before, (self.state(near.end),), (self.rate(near.end),))
            on_zero = jnp.abs(levels) <= jnp.abs(rates) * head_start(near.time_scale)
            guard = lambda y: guards(self.values_at(x), t0, y)[jnp.argmax(on_zero)]

            def project(_: int, y: Array) -> Array:
                level, slope = jax.value_and_grad(guard)(y)
                return y - level * slope / (slope**2).sum()

            return jnp.where(on_zero.any(), lax.fori_loop(0, 5, project, y), y)

        return self.with_state(x, self.at_section(projected))

    def at_its_mark(self, y: Array) -> Array:
        """`y`, carried along the flow to the guard's zero if the section's jump is only a mark."""
        model, fixed, jump = self.model, self.fixed(), self.section
        is_each = model.components[model.owners.index(jump)] >= 0
        if model.effects[jump] or is_each or jump in model.delayed:
            return y
        guard = partial(model.guards[jump], fixed.inputs.values, fixed.inputs.t0)

        def nearer(_: int, y: Array) -> Array:
            rate = fixed.rate(y)
            level, slope = jax.jvp(guard, (y,), (rate,))
            return y - jnp.nan_to_num(level / slope, posinf=0, neginf=0) * rate

        start = lax.stop_gradient(y)
        return y + (lax.fori_loop(0, 3, nearer, start) - start)

    def until_firing(
        self, x: Array, time_scale: Array, t0: Array, is_first: ArrayLike, t1: Array | None = None
    ) -> tuple[Cycle, Array]:
        """The cycle, and whether it ended in a firing. With `t1`, it may stop short there."""
        y, delay = self.state(x), head_start(time_scale)
        usual = jnp.where(time_scale > 0, time_scale, jnp.maximum(self.time_to_change(y), 1))
        horizon = lax.stop_gradient(t0 + _RETURN_PATIENCE * usual) if t1 is None else t1
        early = delay * self.model.rates.live(self.values_at(x), t0, y)
        start = self.with_state(x, y + early[: len(y)])
        limit = jnp.minimum(
            self.settings.max_steps, jnp.where(self.is_patient, _RETURN_STEPS, _SHORT_WAIT)
        )

        def solve(jump: int) -> tuple[Cycle, Report]:
            stopping = replace(self, spec=ending_at(self.spec, jump, 1))
            return stopping.solve(start, t0 + delay, horizon, is_first, max_steps=limit)

        cycle, report = self.at_section(solve)
        outcome = report.outcome
        returned = (outcome.status > 0) & (outcome.counts[self.section] > 0)
        # Near rest, an explicit method is held back as in a stiff flow, but it is not to blame.
        is_stiff = outcome.status == int(Status.STIFF)
        at_rest = lax.cond(is_stiff, self._is_at_rest, lambda _: False, lax.stop_gradient(report))
        waited = (outcome.status == int(Status.MAX_STEPS)) | at_rest
        waited |= (outcome.status == 0) & (t1 is None)
        is_own_end = returned & (cycle.verdict.status == int(Status.ENDED_EARLY))
        verdict = cycle.verdict.overruled(is_own_end, Status.SUCCESS, cycle.verdict.detail)
        verdict = verdict.overruled(waited, Status.NO_RETURN, self.section)
        verdict = verdict.unless(outcome.waiting >= 0, Status.STILL_PENDING, outcome.waiting)
        duration = cycle.duration + delay
        payoff = cycle.payoff + (0.0 if self.model.payoff_rate is None else early[-1])
        cycle = cycle._replace(duration=duration, payoff=payoff, verdict=verdict)
        return cycle._replace(time_scale=lax.stop_gradient(duration)), returned

    def _is_at_rest(self, report: Report) -> Array:
        """Whether Newton's method would move the last state by no more than the solver's error."""
        y, rate = report.last, self.fixed().rate
        move = rate(y) * report.outcome.t
        if self.is_dense:
            # One very long implicit step, which also suits a component that nothing moves.
            slowest = jnp.eye(len(y)) / (_RETURN_PATIENCE * report.outcome.t)
            move = solved(slowest - jax.jacfwd(rate)(y), rate(y))
        size = jnp.abs(y) + report.extent[1] - report.extent[0]
        return (jnp.abs(move) <= (1e3 * self.settings.rtol + 1e-6) * size).all()


def head_start(time_scale: Array) -> Array:
    """A time so short that one Euler step covers it exactly, yet it clears the guard's rounding."""
    return jnp.finfo(time_scale.dtype).eps ** 0.65 * lax.stop_gradient(time_scale)


def ending_at(spec: SolveSpec, jump: int, count: int) -> SolveSpec:
    """For a solve that ends when this jump has fired so often."""
    return spec._replace(model=_ending_at(spec.model, jump, count))


@lru_cache(maxsize=KEPT_SPECS)
def _ending_at(model: Model, jump: int, count: int) -> Model:
    terminal = *model.terminal[:jump], count, *model.terminal[jump + 1 :]
    ending = dataclasses.replace(model, terminal=terminal)
    vars(ending).update(rates=model.rates, switches=model.switches)  # so that modes mean the same
    return ending
