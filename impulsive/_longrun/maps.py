"""The maps whose fixed points are sought: one cycle of a system, from a state to the next."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._compile.spectrum import spectrum
from impulsive._core.arrays import Array
from impulsive._core.status import Status
from impulsive._integrate import Inputs, Report, Settings, SolveSpec, differentiable, fastest_rate
from impulsive._longrun.clock import counted_jumps
from impulsive._longrun.laps import Lap, Point, Verdict, linearise, rounding, solved

LARGE = 40  # states; for more, a search forms no matrix of them
# Up to this size a search with matrices is still within reach. It gives conserved totals
# derivatives, and copes with slides and with multipliers that crowd the unit circle.
WITHIN_REACH = 400
# A state that rests short of its trigger is given up on after this many steps, or this many times
# the length of the last lap.
_RETURN_STEPS, _RETURN_PATIENCE = 1_000_000, 1e9
# A lap of a plain flow is doubled below this many steps, and halved above ten times as many.
_FEW_STEPS, _FEW_GUARDED_STEPS = 20, 100
_LONGEST_LAP = 1e60
_COUNTED_LAPS = 1000  # in one, at first, where a jump depends on how often it has fired
_CLEAR_OF_NOISE = 64  # rounding errors
_BARELY_BEGUN = 1e-3  # of the slowest time scale: a lap this short cannot tell rest from a crawl


@dataclass(frozen=True)
class CycleMap:
    """The state one period on. The cycle spans `inputs.t0` to `inputs.t1`."""

    plan: SolveSpec
    inputs: Inputs
    settings: Settings
    cycles: int = 1

    is_free = False  # whether a guard, and no clock, ends each lap

    def no_tighter_than(self, rtol: Array) -> Self:
        settings = self.settings._replace(rtol=jnp.maximum(self.settings.rtol, rtol))
        return replace(self, settings=settings)

    def blank(self, y: Array, pace: Array) -> Lap:
        """A lap of no length."""
        zero, none, model = jnp.zeros(()), jnp.zeros((), int), self.plan.model
        modes = model.switches and jnp.full(model.switches.packed_size, -1.0)
        verdict, counts = Verdict(none, zero, none), jnp.zeros(len(model.names), int)
        return Lap(y, zero, zero, verdict, pace, y, y, jnp.zeros_like(y), counts, modes)

    def first_pace(self, y: Array) -> Array:
        return self.inputs.t1 - self.inputs.t0

    def lap(self, y: Array, pace: Array, leads: Array = False) -> Lap:
        """A cycle from `y`; or with `leads`, the way from time 0 up to the first cycle."""
        t0, t1 = self.inputs.t0, self.inputs.t1
        start, stop = jnp.where(leads, 0, t0), jnp.where(leads, jnp.maximum(t0, 0), t1)
        return self.solve(y, start, stop, leads)[0]._replace(duration=stop - start, pace=pace)

    def visit(self, y: Array, pace: Array) -> Point:
        return linearise(lambda y: self.lap(y, pace), y)

    def admit(self, y: Array, near: Lap) -> Array:
        """The state to try in place of `y`, which was extrapolated from a lap like `near`."""
        return y

    def is_hasty(self, lap: Lap) -> Array:
        """Whether `lap` may have been too short to show that the state is still under way."""
        return jnp.array(False)

    def solve(
        self, y: Array, t0: Array, t1: Array, jump_at_t0: Array, **changes: Any
    ) -> tuple[Lap, Report]:
        settings = self.settings._replace(jump_at_t0=jnp.asarray(jump_at_t0), **changes)
        inputs = self.inputs._replace(t0=jnp.asarray(t0, float), t1=jnp.asarray(t1, float), y0=y)
        values, report = differentiable(self.plan, inputs, settings)
        end, outcome, (low, high) = values.end, report.outcome, report.extent
        status = jnp.where(outcome.status > 0, int(Status.ENDED_EARLY), outcome.status)
        verdict = Verdict(status, outcome.t, outcome.culprit)
        verdict = verdict.unless(outcome.waiting >= 0, Status.STILL_PENDING, outcome.waiting)
        last, duration = lax.stop_gradient((end.y, end.t - t0))
        extent = jnp.fmin(low, last), jnp.fmax(high, last)
        noise = self._noise(outcome.t, last, duration, outcome.steps)
        fields = end.y, end.t - t0, end.payoff, verdict, duration, *extent, noise
        return Lap(*fields, outcome.counts, report.modes), report

    def _noise(self, t: Array, y: Array, duration: Array, steps: Array) -> Array:
        """The rounding of the rate, over the time for which the flow remembers it."""
        if self.plan.model.flow is None:
            return jnp.zeros_like(y)
        fixed = replace(self, inputs=lax.stop_gradient(self.inputs))
        memory = duration / jnp.maximum(steps.astype(float) / 8, 1)
        if self.plan.method.suits_stiff_flows:
            memory = jnp.minimum(duration, 8 / fastest_rate(partial(fixed.rate, t=t), y))
        noise = rounding(self.plan.model.rates.rounding(fixed.inputs.values, t, y)[: len(y)])
        return lax.stop_gradient(jnp.nan_to_num(noise * memory, posinf=0))

    def rate(self, y: Array, t: Array = None, modes: Array | None = None) -> Array:
        """The flow. With the `modes` of a lap that ended at `y`, it may be sliding."""
        model, t = self.plan.model, jnp.asarray(self.inputs.t0 if t is None else t, float)
        if modes is None or model.switches is None:
            return model.rates.live(self.inputs.values, t, y)[: len(y)]
        return model.switches.rate(self.inputs.values, t, y, model.switches.unpacked(modes))[
            : len(y)
        ]

    def time_scale(self, y: Array) -> Array:
        """A rough time in which the flow changes `y` by its own size, or from 0 by 1."""
        speed, size = jnp.abs(self.rate(y)).max(), jnp.abs(y).max()
        scale = jnp.where(size > 0, size, 1) / speed
        return jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)


class FlowMap(CycleMap):
    """The state some time on, for a system with no rhythm of its own. Laps lengthen while cheap."""

    def first_pace(self, y: Array) -> Array:
        if len(y) > LARGE:
            fastest = fastest_rate(self.rate, y)
        else:
            fastest = jnp.hypot(*spectrum(jax.jacfwd(self.rate)(y))).max()
        return jnp.minimum(1 / fastest, self.time_scale(y))

    def lap(self, y: Array, pace: Array, leads: Array = False) -> Lap:
        model, t0, counted = self.plan.model, self.inputs.t0, counted_jumps(self.plan.model)
        length = jnp.where(leads, _COUNTED_LAPS * pace, pace) if counted else pace
        lap, report = self.solve(y, jnp.where(leads, 0, t0), t0 + length, leads)
        for i in counted:  # a later lap would count from 0 again
            fired = (lap.counts[i] > 0) & ~jnp.asarray(leads)
            lap = lap._replace(verdict=lap.verdict.unless(fired, Status.NOT_PERIODIC, i))
        if model.switches and model.switches.may_hold:
            lap = self._exactly_stuck(lap)
        steps = report.outcome.steps
        few = _FEW_GUARDED_STEPS if model.guards or model.switches else _FEW_STEPS
        few += _FEW_GUARDED_STEPS * model.is_forced
        factor = jnp.where(steps < few, 2, jnp.where(steps > 10 * few, 0.5, 1))
        longest = min(_LONGEST_LAP, float(jnp.finfo(y.dtype).max) ** 0.8)
        return lap._replace(duration=pace, pace=jnp.minimum(factor * pace, longest))

    def _exactly_stuck(self, lap: Lap) -> Lap:
        """A speed that a switch holds at 0 is so only to rounding, and would move the rest."""
        y, eps = lax.stop_gradient(lap.y), jnp.finfo(lap.y.dtype).eps
        rate = lax.stop_gradient(self.rate(y, modes=lap.modes))
        noise = lax.stop_gradient(
            self.plan.model.rates.rounding(self.inputs.values, self.inputs.t0, y)
        )
        is_held = jnp.abs(rate) <= _CLEAR_OF_NOISE * eps * jnp.abs(noise[: len(y)])
        is_lost = jnp.abs(y) <= jnp.minimum(
            _CLEAR_OF_NOISE * lap.noise, eps**0.7 * jnp.abs(y).max()
        )
        return lap._replace(y=lap.y - jnp.where(is_held & is_lost, y, 0))

    def is_hasty(self, lap: Lap) -> Array:
        # In a stiff flow, all looks calm once the fast part has settled.
        is_short = lap.pace > lap.duration
        if self.plan.method.suits_stiff_flows and len(lap.y) <= LARGE:
            slowest = jnp.hypot(*spectrum(jax.jacfwd(self.rate)(lap.y))).min()
            is_short |= slowest * lap.duration < _BARELY_BEGUN
        return is_short & self.is_moving(lap.y, lap.modes)

    def is_moving(self, y: Array, modes: Array | None) -> Array:
        """Whether the rate at `y` is well above what rounding could cause."""
        eps, rate = jnp.finfo(y.dtype).eps, partial(self.rate, modes=modes)
        own = jnp.abs(self.plan.model.rates.rounding(self.inputs.values, self.inputs.t0, y))
        if len(y) > LARGE:
            terms = fastest_rate(rate, y) * jnp.abs(y)
        else:
            terms = jnp.abs(jax.jacfwd(rate)(y) * y[None]).sum(1)
        noise = eps * (own[: len(y)] + terms)
        seen = jnp.abs(y) > (0 if self.settings.atol is None else self.settings.atol)
        return ((jnp.abs(rate(y)) > _CLEAR_OF_NOISE * noise) & seen).any()


class ReturnMap(CycleMap):
    """From just after one firing of the first jump, which has a guard, to just after its next."""

    is_free = True

    def first_pace(self, y: Array) -> Array:
        return jnp.zeros(())

    def lap(self, y: Array, pace: Array, leads: Array = False) -> Lap:
        def once(_: int, lap: Lap) -> Lap:
            return lap.then(self.until_firing(lap.y, lap.pace, t0 + lap.duration, at_start)[0])

        t0, first = self.inputs.t0, self.blank(y, pace)
        first = first._replace(low=lax.stop_gradient(y), high=lax.stop_gradient(y))
        at_start = leads
        if leads is not False and not self.plan.model.is_timeless:
            waited = lambda: self.solve(y, 0.0, t0, True)[0]._replace(pace=pace)
            waited_for = lax.cond(leads & (t0 > 0), waited, lambda: first)
            first = first._replace(y=waited_for.y, verdict=waited_for.verdict)
            at_start = leads & (t0 == 0)
        return once(0, first) if self.cycles == 1 else lax.fori_loop(0, self.cycles, once, first)

    def admit(self, y: Array, near: Lap) -> Array:
        """Where the jump leaves the state on its guard's zero, as a bounce does, put `y` there too.

        A hair short of zero it would fire at once, and pass for a cycle of no length.
        """
        guards = lambda y: self.plan.model.guards[0](self.inputs.values, self.inputs.t0, y)
        levels, rates = jax.jvp(guards, (near.y,), (self.rate(near.y),))
        on_zero = jnp.abs(levels) <= jnp.abs(rates) * head_start(near.pace)

        def project(_: int, y: Array) -> Array:
            level, slope = jax.value_and_grad(lambda y: guards(y)[jnp.argmax(on_zero)])(y)
            return y - level * slope / (slope**2).sum()

        return jnp.where(on_zero.any(), lax.fori_loop(0, 5, project, y), y)

    def at_its_mark(self, y: Array) -> Array:
        """`y`, carried along the flow to the guard's zero if the first jump is only a mark."""
        model, fixed = self.plan.model, replace(self, inputs=lax.stop_gradient(self.inputs))
        if model.effects[0] or model.components[0] >= 0 or 0 in model.delayed:
            return y

        def nearer(_: int, y: Array) -> Array:
            guard, rate = (
                partial(model.guards[0], fixed.inputs.values, fixed.inputs.t0),
                fixed.rate(y),
            )
            level, slope = jax.jvp(guard, (y,), (rate,))
            return y - jnp.nan_to_num(level / slope, posinf=0, neginf=0) * rate

        start = lax.stop_gradient(y)
        return y + (lax.fori_loop(0, 3, nearer, start) - start)

    def until_firing(
        self, y: Array, pace: Array, t0: Array, is_first: Array, t1: Array | None = None
    ) -> tuple[Lap, Array]:
        """The lap, and whether it ended in a firing. With `t1`, it may stop short there."""
        model, delay = self.plan.model, head_start(pace)
        patience = _RETURN_PATIENCE * jnp.where(pace > 0, pace, jnp.maximum(self.time_scale(y), 1))
        stopping = replace(self, plan=self.plan._replace(model=model.until_first_jump()))
        limit = jnp.minimum(self.settings.max_steps, _RETURN_STEPS)
        early = delay * model.rates.live(self.inputs.values, t0, y)
        horizon = lax.stop_gradient(t0 + patience) if t1 is None else t1
        lap, report = stopping.solve(
            y + early[: len(y)], t0 + delay, horizon, is_first, max_steps=limit
        )
        outcome = report.outcome
        returned = (outcome.status > 0) & (outcome.counts[0] > 0)
        # Near rest, an explicit method is held back as in a stiff flow, but it is not to blame.
        is_stiff = outcome.status == int(Status.STIFF)
        at_rest = lax.cond(
            is_stiff, self._has_come_to_rest, lambda _: False, lax.stop_gradient(report)
        )
        waited = (outcome.status == int(Status.MAX_STEPS)) | at_rest
        waited |= (outcome.status == 0) & (t1 is None)
        verdict = lap.verdict._replace(status=jnp.where(returned | waited, 0, lap.verdict.status))
        verdict = verdict.unless(waited, Status.NO_RETURN, 0)
        verdict = verdict.unless(outcome.waiting >= 0, Status.STILL_PENDING, outcome.waiting)
        duration = lap.duration + delay
        payoff = lap.payoff + (0.0 if model.payoff_rate is None else early[-1])
        pace = lax.stop_gradient(duration)
        return lap._replace(duration=duration, payoff=payoff, verdict=verdict, pace=pace), returned

    def _has_come_to_rest(self, report: Report) -> Array:
        """Whether Newton's method would move the last state by no more than the solver's error."""
        y, rate = report.last, replace(self, inputs=lax.stop_gradient(self.inputs)).rate
        if len(y) > LARGE:
            move = rate(y) * report.outcome.t
        else:
            # One very long implicit step, which also suits a component that nothing moves.
            slowest = jnp.eye(len(y)) / (_RETURN_PATIENCE * report.outcome.t)
            move = solved(slowest - jax.jacfwd(rate)(y), rate(y))
        size = jnp.abs(y) + report.extent[1] - report.extent[0]
        return (jnp.abs(move) <= (1e3 * self.settings.rtol + 1e-6) * size).all()


def head_start(pace: Array) -> Array:
    """A time so short that one Euler step covers it exactly, yet it clears the guard's rounding."""
    return jnp.finfo(pace.dtype).eps ** 0.65 * lax.stop_gradient(pace)
