"""Which programs become generated code. The rest run through XLA."""

import math

import numpy as np

from impulsive._compile.emit import arrays, function, scalars  # noqa: F401  (it loads every rule)
from impulsive._compile.emit.builder import TYPES
from impulsive._compile.program import Block, Op

# Past these sizes XLA's threads and its matrix library are faster than our loops.
_LARGEST_PRODUCT = 2**17  # multiplications in one `dot_general`
_LARGEST_ARITHMETIC = 2**18  # entries in one result
_LARGEST_TABLE = 2**20  # bytes in a constant, which is copied into the code
# From this many members on, a batch inside a program is better run in lanes and on every core.
_LARGEST_INNER_BATCH = 32


def is_covered(program: Block) -> bool:
    edges = program.ins + program.outs
    return all(map(_has_plain_type, edges)) and all(map(_is_covered, program.walk()))


def _has_plain_type(var: object) -> bool:
    dtype, constant = getattr(var, "dtype", None), getattr(var, "constant", None)
    if not isinstance(dtype, np.dtype) or dtype not in TYPES:
        return False
    return constant is None or np.size(constant) * dtype.itemsize <= _LARGEST_TABLE


def _is_covered(op: Op) -> bool:
    results = [var for block in op.blocks for var in block.outs]
    if op.has_effects or not all(map(_has_plain_type, op.ins + op.outs + results)):
        return False
    if op.name == "impulsive_kernel":
        few = (op.params["members"] or 0) < _LARGEST_INNER_BATCH
        return few and op.params["instance"].is_generated
    if op.name == "dot_general":
        inner = op.params["dimension_numbers"][0][0]
        return op.outs[0].size * math.prod(op.ins[0].shape[a] for a in inner) <= _LARGEST_PRODUCT
    if op.name == "bitcast_convert_type":
        return op.ins[0].dtype.itemsize == op.outs[0].dtype.itemsize
    if op.name in scalars.RULES:
        # An operation with a result of its own type, or a chosen accuracy, is XLA's to define.
        special = op.params.get("accuracy") is not None or op.params.get("out_dtype") is not None
        moves = op.name in ("select_n", "convert_element_type")
        return not special and (moves or op.outs[0].size <= _LARGEST_ARITHMETIC)
    return op.name in arrays.RULES
