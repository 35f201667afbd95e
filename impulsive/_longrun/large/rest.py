"""An equilibrium as the fixed point of two maps: one to solve with, and one for its stability."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate import SolveSpec, fastest_rate, implicit_euler
from impulsive._linear import krylov
from impulsive._longrun.flows import rates
from impulsive._longrun.laps import Lap, rounding
from impulsive._longrun.large import spectra
from impulsive._longrun.large.slopes import ROUGH_RTOL, products
from impulsive._longrun.maps import CycleMap

_LONG_STEP = 1e9  # of the fastest time scale; a longer one would make a pivot of 0 too small
_TELLING = 2.0  # a disturbance's growth or decay, in logs, that shows the slowest time scale
_MOST_DOUBLINGS, _MOST_STEPS = 50, 2000
_FAINT = 1e-3  # of the largest multiplier; a smaller one has lost digits


class StepMap(CycleMap):
    """One very long step of the implicit Euler method, which is all but Newton's."""

    def lap(self, y: Array, pace: Array, leads: Array = False) -> Lap:
        lap, values = rates(self, None, y), lax.stop_gradient(self.inputs.values)
        fixed = CycleMap(self.plan, lax.stop_gradient(self.inputs), self.settings)
        time = jnp.nan_to_num(1 / fastest_rate(fixed.rate, lax.stop_gradient(y)), posinf=1)
        time *= 1 if self.plan.method.structure is None else _LONG_STEP
        step = implicit_euler(self.plan, self.inputs, self.settings, y, time)
        signed = self.plan.model.rates.rounding(values, fixed.inputs.t0, lax.stop_gradient(y))
        noise = rounding(step(jnp.nan_to_num(signed[: len(y)])))
        return lap._replace(y=y + step(lap.y), noise=lax.stop_gradient(noise))


class TimeMap(CycleMap):
    """The state `pace` later. Its multipliers are exp(pace * eigenvalue)."""

    def lap(self, y: Array, pace: Array, leads: Array = False) -> Lap:
        return self.solve(y, self.inputs.t0, self.inputs.t0 + pace, False)[0]


def with_structure(plan: SolveSpec, values: Any) -> SolveSpec:
    return plan if plan.method.structure else plan.for_stiff_flows(values)


def telling_time(flow: TimeMap, y: Array, units: Array) -> Array:
    """About the time in which the rightmost eigenvalue tells, or the longest that is cheap."""
    rough, t0 = flow.no_tighter_than(ROUGH_RTOL), flow.inputs.t0

    def doubled(state: Any) -> Any:
        time, vector, _, count = state

        def moved(y: Array) -> tuple[Array, Array]:
            lap, report = rough.solve(y, t0, t0 + 2 * time, False)
            return lap.y, report.outcome.steps

        _, image, steps = jax.jvp(moved, (y,), (vector * units,), has_aux=True)
        growth = jnp.abs(image / units).max()
        is_short = (jnp.abs(jnp.log(growth)) < _TELLING) & (steps < _MOST_STEPS)
        return 2 * time, image / units / growth, is_short & (count < _MOST_DOUBLINGS), count + 1

    vector = krylov.probes(1, len(y))[0]
    time = jnp.nan_to_num(0.25 / fastest_rate(flow.rate, y), posinf=1)
    first = time, jnp.asarray(vector / np.abs(vector).max()), jnp.array(True), 0
    return lax.while_loop(lambda state: state[2], doubled, first)[0] / 2


def rightmost(flow: TimeMap, y: Array, units: Array, time: Array, count: int) -> Array:
    """The first eigenvalues of the flow's Jacobian. The time shortens until the last is clear."""
    plan, (inputs, settings, fixed) = flow.plan, lax.stop_gradient((flow.inputs, flow.settings, y))

    def apply_of(args: Any) -> krylov.Operator:
        settings, time, units = lax.stop_gradient(args[2])
        return products(TimeMap(plan, args[0], settings), time, args[1], units)

    def attempt(state: Any) -> Any:
        time = state[0] / 8
        apply = apply_of((inputs, fixed, (settings, time, units)))
        return time, *spectra.largest(apply, len(y), count, settings.rtol)

    width = min(count + 1, len(y))
    first = (
        8 * time,
        jnp.eye(1, width, dtype=complex)[0] * (count > 1),
        jnp.zeros((width, len(y)), complex),
    )
    is_faint = lambda state: jnp.abs(state[1][count - 1]) <= _FAINT * jnp.abs(state[1][0])
    time, values, vectors = lax.while_loop(is_faint, attempt, first)
    args = flow.inputs, y, (settings, time, units)
    logs = jnp.log(spectra.with_derivatives(apply_of, args, values, vectors, settings.rtol)) / time

    # A multiplier does not tell how many whole turns it has made, but its vector does.
    slope = lambda x: (
        jax.jvp(TimeMap(plan, inputs, settings).rate, (fixed,), (x * units,))[1] / units
    )
    images = lax.complex(lax.map(slope, vectors.real), lax.map(slope, vectors.imag))
    speeds = (vectors.conj() * images).sum(1).imag / (jnp.abs(vectors) ** 2).sum(1)
    turns = jnp.round((speeds - lax.stop_gradient(logs.imag)) * time / (2 * np.pi))
    return lax.complex(logs.real, logs.imag + 2 * np.pi * turns / time)[:count]
