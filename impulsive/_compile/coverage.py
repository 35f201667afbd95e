"""Which programs become generated code. The rest run through XLA."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from impulsive._compile.emit import module, scalars  # noqa: F401  (the first loads every rule)
from impulsive._compile.emit.builder import TYPES
from impulsive._compile.emit.function import RULES
from impulsive._compile.program import Block, Op, Var

# Past these sizes XLA's threads and its matrix library are faster than our loops.
_LARGEST_PRODUCT = 2**17  # multiplications in one `dot_general`
_LARGEST_ARITHMETIC = 2**18  # entries in one result
_LARGEST_TABLE = 2**25  # bytes in a constant, which is copied into the code
# With more members, a batch inside a program is better run in lanes and on every core. This many
# are the directions of the largest Jacobian that a search forms unasked, and XLA is slow to start.
_LARGEST_INNER_BATCH = 40


def obstacle_in(program: Block, of_callee: Callable[[Any], str | None]) -> str | None:
    """Why the program cannot become generated code, if it cannot."""
    reason = next(filter(None, (_obstacle(op, of_callee) for op in program.walk())), None)
    return reason or _of_types("an argument or a result", program.ins + program.outs)


def _obstacle(op: Op, of_callee: Callable[[Any], str | None]) -> str | None:
    what = f"the operation `{op.name}`"
    if op.has_effects and op.blocks:
        return None  # one of those inside is the cause
    if op.has_effects or op.name not in RULES:
        sizes = " and ".join(str(var.shape) for var in op.ins[:2] if var.size > 1)
        return f"There is no generated code for {what}{f', on shapes {sizes}' if sizes else ''}."
    results = [var for block in op.blocks for var in block.outs]
    if reason := _of_types(what, op.ins + op.outs + results):
        return reason
    if op.name == "impulsive_kernel":
        if (op.params["members"] or 0) > _LARGEST_INNER_BATCH:
            return "A batch of solves is run on every core."
        return of_callee(op.params["instance"])
    if _is_large(op):
        return f"XLA is faster for {what}, on arrays of this size."
    if _is_special(op):
        return f"There is no generated code for {what}, with these options."
    return None


def _of_types(what: str, variables: list[Var]) -> str | None:
    for var in variables:
        if not isinstance(var.dtype, np.dtype) or var.dtype not in TYPES:
            return f"There is no generated code for {what}, of type {var.dtype}."
        if var.constant is not None and var.size * var.dtype.itemsize > _LARGEST_TABLE:
            return f"A constant in {what} is too large to copy into generated code."
    return None


def _is_large(op: Op) -> bool:
    if op.name == "dot_general":
        inner = op.params["dimension_numbers"][0][0]
        return op.outs[0].size * math.prod(op.ins[0].shape[a] for a in inner) > _LARGEST_PRODUCT
    is_arithmetic = op.name in scalars.RULES and op.name not in ("select_n", "convert_element_type")
    return is_arithmetic and op.outs[0].size > _LARGEST_ARITHMETIC


def _is_special(op: Op) -> bool:
    """An operation with a result of its own type, or a tolerance, is XLA's to define."""
    if op.name == "bitcast_convert_type":
        return op.ins[0].dtype.itemsize != op.outs[0].dtype.itemsize
    has_tolerance = hasattr(op.params.get("accuracy"), "ulps")
    return op.name in scalars.RULES and (has_tolerance or op.params.get("out_dtype") is not None)
