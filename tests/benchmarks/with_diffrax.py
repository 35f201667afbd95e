"""Diffrax: one `diffeqsolve` for each segment, in a `lax.scan` under `jit`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax

from tests.benchmarks.works import EFFORTS, LEVELS, PERIODS

jax.config.update("jax_enable_x64", True)


def variants(work):
    modes = ["forward", "reverse"] if "gradient" in work else ["forward"]
    return [f"{solver} {mode}" for solver in ("Tsit5", "Dopri8") for mode in modes]


def segment(variant, flow, t0, t1, y, tolerance, event=None):
    name, mode = variant.split()
    forward = mode == "forward"
    return diffrax.diffeqsolve(
        diffrax.ODETerm(flow),
        getattr(diffrax, name)(),
        t0,
        t1,
        None,
        y,
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance / 100),
        adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(),
        event=event,
        max_steps=256,
        throw=False,
    )


def differentiated(variant, function):
    return jax.jit((jax.jacfwd if variant.endswith("forward") else jax.grad)(function))


def harvested(variant, E, s, count, tolerance):
    def cycle(x, _):
        x = segment(variant, lambda t, x, _: x * (1 - x), 0.0, s, x, tolerance).ys[0]
        return (1 - E) * x, E * x

    final, catches = lax.scan(cycle, jnp.array(0.5), length=count)
    return final, catches.sum()


def last_cull(variant, kept, tolerance):
    flow = lambda t, y, _: jnp.array([y[0] * (1 - y[1]), y[1] * (y[0] - 1) / 2])
    root_finder = optimistix.Newton(rtol=tolerance, atol=tolerance)
    event = diffrax.Event(lambda t, y, args, **_: y[0] - 1.5, root_finder, direction=True)

    def cycle(state, _):
        found = segment(variant, flow, state[0], 3600.0, state[1], tolerance, event)
        t, y = found.ts[0], found.ys[0]
        return (t, jnp.array([kept * y[0], y[1] + 0.05])), found.event_mask

    (t, _), fired = lax.scan(cycle, (jnp.array(0.0), jnp.array([0.5, 0.5])), length=1000)
    return fired.sum(), t


def pulses(variant):
    final = jax.jit(lambda E, tolerance: harvested(variant, E, 1.0, 1000, tolerance)[0])
    return lambda tolerance: float(final(0.3, tolerance))


def thresholds(variant):
    last = jax.jit(lambda kept, tolerance: last_cull(variant, kept, tolerance))
    return lambda tolerance: np.array(last(0.4, tolerance))


def pulse_gradient(variant):
    final = lambda policy, tolerance: harvested(variant, *policy, 1000, tolerance)[0]
    gradient = differentiated(variant, final)
    return lambda tolerance: np.asarray(gradient(np.array([0.3, 1.0]), tolerance))


def threshold_gradient(variant):
    gradient = differentiated(variant, lambda kept, tol: last_cull(variant, kept, tol)[1])
    return lambda tolerance: float(gradient(0.4, tolerance))


def policies(variant):
    catch = lambda E, s, tolerance: harvested(variant, E, s, 50, tolerance)[1]
    catches = jax.jit(jax.vmap(catch, (0, 0, None)))
    E, s = (axis.ravel() for axis in np.meshgrid(EFFORTS, PERIODS, indexing="ij"))
    return lambda tolerance: np.asarray(catches(E, s, tolerance)).reshape(len(EFFORTS), -1)


def short_threshold_policies(variant):
    return threshold_policies(variant, 5)


def threshold_policies(variant, count=50):
    def last(E, level, tolerance):
        root_finder = optimistix.Newton(rtol=tolerance, atol=tolerance)
        event = diffrax.Event(lambda t, y, args, **_: y - level, root_finder, direction=True)
        growth = lambda t, x, _: x * (1 - x)

        def cycle(state, _):
            found = segment(variant, growth, state[0], 1000.0, state[1], tolerance, event)
            return (found.ts[0], (1 - E) * found.ys[0]), None

        return lax.scan(cycle, (jnp.array(0.0), jnp.array(0.2)), length=count)[0][0]

    times = jax.jit(jax.vmap(last, (0, 0, None)))
    E, level = (axis.ravel() for axis in np.meshgrid(EFFORTS, LEVELS, indexing="ij"))
    return lambda tolerance: np.asarray(times(E, level, tolerance)).reshape(len(EFFORTS), -1)
