"""The places where a model's functions read the past, and those functions with a past to read."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._compile.program import program_of
from impulsive._core.arrays import Array
from impulsive._core.past import PAST
from impulsive._tracing.replay import Traced
from impulsive._tracing.rewrite import Operation, Value, names_in, operations_in, rewritten

Values = tuple[Array, ...]
# Takes the values, the number of the first lag, t and the lags, and gives the states then.
Source = Callable[[Values, int, Array, Array], Array]
# Takes the same and then y, and gives the values with which to read those lags.
Rebase = Callable[[Values, int, Array, Array, Array], Values]


class _Reader(NamedTuple):
    jaxpr: Any  # of the model's own values, t, y and k
    firsts: list[int]  # for each place in it, the number of its first lag


class Lags:
    """Lags that are computed alike are one, in whichever functions they stand."""

    def __init__(self, types: tuple[Any, ...], t: Any, y: Any) -> None:
        self._types, self._own = (types, t, y), len(types)
        self._readers: dict[Traced, _Reader] = {}
        self._firsts: dict[Hashable, int] = {}
        self._places: list[tuple[Any, int, Any]] = []  # for each: its jaxpr, its place in that, k
        self.count, self.move = 0, False
        self.tracebacks: list[Any] = []  # of each lag
        self.operations: frozenset[str] = frozenset()  # of the functions that read the past

    def __contains__(self, function: Traced) -> bool:
        return function in self._readers

    def add(self, function: Traced, what: str, k: Any) -> None:
        args = *self._types, k
        jaxpr = jax.make_jaxpr(function)(*args)
        shapes = jax.eval_shape(lambda *args: _opened(jaxpr, args)[1], *args)
        tracebacks = [x.source_info.traceback for name, x in operations_in(jaxpr) if name == PAST]
        self.operations |= frozenset(names_in(jaxpr))
        if len(shapes) != len(tracebacks):
            raise TypeError(
                f"In {what}: past cannot stand inside lax.cond, a compiled loop or a function with "
                "a derivative of its own. Call it first, and pass its result in."
            )
        given, firsts = [value for value, _ in shapes], []
        for i, (_, lag) in enumerate(shapes):
            part = lambda which, i=i: lambda given, *args: _opened(jaxpr, args, given)[1][i][which]
            of_value, of_lag = (program_of(jax.make_jaxpr(part(j))(given, *args)) for j in (0, 1))
            if any(_reads(of_value)[: len(given)] + _reads(of_lag)[: len(given)]):
                raise TypeError(
                    f"In {what}: lags are nested, for one past reads another. Add the lags up "
                    "instead: past(past(y, a), b) is past(y, a + b)."
                )
            if _reads(of_lag)[-1]:
                raise TypeError(
                    f"In {what}: a lag may depend on t, y and p, but not on k or a draw."
                )
            alone = lambda *own, i=i: _opened(jaxpr, (*own, jnp.zeros(k.shape, k.dtype)))[1][i][1]
            if (key := program_of(jax.make_jaxpr(alone)(*self._types)).key) not in self._firsts:
                self._firsts[key], self.count = self.count, self.count + math.prod(lag.shape)
                self._places.append((jaxpr, i, k))
                self.tracebacks += [tracebacks[i]] * math.prod(lag.shape)
            self.move |= any(_reads(of_lag)[-3:-1])
            firsts.append(self._firsts[key])
        self._readers[function] = _Reader(jaxpr, firsts)

    def lengths(self, values: Values, t: Array, y: Array) -> Array:
        """Of all the lags."""
        own = lambda jaxpr, k: _opened(
            jaxpr, (values[: self._own], t, y, jnp.zeros(k.shape, k.dtype))
        )[1]
        return jnp.concatenate([own(jaxpr, k)[i][1].ravel() for jaxpr, i, k in self._places])

    def reading(
        self, function: Traced, source: Source | None, rebase: Rebase | None = None
    ) -> Traced:
        """`function`, with its past from `source`. With none, the past is the present."""
        jaxpr, firsts = self._readers[function]

        @jax.jit
        def with_past(values: Values, t: Array, y: Array, k: Array) -> Array:
            own, kind = values[: self._own], jaxpr.in_avals[-1]
            k = jnp.broadcast_to(k, kind.shape).astype(kind.dtype)
            result, places = _opened(jaxpr, (own, t, y, k))
            if source is None:
                return result

            def then(i: int, lag: Array) -> Array:
                value_at = lambda t, y: _opened(jaxpr, (own, t, y, k))[1][i][0]
                reading = values if rebase is None else rebase(values, firsts[i], t, lag, y)
                states = source(reading, firsts[i], t, lag)
                if not lag.shape:
                    return value_at(t - lag, states)
                each = jax.vmap(value_at)(t - lag.ravel(), states)
                which = np.broadcast_to(np.arange(lag.size).reshape(lag.shape), each.shape[1:])
                return each.reshape(lag.size, -1)[which.ravel(), np.arange(which.size)].reshape(
                    which.shape
                )

            given = [then(i, lag) for i, (_, lag) in enumerate(places)]
            return _opened(jaxpr, (own, t, y, k), given)[0]

        return lambda values, t, y, k=0: with_past(tuple(values), t, y, k)


def _opened(jaxpr: Any, args: Any, given: Any = None) -> tuple[Array, list[tuple[Array, Array]]]:
    """The result if each `past` gives what is `given`, or else its value; and their arguments."""
    places: list[Any] = []

    def rule(operation: Operation) -> list[Value] | None:
        if operation.name == PAST:
            places.append(tuple(map(jnp.asarray, operation.arrays)))
            return [Value(places[-1][0] if given is None else given[len(places) - 1])]
        if operation.is_jaxs:  # it stays whole, for switches are known by the names of these
            return list(map(Value, operation.evaluate()))
        return None

    return rewritten(jaxpr, list(map(Value, jax.tree.leaves(args))), rule)[0].array, places


def _reads(program: Any) -> list[bool]:
    live = {var for op in program.ops for var in op.ins}.union(program.outs)
    return [var in live for var in program.ins]
