"""A system's functions, traced once, as functions of a flat state and a flat list of values."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._arrays import Array, is_traced, real
from impulsive._compile.processor import wants_generated_code
from impulsive._recent import Recent
from impulsive._state import Layout
from impulsive._system import System, jump_label
from impulsive._tracing.fresh import trace
from impulsive._tracing.mistakes import call_user, with_checked_reads
from impulsive._tracing.purity import fingerprint, is_plain_tree
from impulsive._triggers import When

# A traced function takes the model's values, then (t, y) or (t, y, k).
Traced = Callable[..., Array]

_KEPT_MODELS = 64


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
    has_effects: bool  # such as printing
    is_timeless: bool  # whether no flow, guard or effect reads t or k

    @property
    def scheduled(self) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.names)) if i not in self.guarded)

    @cached_property
    def guard_levels(self) -> Traced:
        """All the guards, as one function that returns a vector."""
        return jax.jit(lambda values, t, y: jnp.stack([g(values, t, y) for g in self.guards]))


class _Known(NamedTuple):
    model: Model
    constants: list[Array]  # what the functions close over
    used: tuple[int, ...]  # which of the parameters and constants they read


_models = Recent[Model](_KEPT_MODELS)
_proved = Recent[_Known](_KEPT_MODELS)


def model_of(system: System, layout: Layout) -> tuple[Model, tuple[Array, ...]]:
    """The model of `system`, and the values to call its functions with.

    The functions are traced at every call, unless it is certain that nothing they read has changed.
    """
    leaves = [_as_array(leaf) for leaf in system._leaves]
    outline = layout, real(), wants_generated_code(), _outline(system)
    fixed, proof = system._fixed, None
    if is_plain_tree(fixed.treedef) and is_plain_tree(layout.treedef):
        proof = fingerprint(_functions(system))
    key = proof, outline, fixed.treedef, fixed.order, *[(x.shape, x.dtype) for x in leaves]
    known = None if proof is None else _proved.get(key)
    if known is None:
        tracer = _Tracer(system, layout, leaves)
        model = tracer.trace()
        model = _models.keep((outline, tuple(tracer.keys)), model)
        known = _Known(model, tracer.constants(), tuple(tracer.used))
        if proof is not None and not is_traced(known.constants):
            copies = [x if isinstance(x, jax.Array) else np.array(x) for x in known.constants]
            known = _proved.keep(key, known._replace(constants=copies))
    values = leaves + known.constants
    return known.model, tuple([values[i] for i in known.used])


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


def _as_constant(array: Any) -> Array:
    return array if isinstance(array, (jax.Array, jax.core.Tracer)) else np.asarray(array)


def _functions(system: System) -> list[Any]:
    functions = [system.flow, system.payoff_rate, *(item for _, item in system._fixed.constants)]
    for jump in system.jumps:
        functions += [getattr(jump.trigger, "guard", None), jump.effect, jump.payoff]
    return functions


def _outline(system: System) -> Hashable:
    return tuple(
        (
            jump.name,
            jump.terminal,
            jump.indexed,
            isinstance(jump.trigger, When) and (jump.trigger.direction, jump.trigger.at_start),
        )
        for jump in system.jumps
    )


class _Tracer:
    """Traces each of a system's functions, and gathers the arrays that they close over."""

    def __init__(self, system: System, layout: Layout, leaves: Sequence[Array]) -> None:
        self.system, self.layout = system, layout
        self.shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        self.arrays: list[Any] = []
        self.numbers: list[float] = []
        self.used: dict[int, int] = {}
        self.keys: list[Hashable] = []
        self.has_effects, self.is_timeless = False, True

    def constants(self) -> list[Array]:
        return [np.array(self.numbers, real()), *map(_as_constant, self.arrays)]

    def trace(self) -> Model:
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
        return Model(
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
            has_effects=self.has_effects,
            is_timeless=self.is_timeless,
        )

    def _trace(
        self, function: Any, what: str, convert: Callable[[Any, str], Array], indexed: bool = False
    ) -> Any:
        if function is None:
            self.keys.append(None)
            return None
        structure = jax.tree.structure(self.system)

        def flat(leaves: list[Array], t: Array, y: Array, k: Array) -> Array:
            params = jax.tree.unflatten(structure, leaves).params
            result = call_user(function, what, t, self.layout.unflatten(y), params, *[k][:indexed])
            return convert(result, what[0].upper() + what[1:])

        scalar, state = (jax.ShapeDtypeStruct(s, real()) for s in ((), (self.layout.size,)))
        index = jax.ShapeDtypeStruct((), jnp.result_type(int))
        found = trace(flat, self.shapes, scalar, state, index)
        jaxpr, first = with_checked_reads(found.jaxpr) if indexed else found.jaxpr, len(self.numbers)
        self.numbers += found.numbers
        # Where each argument comes from: one of the values, and for a number its place in that.
        count = len(self.shapes)
        sources = [(self._keep(array), None) for array in found.arrays]
        sources += [(count, i) for i in range(first, len(self.numbers))]  # type: ignore[misc]
        sources += [(i, None) for i in range(count)]
        read = {id(var) for eqn in jaxpr.eqns for var in eqn.invars} | set(map(id, jaxpr.outvars))
        slots = tuple(
            (self.used.setdefault(source, len(self.used)), place) if id(var) in read else None
            for (source, place), var in zip(sources, jaxpr.invars, strict=False)
        )
        self.keys.append((found.key, slots))
        self.has_effects |= bool(jaxpr.effects)
        if convert is not _one and read & {id(jaxpr.invars[-3]), id(jaxpr.invars[-1])}:
            self.is_timeless = False
        return _replaying(jaxpr, slots)

    def _keep(self, array: Any) -> int:
        """The position of a closed-over array among all the values."""
        known = (i for i, other in enumerate(self.arrays) if other is array)
        position = next(known, len(self.arrays))
        if position == len(self.arrays):
            self.arrays.append(array)
        return len(self.shapes) + 1 + position


def _replaying(jaxpr: Any, slots: tuple[Any, ...]) -> Traced:
    needed = sorted({slot[0] for slot in slots if slot})

    @jax.jit
    def replay(values: dict[int, Array], t: Array, y: Array, k: Array) -> Array:
        pick = lambda i, at: values[i] if at is None else lax.index_in_dim(values[i], at, 0, False)
        return jax.core.eval_jaxpr(jaxpr, (), *(slot and pick(*slot) for slot in slots), t, y, k)[0]

    return lambda values, t, y, k=0: replay({i: values[i] for i in needed}, t, y, k)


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
