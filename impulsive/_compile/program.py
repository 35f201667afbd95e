"""A jaxpr as a flat list of simple operations: most calls inlined, and dead code gone."""

import hashlib
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from impulsive._compile import backends
from impulsive._compile.digest import bytes_of
from impulsive._compile.expansions import expansion_of, keys
from impulsive._compile.routines import routines_in
from impulsive._core.unstable import eval_context

# An array of up to this many numbers is unrolled into registers, which is no slower than a loop. At
# 16 it takes twice as long, and an orbit takes three times as long to compile.
SMALL = 12

PACKED = "impulsive_packed"  # the name of an array that belongs in a vector register

_MOST_OF_IT = 0.8  # of a routine's operations

# The operations that only call a jaxpr, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}


class Var:
    """An array in a program. `constant` is its value, if that is known. A key is its numbers."""

    __slots__ = ("constant", "dtype", "shape", "size")

    def __init__(self, aval: Any, constant: Any = None) -> None:
        self.shape: tuple[int, ...] = getattr(aval, "shape", ())
        self.dtype: Any = getattr(aval, "dtype", None)
        if not isinstance(self.dtype, np.dtype) and keys.is_key(aval):
            self.shape, self.dtype = keys.as_numbers(aval)
            with eval_context():
                constant = keys.numbers_of(constant)
        self.size, self.constant = math.prod(self.shape), constant


class Op(NamedTuple):
    name: str
    params: dict[str, Any]
    ins: list[Var]
    outs: list[Var]
    blocks: tuple["Block", ...] = ()
    has_effects: bool = False
    equation: Any = None  # that it came from


@dataclass(frozen=True, eq=False)
class Block:
    """A function: a whole program, a routine, a branch, or a loop's test or body."""

    ins: list[Var]
    ops: list[Op]
    outs: list[Var]

    def walk(self) -> Iterator[Op]:
        """Every operation, however deep. Those of a routine come once."""
        blocks, seen = [self], set()
        while blocks:
            for op in blocks.pop().ops:
                yield op
                for block in op.blocks:
                    if block not in seen:
                        seen.add(block)
                        blocks.append(block)

    @cached_property
    def key(self) -> Hashable:
        """Equal for two blocks only if they compute the same."""
        numbers: dict[Var, int] = {}

        def name(var: Var) -> Hashable:
            if var.constant is not None:
                return var.shape, var.dtype, _digest(var.constant)
            return numbers[var]

        def define(variables: list[Var]) -> Hashable:
            for var in variables:
                numbers[var] = len(numbers)
            return tuple((var.shape, var.dtype) for var in variables)

        head = define(self.ins)
        ops = tuple(
            (
                op.name,
                tuple((key, _hashable(value)) for key, value in op.params.items()),
                tuple(map(name, op.ins)),
                define(op.outs),
                tuple(block.key for block in op.blocks),
            )
            for op in self.ops
        )
        return head, ops, tuple(map(name, self.outs))


def packed(x: Any) -> Any:
    """`x`, with a hint that it enters many sums and products as a whole."""
    return checkpoint_name(x, PACKED)


def program_of(jaxpr: Any) -> Block:
    """The block of a jaxpr, closed or not."""
    try:
        return _Flattener(routines_in(jaxpr)).block(jaxpr)
    except Exception as error:
        backends.failure("The code generator could not read a function", error)
    return _unread(getattr(jaxpr, "jaxpr", jaxpr))


def _unread(jaxpr: Jaxpr) -> Block:
    """It names the operations, reads every argument, has no code, and is equal to no other."""
    ins, outs = ([Var(var.aval) for var in group] for group in (jaxpr.invars, jaxpr.outvars))
    names = ["unread", *_names_in(jaxpr)]
    return Block(ins, [Op(name, {"jaxpr": object()}, ins, outs) for name in names], outs)


def _names_in(jaxpr: Any) -> set[str]:
    equations = getattr(jaxpr, "jaxpr", jaxpr).eqns
    inner = (_names_in(own) for equation in equations for own in jaxprs_in_params(equation.params))
    return {equation.primitive.name for equation in equations}.union(*inner)


def outline_of(jaxpr: Any) -> Hashable:
    """Equal for two open jaxprs only if they do the same with the very same inner jaxprs."""
    numbers = {var: i for i, var in enumerate(jaxpr.invars)}

    def name(var: Any) -> Hashable:
        return (var.aval, _digest(var.val)) if type(var) is Literal else numbers[var]

    def described(equation: Any) -> Hashable:
        params = tuple((key, _hashable(x, id)) for key, x in equation.params.items())
        operands = tuple(map(name, equation.invars))
        numbers.update({var: len(numbers) + i for i, var in enumerate(equation.outvars)})
        return equation.primitive, params, operands

    types, equations = tuple(var.aval for var in jaxpr.invars), tuple(map(described, jaxpr.eqns))
    return types, equations, tuple(map(name, jaxpr.outvars)), keys.configuration()


class _Flattener:
    def __init__(self, routines: set[int]) -> None:
        self._routines = routines  # the jaxprs that are called rather than inlined, by identity
        self._made: dict[Hashable, tuple[Block, list[bool]]] = {}

    def block(self, jaxpr: Any, wanted: Sequence[bool] | None = None) -> Block:
        ins = [Var(var.aval) for var in getattr(jaxpr, "jaxpr", jaxpr).invars]
        ops: list[Op] = []
        outs = self._inline(jaxpr, ins, ops)
        outs = outs if wanted is None else list(compress(outs, wanted))
        return Block(ins, self._live(ops, outs), outs)

    def _inline(self, jaxpr: Any, ins: Sequence[Var], ops: list[Op]) -> list[Var]:
        """Append a jaxpr's operations to `ops`, and return its results."""
        values, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        constants = [Var(v.aval, value) for v, value in zip(jaxpr.constvars, values, strict=True)]
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *ins], strict=True))
        read = lambda own: [Var(v.aval, v.val) if type(v) is Literal else names[v] for v in own]
        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            operands = read(equation.invars)
            if name == "jit" and id(params["jaxpr"]) in self._routines:
                outs = [Var(var.aval) for var in equation.outvars]
                ops.append(Op("call", params, operands, outs))
            elif name in CALLS:
                outs = self._inline(params[CALLS[name]], operands, ops)
            elif name == "custom_linear_solve":
                counts = params["const_lengths"]
                first = counts.matvec + counts.vecmat
                own = operands[first : first + counts.solve] + operands[sum(counts) :]
                outs = self._inline(params["jaxprs"].solve, own, ops)
            elif name == "platform_index":
                place = params["platforms"].index(_cpu_entry(params["platforms"]))
                outs = [Var(equation.outvars[0].aval, np.int32(place))]
            elif name == "cond" and (platforms := params.get("branches_platforms")):
                branch = platforms.index(_cpu_entry(platforms))
                outs = self._inline(params["branches"][branch], operands[1:], ops)
            else:
                outs = [Var(var.aval) for var in equation.outvars]
                ops.append(Op(name, params, operands, outs, (), bool(equation.effects), equation))
            names.update(zip(equation.outvars, outs, strict=True))
        return read(jaxpr.outvars)

    def _live(self, ops: list[Op], outs: list[Var]) -> list[Op]:
        """The operations that `outs` need. Only these are expanded, for that takes tracing."""
        needed, kept = set(outs), []
        while ops:
            op = ops.pop()
            if not op.has_effects and needed.isdisjoint(op.outs):
                continue
            if op.name == "call":
                op = self._call(op, tuple(var in needed for var in op.outs))
            elif (expansion := expansion_of(op.equation)) is not None:
                results = self._inline(expansion, op.ins, ops)
                ops += [Op("copy", {}, [a], [b]) for a, b in zip(results, op.outs, strict=True)]
                continue
            needed.update(op.ins)
            kept.append(self._with_blocks(op) if op.params else op)
        return kept[::-1]

    def _call(self, op: Op, wanted: tuple[bool, ...]) -> Op:
        """A call of the part of a routine that computes the results that are wanted.

        If that is most of it, it is the whole, which other calls can then share.
        """
        jaxpr, everything = op.params["jaxpr"], (True,) * len(wanted)
        part, whole = self._routine(jaxpr, wanted), self._routine(jaxpr, everything)
        if _length(part[0]) > _MOST_OF_IT * _length(whole[0]):
            part, wanted = whole, everything
        ins, outs = list(compress(op.ins, part[1])), list(compress(op.outs, wanted))
        return Op("call", {}, ins, outs, (part[0],))

    def _routine(self, jaxpr: Any, wanted: tuple[bool, ...]) -> tuple[Block, list[bool]]:
        """Its block, and which of its arguments that takes."""
        if (key := (id(jaxpr), wanted)) not in self._made:
            block = self.block(jaxpr, wanted)
            read = {var for op in block.ops for var in op.ins}.union(block.outs)
            used = [var in read for var in block.ins]
            self._made[key] = Block(list(compress(block.ins, used)), block.ops, block.outs), used
        return self._made[key]

    def _with_blocks(self, op: Op) -> Op:
        params = op.params
        if op.name == "cond":
            return op._replace(params={}, blocks=tuple(map(self.block, params["branches"])))
        if op.name == "while":
            blocks = self.block(params["cond_jaxpr"]), self.block(params["body_jaxpr"])
            counts = {key: params[key] for key in ("cond_nconsts", "body_nconsts")}
            return op._replace(params=counts, blocks=blocks)
        if op.name == "scan":
            body = self.block(params["jaxpr"])
            # JAX's versions record these counts differently, but what is scanned has an axis more.
            same = lambda outer, inner: sum(
                len(a.shape) == len(b.shape) for a, b in zip(outer, inner, strict=True)
            )
            carried = same(op.outs, body.outs)
            own = {"carried": carried, "fixed": same(op.ins, body.ins) - carried}
            own |= {key: params[key] for key in ("length", "reverse")}
            return op._replace(params=own, blocks=(body,))
        if op.name.startswith("scatter"):
            own = {key: params[key] for key in ("dimension_numbers", "mode")}
            combine = params["update_jaxpr"]
            return op._replace(params=own, blocks=() if combine is None else (self.block(combine),))
        return op


def _length(block: Block) -> int:
    return sum(1 for _ in block.walk())


def _cpu_entry(platforms: Sequence[Any]) -> Any:
    return next((entry for entry in platforms if entry and "cpu" in entry), None)


def _digest(constant: Any) -> Hashable:
    data = bytes_of(constant)
    return data if len(data) <= 64 else hashlib.sha256(data).digest()


def _hashable(value: Any, of_jaxpr: Any = lambda jaxpr: program_of(jaxpr).key) -> Hashable:
    if isinstance(value, (Jaxpr, ClosedJaxpr)):
        return of_jaxpr(value)
    if isinstance(value, (list, tuple)):
        return tuple(_hashable(item, of_jaxpr) for item in value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, _digest(value)
    if isinstance(value, float):
        return repr(value)  # NaN is not equal to itself
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, so the cost is only a compilation
    return value
