"""Going through the entries of an array: unrolled if they are few, and in vectors if possible.

LLVM can vectorise loops itself, but that took nine tenths of its time, and reordered sums.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any

from impulsive._compile.emit import scalars
from impulsive._compile.emit.builder import INDEX, STRIP, WIDE_STRIP, Builder, Value, constant
from impulsive._compile.emit.positions import Position, Strip, affine
from impulsive._compile.program import SMALL

Index = Sequence[Position]
Shape = tuple[int, ...]

_LONG_AXIS = 3 * WIDE_STRIP


def indices(shape: Shape) -> Iterable[tuple[int, ...]]:
    return product(*map(range, shape))


def fold(
    b: Builder, shape: Shape, body: Callable[..., Sequence[Value]], *totals: Value
) -> Sequence[Value]:
    """`totals = body(index, *totals)` for each index in order."""
    if math.prod(shape) <= SMALL:
        for index in indices(shape):
            totals = tuple(body(index, *totals))
        return totals
    return loops(b, shape, body, *totals)


def loops(
    b: Builder, shape: Shape, body: Callable[..., Sequence[Value]], *totals: Value
) -> Sequence[Value]:
    """As `fold`, but never unrolled. `shape` is not empty."""

    def along(index: tuple[Position, ...], *totals: Value) -> Sequence[Value]:
        if len(index) == len(shape):
            return body(index, *totals)
        if shape[len(index)] == 1:
            return along((*index, 0), *totals)
        inner = lambda i, *totals: along((*index, i), *totals)
        return b.repeat(shape[len(index)], inner, *totals)

    return along((), *totals)


def each(b: Builder, shape: Shape, body: Callable[[Index], object]) -> None:
    """`body(index)` for each index in order, in loops."""
    loops(b, shape, _without_totals(body))


def in_turn(b: Builder, shape: Shape, body: Callable[[Index], object]) -> None:
    """The same, but unrolled if there are few."""
    fold(b, shape, _without_totals(body))


def _without_totals(body: Callable[[Index], object]) -> Callable[[Index], tuple[()]]:
    return lambda index: (body(index), ())[1]


def vector_axis(b: Builder, shape: Shape) -> int | None:
    """The axis along which entries are neighbours in memory, if vectors can run along it."""
    if b.in_vectors or math.prod(shape) <= SMALL:
        return None
    axis = max(axis for axis, length in enumerate(shape) if length > 1)
    return axis if shape[axis] >= STRIP else None


def strip_for(length: int) -> int:
    return WIDE_STRIP if length >= _LONG_AXIS else STRIP


def padded(length: int) -> int:
    return length + -length % strip_for(length)


def strip_at(b: Builder, number: Position, length: int) -> Strip:
    """An axis's vector with this number. The last overlaps the one before, to end with the axis."""
    first, last = affine(b, number, b.width), length - b.width
    if isinstance(first, int):
        return Strip(min(first, last), 1)
    return Strip(scalars.minimum(b, first, constant(last, INDEX)), 1)


def replaced(index: Sequence[Any], axis: int, position: Position) -> tuple[Any, ...]:
    return *index[:axis], position, *index[axis + 1 :]


def for_each(b: Builder, shape: Shape, body: Callable[[Index], object]) -> None:
    """`body(index)` for each index. It may come to an entry twice."""
    if (axis := vector_axis(b, shape)) is None:
        return in_turn(b, shape, body)
    length, width = shape[axis], strip_for(shape[axis])

    def visit(index: Index) -> None:
        at = index[axis]
        strip = strip_at(b, at, length) if length % width else Strip(affine(b, at, width), 1)
        body(replaced(index, axis, strip))

    with b.vectors_of(width):
        return each(b, replaced(shape, axis, -(-length // width)), visit)


def once_each(b: Builder, shape: Shape, body: Callable[[Index], object]) -> None:
    """`body(index)` once for each index, in order. The shape has a `vector_axis`."""
    axis = vector_axis(b, shape)
    assert axis is not None
    whole, rest = divmod(shape[axis], width := strip_for(shape[axis]))

    def line(index: Index) -> None:
        visit = lambda position: body(replaced(index, axis, position))
        with b.vectors_of(width):
            each(b, (whole,), lambda i: visit(Strip(affine(b, i[0], width), 1)))
        if rest:
            each(b, (rest,), lambda i: visit(affine(b, i[0], 1, whole * width)))

    each(b, replaced(shape, axis, 1), line)
