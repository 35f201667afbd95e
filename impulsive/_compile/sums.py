"""Sums with long arrays of zeros, done without the zeros.

The gradient of `table[k]` is a whole table of zeros but for one entry. Adding only that entry keeps
the time of a gradient in n doses from growing as n squared.
"""

from impulsive._compile.program import Block, Op, Var

_LONG = 128  # entries; a shorter sum costs little, and keeps the sign of each zero
_SUMS = "add", "add_any"


def without_zeros(block: Block) -> Block:
    is_long_sum = lambda op: op.name in _SUMS and op.outs[0].size >= _LONG
    if not any(map(is_long_sum, block.ops)):
        return block
    zeros: set[Var] = set()
    sparse: dict[Var, Op] = {}  # arrays that are mostly zeros, and what made each
    is_zero = lambda var: var in zeros or (var.size == 1 and _is_nought(var.constant))
    ops: list[Op] = []

    def add(x: Var, other: Var, out: Var) -> None:
        maker = sparse[other]
        if other in zeros:
            ops.append(Op("copy", {}, [x], [out]))
        elif maker.name in _SUMS:
            add(x, maker.ins[0], half := Var(out))
            add(half, maker.ins[1], out)
        elif maker.name == "scatter-add":
            ops.append(maker._replace(ins=[x, *maker.ins[1:]], outs=[out]))
        else:
            _, part, *corner = maker.ins
            ops.append(Op("dynamic_slice", {}, [x, *corner], [old := Var(part)]))
            ops.append(Op("add", {}, [old, part], [new := Var(part)]))
            ops.append(Op(maker.name, {}, [x, new, *corner], [out]))

    for op in block.ops:
        if op.name == "broadcast_in_dim" and is_zero(op.ins[0]):
            zeros.update(op.outs)
            sparse[op.outs[0]] = op
        elif op.name in ("scatter-add", "dynamic_update_slice") and op.ins[0] in zeros:
            sparse[op.outs[0]] = op
        elif is_long_sum(op) and op.ins[0].shape == op.ins[1].shape:
            x, other = sorted(op.ins, key=sparse.__contains__)
            if x in sparse:
                sparse[op.outs[0]] = op
            if other in sparse:
                add(x, other, op.outs[0])
                continue
        ops.append(op)
    return Block(block.ins, _needed(ops, block.outs), block.outs)


def _is_nought(constant: object) -> bool:
    return constant is not None and bool(constant == 0)


def _needed(ops: list[Op], outs: list[Var]) -> list[Op]:
    needed, kept = set(outs), []
    for op in reversed(ops):
        if needed.intersection(op.outs):
            needed.update(op.ins)
            kept.append(op)
    return kept[::-1]
