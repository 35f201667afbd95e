"""The largest multiplier of a map, by Arnoldi's method (Saad, 2011), with a bound on its error."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._compile.spectrum import spectrum
from impulsive._core.status import Status
from impulsive._linear import krylov
from impulsive._longrun.linear.interface import Leading
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import rounding

ROUGH_RTOL = 1e-6  # for a Jacobian that only steers
DIMENSION = 100  # of a basis, at most
HIGHEST_POWER = 125
_BETWEEN_LOOKS, _FEWEST = 4, 12  # products; an outlier shows within so many
_SURE = 0.02  # of its distance from the unit circle: the largest multiplier has stopped moving
_CLEAR = 0.5  # of that distance, which its residual may be
# Where multipliers crowd round a circle, as those of many ages do, a basis shows them all too
# small. A power of the matrix spreads them, and its root shrinks the error that is left.
_RISE = 5
_RADIUS_ERROR = 0.005  # a share; the true error is about a tenth of what a residual allows
_DOUBTFUL = 1e4  # tolerances from the unit circle, which the errors of many steps may reach
_LOST = 10  # tolerances, under which a product is the solver's error
_FREAK = 1e-6  # a chance
_TELLING = 2.0  # a disturbance's growth or decay, in logs, that shows the slowest time scale
_MOST_DOUBLINGS, _MOST_STEPS = 44, 2000

Values = tuple[Array, Array]  # real and imaginary parts


def products(map: Map, x: Array, time_scale: Array, units: Array) -> krylov.Operator:
    """In these units. A vector of length 1 is made as large as the state, for step control."""
    scales = units * len(x) ** 0.5
    return lambda vector: map.pushed(x, time_scale, vector * scales)[1] / scales


class _Attempt(NamedTuple):
    rtol: Array
    power: Array
    is_open: Array
    found: Leading


def leading(map: Map, x: Array, time_scale: Array, units: Array) -> Leading:
    """On rough cycles, and again on exact ones if it is a near thing."""
    exact = map.settings.rtol

    def look(rtol: Array, basis: krylov.Basis, before: Array) -> tuple[Array, Array]:
        values = spectrum(basis.square)
        radius = jnp.hypot(*_largest(values))
        distance = jnp.abs(radius - 1)
        is_steady = (jnp.abs(radius - before) <= _SURE * distance + rtol) & (basis.count >= _FEWEST)
        is_clear = krylov.residual(basis, *_largest(values)) <= _CLEAR * distance + _LOST * rtol
        return (is_steady & is_clear) | _leaves_no_room(basis, values), radius

    def attempt(last: _Attempt) -> _Attempt:
        rtol, power = last.rtol, last.power
        apply = products(map.no_tighter_than(rtol), x, time_scale, units)
        basis, is_sure = _basis(apply, power, map.probe(), partial(look, power * rtol))
        values, is_finite = spectrum(basis.square), jnp.isfinite(basis.matrix).all()
        growth = jnp.where(is_finite, jnp.hypot(*_largest(values)) - 1, jnp.inf)
        gap = jnp.hypot(values[0] - 1, values[1]).min()
        error = _LOST * power * rtol
        error += jnp.where(
            _leaves_no_room(basis, values), 0, krylov.residual(basis, *_largest(values))
        )
        # What tightening has changed shows how much the rough cycles erred, and so the exact ones.
        has_tightened = (rtol < ROUGH_RTOL) & (power == 1) & is_finite
        change = jnp.abs(growth - last.found.growth) * jnp.minimum(1e3 * rtol / ROUGH_RTOL, 1)
        error += jnp.where(has_tightened, change, 0)
        tightens = (rtol > exact) & (jnp.minimum(jnp.abs(growth), gap) < _DOUBTFUL * power * rtol)
        rises = ~tightens & ~is_sure & is_finite & (power < HIGHEST_POWER)
        gap = jnp.where(gap > jnp.minimum(error, _DOUBTFUL * rtol), gap, jnp.nan)
        gap = jnp.where(power > 1, last.found.gap, gap)
        if map.past is not None:  # its rings may have overflowed, and not the disturbance
            last_vector = basis.vectors[basis.count - 1] * units * len(x) ** 0.5
            status = lambda: (
                map.no_tighter_than(rtol).pushed(x, time_scale, last_vector)[0].verdict.status
            )
            is_full = lax.cond(is_finite, lambda: 0, status) == int(Status.PAST_TOO_LONG)
            growth = jnp.where(is_full, jnp.nan, growth)
        found = Leading(growth, jnp.where(is_sure, error, 0), gap, is_sure | ~is_finite)
        power = jnp.where(rises, _RISE * power, power)
        return _Attempt(jnp.where(tightens, exact, rtol), power, tightens | rises, found)

    zero, yes = jnp.zeros(()), jnp.array(True)
    unknown = Leading(zero, zero, zero, yes)
    first = _Attempt(
        jnp.maximum(exact, ROUGH_RTOL), jnp.ones((), int), jnp.isfinite(x).all(), unknown
    )
    return lax.while_loop(lambda last: last.is_open, attempt, first).found


def radius(map: Map, x: Array, time_scale: Array, units: Array) -> Array:
    """The greatest modulus of a multiplier."""
    apply = products(map, x, time_scale, units)

    def look(basis: krylov.Basis, before: Array) -> tuple[Array, Array]:
        now = jnp.hypot(*spectrum(basis.square)).max()
        is_steady = jnp.abs(now - before) <= 10 * _LOST * map.settings.rtol * now
        return is_steady & (basis.count >= _FEWEST), now

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, _, guess = state
        basis = _basis(lambda v: apply(v) / guess, power, map.probe(), look)[0]
        value = _largest(spectrum(basis.square))
        found = jnp.where(jnp.isfinite(basis.matrix).all(), jnp.hypot(*value), jnp.inf)
        is_rough = krylov.residual(basis, *value) > _RADIUS_ERROR * power * found
        rises = is_rough & (found > 0) & (power < HIGHEST_POWER)
        return _RISE * power, rises, guess * found ** (1 / power)

    first = jnp.ones((), int), jnp.array(True), jnp.ones(())
    return lax.while_loop(lambda state: state[1], attempt, first)[2]


class _Doubling(NamedTuple):
    time: Array
    vector: Array
    is_short: Array
    turns: Array


def leading_at_rest(flow: Map, y: Array, units: Array) -> Leading:
    """Of the flow's map over a long time, which gathers the rounding of its fastest rates."""
    time = _telling_time(flow, y, units)
    found, noise = leading(flow, y, time, units), rounding(time / flow.first_time_scale(y))
    return found._replace(
        error=found.error + noise, gap=jnp.where(found.gap > noise, found.gap, jnp.nan)
    )


def _telling_time(flow: Map, y: Array, units: Array) -> Array:
    """About the time in which the rightmost eigenvalue tells, or the longest that is cheap."""
    rough = flow.no_tighter_than(ROUGH_RTOL)

    def doubled(last: _Doubling) -> _Doubling:
        cycle, image = rough.pushed(y, 2 * last.time, last.vector * units)
        growth = jnp.abs(image / units).max()
        is_short = (jnp.abs(jnp.log(growth)) < _TELLING) & (cycle.steps < _MOST_STEPS)
        is_short &= last.turns < _MOST_DOUBLINGS
        return _Doubling(2 * last.time, image / units / growth, is_short, last.turns + 1)

    probe, time = flow.probe(), flow.first_time_scale(y) / 4
    first = _Doubling(time, probe / jnp.abs(probe).max(), jnp.array(True), jnp.zeros((), int))
    return lax.while_loop(lambda last: last.is_short, doubled, first).time / 2


def _basis(
    apply: krylov.Operator, power: Array, probe: Array, look: Callable[..., tuple[Array, Array]]
) -> tuple[krylov.Basis, Array]:
    """One for a power of the matrix, and whether it has passed a look or spans all it can reach."""

    def judge(basis: krylov.Basis, before: Array) -> tuple[Array, Array]:
        is_closed = basis.matrix[basis.count, basis.count - 1] == 0
        is_due = ~is_closed & (basis.count % _BETWEEN_LOOKS == 0)
        return lax.cond(is_due, lambda: look(basis, before), lambda: (is_closed, before))

    repeated = lambda v: lax.fori_loop(0, power, lambda _, v: apply(v), v)
    basis, has_passed, _ = krylov.arnoldi(repeated, probe[None], DIMENSION, judge, jnp.inf)
    return basis, has_passed | (basis.count == len(probe))


def _largest(values: Values) -> Values:
    place = jnp.argmax(jnp.hypot(*values))
    return values[0][place], values[1][place]


def _leaves_no_room(basis: krylov.Basis, values: Values) -> Array:
    """Whether no multiplier can lie on or outside the unit circle, but by a freak of the probe.

    The polynomial whose roots are the `values` leaves of the probe the product of the subdiagonal.
    Of such a multiplier's share it would leave at least the product of their distances inside.
    """
    is_used = jnp.arange(len(values[0])) < basis.count
    left = jnp.where(is_used, jnp.diagonal(basis.matrix[1:]), 1).prod()
    usual_share = basis.vectors.shape[1] ** -0.5
    return left < _FREAK * usual_share * jnp.maximum(1 - jnp.hypot(*values), 0).prod()
