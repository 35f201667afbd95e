"""Arrays while code is written. Small ones are unrolled into registers, large ones live in memory.

Every index that reaches memory is a loop's counter or has been clipped to its axis.
"""

import hashlib
import math
from collections.abc import Callable, Iterable
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from impulsive._compile.emit import scalars
from impulsive._compile.emit.builder import (
    BOOL,
    BYTE,
    POINTER,
    TRUE,
    TYPES,
    Builder,
    Value,
    constant,
)
from impulsive._compile.emit.loops import Index, Shape, for_each, indices
from impulsive._compile.emit.positions import Position, Strip, affine, as_value, lane_numbers
from impulsive._compile.program import SMALL


class Buffer:
    """Memory for one array of each lane: side by side, or each at a `base` of its own."""

    def __init__(self, base: Value, dtype: np.dtype, interleaved: bool, scratch: bool) -> None:
        self.base, self.dtype, self.interleaved, self.scratch = base, dtype, interleaved, scratch
        self.readers = 0  # how many arrays that are still needed read from it

    def load(self, b: Builder, offset: Position) -> Value:
        if type(offset) is Strip and offset.step != 1:
            return b.from_lanes([self.load(b, own) for own in _singly(b, offset)])
        stored = BYTE if self.dtype == BOOL else self.dtype
        address, varies = self._address(b, stored, offset)
        kind = b.type(stored, varies)
        if address.varies:
            name = f"llvm.masked.gather.{b.suffix(stored, True)}.v{b.width}p0"
            pointers, flags = b.type(POINTER, True), f"<{b.width} x i1>"
            b.globals[name] = f"declare {kind} @{name}({pointers}, i32, {flags}, {kind})"
            text = f"call {kind} @{name}({b.typed(address)}, i32 1, {b.flags(TRUE, True)}, "
            text += f"{kind} poison)"
        else:
            text = f"load {kind}, ptr {address.text}, align {stored.itemsize}"
        if self.scratch:
            value = b.impure(text, stored, varies)
        else:
            value = b.pure(text, stored, varies, address.fixed)
        return scalars.convert(b, value, self.dtype)

    def store(self, b: Builder, offset: Position, value: Value, mask: Value = TRUE) -> None:
        if mask.known is False:
            return
        if type(offset) is Strip and offset.step != 1:
            for i, own in enumerate(_singly(b, offset)):
                self.store(b, own, b.lane(value, i), b.lane(mask, i))
            return
        stored = BYTE if self.dtype == BOOL else self.dtype
        address, varies = self._address(b, stored, offset)
        if mask.known is None and not address.varies:
            value = b.select(mask, value, self.load(b, offset))
        given = b.typed(scalars.convert(b, value, stored), varies)
        if address.varies:
            name = f"llvm.masked.scatter.{b.suffix(stored, True)}.v{b.width}p0"
            types = ", ".join([b.type(stored, True), b.type(POINTER, True), "i32"])
            b.globals[name] = f"declare void @{name}({types}, <{b.width} x i1>)"
            b.lines.append(
                f"call void @{name}({given}, {b.typed(address)}, i32 1, {b.flags(mask, True)})"
            )
        else:
            b.lines.append(f"store {given}, ptr {address.text}, align {stored.itemsize}")

    def _address(self, b: Builder, stored: np.dtype, offset: Position) -> tuple[Value, bool]:
        """Where an entry is, and whether it differs between lanes."""
        if type(offset) is Strip:
            return moved(b, self.base, TYPES[stored], as_value(b, offset.first)), True
        if self.interleaved:
            apart = isinstance(offset, Value) and offset.varies
            offset = affine(b, offset, b.lanes, lane_numbers(b) if apart else 0)
        address = moved(b, self.base, TYPES[stored], as_value(b, offset))
        return address, address.varies or self.interleaved


def _singly(b: Builder, strip: Strip) -> list[Position]:
    return [affine(b, strip.first, 1, i * strip.step) for i in range(b.width)]


def moved(b: Builder, base: Value, unit: str, offset: Value) -> Value:
    text = f"getelementptr {unit}, {b.typed(base)}, {b.typed(offset)}"
    return b.pure(text, POINTER, base.varies or offset.varies, base.fixed and offset.fixed)


def flat_offset(b: Builder, index: Index, shape: Shape) -> Position:
    offset: Position = 0
    for position, length in zip(index, shape, strict=True):
        offset = affine(b, offset, length, position)
    return offset


class Tensor:
    """An array whose entries are computed by `at` wherever they are needed."""

    reads: frozenset[Buffer] = frozenset()
    work = 0  # for each entry

    def __init__(
        self,
        shape: Shape,
        dtype: np.dtype,
        at: Callable[[Index], Value],
        sources: Iterable["Tensor"] = (),
        work: int = 0,
    ) -> None:
        self.shape, self.dtype, self.at, self.size = shape, dtype, at, math.prod(shape)
        self.work = work
        for source in sources:
            self.reads |= source.reads
            self.work += source.work


class Stored(Tensor):
    def __init__(self, b: Builder, shape: Shape, buffer: Buffer) -> None:
        super().__init__(shape, buffer.dtype, lambda i: buffer.load(b, flat_offset(b, i, shape)))
        self.b, self.buffer, self.reads = b, buffer, frozenset([buffer])

    def put(self, index: Index, value: Value, mask: Value = TRUE) -> None:
        self.buffer.store(self.b, flat_offset(self.b, index, self.shape), value, mask)

    def fill(self, source: Tensor, mask: Value = TRUE) -> "Stored":
        for_each(self.b, self.shape, lambda index: self.put(index, source.at(index), mask))
        return self


class Unrolled(Tensor):
    """`home` holds the same numbers in memory that does not change, if there is such a place."""

    def __init__(
        self, b: Builder, shape: Shape, dtype: np.dtype, items: list[Value], home: Any = None
    ) -> None:
        self.shape, self.dtype, self.size = shape, dtype, math.prod(shape)
        self.b, self.items, self.home = b, items, home

    def put(self, index: Index, value: Value, mask: Value = TRUE) -> None:
        self.home = None
        for offset, matches in self._candidates(index):
            test = scalars.both(self.b, matches, mask)
            self.items[offset] = self.b.select(test, value, self.items[offset])

    def at(self, index: Index) -> Value:
        offset = 0
        for position, length in zip(index, self.shape, strict=True):
            if type(position) is not int:
                return self._looked_up(index)
            offset = offset * length + position
        return self.items[offset]

    def _looked_up(self, index: Index) -> Value:
        b = self.b
        if self.home is None and self.size > 2 and all(v.known is not None for v in self.items):
            numbers = np.array([item.known for item in self.items], self.dtype)
            self.home = table(b, numbers.reshape(self.shape))
        if self.home is not None:
            return self.home.at(index)
        (first, _), *others = self._candidates(index)
        pick = lambda value, other: b.select(other[1], self.items[other[0]], value)
        return reduce(pick, others, self.items[first])

    def _candidates(self, index: Index) -> list[tuple[Any, Value]]:
        """Each entry that `index` may point to, and whether it does."""
        b, found = self.b, []
        axes = zip(index, self.shape, strict=True)
        for own in product(*([at] if type(at) is int else range(length) for at, length in axes)):
            matches = TRUE
            for position, number in zip(index, own, strict=True):
                same = scalars.compare("eq", b, as_value(b, position), as_value(b, number))
                matches = scalars.both(b, matches, same)
            found.append((flat_offset(b, own, self.shape), matches))
        return found


def unrolled(b: Builder, tensor: Tensor, home: Stored | None = None) -> Unrolled:
    """A copy of `tensor` in registers."""
    items = [tensor.at(index) for index in indices(tensor.shape)]
    return Unrolled(b, tensor.shape, tensor.dtype, items, home)


def table(b: Builder, numbers: np.ndarray) -> Stored:
    data = numbers.tobytes()
    name = "table." + hashlib.sha256(data).hexdigest()[:32]
    text = "\\" + data.hex("\\")
    b.globals[name] = f'@{name} = private constant [{len(data)} x i8] c"{text}", align 64'
    base = Value(f"@{name}", POINTER, False, True)
    return Stored(b, numbers.shape, Buffer(base, numbers.dtype, False, False))


def of_constant(b: Builder, numbers: np.ndarray) -> Tensor:
    if numbers.size > SMALL:
        return table(b, numbers)
    items = [constant(number, numbers.dtype) for number in numbers.ravel().tolist()]
    return Unrolled(b, numbers.shape, numbers.dtype, items)
