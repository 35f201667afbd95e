"""What all maps share, and the stroboscopic map: the state one period later."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from impulsive._core.status import Status
from impulsive._integrate import Inputs, Report, Settings, SolveSpec, differentiable, fastest_rate
from impulsive._linear import krylov
from impulsive._longrun.maps.cycle import Cycle, Verdict, rounding
from impulsive._longrun.maps.delay import Mesh, Past, solved_with, told_its_past
from impulsive._tracing.model import Model


@dataclass(frozen=True)
class Map:
    """A function of a vector `x`, which is the state followed by any samples of its past."""

    spec: SolveSpec
    inputs: Inputs
    settings: Settings
    cycles: int = 1
    is_dense: bool = True  # whether a Jacobian is small enough to form
    past: Past | None = None
    section: Any = 0  # the jump that ends a free cycle; it may be traced
    is_patient: Any = True  # whether it waits long for that jump
    repeats: Array | None = None  # so many cycles count as one
    totals: Any = None  # `Totals`, which are held at their level
    implicit: Any = None  # at rest with no matrix, a method that has the flow's sparse structure

    identity: ClassVar[float] = 1.0  # a solution has `cycle.end == identity * x`
    is_free: ClassVar[bool] = False  # whether a guard, and no clock, ends each cycle
    is_flow: ClassVar[bool] = False  # whether its fixed points are equilibria

    def cycle(self, x: Array, time_scale: Array, leads: ArrayLike = False) -> Cycle:
        """A cycle from `x`; or with `leads`, the way from time 0 up to the first cycle."""
        if self.repeats is None:
            cycle = self.one_cycle(x, time_scale, leads)
        else:
            cycle = self._repeated(x, time_scale, self.repeats)
        return cycle if self.totals is None else self.totals.held(self, cycle, x)

    def one_cycle(self, x: Array, time_scale: Array, leads: ArrayLike) -> Cycle:
        raise NotImplementedError

    def first_time_scale(self, x: Array) -> Array:
        raise NotImplementedError

    def admit(self, x: Array, near: Cycle) -> Array:
        """The vector to try in place of `x`, which was extrapolated from a cycle like `near`."""
        return x

    def is_hasty(self, cycle: Cycle, x: Array) -> Array:
        """Whether `cycle` may have been too short to show that the state is still under way."""
        return jnp.array(False)

    def held_steps(self, cycle: Cycle) -> Array | int:
        """How many of its steps a stiff method would save, if the cycle's length is our choice."""
        return 0

    def has_lost_its_rates(self, cycle: Cycle, x: Array) -> Array:
        """Whether, at both ends of `cycle`, the flow is no more than its own rounding."""
        return jnp.array(False)

    def _repeated(self, x: Array, time_scale: Array, count: Array) -> Cycle:
        def once(i: Array, before: Cycle) -> Cycle:
            remeshes = (i < count - 1) | (self.past is not None and self.past.remeshes)
            onward = self.following(before.mesh, remeshes)
            return before.then(onward.one_cycle(before.end, time_scale, False))

        return lax.fori_loop(0, count, once, self.blank(x, time_scale))

    def blank(self, x: Array, time_scale: Array) -> Cycle:
        """A cycle of no length."""
        model, y, zero = self.spec.model, lax.stop_gradient(self.state(x)), jnp.zeros(())
        return Cycle(
            end=x,
            duration=zero,
            payoff=zero,
            verdict=Verdict.success(),
            time_scale=time_scale,
            low=y,
            high=y,
            noise=jnp.zeros_like(y),
            counts=jnp.zeros(len(model.names), int),
            steps=jnp.zeros((), int),
            modes=jnp.full(model.switches.packed_size, -1.0) if model.switches else None,
            mesh=self.past and self.past.mesh,
        )

    def solve(
        self, x: Array, t0: ArrayLike, t1: ArrayLike, jump_at_t0: ArrayLike, **changes: Any
    ) -> tuple[Cycle, Report]:
        settings = self.settings._replace(jump_at_t0=jnp.asarray(jump_at_t0), **changes)
        inputs = self.inputs._replace(t0=jnp.asarray(t0, float), t1=jnp.asarray(t1, float))
        mesh, overflows = None, jnp.array(False)
        if self.past is None:
            (end, _), report = differentiable(self.spec, inputs._replace(y0=x), settings)
        else:
            end, report, mesh, overflows = solved_with(self.spec, self.past, inputs, settings, x)
        outcome, (low, high) = report.outcome, report.extent
        status = jnp.where(outcome.status > 0, int(Status.ENDED_EARLY), outcome.status)
        verdict = Verdict(status, outcome.t, outcome.culprit)
        verdict = verdict.unless(outcome.waiting >= 0, Status.STILL_PENDING, outcome.waiting)
        if self.past is not None:
            verdict = verdict.overruled(overflows & (outcome.status >= 0), Status.PAST_TOO_LONG, -1)
        last, duration = lax.stop_gradient((self.state(end.y), end.t - t0))
        cycle = Cycle(
            end=end.y,
            duration=end.t - t0,
            payoff=end.payoff,
            verdict=verdict,
            time_scale=duration,
            low=jnp.fmin(low, last),
            high=jnp.fmax(high, last),
            noise=self._noise(outcome.t, last, duration, outcome.steps),
            counts=outcome.counts,
            steps=outcome.steps,
            modes=report.modes,
            mesh=mesh,
        )
        return cycle, report

    def _noise(self, t: Array, y: Array, duration: Array, steps: Array) -> Array:
        """The rounding of the rate, over the time for which the flow remembers it."""
        if self.model.flow is None:
            return jnp.zeros_like(y)
        fixed = self.fixed()
        memory = duration / jnp.maximum(steps.astype(float) / 8, 1)
        if self.spec.method.suits_stiff_flows:
            memory = jnp.minimum(duration, 8 / fastest_rate(partial(fixed.rate, t=t), y))
        noise = rounding(self.model.rates.rounding(fixed.values_at(y), t, y)[: len(y)])
        return lax.stop_gradient(jnp.nan_to_num(noise * memory, posinf=0))

    # Variants

    def fixed(self) -> Self:
        """With no derivatives in its inputs."""
        return replace(self, inputs=lax.stop_gradient(self.inputs))

    def no_tighter_than(self, rtol: ArrayLike) -> Self:
        settings = self.settings._replace(rtol=jnp.maximum(self.settings.rtol, rtol))
        return replace(self, settings=settings)

    def on(self, mesh: Mesh | None) -> Self:
        """From vectors on this mesh to others on it."""
        if self.past is None or mesh is None:
            return self
        return replace(self, past=Past(mesh, mesh, jnp.array(False), self.past.reach))

    def following(self, mesh: Mesh | None, remeshes: ArrayLike = True) -> Self:
        """From vectors on this mesh to others on the steps that the cycle takes."""
        if self.past is None or mesh is None:
            return self
        return replace(self, past=self.past._replace(mesh=mesh, remeshes=jnp.asarray(remeshes)))

    # The model's functions at one instant

    @property
    def model(self) -> Model:
        return told_its_past(self.spec.model)

    @property
    def lags(self) -> Array:
        model, inputs = self.spec.model, self.inputs
        if not model.has_lags:
            return jnp.zeros(0)
        return model.written.lag_lengths(inputs.values, inputs.t0, inputs.y0)

    def values_at(self, x: Array) -> tuple[Array, ...]:
        """For `model`. If `x` is a state alone, it has always been so."""
        if not self.spec.model.has_lags:
            return self.inputs.values
        if self.past is None or len(x) == self.model.layout.size:
            return *self.inputs.values, jnp.tile(x, (self.spec.model.lag_count, 1))
        return *self.inputs.values, self.past.states_at(x, -self.lags)

    def rate(self, x: Array, t: Array | None = None, modes: Array | None = None) -> Array:
        """The flow. With the `modes` of a cycle that ended at `x`, it may be sliding."""
        t, y = jnp.asarray(self.inputs.t0 if t is None else t, float), self.state(x)
        switches = self.model.switches
        if modes is None or switches is None or self.past is not None:
            return self.model.rates.live(self.values_at(x), t, y)[: len(y)]
        return switches.rate(self.values_at(x), t, y, switches.unpacked(modes))[: len(y)]

    def time_to_change(self, y: Array) -> Array:
        """A rough time in which the flow changes `y` by its own size, or from 0 by 1."""
        speed, size = jnp.abs(self.rate(y)).max(), jnp.abs(y).max()
        time = jnp.where(size > 0, size, 1) / speed
        return jnp.where((time > 0) & (time < jnp.inf), time, 1)

    # The parts of a vector, and their sizes

    def state(self, x: Array) -> Array:
        return x[: self.model.layout.size]

    def with_state(self, x: Array, y: Array) -> Array:
        return y if len(x) == len(y) else jnp.concatenate([y, x[len(y) :]])

    def spread(self, of_state: Array) -> Array:
        """A vector that has each component's value at every sample of it."""
        return of_state if self.past is None else self.past.joined(of_state, of_state, 0)

    def magnitudes(self, x: Array) -> Array:
        """Of the entries. A sample goes by the greatest of its component."""
        if self.past is None:
            return jnp.abs(x)
        y, samples, _ = self.past.split(x)
        return self.past.joined(jnp.abs(y), jnp.abs(samples).max((0, 1)), self.past.reach)

    def sizes(self, cycle: Cycle, x: Array) -> Array:
        """What an error in each entry is measured against.

        One that passes through 0 goes by its swing. One that does not, such as a population in a
        trough, keeps its relative accuracy.
        """
        passes_zero = (cycle.low <= 0) & (cycle.high >= 0)
        return self.magnitudes(x) + self.spread(jnp.where(passes_zero, cycle.swing, 0))

    def floor(self, cycle: Cycle) -> Array:
        """For each component of the state, the size under which it is lost."""
        kind, atol = jnp.finfo(cycle.end.dtype), self.settings.atol
        return cycle.noise + kind.tiny / kind.eps + (0 if atol is None else 10 * atol)

    def tolerance(self, cycle: Cycle, x: Array) -> Array:
        """A move of `x` that the solver's own error could explain."""
        return 10 * self.settings.rtol * self.sizes(cycle, x) + self.spread(self.floor(cycle))

    def units(self, cycle: Cycle, x: Array) -> Array:
        """Each entry's own size. An absent one takes that of the largest component."""
        sizes = jnp.maximum(self.sizes(cycle, x), self.magnitudes(cycle.end))
        largest = self.state(sizes).max()
        absent = jnp.where(largest > 0, largest, 1)
        return lax.stop_gradient(jnp.where(sizes > 0, sizes + self.spread(cycle.noise), absent))

    def probe(self) -> Array:
        """A disturbance, in those units, with a share of every direction."""
        size = self.model.layout.size
        if self.past is not None:
            return self.past.mesh.probe(jnp, size, 0)
        return jnp.asarray(krylov.probes(1, size)[0])

    def pushed(self, x: Array, time_scale: Array, tangent: Array) -> tuple[Cycle, Array]:
        """The cycle, and its Jacobian times `tangent`."""

        def moved(x: Array) -> tuple[Array, Cycle]:
            cycle = self.cycle(x, time_scale)
            return cycle.end, cycle

        _, image, cycle = jax.jvp(moved, (x,), (tangent,), has_aux=True)
        return cycle, image

    def cycles_in_reach(self, duration: Array) -> Array:
        """How many of this length it takes to write the whole past anew."""
        if self.past is None:
            return jnp.zeros((), int)
        count = jnp.nan_to_num(self.past.reach / lax.stop_gradient(duration), posinf=0)
        return count.astype(int) + 1

    @property
    def reads_history(self) -> Array:
        """Whether the past is still the user's, so that a cycle must last until it is all new."""
        return jnp.array(False) if self.past is None else self.past.mesh.counts[0] == 0


class StroboscopicMap(Map):
    """The state one period on. The cycle spans `inputs.t0` to `inputs.t1`."""

    def first_time_scale(self, x: Array) -> Array:
        return self.inputs.t1 - self.inputs.t0

    def one_cycle(self, x: Array, time_scale: Array, leads: ArrayLike) -> Cycle:
        t0, t1 = self.inputs.t0, self.inputs.t1
        start = jnp.where(leads, 0, t0)
        stop = jnp.where(leads, jnp.maximum(t0, 0), t1)
        if self.past is not None:
            more = jnp.where(self.reads_history, self.cycles_in_reach(t1 - t0), 0)
            stop += more * (t1 - t0)
        cycle = self.solve(x, start, stop, leads)[0]
        return cycle._replace(duration=stop - start, time_scale=time_scale)
