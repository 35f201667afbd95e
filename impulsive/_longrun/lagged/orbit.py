"""The periodic orbit of a scheduled or forced system with lags."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array, PyTree, as_real, is_plain
from impulsive._core.solution import static
from impulsive._core.status import Status
from impulsive._integrate import SHARES, Dual, Inputs, Settings, SolveSpec, known_as, moving_leaves
from impulsive._longrun.lagged.hosted import forwardly, hosted, reals, wholes
from impulsive._longrun.lagged.laps import Grid, Laps, Point, Stopped, seeded, units_of
from impulsive._longrun.lagged.linear import Cycle
from impulsive._longrun.laps import Verdict
from impulsive._longrun.large.spectra import once_differentiable
from impulsive._longrun.results import Unread

LEADING = 4
_BLOCKS, _ROUGH_RTOL = 12, 1e-8  # each block has twice the cycles of the last
_CALM, _NEARBY, _THERE = 1e-2, 0.1, 1e-7  # of each component's size
_GRIDS, _SAME_GRID = 4, 1e3  # a point that a new grid leaves fixed, to so many tolerances, is right
_LONGEST_CYCLE = 64
_FEW = 10  # states, whose multipliers are worked out just to print the orbit


class Found(NamedTuple):
    grid: Grid
    point: Point
    payoff: Array
    stable: Array  # 1 or 0
    verdict: Verdict


def search(plan: SolveSpec, settle: bool, inputs: Inputs, settings: Settings) -> Found:
    """With no derivatives. Its grid is padded to the model's room."""
    room, size = plan.model.room, plan.model.layout.size
    grid = Grid(reals(room + 1), reals(room, 3), reals(2))
    point = Point(reals(size), reals(room, len(SHARES), size), reals(room))
    shapes = Found(grid, point, reals(), reals(), Verdict(wholes(), reals(), wholes()))

    def padded(inputs: Inputs, settings: Settings) -> Found:
        try:
            laps = Laps(plan, inputs, settings)
            cycle = _settled(laps) if settle else refined(laps, laps.first(False))
            if cycle is None:
                raise Stopped(Status.NOT_CONVERGED)
            stable, paid = cycle.is_stable, cycle.image(cycle.x, 0 * cycle.x)[2]
        except Stopped as stop:
            return jax.tree.map(lambda x: np.full(x.shape, np.nan), shapes)._replace(
                verdict=stop.verdict
            )
        own = _resized((cycle.grid, cycle.point(cycle.x)), room)
        return Found(*own, paid.value, stable, Verdict(0, 0.0, 0))

    return hosted(padded, shapes, inputs, settings)


def _resized(both: tuple[Grid, Point], count: int) -> tuple[Grid, Point]:
    def fit(x: Array, count: int = count) -> Array:
        return np.pad(x[:count], [(0, max(count - len(x), 0))] + [(0, 0)] * (x.ndim - 1))

    grid, point = both
    return Grid(fit(grid.edges, count + 1), fit(grid.breaks), grid.counts), Point(
        point.y, *map(fit, point[1:])
    )


def refined(laps: Laps, now: Dual) -> Cycle | None:
    """Newton's method on the steps that lead to `now`, and again on those of what it finds."""
    cycle = None
    for _ in range(_GRIDS):
        now, is_first = laps.disturbed(now), cycle is None
        for _ in range(laps.covering + 1):  # one by one, so that every cycle starts with a break
            now = laps.advanced(now, laps.period)[0]
        cycle = Cycle(laps, *laps.sampled(now.value))
        if (residual := cycle.fixed()) is None:
            return None
        if residual <= _SAME_GRID and not (is_first and laps.plan.model.guards):
            break
        now = laps.moment(cycle.grid, cycle.point(cycle.x))
    return cycle


def _settled(laps: Laps) -> Cycle:
    """Follow the path, and take the orbit that it is close to if that attracts it."""
    now = laps.first(True)
    greatest, elapsed = units_of(now.value), 0.0
    onward = lambda now, cycles: laps.advanced(still(now), cycles * laps.period, _ROUGH_RTOL)[0]
    for block in range(_BLOCKS):
        now = onward(now, cycles := 4 * laps.covering * 2**block)
        later, units = onward(now, 1), units_of(now.value)
        greatest, elapsed = np.maximum(greatest, units), elapsed + cycles * laps.period
        scale = np.where(units_of(later.value) < units, np.maximum(units, 1e-3 * greatest), units)
        gap = lambda one, y, scale=scale: abs((one.value.y - y) / scale).max()
        if gap(later, now.value.y) <= _CALM and (cycle := refined(laps, now)):
            distance = gap(now, cycle.point(cycle.x).y)
            if distance <= _THERE or (distance <= _NEARBY and cycle.is_stable):
                return cycle
        if block >= 4 and gap(later, now.value.y) > 1e3 * _THERE:
            for length in range(2, _LONGEST_CYCLE + 1):
                if gap(later := onward(later, 1), now.value.y) <= 10 * _THERE:
                    raise Stopped(Status.LONGER_CYCLE, elapsed, length)
    raise Stopped(Status.NOT_SETTLED, elapsed)


def still(now: Dual) -> Dual:
    return Dual(now.value, jax.tree.map(np.zeros_like, now.slope))


def _cycle(plan: SolveSpec, inputs: Inputs, settings: Settings, found: Found) -> Cycle:
    laps = Laps(plan, inputs, settings)
    count = laps.padded_length(int(found.grid.counts[0]))
    return Cycle(laps, *_resized((found.grid, found.point), count))


def _on_cycle(
    work: Callable[[Cycle, Inputs], PyTree], plan: SolveSpec, shapes: PyTree, *given: Any
) -> PyTree:
    """`work(cycle, moved)`, in Python, or NaN. `given` ends with the inputs' moving leaves."""

    def call(inputs: Inputs, fixed: tuple[Settings, Found], moving: dict[int, Array]) -> PyTree:
        leaves, structure = jax.tree.flatten(inputs)
        moved = jax.tree.unflatten(structure, map(moving.get, range(len(leaves))))
        with suppress(Stopped):
            if fixed[1].verdict.status >= 0:
                return work(_cycle(plan, inputs, *fixed), moved)
        return jax.tree.map(lambda x: np.full(x.shape, np.nan), shapes)

    return hosted(call, shapes, *given)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tied(plan: SolveSpec, inputs: Inputs, fixed: tuple[Settings, Found]) -> tuple[Point, Array]:
    """The point and the payoff, with forward derivatives."""
    return fixed[1].point, fixed[1].payoff


@partial(_tied.defjvp, symbolic_zeros=True)
def _tied_jvp(plan: SolveSpec, primals: Any, tangents: Any) -> Any:
    def change(cycle: Cycle, moved: Inputs) -> PyTree:
        paid = cycle.image(cycle.x, dx := cycle.shift(moved), moved)[2].slope
        return _resized((cycle.grid, cycle.point(dx)), plan.model.room)[1], paid

    shapes = jax.tree.map(lambda x: reals(*x.shape), value := _tied(plan, *primals))
    return value, _on_cycle(change, plan, shapes, *primals, moving_leaves(tangents[0]))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tied_spectrum(
    plan: SolveSpec, inputs: Inputs, fixed: tuple[Settings, Found], own: Array
) -> Array:
    return own


@partial(_tied_spectrum.defjvp, symbolic_zeros=True)
def _spectrum_jvp(plan: SolveSpec, primals: Any, tangents: Any) -> Any:
    value, moving = _tied_spectrum(plan, *primals), moving_leaves(tangents[0])
    change = lambda cycle, moved: _parts(cycle.multipliers_change(value.shape[1], moved))
    return value, _on_cycle(change, plan, reals(*value.shape), *primals[:2], moving)


def _parts(values: Array) -> Array:
    return np.stack([values.real, values.imag])


def _moving(inputs: Inputs, settings: Settings, found: Found) -> tuple[Inputs, Any]:
    inputs = once_differentiable(inputs._replace(y0=lax.stop_gradient(inputs.y0)))
    return inputs, (lax.stop_gradient(settings), found)


def with_derivatives(
    plan: SolveSpec, inputs: Inputs, settings: Settings, found: Found
) -> tuple[Array, Array]:
    """The state at the start, and the payoff."""

    def ends(args: Any) -> tuple[Array, Array]:
        point, payoff = _tied(plan, *args)
        return point.y, payoff

    known = found.point.y, found.payoff
    if is_plain((inputs, settings, found)):
        return known
    return known_as(partial(forwardly, ends), _moving(inputs, settings, found), known)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Multipliers(Unread):
    plan: SolveSpec = static()
    count: int = static()
    inputs: Inputs  # type: ignore[misc]
    settings: Settings  # type: ignore[misc]
    found: Found  # type: ignore[misc]

    @property
    def is_cheap(self) -> bool:
        return self.plan.model.layout.size <= _FEW

    def read(self) -> Array:
        work = lambda cycle, _: _parts(cycle.multipliers(self.count)[0])
        given = self.inputs, (self.settings, self.found), dict[int, Array]()
        parts = _on_cycle(work, self.plan, reals(2, self.count), *given)
        if is_plain(self):
            return parts[0] + 1j * parts[1]
        tied = partial(forwardly, lambda args: _tied_spectrum(self.plan, *args))
        parts = known_as(tied, (*_moving(self.inputs, self.settings, self.found), parts), parts)
        return lax.complex(parts[0], parts[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LaggedCycle:
    """An orbit's cycle, which is `ordinary` once it is given its past."""

    ordinary: Any
    found: Found

    def evaluate(self, t: Any, side: str) -> PyTree:
        return self._read(lambda cycle, t: cycle.evaluate(t, side), as_real(t))

    def extreme(self, fn: Any, sign: int) -> PyTree:
        return self._read(lambda cycle, _: cycle.extreme(fn, sign), None)

    def exponents(self, multipliers: Array) -> Array:
        with np.errstate(divide="ignore"):
            logs = (np if is_plain(multipliers) else jnp).log(abs(multipliers))
        return logs / (self.ordinary.inputs.t1 - self.ordinary.inputs.t0)

    def _read(self, function: Any, t: Any) -> PyTree:
        plan = self.ordinary.plan

        def read(args: Any) -> PyTree:
            ordinary, found, t = args
            inputs = ordinary.inputs._replace(y0=lax.stop_gradient(ordinary.inputs.y0))
            point = _tied(plan, inputs, (ordinary.settings, found))[0]
            past = _seeded(plan.model.room, found.grid, point, inputs.t0)
            return function(replace(ordinary, inputs=inputs._replace(y0=point.y, past=past)), t)

        args = self.ordinary, self.found, t
        return read(args) if is_plain(args) else forwardly(read, args)


_seeded = jax.jit(seeded, static_argnums=0)
