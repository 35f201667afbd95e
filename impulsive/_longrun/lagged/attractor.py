"""What a start settles on, by following it in blocks with a disturbance alongside."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from impulsive._core.arrays import Array
from impulsive._core.status import Status
from impulsive._integrate import Dual, Inputs, Settings, SolveSpec
from impulsive._longrun.lagged.hosted import hosted, lags_of, reals, wholes
from impulsive._longrun.lagged.laps import Laps, Stopped, units_of
from impulsive._longrun.lagged.linear import Cycle
from impulsive._longrun.laps import Verdict

_BLOCK, _LOGGED = 16, 512  # cycles, and jumps of a free one
_TRANSIENT, _FEWEST, _MOST = 16, 64, 512  # blocks
_LONGEST_CYCLE = 128
_ROUGH_RTOL, _SAME, _GONE = 1e-8, 1e-6, 1e-12
_ERROR = 0.005  # of the exponent, per unit of time
_PATIENCE = 24  # doublings of a block in which the first jump does not fire


class _Block(NamedTuple):
    now: Any
    ts: Array  # of the cycles' starts
    ys: Array
    time: float
    payoff: float
    growth: float  # the log of the disturbance's
    swing: Array


def search(
    plan: SolveSpec, is_driven: bool, samples: int, inputs: Inputs, settings: Settings
) -> dict[str, Array]:
    """The fields of the `Attractor`, with flat states."""
    size = plan.model.layout.size
    shapes = dict.fromkeys(["lyapunov", "mean_payoff", "_stopped_at"], reals())
    shapes |= dict.fromkeys(["cycles", "status", "_detail"], wholes())
    shapes |= {"ys": reals(samples, size), "_died": jax.ShapeDtypeStruct((size,), bool)}

    def find(inputs: Inputs, settings: Settings) -> dict[str, Any]:
        found, verdict = (
            jax.tree.map(lambda x: np.full(x.shape, np.nan if x.dtype.kind == "f" else 0), shapes),
            Verdict(0, 0.0, 0),
        )
        try:
            found |= _followed(plan, is_driven, samples, inputs, settings)
        except Stopped as stop:
            verdict = stop.verdict
        return found | dict(zip(("status", "_stopped_at", "_detail"), verdict, strict=True))

    return hosted(find, shapes, inputs, settings)


def _followed(
    plan: SolveSpec, is_driven: bool, samples: int, inputs: Inputs, settings: Settings
) -> dict[str, Any]:
    if not is_driven:
        longest = float(lags_of(plan, inputs).max())
        inputs = inputs._replace(t1=np.asarray(inputs.t0 + (longest or 1.0), inputs.t0.dtype))
    laps = Laps(plan._replace(max_events=None if is_driven else _LOGGED), inputs, settings)
    blocks, greatest, length = list[_Block](), np.zeros(len(inputs.y0)), 0
    for number, block in enumerate(_blocks(laps, is_driven)):
        greatest, now = np.maximum(greatest, block.swing), block.now
        if not is_driven and (block.swing <= _SAME * greatest).all():
            raise Stopped(Status.AT_REST, block.ts[-1])
        blocks = [*blocks[number == _TRANSIENT and len(blocks) :], block._replace(now=None)]
        if number < _TRANSIENT or len(blocks) % 8:
            continue
        each = _Block(*zip(*blocks, strict=True))  # type: ignore[arg-type]
        ts, ys, times = np.concatenate(each.ts), np.concatenate(each.ys), np.array(each.time)
        is_gone = block.swing + abs(ys[-1]) <= _GONE * np.maximum(greatest, abs(inputs.y0))
        ys = np.where(is_gone, 0, ys)
        # A guard may fix the whole state at each start, so the cycles' lengths are compared too.
        marks, scales = np.column_stack([ys[1:], np.diff(ts)]), block.swing + abs(ys[-1])
        length = _least_length(marks, _SAME * np.append(scales, ts[-1] - ts[-2]))
        exponent = np.sum(each.growth) / times.sum()
        error = np.linalg.norm(np.array(each.growth) - exponent * times) / times.sum()
        is_chaos = len(blocks) >= _FEWEST and error <= min(_ERROR, exponent / 5)
        if length or (len(ys) >= samples and (is_chaos or len(blocks) >= _MOST)):
            break
    payoff = np.sum(each.payoff) / times.sum()
    if length:
        period = length * laps.period if is_driven else ts[-1] - ts[-1 - length]
        exponent, payoff = _of_cycle(laps, now, period, is_driven)
    ys = np.resize(ys[-length:], (samples, ys.shape[1])) if length else ys[-samples:]
    died = is_gone & ((greatest > 0) | (inputs.y0 != 0))
    return {"ys": ys, "cycles": length, "lyapunov": exponent, "mean_payoff": payoff, "_died": died}


def _blocks(laps: Laps, is_driven: bool) -> Iterator[_Block]:
    now, time, elapsed, waits = laps.first(True), _BLOCK * laps.period, 0.0, 0
    t_eval = [i * laps.period for i in range(1, _BLOCK + 1)] if is_driven else None
    while True:
        later, values, report = laps.advanced(now, time, _ROUGH_RTOL, t_eval)
        ts, ys, counts = t_eval, values.tables.saved, report.outcome.counts
        if not is_driven:
            if counts.sum() > _LOGGED:
                time /= 4
                continue
            log = values.tables.log[report.log_labels[:, 0] == 0]
            ts, ys = log[:, 0] - laps.inputs.t0, log[:, 2 + len(now.value.y) :]
        units, rows = units_of(later.value), later.slope.past.rows[0, :, 2 : 2 + len(now.value.y)]
        size = max(abs(rows / units).max(), abs(later.slope.y / units).max())
        # Growth is in fixed units, or a stock that dies out would seem to shed no disturbance.
        before, after = (
            max(abs(x.slope.past.rows[0, :, 2 : 2 + len(units)]).max(), abs(x.slope.y).max())
            for x in (now, later)
        )
        now = (
            Dual(later.value, jax.tree.map(lambda x, size=size: x / size, later.slope))
            if size
            else laps.disturbed(later)
        )
        if len(ys):
            swing = report.extent[1] - report.extent[0]
            yield _Block(
                now,
                elapsed + np.asarray(ts),
                ys,
                time,
                values.end.payoff,
                np.log(after / before),
                swing,
            )
        elapsed, waits = elapsed + time, 0 if len(ys) else waits + 1
        if waits > _PATIENCE or (waits and report.outcome.steps > 10**6):
            raise Stopped(Status.NO_RETURN, elapsed, 0)
        time *= (
            2 if not is_driven and counts[0] < _BLOCK * 0.7 and 4 * counts.sum() < _LOGGED else 1
        )


def _least_length(ys: Array, allowed: Array) -> int:
    """0 if it does not repeat. One that is still closing in on a shorter cycle has none yet."""
    lengths = range(1, min(_LONGEST_CYCLE, len(ys) - _BLOCK) + 1)
    gaps = np.array(
        [(abs(ys[-_BLOCK:] - ys[-_BLOCK - k : -k]) / (allowed + 1e-300)).max() for k in lengths]
    )
    length = int(np.argmax(gaps <= 1e3)) + 1 if len(gaps) else 0
    return length if length and gaps[length - 1] <= 1 else 0


def _of_cycle(laps: Laps, now: Dual, period: float, is_driven: bool) -> tuple[float, float]:
    """The exponent and the mean payoff."""
    laps = Laps(
        laps.plan, laps.inputs._replace(t1=laps.real(laps.inputs.t0 + period)), laps.settings
    )
    now = laps.disturbed(now)
    for _ in range(laps.covering + 1):
        now, values, _ = laps.advanced(now, period)
    sizes = abs(
        found := Cycle(laps, *laps.sampled(now.value)).multipliers(1 if is_driven else 2)[0]
    )
    largest = (
        sizes[0] if is_driven else sizes[np.argmax(abs(found - 1))]
    )  # a shift along it is no change
    return np.log(largest) / period, values.end.payoff / period
