"""Calls out of generated code: to other generated code, and to LAPACK."""

import ctypes
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from impulsive._compile.emit.arrays import row, rule
from impulsive._compile.emit.builder import BOOL, INDEX, TRUE, Value, constant
from impulsive._compile.emit.scalars import affine, as_value, sub
from impulsive._compile.emit.tensors import Buffer, Stored, Tensor, Unrolled, for_each, moved
from impulsive._compile.program import Op

if TYPE_CHECKING:
    from impulsive._compile.emit.function import Function

SIGNATURE = "ptr, ptr, ptr, i64, i64, i64"


@rule("impulsive_is_generated")
def _is_generated(f: "Function", op: Op) -> Tensor:
    return Unrolled(f.b, (), BOOL, [TRUE])


@rule("impulsive_kernel")
def _call(f: "Function", op: Op, *operands: Tensor) -> list[Tensor]:
    b, members = f.b, op.params["members"]
    code = op.params["instance"].code(b.lanes)
    b.imports[code.name] = code.address
    b.globals[code.name] = f"declare i32 @{code.name}({SIGNATURE})"
    f.callees.append(code)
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
        lanes = f"i64 0, {b.typed(last)}, {b.typed(b.bits(b.mask))}"
        f.stop_if(
            f"call i32 @{code.name}(ptr {slots.text}, ptr {arena.text}, ptr %worker, {lanes})"
        )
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


@cache
def _lapack(name: str) -> int:
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    text, pointer, thing = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    name_of = ctypes.PYFUNCTYPE(text, thing)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(pointer, thing, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return address_of(capsule, name_of(capsule))


@rule("impulsive_eigenvalues")
def _eigenvalues(f: "Function", op: Op, matrix: Tensor) -> list[Tensor]:
    """LAPACK's geev for each lane. The matrix is finite, and its transpose will do."""
    b, size, dtype = f.b, matrix.shape[0], matrix.dtype
    name = "dgeev" if dtype.itemsize == 8 else "sgeev"
    b.imports[name] = _lapack(name)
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
            moved(b, start, "i8", as_value(affine(b, lane, stride.known)))
            for _, start, stride in (copy, real, imaginary)
        )
        args = no, no, n, a, n, re, im, work, one, work, one, work, length, info
        b.lines.append(f"call void @{name}({', '.join(map(b.typed, args))})")
        return ()

    b.repeat(b.lanes, one_lane)
    return [real[0], imaginary[0]]
