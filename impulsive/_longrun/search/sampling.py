"""Sampling an attractor, which need not be a fixed point.

The map is iterated in blocks. After a block that looks like repeating, extrapolation tries to
settle on the cycle, which also covers the slow transients near a bifurcation. If none is found,
later blocks carry a disturbance along until its mean growth is known (Benettin et al., 1980).
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.status import A_FLOW, Status
from impulsive._integrate import choose
from impulsive._longrun.linear.choice import linearisation_of
from impulsive._longrun.linear.interface import neutral_margin
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.clock import Periodicity, payoffs_repeat
from impulsive._longrun.maps.cycle import Cycle, Point, Verdict, is_huge
from impulsive._longrun.maps.periods import longest_beat, periodicity_along, shifted
from impulsive._longrun.results import MEAN_IN_DOUBT, SLOW_BEAT
from impulsive._longrun.search import judge
from impulsive._longrun.search.averages import Window
from impulsive._longrun.search.extrapolation import extrapolate
from impulsive._longrun.search.find import first_cycle, on_its_own_mesh
from impulsive._longrun.search.transient import Transient, extent_of, wider

_LONGEST_CYCLE, _COMPARED = 128, 16  # a block holds that many cycles, and this many to compare
_BLOCK = _LONGEST_CYCLE + _COMPARED
_TRANSIENT_BLOCKS, _FEWEST_BLOCKS, _MOST_BLOCKS = 2, 6, 256
_ROUGH_RTOL = 1e-7  # for the way there
_NEARLY_REPEATS = 0.1  # a gap of this share of the block's spread is worth trying leaps on
_ALL_BUT_REPEATS, _SHORT_CYCLE = 1e-4, 8
_GROWN = 3.0  # the log of a disturbance's growth that is taken as a sign of chaos
_LEAPS = 100
_SAME = 1e3  # tolerances; two points of a cycle are one if they are closer
# The exponent's standard error must be under this, per unit of time; and within the first blocks,
# under a share of the exponent itself, so that its sign is known.
_ERROR, _SHARE, _BLOCKS_FOR_SIGN = 0.005, 0.2, 32
_STEADY, _STEADY_BLOCKS = 1e-4, 8  # a range that grows so evenly, for so long, grows for ever
# With no period nothing can leap, so the last half of the run must agree with the quarter before:
# to the first share to stop early, and to the second in the end. By then a disturbance that decays
# at all must have shrunk by this much, in logs.
_AGREES, _MAY_DIFFER, _FORGOTTEN = 1e-6, 1e-3, 15.0
_IN_CHAOS = (
    0.02  # the standard error of a mean payoff, as a share; a tenth would take 100 times as long
)
_BEATS = 4  # in a window, for its weights to average over them


class Samples(NamedTuple):
    ys: Array
    cycles: Array
    lyapunov: Array
    mean_payoff: Array
    has_died: Array
    verdict: Verdict
    is_short: Array  # whether a Krylov basis ran out, on what may be a cycle


class _Tally(NamedTuple):
    """Sums over the cycles that count, and over runs of `_COMPARED` of them for the error."""

    growth: Array
    time: Array
    payoff: Array
    squares: Array  # of (growth, time, payoff) in each run, times itself

    @classmethod
    def empty(cls) -> "_Tally":
        zero = jnp.zeros(())
        return cls(zero, zero, zero, jnp.zeros((3, 3)))

    def error(self, place: int) -> Array:
        """The standard error of the sum in that place, per unit of time."""
        rate, squares = self[place] / self.time, self.squares
        scatter = squares[place, place] - 2 * rate * squares[place, 1] + rate**2 * squares[1, 1]
        return jnp.sqrt(jnp.maximum(scatter, 0)) / self.time

    @property
    def is_chaotic(self) -> Array:
        return self.growth > _GROWN

    def is_enough(self, blocks: Array) -> Array:
        rate, error = self.growth / self.time, self.error(0)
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
    path: Transient
    number: Array  # of the next cycle
    tangent: Array
    tally: _Tally
    window: Window  # since the last doubling of the blocks
    earlier: Window
    blocks: Array
    cycles: Array  # once a cycle is found
    reach: _Reach
    is_short: Array

    @property
    def is_going(self) -> Array:
        return self.path.cycle.is_fine & ~is_huge(self.path.cycle.end)

    @property
    def is_spreading(self) -> Array:
        """Whether most blocks have widened a component's range, and it is no chaos."""
        counted = self.blocks - _TRANSIENT_BLOCKS
        return (2 * self.reach.widenings.max() > counted) & ~(self.tally.growth > _GROWN * counted)

    @property
    def spreads_for_ever(self) -> Array:
        is_steady = self.reach.steady.max() >= _STEADY_BLOCKS
        return self.is_spreading & (is_steady | (self.blocks >= _MOST_BLOCKS))

    @property
    def has_doubled(self) -> Array:
        return (self.blocks & (self.blocks - 1)) == 0

    def has_settled(self, share: float) -> Array:
        """With no period: whether the mean is steady to that share, and the start forgotten."""
        is_remembered = (self.tally.growth < -_GROWN) & (self.tally.growth > -_FORGOTTEN)
        return self.window.agrees_with(self.earlier, share) & ~is_remembered

    def knows_its_mean(self, map: Map) -> Array:
        window, last = self.window, self.path.cycle
        # What dies out beside the rest never comes back, but is soon lost in its earlier range.
        allowed = map.state(map.no_tighter_than(_ROUGH_RTOL).tolerance(last, last.end))
        allowed += _ROUGH_RTOL**2 * (self.reach.high - self.reach.low)
        is_sampled = self.tally.is_chaotic & (self.tally.error(2) <= _IN_CHAOS * window.size)
        is_sampled &= window.agrees_with(self.earlier, 3 * _IN_CHAOS)
        agrees = is_sampled | window.agrees_with(self.earlier, _MAY_DIFFER)
        return self.has_doubled & agrees & window.returns_to(self.earlier, allowed)


class _Sampler(NamedTuple):
    map: Map
    has_no_period: Any  # then each cycle has its own time; False if it is known to have one

    def after(self, cycle: Cycle, number: Array, rtol: float = 0.0) -> Map:
        """The map of the cycle with this number, which follows `cycle`."""
        map = self.map.following(cycle.mesh).no_tighter_than(rtol)
        if self.has_no_period is False:
            return map
        # In the first schedule's own period, so that rounding never builds up and loses a firing.
        period = map.inputs.schedules[0][-1]
        periods = number * jnp.round((map.inputs.t1 - map.inputs.t0) / period)
        return shifted(map, jnp.where(self.has_no_period, periods * period, 0))

    def has_met_all_phases(self, blocks: Array) -> Array:
        """Of schedules whose periods all but fit. Until then their beat looks like a drift."""
        return _BEATS * longest_beat(self.map) <= blocks * _BLOCK / 2


def sampled(map: Map, periodicity: Periodicity, count: int, may_have_no_period: bool) -> Samples:
    has_no_period: Any = False
    if may_have_no_period and len(map.inputs.schedules) > map.model.is_timeless:
        is_of_the_clock = (periodicity.culprit == -1) | (periodicity.culprit == A_FLOW)
        has_no_period = ~periodicity.repeats & is_of_the_clock
    sampler = _Sampler(map, has_no_period)
    is_too_slow = has_no_period & ~sampler.has_met_all_phases(jnp.array(_MOST_BLOCKS))
    y0 = jnp.where((periodicity.repeats | has_no_period) & ~is_too_slow, map.inputs.y0, jnp.nan)
    run = lax.while_loop(partial(_goes_on, sampler), partial(_block, sampler), _first_run(map, y0))

    last = run.path.cycle
    cycles = jnp.where(run.is_going, _least_length(map, last, run.cycles), 0)
    verdict = judge.of_the_path(map, Point(last.end, last), run.path)
    drifts = (cycles == 0) & run.spreads_for_ever
    verdict = verdict.unless(drifts, Status.DRIFTING, jnp.argmax(run.reach.widenings))
    is_known = run.has_settled(_MAY_DIFFER) | run.tally.is_chaotic
    verdict = verdict.unless(has_no_period & ~is_known, Status.NOT_SETTLED, A_FLOW)

    repeated = replace(map.on(last.mesh), repeats=cycles)
    point = Point(last.end, repeated.cycle(last.end, last.time_scale))
    periodicity = periodicity_along(map, periodicity, choose(cycles > 0, point.cycle, last))
    verdict = verdict.overruled(
        ~(periodicity.repeats | has_no_period), Status.NOT_PERIODIC, periodicity.culprit
    )
    verdict = verdict.overruled(is_too_slow, Status.NOT_PERIODIC, SLOW_BEAT)
    log_radius = lambda: linearisation_of(map).log_radius(repeated, point)
    exact = lax.cond(cycles > 0, log_radius, lambda: 0.0), point.cycle.duration, point.cycle.payoff
    growth, time, payoff = choose(cycles > 0, exact, tuple(run.tally[:3]))
    mean = jnp.where((cycles > 0) | run.tally.is_chaotic, payoff / time, run.window.mean)

    failed = verdict.status < 0
    ys = _states(sampler, run, jnp.where(failed, 1, jnp.where(cycles > 0, cycles, count)), count)
    ys, growth, mean = choose(failed, (jnp.nan,) * 3, (ys, growth, mean))
    extent = choose(cycles > 0, point.cycle, last)
    has_died = (extent.low == 0) & (extent.high == 0) & ((y0 != 0) | (run.path.widest.swing > 0))
    is_short = run.is_short & (cycles == 0) & (growth < 0)
    has_mean = has_no_period | payoffs_repeat(map, extent)
    remark = judge.remark_on(
        map, extent, (cycles > 0) & judge.repels(growth, neutral_margin(map)), has_mean
    )
    is_in_doubt = (remark == 0) & (cycles == 0) & _pays(map) & ~run.knows_its_mean(map)
    remark = jnp.where(is_in_doubt, MEAN_IN_DOUBT, remark)
    return Samples(
        ys=ys,
        cycles=jnp.where(failed, 0, cycles),
        lyapunov=growth / time,
        mean_payoff=jnp.where(has_mean, mean, jnp.nan),
        has_died=has_died & ~failed,
        verdict=verdict._replace(detail=jnp.where(failed, verdict.detail, remark)),
        is_short=is_short,
    )


def _pays(map: Map) -> bool:
    return map.model.payoff_rate is not None or any(map.model.payoffs)


def _first_run(map: Map, y0: Array) -> _Run:
    start, none = first_cycle(map, y0), jnp.zeros((), int)
    first = map.cycle(start.end, start.time_scale, jnp.array(True))
    first = choose(first.is_fine, first, start._replace(verdict=first.verdict))
    path = Transient(first, extent_of(first), y0, first.duration, none, first.counts)
    number = jnp.round(
        jnp.nan_to_num((first.duration - map.inputs.t0) / start.time_scale, posinf=0)
    )
    reach = _Reach(*[jnp.zeros_like(y0)] * 3, *[jnp.zeros(len(y0), int)] * 2)
    window, no = Window.empty(y0), jnp.array(False)
    return _Run(path, number, start.end, _Tally.empty(), window, window, none, none, reach, no)


def _goes_on(sampler: _Sampler, run: _Run) -> Array:
    is_known = run.tally.is_enough(run.blocks)
    if _pays(sampler.map):
        is_known &= run.knows_its_mean(sampler.map)
    if sampler.has_no_period is not False:
        # A model that reads the time may have anything in store, so it is followed to the end.
        is_steady = run.has_doubled & run.has_settled(_AGREES)
        is_known &= ~sampler.has_no_period | (is_steady & sampler.map.model.is_timeless)
    is_known = jnp.where(run.is_spreading, run.spreads_for_ever, is_known)
    if sampler.has_no_period is not False:
        is_known &= ~sampler.has_no_period | sampler.has_met_all_phases(run.blocks)
    return run.is_going & (run.cycles == 0) & (run.blocks < _MOST_BLOCKS) & ~is_known


def _block(sampler: _Sampler, run: _Run) -> _Run:
    map, counts = sampler.map, run.blocks >= _TRANSIENT_BLOCKS
    probe = map.on(run.path.cycle.mesh).probe()
    run = run._replace(
        tangent=jnp.where(run.blocks <= _TRANSIENT_BLOCKS, probe / abs(probe).max(), run.tangent)
    )
    renewed = Window.empty(run.window.low), run.window
    window, earlier = choose(run.has_doubled, renewed, (run.window, run.earlier))
    tally = choose(run.has_doubled & sampler.has_no_period, _Tally.empty(), run.tally)
    run = run._replace(window=window, earlier=earlier, tally=tally)

    def one_run(run: _Run, _: None) -> tuple[_Run, tuple[Array, Array]]:
        run, (each, marks) = lax.scan(
            lambda run, _: _one_cycle(sampler, run, counts), run, None, _COMPARED
        )
        growth, time, payoff = sums = each.sum(0)
        more = _Tally(growth, time, payoff, sums[:, None] * sums[None])
        tally = choose(counts, jax.tree.map(jnp.add, run.tally, more), run.tally)
        return run._replace(tally=tally), (each, marks)

    before = run.tally.growth
    run, (each, marks) = lax.scan(one_run, run, None, _BLOCK // _COMPARED)
    marks, last, rough = marks.reshape(_BLOCK, -1), run.path.cycle, map.no_tighter_than(_ROUGH_RTOL)
    length, gap = _likeliest_length(marks, 10 * _tolerance(rough, last, jnp.abs(marks).max(0)))
    allowed = _BLOCK * map.state(rough.tolerance(last, last.end))
    _, durations, payoffs = each.reshape(_BLOCK, -1).T
    run = run._replace(
        reach=run.reach.after(marks[:, :-1], run.blocks - _TRANSIENT_BLOCKS, allowed),
        window=run.window.after(_places(run.blocks), durations, payoffs, marks[:, :-1]),
    )
    # Chaos in thin bands nearly repeats, so leaps are tried ever more rarely, and not on growth.
    is_worth_it = last.is_fine & (run.has_doubled | (gap == 0)) & (gap <= _NEARLY_REPEATS)
    is_worth_it &= ~(run.tally.growth - before > _GROWN) & ~jnp.asarray(sampler.has_no_period)
    # Leaps on a long cycle cost many blocks, so they wait until no growth at all has been seen.
    is_calm = counts & ~run.tally.is_chaotic
    is_worth_it &= (length <= _SHORT_CYCLE) | (gap <= _ALL_BUT_REPEATS) | is_calm
    run = run._replace(blocks=run.blocks + 1)
    return lax.cond(is_worth_it, partial(_leap, map, length), lambda run: run, run)


def _places(blocks: Array) -> Array:
    """Of the next block's cycles, in a window that runs from one power of 2 to the next."""
    start = 2 ** jnp.floor(jnp.log2(jnp.maximum(blocks, 1) + 0.5))
    return (jnp.maximum(blocks, 1) + (jnp.arange(_BLOCK) + 0.5) / _BLOCK) / start - 1


def _one_cycle(sampler: _Sampler, run: _Run, counts: Array) -> tuple[_Run, tuple[Array, Array]]:
    """Also its growth, duration and payoff, and its mark."""
    last, zero = run.path.cycle, jnp.zeros(())
    map = sampler.after(last, run.number, _ROUGH_RTOL)

    def with_growth() -> tuple[Cycle, Array, Array]:
        before = run.tangent * map.units(last, last.end)
        cycle, after = map.pushed(last.end, last.time_scale, before)
        tangent = after / map.units(cycle, cycle.end)
        length = jnp.abs(tangent).max()
        # In its own size, a stock that dies out sheds no disturbance. Only leaps would show that.
        growth = jnp.where(sampler.has_no_period, abs(after).max() / abs(before).max(), length)
        return cycle, jnp.where(length > 0, tangent / length, run.tangent), jnp.log(growth)

    stay = lambda: (last, run.tangent, zero)
    plainly = lambda: (map.cycle(last.end, last.time_scale), run.tangent, zero)
    which = jnp.where(run.is_going, 1 + counts.astype(int), 0)
    cycle, tangent, growth = lax.switch(which, [stay, plainly, with_growth])
    cycle = choose(cycle.is_fine, cycle, last._replace(verdict=cycle.verdict))
    elapsed = run.path.elapsed + jnp.where(run.is_going & cycle.is_fine, cycle.duration, 0)
    path = run.path._replace(cycle=cycle, widest=wider(run.path.widest, cycle), elapsed=elapsed)
    path = path._replace(firings=path.firings + cycle.counts)
    run = run._replace(path=path, number=run.number + 1, tangent=tangent)
    return run, (jnp.stack([growth, cycle.duration, cycle.payoff]), _mark(map, cycle))


def _mark(map: Map, cycle: Cycle) -> Array:
    """What is compared. A guard may fix the whole state, while the past sets the cycle's length."""
    return jnp.append(map.state(cycle.end), cycle.time_scale)


def _tolerance(map: Map, cycle: Cycle, mark: Array) -> Array:
    of_state = map.state(map.tolerance(cycle, map.spread(mark[:-1])))
    return jnp.append(of_state, jnp.inf if map.past is None else 10 * map.settings.rtol * mark[-1])


def _likeliest_length(marks: Array, allowed: Array) -> tuple[Array, Array]:
    """The lag at which the block comes nearest to repeating, and how near, for its spread."""
    spread, latest = marks.max(0) - marks.min(0) + allowed, marks[-_COMPARED:]

    def gap(lag: Array) -> Array:
        earlier = lax.dynamic_slice_in_dim(marks, _LONGEST_CYCLE - lag, _COMPARED)
        return (jnp.maximum(jnp.abs(latest - earlier) - allowed[None], 0) / spread[None]).max()

    gaps = lax.map(gap, jnp.arange(1, _LONGEST_CYCLE + 1))
    return 1 + jnp.argmax(gaps <= 2 * gaps.min()), gaps.min()


def _leap(map: Map, length: Array, run: _Run) -> _Run:
    most = jnp.maximum(_LEAPS // length, 1) + _LEAPS // 4
    repeated, last = replace(map, repeats=length), run.path.cycle
    leaping = partial(extrapolate, most=most, firings=run.path.firings)
    approach = on_its_own_mesh(leaping, repeated, last)
    point, none = approach.point, jnp.zeros(())
    path, repeats = run.path._replace(elapsed=none), Periodicity(none, jnp.zeros((), int))
    verdict = judge.judge(repeated.on(point.cycle.mesh), approach, path, repeats)
    is_unsettled = verdict.status == int(Status.NOT_SETTLED)
    verdict = verdict._replace(status=jnp.where(is_unsettled, 0, verdict.status))
    # Leaps follow the true path, so even those that do not arrive have shortened a transient.
    is_kept = ~is_unsettled | (run.blocks <= _TRANSIENT_BLOCKS)
    cycle = choose(is_kept, point.cycle._replace(end=point.x, verdict=verdict), last)
    cycles = jnp.where(is_unsettled, 0, length)
    return run._replace(
        path=run.path._replace(cycle=cycle), cycles=cycles, is_short=approach.is_short
    )


def _least_length(map: Map, start: Cycle, cycles: Array) -> Array:
    """Near a doubling, leaps on the longer cycle converge to the shorter one."""
    mark = _mark(map, start)
    allowed = _SAME * _tolerance(map, start, mark)

    def is_away(state: tuple[Cycle, Array]) -> Array:
        cycle, count = state
        is_back = (count > 0) & (jnp.abs(_mark(map, cycle) - mark) <= allowed).all()
        return (count < cycles) & ~(is_back & (cycles % jnp.maximum(count, 1) == 0))

    def onward(state: tuple[Cycle, Array]) -> tuple[Cycle, Array]:
        cycle, count = state
        return map.following(cycle.mesh).cycle(cycle.end, cycle.time_scale), count + 1

    return lax.while_loop(is_away, onward, (start, jnp.zeros((), int)))[1]


def _states(sampler: _Sampler, run: _Run, distinct: Array, count: int) -> Array:
    map = sampler.map

    def add(i: Array, state: tuple[Cycle, Array]) -> tuple[Cycle, Array]:
        last, ys = state
        onward = lambda: sampler.after(last, run.number + (i - 1)).cycle(last.end, last.time_scale)
        cycle = lax.cond(i < distinct, onward, lambda: last)
        y = jnp.where(i < distinct, map.state(cycle.end), ys[i - distinct])
        return cycle, lax.dynamic_update_index_in_dim(ys, y, i, 0)

    first = jnp.tile(map.state(run.path.cycle.end), (count, 1))
    return lax.fori_loop(1, count, add, (run.path.cycle, first))[1]
