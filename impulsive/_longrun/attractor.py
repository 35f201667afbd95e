"""Whatever a start settles on: a cycle of any length, a torus or chaos.

The map is iterated in blocks. After a block that looks like repeating, leaps try to settle on the
cycle, which also covers the slow transients near a bifurcation. If none is found, later blocks
carry a small disturbance along, until its mean growth is known well enough.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._compile.kernel import Kernel
from impulsive._compile.spectrum import spectrum
from impulsive._core.arrays import Array, PyTree, is_plain
from impulsive._core.failures import conclude
from impulsive._core.status import Status
from impulsive._core.system import System, check_system
from impulsive._integrate import (
    KEPT_SPECS,
    SolveSpec,
    choose,
    stiff_if_need_be,
    without_derivatives,
)
from impulsive._longrun import laps, leaps
from impulsive._longrun.cycles import (
    Kind,
    cycle_of,
    lagged_cycles,
    prepare_cycles,
    unless_irregular,
)
from impulsive._longrun.lagged import attractor as lagged
from impulsive._longrun.lagged import hosted
from impulsive._longrun.laps import Lap, Point
from impulsive._longrun.large import repeats
from impulsive._longrun.maps import LARGE, WITHIN_REACH, CycleMap
from impulsive._longrun.options import may_turn_stiff, refuse_chance
from impulsive._longrun.results import Attractor, plain_values
from impulsive._longrun.settle import unless_huge, wider

_LONGEST_CYCLE, _COMPARED = 128, 16  # a block holds that many cycles, and this many to compare
_BLOCK = _LONGEST_CYCLE + _COMPARED
_TRANSIENT_BLOCKS, _FEWEST_BLOCKS, _MOST_BLOCKS = 2, 6, 256
_RTOL, _ROUGH_RTOL = 1e-10, 1e-7  # for what is reported, and for the way there
_NEARLY_REPEATS = 0.1  # a gap of this share of the block's spread is worth trying leaps on
_ALL_BUT_REPEATS, _SHORT_CYCLE = 1e-4, 8
_GROWN = 3.0  # the log of a disturbance's growth that is taken as a sign of chaos
_LEAPS = 100
_SAME = 1e3  # tolerances; two points of a cycle are one if they are closer
# The exponent's standard error must be under this, per unit of time; and within the first blocks,
# under a share of the exponent itself, so that its sign is known.
_ERROR, _SHARE, _BLOCKS_FOR_SIGN = 0.005, 0.2, 32
_STEADY, _STEADY_BLOCKS = 1e-4, 8  # a range that grows so evenly, for so long, grows for ever
_MOST_SAMPLES = 10_000_000


def attractor(
    system: System,
    y0: PyTree,
    *,
    period: Any = None,
    samples: int = 64,
    throw: bool = True,
    **options: Any,
) -> Attractor:
    """Find what a start settles on, chaos included, with its Lyapunov exponent.

    A cycle is what it is for `periodic_orbit`. The result can be batched, so a `sweep` of it is a
    bifurcation diagram. It has no derivatives.

    Parameters
    ----------
    system : System
    y0 : state
        The state at time 0.
    period : float, optional
        The period of a forced flow.
    samples : int
        For how many successive cycles to keep the state.
    throw : bool
        With False, return NaN and a `status` on failure instead of raising `SolveError`.
    **options
        As for `periodic_orbit`, but `rtol` defaults to 1e-10.

    Returns
    -------
    Attractor
    """
    check_system(system, "attractor(system, y0)")
    refuse_chance(system)
    if not (isinstance(samples, int | np.integer) and 1 <= samples <= _MOST_SAMPLES):
        raise ValueError(
            f"samples must be a whole number from 1 to {_MOST_SAMPLES:,}, not {samples!r}."
        )
    plan, *rest = prepare_cycles(system, y0, period, 1, {"rtol": _RTOL} | options)
    may_turn = may_turn_stiff(system, options)
    if plan.model.room:
        plan, kind, inputs, settings, rhythm = lagged_cycles(
            system, y0, period, 1, options, "attractor"
        )
        find = partial(_lagged, int(samples), kind, rhythm)
        return conclude(hosted.with_what_it_needs(find, may_turn, plan, inputs, settings), throw)
    return conclude(stiff_if_need_be(_attractor, may_turn, plan, int(samples), *rest), throw)


def _attractor(plan: SolveSpec, samples: int, kind: Kind, *given: Any) -> Attractor:
    plain = is_plain(given)
    return _result(
        plan, _kernel(plan, samples, kind)(*(given if plain else _without_derivatives(given)))
    )


def _lagged(samples: int, kind: Kind, rhythm: Any, plan: SolveSpec, *given: Any) -> Attractor:
    inputs, settings = given if is_plain(given) else _without_derivatives(given)
    found = lagged.search(
        plan, kind.map is CycleMap, samples, hosted.repeating_start(rhythm, inputs), settings
    )
    names = "status", "_stopped_at", "_detail"
    verdict = hosted.unless_irregular(rhythm, [found[name] for name in names])
    return _result(plan, found | dict(zip(names, verdict, strict=True)))


def _result(plan: SolveSpec, found: dict[str, Array]) -> Attractor:
    layout = plan.model.layout
    found["ys"] = layout.unflatten(found["ys"])
    result = Attractor(**found, _names=plan.model.names, _layout=layout)
    return plain_values(result) if is_plain(found) else result


_without_derivatives = partial(
    without_derivatives,
    "An attractor has no derivatives, for it may be chaotic. To optimise or differentiate, use "
    "periodic_orbit, with cycles= the length that attractor reports.",
)


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(plan: SolveSpec, samples: int, kind: Kind) -> Kernel:
    return Kernel(partial(_find, plan, samples, kind))


class _Tally(NamedTuple):
    """Sums over the cycles that count, and over runs of `_COMPARED` of them for the error."""

    growth: Array
    time: Array
    payoff: Array
    squares: Array  # of (growth, time) in each run, times itself

    def is_enough(self, blocks: Array) -> Array:
        rate = self.growth / self.time
        (gg, gt), (_, tt) = self.squares
        error = jnp.sqrt(jnp.maximum(gg - 2 * rate * gt + rate**2 * tt, 0)) / self.time
        has_sign = (error <= _SHARE * jnp.abs(rate)) | (blocks >= _BLOCKS_FOR_SIGN)
        return (blocks >= _FEWEST_BLOCKS) & (((error <= _ERROR) & has_sign) | ~jnp.isfinite(rate))


class _Reach(NamedTuple):
    """The range of each component at the starts of the cycles that count."""

    low: Array
    high: Array
    gain: Array  # in the last block
    widenings: Array  # the blocks that widened it about as a steady drift would
    steady: Array  # and how many in a row did so by the same amount

    def after(self, ys: Array, blocks: Array, allowed: Array) -> "_Reach":
        """With a block's states, of which `blocks` have counted before."""
        low, high = jnp.minimum(self.low, ys.min(0)), jnp.maximum(self.high, ys.max(0))
        low, high = choose(blocks > 0, (low, high), (ys.min(0), ys.max(0)))
        gain = jnp.where(blocks > 0, (high - low) - (self.high - self.low), 0)
        widened = (2 * (blocks + 1) * gain > high - low) & (gain > allowed)
        is_steady = widened & (jnp.abs(gain - self.gain) <= _STEADY * gain)
        steady = jnp.where(is_steady, self.steady + 1, 0)
        return _Reach(low, high, gain, self.widenings + widened.astype(int), steady)


class _Run(NamedTuple):
    lap: Lap
    widest: Lap
    elapsed: Array
    tangent: Array
    tally: _Tally
    blocks: Array
    cycles: Array  # once a cycle is found
    reach: _Reach

    @property
    def is_spreading(self) -> Array:
        """Whether most blocks have widened a component's range, and it is no chaos."""
        counted = self.blocks - _TRANSIENT_BLOCKS
        return (2 * self.reach.widenings.max() > counted) & ~(self.tally.growth > _GROWN * counted)

    @property
    def is_drifting(self) -> Array:
        is_steady = self.reach.steady.max() >= _STEADY_BLOCKS
        return self.is_spreading & (is_steady | (self.blocks >= _MOST_BLOCKS))


def _find(plan: SolveSpec, samples: int, kind: Kind, *given: Any) -> dict[str, Array]:
    """The fields of the `Attractor`, with flat states."""
    cycle, rhythm = cycle_of(plan, kind, *given)
    y0 = jnp.where(rhythm.repeats, cycle.inputs.y0, jnp.nan)
    zero, none = jnp.zeros(()), jnp.zeros((), int)
    first = cycle.lap(y0, cycle.first_pace(y0), jnp.array(True))
    first = choose(first.is_fine, first, cycle.blank(y0, zero)._replace(verdict=first.verdict))
    tangent = jnp.cos(1.0 + jnp.arange(len(y0)))
    reach = _Reach(*[jnp.zeros_like(y0)] * 3, *[jnp.zeros(len(y0), int)] * 2)
    run = _Run(first, first, first.duration, tangent, _empty_tally(), none, none, reach)

    def going(run: _Run) -> Array:
        fine = run.lap.is_fine & ~leaps.is_huge(run.lap.y) & (run.cycles == 0)
        is_known = jnp.where(run.is_spreading, run.is_drifting, run.tally.is_enough(run.blocks))
        return fine & (run.blocks < _MOST_BLOCKS) & ~is_known

    run = lax.while_loop(going, partial(_block, cycle), run)
    fine, y = run.lap.is_fine & ~leaps.is_huge(run.lap.y), run.lap.y
    cycles = jnp.where(fine, _least_length(cycle, run), 0)
    with_growth = repeats.with_growth if _is_large(cycle) else _with_growth
    point, growth = with_growth(cycle, cycles, run.lap.pace, y)
    verdict = run.lap.verdict._replace(t=run.elapsed + jnp.where(fine, 0, run.lap.verdict.t))
    verdict = leaps.unless_died_away(
        cycle, laps.placeholder(y, run.lap), unless_huge(y, verdict), run.widest
    )
    verdict = verdict.unless(
        (cycles == 0) & run.is_drifting, Status.DRIFTING, jnp.argmax(run.reach.widenings)
    )
    verdict = unless_irregular(cycle, rhythm, point.lap, verdict)
    exact = growth, point.lap.duration, point.lap.payoff
    growth, time, payoff = choose(cycles > 0, exact, tuple(run.tally[:3]))
    failed = verdict.status < 0
    ys = _samples(
        cycle, run.lap, jnp.where(failed, 1, jnp.where(cycles > 0, cycles, samples)), samples
    )
    ys, growth, payoff = choose(failed, (jnp.nan,) * 3, (ys, growth, payoff))
    is_gone = (point.lap.low == 0) & (point.lap.high == 0)
    return {
        "ys": ys,
        "cycles": jnp.where(failed, 0, cycles),
        "lyapunov": growth / time,
        "mean_payoff": payoff / time,
        "status": verdict.status,
        "_died": ~failed & is_gone & ((y0 != 0) | (run.widest.swing > 0)),
        "_stopped_at": verdict.t,
        "_detail": verdict.detail,
    }


def _is_large(cycle: CycleMap) -> bool:
    size = cycle.plan.model.layout.size
    return size > (LARGE if cycle.plan.method.suits_stiff_flows else WITHIN_REACH)


def _with_growth(cycle: CycleMap, count: Array, pace: Array, y: Array) -> tuple[Point, Array]:
    point, scale = _repeated(cycle, jnp.maximum(count, 1), pace, y, rescale=True)
    largest = jnp.hypot(*spectrum(point.matrix)).max()
    return point, jnp.where(jnp.isfinite(point.matrix).all(), jnp.log(largest) + scale, jnp.inf)


def _empty_tally() -> _Tally:
    zero = jnp.zeros(())
    return _Tally(zero, zero, zero, jnp.zeros((2, 2)))


def _block(cycle: CycleMap, run: _Run) -> _Run:
    rough, counts = cycle.no_tighter_than(_ROUGH_RTOL), run.blocks >= _TRANSIENT_BLOCKS

    def one_lap(both: tuple[_Run, Array], _: None) -> Any:
        run, sums = both
        y, pace = run.lap.y, run.lap.pace

        def with_growth() -> Any:
            def moved(y: Array) -> tuple[Array, Lap]:
                lap = rough.lap(y, pace)
                return lap.y, lap

            _, tangent, lap = jax.jvp(moved, (y,), (run.tangent * _units(run.lap),), has_aux=True)
            tangent /= _units(lap)
            length = jnp.abs(tangent).max()
            return lap, jnp.where(length > 0, tangent / length, run.tangent), jnp.log(length)

        is_going = run.lap.is_fine & ~leaps.is_huge(y)
        stay = lambda: (run.lap, run.tangent, jnp.zeros(()))
        plainly = lambda: (rough.lap(y, pace), run.tangent, jnp.zeros(()))
        which = jnp.where(is_going, 1 + counts.astype(int), 0)
        lap, tangent, growth = lax.switch(which, [stay, plainly, with_growth])
        lap = choose(lap.is_fine, lap, run.lap._replace(verdict=lap.verdict))
        elapsed = run.elapsed + jnp.where(is_going & lap.is_fine, lap.duration, 0)
        run = run._replace(lap=lap, widest=wider(run.widest, lap), elapsed=elapsed, tangent=tangent)
        return (run, sums + jnp.stack([growth, lap.duration, lap.payoff])), lap.y

    def one_run(run: _Run, _: None) -> Any:
        (run, sums), ys = lax.scan(one_lap, (run, jnp.zeros(3)), None, _COMPARED)
        more = _Tally(sums[0], sums[1], sums[2], sums[:2, None] * sums[None, :2])
        tally = choose(counts, jax.tree.map(jnp.add, run.tally, more), run.tally)
        return run._replace(tally=tally), ys

    before = run.tally.growth
    run, ys = lax.scan(one_run, run, None, _BLOCK // _COMPARED)
    ys = ys.reshape(_BLOCK, -1)
    length, gap = _likeliest_length(rough, run.lap, ys)
    allowed = _BLOCK * laps.tolerance(rough.settings, run.lap, run.lap.y)
    run = run._replace(reach=run.reach.after(ys, run.blocks - _TRANSIENT_BLOCKS, allowed))
    # Chaos in thin bands nearly repeats, so leaps are tried ever more rarely, and not on growth.
    is_due = ((run.blocks & (run.blocks - 1)) == 0) | (gap == 0)
    worth_it = run.lap.is_fine & is_due & (gap <= _NEARLY_REPEATS)
    worth_it &= ~(run.tally.growth - before > _GROWN)
    # Leaps on a long cycle cost many blocks, so they wait until no growth at all has been seen.
    is_calm = counts & ~(run.tally.growth > _GROWN)
    worth_it &= (length <= _SHORT_CYCLE) | (gap <= _ALL_BUT_REPEATS) | is_calm
    run = run._replace(blocks=run.blocks + 1)
    return lax.cond(worth_it, partial(_leap, cycle, length), lambda run: run, run)


def _units(lap: Lap) -> Array:
    size = laps.size_of(lap, lap.y)
    return lax.stop_gradient(jnp.where(size > 0, size, 1))


def _likeliest_length(cycle: CycleMap, lap: Lap, ys: Array) -> tuple[Array, Array]:
    """The lag at which the block comes nearest to repeating, and how near, for its spread."""
    allowed = 10 * laps.tolerance(cycle.settings, lap, jnp.abs(ys).max(0))
    spread, latest = ys.max(0) - ys.min(0) + allowed, ys[-_COMPARED:]

    def gap(lag: Array) -> Array:
        earlier = lax.dynamic_slice_in_dim(ys, _LONGEST_CYCLE - lag, _COMPARED)
        return (jnp.maximum(jnp.abs(latest - earlier) - allowed[None], 0) / spread[None]).max()

    gaps = lax.map(gap, jnp.arange(1, _LONGEST_CYCLE + 1))
    return 1 + jnp.argmax(gaps <= 2 * gaps.min()), gaps.min()


def _leap(cycle: CycleMap, length: Array, run: _Run) -> _Run:
    if _is_large(cycle):
        point, settled = repeats.settled_on(cycle, length, run.lap)
        verdict = point.lap.verdict
        settled &= ~leaps.is_adrift(cycle, point, False).any()  # later blocks will tell
    else:
        visit = lambda y: _repeated(cycle, length, run.lap.pace, y)[0]
        most = jnp.maximum(_LEAPS // length, 1) + _LEAPS // 4
        point, settled, _ = leaps.leap_on(cycle, visit, run.lap, most)
        verdict = point.lap.verdict
        verdict = choose(settled, leaps.unless_drifting(cycle, point, verdict), verdict)
    verdict = leaps.unless_died_away(cycle, point, verdict, run.widest)
    # Leaps follow the true path, so even those that do not arrive have shortened a transient.
    keep = settled | (run.blocks <= _TRANSIENT_BLOCKS) | (verdict.status < 0)
    lap = choose(keep, point.lap._replace(y=point.y, verdict=verdict), run.lap)
    return run._replace(lap=lap, cycles=jnp.where(settled, length, 0))


def _repeated(
    cycle: CycleMap, count: Array, pace: Array, y: Array, rescale: bool = False
) -> tuple[Point, Array]:
    """`count` laps as one. With `rescale`, its matrix is divided by exp(second result)."""

    def once(_: int, both: tuple[Point, Array]) -> tuple[Point, Array]:
        point, later = both[0], cycle.visit(both[0].lap.y, pace)
        product = jnp.where(
            point.matrix[None] == 0, 0, later.jacobian[:, :, None] * point.matrix[None]
        )
        jacobian = product.sum(1) if len(y) <= 8 else later.jacobian @ point.matrix
        size = jnp.abs(jacobian[: len(y)]).max() if rescale else jnp.ones(())
        size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
        return Point(y, point.lap.then(later.lap), jacobian / size), both[1] + jnp.log(size)

    first = Point(y, cycle.blank(y, pace), jnp.eye(len(y) + 2, len(y)))
    return lax.fori_loop(0, count, once, (first, jnp.zeros(())))


def _least_length(cycle: CycleMap, run: _Run) -> Array:
    """Near a doubling, leaps on the longer cycle converge to the shorter one."""
    start = run.lap
    allowed = _SAME * laps.tolerance(cycle.settings, start, start.y)

    def is_away(search: tuple[Array, Array]) -> Array:
        y, count = search
        is_back = (count > 0) & (jnp.abs(y - start.y) <= allowed).all()
        return (count < run.cycles) & ~(is_back & (run.cycles % jnp.maximum(count, 1) == 0))

    onward = lambda search: (cycle.lap(search[0], start.pace).y, search[1] + 1)
    return lax.while_loop(is_away, onward, (start.y, jnp.zeros((), int)))[1]


def _samples(cycle: CycleMap, start: Lap, distinct: Array, count: int) -> Array:
    def add(i: Array, ys: Array) -> Array:
        y = lax.cond(
            i < distinct, lambda: cycle.lap(ys[i - 1], start.pace).y, lambda: ys[i - distinct]
        )
        return lax.dynamic_update_index_in_dim(ys, y, i, 0)

    return lax.fori_loop(1, count, add, jnp.broadcast_to(start.y, (count, len(start.y))))
