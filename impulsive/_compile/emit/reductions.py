"""Sums, extremes and products of matrices."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from typing import Any

import numpy as np

from impulsive._compile.emit import scalars
from impulsive._compile.emit.builder import BOOL, INDEX, STRIP, Builder, Value, constant
from impulsive._compile.emit.function import Function, rule
from impulsive._compile.emit.loops import (
    Index,
    Shape,
    each,
    fold,
    loops,
    replaced,
    strip_at,
    strip_for,
    vector_axis,
)
from impulsive._compile.emit.positions import Position, Strip, affine, as_value, clipped
from impulsive._compile.emit.tensors import Stored, Tensor
from impulsive._compile.program import SMALL, Op, Var

# Reducing is too much work to repeat, or to nest inside another loop.
_HEAVY = 1000
_MOST_UNROLLED = 256  # terms in one operation; more take longer to compile than loops lose
_AT_ONCE = 4  # sums in one loop of a product, so that none waits for its last addition
_MOST_COPIED = 2**15  # entries of a matrix

Term = Callable[[Index, Index], Value]  # of a product, from its place in the result and in the sum


def _reduction(
    f: Function, out: Var, at: Callable[[Index], Value], xs: Sequence[Tensor], is_inner: bool
) -> Tensor:
    """`is_inner` if the entries of each total are neighbours. Else vectors hold several totals."""
    is_long = max(x.size for x in xs) > _MOST_UNROLLED
    if not (is_inner if out.size > SMALL else is_long):
        return Tensor(out.shape, out.dtype, at, xs, work=_HEAVY)
    target = f.allocate(out.shape, out.dtype)
    each(f.b, out.shape, lambda index: target.put(index, at(index)))
    return target


def _merged(rank: int, *parts: tuple[Sequence[int], Index]) -> list[Position]:
    """An index put together from `(axes, positions)` pairs."""
    known = {axis: i for axes, own in parts for axis, i in zip(axes, own, strict=True)}
    return [known[axis] for axis in range(rank)]


def _others(rank: int, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if axis not in axes]


def _totals(
    b: Builder, name: str, shape: Shape, entries: Callable[..., Any], dtype: Any, count: int = 1
) -> Sequence[Value]:
    """`count` sums, products, extremes, `and`s or `or`s of the `entries` over `shape`."""
    combine, neutrals = partial(scalars.RULES[name], b), [_neutral(name, dtype)] * count
    if 0 < math.prod(shape) <= SMALL:
        rows = [entries(index) for index in np.ndindex(shape)]
        return [reduce(combine, column) for column in zip(*rows, strict=True)]

    def with_more(total: Value, value: Value) -> Value:
        if name != "max" or not value.unsigned:
            return combine(total, value)
        # No zeros of different signs can meet, so a shorter test will do.
        is_more = scalars.compare("gt", b, value, total)
        return b.select(scalars.either(b, is_more, scalars.is_nan(b, value)), value, total)

    step = lambda index, *totals: list(map(with_more, totals, entries(index)))
    if (axis := vector_axis(b, shape)) is None:
        return fold(b, shape, step, *neutrals)
    if name in ("max", "min") and dtype.kind == "f":
        # Whole numbers compare in one cycle, which takes a seventh off a long state's step.
        ranks = lambda index: [_rank(b, name, value) for value in entries(index)]
        found = _totals(b, name, shape, ranks, np.dtype(f"i{dtype.itemsize}"), count)
        return [b.cast("bitcast", _mirrored(b, rank), dtype) for rank in found]
    whole, rest = divmod(shape[axis], width := strip_for(shape[axis]))

    def line(index: Index, *totals: Value) -> Sequence[Value]:
        at = lambda first: replaced(index, axis, Strip(first, 1))
        strip = lambda i, *totals: step(at(affine(b, i[0], width)), *totals)
        totals = tuple(loops(b, (whole,), strip, *totals))
        if not rest:
            return totals
        is_new = b.from_lanes([constant(i >= width - rest, BOOL) for i in range(width)])
        return list(map(partial(b.select, is_new), step(at(shape[axis] - width), *totals), totals))

    with b.vectors_of(width):
        vectors = loops(b, replaced(shape, axis, 1), line, *neutrals)
        return [_across(b, combine, vector) for vector in vectors]


def _rank(b: Builder, name: str, value: Value) -> Value:
    """A whole number that orders as a real does, with -0 under 0. A NaN wins a "max" or a "min"."""
    bits = b.cast("bitcast", value, whole := np.dtype(f"i{value.dtype.itemsize}"))
    limits = np.iinfo(whole)
    if value.unsigned and name == "max":
        return scalars.both(b, bits, constant(limits.max, whole))
    winner = constant(limits.max if name == "max" else limits.min, whole)
    return b.select(scalars.is_nan(b, value), winner, _mirrored(b, bits))


def _mirrored(b: Builder, bits: Value) -> Value:
    """With all but the sign inverted, if that is set. It is its own inverse."""
    whole = bits.dtype
    is_negative = scalars.compare("lt", b, bits, constant(0, whole))
    return b.select(
        is_negative, scalars.differ(b, bits, constant(np.iinfo(whole).max, whole)), bits
    )


def _across(b: Builder, combine: Callable[..., Value], vector: Value) -> Value:
    """A vector's entries combined, by halves."""
    if b.width == 2:
        return combine(b.lane(vector, 0), b.lane(vector, 1))
    halves = b.halves(vector)
    with b.vectors_of(b.width // 2):
        return _across(b, combine, combine(*halves))


def _neutral(name: str, dtype: Any) -> Value:
    limits = (0, 1) if dtype.kind == "b" else (-np.inf, np.inf) if dtype.kind == "f" else None
    lowest, highest = limits or (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return constant({"mul": 1, "max": lowest, "min": highest, "and": -1}.get(name, 0), dtype)


_REDUCTIONS = {"sum": "add", "prod": "mul"} | {n: n for n in ("max", "min", "and", "or", "xor")}


@rule(*(f"reduce_{name}" for name in _REDUCTIONS))
def _reduce(f: Function, op: Op, x: Tensor) -> Tensor:
    (out,), axes, rank = op.outs, op.params["axes"], len(x.shape)
    name, shape = _REDUCTIONS[op.name.removeprefix("reduce_")], tuple(x.shape[a] for a in axes)

    def at(index: Index) -> Value:
        entry = lambda own: [x.at(_merged(rank, (_others(rank, axes), index), (axes, own)))]
        return _totals(f.b, name, shape, entry, x.dtype)[0]

    return _reduction(f, out, at, [x], vector_axis(f.b, x.shape) in axes)


@rule("argmax", "argmin")
def _position_of_extreme(f: Function, op: Op, x: Tensor) -> Tensor:
    b, (out,), (axis,) = f.b, op.outs, op.params["axes"]

    def at(index: Index) -> Value:
        entry = lambda i: x.at([*index[:axis], i, *index[axis:]])

        def step(own: Index, best: Value, place: Value) -> list[Value]:
            value = entry(own[0])
            better = scalars.compare("gt" if op.name == "argmax" else "lt", b, value, best)
            better = scalars.either(b, better, scalars.is_nan(b, value))  # the first NaN wins
            better = scalars.both(b, better, scalars.invert(b, scalars.is_nan(b, best)))
            return [b.select(better, value, best), b.select(better, as_value(b, own[0]), place)]

        place = fold(b, (x.shape[axis],), step, entry(0), constant(0, INDEX))[1]
        return scalars.convert(b, place, out.dtype)

    return _reduction(f, out, at, [x], is_inner=True)


@rule("dot_general")
def _dot(f: Function, op: Op, *pair: Tensor) -> Tensor:
    b, (out,), (inner, batch) = f.b, op.outs, op.params["dimension_numbers"]
    pair = tuple(map(f.cheap, pair))
    free = [_others(len(x.shape), (*inner[i], *batch[i])) for i, x in enumerate(pair)]
    shape, shared = tuple(pair[0].shape[axis] for axis in inner[0]), len(batch[0])

    def term(index: Index, own: Index) -> Value:
        def factor(i: int, outer: Index) -> Value:
            parts = (batch[i], index[:shared]), (free[i], outer), (inner[i], own)
            return scalars.convert(b, pair[i].at(_merged(len(pair[i].shape), *parts)), out.dtype)

        split = shared + len(free[0])
        return scalars.mul(b, factor(0, index[shared:split]), factor(1, index[split:]))

    terms = out.size * math.prod(shape)
    if terms <= _MOST_UNROLLED or out.dtype.kind != "f" or len(shape) != 1 or out.size == 1:
        at = lambda index: _totals(b, "add", shape, lambda own: [term(index, own)], out.dtype)[0]
        return _reduction(f, out, at, pair, is_inner=math.prod(shape) > SMALL)

    if (
        not shared
        and pair[0].dtype == out.dtype
        and _is_better_by_columns(f, pair[0], pair[1], inner[0])
    ):
        return _by_columns(f, pair[0], pair[1])

    # The innermost loop should run along the memory of the larger operand.
    larger, target = int(pair[1].size >= pair[0].size), f.allocate(out.shape, out.dtype)
    long = [axis for axis, length in enumerate(pair[larger].shape) if length > 1]
    if long[-1] in free[larger]:
        axis = shared + larger * len(free[0]) + free[larger].index(long[-1])
        in_strips = not b.in_vectors and out.shape[axis] >= STRIP
    else:
        axis, in_strips = int(np.argmax(out.shape)), False
    _sum_in_groups(b, target, axis, in_strips, shape[0], term)
    return target


def _is_better_by_columns(f: Function, matrix: Tensor, vector: Tensor, axes: Sequence[int]) -> bool:
    """Whether it is a matrix that stays the same through a loop, times a vector."""
    is_fixed = isinstance(matrix, Stored) and not matrix.buffer.scratch and matrix.buffer.base.fixed
    fits = len(matrix.shape) == 2 and len(vector.shape) == 1 and tuple(axes) == (1,)
    fits = fits and matrix.dtype == vector.dtype and matrix.shape[0] > SMALL
    return is_fixed and fits and f.depth > 0 and not f.b.in_vectors and matrix.size <= _MOST_COPIED


def _by_columns(f: Function, matrix: Any, vector: Tensor) -> Tensor:
    """No load then straddles two cache lines, and no vector is summed across: twice as fast."""
    b, columns = f.b, f.by_columns(matrix)
    target = f.allocate(columns.shape[1:], matrix.dtype)
    term = lambda index, own: scalars.mul(b, columns.at([*own, *index]), vector.at(own))
    _sum_in_groups(b, target, 0, True, vector.size, term, 2 * _AT_ONCE)
    return Stored(b, matrix.shape[:1], target.buffer)


def _sum_in_groups(
    b: Builder,
    target: Stored,
    axis: int,
    in_strips: bool,
    count: int,
    term: Term,
    at_once: int = _AT_ONCE,
) -> None:
    """Fill `target` with sums of `count` terms, a few entries or vectors along `axis` at a time."""
    length, width = target.shape[axis], strip_for(target.shape[axis])
    places = -(-length // width) if in_strips else length
    groups = max(round(places / at_once), 1)
    size = -(-places // groups)

    def position(number: Position) -> Position:
        """The last group may repeat its last place."""
        return strip_at(b, number, length) if in_strips else clipped(b, number, length - 1)

    def group(index: Index) -> None:
        numbers = [affine(b, index[axis], size, i) for i in range(size)]
        owns = [replaced(index, axis, position(number)) for number in numbers]
        terms = lambda k: [term(own, k) for own in owns]
        totals = _totals(b, "add", (count,), terms, target.dtype, size)
        for own, total in zip(owns, totals, strict=True):
            target.put(own, total)

    with b.vectors_of(width) if in_strips else nullcontext():
        each(b, replaced(target.shape, axis, groups), group)
