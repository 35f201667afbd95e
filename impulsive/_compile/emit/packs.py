"""Sums and products of one member's small arrays, with each array in a vector register.

Moving numbers into and out of a vector takes longer than an operation saves. So only arrays that
`program.packed` has marked start out that way, and only arithmetic among them stays so.
"""

from typing import Any

from impulsive._compile.emit import arrays, scalars
from impulsive._compile.emit.builder import Builder, Value
from impulsive._compile.emit.function import Function, rule
from impulsive._compile.emit.loops import indices
from impulsive._compile.emit.tensors import Tensor, Unrolled
from impulsive._compile.program import PACKED, SMALL, Op

_FEWEST = 3  # numbers; a pair is quicker apart


class Pack(Unrolled):
    """An array in one vector. An entry is taken out where it is needed."""

    def __init__(self, b: Builder, like: Any, vector: Value) -> None:
        self.shape, self.dtype, self.size = like.shape, like.dtype, like.size
        self.b, self.vector, self.home = b, vector, None

    @property
    def items(self) -> list[Value]:  # type: ignore[override]
        with self.b.vectors_of(self.size):
            return [self.b.lane(self.vector, i) for i in range(self.size)]


@rule("name")
def _named(f: Function, op: Op, x: Tensor) -> Tensor:
    fits = f.b.lanes == 1 and _FEWEST <= x.size <= SMALL and x.dtype.kind == "f"
    if op.params["name"] != PACKED or not fits:
        return x
    items = [x.at(index) for index in indices(x.shape)]
    with f.b.vectors_of(x.size):
        return Pack(f.b, x, f.b.from_lanes(items))


@rule("add", "mul")
def _arithmetic(f: Function, op: Op, *xs: Tensor) -> Tensor:
    if Pack not in map(type, xs):
        return arrays.elementwise(f, op, *xs)
    b, (out,) = f.b, op.outs
    is_whole = [isinstance(x, Pack) and x.shape == out.shape for x in xs]
    if not all(w or x.size == 1 for w, x in zip(is_whole, xs, strict=True)):
        return arrays.elementwise(f, op, *xs)
    values = [x.vector if isinstance(x, Pack) else arrays.only_entry(x) for x in xs]
    with b.vectors_of(out.size):
        return Pack(b, out, scalars.RULES[op.name](b, *values))
