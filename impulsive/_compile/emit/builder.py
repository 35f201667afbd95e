"""Writing one LLVM function: its values, its basic blocks and its counted loops.

With several lanes, each value is a vector that holds one number for each member of a batch, unless
it is the same for all, as a constant or a loop's counter is.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

BOOL, INDEX, BYTE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.uint8)
POINTER = np.dtype(object)
TYPES = {BOOL: "i1", np.dtype(np.float32): "float", np.dtype(np.float64): "double"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}
_NAMES = TYPES | {POINTER: "ptr"}


class Value:
    """One number in a register. `known` is the number, if it is a constant."""

    __slots__ = ("dtype", "fixed", "known", "text", "unsigned", "varies")

    def __init__(
        self, text: str, dtype: np.dtype, varies: bool, fixed: bool = False, known: Any = None
    ) -> None:
        self.text, self.dtype, self.known = text, dtype, known
        self.varies = varies  # from lane to lane
        self.fixed = fixed  # for the whole call
        self.unsigned = False  # whether it is known to be +0, above 0 or NaN


def constant(number: Any, dtype: np.dtype) -> Value:
    if dtype.kind == "f":
        number = float(dtype.type(number))
        text = "0x" + struct.pack(">d", number).hex()
    elif dtype.kind == "b":
        number = bool(number)
        text = "true" if number else "false"
    else:
        half = 1 << 8 * dtype.itemsize - 1
        signed = (int(number) + half) % (2 * half) - half
        number, text = signed % (2 * half) if dtype.kind == "u" else signed, str(signed)
    value = Value(text, dtype, False, True, number)
    value.unsigned = number > 0 or text == "0x0000000000000000"
    return value


TRUE, FALSE = constant(True, BOOL), constant(False, BOOL)


class Builder:
    """The text of a function. Pure instructions are written once, and out of loops if fixed."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.mask = TRUE  # the lanes for which the code being written has any effect
        self.entry: list[str] = []
        self.lines: list[str] = ["start:"]
        self.label = "start"
        self.globals: dict[str, str] = {}  # declarations and tables, by name
        self.imports: dict[str, int] = {}  # the address of each function that is not in libc
        self.variants: dict[str, None] = {}  # vector functions that LLVM may put in a loop
        self.has_array_loops = False
        self._count = 0
        self._fixed: dict[str, Value] = {}
        self._seen: dict[str, Value] = {}

    def name(self, prefix: str = "%v") -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def type(self, dtype: np.dtype, varies: bool) -> str:
        return f"<{self.lanes} x {_NAMES[dtype]}>" if varies else _NAMES[dtype]

    def operand(self, value: Value, varies: bool) -> str:
        """`value` as an operand, spread over the lanes if the instruction `varies`."""
        if value.varies or not varies:
            return value.text
        scalar, vector = _NAMES[value.dtype], self.type(value.dtype, True)
        if value.known is not None:
            return f"splat ({scalar} {value.text})"
        text = f"insertelement {vector} poison, {scalar} {value.text}, i32 0"
        one = self.pure(text, value.dtype, True, value.fixed).text
        text = (
            f"shufflevector {vector} {one}, {vector} poison, <{self.lanes} x i32> zeroinitializer"
        )
        return self.pure(text, value.dtype, True, value.fixed).text

    def typed(self, value: Value, varies: bool | None = None) -> str:
        varies = value.varies if varies is None else varies
        return f"{self.type(value.dtype, varies)} {self.operand(value, varies)}"

    def pure(self, text: str, dtype: np.dtype, varies: bool, fixed: bool) -> Value:
        """The result of an instruction that has no effect, and is safe for any operands."""
        seen = self._fixed if fixed else self._seen
        if (value := seen.get(text)) is None:
            value = seen[text] = Value(self.name(), dtype, varies, fixed)
            (self.entry if fixed else self.lines).append(f"{value.text} = {text}")
        return value

    def impure(self, text: str, dtype: np.dtype, varies: bool) -> Value:
        value = Value(self.name(), dtype, varies)
        self.lines.append(f"{value.text} = {text}")
        return value

    def binary(self, opcode: str, a: Value, b: Value, dtype: np.dtype | None = None) -> Value:
        varies = a.varies or b.varies
        text = f"{opcode} {self.typed(a, varies)}, {self.operand(b, varies)}"
        return self.pure(text, a.dtype if dtype is None else dtype, varies, a.fixed and b.fixed)

    def cast(self, opcode: str, a: Value, dtype: np.dtype) -> Value:
        text = f"{opcode} {self.typed(a)} to {self.type(dtype, a.varies)}"
        return self.pure(text, dtype, a.varies, a.fixed)

    def select(self, test: Value, a: Value, b: Value) -> Value:
        if test.known is not None or a.text == b.text:
            return a if test.known else b
        varies = test.varies or a.varies or b.varies
        text = f"select {self.typed(test)}, {self.typed(a, varies)}, {self.typed(b, varies)}"
        value = self.pure(text, a.dtype, varies, test.fixed and a.fixed and b.fixed)
        value.unsigned |= a.unsigned and b.unsigned
        return value

    def call(self, name: str, dtype: np.dtype, *args: Value, note: str = "") -> Value:
        """The result of a pure function: one of the C library's, or LLVM's own."""
        varies = any(arg.varies for arg in args)
        returned, types = self.type(dtype, varies), [self.type(a.dtype, varies) for a in args]
        promise = "memory(none) nounwind willreturn"
        self.globals[name] = f"declare {returned} @{name}({', '.join(types)}) {promise}"
        text = f"call {returned} @{name}({', '.join(self.typed(a, varies) for a in args)}){note}"
        return self.pure(text, dtype, varies, all(arg.fixed for arg in args))

    def intrinsic(self, name: str, *args: Value) -> Value:
        suffix = self.suffix(args[0].dtype, any(arg.varies for arg in args))
        return self.call(f"llvm.{name}.{suffix}", args[0].dtype, *args)

    def suffix(self, dtype: np.dtype, varies: bool) -> str:
        element = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else TYPES[dtype]
        return f"v{self.lanes}{element}" if varies else element

    def lane(self, value: Value, lane: int) -> Value:
        if not value.varies:
            return value
        text = f"extractelement {self.typed(value)}, i32 {lane}"
        return self.pure(text, value.dtype, False, value.fixed)

    def from_lanes(self, values: Sequence[Value]) -> Value:
        vector = Value("poison", values[0].dtype, True, True)
        for lane, value in enumerate(values):
            text = f"insertelement {self.typed(vector)}, {self.typed(value)}, i32 {lane}"
            vector = self.pure(text, value.dtype, True, vector.fixed and value.fixed)
        return vector

    def bits(self, mask: Value) -> Value:
        """A mask as a number, with one bit for each lane."""
        if self.lanes == 1:
            return self.cast("zext", mask, INDEX)
        text = f"bitcast {self.typed(mask, True)} to i{self.lanes}"
        packed = self.pure(text, INDEX, False, mask.fixed)
        return self.pure(f"zext i{self.lanes} {packed.text} to i64", INDEX, False, mask.fixed)

    def any(self, mask: Value) -> Value:
        if not mask.varies:
            return mask
        return self.binary("icmp ne", self.bits(mask), constant(0, INDEX), BOOL)

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def jump(self, label: str) -> None:
        self.lines.append(f"br label %{label}")

    def branch(self, test: Value, yes: str, no: str, note: str = "") -> None:
        self.lines.append(f"br i1 {test.text}, label %{yes}, label %{no}{note}")

    @contextmanager
    def region(self, mask: Value | None = None) -> Iterator[None]:
        """Code that may be skipped, so that what follows it cannot use its values."""
        outer = self._seen, self.mask
        self._seen, self.mask = dict(self._seen), self.mask if mask is None else mask
        yield
        self._seen, self.mask = outer

    def phi(self, first: Value, source: str, text: str, varies: bool) -> tuple[Value, int]:
        """A value that enters from `source` as `text`, and the line for `add_incoming`."""
        kind = self.type(first.dtype, varies)
        value = self.impure(f"phi {kind} [{text}, %{source}]", first.dtype, varies)
        return value, len(self.lines) - 1

    def add_incoming(self, line: int, text: str) -> None:
        self.lines[line] += f", [{text}, %{self.label}]"

    def repeat(
        self, count: int, body: Callable[..., Sequence[Value]], *totals: Value
    ) -> list[Value]:
        """`totals = body(i, *totals)` for i from 0 up to `count`, which is at least 1."""
        varies, head, after = self.lanes > 1, self.name("loop"), self.name("done")
        firsts, source = [self.operand(total, varies) for total in totals], self.label
        self.jump(head)
        self.start(head)
        i, counter = self.phi(constant(0, INDEX), source, "0", False)
        phis = [self.phi(a, source, text, varies) for a, text in zip(totals, firsts, strict=True)]
        results = list(body(i, *(value for value, _ in phis)))
        following = self.binary("add nuw nsw", i, constant(1, INDEX))
        for (_, line), result in zip(phis, results, strict=True):
            self.add_incoming(line, self.operand(result, varies))
        more = self.binary("icmp slt", following, constant(count, INDEX), BOOL)
        self.add_incoming(counter, following.text)
        self.branch(more, head, after)
        self.start(after)
        return results
