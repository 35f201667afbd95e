"""A jaxpr as a flat list of simple operations: calls inlined, and dead code gone."""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# An expansion writes an operation with simpler ones. It may return NotImplemented.
EXPANSIONS: dict[str, Callable[..., Any]] = {}

# An array of up to this many numbers is unrolled into registers, which is no slower than a loop. At
# 16 it takes twice as long, and an orbit takes three times as long to compile.
SMALL = 12

PACKED = "impulsive_packed"  # the name of an array that belongs in a vector register

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}


class Var:
    """An array in a program. `constant` is its value, if that is known."""

    __slots__ = ("constant", "dtype", "shape", "size")

    def __init__(self, aval: Any, constant: Any = None) -> None:
        self.shape: tuple[int, ...] = getattr(aval, "shape", ())
        self.dtype: Any = getattr(aval, "dtype", None)
        self.size, self.constant = math.prod(self.shape), constant


class Op(NamedTuple):
    name: str
    params: dict[str, Any]
    ins: list[Var]
    outs: list[Var]
    blocks: tuple["Block", ...] = ()
    has_effects: bool = False


@dataclass(frozen=True, eq=False)
class Block:
    """A function: a whole program, a branch, or a loop's test or body."""

    ins: list[Var]
    ops: list[Op]
    outs: list[Var]

    def walk(self) -> Iterator[Op]:
        for op in self.ops:
            yield op
            for block in op.blocks:
                yield from block.walk()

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


def lowered(function: Callable[..., Any], *types: Any) -> Any:
    """The closed jaxpr of a function of arrays that returns a list, in JAX's basic operations."""
    with jax.disable_jit(False):
        traced = jax.jit(function).trace(*types)
        return getattr(traced, "lojax", traced).jaxpr


def program_of(jaxpr: Any) -> Block:
    """The block of a jaxpr, closed or not."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    ins = [Var(var.aval) for var in inner.invars]
    ops: list[Op] = []
    outs = _inline(jaxpr, ins, ops)
    return Block(ins, _live(ops, outs), outs)


def _inline(jaxpr: Any, ins: Sequence[Var], ops: list[Op]) -> list[Var]:
    """Append a jaxpr's operations to `ops`, and return its results."""
    values, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    constants = [Var(v.aval, value) for v, value in zip(jaxpr.constvars, values, strict=True)]
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *ins], strict=True))
    read = lambda var: Var(var.aval, var.val) if type(var) is Literal else names[var]
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        operands = [read(var) for var in equation.invars]
        if name in _CALLS:
            outs = _inline(params[_CALLS[name]], operands, ops)
        elif name == "custom_linear_solve":
            counts = params["const_lengths"]
            first = counts.matvec + counts.vecmat
            own = operands[first : first + counts.solve] + operands[sum(counts) :]
            outs = _inline(params["jaxprs"].solve, own, ops)
        elif name == "cond" and (platforms := params.get("branches_platforms")):
            branch = platforms.index(_cpu_entry(platforms))
            outs = _inline(params["branches"][branch], operands[1:], ops)
        else:
            outs = [Var(var.aval) for var in equation.outvars]
            ops.append(Op(name, params, operands, outs, (), bool(equation.effects)))
        names.update(zip(equation.outvars, outs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _cpu_entry(platforms: Sequence[Any]) -> Any:
    return next((entry for entry in platforms if entry and "cpu" in entry), None)


def _live(ops: list[Op], outs: list[Var]) -> list[Op]:
    """The operations that `outs` need. Only these are expanded, for that takes tracing."""
    needed, kept = set(outs), []
    while ops:
        op = ops.pop()
        if not (op.has_effects or any(var in needed for var in op.outs)):
            continue
        if op.name in EXPANSIONS and (expansion := _expansion(op)) is not None:
            results = _inline(expansion, op.ins, ops)
            ops += [Op("copy", {}, [a], [b]) for a, b in zip(results, op.outs, strict=True)]
            continue
        needed.update(op.ins)
        kept.append(_with_blocks(op))
    return kept[::-1]


def _expansion(op: Op) -> Any:
    types = tuple(jax.ShapeDtypeStruct(var.shape, var.dtype) for var in op.ins)
    return _traced_expansion(op.name, tuple(op.params.items()), types)


@lru_cache(maxsize=128)
def _traced_expansion(name: str, params: tuple[Any, ...], types: tuple[Any, ...]) -> Any:
    declined = []

    def expand(*args: Any) -> list[Any]:
        result = partial(EXPANSIONS[name], **dict(params))(*args)
        if result is NotImplemented:
            declined.append(name)
            return []
        return jax.tree.leaves(result)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        jaxpr = lowered(expand, *types)
    return None if declined else jaxpr


def _with_blocks(op: Op) -> Op:
    params = op.params
    if op.name == "cond":
        return op._replace(params={}, blocks=tuple(map(program_of, params["branches"])))
    if op.name == "while":
        blocks = program_of(params["cond_jaxpr"]), program_of(params["body_jaxpr"])
        counts = {key: params[key] for key in ("cond_nconsts", "body_nconsts")}
        return op._replace(params=counts, blocks=blocks)
    if op.name == "scan":
        body = program_of(params["jaxpr"])
        # JAX's versions record these counts differently, but what is scanned has an axis more.
        same = lambda outer, inner: sum(
            len(a.shape) == len(b.shape) for a, b in zip(outer, inner, strict=True)
        )
        carried = same(op.outs, body.outs)
        own = {"carried": carried, "fixed": same(op.ins, body.ins) - carried}
        own |= {key: params[key] for key in ("length", "reverse")}
        return op._replace(params=own, blocks=(body,))
    if op.name.startswith("scatter"):
        return op._replace(
            params={key: params[key] for key in ("dimension_numbers", "mode")},
            blocks=() if params["update_jaxpr"] is None else (program_of(params["update_jaxpr"]),),
        )
    return op


def _digest(constant: Any) -> Hashable:
    if jax.dtypes.issubdtype(getattr(constant, "dtype", np.dtype(float)), jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    data = np.asarray(constant).tobytes()
    return data if len(data) <= 64 else hashlib.sha256(data).digest()


def _hashable(value: Any) -> Hashable:
    if isinstance(value, (Jaxpr, ClosedJaxpr)):
        return program_of(value).key
    if isinstance(value, (list, tuple)):
        return tuple(map(_hashable, value))
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, _digest(value)
    if isinstance(value, float):
        return repr(value)  # NaN is not equal to itself
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, so the cost is only a compilation
    return value
