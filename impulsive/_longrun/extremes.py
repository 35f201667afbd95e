"""The greatest value over a cycle: at a jump, at a smooth peak, or at a corner.

The peaks among the solver's steps are looked at ever more closely. Only the last look, and the log
of the jumps, has derivatives.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import PyTree, is_plain
from impulsive._core.recent import Recent
from impulsive._integrate import KEPT_SPECS, Inputs, Settings, SolveSpec, differentiable, step_times
from impulsive._longrun.maps.periods import Kind
from impulsive._longrun.maps.poincare import ending_at, head_start
from impulsive._tracing.observables import STEPS, Observable, observable_of

_PEAKS = 2  # that are followed for each value, for two may be almost level
_POINTS, _LOOKS = 15, 6  # each look is 7 times closer than the last
_MOST_JUMPS = 1024
_CORNER = 30  # times the bend that the first look would lead one to expect

_compiled = Recent[tuple[Kernel, Any]](KEPT_SPECS)


def extreme(
    spec: SolveSpec,
    kind: Kind,
    inputs: Inputs,
    settings: Settings,
    section: Array | None,
    fn: Any,
    sign: int,
) -> PyTree:
    """The greatest of each entry of `fn(y)` over the cycle from t0 to t1; for -1, the least."""
    observable, constants, layout = observable_of(fn, spec.model.layout)
    function = partial(_signed, spec, kind, observable)
    kernel, jitted = _compiled.keep((spec, kind, observable), (Kernel(function), jax.jit(function)))
    given = inputs, settings, section, constants, float(sign)
    if is_plain(given):
        return layout.unflatten(kernel(*given))
    values = jitted(*given)
    return layout.unflatten(_with_a_step(values) if observable.has_step else values)


@jax.custom_jvp
def _with_a_step(values: Array) -> Array:
    return values


@_with_a_step.defjvp
def _warn(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warnings.warn(f"This derivative is wrong if the extreme lies on a step. {STEPS}", stacklevel=2)
    return primals[0], tangents[0]


def _signed(
    spec: SolveSpec,
    kind: Kind,
    observable: Observable,
    inputs: Inputs,
    settings: Settings,
    section: Array | None,
    constants: Any,
    sign: Array,
) -> Array:
    function = partial(observable, (sign, *constants))
    settings = settings._replace(jump_at_t0=jnp.array(False))
    if not kind.map.is_free:
        return sign * _greatest(spec, inputs, settings, function, is_free=False)
    # It starts a moment on, so that its guard does not fire at once.
    map: Any = replace(kind.of(spec, inputs, settings), section=0 if section is None else section)
    delay = head_start(inputs.t1 - inputs.t0)
    later = inputs._replace(t0=inputs.t0 + delay, y0=inputs.y0 + delay * map.rate(inputs.y0))
    until = lambda jump: _greatest(
        ending_at(spec, jump, kind.cycles), later, settings, function, True
    )
    return sign * map.at_section(until)


def _greatest(
    spec: SolveSpec,
    inputs: Inputs,
    settings: Settings,
    function: Callable[[Array], Array],
    is_free: bool,
) -> Array:
    """A free cycle ends itself, at about t1."""
    solved = inputs._replace(t1=inputs.t1 + is_free * (inputs.t1 - inputs.t0) / 64)
    times = step_times(spec, solved, settings)
    fixed = lax.stop_gradient(solved)
    shares = (times - fixed.t0) / (fixed.t1 - fixed.t0)
    logging = spec._replace(max_events=_MOST_JUMPS if spec.model.names else None)

    def values_at(shares: Array, inputs: Inputs) -> tuple[Array, Any, Any]:
        ranks = _ranks(flat := shares.ravel())
        t_eval = inputs.t0 + jnp.zeros_like(flat).at[ranks].set(flat) * (inputs.t1 - inputs.t0)
        t_eval = t_eval + lax.stop_gradient(t_eval.clip(inputs.t0, inputs.t1) - t_eval)
        (_, tables), report = differentiable(logging, inputs._replace(t_eval=t_eval), settings)
        ys = jnp.where((ranks < report.saves)[:, None], tables.saved[ranks], inputs.y0[None])
        values = jax.vmap(function)(ys)
        return values.reshape(*shares.shape, -1), tables.log, report

    own = lambda values: jnp.einsum("ijki->ijk", values)  # each value at its own times
    count = len(jax.eval_shape(function, inputs.y0))
    # All looks have one shape, so that they share their code.
    size = count * _PEAKS * _POINTS
    parts = jnp.pad(shares, (0, -len(shares) % size), mode="edge").reshape(-1, size)
    coarse = lax.map(lambda part: values_at(part, fixed)[0], parts).reshape(-1, count)
    low, high = _around_peaks(shares, lax.stop_gradient(coarse[: len(shares)].T))
    spread = lambda low, high: (
        low[..., None] + (high - low)[..., None] * np.linspace(0, 1, _POINTS, dtype=low.dtype)
    )

    def closer(bracket: Any, _: None) -> Any:
        grid = spread(*bracket)
        values = lax.stop_gradient(own(values_at(grid, fixed)[0]))
        middle = values.argmax(-1).clip(1, _POINTS - 2)
        left, top, right = (_picked(values, middle + i) for i in (-1, 0, 1))
        bend = (left - 2 * top + right) / _spacing(grid) ** 2
        return (_picked(grid, middle - 1), _picked(grid, middle + 1)), bend

    bracket, bends = lax.scan(closer, (low, high), None, _LOOKS - 1)
    values, log, report = values_at(grid := spread(*bracket), solved)
    heights, peaks = _peaks(own(values), _spacing(grid), bends[1], bends[0])
    height, best = heights.max(-1), _picked(peaks, heights.argmax(-1))
    if log is not None:
        jumps, width = report.outcome.counts.sum(), len(inputs.y0)
        happened = jnp.tile(jnp.arange(_MOST_JUMPS) < jumps, 2)[:, None]
        sides = jnp.concatenate([log[:, 2 : 2 + width], log[:, 2 + width :]])
        at_jumps = jax.vmap(function)(jnp.where(happened, sides, inputs.y0[None])).T
        at_jump = _picked(at_jumps, lax.stop_gradient(at_jumps).argmax(-1))
        # The state at a fixed time beside a jump would lack the movement of that jump.
        scale = jnp.abs(height) + jnp.ptp(lax.stop_gradient(coarse), axis=0)
        best = jnp.where(at_jump >= height - 1e2 * settings.rtol * scale, at_jump, best)
        best = jnp.where(jumps > _MOST_JUMPS, jnp.nan, best)
    return jnp.where(report.outcome.status < 0, jnp.nan, best)


def _ranks(x: Array) -> Array:
    """By counting, for a long sort would send the whole objective around it to XLA."""
    places = jnp.arange(len(x))
    return lax.map(lambda i: ((x < x[i]) | ((x == x[i]) & (places < i))).sum(), places)


def _picked(values: Array, places: Array) -> Array:
    return jnp.take_along_axis(values, places.clip(0, values.shape[-1] - 1)[..., None], -1)[..., 0]


def _spacing(grid: Array) -> Array:
    return jnp.maximum(grid[..., 1] - grid[..., 0], jnp.finfo(grid.dtype).eps)


def _around_peaks(shares: Array, values: Array) -> tuple[Array, Array]:
    padded = jnp.pad(values, ((0, 0), (1, 1)), constant_values=-jnp.inf)
    is_peak = (values > padded[:, :-2]) & (values >= padded[:, 2:])
    heights = jnp.where(is_peak, values, -jnp.inf)
    others = jnp.where(
        np.arange(len(shares))[None] == heights.argmax(1)[:, None], -jnp.inf, heights
    )
    places = jnp.stack([heights.argmax(1), others.argmax(1)], 1)
    return shares[(places - 1).clip(0)], shares[(places + 1).clip(0, len(shares) - 1)]


def _peaks(values: Array, spacing: Array, bend: Array, wide_bend: Array) -> tuple[Array, Array]:
    """The greatest of the last look's values; and the same, with the derivatives of the peak."""
    fixed = lax.stop_gradient(values)
    height, middle = fixed.max(-1), fixed.argmax(-1)
    far_left, left, top, right, far_right = (_picked(values, middle + i) for i in range(-2, 3))
    rise, fall = lax.stop_gradient(((left - far_left).clip(0), (right - far_right).clip(0)))
    noise = 64 * jnp.finfo(values.dtype).eps * jnp.abs(height)
    is_corner = rise + fall > _CORNER * jnp.abs(wide_bend) * spacing**2 + noise
    # Two lines meet at a corner, and it moves as they do.
    share = rise / jnp.where(is_corner, rise + fall, 1)
    corner = (1 - share) * (left + rise) + share * (right + fall)
    # A smooth peak moves too, which shows in the second derivative.
    is_round = (bend < 0) & (jnp.abs(bend - wide_bend) < jnp.abs(bend) / 2)
    is_round &= (middle > 0) & (middle < _POINTS - 1)
    slope = (right - left) / (2 * spacing)
    slope -= lax.stop_gradient(slope)
    round_ = top - slope**2 / (2 * jnp.where(is_round, bend, -jnp.inf))
    return height, jnp.where(is_corner, corner, round_)
