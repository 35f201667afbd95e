"""A whole program as one LLVM module.

Its function takes `slots`, a pointer and a stride in bytes for each argument and result that is not
empty; scratch memory; the `worker` that `runtime.ll` polls; the first and last member to compute;
and a bit for each lane that matters, which none past the last does. It returns 1 if told to stop.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from impulsive._compile.emit import (  # noqa: F401  (they add rules)
    arrays,
    calls,
    control,
    packs,
    reductions,
    scalars,
)
from impulsive._compile.emit.builder import BOOL, INDEX, POINTER, TRUE, Builder, Value, constant
from impulsive._compile.emit.tensors import (
    SMALL,
    Buffer,
    Shape,
    Stored,
    Tensor,
    Unrolled,
    lane_numbers,
    moved,
    of_constant,
    unrolled,
)
from impulsive._compile.program import Block, Var
from impulsive._compile.sums import without_zeros

NAME = "impulsive_function"  # until the text's own hash replaces it

_LONGEST_FUSION = 40  # operations for each entry; it bounds the recursion in Python
_ALIGNMENT = 64
_FEW_REGISTERS = 3
_READ_WHOLE = frozenset(
    ["impulsive_kernel", "dynamic_update_slice", "concatenate", "stack", "copy"]
)

# An array laid out as a caller's is: the tensor, where lane 0 starts, and the stride to lane 1.
Apart = tuple[Stored, Value, Value]


class Module(NamedTuple):
    text: str
    imports: dict[str, int]
    scratch: int  # bytes
    has_array_loops: bool
    callees: list[Any]


class Function:
    """What the rules share: the builder, and the memory."""

    def __init__(self, lanes: int) -> None:
        self.b, self.scratch = Builder(lanes), 0
        self.first, self.last = (Value(name, INDEX, False, True) for name in ("%first", "%last"))
        self.callees: list[Any] = []  # code that must live as long as this does
        self._homes: dict[Buffer, int] = {}  # the line of the entry block that places each buffer
        self._arguments: dict[Buffer, tuple[Value, Value]] = {}

    def run(self, block: Block, operands: Sequence[Tensor]) -> list[Tensor]:
        """Write a block's code, and return its results."""
        block = without_zeros(block)
        uses = Counter(var for op in block.ops for var in op.ins) + Counter(block.outs)
        known: dict[Var, Tensor] = {}

        def define(variables: Sequence[Var], tensors: Sequence[Tensor]) -> None:
            for var, tensor in zip(variables, tensors, strict=True):
                if uses[var]:
                    known[var] = tensor = self.settled(tensor, shared=uses[var] > 1)
                    self.hold([tensor], uses[var])

        def take(var: Var) -> Tensor:
            if var.constant is not None:
                return of_constant(self.b, np.asarray(var.constant, var.dtype))
            self.hold([known[var]], -1)
            return known[var]

        define(block.ins, operands)
        for op in block.ops:
            operands = [take(var) for var in op.ins]
            if not op.blocks and any(var.size > SMALL for var in op.ins + op.outs):
                operands = [self.indexable(x, op.name) for x in operands]
            if not any(var.size for var in op.outs):
                found: Any = [Unrolled(self.b, var.shape, var.dtype, []) for var in op.outs]
            else:
                found = arrays.RULES.get(op.name, arrays.elementwise)(self, op, *operands)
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
        base = Value(self.b.name(), POINTER, False, True)
        self.b.entry.append(f"{base.text} = getelementptr i8, ptr %scratch, i64 {self.scratch}")
        self.scratch += -(-size // _ALIGNMENT) * _ALIGNMENT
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
            base = moved(b, start, "i8", scalars.mul(b, lane_numbers(b), constant(size, INDEX)))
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
        if self.b.lanes == 1 and isinstance(x, Stored) and x.buffer in self._homes:
            # The result is built where the caller wants it, so a long table is never copied.
            text = f"{x.buffer.base.text} = getelementptr i8, ptr {target.buffer.base.text}, i64 0"
            self.b.entry[self._homes.pop(x.buffer)] = text
        else:
            target.fill(x, self.b.mask)


def module_of(program: Block, lanes: int) -> Module:
    f = Function(lanes)
    b, members = f.b, f.first
    if lanes > 1:
        members = scalars.add(b, members, lane_numbers(b))
        members = scalars.minimum(b, members, f.last)
        flags = b.pure(f"trunc i64 %lanes to i{lanes}", INDEX, False, True)
        b.mask = b.pure(f"bitcast i{lanes} {flags.text} to <{lanes} x i1>", BOOL, True, True)
    filled = [var for var in program.ins + program.outs if var.size]
    slots = iter([f.slot(number, var, members) for number, var in enumerate(filled)])
    operands: list[Tensor] = []
    for var in program.ins:
        x = next(slots) if var.size else Unrolled(b, var.shape, var.dtype, [])
        operands.append(unrolled(b, x, x) if 0 < var.size <= SMALL else x)  # type: ignore[arg-type]
    for result in f.run(program, operands):
        if result.size:
            f.write_result(next(slots), result)

    sizes = [size for var in filled for size in (var.size, var.size * var.dtype.itemsize)]
    given = sum(var.size > 0 for var in program.ins)
    numbers = [lanes, f.scratch, given, len(filled), *sizes]
    fields = ", ".join(["ptr"] + ["i64"] * len(numbers))
    head = f"""
@{NAME}.layout = constant {{{fields}}} {{ptr @{NAME}, {", ".join(f"i64 {n}" for n in numbers)}}}
declare i32 @impulsive_poll(ptr) cold
declare ptr @impulsive_handle(ptr, ptr)
define ptr @{NAME}.handler(ptr %frame) {{
%error = call ptr @impulsive_handle(ptr %frame, ptr @{NAME}.layout)
ret ptr %error
}}
define i32 @{NAME}(ptr noalias %slots, ptr noalias align {_ALIGNMENT} %scratch, ptr noalias %worker,
                   i64 %first, i64 %last, i64 %lanes) #0 {{"""
    tail = f"""ret i32 0
stop:
ret i32 1
}}
attributes #0 = {{nounwind "min-legal-vector-width"="{64 * lanes}"}}
!0 = !{{!"branch_weights", i32 1, i32 100000}}"""
    if b.variants:  # or LLVM would drop these declarations before it vectorises
        listed = f"[{len(b.variants)} x ptr] [{', '.join(f'ptr @{n}' for n in b.variants)}]"
        head = f'@llvm.compiler.used = appending global {listed}, section "llvm.metadata"{head}'
    lines = [*b.globals.values(), head, *b.entry, "br label %start", *b.lines, tail]
    return Module("\n".join(lines), b.imports, f.scratch, b.has_array_loops, f.callees)
