"""A whole program as one LLVM module.

It defines `run`, which also takes a pointer and a stride in bytes for each argument and result that
is not empty; `handler`, for XLA; and `layouts`, which is filled in once it is linked: the module's
own layout, as `runtime.ll` describes it, and then those of the code that it calls.
"""

from typing import Any

from impulsive._compile.emit import arrays, calls, control, packs, reductions, scalars  # noqa: F401
from impulsive._compile.emit.builder import WIDE_STRIP
from impulsive._compile.emit.function import Function, Unit
from impulsive._compile.emit.positions import lane_numbers
from impulsive._compile.emit.tensors import Tensor, Unrolled
from impulsive._compile.program import Block
from impulsive._compile.running.code import Module

_AROUND = """
@layouts = dso_local global [{count} x ptr] zeroinitializer
declare i32 @impulsive_poll(ptr) cold
declare ptr @impulsive_handle(ptr, ptr)
define ptr @handler(ptr %frame) nounwind {{
%layout = load ptr, ptr @layouts
%error = call ptr @impulsive_handle(ptr %frame, ptr %layout)
ret ptr %error
}}
attributes #0 = {{noinline nounwind "min-legal-vector-width"="{bits}"}}
!0 = !{{!"branch_weights", i32 1, i32 100000}}"""


def module_of(program: Block, lanes: int) -> tuple[Module, list[Any]]:
    """The module, and the code that it calls."""
    f = Function(unit := Unit(lanes))
    b, members = f.b, f.first
    if lanes > 1:
        members = scalars.minimum(b, scalars.add(b, members, lane_numbers(b)), f.last)
    filled = [var for var in program.ins + program.outs if var.size]
    slots = iter([f.slot(number, var, members) for number, var in enumerate(filled)])
    operands: list[Tensor] = [
        f.as_operand(next(slots)) if var.size else Unrolled(b, var.shape, var.dtype, [])
        for var in program.ins
    ]
    for result in f.run(program, operands):
        if result.size:
            f.write_result(next(slots), result)
    f.define("run", "", ["ptr noalias %slots"])

    around = _AROUND.format(
        count=1 + len(unit.callees), bits=64 * (lanes if lanes > 1 else WIDE_STRIP)
    )
    sizes = [size for var in filled for size in (var.size, var.size * var.dtype.itemsize)]
    return Module(
        text="\n".join([*unit.declarations.values(), *unit.functions, around]),
        imports=tuple(name for name in unit.declarations if not name.startswith(("llvm", "table"))),
        callees=tuple(code.name for code in unit.callees),
        lanes=lanes,
        scratch=unit.scratch,
        given=sum(var.size > 0 for var in program.ins),
        sizes=tuple(sizes),
        lines=tuple(text.count("\n") for text in unit.functions),
    ), list(unit.callees)
