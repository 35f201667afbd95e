"""Tracing each of a system's functions, to make its model."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, is_traced, real
from impulsive._core.past import PAST
from impulsive._core.state import Layout
from impulsive._core.system import System, jump_label
from impulsive._core.triggers import AtRate, Deciding, Guarded, WhenEach
from impulsive._tracing import results
from impulsive._tracing.chance import warning_of_draws
from impulsive._tracing.draws import Drawing
from impulsive._tracing.fresh import trace
from impulsive._tracing.lags import Lags
from impulsive._tracing.mistakes import call_user, warn_if_remainder
from impulsive._tracing.model import Model
from impulsive._tracing.pickling import Origin
from impulsive._tracing.reads import Reads, reads_in
from impulsive._tracing.replay import Traced, replaying, with_values
from impulsive._tracing.rewrite import names_in


class _Found(NamedTuple):
    jaxpr: Any
    slots: tuple[Any, ...]
    shape: tuple[int, ...]  # of the result
    reads_time: bool  # or k
    arguments: frozenset[str]  # which of t, y and k its result depends on


class _Last(NamedTuple):
    """The argument of a traced function that follows t and y, and what the user's gets of it."""

    shape: tuple[int, ...]
    dtype: Any
    given: Callable[[Array], dict[str, Any]]


_UNUSED, _INDEXED = _Last((), int, lambda k: {}), _Last((), int, lambda k: {"k": k})


_OF_THE_STATE = "the effect", "the flow", "the noise", "the history"


class Tracer:
    """Traces each of a system's functions, and gathers the arrays that they close over."""

    def __init__(self, system: System, layout: Layout, leaves: Sequence[Array]) -> None:
        self.system, self.layout = system, layout
        self.shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        self.arrays: list[Any] = []
        self.numbers: list[float] = []
        self.used: dict[int, int] = {}
        self.keys: list[Hashable] = []
        self.traces: list[Any] = []
        self.has_effects = False
        self.found: dict[Traced, _Found] = {}
        self.reads: dict[Traced | None, Reads] = {}
        self.lagged: list[tuple[Traced, str, Any]] = []  # as `Lags.add` takes them

    def constants(self) -> list[Array]:
        return [np.array(self.numbers, real()), *map(_as_constant, self.arrays)]

    def trace(self) -> Model:
        system, state = self.system, self.layout.flatten_result
        names = tuple(jump.name for jump in system.jumps)
        guards, effects, payoffs, conditions = {}, [], [], []
        parts: list[tuple[int, int, Guarded]] = []
        hazards, draws, drawn = {}, [], []
        for i, jump in enumerate(system.jumps):
            trigger, label = jump.trigger, jump_label(names, i)
            self._is_deciding = isinstance(trigger, Deciding)
            if isinstance(trigger, Guarded):
                is_each = isinstance(trigger, WhenEach)
                convert = results.levels if is_each else results.level
                guards[i] = self._trace(trigger.guard, f"the guard of {label}", convert)
                warn_if_remainder(self.found[guards[i]].jaxpr, f"the guard of {label}")
                places = range(self.found[guards[i]].shape[0]) if is_each else [-1]
                parts += [(i, place, trigger) for place in places]
            if isinstance(trigger, AtRate):
                rate = _as_function(trigger.rate)
                hazards[i] = self._trace(rate, f"the rate of {label}", results.rates)
            drawing = Drawing()
            words = _Last((2,), np.uint32, drawing.for_the_draw)
            draws.append(self._trace(jump.draw, f"the draw of {label}", drawing.flattened, words))
            drawn.append(drawing.layout)
            self.keys.append(drawing.layout)
            last = _INDEXED if jump.indexed else _UNUSED
            if jump.draw is not None:
                given = partial(drawing.for_the_effect, jump.indexed)
                last = _Last((1 + drawing.layout.size,), float, given)
            own = partial(self._trace, last=last)
            effects.append(own(jump.effect, f"the effect of {label}", state))
            payoffs.append(own(jump.payoff, f"the payoff of {label}", results.one))
            last = _INDEXED if jump.indexed and takes_k(jump.only_if) else _UNUSED
            conditions.append(
                own(jump.only_if, f"only_if of {label}", results.condition, last=last)
            )
        self._is_deciding = False
        flow = self._trace(system.flow, "the flow", state)
        payoff_rate = self._trace(system.payoff_rate, "the payoff rate", results.one)
        noise = self._trace(system.noise, "the noise", partial(results.noise, self.layout))
        history = self._trace(system._history, "the history", state)
        reads_time = lambda *functions: any(self.found[f].reads_time for f in functions if f)
        rates = [
            self.found[function].jaxpr
            for function in (flow, payoff_rate, *hazards.values())
            if function
        ]
        arrays = [*self.shapes, *self.constants()]
        canonical = partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
        types = tuple(
            jax.ShapeDtypeStruct(arrays[i].shape, canonical(arrays[i].dtype)) for i in self.used
        )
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
            is_forced=reads_time(flow, payoff_rate, *guards.values(), *hazards.values()),
            arguments={function: found.arguments for function, found in self.found.items()},
            reads=self.reads,
            operations=frozenset(name for jaxpr in rates for name in names_in(jaxpr)),
            guard_operations=frozenset(
                name for guard in guards.values() for name in names_in(self.found[guard].jaxpr)
            ),
            finds_switches=system.switches,
            types=types,
            origin=Origin(traced_anew),
            traces=tuple(self.traces),
            jaxprs={function: found[:2] for function, found in self.found.items()},
            hazards=tuple(hazards.values()),
            hazarded=tuple(hazards),
            entries=tuple(sum(self.found[hazard].shape) for hazard in hazards.values()),
            draws=tuple(draws),
            drawn=tuple(drawn),
            noise=noise,
            noises=self.found[noise].shape[-1] if noise else 0,
            history=history,
            lags=self._lags(types, noise, history),
            tallies=system._tallies + (system._tallies and self.layout.unseen),
        )

    def _lags(self, types: Any, *pastless: Traced | None) -> Lags | None:
        if not self.lagged:
            return None
        lags = Lags(types, *(jax.ShapeDtypeStruct(s, real()) for s in ((), (self.layout.size,))))
        for function, what, k in self.lagged:
            if function in pastless:
                raise TypeError(f"In {what}: past cannot be used here. Let the flow read it.")
            lags.add(function, what, k)
        return lags

    def _trace(
        self, function: Any, what: str, convert: Callable[[Any, str], Array], last: _Last = _UNUSED
    ) -> Any:
        if function is None:
            self.keys.append(None)
            self.traces.append(None)
            return None
        structure, indexed = jax.tree.structure(self.system), last is not _UNUSED

        def flat(leaves: list[Array], t: Array, y: Array, k: Array) -> Array:
            params = jax.tree.unflatten(structure, leaves).params
            if (rule := self.system._rule) is not None:
                held = rule._decided(t, y[:-1]) if self._is_deciding else y[-1]
                params = rule._params(params, held)
            result = call_user(function, what, t, self.layout.unflatten(y), params, **last.given(k))
            result = convert(result, what.replace("the", "The", 1))
            if rule is None or not what.startswith(_OF_THE_STATE):
                return result
            own = held if what.startswith("the effect") else 0
            return jnp.concatenate([result, jnp.full((1, *result.shape[1:]), own, result.dtype)])

        scalar, state = (jax.ShapeDtypeStruct(s, real()) for s in ((), (self.layout.size,)))
        index = jax.ShapeDtypeStruct(last.shape, jnp.result_type(last.dtype))
        with warning_of_draws(what, function, self.system._fixed.constants):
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
        self.traces.append((jaxpr, slots, indexed))
        self.has_effects |= bool(jaxpr.effects)
        replay = replaying(jaxpr, slots, indexed)
        reads_time = bool(read & {id(jaxpr.invars[-3]), id(jaxpr.invars[-1])})
        live = {var for op in found.program.ops for var in op.ins}.union(found.program.outs)
        arguments = frozenset(compress("tyk", [var in live for var in found.program.ins[-3:]]))
        self.found[replay] = _Found(jaxpr, slots, found.shapes.shape, reads_time, arguments)
        if PAST in names_in(jaxpr):
            self.lagged.append((replay, what, index))
        # An indexed function is checked where it is evaluated.
        if not indexed and (reads := reads_in(jaxpr, what, len(self.traces))):
            checks = (with_values(check, slots) for check in reads[:2])
            self.reads[replay] = Reads(next(checks), next(checks), reads.move)
        return replay

    def _keep(self, array: Any) -> int:
        """The position of a closed-over array among all the values."""
        known = (i for i, other in enumerate(self.arrays) if other is array)
        position = next(known, len(self.arrays))
        if position == len(self.arrays):
            self.arrays.append(array)
        return len(self.shapes) + 1 + position


def _as_function(rate: Any) -> Callable[..., Any]:
    return rate if callable(rate) else lambda t, y, p: p[rate] if isinstance(rate, str) else rate


def takes_k(function: Any) -> bool:
    try:
        return len(inspect.signature(function).parameters) > 3
    except (TypeError, ValueError):
        return False


def traced_anew(
    system: System, shapes: Any, layout: Layout, reversible: bool, room: int = 0
) -> tuple[Model, Any]:
    model = (tracer := Tracer(system, layout, shapes)).trace()
    model.origin.note(system, shapes, tracer.keys)
    model = model.remembering(room) if room else model
    return model.reversible if reversible else model, tracer.keys


def _as_constant(array: Any) -> Array:
    return array if isinstance(array, jax.Array) or is_traced(array) else np.asarray(array)
