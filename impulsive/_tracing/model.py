"""A system's functions, traced once, as functions of a flat state and a flat list of values."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from threading import RLock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array, is_traced, real
from impulsive._state import Layout
from impulsive._system import System, jump_label
from impulsive._tracing.mistakes import call_user, with_checked_reads
from impulsive._tracing.snapshot import Snapshot
from impulsive._triggers import When

# A traced function takes the model's values, then (t, y) or (t, y, k).
Traced = Callable[..., Array]

_CACHE_SIZE = 128


@dataclass(frozen=True, eq=False)
class Model:
    """All that is fixed about a system. Compiled code is cached by a model's identity."""

    layout: Layout
    flow: Traced | None
    payoff_rate: Traced | None
    guards: tuple[Traced, ...]
    effects: tuple[Traced | None, ...]
    payoffs: tuple[Traced | None, ...]
    names: tuple[str | None, ...]
    terminal: tuple[bool, ...]
    guarded: tuple[int, ...]  # the positions of the `When` jumps
    directions: tuple[int, ...]
    at_start: tuple[bool, ...]
    used: tuple[int, ...]  # which of the parameters and closed-over arrays the functions read
    jaxprs: tuple[Any, ...]
    is_timeless: bool  # whether no flow, guard or effect reads t or k

    @property
    def scheduled(self) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.names)) if i not in self.guarded)

    @cached_property
    def guard_levels(self) -> Traced:
        """All the guards, as one function that returns a vector."""
        return jax.jit(lambda values, t, y: jnp.stack([g(values, t, y) for g in self.guards]))

    @cached_property
    def text(self) -> str:
        return str(self.jaxprs)


_models: OrderedDict[Hashable, tuple[Model, list[Any] | None]] = OrderedDict()
_lock = RLock()


def model_of(system: System, layout: Layout) -> tuple[Model, tuple[Array, ...]]:
    """The model of `system`, and the values to call its functions with."""
    leaves = [_as_array(leaf) for leaf in system._leaves]
    outline = (layout, real(), _outline(system), *((leaf.shape, leaf.dtype) for leaf in leaves))
    with _lock:
        before = Snapshot(_functions(system))
        key = (outline, before.key)
        model, closed_over = _models.get(key, (None, None))
        if model is None or closed_over is None:
            traced, closed_over = _Tracer(system, layout, leaves).trace()
            Snapshot(_functions(system)).ignore_changes_since(before)
            key = (outline, Snapshot(_functions(system)).key)
            if model is None or model.text != traced.text:
                model = traced
            # Tracers are good for one call only, so such a system is traced afresh each time.
            _models[key] = (model, None if is_traced(closed_over) else closed_over)
            if len(_models) > _CACHE_SIZE:
                _models.popitem(last=False)
        _models.move_to_end(key)
    values = leaves + closed_over
    return model, tuple(values[i] for i in model.used)


def _as_array(leaf: Any) -> Array:
    """A parameter in one standard type, so that 1, 1.0 and np.float32(1) share compiled code."""
    if isinstance(leaf, float):
        return np.asarray(leaf, real())
    if not isinstance(leaf, jax.Array):
        leaf = np.asarray(leaf)
    whole_number = leaf.ndim == 0 and getattr(leaf, "weak_type", False) and leaf.dtype != bool
    if whole_number or jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf.astype(real()) if is_traced(leaf) else np.asarray(leaf, real())
    return leaf


def _functions(system: System) -> list[Any]:
    functions = [system.flow, system.payoff_rate, *(item for _, item in system._fixed.constants)]
    for jump in system.jumps:
        functions += [getattr(jump.trigger, "guard", None), jump.effect, jump.payoff]
    return functions


def _outline(system: System) -> Hashable:
    jumps = tuple(
        (
            jump.name,
            jump.terminal,
            jump.indexed,
            isinstance(jump.trigger, When) and (jump.trigger.direction, jump.trigger.at_start),
        )
        for jump in system.jumps
    )
    return jumps, system._fixed.treedef, system._fixed.order


class _Tracer:
    """Traces each of a system's functions, and gathers the arrays that they close over."""

    def __init__(self, system: System, layout: Layout, leaves: Sequence[Array]) -> None:
        self.system, self.layout = system, layout
        self.shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        self.closed_over: list[Any] = []
        self.used: dict[int, int] = {}
        self.jaxprs: list[Any] = []
        self.is_timeless = True

    def trace(self) -> tuple[Model, list[Any]]:
        system, state = self.system, self.layout.flatten_result
        names = tuple(jump.name for jump in system.jumps)
        guarded, guards, effects, payoffs = {}, [], [], []
        for i, jump in enumerate(system.jumps):
            label = jump_label(names, i)
            if isinstance(jump.trigger, When):
                guarded[i] = jump.trigger
                guards.append(self._trace(jump.trigger.guard, f"the guard of {label}", _level))
            effects.append(self._trace(jump.effect, f"the effect of {label}", state, jump.indexed))
            payoffs.append(self._trace(jump.payoff, f"the payoff of {label}", _one, jump.indexed))
        model = Model(
            layout=self.layout,
            flow=self._trace(system.flow, "the flow", state),
            payoff_rate=self._trace(system.payoff_rate, "the payoff rate", _one),
            guards=tuple(guards),
            effects=tuple(effects),
            payoffs=tuple(payoffs),
            names=names,
            terminal=tuple(jump.terminal for jump in system.jumps),
            guarded=tuple(guarded),
            directions=tuple(int(when.direction) for when in guarded.values()),
            at_start=tuple(when.at_start for when in guarded.values()),
            used=tuple(self.used),
            jaxprs=tuple(self.jaxprs),
            is_timeless=self.is_timeless,
        )
        return model, self.closed_over

    def _trace(
        self, function: Any, what: str, convert: Callable[[Any, str], Array], indexed: bool = False
    ) -> Any:
        if function is None:
            return None
        structure = jax.tree.structure(self.system)

        def flat(leaves: list[Array], t: Array, y: Array, k: Array) -> Array:
            params = jax.tree.unflatten(structure, leaves).params
            result = call_user(function, what, t, self.layout.unflatten(y), params, *[k][:indexed])
            return convert(result, what[0].upper() + what[1:])

        scalar, state = (jax.ShapeDtypeStruct(s, real()) for s in ((), (self.layout.size,)))
        index = jax.ShapeDtypeStruct((), jnp.result_type(int))
        closed = jax.make_jaxpr(flat)(self.shapes, scalar, state, index)
        jaxpr, count = closed.jaxpr, len(closed.consts)
        jaxpr = with_checked_reads(jaxpr) if indexed else jaxpr
        sources = [self._keep(const) for const in closed.consts] + list(range(len(self.shapes)))
        read = {id(var) for eqn in jaxpr.eqns for var in eqn.invars} | set(map(id, jaxpr.outvars))
        slots = {
            position: self.used.setdefault(sources[position], len(self.used))
            for position, var in enumerate([*jaxpr.constvars, *jaxpr.invars[:-3]])
            if id(var) in read
        }
        self.jaxprs.append((jaxpr, slots))
        if convert is not _one and read & {id(jaxpr.invars[-3]), id(jaxpr.invars[-1])}:
            self.is_timeless = False

        @jax.jit
        def replay(values: dict[int, Array], t: Array, y: Array, k: Array) -> Array:
            given = [values.get(position) for position in range(len(sources))]
            return jax.core.eval_jaxpr(jaxpr, given[:count], *given[count:], t, y, k)[0]

        def traced(values: Sequence[Array], t: Array, y: Array, k: Array = 0) -> Array:
            return replay({position: values[slot] for position, slot in slots.items()}, t, y, k)

        return traced

    def _keep(self, const: Any) -> int:
        """The position of a closed-over array among all the values."""
        known = (i for i, other in enumerate(self.closed_over) if other is const)
        position = next(known, len(self.closed_over))
        if position == len(self.closed_over):
            self.closed_over.append(const if isinstance(const, jax.Array) else np.array(const))
        return len(self.shapes) + position


def _one(result: Any, source: str) -> Array:
    try:
        number = jnp.asarray(result)
    except (TypeError, ValueError):
        raise TypeError(f"{source} must return one number, not {type(result).__name__}.") from None
    if number.size != 1:
        raise ValueError(
            f"{source} must return one number, but it returned shape {number.shape}. Pick one "
            "component, as in y[0], or combine them, as in y.sum()."
        )
    return number.astype(float).reshape(())


def _level(result: Any, source: str) -> Array:
    if isinstance(result, bool) or getattr(result, "dtype", None) == np.dtype(bool):
        raise TypeError(
            f"{source} returned True or False, but a guard is a number that crosses zero. Write "
            "When(lambda t, y, p: y - level, direction=+1) in place of y > level."
        )
    return _one(result, source)
