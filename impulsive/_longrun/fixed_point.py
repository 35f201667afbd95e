"""A solution that has been found, with all that it takes to read more of it later."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import PyTree, as_real, is_plain, to_numpy
from impulsive._core.solution import Solution, static
from impulsive._integrate import (
    KEPT_SPECS,
    Inputs,
    Settings,
    SolveSpec,
    evaluate_traced,
    known_as,
    moving_leaves,
    of_some,
    solve_prepared,
)
from impulsive._longrun.extremes import extreme
from impulsive._longrun.host import forwardly, once_differentiable
from impulsive._longrun.linear.exponents import log_multipliers
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.periods import Kind
from impulsive._longrun.maps.poincare import head_start
from impulsive._longrun.maps.rest import RestMap, Slide
from impulsive._longrun.search.derivatives import tied
from impulsive._longrun.search.root import Root, Task

# A multiplier this much smaller than the largest, or than 1, has too few digits to give its log.
_FAINT = 1e-4
_LATE_RETURN = 1e3  # tolerances: a return is located only so well


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class FixedPoint:
    """An equilibrium at `inputs.y0`, or one turn of an orbit from there at t0 to t1.

    An orbit with lags is `root` instead, and gets its derivatives only when it is read: there are
    too many numbers in a past to carry theirs along.
    """

    spec: SolveSpec = static()
    kind: Kind = static()
    settle: bool = static()
    inputs: Inputs
    settings: Settings
    section: Array | None = None
    slide: Slide | None = None
    root: Root | None = None

    def opened(self) -> tuple[Map, Array]:
        """The map, and its fixed point."""
        settings = lax.stop_gradient(self.settings)
        if self.root is not None:
            task = Task(self.spec, self.kind, self.settle)
            x = tied(task, self.inputs, settings, self.root)[0]
            return task.map_at(self.inputs, settings, self.root), x
        map = self.kind.of(self.spec, self.inputs, settings)
        if map.is_flow:
            return RestMap.of(map, slide=self.slide), self.inputs.y0
        return replace(map, section=0 if self.section is None else self.section), self.inputs.y0

    @property
    def time_scale(self) -> Array:
        period = lax.stop_gradient(self.inputs.t1 - self.inputs.t0)
        return period / self.kind.cycles if self.kind.map.is_free else period

    def read(self, function: Callable[[PyTree], PyTree], *args: PyTree) -> PyTree:
        """`function((self, *args))`, with derivatives in either mode."""
        if self.root is None or is_plain((self, args)):
            return function((self, *args))
        return forwardly(function, once_differentiable((self, *args)))

    def known(self, function: Callable[..., Array], value: Array, *args: PyTree) -> Array:
        """`value`, with the derivatives of `function(self, *args)`, should anyone use them."""
        if self.root is None:
            return known_as(partial(_jitted, function), (self, *args), value)
        by_columns = partial(forwardly, partial(_with_compiled_tangent, function))
        return known_as(by_columns, (once_differentiable(self), value, *args), value)

    def compiled(self, function: Callable[..., PyTree], *args: PyTree, fixed: Any = ()) -> PyTree:
        """`function(*fixed, self, *args)` with no derivatives, in code that the disk can keep."""
        return _kernel(function, fixed, self.spec, self.kind, self.settle)(self._fields, *args)

    def needs_xla(self, function: Callable[..., PyTree], *args: PyTree) -> bool:
        """Whether generated code cannot run that."""
        kernel = _kernel(function, (), self.spec, self.kind, self.settle)
        return bool(kernel.instance_for((self._fields, *args))[0].fallback)

    @property
    def _fields(self) -> tuple[PyTree, ...]:
        return self.inputs, self.settings, self.section, self.slide, self.root

    def evaluate(self, t: Any, side: str) -> PyTree:
        states = lambda args: _states(self.spec, self.kind, side, *args[0]._solve(), args[1])
        ys = self.read(states, as_real(t))
        return to_numpy(ys) if is_plain((self, t)) else ys

    def extreme(self, fn: Any, sign: int) -> PyTree:
        def found(args: tuple[FixedPoint]) -> PyTree:
            return extreme(self.spec, self.kind, *args[0]._solve(), self.section, fn, sign)

        return self.read(found)

    def exponents(self, multipliers: Array) -> Array:
        period, plain = self.inputs.t1 - self.inputs.t0, is_plain((self.inputs, multipliers))
        sizes, model = abs(multipliers), self.spec.model
        is_clear = (
            plain and not (sizes < _FAINT * sizes.max(initial=1)).any() and np.inf not in sizes
        )
        # A cycle cannot be cut where an effect is pending, or without its past.
        if is_clear or model.delayed or model.has_lags or not self.kind.is_dense:
            with np.errstate(divide="ignore"):
                return (np if plain else jnp).log(sizes) / period
        exponents = self.log_multipliers().real[: len(multipliers)] / period
        return np.array(exponents) if plain else exponents  # type: ignore[return-value]

    def log_multipliers(self) -> Array:
        return log_multipliers(self.spec, self.kind, self.inputs, self.settings, self.section)

    def solution(self) -> Solution:
        return _solution(self) if is_plain(self) else self.read(partial(_jitted, _solution))

    def _solve(self) -> tuple[Inputs, Settings]:
        """For a solve that runs through the turn."""
        if self.root is None:
            return self.inputs, self.settings
        inputs = self.compiled(_with_past) if is_plain(self) else _jitted(_with_past, (self,))
        return inputs, self.settings


@lru_cache(maxsize=4 * KEPT_SPECS)
def _kernel(*static: Any) -> Kernel:
    return Kernel(partial(_on_point, *static))


def _on_point(
    function: Any, fixed: Any, spec: SolveSpec, kind: Kind, settle: bool, fields: Any, *args: PyTree
) -> PyTree:
    moving = dict(zip(("inputs", "settings", "section", "slide", "root"), fields, strict=True))
    return function(*fixed, FixedPoint(spec=spec, kind=kind, settle=settle, **moving), *args)


@partial(jax.jit, static_argnums=0)
def _jitted(function: Callable[..., PyTree], args: tuple[PyTree, ...]) -> PyTree:
    return function(*args)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_compiled_tangent(function: Callable[..., Array], args: tuple[PyTree, ...]) -> Array:
    """Of `args`, the first is the point and the second the value."""
    return args[1]


@partial(_with_compiled_tangent.defjvp, symbolic_zeros=True)
def _compiled_jvp(function: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    (point, value, *args), changes = primals[0], moving_leaves(tangents[0][0])
    fixed = function, tuple(changes)
    return value, point.compiled(_tangent, list(changes.values()), *args, fixed=fixed)


def _tangent(
    function: Any,
    positions: tuple[int, ...],
    point: FixedPoint,
    changes: list[Array],
    *args: PyTree,
) -> Array:
    restricted, leaves = of_some(lambda point: function(point, *args), positions, point)
    return jax.jvp(restricted, (leaves,), (changes,))[1]


def _with_past(point: FixedPoint) -> Inputs:
    map, x = point.opened()
    assert map.past is not None
    return map.past.start(point.spec, point.inputs, x)


def _solution(point: FixedPoint) -> Solution:
    inputs, settings = point._solve()
    if point.kind.map.is_free:
        moved = _past_its_guard(point.spec, point.kind, inputs, settings)
        inputs = to_numpy(moved) if is_plain(inputs) else moved
    settings = settings._replace(jump_at_t0=np.asarray(False))
    spec = point.spec if is_plain(inputs) else point.spec._replace(max_events=None)
    return solve_prepared(spec, inputs, settings, dense=True)


@partial(jax.jit, static_argnums=(0, 1))
def _past_its_guard(spec: SolveSpec, kind: Kind, inputs: Inputs, settings: Settings) -> Inputs:
    """A free cycle starts a moment on, lest its guard fire at once, and ends a moment late."""
    period, rate = inputs.t1 - inputs.t0, kind.of(spec, inputs, settings).rate(inputs.y0)
    late = _LATE_RETURN * settings.rtol * lax.stop_gradient(period)
    return inputs._replace(y0=inputs.y0 + head_start(period) * rate, t1=inputs.t1 + late)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _states(
    spec: SolveSpec, kind: Kind, side: str, inputs: Inputs, settings: Settings, t: Array
) -> PyTree:
    period, is_free = inputs.t1 - inputs.t0, kind.map.is_free
    # A return is located only to tolerance, so its jump is met a little earlier or later.
    slack = 16 * jnp.finfo(t.dtype).eps * (1 + jnp.abs(t) / period)
    slack = lax.stop_gradient(slack + (1e2 * settings.rtol if is_free else 0))
    turns = lax.stop_gradient(t / period)
    whole = jnp.floor(turns + slack) if side == "right" else jnp.ceil(turns - slack) - 1
    within = t - whole * period
    fixed = lax.stop_gradient(within)
    latest = lax.stop_gradient(period) * (1 - (slack if is_free else 0))
    within += lax.stop_gradient(jnp.clip(fixed, 0, latest) - fixed)
    delay, rate = jnp.zeros(()), jnp.zeros(len(inputs.y0))
    if is_free:
        delay, rate = head_start(period), kind.of(spec, inputs, settings).rate(inputs.y0)
        inputs = inputs._replace(t0=inputs.t0 + delay, y0=inputs.y0 + delay * rate)
    early = lax.stop_gradient(jnp.maximum(delay - within, 0))
    settings = settings._replace(jump_at_t0=jnp.array(False))
    ys = evaluate_traced(spec, inputs, settings, inputs.t0 + (within + early - delay), side)
    back = early[..., None] * jnp.broadcast_to(rate, (*t.shape, len(rate)))
    return jax.tree.map(jnp.subtract, ys, spec.model.layout.unflatten(back))
