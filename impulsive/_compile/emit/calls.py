"""Calls: to a part of the program that is written once, to other generated code, and to LAPACK."""

import numpy as np

from impulsive._compile.emit.arrays import row
from impulsive._compile.emit.builder import INDEX, POINTER, Value, constant
from impulsive._compile.emit.function import Function, rule
from impulsive._compile.emit.loops import for_each
from impulsive._compile.emit.positions import affine, as_value
from impulsive._compile.emit.scalars import sub
from impulsive._compile.emit.tensors import Buffer, Stored, Tensor, Unrolled, moved
from impulsive._compile.program import Block, Op


@rule("impulsive_fallback")
def _no_fallback(f: Function, op: Op) -> Tensor:
    return Unrolled(f.b, (), op.outs[0].dtype, [constant(0, op.outs[0].dtype)])


@rule("call")
def _call_routine(f: Function, op: Op, *operands: Tensor) -> list[Tensor]:
    b, (block,) = f.b, op.blocks
    results = [f.allocate(out.shape, out.dtype) for out in op.outs]
    buffers = [x.buffer for x in [*map(f.readable, operands), *results]]
    key = block, *[(buffer.interleaved, buffer.base.varies) for buffer in buffers]
    if key not in f.unit.routines:
        f.unit.routines[key] = _routine(Function(f.unit, f.depth), block, buffers)
    common = "ptr %scratch, ptr %worker, i64 %first, i64 %last", b.typed(b.bits(b.mask))
    given = ", ".join([*common, *(b.typed(buffer.base) for buffer in buffers)])
    f.stop_if(f"call i32 @{f.unit.routines[key]}({given})")
    return list(results)


def _routine(f: Function, block: Block, like: list[Buffer]) -> str:
    """Write a function that takes the memory of each operand and result, and return its name."""
    arrays, parameters = [], []
    for i, (var, buffer) in enumerate(zip(block.ins + block.outs, like, strict=True)):
        # Not fixed, or all that follows from it would be computed in branches that are not taken.
        base, is_result = Value(f"%array{i}", POINTER, buffer.base.varies), i >= len(block.ins)
        own = Buffer(base, var.dtype, buffer.interleaved, scratch=is_result)
        arrays.append(Stored(f.b, var.shape, own))
        parameters.append(f.b.typed(base).replace("ptr %", "ptr noalias %"))
    results = f.run(block, [f.as_operand(x) for x in arrays[: len(block.ins)]])
    for target, result in zip(arrays[len(block.ins) :], results, strict=True):
        f.write_result(target, result)
    return f.define(f"routine{len(f.unit.functions)}", "internal", parameters)


@rule("impulsive_kernel")
def _call_kernel(f: Function, op: Op, *operands: Tensor) -> list[Tensor]:
    b, members = f.b, op.params["members"]
    code = op.params["instance"].code(b.lanes)
    number = f.unit.callees.setdefault(code, len(f.unit.callees) + 1)
    last = sub(b, f.last, f.first)

    def call(operands: list[Tensor], outs: list[Tensor]) -> list[Stored]:
        given = [f.apart(x) for x in operands]
        results = [f.allocate_apart(out.shape, out.dtype) for out in outs]
        places = [x for x in given + results if x[0].size]
        slots, arena = f.reserve(16 * len(places)), f.reserve(code.scratch)
        for i, (_, start, stride) in enumerate(places):
            for offset, value in (16 * i, start), (16 * i + 8, stride):
                address = moved(b, slots, "i8", constant(offset, INDEX))
                b.lines.append(f"store {b.typed(value)}, ptr {address.text}")
        # Its function is looked up at each call, for an optimised one may have replaced it.
        place = f"getelementptr (ptr, ptr @layouts, i64 {number})"
        layout = b.impure(f"load ptr, ptr {place}", POINTER, False)
        function = b.impure(f"load atomic ptr, ptr {layout.text} acquire, align 8", POINTER, False)
        head = f"ptr {arena.text}, ptr %worker, i64 0, {b.typed(last)}, {b.typed(b.bits(b.mask))}"
        f.stop_if(f"call i32 {function.text}({head}, ptr {slots.text})")
        return [result[0] for result in results]

    if members is None:
        return list(call(list(operands), op.outs))  # type: ignore[arg-type]
    wholes = [f.allocate(out.shape, out.dtype) for out in op.outs]
    pairs = list(zip(map(f.cheap, operands), op.params["batched"], strict=True))

    def one(i: Value) -> tuple[()]:
        own = [row(x, 0, i) if batched else x for x, batched in pairs]
        for whole, x in zip(wholes, call(own, [row(w, 0, i) for w in wholes]), strict=True):
            for_each(b, x.shape, lambda at, w=whole, x=x: w.put([i, *at], x.at(at)))  # type: ignore[misc]
        return ()

    if members:
        b.repeat(members, one)
    return list(wholes)


@rule("impulsive_eigenvalues")
def _eigenvalues(f: Function, op: Op, matrix: Tensor) -> list[Tensor]:
    """LAPACK's geev for each lane. The matrix is finite, and its transpose will do."""
    b, size, dtype = f.b, matrix.shape[0], matrix.dtype
    name = "lapack.dgeev" if dtype.itemsize == 8 else "lapack.sgeev"
    b.globals[name] = f"declare void @{name}({', '.join(['ptr'] * 14)})"
    copy, real, imaginary = (f.allocate_apart(s, dtype) for s in (matrix.shape, (size,), (size,)))
    copy[0].fill(matrix)
    room = 8 * size + 8
    work, numbers = f.reserve(8 * room), f.reserve(32)
    settings = Buffer(numbers, np.dtype(np.int32), False, True)
    for i, number in enumerate([ord("N"), size, 1, room]):
        settings.store(b, i, constant(number, settings.dtype))
    no, n, one, length, info = (moved(b, numbers, "i32", constant(i, INDEX)) for i in range(5))

    def one_lane(lane: Value) -> tuple[()]:
        a, re, im = (
            moved(b, start, "i8", as_value(b, affine(b, lane, stride.known)))
            for _, start, stride in (copy, real, imaginary)
        )
        args = no, no, n, a, n, re, im, work, one, work, one, work, length, info
        b.lines.append(f"call void @{name}({', '.join(map(b.typed, args))})")
        return ()

    b.repeat(b.lanes, one_lane)
    return [real[0], imaginary[0]]
