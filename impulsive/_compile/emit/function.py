"""One LLVM function while it is written: its blocks of operations, and its memory.

Each takes scratch memory; the `worker` that `runtime.ll` polls; the first and last member to
compute; and a bit for each lane that matters, which none past the last does. It returns 1 if it was
told to stop.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from impulsive._compile.emit import scalars
from impulsive._compile.emit.builder import INDEX, POINTER, TRUE, Builder, Value, constant
from impulsive._compile.emit.loops import Shape, each, padded
from impulsive._compile.emit.positions import clipped, lane_numbers
from impulsive._compile.emit.tensors import (
    Buffer,
    Stored,
    Tensor,
    Unrolled,
    moved,
    of_constant,
    unrolled,
)
from impulsive._compile.program import SMALL, Block, Var
from impulsive._compile.sums import without_zeros

# A rule takes the function, an operation and its operands, and returns its results.
RULES: dict[str, Callable[..., Any]] = {}

_LONGEST_FUSION = 40  # operations for each entry; it bounds the recursion in Python
_ALIGNMENT = 64
_FEW_REGISTERS = 3
_READ_WHOLE = frozenset(
    ["impulsive_kernel", "dynamic_update_slice", "concatenate", "stack", "copy"]
)

# An array laid out as a caller's is: the tensor, where lane 0 starts, and the stride to lane 1.
Apart = tuple[Stored, Value, Value]


def rule(*names: str) -> Callable[[Any], Any]:
    return lambda function: RULES.update(dict.fromkeys(names, function)) or function


@dataclass
class Unit:
    """What the functions of one module share."""

    lanes: int
    scratch: int = 0  # bytes
    declarations: dict[str, str] = field(default_factory=dict)
    functions: list[str] = field(default_factory=list)
    routines: dict[Hashable, str] = field(default_factory=dict)  # their names
    callees: dict[Any, int] = field(default_factory=dict)  # other code, and its place in @layouts


class Function:
    """What the rules share: the builder, and the memory."""

    def __init__(self, unit: Unit, depth: int = 0) -> None:
        self.unit, lanes = unit, unit.lanes
        self.b = b = Builder(lanes, unit.declarations)
        self.first, self.last = (Value(name, INDEX, False, True) for name in ("%first", "%last"))
        self.depth = depth  # of the loops around the code being written
        self._homes: dict[Buffer, int] = {}  # the line of the entry block that places each buffer
        self._arguments: dict[Buffer, tuple[Value, Value]] = {}
        self._fixed: dict[Hashable, Stored] = {}
        if lanes > 1:
            flags = b.pure(f"trunc i64 %lanes to i{lanes}", INDEX, False, True)
            b.mask = b.mask_of(f"bitcast i{lanes} {flags.text} to <{lanes} x i1>", True, True)

    def define(self, name: str, linkage: str, parameters: list[str]) -> str:
        """Add the finished function to its module. `parameters` follow those that all take."""
        scratch = f"ptr noalias align {_ALIGNMENT} %scratch"
        common = scratch, "ptr noalias %worker", "i64 %first", "i64 %last", "i64 %lanes"
        head = f"define {linkage} i32 @{name}({', '.join([*common, *parameters])}) #0 {{"
        lines = head, *self.b.finished(), "ret i32 0", "stop:", "ret i32 1", "}"
        self.unit.functions.append("\n".join(lines))
        return name

    def run(self, block: Block, operands: Sequence[Tensor]) -> list[Tensor]:
        """Write a block's code, and return its results."""
        block = without_zeros(block)
        uses = Counter([var for op in block.ops for var in op.ins] + block.outs)
        known: dict[Var, Tensor] = {}

        def define(variables: Sequence[Var], tensors: Sequence[Tensor]) -> None:
            for var, tensor in zip(variables, tensors, strict=True):
                if isinstance(tensor, Unrolled) and tensor.size <= SMALL:  # as nearly all are
                    known[var] = tensor
                elif uses[var]:
                    known[var] = tensor = self.settled(tensor, shared=uses[var] > 1)
                    self.hold([tensor], uses[var])

        def take(var: Var) -> Tensor:
            if var.constant is not None:
                return of_constant(self.b, np.asarray(var.constant, var.dtype))
            if (tensor := known[var]).reads:
                self.hold([tensor], -1)
            return tensor

        define(block.ins, operands)
        for op in block.ops:
            operands, sizes = list(map(take, op.ins)), [var.size for var in op.ins + op.outs]
            if not op.blocks and max(sizes, default=0) > SMALL:
                operands = [self.indexable(x, op.name) for x in operands]
            if not any(sizes[len(op.ins) :]):
                found: Any = [Unrolled(self.b, var.shape, var.dtype, []) for var in op.outs]
            else:
                found = RULES[op.name](self, op, *operands)
            define(op.outs, [found] if isinstance(found, Tensor) else found)
        return [take(var) for var in block.outs]

    def settled(self, x: Tensor, shared: bool = True) -> Tensor:
        """`x` in registers if it is small, and in memory if that saves work."""
        if x.size <= SMALL:
            return x if isinstance(x, Unrolled) else unrolled(self.b, x)
        return self.cheap(x) if shared or x.work > _LONGEST_FUSION else x

    def cheap(self, x: Tensor) -> Tensor:
        """`x`, such that reading an entry many times repeats no arithmetic."""
        return self.stored(x) if x.work else x

    def indexable(self, x: Tensor, reader: str) -> Tensor:
        """`x` in memory if a loop may read it, for a register is found by testing every index."""
        is_read_whole = reader in _READ_WHOLE or x.size <= _FEW_REGISTERS
        return x if is_read_whole or getattr(x, "home", True) else self.stored(x)

    def stored(self, x: Tensor) -> Stored:
        return x if isinstance(x, Stored) else self.allocate(x.shape, x.dtype).fill(x)

    def readable(self, x: Tensor) -> Stored:
        """`x` in memory that another function may read. What is fixed is stored only once."""
        if not isinstance(x, Unrolled):
            return self.stored(x)
        if x.home is not None and not x.home.buffer.base.varies:
            return x.home
        items = x.items
        if not all(item.fixed for item in items):
            return self.stored(x)
        if (key := (x.dtype, *[item.text for item in items])) not in self._fixed:
            with self.b.in_entry():
                self._fixed[key] = self.stored(x)
            self._homes.pop(self._fixed[key].buffer)
        return self._fixed[key]

    def by_columns(self, x: Stored) -> Stored:
        """The transpose of a fixed matrix, made once, with each row padded to whole vectors."""
        if (key := (x.buffer, x.shape)) not in self._fixed:
            rows, columns = x.shape
            self._fixed[key] = copy = self.allocate((columns, padded(rows)), x.dtype)
            self._homes.pop(copy.buffer)
            within = lambda i: clipped(self.b, i, rows - 1)
            with self.b.in_prologue():
                each(self.b, copy.shape, lambda i: copy.put(i, x.at([within(i[1]), i[0]])))
        return self._fixed[key]

    def as_operand(self, x: Stored) -> Tensor:
        """An array that the caller holds."""
        return unrolled(self.b, x, x) if x.size <= SMALL else x

    def hold(self, tensors: Iterable[Tensor], count: int) -> None:
        for tensor in tensors:
            for buffer in tensor.reads:
                buffer.readers += count

    def is_spare(self, x: Tensor, others: Iterable[Tensor]) -> bool:
        """Whether the memory of `x` may be overwritten, while `others` are still read."""
        if not isinstance(x, Stored) or not x.buffer.scratch or x.buffer.readers:
            return False
        return not any(x.buffer in other.reads for other in others)

    def editable(self, x: Tensor, others: Iterable[Tensor], in_memory: bool = False) -> Any:
        """An array like `x` to `put` entries in, and the lanes that may be changed."""
        if x.size <= SMALL and not in_memory:
            return unrolled(self.b, x), TRUE
        if self.is_spare(x, others):
            return x, self.b.mask
        return self.allocate(x.shape, x.dtype).fill(x), TRUE

    def blank(self, var: Var) -> Any:
        if var.size > SMALL:
            return self.allocate(var.shape, var.dtype)
        return Unrolled(self.b, var.shape, var.dtype, [constant(0, var.dtype)] * var.size)

    def reserve(self, size: int) -> Value:
        """A place of `size` bytes in the scratch memory."""
        base, unit = Value(self.b.name(), POINTER, False, True), self.unit
        self.b.entry.append(f"{base.text} = getelementptr i8, ptr %scratch, i64 {unit.scratch}")
        unit.scratch += -(-size // _ALIGNMENT) * _ALIGNMENT
        return base

    def allocate(self, shape: Shape, dtype: np.dtype) -> Stored:
        base = self.reserve(math.prod(shape) * dtype.itemsize * self.b.lanes)
        buffer = Buffer(base, dtype, interleaved=self.b.lanes > 1, scratch=True)
        self._homes[buffer] = len(self.b.entry) - 1
        return Stored(self.b, shape, buffer)

    def allocate_apart(self, shape: Shape, dtype: np.dtype) -> Apart:
        b, size = self.b, math.prod(shape) * dtype.itemsize
        base = start = self.reserve(size * b.lanes)
        if b.lanes > 1:
            base = moved(b, start, "i8", lane_numbers(b, size))
        return Stored(b, shape, Buffer(base, dtype, False, True)), start, constant(size, INDEX)

    def apart(self, x: Tensor) -> Apart:
        """`x` laid out as an argument. A large one that is so already is not copied."""
        if isinstance(x, Stored) and x.buffer in self._arguments:
            return x, *self._arguments[x.buffer]
        if isinstance(x, Stored) and not (x.buffer.interleaved or x.buffer.base.varies):
            return x, x.buffer.base, constant(0, INDEX)
        copy = self.allocate_apart(x.shape, x.dtype)
        copy[0].fill(x)
        return copy

    def tick(self, work: int) -> None:
        """Count `work` off the worker's allowance, and poll once that is spent."""
        b, poll, onward = self.b, self.b.name("poll"), self.b.name("on")
        left = b.impure("load i64, ptr %worker", INDEX, False)
        left = scalars.sub(b, left, constant(max(work, 1), INDEX))
        b.lines.append(f"store i64 {left.text}, ptr %worker")
        b.branch(scalars.compare("lt", b, left, constant(0, INDEX)), poll, onward, ", !prof !0")
        b.start(poll)
        with b.region():
            self.stop_if("call i32 @impulsive_poll(ptr %worker)")
        b.jump(onward)
        b.start(onward)

    def stop_if(self, call: str) -> None:
        b, onward = self.b, self.b.name("on")
        status = b.impure(call, np.dtype(np.int32), False)
        stopped = scalars.compare("ne", b, status, constant(0, status.dtype))
        b.branch(stopped, "stop", onward, ", !prof !0")
        b.start(onward)

    def slot(self, number: int, var: Var, members: Value) -> Stored:
        """The caller's memory for an argument or a result."""
        b, slots = self.b, Value("%slots", POINTER, False, True)
        first, second = (moved(b, slots, "i64", constant(2 * number + i, INDEX)) for i in (0, 1))
        start = b.pure(f"load ptr, ptr {first.text}", POINTER, False, True)
        stride = b.pure(f"load i64, ptr {second.text}", INDEX, False, True)
        shifted = lambda member: moved(b, start, "i8", scalars.mul(b, member, stride))
        buffer = Buffer(shifted(members), var.dtype, False, False)
        self._arguments[buffer] = shifted(self.first), stride
        return Stored(b, var.shape, buffer)

    def write_result(self, target: Stored, x: Tensor) -> None:
        is_alike = self.b.lanes == 1 or target.buffer.interleaved
        if is_alike and isinstance(x, Stored) and x.buffer in self._homes:
            # The result is built where the caller wants it, so a long table is never copied.
            text = f"{x.buffer.base.text} = getelementptr i8, ptr {target.buffer.base.text}, i64 0"
            self.b.entry[self._homes.pop(x.buffer)] = text
        else:
            target.fill(x, TRUE if is_alike else self.b.mask)
