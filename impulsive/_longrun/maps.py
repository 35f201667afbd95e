"""The maps whose fixed points are sought: one cycle of a system, from a state to the next."""

import dataclasses
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._arrays import Array
from impulsive._integrate import End, Inputs, Plan, Report, Settings, differentiable
from impulsive._status import Status
from impulsive._tracing.model import Model

# A state that rests short of its trigger is given up on after this many steps.
_RETURN_STEPS = 1_000_000


class Verdict(NamedTuple):
    """How a search ended, in the terms of `describe`."""

    status: Array
    t: Array
    detail: Array

    def unless(self, failed: Array, status: Status, detail: Array = -1) -> "Verdict":
        """This verdict, or `status` if nothing had failed before `failed` did."""
        new = failed & (self.status >= 0)
        code = jnp.where(new, int(status), self.status)
        return Verdict(code, self.t, jnp.where(new, detail, self.detail))


class Lap(NamedTuple):
    """One application of a map."""

    y: Array
    duration: Array
    payoff: Array
    verdict: Verdict
    pace: Array  # the time scale to pass to the next lap


@dataclass(frozen=True)
class CycleMap:
    """The state one period on. The cycle spans `inputs.t0` to `inputs.t1`."""

    plan: Plan
    inputs: Inputs
    settings: Settings
    cycles: int = 1

    def first_pace(self, y: Array) -> Array:
        return self.inputs.t1 - self.inputs.t0

    def lap(self, y: Array, pace: Array, phase: Array = 0) -> Lap:
        """A cycle from `y`. Phase -1 leads up to the first cycle from time 0; +1 is the second."""
        t0, t1 = self.inputs.t0, self.inputs.t1
        start = jnp.where(phase < 0, 0, jnp.where(phase > 0, t1, t0))
        stop = jnp.where(phase < 0, jnp.maximum(t0, 0), jnp.where(phase > 0, t1 + (t1 - t0), t1))
        end, report = self.solve(y, start, stop, phase < 0)
        return Lap(end.y, stop - start, end.payoff, _verdict(report), pace)

    def admit(self, y: Array, near: Lap) -> Array:
        """The state to try in place of `y`, which was extrapolated from a lap like `near`."""
        return y

    def is_hasty(self, lap: Lap) -> Array:
        """Whether `lap` may have been too short to show that the state is still under way."""
        return jnp.array(False)

    def solve(
        self, y: Array, t0: Array, t1: Array, jump_at_t0: Array, **changes: Any
    ) -> tuple[End, Report]:
        settings = self.settings._replace(jump_at_t0=jnp.asarray(jump_at_t0), **changes)
        inputs = self.inputs._replace(t0=jnp.asarray(t0, float), t1=jnp.asarray(t1, float), y0=y)
        values, report = differentiable(self.plan, inputs, settings)
        return values.end, report

    def rate(self, y: Array, t: Array = 0.0) -> Array:
        flow = self.plan.model.flow
        return jnp.zeros_like(y) if flow is None else flow(self.inputs.values, t, y)

    def time_scale(self, y: Array) -> Array:
        """A rough time in which the flow changes `y` by its own size, or by 1."""
        speed = jnp.abs(self.rate(y)).max()
        return jnp.where((speed > 0) & (speed < jnp.inf), (jnp.abs(y).max() + 1) / speed, 1)


class FlowMap(CycleMap):
    """The state some time on, for a system with no rhythm of its own. Laps lengthen while cheap."""

    def first_pace(self, y: Array) -> Array:
        fastest = jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(jax.jacfwd(self.rate)(y)))).max()
        return jnp.minimum(1 / fastest, self.time_scale(y))

    def lap(self, y: Array, pace: Array, phase: Array = 0) -> Lap:
        end, report = self.solve(y, 0.0, pace, phase < 0)
        few = 100 if self.plan.model.guards else 20
        steps = report.outcome.steps
        factor = jnp.where(steps < few, 2, jnp.where(steps > 10 * few, 0.5, 1))
        return Lap(end.y, pace, end.payoff, _verdict(report), jnp.minimum(factor * pace, 1e30))

    def is_hasty(self, lap: Lap) -> Array:
        # In a stiff flow, all looks calm once the fast part has settled.
        return (lap.pace > lap.duration) & self.is_moving(lap.y)

    def is_moving(self, y: Array) -> Array:
        """Whether the rate at `y` is well above what the rounding of `y` could cause."""
        rounding = jnp.finfo(y.dtype).eps * jnp.abs(y)
        noise = (jnp.abs(jax.jacfwd(self.rate)(y)) * rounding[None]).sum(1)
        return ((jnp.abs(self.rate(y)) > 1e5 * noise) & (jnp.abs(y) > self.settings.atol)).any()


class ReturnMap(CycleMap):
    """From just after one firing of the first jump, a `When`, to just after its next."""

    def first_pace(self, y: Array) -> Array:
        return jnp.zeros(())

    def lap(self, y: Array, pace: Array, phase: Array = 0) -> Lap:
        def once(lap: Lap, _: None) -> tuple[Lap, None]:
            new = self._until_firing(lap.y, lap.pace, later + lap.duration, phase < 0)
            verdict = jax.tree.map(
                lambda old, new: jnp.where(lap.verdict.status < 0, old, new),
                lap.verdict,
                new.verdict,
            )
            duration, payoff = lap.duration + new.duration, lap.payoff + new.payoff
            return Lap(new.y, duration, payoff, verdict, new.pace), None

        # Any other start will do to see whether the system depends on the time.
        later = jnp.where(phase > 0, 0.618 * pace, 0)
        zero, fine = jnp.zeros(()), jnp.zeros((), int)
        first = Lap(y, zero, zero, Verdict(fine, zero, fine), pace)
        return lax.scan(once, first, None, self.cycles)[0]

    def admit(self, y: Array, near: Lap) -> Array:
        """Where the jump leaves the state on its guard's zero, as a bounce does, put `y` there too.

        A hair short of zero it would fire at once, and pass for a cycle of no length.
        """
        guard = lambda y: self.plan.model.guards[0](self.inputs.values, jnp.zeros(()), y)
        level, rate = jax.jvp(guard, (near.y,), (self.rate(near.y),))
        on_zero = jnp.abs(level) <= jnp.abs(rate) * head_start(near.pace)

        def project(_: int, y: Array) -> Array:
            level, slope = jax.value_and_grad(guard)(y)
            return y - level * slope / (slope**2).sum()

        return jnp.where(on_zero, lax.fori_loop(0, 5, project, y), y)

    def _until_firing(self, y: Array, pace: Array, t0: Array, is_first: Array) -> Lap:
        delay = head_start(pace)
        horizon = lax.stop_gradient(t0 + 1e9 * jnp.where(pace > 0, pace, self.time_scale(y)))
        stopping = CycleMap(_stopping(self.plan), self.inputs, self.settings)
        limit = jnp.minimum(self.settings.max_steps, _RETURN_STEPS)
        moved = y + delay * self.rate(y, t0)
        end, report = stopping.solve(moved, t0 + delay, horizon, is_first, max_steps=limit)
        outcome, duration = report.outcome, end.t - t0
        waited = [
            outcome.status == int(s) for s in (Status.SUCCESS, Status.MAX_STEPS, Status.STIFF)
        ]
        verdict = _verdict(report)
        returned = (outcome.status > 0) & (outcome.counts[0] > 0)
        status = jnp.where(jnp.array(waited).any(), int(Status.NO_RETURN), verdict.status)
        detail = jnp.where(status == int(Status.NO_RETURN), 0, verdict.detail)
        verdict = Verdict(jnp.where(returned, 0, status), verdict.t, detail)
        payoff_rate = self.plan.model.payoff_rate
        early = 0.0 if payoff_rate is None else delay * payoff_rate(self.inputs.values, t0, y)
        return Lap(end.y, duration, end.payoff + early, verdict, lax.stop_gradient(duration))


def head_start(pace: Array) -> Array:
    """A time so short that one Euler step covers it exactly, yet it clears the guard's rounding."""
    return jnp.finfo(pace.dtype).eps ** 0.65 * lax.stop_gradient(pace)


def _verdict(report: Report) -> Verdict:
    outcome = report.outcome
    status = jnp.where(outcome.status > 0, int(Status.ENDED_EARLY), outcome.status)
    return Verdict(status, outcome.t, outcome.culprit)


def _stopping(plan: Plan) -> Plan:
    return plan._replace(model=_first_is_terminal(plan.model))


@lru_cache(maxsize=128)
def _first_is_terminal(model: Model) -> Model:
    return dataclasses.replace(model, terminal=(True, *model.terminal[1:]))
