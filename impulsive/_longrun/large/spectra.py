"""The largest multipliers of a map, by Arnoldi's method."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._compile.spectrum import spectrum
from impulsive._core.arrays import Array, PyTree
from impulsive._core.progress import progress_bar
from impulsive._integrate import known_as, without_derivatives
from impulsive._linear import krylov
from impulsive._longrun.large.slopes import ROUGH_RTOL, products
from impulsive._longrun.maps import WITHIN_REACH, CycleMap

_ROOM, _ROOM_FOR_EACH, _RESTARTS = 100, 10, 20
_BETWEEN_LOOKS, _FEWEST = 4, 12  # products; an outlier shows within so many
_SURE = 0.02  # of its distance from the unit circle: the largest multiplier has stopped moving
_CLEAR = 0.5  # of that distance, which its residual may be
# Where multipliers crowd round a circle, as those of many ages do, a basis shows them all too
# small. A power of the matrix spreads them, and its root shrinks the error that is left.
_RISE, _HIGHEST_POWER = 5, 125
_RADIUS_ERROR = 0.005  # a share; the true error is about a tenth of what a residual allows
_DOUBTFUL = 100  # tolerances from the unit circle
_FREAK = 1e-6  # a chance
_LOST = 100  # tolerances, under which a product is the solver's error

Products = Callable[[PyTree], krylov.Operator]  # of what has derivatives


class Stability(NamedTuple):
    stable: Array
    gap: Array  # from 1 to the nearest multiplier; NaN if one is neutral
    is_sure: Array


def stability(cycle: CycleMap, pace: Array, y: Array, units: Array) -> Stability:
    """On rough laps, and again on exact ones if it is a near thing. A total's 1 does not count."""
    neutral = 1e3 * cycle.settings.rtol
    highest_power = 1 if len(y) <= WITHIN_REACH else _HIGHEST_POWER  # else matrices take over

    def leader(values: tuple[Array, Array]) -> tuple[Array, Array]:
        return _leader(values, jnp.hypot(values[0] - 1, values[1]) > neutral)

    def look(rtol: Array, basis: krylov.Basis, before: Array) -> tuple[Array, Array]:
        radius = jnp.hypot(*(value := leader(values := spectrum(basis.square))))
        distance = jnp.abs(radius - 1)
        is_steady = (jnp.abs(radius - before) <= _SURE * distance + rtol) & (basis.count >= _FEWEST)
        is_clear = krylov.residual(basis, *value) <= _CLEAR * distance + _LOST * rtol
        return (is_steady & is_clear) | _leaves_no_room(basis, values), radius

    def attempt(state: Any) -> Any:
        least_rtol, power, _, earlier = state
        rough = cycle.no_tighter_than(least_rtol)
        apply, rtol = products(rough, pace, y, units), power * rough.settings.rtol
        basis, is_sure = _basis(apply, power, len(y), partial(look, rtol))
        radius = jnp.hypot(*leader(values := spectrum(basis.square)))
        gap, is_finite = jnp.hypot(values[0] - 1, values[1]).min(), jnp.isfinite(basis.matrix).all()
        is_near = jnp.minimum(jnp.abs(radius - 1), gap) < _DOUBTFUL * rtol
        tightens = is_near & (rough.settings.rtol > cycle.settings.rtol)
        gap = jnp.where(power > 1, earlier.gap, jnp.where(gap > neutral, gap, jnp.nan))
        rises = ~tightens & ~is_sure & is_finite & (power < highest_power)
        result = Stability((radius < 1) & is_finite, gap, is_sure & is_finite)
        power = jnp.where(rises, _RISE * power, power)
        return jnp.where(tightens, 0, least_rtol), power, tightens | rises, result

    yes, zero = jnp.array(True), jnp.zeros(())
    first = zero + ROUGH_RTOL, jnp.ones((), int), yes, Stability(yes, zero, yes)
    return lax.while_loop(lambda state: state[2], attempt, first)[3]


def radius(apply: krylov.Operator, size: int, rtol: Array) -> Array:
    """The greatest modulus of an eigenvalue. Unlike `largest`, it is all generated code."""

    def look(basis: krylov.Basis, before: Array) -> tuple[Array, Array]:
        now = jnp.hypot(*spectrum(basis.square)).max()
        return (jnp.abs(now - before) <= _LOST * rtol * now) & (basis.count >= _FEWEST), now

    def attempt(state: Any) -> Any:
        power, _, guess = state
        basis = _basis(lambda x: apply(x) / guess, power, size, look)[0]
        found = jnp.hypot(*(value := _leader(spectrum(basis.square), True)))
        found = jnp.where(jnp.isfinite(basis.matrix).all(), found, jnp.inf)
        is_rough = krylov.residual(basis, *value) > _RADIUS_ERROR * power * found
        rises = is_rough & (found > 0) & (power < _HIGHEST_POWER)
        return _RISE * power, rises, guess * found ** (1 / power)

    first = jnp.ones((), int), jnp.array(True), jnp.ones(())
    return lax.while_loop(lambda state: state[1], attempt, first)[2]


def _basis(
    apply: krylov.Operator, power: Array, size: int, look: Callable[..., tuple[Array, Array]]
) -> tuple[krylov.Basis, Array]:
    """One for a power of the matrix, and whether it has passed a look or spans everything."""

    def judge(basis: krylov.Basis, before: Array) -> tuple[Array, Array]:
        is_due = basis.count % _BETWEEN_LOOKS == 0
        return lax.cond(is_due, lambda: look(basis, before), lambda: (jnp.array(False), before))

    repeated = lambda x: lax.fori_loop(0, power, lambda _, x: apply(x), x)
    basis, has_passed, _ = krylov.arnoldi(repeated, krylov.probes(1, size), _ROOM, judge, jnp.inf)
    return basis, has_passed | (basis.count == size)


def _leader(values: tuple[Array, Array], counts: Array) -> tuple[Array, Array]:
    """The value of greatest modulus among those that count; 0 if there is none."""
    real, imaginary = (jnp.where(counts, part, 0) for part in values)
    place = jnp.argmax(jnp.hypot(real, imaginary))
    return real[place], imaginary[place]


def _leaves_no_room(basis: krylov.Basis, values: tuple[Array, Array]) -> Array:
    """Whether no multiplier can lie on or outside the unit circle, but by a freak of the probe.

    The polynomial whose roots are the `values` leaves of the probe the product of the subdiagonal.
    Of such a multiplier's share it would leave at least the product of their distances inside.
    """
    is_used = jnp.arange(len(values[0])) < basis.count
    left = jnp.where(is_used, jnp.diagonal(basis.matrix[1:]), 1).prod()
    usual_share = basis.vectors.shape[1] ** -0.5
    return left < _FREAK * usual_share * jnp.maximum(1 - jnp.hypot(*values), 0).prod()


def largest(apply: krylov.Operator, size: int, count: int, rtol: Array) -> tuple[Array, Array]:
    """The eigenvalues of greatest modulus, and their vectors as rows; NaN if they are not found."""
    room, width = _ROOM + _ROOM_FOR_EACH * count, min(count + 1, size)  # it may cut a pair

    def pairs(basis: krylov.Basis) -> tuple[Array, Array, Array]:
        values, weights = jnp.linalg.eig(jnp.nan_to_num(basis.square))
        order = jnp.argsort(-jnp.abs(values), stable=True)[:width]
        beyond = jnp.where(jnp.arange(len(basis.matrix))[:, None] < basis.count, 0, basis.matrix)
        misses = jnp.abs(beyond.astype(values.dtype) @ weights[:, order[:count]]).max()
        return values[order], weights[:, order].T, misses <= 10 * rtol * jnp.abs(values).max()

    def judge(basis: krylov.Basis, _: None) -> tuple[Array, None]:
        is_due = (basis.count % width == 0) | (basis.count == basis.matrix.shape[1])
        return lax.cond(is_due, lambda: pairs(basis)[2], lambda: jnp.array(False)), None

    def attempt(state: Any) -> Any:
        _, vectors, _, turn = state
        basis, is_found, _ = krylov.arnoldi(apply, vectors.real + vectors.imag, room, judge, None)
        values, weights, _ = pairs(basis)
        return values, weights @ basis.vectors[:-width].astype(weights.dtype), is_found, turn + 1

    first = jnp.zeros(width, complex), jnp.asarray(krylov.probes(width, size), complex), False, 0
    going = lambda state: ~state[2] & (state[3] < _RESTARTS) & jnp.isfinite(state[1]).all()
    values, vectors, is_found, _ = lax.while_loop(going, attempt, first)
    return jnp.where(is_found, values, jnp.nan), vectors


def with_derivatives(
    apply_of: Products, args: PyTree, values: Array, vectors: Array, rtol: Array
) -> Array:
    """`values`, from `largest(apply_of(args))`. Their left vectors are found only if needed."""
    known = values.real, values.imag
    given = args, lax.stop_gradient((*known, vectors.real, vectors.imag, rtol))
    return lax.complex(*known_as(partial(_quotients, apply_of), given, known))


def _quotients(apply_of: Products, given: PyTree) -> tuple[Array, Array]:
    """Rayleigh's, which move with the matrix as its eigenvalues do, to first order."""
    args, fixed = once_differentiable(given[0]), lax.stop_gradient(given[1])
    values, right, rtol = lax.complex(*fixed[:2]), lax.complex(*fixed[2:4]), fixed[4]
    back = jax.linear_transpose(apply_of(lax.stop_gradient(args)), fixed[2][0])
    others, left = largest(lambda x: back(x)[0], right.shape[1], len(values) - 1, rtol)
    # Of the left vectors with its value, the mix that is normal to the other right ones.
    is_alike = jnp.abs(others[:, None] - values[None]) <= rtol**0.5 * jnp.abs(values[0])
    left = jnp.linalg.pinv(jnp.where(is_alike, left @ right.T, 0)) @ left
    images = lax.map(apply_of(args), jnp.concatenate(fixed[2:4]))
    found = (left * lax.complex(*jnp.split(images, 2))).sum(1) / (left * right).sum(1)
    return found.real, found.imag


@jax.custom_jvp
def once_differentiable(args: PyTree) -> PyTree:
    return args


@partial(once_differentiable.defjvp, symbolic_zeros=True)
def _once(primals: Any, tangents: Any) -> Any:
    why = (
        "The long run of a model with lags, and a large state's spectrum with leading=, have "
        "only first derivatives."
    )
    return without_derivatives(why, primals[0]), tangents[0]


def all_multipliers(
    apply: Callable[[np.ndarray], np.ndarray], size: int, rtol: float, most: int | None = None
) -> Array | None:
    """By Arnoldi's method, begun afresh until a new start adds nothing. The rest are 0 to `rtol`.

    A cycle that damps most disturbances needs few products. It is None if that is over `most`.
    """
    random, count, scale = np.random.default_rng(0), 0, 0.0
    span, images = np.empty((2, min(most or size, size), size))

    def beyond(vector: np.ndarray) -> np.ndarray:
        for _ in range(2):
            vector = vector - span[:count] @ vector @ span[:count]
        return vector

    with progress_bar(None, size, "multipliers") as show:
        rest = np.zeros(size)
        while count < size:
            if count == most:
                return None
            is_new = np.linalg.norm(rest) <= _LOST * rtol * scale
            vector = beyond(random.normal(size=size)) if is_new else rest
            image = apply(vector := vector / np.linalg.norm(vector))
            if not np.isfinite(image).all():
                return np.append(np.inf if np.isinf(image).any() else np.nan, rest[1:] * np.nan)
            # A huge multiplier must not drown those near the unit circle.
            scale = min(max(scale, float(np.linalg.norm(image))), 1)
            if is_new and np.linalg.norm(beyond(image)) <= _LOST * rtol * scale:
                break
            span[count], images[count], count = vector, image, count + 1
            rest = beyond(image)
            show(count)
    values = np.linalg.eigvals(images[:count] @ span[:count].T)
    values[np.abs(values) <= _LOST * rtol * scale] = 0
    values = values if values.imag.any() else values.real
    return np.pad(values[np.argsort(-np.abs(values), kind="stable")], (0, size - count))
