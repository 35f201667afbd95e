"""A system's functions, traced once, as functions of a flat state and a flat list of values."""

import dataclasses
import inspect
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from impulsive._arrays import Array, is_traced, real
from impulsive._compile.processor import wants_generated_code
from impulsive._recent import Recent
from impulsive._state import Layout
from impulsive._system import System, jump_label
from impulsive._tracing import results
from impulsive._tracing.fresh import trace
from impulsive._tracing.mistakes import (
    call_user,
    warn_if_remainder,
    with_checked_reads,
)
from impulsive._tracing.pickling import Origin
from impulsive._tracing.purity import fingerprint, is_plain_tree
from impulsive._tracing.rates import Rates
from impulsive._tracing.rewrite import names_in
from impulsive._tracing.switches import Switches, switches_of
from impulsive._triggers import Guarded, WhenEach

# A traced function takes the model's values, then (t, y) or (t, y, k).
Traced = Callable[..., Array]

_KEPT_MODELS = 64


@dataclass(frozen=True, eq=False)
class Model:
    """All that is fixed about a system. Compiled code is cached by a model's identity."""

    layout: Layout
    flow: Traced | None
    payoff_rate: Traced | None
    guards: tuple[Traced, ...]  # each returns a vector
    effects: tuple[Traced | None, ...]
    payoffs: tuple[Traced | None, ...]
    conditions: tuple[Traced | None, ...]
    names: tuple[str | None, ...]
    terminal: tuple[int, ...]  # the firing that ends the solve, or 0
    delayed: tuple[int, ...]  # the positions of the jumps with a delay
    guarded: tuple[int, ...]  # and of those with guards
    owners: tuple[int, ...]  # for each component of the guards: its jump,
    components: tuple[int, ...]  # its place in a `WhenEach` or else -1,
    directions: tuple[int, ...]  # and its trigger's options
    at_start: tuple[bool, ...]
    has_effects: bool  # such as printing
    is_timeless: bool  # whether no flow, guard, condition or effect reads t or k
    is_forced: bool  # whether the flow, the payoff rate or a guard reads t
    operations: frozenset[str]  # in the flow and the payoff rate
    finds_switches: bool
    types: tuple[Any, ...]  # of the values
    is_reversible: bool = False  # whether the last value is -1 or +1, the direction of time
    origin: Origin = dataclasses.field(default_factory=Origin)

    def __reduce__(self) -> Any:
        return self.origin.reduced(_traced_anew, self.layout, self.is_reversible)

    def __deepcopy__(self, memo: Any) -> "Model":
        return self

    @property
    def scheduled(self) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.names)) if i not in self.guarded)

    @cached_property
    def guard_levels(self) -> Traced:
        """All the guards, as one function that returns a vector."""
        return jax.jit(lambda values, t, y: jnp.concatenate([g(values, t, y) for g in self.guards]))

    @cached_property
    def rates(self) -> Rates:
        """The rate of change of the state, followed by the payoff rate if there is one."""
        flow, payoff_rate = self.flow, self.payoff_rate

        def rate(values: tuple[Array, ...], t: Array, y: Array) -> Array:
            own = jnp.zeros_like(y) if flow is None else flow(values, t, y)
            return own if payoff_rate is None else jnp.append(own, payoff_rate(values, t, y))

        t, y = (jax.ShapeDtypeStruct(shape, real()) for shape in ((), (self.layout.size,)))
        return Rates(rate, self.operations, (self.types, t, y))

    @cached_property
    def switches(self) -> Switches | None:
        return switches_of(self.rates, kinks_alone=False) if self.finds_switches else None

    @cached_property
    def switches_and_kinks(self) -> Switches | None:
        if self.switches or not self.finds_switches:
            return self.switches
        return switches_of(self.rates, kinks_alone=True)

    @cached_property
    def reversible(self) -> "Model":
        """The model on a clock that its last value may turn round."""

        def turned(function: Any, is_rate: bool = False) -> Any:
            def call(values: tuple[Array, ...], t: Array, *rest: Array) -> Array:
                result = function(values, values[-1] * t, *rest)
                return values[-1] * result if is_rate else result

            return function and call

        return dataclasses.replace(
            self,
            flow=turned(self.flow, is_rate=True),
            payoff_rate=turned(self.payoff_rate, is_rate=True),
            guards=tuple(map(turned, self.guards)),
            payoffs=tuple(map(turned, self.payoffs)),
            conditions=tuple(map(turned, self.conditions)),
            types=(*self.types, jax.ShapeDtypeStruct((), real())),
            is_reversible=True,
        )

    @cached_property
    def until_first_jump(self) -> "Model":
        stopping = dataclasses.replace(self, terminal=(1, *self.terminal[1:]))
        vars(stopping).update(rates=self.rates, switches=self.switches)
        return stopping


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
    dtype = real()
    leaves = [np.asarray(x, dtype) if type(x) is float else _as_array(x) for x in system._leaves]
    outline = layout, dtype, wants_generated_code(), _outline(system)
    fixed, proof = system._fixed, None
    if is_plain_tree(fixed.treedef) and is_plain_tree(layout.treedef):
        proof = fingerprint(_functions(system))
    key = proof, outline, fixed.treedef, fixed.order, *[(x.shape, x.dtype) for x in leaves]
    known = None if proof is None else _proved.get(key)
    if known is None:
        tracer = _Tracer(system, layout, leaves)
        model = tracer.trace()
        model = _models.keep((outline, tuple(tracer.keys)), model)
        model.origin.note(system, tracer.shapes, tracer.keys)
        known = _Known(model, tracer.constants(), tuple(tracer.used))
        if proof is not None and not is_traced(known.constants):
            copies = [x if isinstance(x, jax.Array) else np.array(x) for x in known.constants]
            known = _proved.keep(key, known._replace(constants=copies))
    values = leaves + known.constants
    return known.model, tuple([values[i] for i in known.used])


def _traced_anew(
    system: System, shapes: Any, layout: Layout, reversible: bool
) -> tuple[Model, Any]:
    model = (tracer := _Tracer(system, layout, shapes)).trace()
    model.origin.note(system, shapes, tracer.keys)
    return model.reversible if reversible else model, tracer.keys


def _as_array(leaf: Any) -> Array:
    """A parameter in one standard type, so that 1, 1.0 and np.float32(1) share compiled code."""
    if not isinstance(leaf, jax.Array):
        leaf = np.asarray(leaf)
    elif jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    whole_number = leaf.ndim == 0 and getattr(leaf, "weak_type", False) and leaf.dtype != bool
    if whole_number or jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf.astype(real()) if is_traced(leaf) else np.asarray(leaf, real())
    return leaf


def _as_constant(array: Any) -> Array:
    return array if isinstance(array, (jax.Array, jax.core.Tracer)) else np.asarray(array)


def _functions(system: System) -> list[Any]:
    functions = [system.flow, system.payoff_rate, *(item for _, item in system._fixed.constants)]
    for jump in system.jumps:
        functions += [getattr(jump.trigger, "guard", None), jump.effect, jump.payoff, jump.only_if]
    return functions


def _outline(system: System) -> Hashable:
    return system.switches, *[jump._outline for jump in system.jumps]


class _Found(NamedTuple):
    jaxpr: Any
    size: int  # of the result
    reads_time: bool  # or k


class _Tracer:
    """Traces each of a system's functions, and gathers the arrays that they close over."""

    def __init__(self, system: System, layout: Layout, leaves: Sequence[Array]) -> None:
        self.system, self.layout = system, layout
        self.shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        self.arrays: list[Any] = []
        self.numbers: list[float] = []
        self.used: dict[int, int] = {}
        self.keys: list[Hashable] = []
        self.has_effects = False
        self.found: dict[Traced, _Found] = {}

    def constants(self) -> list[Array]:
        return [np.array(self.numbers, real()), *map(_as_constant, self.arrays)]

    def trace(self) -> Model:
        system, state = self.system, self.layout.flatten_result
        names = tuple(jump.name for jump in system.jumps)
        guards, effects, payoffs, conditions = {}, [], [], []
        parts: list[tuple[int, int, Guarded]] = []
        for i, jump in enumerate(system.jumps):
            trigger, label = jump.trigger, jump_label(names, i)
            if isinstance(trigger, Guarded):
                is_each = isinstance(trigger, WhenEach)
                convert = results.levels if is_each else results.level
                guards[i] = self._trace(trigger.guard, f"the guard of {label}", convert)
                warn_if_remainder(self.found[guards[i]].jaxpr, f"the guard of {label}")
                places = range(self.found[guards[i]].size) if is_each else [-1]
                parts += [(i, place, trigger) for place in places]
            own = partial(self._trace, indexed=jump.indexed)
            effects.append(own(jump.effect, f"the effect of {label}", state))
            payoffs.append(own(jump.payoff, f"the payoff of {label}", results.one))
            indexed = jump.indexed and _takes_k(jump.only_if)
            conditions.append(
                own(jump.only_if, f"only_if of {label}", results.condition, indexed=indexed)
            )
        flow = self._trace(system.flow, "the flow", state)
        payoff_rate = self._trace(system.payoff_rate, "the payoff rate", results.one)
        reads_time = lambda *functions: any(self.found[f].reads_time for f in functions if f)
        rates = [self.found[function].jaxpr for function in (flow, payoff_rate) if function]
        arrays = [*self.shapes, *self.constants()]
        canonical = partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
        return Model(
            layout=self.layout,
            flow=flow,
            payoff_rate=payoff_rate,
            guards=tuple(guards.values()),
            effects=tuple(effects),
            payoffs=tuple(payoffs),
            conditions=tuple(conditions),
            names=names,
            terminal=tuple(int(jump.terminal) for jump in system.jumps),
            delayed=tuple(i for i, jump in enumerate(system.jumps) if jump._is_delayed),
            guarded=tuple(guards),
            owners=tuple(part[0] for part in parts),
            components=tuple(part[1] for part in parts),
            directions=tuple(int(part[2].direction) for part in parts),
            at_start=tuple(bool(part[2].at_start) for part in parts),
            has_effects=self.has_effects,
            is_timeless=not reads_time(flow, *guards.values(), *effects, *conditions),
            is_forced=reads_time(flow, payoff_rate, *guards.values()),
            operations=frozenset(name for jaxpr in rates for name in names_in(jaxpr)),
            finds_switches=system.switches,
            types=tuple(
                jax.ShapeDtypeStruct(arrays[i].shape, canonical(arrays[i].dtype)) for i in self.used
            ),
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
            return convert(result, what.replace("the", "The", 1))

        scalar, state = (jax.ShapeDtypeStruct(s, real()) for s in ((), (self.layout.size,)))
        index = jax.ShapeDtypeStruct((), jnp.result_type(int))
        found = trace(flat, self.shapes, scalar, state, index)
        jaxpr, first = found.jaxpr, len(self.numbers)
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
        replay = _replaying(jaxpr, slots, indexed)
        reads_time = bool(read & {id(jaxpr.invars[-3]), id(jaxpr.invars[-1])})
        self.found[replay] = _Found(jaxpr, found.shapes.size, reads_time)
        return replay

    def _keep(self, array: Any) -> int:
        """The position of a closed-over array among all the values."""
        known = (i for i, other in enumerate(self.arrays) if other is array)
        position = next(known, len(self.arrays))
        if position == len(self.arrays):
            self.arrays.append(array)
        return len(self.shapes) + 1 + position


def _takes_k(function: Any) -> bool:
    try:
        return len(inspect.signature(function).parameters) > 3
    except (TypeError, ValueError):
        return False


def _replaying(jaxpr: Any, slots: tuple[Any, ...], indexed: bool) -> Traced:
    needed = sorted({slot[0] for slot in slots if slot})

    @jax.jit
    def replay(values: dict[int, Array], t: Array, y: Array, k: Array) -> Array:
        pick = lambda i, at: values[i] if at is None else lax.index_in_dim(values[i], at, 0, False)
        args = *(slot and pick(*slot) for slot in slots), t, y, k
        return (
            with_checked_reads(jaxpr, args) if indexed else jax.core.eval_jaxpr(jaxpr, (), *args)[0]
        )

    has_vjp = "custom_vjp_call" in names_in(jaxpr)
    call = _through_its_gradient(replay) if has_vjp else replay
    return lambda values, t, y, k=0: call({i: values[i] for i in needed}, t, y, k)


def _through_its_gradient(function: Traced) -> Traced:
    """The loop needs forward-mode derivatives, which a `custom_vjp` does not give."""
    ruled = jax.custom_jvp(function)

    @partial(ruled.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(primals)
        changes = enumerate(jax.tree.leaves(tangents))
        moving = {i: change for i, change in changes if not isinstance(change, SymbolicZero)}

        def of_moving(moved: dict[int, Array]) -> Array:
            merged = [moved.get(*pair) for pair in enumerate(leaves)]
            return function(*jax.tree.unflatten(structure, merged))

        slopes, result = jax.jacrev(of_moving)({i: leaves[i] for i in moving}), ruled(*primals)
        terms = (jnp.tensordot(slopes[i], change, change.ndim) for i, change in moving.items())
        return result, sum(terms, jnp.zeros_like(result))

    return ruled
