"""Which entries of a function's Jacobian can be other than 0, read off its jaxpr.

Each array has a sparse matrix with a row for each entry. Its columns are the inputs that the entry
moves with, and one more that says whether the entry itself can be other than 0. An operation that
is not understood ties all its results to all its operands, so the pattern is never too small.
That is sparsity propagation (Griewank and Walther, Evaluating Derivatives, 2008, chapter 7).
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from operator import add
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from scipy import sparse

from impulsive._compile.jaxprs import alone
from impulsive._core.unstable import eval_context, eval_jaxpr

MOST_ENTRIES = 20_000_000  # in a pattern or its factors, which take about a gigabyte to analyse
_LONGEST_LOOP = 64
_CALLS = "jit closed_call eval_jaxpr remat2 custom_jvp_call custom_vjp_call".split()
_KEEPS_ZERO = """abs add add_any convert_element_type copy max min name neg reshape square squeeze
sqrt sub""".split()
_ENTRYWISE = """acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp cos
cosh digamma erf erf_inv erfc exp exp2 expm1 floor igamma igammac integer_pow lgamma log log1p log2
logistic one_minus_square pow rem round rsqrt sign sin sinh tan tanh""".split()
_MOVES = """broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad rev slice
split stack tile transpose unstack""".split()


Reads: TypeAlias = sparse.csr_array  # a row for each entry of an array
Shape = tuple[int, ...]


class TooDenseError(MemoryError):
    """There are more than `MOST_ENTRIES`."""


class _Array(NamedTuple):
    shape: tuple[int, ...]
    reads: Reads
    sources: frozenset[int] | None  # the arguments that its value follows from, if it is known
    value: Callable[[], Any]


def pattern_of(closed: Any, known: Sequence[Any]) -> tuple[Reads, set[int]]:
    """The pattern of a jaxpr's result in its last argument. The others are `known`, or None.

    It holds while their zeros stay so, and those at the positions that are returned stay the same.
    """
    size = closed.in_avals[-1].size
    reader = _Reader(size, [x is not None and x.dtype.kind == "f" for x in known])
    args = [
        reader.constant(x, frozenset([i])) if x is not None else reader.unknown(aval.shape)
        for i, (x, aval) in enumerate(zip(known, closed.in_avals, strict=False))
    ]
    moving = sparse.hstack([sparse.eye_array(size), np.ones((size, 1))], "csr", bool)
    with eval_context(), jax.numpy_rank_promotion("allow"):
        (result,) = reader.run(closed, [*args, _Array((size,), moving, None, list)])
    return result.reads[:, :-1], reader.consulted


class _Reader:
    def __init__(self, size: int, is_real: list[bool]) -> None:
        self._width = size + 1
        self._is_real = is_real
        self.consulted: set[int] = set()

    def constant(self, value: Any, sources: frozenset[int] = frozenset()) -> _Array:
        value = np.asarray(value)
        return _Array(value.shape, self._still(value != 0), sources, lambda: value)

    def unknown(self, shape: tuple[int, ...]) -> _Array:
        return _Array(shape, self._still(np.ones(shape, bool)), None, list)

    def run(self, closed: Any, args: Sequence[_Array]) -> list[_Array]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = map(self.constant, getattr(closed, "consts", ()))
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))
        read = lambda var: self.constant(var.val) if type(var) is Literal else known[var]
        for equation in jaxpr.eqns:
            results = self._results(jaxpr, equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _results(self, jaxpr: Jaxpr, equation: JaxprEqn, args: list[_Array]) -> list[_Array]:
        name = equation.primitive.name
        params = equation.params
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], args)
        if name == "scan" and 0 < params["length"] <= _LONGEST_LOOP:
            return self._scan(equation, args)
        avals = list(map(_type_of, equation.outvars))
        if any(jnp.issubdtype(aval.dtype, jnp.inexact) for aval in avals):
            patterns = self._rule(equation, args) or [self._all(args, aval.size) for aval in avals]
        else:
            patterns = [self.unknown(aval.shape).reads for aval in avals]
        is_known = all(arg.sources is not None for arg in args) and not equation.effects
        sources = frozenset().union(*(arg.sources or () for arg in args)) if is_known else None
        values = cache(partial(_evaluated, jaxpr, equation, [arg.value for arg in args]))
        return [
            _Array(aval.shape, reads, sources, partial(lambda i: np.asarray(values()[i]), i))
            for i, (aval, reads) in enumerate(zip(avals, patterns, strict=True))
        ]

    def _rule(self, equation: JaxprEqn, args: list[_Array]) -> list[Reads] | None:
        name = equation.primitive.name
        params = equation.params
        shape = _type_of(equation.outvars[0]).shape
        if name == "cond":
            branches = [self.run(branch, args[1:]) for branch in params["branches"]]
            return [reduce(add, (x.reads for x in cases)) for cases in zip(*branches, strict=True)]
        if name in ("reshape", "squeeze") and (name == "squeeze" or not params["dimensions"]):
            return [args[0].reads]
        if name == "stop_gradient":
            return [self._still(_is_nonzero(args[0].reads))]
        if name in _MOVES or name == "reshape":
            return self._moved(equation, args)
        if name.startswith("scatter"):
            return self._scattered(params, *args)
        if name.startswith(("reduce_", "cum")) and ("axes" in params or "axis" in params):
            return [self._reduced(args[0], params.get("axes", params.get("axis")), shape)]
        if name == "dot_general":
            return [self._product(params["dimension_numbers"], *args)]
        if name == "conv_general_dilated":
            return self._convolved(equation, *args)
        if name not in (*_KEEPS_ZERO, *_ENTRYWISE, "mul", "div", "select_n"):
            return None
        spread = [_rows(x.reads, np.broadcast_to(_places(x.shape), shape)) for x in args]
        if name == "select_n":
            return [self._selected(args[0], spread[1:], shape)]
        if name in ("mul", "div"):
            a, b = spread
            return [(a if name == "div" else _where(_is_nonzero(b), a)) + _where(_is_nonzero(a), b)]
        return [reduce(add, spread + [self.unknown(shape).reads] * (name in _ENTRYWISE))]

    def _still(self, is_nonzero: np.ndarray) -> Reads:
        starts = np.append(0, np.cumsum(is_nonzero.ravel()))
        entries = np.ones(starts[-1], bool), np.full(starts[-1], self._width - 1), starts
        return sparse.csr_array(entries, shape=(is_nonzero.size, self._width))

    def _all(self, args: Sequence[_Array], size: int) -> Reads:
        row = sparse.vstack([self.unknown(()).reads, *(x.reads for x in args)], "csr")
        columns = np.unique(row.indices)
        _check_size(size * len(columns))
        entries = np.tile(columns, size), np.arange(size + 1) * len(columns)
        return sparse.csr_array((np.ones(len(entries[0]), bool), *entries), (size, self._width))

    def _exact(self, x: _Array) -> np.ndarray:
        self.consulted.update(x.sources or ())
        return x.value()

    def _selected(self, which: _Array, cases: list[Reads], shape: Shape) -> Reads:
        """A fixed mask may shape a matrix, as in `jnp.diag`."""
        if len(shape) < 2 or which.sources is None or any(self._is_real[i] for i in which.sources):
            return reduce(add, cases)
        chosen = np.broadcast_to(self._exact(which), shape).ravel()
        return reduce(add, (_where(chosen == i, case) for i, case in enumerate(cases)))

    def _moved(self, equation: JaxprEqn, args: list[_Array]) -> list[Reads] | None:
        """Done to the entries' numbers, the operation shows where each goes."""
        operands = []
        matrices = [self.unknown(()).reads]  # for what is filled in
        count = 1
        for var, x in zip(equation.invars, args, strict=True):
            if jnp.issubdtype(_type_of(var).dtype, jnp.inexact):
                operands.append(count + _places(x.shape).astype(float))
                matrices.append(x.reads)
                count += math.prod(x.shape)
            elif x.sources is None:
                return None
            else:
                operands.append(self._exact(x))
        whole = sparse.vstack(matrices, "csr")
        return [_rows(whole, np.nan_to_num(places)) for places in _rearranged(equation, operands)]

    def _scattered(
        self, params: dict[str, Any], x: _Array, starts: _Array, new: _Array
    ) -> list[Reads] | None:
        if starts.sources is None:
            return None
        indices = self._exact(starts)
        numbers = params["dimension_numbers"]
        added = lambda updates: lax.scatter_add(
            jnp.zeros(x.shape), indices, updates, numbers, mode=params["mode"]
        )
        with jax.enable_x64(True):
            back = lambda places: jax.vjp(added, jnp.zeros(new.shape))[1](places)[0]
            targets = np.asarray(jax.jit(back)(1.0 + _places(x.shape))).ravel().astype(int)
        return [
            x.reads + _gathered(targets, _places(new.shape), 1 + x.reads.shape[0], new.reads)[1:]
        ]

    def _reduced(self, x: _Array, axes: Any, shape: Shape) -> Reads:
        kept = tuple(1 if axis in np.ravel(axes) else n for axis, n in enumerate(x.shape))
        groups = np.broadcast_to(_places(kept), x.shape)
        totals = _gathered(groups, _places(x.shape), math.prod(kept), x.reads)
        return _rows(totals, groups) if shape == x.shape else totals

    def _product(self, numbers: Any, *pair: _Array) -> Reads:
        def arranged(i: int) -> np.ndarray:
            inner, batch = (axes[i] for axes in numbers)
            places = _places(pair[i].shape)
            groups = batch, [a for a in range(places.ndim) if a not in (*inner, *batch)], inner
            sizes = [math.prod(places.shape[a] for a in group) for group in groups]
            return places.transpose([a for group in groups for a in group]).reshape(sizes)

        places = arranged(0), arranged(1)
        results = _places((*places[0].shape[:2], places[1].shape[1]))

        def through(i: int) -> Reads:
            """What the i-th factor passes on, where the other is not 0."""
            batch, free, inner = np.nonzero(_is_nonzero(pair[1 - i].reads)[places[1 - i]])
            _check_size(len(batch) * places[i].shape[1])
            targets = results[batch, free] if i else results[batch, :, free]
            return _gathered(targets, places[i][batch, :, inner], results.size, pair[i].reads)

        return reduce(add, map(through, [i for i in (0, 1) if self._moves(pair[i])] or [0]))

    def _convolved(self, equation: JaxprEqn, x: _Array, weights: _Array) -> list[Reads] | None:
        """With a single weight of 1, a convolution only moves entries."""
        if self._moves(weights):
            return None
        taps = np.flatnonzero(_is_nonzero(weights.reads))
        _check_size(len(taps) * (size := _type_of(equation.outvars[0]).size))
        params = equation.params | {"preferred_element_type": None}

        def one(places: Any, tap: Any) -> Any:
            unit = (_places(weights.shape) == tap).astype(float)
            return equation.primitive.bind(places, unit, **params)

        with jax.enable_x64(True):
            moved = jax.jit(jax.vmap(one, (None, 0)))(1.0 + _places(x.shape), taps)
        padded = sparse.vstack([self._still(np.zeros(1, bool)), x.reads], "csr")
        sources = np.asarray(moved).round().astype(int)
        return [_gathered(np.tile(np.arange(size), len(taps)), sources, size, padded)]

    def _scan(self, equation: JaxprEqn, args: list[_Array]) -> list[_Array]:
        body = equation.params["jaxpr"]
        order = -1 if equation.params["reverse"] else 1
        # What is scanned has one axis more outside the body than inside.
        same = lambda xs, avals: sum(x.aval.ndim == a.ndim for x, a in zip(xs, avals, strict=True))
        carried = same(equation.outvars, body.out_avals)
        whole = same(equation.invars, body.in_avals)
        fixed = args[: whole - carried]
        carry = args[whole - carried : whole]
        rows = []
        row = lambda x, i: _Array(
            x.shape[1:], _rows(x.reads, _places(x.shape)[i]), x.sources, lambda: x.value()[i]
        )
        for i in range(equation.params["length"])[::order]:
            results = self.run(body, [*fixed, *carry, *(row(x, i) for x in args[whole:])])
            carry = results[:carried]
            rows.append([x.reads for x in results[carried:]])
        stacked = zip(equation.outvars[carried:], zip(*rows[::order], strict=True), strict=True)
        return carry + [
            _Array(_type_of(v).shape, sparse.vstack(x, "csr"), None, list) for v, x in stacked
        ]

    def _moves(self, x: _Array) -> bool:
        return bool((x.reads.indices < self._width - 1).any())


def _evaluated(jaxpr: Jaxpr, equation: JaxprEqn, values: list[Callable[[], Any]]) -> list[Any]:
    pairs = zip(equation.invars, values, strict=True)
    operands = {var: value() for var, value in pairs if type(var) is not Literal}
    return eval_jaxpr(alone(jaxpr, equation), (), *operands.values())


def _rearranged(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    """NumPy does the commonest, for XLA takes 20 ms to compile each."""
    name = equation.primitive.name
    params = equation.params
    x = operands[0]
    if name == "slice":
        ends = params["start_indices"], params["limit_indices"], params["strides"] or [1] * x.ndim
        return [x[tuple(map(slice, *ends))]]
    if name == "concatenate":
        return [np.concatenate(operands, params["dimension"])]
    if name == "broadcast_in_dim" and list(axes := params["broadcast_dimensions"]) == sorted(axes):
        new = [axis for axis in range(len(params["shape"])) if axis not in axes]
        return [np.broadcast_to(np.expand_dims(x, new), params["shape"])]
    params = params | {"fill_value": 0} if name == "gather" else params
    with jax.enable_x64(True):
        return list(map(np.asarray, jax.tree.leaves(equation.primitive.bind(*operands, **params))))


def _type_of(variable: Any) -> jax.ShapeDtypeStruct:
    return variable.aval


def _check_size(count: int) -> None:
    if count > MOST_ENTRIES:
        raise TooDenseError


def _places(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _is_nonzero(reads: Reads) -> np.ndarray:
    return np.diff(reads.indptr) > 0


def _rows(reads: Reads, places: np.ndarray) -> Reads:
    places = places.ravel().astype(int)
    _check_size(np.diff(reads.indptr)[places].sum())
    return reads[places]


def _where(mask: np.ndarray, reads: Reads) -> Reads:
    kept = np.flatnonzero(mask)
    return reads if mask.all() else _gathered(kept, kept, len(mask), reads)


def _gathered(targets: np.ndarray, sources: np.ndarray, size: int, reads: Reads) -> Reads:
    """Rows that each unite the `sources` that have it as their target."""
    entries = np.ones(targets.size, bool), (targets.ravel(), sources.ravel())
    _check_size(min(np.diff(reads.indptr)[sources].sum() // 4, size * reads.shape[1]))
    return sparse.csr_array(entries, shape=(size, reads.shape[0])) @ reads
