"""Branches and loops. In lanes, a branch that no lane takes is skipped, and a loop runs until no
lane is left in it; the lanes that take no part are masked.
"""

from collections.abc import Callable, Sequence
from typing import Any

from impulsive._compile.emit import scalars
from impulsive._compile.emit.arrays import row
from impulsive._compile.emit.builder import INDEX, TRUE, Value, constant
from impulsive._compile.emit.function import Function, rule
from impulsive._compile.emit.loops import for_each
from impulsive._compile.emit.positions import affine, as_position, as_value, clipped
from impulsive._compile.emit.tensors import Stored, Tensor, Unrolled
from impulsive._compile.program import SMALL, Block, Op

_BRIEF = 2**20  # instructions; so few are counted all at once, which spares a tight loop
_MOVES = frozenset(["dynamic_update_slice", "while", "cond", "scan", "call", "copy"])


def _registers(tensors: Sequence[Any]) -> list[Value]:
    return [item for tensor in tensors if tensor.size <= SMALL for item in tensor.items]


def _rebuilt(f: Function, like: Sequence[Any], values: Sequence[Value]) -> list[Tensor]:
    """`like`, with `values` in place of its registers."""
    left = iter(values)
    take = lambda x: Unrolled(f.b, x.shape, x.dtype, [next(left) for _ in range(x.size)])
    return [take(x) if x.size <= SMALL else x for x in like]


def _assign(f: Function, targets: Sequence[Any], sources: Sequence[Tensor], mask: Value) -> None:
    """Copy the large sources into their targets, as if all at once."""
    moves = [
        (target, source)
        for target, source in zip(targets, sources, strict=True)
        if target.size > SMALL and getattr(source, "buffer", None) is not target.buffer
    ]
    written = {target.buffer for target, _ in moves}
    safe = lambda x: f.allocate(x.shape, x.dtype).fill(x) if x.reads & written else x
    for target, source in [(target, safe(source)) for target, source in moves]:
        target.fill(source, mask)


@rule("cond")
def _cond(f: Function, op: Op, which: Tensor, *operands: Tensor) -> list[Tensor]:
    b, varies = f.b, f.b.lanes > 1
    position = clipped(b, as_position(b, which.at(())), len(op.blocks) - 1)
    if isinstance(position, int):
        return f.run(op.blocks[position], operands)
    operands = tuple(map(f.cheap, operands))
    results: list[Any] = []
    texts = ["zeroinitializer"] * sum(var.size for var in op.outs if var.size <= SMALL)
    merged: list[Value] = []
    for i, block in enumerate(op.blocks):
        chosen = scalars.compare("eq", b, as_value(b, position), constant(i, INDEX))
        mask, body, after = scalars.both(b, b.mask, chosen), b.name("case"), b.name("join")
        # The first branch is most often the one that changes nothing, and then costs nothing.
        if i == 0 and not block.ops and all(var.size <= SMALL for var in op.outs):
            results = f.run(block, operands)
            merged = _registers(results)
            texts = [b.operand(value, varies) for value in merged]
            continue
        taken, source = b.any(mask), b.label
        b.branch(taken, body, after)
        b.start(body)
        with b.region(mask if varies else TRUE):
            found = f.run(block, operands)
            results = results or _homes(f, found)
            _assign(f, results, found, b.mask)
            values = _registers(found)
            if varies and merged:
                values = [b.select(mask, *pair) for pair in zip(values, merged, strict=True)]
            incoming, end = [b.operand(value, varies) for value in values], b.label
            b.jump(after)
        b.start(after)
        merged = [
            b.phi(value, source, f"{new}, %{end}], [{old}", varies)[0]
            for value, new, old in zip(values, incoming, texts, strict=True)
        ]
        texts = [value.text for value in merged]
    return _rebuilt(f, results, merged)


def _homes(f: Function, tensors: Sequence[Tensor]) -> list[Any]:
    """Memory for each large one of `tensors`: its own if nothing else needs that."""
    homes: list[Any] = []
    for i, x in enumerate(tensors):
        if x.size <= SMALL or f.is_spare(x, [*tensors[:i], *tensors[i + 1 :]]):
            homes.append(x)
        else:
            homes.append(f.allocate(x.shape, x.dtype))
    return homes


def _carried(f: Function, firsts: Sequence[Tensor]) -> list[Any]:
    carry = _homes(f, firsts)
    _assign(f, carry, firsts, TRUE)
    return carry


def _weight(block: Block) -> int:
    """A rough count of the instructions in one pass."""
    size = lambda outs: outs[0].size if len(outs) == 1 else max(var.size for var in outs)
    return sum(1 if op.name in _MOVES else size(op.outs) for op in block.walk())


def _with_held(f: Function, held: Sequence[Tensor], write: Callable[[], Any]) -> Any:
    """`write()`, during which nothing that `held` reads is overwritten."""
    f.hold(held, +1)
    result = write()
    f.hold(held, -1)
    return result


@rule("while")
def _while(f: Function, op: Op, *operands: Tensor) -> list[Tensor]:
    b, varies, (test, body) = f.b, f.b.lanes > 1, op.blocks
    split = op.params["cond_nconsts"]
    fixed = list(map(f.cheap, operands[: split + op.params["body_nconsts"]]))
    f.hold(fixed, +1)
    carry = _carried(f, operands[len(fixed) :])
    # To hold a lane still takes a choice for each register at each turn. So in the outermost loop,
    # which turns often, a lane that is done has its registers set aside, and runs on to no effect.
    runs_on = varies and not f.depth
    firsts = _registers(carry)
    texts, source = [b.operand(value, varies) for value in firsts], b.label
    head, inside, after = b.name("while"), b.name("body"), b.name("end")
    b.jump(head)
    b.start(head)
    phis = [b.phi(value, source, text, varies) for value, text in zip(firsts, texts, strict=True)]
    active, active_line = b.phi(b.mask, source, b.mask.text, True) if runs_on else (b.mask, 0)
    carry = _rebuilt(f, carry, [value for value, _ in phis])
    going = _with_held(f, carry, lambda: f.run(test, [*fixed[:split], *carry]))[0].at(())
    mask = scalars.both(b, active, going)
    if runs_on:
        results = _set_aside(f, carry, scalars.differ(b, active, mask), mask, inside, after)
    else:
        results = carry
        b.branch(b.any(mask), inside, after)
    b.start(inside)
    with b.region(mask if varies else TRUE):
        f.tick(_weight(body))
        f.depth += 1
        found = f.run(body, [*fixed[split:], *carry])
        f.depth -= 1
        _assign(f, carry, found, b.mask)
        kept = TRUE if runs_on else b.mask
        pairs = zip(_registers(found), phis, strict=True)
        for (_, line), text in [
            (phi, b.operand(b.select(kept, new, phi[0]), varies)) for new, phi in pairs
        ]:
            b.add_incoming(line, text)
        if runs_on:
            b.add_incoming(active_line, b.operand(mask, True))
        b.jump(head)
    b.start(after)
    f.hold(fixed, -1)
    return results


def _set_aside(
    f: Function, carry: list[Any], leaving: Value, staying: Value, inside: str, after: str
) -> list[Tensor]:
    """Keep the registers of the lanes that leave a loop, and go on with it or end it."""
    b, keep = f.b, f.b.name("keep")
    everyone_stays = scalars.both(b, b.any(staying), scalars.invert(b, b.any(leaving)))
    b.branch(scalars.invert(b, everyone_stays), keep, inside, ", !prof !0")
    b.start(keep)
    with b.region():
        home = lambda x: f.allocate(x.shape, x.dtype).fill(x, leaving)
        results = [home(x) if x.size <= SMALL else x for x in carry]
        b.branch(b.any(staying), inside, after)
    return results


@rule("scan")
def _scan(f: Function, op: Op, *operands: Tensor) -> list[Tensor]:
    b, (body,), length = f.b, op.blocks, op.params["length"]
    split, count = op.params["fixed"], op.params["carried"]
    fixed, xs = (list(map(f.cheap, p)) for p in (operands[:split], operands[split + count :]))
    f.hold(fixed + xs, +1)
    carry = _carried(f, operands[split : split + count])
    ys: list[Stored] = [f.allocate(var.shape, var.dtype) for var in op.outs[count:]]

    is_brief = (weight := _weight(body)) * length <= _BRIEF
    if is_brief:
        f.tick(weight * length)

    def turn(i: Any, *values: Value) -> list[Value]:
        at = affine(b, i, -1, length - 1) if op.params["reverse"] else i
        rows = [f.settled(row(x, 0, at)) for x in xs]
        if not is_brief:
            f.tick(weight)
        found = f.run(body, [*fixed, *_rebuilt(f, carry, values), *rows])
        for y, part in zip(ys, found[count:], strict=True):
            for_each(b, part.shape, lambda own, y=y, x=part: y.put([at, *own], x.at(own)))  # type: ignore[misc]
        _assign(f, carry, found[:count], b.mask)
        return _registers(found[:count])

    values = _registers(carry)
    if length:
        values = turn(0, *values) if length == 1 else b.repeat(length, turn, *values)
    f.hold(fixed + xs, -1)
    return [*_rebuilt(f, carry, values), *ys]
