"""Writing one LLVM function: its values, its basic blocks and its counted loops.

With several lanes, each value is a vector that holds one number for each member of a batch, unless
it is the same for all, as a constant or a loop's counter is. With one lane, a vector holds
neighbouring entries of an array.

The text leaves LLVM no choice that could change a result: it says which products are fused into
sums, and in what order terms are added. So code gives the same bits however far it is optimised.
"""

import re
import struct
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from impulsive._compile.running import platforms

BOOL, INDEX, BYTE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.uint8)
POINTER = np.dtype(object)
TYPES = {BOOL: "i1", np.dtype(np.float32): "float", np.dtype(np.float64): "double"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}
_NAMES = TYPES | {POINTER: "ptr"}
_PRODUCT = re.compile(r"%p\d+")

# The entries in a vector of one member's array, along a short axis and a long one. They are the
# same on every processor, and so are sums.
STRIP, WIDE_STRIP = 4, 8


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
    return _whole(number, dtype) if type(number) is int else _constant(number, dtype)


def _constant(number: Any, dtype: np.dtype) -> Value:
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


_whole = lru_cache(maxsize=1024)(_constant)
TRUE, FALSE = constant(True, BOOL), constant(False, BOOL)


class _Product(NamedTuple):
    operands: tuple[str, str]
    label: str | None  # of its basic block, or None in the entry
    line: int


class _Sum(NamedTuple):
    name: str
    opcode: str
    kind: str
    suffix: str
    operands: tuple[str, str]
    label: str | None
    line: int


class Builder:
    """The text of a function. Pure instructions are written once, and out of loops if fixed."""

    def __init__(self, lanes: int, declarations: dict[str, str]) -> None:
        self.lanes, self.width = lanes, lanes if lanes > 1 else STRIP
        self.in_vectors = lanes > 1  # whether what is computed here may vary
        self.mask = TRUE  # the lanes for which the code being written has any effect
        self.entry: list[str] = []
        self.lines: list[str] = ["start:"]
        self._prologue: list[str] = []
        self.label = "start"
        self.globals = declarations  # and tables, by name
        self._can_fuse = platforms.can_fuse()
        # Without registers for masks, LLVM packs each into half a vector between any two uses. Held
        # as a number of all ones or all zeros in each lane, they make a sweep a fifth quicker.
        self._has_wide_masks = lanes > 1 and not platforms.has_mask_registers()
        self._products: dict[str, _Product] = {}
        self._sums: list[_Sum] = []  # that take a product
        self._count = 0
        self._fixed: dict[str, Value] = {}
        self._seen: dict[str, Value] = {}

    def name(self, prefix: str = "%v") -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def type(self, dtype: np.dtype, varies: bool) -> str:
        if not varies:
            return _NAMES[dtype]
        is_wide = self._has_wide_masks and dtype == BOOL
        return f"<{self.width} x {_NAMES[INDEX if is_wide else dtype]}>"

    def flags(self, mask: Value, varies: bool) -> str:
        """A mask as a typed operand of LLVM's own kind, with a bit for each lane."""
        if not (varies and self._has_wide_masks):
            return self.typed(mask, varies)
        kind = f"<{self.width} x i1>"
        if mask.known is not None:
            return f"{kind} splat (i1 {mask.text})"
        text = f"icmp slt {self.typed(mask, True)}, zeroinitializer"
        return f"{kind} {self.pure(text, BOOL, True, mask.fixed).text}"

    def mask_of(self, text: str, varies: bool, fixed: bool) -> Value:
        """The mask that an instruction gives as bits."""
        bits = self.pure(text, BOOL, varies, fixed)
        if not (varies and self._has_wide_masks):
            return bits
        text = f"sext <{self.width} x i1> {bits.text} to {self.type(BOOL, True)}"
        return self.pure(text, BOOL, True, fixed)

    def operand(self, value: Value, varies: bool) -> str:
        """`value` as an operand, spread over the lanes if the instruction `varies`."""
        if value.varies or not varies:
            return value.text
        if self._has_wide_masks and value.dtype == BOOL:
            is_known = value.known is not None
            value = constant(-value.known, INDEX) if is_known else self.cast("sext", value, INDEX)
        scalar, vector = _NAMES[value.dtype], self.type(value.dtype, True)
        if value.known is not None:
            return f"splat ({scalar} {value.text})"
        text = f"insertelement {vector} poison, {scalar} {value.text}, i32 0"
        one = self.pure(text, value.dtype, True, value.fixed).text
        text = (
            f"shufflevector {vector} {one}, {vector} poison, <{self.width} x i32> zeroinitializer"
        )
        return self.pure(text, value.dtype, True, value.fixed).text

    def typed(self, value: Value, varies: bool | None = None) -> str:
        varies = value.varies if varies is None else varies
        return f"{self.type(value.dtype, varies)} {self.operand(value, varies)}"

    def pure(self, text: str, dtype: Any, varies: bool, fixed: bool, name: str = "%v") -> Value:
        """The result of an instruction that has no effect, and is safe for any operands."""
        seen = self._fixed if fixed else self._seen
        if (value := seen.get(text)) is None:
            value = seen[text] = Value(self.name(name), dtype, varies, fixed)
            (self.entry if fixed else self.lines).append(f"{value.text} = {text}")
        return value

    def impure(self, text: str, dtype: np.dtype, varies: bool) -> Value:
        value = Value(self.name(), dtype, varies)
        self.lines.append(f"{value.text} = {text}")
        return value

    def binary(self, opcode: str, a: Value, b: Value, dtype: np.dtype | None = None) -> Value:
        varies = a.varies or b.varies
        text = f"{opcode} {self.typed(a, varies)}, {self.operand(b, varies)}"
        if dtype is not None:
            return self.mask_of(text, varies, a.fixed and b.fixed)
        return self.pure(text, a.dtype, varies, a.fixed and b.fixed)

    def product(self, a: Value, b: Value) -> Value:
        varies, fixed = a.varies or b.varies, a.fixed and b.fixed
        x, y = self.operand(a, varies), self.operand(b, varies)
        text = f"fmul {self.type(a.dtype, varies)} {x}, {y}"
        value = self.pure(text, a.dtype, varies, fixed, "%p")
        if self._can_fuse and value.text not in self._products:
            self._products[value.text] = _Product((x, y), *self._place(value))
        return value

    def sum(self, opcode: str, a: Value, b: Value) -> Value:
        """`fadd` or `fsub`, which `finished` may fuse with a product."""
        count, value = self._count, self.binary(opcode, a, b)
        if count != self._count and (a.text in self._products or b.text in self._products):
            kind, suffix = self.type(a.dtype, value.varies), self.suffix(a.dtype, value.varies)
            operands = self.operand(a, value.varies), self.operand(b, value.varies)
            self._sums.append(_Sum(value.text, opcode, kind, suffix, operands, *self._place(value)))
        return value

    def _place(self, newest: Value) -> tuple[str | None, int]:
        return (None, len(self.entry) - 1) if newest.fixed else (self.label, len(self.lines) - 1)

    def finished(self) -> list[str]:
        """The function's lines. A product whose one use is a sum in its block is not rounded."""
        mentions = Counter(_PRODUCT.findall("\n".join(self.entry + self.lines)))
        for own in self._sums:
            for side, name in enumerate(own.operands):
                if mentions[name] == 2 and self._products[name].label == own.label:
                    self._fuse(own, side, self._products[name])
                    break
        return [*self.entry, *self._prologue, "br label %start", *self.lines]

    def _fuse(self, own: _Sum, side: int, product: _Product) -> None:
        lines, kind = self.lines if own.label else self.entry, own.kind
        terms, name = [*product.operands, own.operands[1 - side]], f"llvm.fma.{own.suffix}"
        lines[product.line] = before = ""
        if own.opcode == "fsub":
            negated = 0 if side else 2
            before = f"{own.name}.negated = fneg {kind} {terms[negated]}\n"
            terms[negated] = f"{own.name}.negated"
        self.globals[name] = f"declare {kind} @{name}({kind}, {kind}, {kind})"
        operands = ", ".join(f"{kind} {term}" for term in terms)
        lines[own.line] = f"{before}{own.name} = call {kind} @{name}({operands})"

    def cast(self, opcode: str, a: Value, dtype: np.dtype) -> Value:
        given = self.flags(a, a.varies) if a.dtype == BOOL else self.typed(a)
        text = f"{opcode} {given} to {self.type(dtype, a.varies)}"
        return self.pure(text, dtype, a.varies, a.fixed)

    def select(self, test: Value, a: Value, b: Value) -> Value:
        if test.known is not None or a.text == b.text:
            return a if test.known else b
        varies = test.varies or a.varies or b.varies
        flags = self.flags(test, test.varies)
        text = f"select {flags}, {self.typed(a, varies)}, {self.typed(b, varies)}"
        value = self.pure(text, a.dtype, varies, test.fixed and a.fixed and b.fixed)
        value.unsigned |= a.unsigned and b.unsigned
        return value

    def call(self, name: str, dtype: np.dtype, *args: Value) -> Value:
        """The result of a pure function: one of the C library's, or LLVM's own."""
        varies = any(arg.varies for arg in args)
        returned, types = self.type(dtype, varies), [self.type(a.dtype, varies) for a in args]
        promise = "memory(none) nounwind willreturn"
        self.globals[name] = f"declare {returned} @{name}({', '.join(types)}) {promise}"
        text = f"call {returned} @{name}({', '.join(self.typed(a, varies) for a in args)})"
        return self.pure(text, dtype, varies, all(arg.fixed for arg in args))

    def intrinsic(self, name: str, *args: Value) -> Value:
        suffix = self.suffix(args[0].dtype, any(arg.varies for arg in args))
        return self.call(f"llvm.{name}.{suffix}", args[0].dtype, *args)

    def suffix(self, dtype: np.dtype, varies: bool) -> str:
        element = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else TYPES[dtype]
        return f"v{self.width}{element}" if varies else element

    def lane(self, value: Value, lane: int) -> Value:
        if not value.varies:
            return value
        text = f"extractelement {self.typed(value)}, i32 {lane}"
        return self.pure(text, value.dtype, False, value.fixed)

    def halves(self, value: Value) -> list[Value]:
        if not value.varies:
            return [value, value]
        both, half = f"{self.typed(value)}, {self.type(value.dtype, True)} poison", self.width // 2
        places = [", ".join(f"i32 {first + i}" for i in range(half)) for first in (0, half)]
        texts = [f"shufflevector {both}, <{half} x i32> <{own}>" for own in places]
        return [self.pure(text, value.dtype, True, value.fixed) for text in texts]

    def joined(self, low: Value, high: Value) -> Value:
        places = ", ".join(f"i32 {i}" for i in range(2 * self.width))
        both = f"{self.typed(low)}, {self.typed(high)}"
        text = f"shufflevector {both}, <{2 * self.width} x i32> <{places}>"
        return self.pure(text, low.dtype, True, low.fixed and high.fixed)

    def from_lanes(self, values: Sequence[Value]) -> Value:
        if all(value.known is not None for value in values):
            return Value(f"<{', '.join(map(self.typed, values))}>", values[0].dtype, True, True)
        vector = Value("poison", values[0].dtype, True, True)
        for lane, value in enumerate(values):
            text = f"insertelement {self.typed(vector)}, {self.typed(value)}, i32 {lane}"
            vector = self.pure(text, value.dtype, True, vector.fixed and value.fixed)
        return vector

    def bits(self, mask: Value) -> Value:
        """A mask as a number, with one bit for each lane."""
        if self.lanes == 1:
            return self.cast("zext", mask, INDEX)
        text = f"bitcast {self.flags(mask, True)} to i{self.lanes}"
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

    @contextmanager
    def vectors_of(self, width: int) -> Iterator[None]:
        """Code in which one member's values may be vectors of this many entries."""
        outer = self.width, self.in_vectors
        self.width, self.in_vectors = width, True
        yield
        self.width, self.in_vectors = outer

    @contextmanager
    def in_entry(self) -> Iterator[None]:
        """Code without branches, on fixed values, that runs once for each call."""
        outer, self.lines = self.lines, self.entry
        yield
        self.lines = outer

    @contextmanager
    def in_prologue(self) -> Iterator[None]:
        """Loops that only move fixed memory, and run once for each call."""
        outer = self.lines, self.label, self._seen
        self.lines, self._seen = self._prologue, {}
        self.jump(label := self.name("before"))
        self.start(label)
        yield
        self.lines, self.label, self._seen = outer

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
        varies, head, after = self.in_vectors, self.name("loop"), self.name("done")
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
