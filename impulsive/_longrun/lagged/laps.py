"""A lagged system moved on by whole cycles, and one cycle as a map of samples of its past."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import Array, PyTree
from impulsive._core.status import Status
from impulsive._integrate import (
    KEPT_SPECS,
    SHARES,
    TO_TERMS,
    Dual,
    Earlier,
    Inputs,
    Settings,
    SolveSpec,
    applied,
    handing_on,
    part,
    primal,
)
from impulsive._longrun.lagged.hosted import lags_of
from impulsive._longrun.laps import Verdict
from impulsive._tracing.recall import ORDER, ROW, TIME, state_on

# Of a cycle and a lag. Breaks are put this much earlier, so that rounding never makes one come back
# just after a jump that should read past it. Pieces of under `_SLIVER` are then dropped.
_EARLY, _SLIVER = 1e-12, 1e-8
_SMOOTH = 9  # the order of a break that never comes back


class Stopped(Exception):
    def __init__(self, status: Any, t: Any = 0.0, detail: Any = -1) -> None:
        self.verdict = Verdict(int(status), float(t), int(detail))


class Grid(NamedTuple):
    """The pieces of a past, in time from a cycle's start, padded to a power of two."""

    edges: Array
    breaks: Array
    counts: Array


class Point(NamedTuple):
    y: Array
    samples: Array
    jumps: Array  # for each break of order 0, how much later it is than the grid has it


class Moment(NamedTuple):
    """A state with its past, in time from now."""

    y: Array
    past: Earlier


def checked(report: Any) -> None:
    outcome = report.outcome
    if outcome.status:
        raise Stopped(
            Status.ENDED_EARLY if outcome.status > 0 else outcome.status, outcome.t, outcome.culprit
        )
    if outcome.waiting >= 0:
        raise Stopped(Status.STILL_PENDING, outcome.t, outcome.waiting)


class Laps:
    """A cycle runs from `inputs.t0` to `inputs.t1`."""

    def __init__(self, plan: SolveSpec, inputs: Inputs, settings: Settings) -> None:
        self.plan, self.inputs, self.period = plan, inputs, float(inputs.t1 - inputs.t0)
        self.settings = settings._replace(jump_at_t0=np.asarray(False))
        lags = lags_of(plan, inputs)
        if not ((lags >= 0) & (lags < np.inf)).all():
            raise Stopped(Status.BAD_LAG)
        self.reach = max(1.02 * float(lags.max()), 1e-3 * self.period)
        self.covering = int(self.reach // self.period) + 1  # cycles
        self.rtol = float(settings.rtol)

    def real(self, x: Any) -> Array:
        return np.asarray(x, self.inputs.t0.dtype)

    def first(self, is_from_zero: bool) -> Dual:
        """From the history, some cycles on, with a disturbance of every component."""
        start = self.real(0.0) if is_from_zero else self.inputs.t0
        end = self.real(max(self.inputs.t0, start) + self.covering * self.period)
        settings = self.settings._replace(jump_at_t0=np.asarray(is_from_zero))
        plan, inputs = self.plan._replace(max_events=None), self.inputs._replace(t0=start, t1=end)
        values, report, store, counts = handing_on(plan, inputs, settings)
        checked(report)
        return self.disturbed(Dual(self._trimmed(values.end.y, store, counts, end), None))

    def disturbed(self, now: Dual) -> Dual:
        change = jax.tree.map(lambda x: np.zeros_like(x)[None], now.value)
        change.y[0] = units_of(now.value) * np.cos(1.0 + np.arange(len(now.value.y)))
        return Dual(now.value, change)

    def advanced(
        self, now: Dual, time: float, rtol: float = 0.0, t_eval: Any = None
    ) -> tuple[Dual, Any, Any]:
        """The moment after that time, and the solve's values and report."""
        t0 = self.inputs.t0
        rows, breaks = (ring.copy() for ring in now.value.past[:2])
        rows[:, TIME] += t0 - (early := _EARLY * (self.reach + time + abs(t0)))
        breaks[:, TIME] += t0 - early
        inputs = self.inputs._replace(
            t1=self.real(t0 + time), t_eval=t_eval and self.real(t0 + np.array(t_eval))
        )
        still = jax.tree.map(lambda _: None, inputs)
        dual = Dual(
            inputs._replace(y0=now.value.y, past=Earlier(rows, breaks, now.value.past.counts)),
            still._replace(y0=now.slope.y, past=now.slope.past),
        )
        settings = self.settings._replace(rtol=self.real(max(self.rtol, rtol)))
        values, report, store, counts = handing_on(self.plan, dual, settings)
        checked(report)
        return (
            self._trimmed(part(lambda own: own.end.y, values), store, counts, inputs.t1),
            values.value,
            report,
        )

    def _trimmed(self, y: PyTree, store: PyTree, counts: Array, end: Array) -> PyTree:
        """The rings in order, from the row that the longest lag reads."""
        (rows, breaks, _), room = primal(store), self.plan.model.room
        order, marks = (np.arange(max(count - room + 1, 0), count) for count in counts)
        order = order[
            max(np.searchsorted(rows[order % room, TIME], end - self.reach, "right") - 1, 0) :
        ]
        marks = marks[breaks[marks % room, ROW] > order[0]]
        if 2 * len(order) > room:
            raise Stopped(Status.PAST_TOO_LONG, end)

        def moment(y: Array, store: Any) -> Moment:
            own = Earlier(
                np.zeros_like(store.rows),
                np.zeros_like(store.breaks),
                np.zeros((*y.shape[:-1], 2), y.dtype),
            )
            own.rows[..., : len(order), :] = store.rows[..., order % room, :]
            own.breaks[..., 1 : 1 + len(marks), :] = store.breaks[..., marks % room, :]
            return Moment(y, own)

        past = primal(found := part(moment, y, store)).past
        past.rows[:, TIME] -= end
        past.breaks[:] -= [end, 0, order[0]]
        past.breaks[0], past.counts[:] = (
            (past.rows[0, TIME], _SMOOTH, 0),
            (len(order), 1 + len(marks)),
        )
        return found

    def padded_length(self, pieces: int) -> int:
        """Of a grid. Each length compiles anew, so there are few."""
        return min(max(256, 1 << pieces.bit_length()), self.plan.model.room)

    def sampled(self, now: Moment) -> tuple[Grid, Point]:
        """On the moment's own steps, which resolve it and any disturbance that it carries."""
        rows, breaks = (
            ring[: int(count)] for ring, count in zip(now.past[:2], now.past.counts, strict=True)
        )
        near, starts = _SLIVER * (self.reach + self.period), np.maximum(rows[:, TIME], -self.reach)
        is_kept = np.diff(starts, append=0) > near
        rows, edges = rows[is_kept], np.append(starts[is_kept], 0)
        pieces = np.cumsum(np.append(0, is_kept))[breaks[:, ROW].astype(int)]
        firsts = np.unique(pieces[pieces < len(rows)])
        orders = [breaks[pieces == piece, ORDER].min() if piece else _SMOOTH for piece in firsts]
        count = self.padded_length(len(rows))
        padded = lambda x: self.real(np.pad(x, [(0, count - len(x))] + [(0, 0)] * (np.ndim(x) - 1)))
        times = edges[:-1, None] + np.diff(edges)[:, None] * SHARES
        terms = rows[:, 2:].reshape(len(rows), len(SHARES), -1)
        powers = ((times - rows[:, :1]) * rows[:, 1:2])[..., None] ** np.arange(len(SHARES))
        marks = np.column_stack([edges[firsts], orders, firsts])
        grid = Grid(
            np.append(padded(edges[:-1]), self.real(0)),
            padded(marks),
            self.real([len(rows), len(firsts)]),
        )
        return grid, Point(now.y, padded(powers @ terms), self.real(np.zeros(count)))

    def moment(self, grid: Grid, point: Point) -> Dual:
        past = seeding(self.plan.model.room)(grid, point, self.real(0))
        return self.disturbed(Dual(Moment(point.y, past), None))

    def lap(self, grid: Grid, args: PyTree) -> PyTree:
        """The point one cycle on, and the payoff. `args` is a dual of the inputs and a point."""
        found, report = _kernel(self.plan._replace(max_events=None))(args, grid, self.settings)
        checked(report)
        return found


def units_of(now: Moment) -> Array:
    """Each component's size. An absent one takes the largest."""
    count, size = int(now.past.counts[0]), len(now.y)
    sizes = np.maximum(abs(now.past.rows[:count, 2 : 2 + size]).max(0), abs(now.y))
    return np.where(sizes > 0, sizes, sizes.max() or 1)


def seeded(room: int, grid: Grid, point: Point, t0: Array) -> Earlier:
    lengths, first = jnp.diff(grid.edges), point.samples[:, :1]
    weights = TO_TERMS.astype(lengths.dtype)
    terms: Any = sum(
        weights[None, :, i, None] * (point.samples - first)[:, i, None]
        for i in range(1, len(SHARES))
    )
    terms = jnp.concatenate([terms[:, :1] + first, terms[:, 1:]], 1).reshape(len(lengths), -1)
    t0 = t0 - _EARLY * jax.lax.stop_gradient(jnp.abs(t0) - grid.edges[0])
    heads = jnp.stack([t0 + grid.edges[:-1], 1 / jnp.where(lengths > 0, lengths, 1)], 1)
    times = t0 + grid.breaks[:, TIME] + point.jumps
    rings = (
        jnp.concatenate([heads, terms], 1),
        jnp.concatenate([times[:, None], grid.breaks[:, 1:]], 1),
    )
    rows, breaks = (jnp.pad(ring, ((0, room - len(ring)), (0, 0))) for ring in rings)
    return Earlier(rows, breaks, grid.counts)


@lru_cache(maxsize=8)
def seeding(room: int) -> Kernel:
    return Kernel(partial(seeded, room))


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(plan: SolveSpec) -> Kernel:
    return Kernel(partial(_lap, plan))


def _lap(plan: SolveSpec, args: PyTree, grid: Grid, settings: Settings) -> Any:
    room = plan.model.room
    start = applied(lambda own: (own[1].y, seeded(room, grid, own[1], own[0].t0)), args)
    inputs = part(lambda own, start: own[0]._replace(y0=start[0], past=start[1]), args, start)
    values, report, store, counts = handing_on(plan, inputs, settings)
    (rows, breaks, _), end = primal(store), primal(inputs).t1
    phases = grid.edges[:-1, None] + jnp.diff(grid.edges)[:, None] * SHARES.astype(end.dtype)[None]
    oldest, places = jnp.maximum(counts - room + 1, 0), jnp.arange(len(grid.breaks))

    def last_up_to(ring: Array, which: int, times: Array) -> Array:
        def halved(low: Array, stride: Array) -> tuple[Array, None]:
            is_past = (low + stride < counts[which]) & (
                ring[(low + stride) & (room - 1), TIME] <= times
            )
            return jnp.where(is_past, low + stride, low), None

        strides = room >> jnp.arange(1, room.bit_length())
        return jax.lax.scan(halved, jnp.full(times.shape, oldest[which]), strides)[0]

    holding = last_up_to(rows, 0, end + phases.ravel()) & (room - 1)
    # Each jump of the grid is matched with the nearest one of the new past.
    is_jump = (grid.breaks[:, ORDER] == 0) & (places < grid.counts[1].astype(int))

    def nearer(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        def compared() -> tuple[Array, Array]:
            gaps = jnp.abs(breaks[i, TIME] - end - grid.breaks[:, TIME])
            return jnp.minimum(gaps, best[0]), jnp.where(gaps < best[0], i, best[1])

        return jax.lax.cond(breaks[i, ORDER] == 0, compared, lambda: best)

    none = jnp.full(len(places), jnp.inf), 0 * places
    matches = jax.lax.fori_loop(0, jnp.minimum(counts[1], room), nearer, none)[1]

    def read(own: Any, values: Any, store: Any) -> tuple[Point, Array]:
        samples = jax.vmap(state_on)(store.rows[holding], own[0].t1 + phases.ravel())
        is_used = (places < grid.counts[0].astype(int))[:, None, None]
        later = store.breaks[matches, TIME] - own[0].t1 - grid.breaks[:, TIME]
        samples = jnp.where(is_used, samples.reshape(*phases.shape, -1), 0)
        return Point(values.end.y, samples, jnp.where(is_jump, later, 0)), values.end.payoff

    return applied(read, args, values, store), report
