"""The leaps of `leaps.py`, and Newton's method, within a Krylov basis of the residual.

A cycle that damps most disturbances has few large multipliers, so the basis is short. Laps are only
as accurate as the distance from the fixed point calls for.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate import choose
from impulsive._linear import krylov
from impulsive._longrun import laps, leaps
from impulsive._longrun.laps import Lap, rounding
from impulsive._longrun.large.slopes import ROUGH_RTOL, products, units_of
from impulsive._longrun.maps import CycleMap

_TRIALS = 300
_SHARE = 1e-4  # of the residual, that a basis may leave unexplained
_GONE = 1e-2  # a stride that ends this near 0, for where it began, is converging on exactly 0
_BEND = 0.1
_LOWEST_NEWTON = leaps.HIGHEST_LEVEL - 25


class _Striding(NamedTuple):
    y: Array
    lap: Lap
    basis: Any
    is_fresh: Array  # whether the basis belongs to `y`
    gain: Array  # how much longer than the residual the last stride was
    level: Array  # 2^level laps; for Newton's method, each level under the highest halves a step
    calm: Array  # for how many points in a row the residual was the solver's error
    count: Array


def strides_from(cycle: CycleMap, y: Array, pace: Array, follows: bool) -> tuple[Array, Lap, Array]:
    """The last point, its lap, and whether it is fixed. With `follows`, it keeps to the path."""

    def stride(now: _Striding) -> _Striding:
        y, units = now.y, units_of(now.lap, now.y)
        residual = (now.lap.y - y) / units
        allowed = laps.tolerance(cycle.settings, now.lap, y) / units
        size = krylov.length(residual)

        def new_basis() -> krylov.Basis:
            rough = cycle.no_tighter_than(jnp.minimum(ROUGH_RTOL, _SHARE / now.gain))
            share = jnp.clip(0.1 / (jnp.abs(residual / allowed).max() * now.gain), _SHARE, 0.1)
            return krylov.basis_for(products(rough, pace, y, units), residual, share)[0]

        basis = lax.cond(now.is_fresh, lambda: now.basis, new_basis)
        if follows:
            power, total = leaps.powers(basis.square, now.level)
            weights, whole = total[:, 0], jnp.abs(power[:, 0]).max() < _GONE**2
        else:
            weights = 2.0 ** (now.level - leaps.HIGHEST_LEVEL) * krylov.least_squares(basis)[0]
            whole = now.level == leaps.HIGHEST_LEVEL
        leap = size * basis.combined(weights)
        aim = y + units * leap
        gone = whole & (jnp.abs(aim) <= _GONE * jnp.abs(y))
        if cycle.is_free:  # with nothing left, no guard would fire
            gone &= (now.lap.low > 0) & ~gone.all()
        aim = cycle.admit(
            jnp.where(gone, 0, leaps.short_of_zero(y, aim) if follows else aim), now.lap
        )
        lap = _lap(cycle, aim, pace, _after_a_stride(jnp.abs(residual).max()))
        left = (lap.y - aim) / units

        if follows:
            change = jnp.append(weights, 0) - basis.matrix @ weights
            foreseen = residual - size * basis._replace(count=basis.count + 1).combined(change)
            inside, rest = basis.split(left - foreseen, basis.count)
            effect = jnp.abs(basis.combined(total @ inside[:-1]) + rest) - allowed * (1 + now.gain)
            bend = effect.max() / jnp.abs(leap).max()
            accepted = (lap.is_fine & (bend <= _BEND)) | (now.level == 0)
            rise = jnp.where(whole, 0, jnp.where(bend <= _BEND / 4, 3, 1))
        else:
            closer = (
                krylov.length(left) <= (1 - 2.0 ** (now.level - leaps.HIGHEST_LEVEL) / 4) * size
            )
            accepted, rise = lap.is_fine & (closer | (jnp.abs(left) <= allowed).all()), jnp.array(2)
        # Past the level that makes a leap whole, one less would be the same leap.
        fall = jnp.where(whole & follows, jnp.maximum(now.level // 4, 1), 1)
        level = jnp.clip(now.level + jnp.where(accepted, rise, -fall), 0, leaps.HIGHEST_LEVEL)
        gain = jnp.maximum(krylov.length(weights), 1)
        moved = _Striding(
            aim, lap, None, False, gain, level, _calm(cycle, aim, lap, gain, now.calm, whole), None
        )
        kept = now._replace(basis=None, is_fresh=True, level=level, count=None)
        return choose(accepted, moved, kept)._replace(basis=basis, count=now.count + 1)

    def going(now: _Striding) -> Array:
        fine = now.lap.is_fine & ~leaps.is_huge(now.y) & (follows | (now.level > _LOWEST_NEWTON))
        return fine & (now.calm < 2) & (now.count < _TRIALS)

    none, one = jnp.zeros((), int), jnp.ones(())
    lap = _lap(cycle, y, pace, one)
    level, calm = (
        none + (7 if follows else leaps.HIGHEST_LEVEL),
        _calm(cycle, y, lap, one, none, False),
    )
    first = _Striding(y, lap, krylov.empty_basis(len(y)), jnp.array(False), one, level, calm, none)
    end = lax.while_loop(going, stride, first)
    return end.y, end.lap, end.calm >= 2


def _after_a_stride(residual: Array) -> Array:
    return residual * jnp.clip(residual, _SHARE, 1e-2)


def _lap(cycle: CycleMap, y: Array, pace: Array, expected: Array) -> Lap:
    """Good enough for a stride from its residual, and at full accuracy if it has none."""

    def attempt(state: tuple[Lap, Array, Array]) -> tuple[Lap, Array, Array]:
        lap = cycle.no_tighter_than(rtol := state[1]).lap(y, pace)
        move = jnp.abs(lap.y - y)
        is_still = (move <= laps.tolerance(cycle.settings, lap, y)).all()
        wanted = jnp.where(is_still, 0, _after_a_stride((move / units_of(lap, y)).max()))
        return lap, wanted, lap.is_fine & (rtol > cycle.settings.rtol) & (rtol > 10 * wanted)

    first = cycle.blank(y, pace), jnp.fmin(_after_a_stride(expected), ROUGH_RTOL), jnp.array(True)
    return lax.while_loop(lambda state: state[2], attempt, first)[0]


def _calm(cycle: CycleMap, y: Array, lap: Lap, gain: Array, before: Array, whole: Array) -> Array:
    residual, allowed = jnp.abs(lap.y - y), laps.tolerance(cycle.settings, lap, y)
    has_arrived = (whole & (gain * residual <= allowed).all()) | (residual <= rounding(y)).all()
    return jnp.where(has_arrived, 2, jnp.where((residual <= allowed).all(), before + 1, 0))
