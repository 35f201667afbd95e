"""Sums and products of one member's small arrays, with each array in a vector register.

Moving numbers into and out of a vector takes longer than an operation saves. So only arrays that
`program.packed` has marked start out that way, and only arithmetic among them stays so.
"""

from typing import TYPE_CHECKING, Any

from impulsive._compile.emit import arrays
from impulsive._compile.emit.builder import TYPES, Builder, Value
from impulsive._compile.emit.tensors import SMALL, Tensor, Unrolled, indices
from impulsive._compile.program import PACKED, Op

if TYPE_CHECKING:
    from impulsive._compile.emit.function import Function

_FEWEST = 3  # numbers; a pair is quicker apart


class Pack(Unrolled):
    """An array in one vector. An entry is taken out where it is needed."""

    def __init__(self, b: Builder, like: Any, vector: Value) -> None:
        Tensor.__init__(self, like.shape, like.dtype, self._at)
        self.b, self.vector, self.home = b, vector, None

    @property
    def items(self) -> list[Value]:  # type: ignore[override]
        text = f"extractelement {_type(self)} {self.vector.text}, i32"
        fixed = self.vector.fixed
        return [self.b.pure(f"{text} {i}", self.dtype, False, fixed) for i in range(self.size)]


def _type(like: Any) -> str:
    return f"<{like.size} x {TYPES[like.dtype]}>"


def _vector(b: Builder, like: Any, items: list[Value]) -> Value:
    if all(item.known is not None for item in items):
        return Value(f"<{', '.join(map(b.typed, items))}>", like.dtype, False, True)
    vector = Value("poison", like.dtype, False, True)
    for i, item in enumerate(items):
        text = f"insertelement {_type(like)} {vector.text}, {b.typed(item)}, i32 {i}"
        vector = b.pure(text, like.dtype, False, vector.fixed and item.fixed)
    return vector


@arrays.rule("name")
def _named(f: "Function", op: Op, x: Tensor) -> Tensor:
    fits = f.b.lanes == 1 and _FEWEST <= x.size <= SMALL and x.dtype.kind == "f"
    if op.params["name"] != PACKED or not fits:
        return x
    return Pack(f.b, x, _vector(f.b, x, [x.at(index) for index in indices(x.shape)]))


@arrays.rule("add", "mul")
def _arithmetic(f: "Function", op: Op, *xs: Tensor) -> Tensor:
    b, (out,) = f.b, op.outs
    is_whole = [isinstance(x, Pack) and x.shape == out.shape for x in xs]
    if not any(is_whole) or not all(w or x.size == 1 for w, x in zip(is_whole, xs, strict=True)):
        return arrays.elementwise(f, op, *xs)
    spread = lambda x: _vector(b, out, [x.at([0] * len(x.shape))] * out.size)
    x, y = (x.vector if isinstance(x, Pack) else spread(x) for x in xs)
    text = f"f{op.name} contract {_type(out)} {x.text}, {y.text}"
    return Pack(b, out, b.pure(text, out.dtype, False, x.fixed and y.fixed))
