"""Places along an axis: known ones, ones in a register, and evenly spaced ones for a vector."""

from typing import Any, NamedTuple

import numpy as np

from impulsive._compile.emit.builder import BOOL, INDEX, Builder, Value, constant
from impulsive._compile.emit.scalars import add, convert, maximum, minimum, mul


class Strip(NamedTuple):
    """The places of a vector's entries in one member's array."""

    first: "int | Value"
    step: int


Position = int | Value | Strip


def lane_numbers(b: Builder, step: int = 1) -> Value:
    return b.from_lanes([constant(i * step, INDEX) for i in range(b.width)])


def as_value(b: Builder, position: Position) -> Value:
    if isinstance(position, Strip):
        return add(b, as_value(b, position.first), lane_numbers(b, position.step))
    return position if isinstance(position, Value) else constant(position, INDEX)


def as_position(b: Builder, value: Value) -> Position:
    if value.dtype == np.uint64:
        value = minimum(b, value, constant(np.iinfo(INDEX).max, value.dtype))
    value = convert(b, value, INDEX)
    return value if value.known is None else value.known


def affine(b: Builder, position: Position, factor: int, offset: Position = 0) -> Any:
    """`position * factor + offset`."""
    if type(position) is int and type(offset) is int:
        return position * factor + offset
    if type(position) is Strip or type(offset) is Strip:
        both: Any = position, offset
        x, y = (own if type(own) is Strip else Strip(own, 0) for own in both)
        if not any(isinstance(own.first, Value) and own.first.varies for own in (x, y)):
            return Strip(affine(b, x.first, factor, y.first), x.step * factor + y.step)
    scaled = mul(b, as_value(b, position), constant(factor, INDEX))
    return add(b, scaled, as_value(b, offset))


def clipped(b: Builder, position: Position, highest: int) -> Position:
    if isinstance(position, int) or highest == 0:
        return min(max(position, 0), highest) if isinstance(position, int) else 0
    low = maximum(b, as_value(b, position), constant(0, INDEX))
    return minimum(b, low, constant(highest, INDEX))


def is_within(b: Builder, position: Position, highest: int) -> Value:
    if isinstance(position, int):
        return constant(0 <= position <= highest, BOOL)
    return b.binary("icmp ule", as_value(b, position), constant(highest, INDEX), BOOL)
