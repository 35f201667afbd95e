"""Operations that move, gather and reduce arrays. Each says how to compute one entry."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from impulsive._compile.emit import scalars
from impulsive._compile.emit.builder import INDEX, TRUE, Builder, Value, constant
from impulsive._compile.emit.function import Function, rule
from impulsive._compile.emit.loops import Index, Shape, for_each, in_turn, once_each, vector_axis
from impulsive._compile.emit.positions import (
    Position,
    affine,
    as_position,
    as_value,
    clipped,
    is_within,
)
from impulsive._compile.emit.tensors import Stored, Tensor, Unrolled
from impulsive._compile.program import SMALL, Op


@rule(*scalars.RULES)
def elementwise(f: Function, op: Op, *xs: Tensor) -> Tensor:
    (out,), compute = op.outs, scalars.RULES[op.name]
    extra = [op.params[scalars.PARAMS[op.name]]] if op.name in scalars.PARAMS else []
    # The usual cases, in under half the time that the general way takes to write them.
    if out.size == 1:
        return Unrolled(f.b, out.shape, out.dtype, [compute(f.b, *map(only_entry, xs), *extra)])
    if all(isinstance(x, Unrolled) and x.size in (1, out.size) for x in xs) and out.size <= SMALL:
        columns = [x.items * (out.size // x.size) for x in xs]  # type: ignore[attr-defined]
        items = [compute(f.b, *values, *extra) for values in zip(*columns, strict=True)]
        return Unrolled(f.b, out.shape, out.dtype, items)
    xs = tuple(x if x.size == out.size else f.cheap(x) for x in xs)

    def at(index: Index) -> Value:
        own = lambda x: [0 if n == 1 else i for i, n in zip(index, x.shape, strict=False)]
        return compute(f.b, *(x.at(own(x)) for x in xs), *extra)

    return Tensor(out.shape, out.dtype, at, xs, work=1)


def only_entry(x: Tensor) -> Value:
    return x.items[0] if isinstance(x, Unrolled) else x.at([0] * len(x.shape))


def _view(x: Tensor, shape: Shape, place: Callable[[Index], Index]) -> Tensor:
    return Tensor(shape, x.dtype, lambda index: x.at(place(index)), [x])


@rule("copy", "stop_gradient", "device_put", "optimization_barrier", "pvary")
@rule("random_wrap", "random_unwrap", "random_clone")
def _same(f: Function, op: Op, *xs: Tensor) -> Sequence[Tensor]:
    return xs


@rule("empty", "empty2")
def _empty(f: Function, op: Op) -> Tensor:
    (out,) = op.outs
    if out.size > SMALL:
        return f.allocate(out.shape, out.dtype)
    return Tensor(out.shape, out.dtype, lambda _: constant(0, out.dtype))


@rule("iota")
def _iota(f: Function, op: Op) -> Tensor:
    (out,), axis = op.outs, op.params["dimension"]
    at = lambda index: scalars.convert(f.b, as_value(f.b, index[axis]), out.dtype)
    return Tensor(out.shape, out.dtype, at)


@rule("broadcast_in_dim")
def _broadcast(f: Function, op: Op, x: Tensor) -> Tensor:
    if x.size == 1 and (out := op.outs[0]).size <= SMALL:
        return Unrolled(f.b, out.shape, x.dtype, [only_entry(x)] * out.size)
    axes = list(zip(op.params["broadcast_dimensions"], x.shape, strict=True))
    x = x if x.size == op.outs[0].size else f.cheap(x)
    return _view(x, op.outs[0].shape, lambda index: [0 if n == 1 else index[a] for a, n in axes])


@rule("tile")
def _tile(f: Function, op: Op, x: Tensor) -> Tensor:
    place = lambda index: [_divmod(f.b, i, n)[1] for i, n in zip(index, x.shape, strict=True)]
    return _view(f.cheap(x), op.outs[0].shape, place)


@rule("transpose")
def _transpose(f: Function, op: Op, x: Tensor) -> Tensor:
    return _permuted(x, op.params["permutation"])


def _permuted(x: Tensor, order: Sequence[int]) -> Tensor:
    back = np.argsort(order).tolist()
    return _view(x, tuple(x.shape[a] for a in order), lambda index: [index[a] for a in back])


@rule("reshape", "squeeze")
def _reshape(f: Function, op: Op, x: Tensor) -> Tensor:
    shape = op.outs[0].shape
    if op.name == "reshape" and op.params["dimensions"] is not None:
        x = _permuted(x, op.params["dimensions"])
    if isinstance(x, Unrolled):
        home = x.home and Stored(f.b, shape, x.home.buffer)
        return Unrolled(f.b, shape, x.dtype, x.items, home)
    if isinstance(x, Stored) or [n for n in shape if n != 1] != [n for n in x.shape if n != 1]:
        return Stored(f.b, shape, f.stored(x).buffer)

    def place(index: Index) -> Index:
        long = (i for i, n in zip(index, shape, strict=True) if n != 1)
        return [0 if n == 1 else next(long) for n in x.shape]

    return _view(x, shape, place)


def _divmod(b: Builder, position: Position, length: int) -> tuple[Position, Position]:
    if isinstance(position, int):
        return divmod(position, length)
    value, size = as_value(b, position), constant(length, INDEX)
    return b.binary("udiv", value, size), b.binary("urem", value, size)


def _window(b: Builder, x: Tensor, shape: Shape, starts: Index, strides: Any = None) -> Tensor:
    steps = list(zip(map(int, strides or [1] * len(shape)), starts, strict=True))
    place = lambda index: [affine(b, i, *step) for i, step in zip(index, steps, strict=True)]
    return _view(x, shape, place)


@rule("slice")
def _slice(f: Function, op: Op, x: Tensor) -> Tensor:
    starts = [int(start) for start in op.params["start_indices"]]
    return _window(f.b, x, op.outs[0].shape, starts, op.params["strides"])


@rule("rev")
def _reverse(f: Function, op: Op, x: Tensor) -> Tensor:
    turned = [axis in op.params["dimensions"] for axis in range(len(x.shape))]
    starts = [(n - 1) * back for n, back in zip(x.shape, turned, strict=True)]
    return _window(f.b, x, x.shape, starts, [-1 if back else 1 for back in turned])


@rule("split")
def _split(f: Function, op: Op, x: Tensor) -> list[Tensor]:
    axis, starts, parts = op.params["axis"], [0] * len(x.shape), []
    for out in op.outs:
        parts.append(_window(f.b, x, out.shape, list(starts)))
        starts[axis] += out.shape[axis]
    return parts


def row(x: Tensor, axis: int, position: Position) -> Tensor:
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    return _view(x, shape, lambda index: [*index[:axis], position, *index[axis:]])


@rule("unstack")
def _unstack(f: Function, op: Op, x: Tensor) -> list[Tensor]:
    return [row(x, op.params["axis"], i) for i in range(len(op.outs))]


def _paste(
    b: Builder, target: Any, x: Tensor, place: Callable[[Index], Index], mask: Value = TRUE
) -> None:
    for_each(b, x.shape, lambda index: target.put(place(index), x.at(index), mask))


@rule("concatenate")
def _concatenate(f: Function, op: Op, *xs: Tensor) -> Tensor:
    axis, joined, start = op.params["dimension"], f.blank(op.outs[0]), 0
    for x in xs:
        place = lambda i, at=start: [*i[:axis], affine(f.b, i[axis], 1, at), *i[axis + 1 :]]
        _paste(f.b, joined, x, place)
        start += x.shape[axis]
    return joined


@rule("stack")
def _stack(f: Function, op: Op, *xs: Tensor) -> Tensor:
    axis, joined = op.params["axis"], f.blank(op.outs[0])
    place = lambda at, i: [*i[:axis], at, *i[axis:]]
    for at, x in enumerate(xs):
        _paste(f.b, joined, x, partial(place, at))
    return joined


@rule("pad")
def _pad(f: Function, op: Op, x: Tensor, filler: Tensor) -> Tensor:
    (out,), padded, config = op.outs, f.blank(op.outs[0]), op.params["padding_config"]
    for_each(f.b, out.shape, lambda index: padded.put(index, filler.at(())))
    # Negative padding cuts entries off.
    firsts, counts, steps = [], [], []
    for (low, _, gap), length, room in zip(config, x.shape, out.shape, strict=True):
        low, step = int(low), int(gap) + 1
        first = max(0, -(low // step))
        firsts.append(first)
        counts.append(max(0, min(length, (room - 1 - low) // step + 1) - first))
        steps.append((step, low + first * step))
    place = lambda index: [affine(f.b, i, *step) for i, step in zip(index, steps, strict=True)]
    _paste(f.b, padded, _window(f.b, x, tuple(counts), firsts), place)
    return padded


def _corner(b: Builder, starts: Sequence[Tensor], whole: Shape, part: Shape) -> list[Position]:
    axes = zip(starts, whole, part, strict=True)
    return [clipped(b, as_position(b, start.at(())), n - size) for start, n, size in axes]


@rule("dynamic_slice")
def _dynamic_slice(f: Function, op: Op, x: Tensor, *starts: Tensor) -> Tensor:
    shape = op.outs[0].shape
    return _window(f.b, x, shape, _corner(f.b, starts, x.shape, shape))


@rule("dynamic_update_slice")
def _dynamic_update(f: Function, op: Op, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    corner = _corner(f.b, starts, x.shape, update.shape)
    target, mask = f.editable(x, [update])
    place = lambda index: [affine(f.b, i, 1, at) for i, at in zip(index, corner, strict=True)]
    _paste(f.b, target, update, place, mask)
    return target


def _locator(
    b: Builder, shape: Shape, starts: Tensor, sizes: Sequence[int], numbers: Sequence[Any]
) -> Callable[[Index], tuple[Index, Value]]:
    """For a gather or a scatter: where an entry lies in the operand, and whether unclipped."""
    window_axes, dropped, start_axes, batch_axes, starts_batch_axes = numbers
    spanned = [axis for axis in range(len(shape)) if axis not in (*dropped, *batch_axes)]

    def locate(index: Index) -> tuple[Index, Value]:
        outer = [i for axis, i in enumerate(index) if axis not in window_axes]
        place: list[Position] = [0] * len(shape)
        inside = TRUE
        for k, axis in enumerate(start_axes):
            start, highest = as_position(b, starts.at([*outer, k])), shape[axis] - sizes[axis]
            inside = scalars.both(b, inside, is_within(b, start, highest))
            place[axis] = clipped(b, start, highest)
        for axis, source in zip(batch_axes, starts_batch_axes, strict=True):
            place[axis] = outer[source]
        for axis, source in zip(spanned, window_axes, strict=True):
            place[axis] = affine(b, place[axis], 1, index[source])
        return place, inside

    return locate


@rule("gather")
def _gather(f: Function, op: Op, x: Tensor, starts: Tensor) -> Tensor:
    (out,), params = op.outs, op.params
    x, starts = f.cheap(x), f.cheap(starts)
    locate = _locator(f.b, x.shape, starts, params["slice_sizes"], params["dimension_numbers"])

    def at(index: Index) -> Value:
        place, inside = locate(index)
        value = x.at(place) if x.size else constant(0, x.dtype)
        if params["mode"] != GatherScatterMode.FILL_OR_DROP:
            return value
        return f.b.select(inside, value, constant(params["fill_value"], x.dtype))

    return Tensor(out.shape, out.dtype, at, [x, starts], work=1)


@rule("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
def _scatter(f: Function, op: Op, x: Tensor, starts: Tensor, updates: Tensor) -> Tensor:
    b, numbers = f.b, op.params["dimension_numbers"]
    lengths = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in single else next(lengths) for axis in range(len(x.shape))]
    locate = _locator(b, x.shape, f.cheap(starts), sizes, numbers)
    target, mask = f.editable(x, [starts, updates], in_memory=updates.size > SMALL)

    def update(index: Index) -> None:
        (place, inside), value = locate(index), updates.at(index)
        if op.blocks:
            pair = [Unrolled(b, (), x.dtype, [v]) for v in (target.at(place), value)]
            value = f.run(op.blocks[0], pair)[0].at(())
        clip = op.params["mode"] == GatherScatterMode.CLIP
        target.put(place, value, mask if clip else scalars.both(b, mask, inside))

    # Within one window, no two updates meet.
    is_window = vector_axis(b, updates.shape) in numbers.update_window_dims
    (once_each if is_window else in_turn)(b, updates.shape, update)
    return target
