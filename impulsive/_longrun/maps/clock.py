"""From when on a model repeats: over a period, or with none, by no longer reading the time.

Its functions are compared at thousands of times with what they are far in the future. One more
cycle would show nothing of a bad year that is yet to come.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.kernel import Kernel
from impulsive._core.status import A_FLOW
from impulsive._integrate import KEPT_SPECS, Inputs
from impulsive._longrun.maps.base import Map, StroboscopicMap
from impulsive._longrun.maps.cycle import Cycle
from impulsive._longrun.maps.delay import forgetful
from impulsive._tracing.model import Model
from impulsive._tracing.rewrite import STATE, TIME, Operation, Value, rewritten

# Each row of samples has this many phases and states. The first rows give one to each cycle in
# turn; the next fill the earliest cycles, and the last reach far ahead.
_PHASES, _IN_TURN, _EARLY, _FAR = 64, 32, 8, 4
_ROWS = _IN_TURN + _EARLY + _FAR
_DECADES = -9, 15  # of the times that are tried where no period gives a scale
_LATEST = 1e12
_GOLDEN = (5**0.5 - 1) / 2


class Periodicity(NamedTuple):
    """Whether a system repeats over a cycle."""

    wait: Array  # the time from which it does; infinite if it never does
    culprit: Array  # what keeps it waiting, in the terms of `describe`

    @classmethod
    def never(cls, culprit: Array | int) -> "Periodicity":
        return cls(jnp.asarray(jnp.inf), jnp.asarray(culprit))

    @property
    def repeats(self) -> Array:
        return self.wait < jnp.inf


class _Samples(NamedTuple):
    numbers: Array
    signs: Array  # which must agree exactly
    hints: Array  # comparisons of the time, whose change shows that something may have happened


def clock_of(
    model: Model, inputs: Inputs, is_driven: bool, low: Array, high: Array, stride: int = 1
) -> Periodicity:
    """For states between `low` and `high`. If it is driven, a cycle runs from t0 to t1."""
    given = inputs._replace(y0=None, t_eval=None, past=None), low, high, jnp.asarray(stride, int)
    return _kernel(model, is_driven)(*lax.stop_gradient(given))


def payoffs_repeat(map: Map, cycle: Cycle) -> Array:
    """Whether this cycle pays what all later ones do. A discount or a season may not."""
    model, is_driven = forgetful(map.spec.model), isinstance(map, StroboscopicMap)
    if not any(_reads_the_clock(model, payoff) for payoff in (model.payoff_rate, *model.payoffs)):
        return jnp.array(True)
    inputs = lax.stop_gradient(map.inputs)
    survey = _Survey(inputs, is_driven, cycle.low, cycle.high, jnp.ones((), int))

    def wait(payoff: Callable[..., Array], schedule: Any = None) -> Array:
        none = jnp.zeros(0, bool)
        samples = lambda t, y, k: _Samples(jnp.ravel(payoff(inputs.values, t, y, k)), none, none)
        return survey.of(_with_hints(samples), schedule)

    schedules, rate = dict(zip(model.scheduled, inputs.schedules, strict=True)), model.payoff_rate
    waits = [wait(payoff, schedules.get(i)) for i, payoff in enumerate(model.payoffs) if payoff]
    if rate is not None:
        waits.append(wait(lambda values, t, y, k: rate(values, t, y)))
    return jnp.stack(waits).max() <= (0 if is_driven else 1.1 * inputs.t0)


def _reads_the_clock(model: Model, function: Any) -> bool:
    return function is not None and bool({"t", "k"} & model.arguments[function])


def after_jump(model: Model, i: int, values: Any, t: Array, y: Array, k: Array) -> Array:
    effect, condition = model.effects[i], model.conditions[i]
    after = y if effect is None else effect(values, t, y, k)
    return after if condition is None else jnp.where(condition(values, t, y, k) > 0, after, y)


def is_a_date(model: Model, i: int) -> bool:
    """Whether the jump has a guard that does not read the state."""
    return i in model.guarded and "y" not in model.arguments[model.guards[model.guarded.index(i)]]


def counted_jumps(model: Model) -> list[int]:
    """Those with a guard on the state, whose effect depends on how often they have fired."""
    singles = (i for i, place in zip(model.owners, model.components, strict=True) if place < 0)
    return [i for i in singles if _reads(model, i, "k") and not is_a_date(model, i)]


def _reads(model: Model, i: int, letters: str) -> bool:
    functions = filter(None, (model.effects[i], model.conditions[i]))
    return any(set(letters) & model.arguments[function] for function in functions)


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(model: Model, is_driven: bool) -> Kernel:
    like = lambda inputs, low, high, stride: Periodicity(inputs.t0, stride)
    return Kernel(partial(_survey, model, is_driven), None if model.has_effects else like)


def _survey(
    model: Model, is_driven: bool, inputs: Inputs, low: Array, high: Array, stride: Array
) -> Periodicity:
    survey, values = _Survey(inputs, is_driven, low, high, stride), inputs.values
    none, waits = jnp.zeros(0, bool), [(jnp.zeros(()), -1)]
    numbers = lambda function: lambda t, y, k: _Samples(function(t, y, k), none, none)
    if model.flow is not None and "t" in model.arguments[model.flow]:
        flow: Any = model.flow
        waits += [(survey.of(_with_hints(numbers(lambda t, y, k: flow(values, t, y)))), A_FLOW)]
    for i, guard in zip(model.guarded, model.guards, strict=True):
        if "t" in model.arguments[guard]:
            waits += [(survey.of(_with_hints(partial(_guard, model, i, values))), i)]
    for i in range(len(model.names)):
        if not _reads(model, i, "tk") or (is_a_date(model, i) and not is_driven):
            continue
        effect = _with_hints(numbers(partial(after_jump, model, i, values)))
        if i in model.scheduled:
            wait = survey.of(effect, inputs.schedules[model.scheduled.index(i)])
        else:
            wait = survey.of(effect)
        if is_a_date(model, i):  # what its effect would do later is nothing to us
            guard = partial(model.guards[model.guarded.index(i)], values, y=low)
            ends = jnp.abs(guard(t=inputs.t0)), jnp.abs(guard(t=inputs.t1))
            wait = jnp.where((jnp.abs(ends[0] - ends[1]) > 1e-6 * (1 + ends[0])).all(), 0, wait)
        waits += [(wait, i)]
    times, culprits = (jnp.stack(column) for column in zip(*waits, strict=True))
    delay = sum(inputs.delays) * (times.max() > 0)
    return Periodicity(times.max() + delay, culprits[jnp.argmax(times)].astype(int))


def _guard(model: Model, i: int, values: Any, t: Array, y: Array, k: Array) -> _Samples:
    guard = model.guards[model.guarded.index(i)]
    is_either_way, none = model.directions[model.owners.index(i)] == 0, jnp.zeros(0, bool)
    if not is_a_date(model, i):
        level = guard(values, t, y)
        return _Samples(jnp.abs(level) if is_either_way else level, none, none)
    level, slope = jax.jvp(lambda t: guard(values, t, y), (t,), (jnp.ones_like(t),))
    # One that fires either way, as sin(pi t) may, repeats though it changes its sign.
    is_receding = jnp.sign(level) * slope > 0
    signs = jnp.append(is_receding, level == 0) if is_either_way else level > 0
    return _Samples(jnp.zeros(0), signs, jnp.append(level > 0, slope > 0))


def _with_hints(function: Callable[..., _Samples]) -> Callable[..., _Samples]:
    def hinted(t: Array, y: Array, k: Array) -> _Samples:
        hints = []

        def note(operation: Operation) -> list[Value] | None:
            if operation.name in ("gt", "ge", "lt", "le") and operation.moves == TIME:
                hints.append(operation.evaluate()[0].ravel())
            return None

        args = Value(t, TIME), Value(y, STATE), Value(k)
        found = _Samples(
            *(x.array for x in rewritten(jax.make_jaxpr(function)(t, y, k), args, note))
        )
        return found._replace(hints=jnp.concatenate([found.hints, *hints]))

    return jax.jit(hinted)


class _Survey(NamedTuple):
    inputs: Inputs
    is_driven: bool
    low: Array
    high: Array
    stride: Array

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.low.dtype).eps)

    @property
    def far(self) -> int:
        """The cycle that the others are compared with."""
        return int(self.eps**-0.31)

    def of(self, function: Callable[..., _Samples], schedule: Any = None) -> Array:
        """The time from which `function(t, y, k)` repeats; at a schedule's times, if given."""

        def along_phase(latest: Any, j: Array) -> tuple[Any, None]:
            y, (t_far, k) = self._state(j), self._moment(j, None, schedule)[1:]
            far, slope = jax.jvp(lambda t: function(t, y, k), (t_far,), (jnp.ones_like(t_far),))
            drift = self.eps**0.77 * jnp.abs(jnp.nan_to_num(slope.numbers)) if self.is_driven else 0

            def compare(row: Array, latest: Any) -> Any:
                age, t, k = self._moment(j, row * self.stride + j % self.stride, schedule)
                own = function(t, y, k)
                allowed = self.eps**0.7 * jnp.abs(far.numbers) + drift * jnp.maximum(t, t_far)
                differs = (jnp.abs(own.numbers - far.numbers) > allowed).any()
                differs |= (own.signs != far.signs).any()
                differs |= (jnp.isnan(own.numbers) != jnp.isnan(far.numbers)).any()
                flags = jnp.append(differs, own.hints != far.hints)
                return jnp.where(flags & (age > latest), age, latest)

            return lax.fori_loop(0, _ROWS // self.stride, compare, latest), None

        hints = jax.eval_shape(function, self.inputs.t0, self.low, self.stride).hints
        latest = lax.scan(along_phase, jnp.zeros(1 + len(hints)), jnp.arange(_PHASES))[0]
        limit = self.far / 2 if self.is_driven else min(_LATEST, 1 / self.eps)
        age = jnp.where(latest <= limit, latest, 0).max()
        t0, t1 = self.inputs.t0, self.inputs.t1
        wait = t0 + (1.25 * age + 1) * (t1 - t0) if self.is_driven else 1.05 * age
        return jnp.where(latest[0] > limit, jnp.inf, jnp.where(age > 0, wait, 0))

    def _state(self, j: Array) -> Array:
        """Near those given, but where no factor is exactly 0."""
        share = (j + 0.5) * np.sqrt(2.0 + np.arange(len(self.low)) / 7).astype(self.low.dtype) % 1
        y = self.low + share * (self.high - self.low)
        size = jnp.abs(y).max()
        return jnp.where(y == 0, 1e-3 * jnp.where(size > 0, size, 1), y) * (
            1.0 + (share - 0.5) / 16
        )

    def _moment(self, j: Array, row: Array | None, schedule: Any) -> tuple[Array, Array, Array]:
        """A sample's age (in cycles, if driven), its time and its k. With no row, the far one."""
        t0, period, none = self.inputs.t0, self.inputs.t1 - self.inputs.t0, jnp.zeros((), int)
        if not self.is_driven:
            share = 1.0 if row is None else (j + _PHASES * row) / (_PHASES * _ROWS)
            t = jnp.asarray(10 ** (_DECADES[0] + share * (_DECADES[1] - _DECADES[0])), float)
            return t, jnp.where(share > 0, t, 0), none
        count = none + 1 if schedule is None else jnp.round(period / schedule.period).astype(int)
        count = count.clip(1, _PHASES)
        if row is None:
            cycles = none + self.far
        else:
            first, last = _PHASES * _IN_TURN, self.eps**-0.47
            share = (j + _PHASES * (row - _IN_TURN - _EARLY)) / (_PHASES * _FAR)
            ahead = (min(first, self.far) * (last / min(first, self.far)) ** share).astype(int)
            in_turn = (j // count + _PHASES // count * row) % self.far
            cycles = jnp.where(row < _IN_TURN, in_turn, jnp.where(share < 0, row - _IN_TURN, ahead))
        if schedule is None:
            return cycles + 1.0, t0 + (cycles + (j + 0.3) * _GOLDEN % 1) * period, none
        k = jnp.floor((t0 - schedule.start) / schedule.period + 1 + 1e-6).astype(int).clip(0)
        k += j % count + cycles * jnp.round(period / schedule.period).astype(int)
        return cycles + 1.0, schedule.start + k * schedule.period, k
