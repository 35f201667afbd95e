"""Sums, extremes and products of matrices."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from impulsive._compile.emit import scalars
from impulsive._compile.emit.arrays import rule
from impulsive._compile.emit.builder import INDEX, Builder, Value, constant
from impulsive._compile.emit.scalars import Position, affine, as_value
from impulsive._compile.emit.tensors import SMALL, Index, Shape, Stored, Tensor, fold, loops
from impulsive._compile.program import Op, Var

if TYPE_CHECKING:
    from impulsive._compile.emit.function import Function

# Reducing is too much work to repeat, or to nest inside another loop.
_HEAVY = 1000
_MOST_UNROLLED = 256  # terms in one operation; more take longer to compile than loops lose
_AT_ONCE = 4  # sums in one loop of a product, so that none waits for its last addition

Term = Callable[[Index, Index], Value]  # of a product, from its place in the result and in the sum


def _reduction(
    f: "Function", out: Var, at: Callable[[Index], Value], xs: Sequence[Tensor], terms: int
) -> Tensor:
    if terms <= _MOST_UNROLLED or out.size > SMALL:
        return Tensor(out.shape, out.dtype, at, xs, work=_HEAVY)
    target = f.allocate(out.shape, out.dtype)
    _each(f.b, out.shape, lambda index: target.put(index, at(index)))
    return target


def _each(b: Builder, shape: Shape, body: Callable[[Index], None]) -> None:
    loops(b, shape, lambda index: body(index) or ())  # type: ignore[func-returns-value]


def _merged(rank: int, *parts: tuple[Sequence[int], Index]) -> list[Position]:
    """An index put together from `(axes, positions)` pairs."""
    known = {axis: i for axes, own in parts for axis, i in zip(axes, own, strict=True)}
    return [known[axis] for axis in range(rank)]


def _others(rank: int, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if axis not in axes]


def _total(b: Builder, name: str, shape: Shape, entry: Callable[..., Value], dtype: Any) -> Value:
    """The sum, product, extreme, `and` or `or` of the entries over `shape`."""
    combine, is_real = partial(scalars.RULES[name], b), dtype.kind == "f"
    limits = (0, 1) if dtype.kind == "b" else (-np.inf, np.inf) if is_real else None
    lowest, highest = limits or (np.iinfo(dtype).min, np.iinfo(dtype).max)
    neutral = {"mul": 1, "max": lowest, "min": highest, "and": -1}.get(name, 0)
    if 0 < math.prod(shape) <= SMALL:
        return reduce(combine, map(entry, np.ndindex(shape)))
    if is_real:  # in the forms that LLVM vectorises
        extreme = {"max": "maximum", "min": "minimum"}.get(name)
        combine = (
            partial(b.intrinsic, extreme) if extreme else partial(b.binary, f"f{name} reassoc")
        )
    step = lambda index, total: [combine(total, entry(index))]
    return fold(b, shape, step, constant(neutral, dtype))[0]


_REDUCTIONS = {"sum": "add", "prod": "mul"} | {n: n for n in ("max", "min", "and", "or", "xor")}


@rule(*(f"reduce_{name}" for name in _REDUCTIONS))
def _reduce(f: "Function", op: Op, x: Tensor) -> Tensor:
    (out,), axes, rank = op.outs, op.params["axes"], len(x.shape)
    name, shape = _REDUCTIONS[op.name.removeprefix("reduce_")], tuple(x.shape[a] for a in axes)

    def at(index: Index) -> Value:
        entry = lambda own: x.at(_merged(rank, (_others(rank, axes), index), (axes, own)))
        return _total(f.b, name, shape, entry, x.dtype)

    return _reduction(f, out, at, [x], x.size)


@rule("argmax", "argmin")
def _position_of_extreme(f: "Function", op: Op, x: Tensor) -> Tensor:
    b, (out,), (axis,) = f.b, op.outs, op.params["axes"]

    def at(index: Index) -> Value:
        entry = lambda i: x.at([*index[:axis], i, *index[axis:]])

        def step(own: Index, best: Value, place: Value) -> list[Value]:
            value = entry(own[0])
            better = scalars.compare("gt" if op.name == "argmax" else "lt", b, value, best)
            better = scalars.either(b, better, scalars.is_nan(b, value))  # the first NaN wins
            better = scalars.both(b, better, scalars.invert(b, scalars.is_nan(b, best)))
            return [b.select(better, value, best), b.select(better, as_value(own[0]), place)]

        place = fold(b, (x.shape[axis],), step, entry(0), constant(0, INDEX))[1]
        return scalars.convert(b, place, out.dtype)

    return _reduction(f, out, at, [x], x.size)


@rule("dot_general")
def _dot(f: "Function", op: Op, *pair: Tensor) -> Tensor:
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
        at = lambda index: _total(b, "add", shape, partial(term, index), out.dtype)
        return _reduction(f, out, at, pair, terms)

    # The innermost loop should run along the memory of the larger operand.
    larger, target = int(pair[1].size >= pair[0].size), f.allocate(out.shape, out.dtype)
    long = [axis for axis, length in enumerate(pair[larger].shape) if length > 1]
    if long[-1] in free[larger]:
        axis = shared + larger * len(free[0]) + free[larger].index(long[-1])
        _add_up_rows(b, target, axis, shape[0], term)
    else:
        _sum_each_entry(b, target, shape[0], term)
    return target


def _in_groups(b: Builder, count: int, body: Callable[[list[Position]], None]) -> None:
    whole = count // _AT_ONCE
    group = lambda first: [affine(b, first, _AT_ONCE, i) for i in range(_AT_ONCE)]
    if whole:
        _each(b, (whole,), lambda index: body(group(index[0])))
    if count % _AT_ONCE:
        body(list(range(whole * _AT_ONCE, count)))


def _lines(b: Builder, shape: Shape, axis: int, body: Callable[[Any], None]) -> None:
    """`body(place)` for each line along `axis`; `place(i)` is the index of the line's entry i."""
    line = lambda own: body(lambda i: [*own[:axis], i, *own[axis:]])
    _each(b, shape[:axis] + shape[axis + 1 :], line)


def _add_up_rows(b: Builder, target: Stored, axis: int, count: int, term: Term) -> None:
    def line(place: Callable[[Position], Index]) -> None:
        def add(group: list[Position], is_first: bool = False) -> None:
            def entry(own: Index) -> None:
                index = place(own[0])
                terms = [term(index, [k]) for k in group]
                terms = terms if is_first else [target.at(index), *terms]
                target.put(index, reduce(partial(scalars.add, b), terms))

            _each(b, (target.shape[axis],), entry)

        head = count % _AT_ONCE or _AT_ONCE
        add(list(range(head)), is_first=True)
        _in_groups(b, count - head, lambda group: add([affine(b, k, 1, head) for k in group]))

    _lines(b, target.shape, axis, line)


def _sum_each_entry(b: Builder, target: Stored, count: int, term: Term) -> None:
    axis, zero = int(np.argmax(target.shape)), constant(0, target.dtype)
    add = partial(b.binary, "fadd reassoc contract")

    def sums(indices: list[Index]) -> None:
        step = lambda own, *totals: list(map(add, totals, (term(i, own) for i in indices)))
        totals = loops(b, (count,), step, *[zero] * len(indices))
        for index, total in zip(indices, totals, strict=True):
            target.put(index, total)

    def line(place: Callable[[Position], Index]) -> None:
        _in_groups(b, target.shape[axis], lambda group: sums(list(map(place, group))))

    _lines(b, target.shape, axis, line)
