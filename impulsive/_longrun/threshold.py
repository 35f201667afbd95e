"""The value of a parameter at which something changes sign."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array, as_real, is_plain, is_traced, is_transformed, one_real
from impulsive._core.failures import SolveError, note_failure, searching
from impulsive._core.system import System, check_system

_RTOL = 1e-12
_OF_A_SAMPLE = 1e-5  # no ensemble places a threshold better
_MAX_TRIALS = 300


class NoThresholdError(SolveError, ValueError):
    """The bracket holds no threshold."""


class _Bracket(NamedTuple):
    """The function has one strict sign at `inside`, and the other or zero at `outside`."""

    inside: Array
    f_inside: Array
    outside: Array
    f_outside: Array
    pull: Array  # the Illinois weight on the end that did not move: + for inside, - for outside
    count: Array


def threshold(
    fn: Callable[[System], Any],
    system: System,
    name: str,
    bracket: tuple[float, float],
    *,
    throw: bool = True,
) -> Any:
    """The value of the parameter `name` at which `fn(system)` is zero.

    If `fn` is zero over a whole stretch, as the stock is beyond extinction, this is where that
    stretch begins. If it steps across zero, this is where it steps, and there is no derivative.
    The result can be batched, and differentiated with respect to everything else.

    Parameters
    ----------
    fn : function of a system
        Returns one number, of different signs at the two ends of the bracket.
    system : System
    name : str
    bracket : (low, high)
    throw : bool
        With False, return NaN on failure instead of raising `SolveError`. Under `jit`, `vmap` or
        `grad` a failure is always NaN.

    Returns
    -------
    float
    """
    check_system(system, "threshold(fn, system, name, (low, high))")
    ends = as_real(list(bracket) if np.iterable(bracket) else bracket)
    if ends.shape != (2,) or (is_plain(ends) and not np.isfinite(ends).all()):
        raise ValueError(f"bracket must be two finite numbers, (low, high), not {bracket!r}.")
    function = partial(_value_at, fn, name, system)
    fixed, fixed_ends = (system, ends) if is_plain((system, ends)) else _numbers_of((system, ends))
    if is_plain((fixed, fixed_ends)):  # as they also are under `grad` alone
        at_fixed = partial(_value_at, fn, name, fixed)
        value_at = lambda x: _numbers_of(at_fixed(x))
        try:
            with searching([name], is_plain=True) as search:
                first = value_at(float(fixed_ends[0]))
                if is_found := is_plain(first):
                    rtol = _OF_A_SAMPLE if search.is_random else _RTOL
                    root, inside = _plain_root(value_at, fixed_ends, first, name, rtol)
                    if is_transformed():
                        return _with_derivatives(function, at_fixed, root, inside, system)
            if is_found:
                if search.is_random:  # an ensemble checks itself only outside a search
                    value_at(float(root))
                return root
        except SolveError:
            if throw and not is_transformed():
                raise
            if not is_transformed():
                return np.float64(np.nan)
    root = jax.jit(partial(_traced_root, function, system))(
        ends
    )  # or each operation compiles alone
    if throw:
        note_failure(jnp.isnan(root))
    return root


def _value_at(fn: Callable[[System], Any], name: str, system: System, x: Any) -> Array:
    return one_real(fn(system.replace(**{name: x})), "threshold's function")


def _numbers_of(tree: Any) -> Any:
    """Without derivatives, and as NumPy's if that leaves them known."""

    def number(leaf: Any) -> Any:
        if is_traced(leaf) and not is_traced(leaf := lax.stop_gradient(leaf)):
            return np.asarray(leaf)
        return leaf

    return jax.tree.map(number, tree)


def _with_derivatives(
    function: Callable[..., Array],
    fixed: Callable[..., Array],
    root: Array,
    inside: Array,
    system: System,
) -> Array:
    """By Newton's steps of no length, each of which gains an order. `inside` is NaN at a step."""
    x = root if np.isnan(inside) else inside
    value = function(float(x))
    if np.isnan(inside):
        return _at_a_step(root, (value, system))
    if not is_traced(value):
        return root
    orders: list[None] = []
    _counting_orders(orders, value)
    # The slope is taken on the inside, for the function may be flat beyond.
    slope = lax.stop_gradient(jax.jvp(fixed, (jnp.asarray(x),), (jnp.ones(()),))[1])
    change = (lax.stop_gradient(value) - value) / slope
    for _ in orders[1:]:
        value = function(x + change)
        change += (lax.stop_gradient(value) - value) / slope
    return _with_slope_of(jnp.asarray(root), change)


def _at_a_step(root: Array, causes: Any) -> Array:
    """With NaN derivatives. A comparison passes on none, so they are tied to the system's own."""
    if moving := _traced_sums(causes):
        return _with_slope_of(jnp.asarray(root), np.nan * sum(moving))
    warnings.warn(
        "threshold's function steps across zero, so the threshold has no derivative, and one that "
        "is taken of it will be 0. Give it a function that passes through zero.",
        stacklevel=4,
    )
    return root


def _traced_sums(tree: Any) -> list[Array]:
    return [leaf.sum() for leaf in jax.tree.leaves(tree) if is_traced(leaf)]


def _counting_orders(orders: list[None], value: Array) -> Array:
    """`orders` gains an entry for each derivative that is being taken of `value`."""
    same = jax.custom_jvp(lambda value: value)
    same.defjvp(lambda primals, tangents: (orders.append(None) or same(*primals), tangents[0]))  # type: ignore[func-returns-value]
    return same(value)


def _plain_root(
    function: Callable[..., Array], ends: Array, first: Array, name: str, rtol: float
) -> Any:
    values = np.array([first, function(float(ends[1]))])
    with np.errstate(all="ignore"):
        bracket = _start(np, ends, values)
        if not _straddles(bracket):
            raise NoThresholdError(
                f"The function does not change sign: it is {values[0]:.6g} at {name} = "
                f"{ends[0]:.6g} and {values[1]:.6g} at {name} = {ends[1]:.6g}. Widen or move the "
                "bracket; a sweep shows where it crosses zero."
            )
        while _is_open(np, bracket, ends, rtol):
            x = _next_trial(np, bracket)
            bracket = _narrowed(np, bracket, x, np.asarray(function(float(x))))
        root = _root(np, bracket, values)[()]
    if np.isnan(root):
        raise NoThresholdError(
            f"The function is NaN or has a pole near {name} = {float(bracket.outside):.6g}, so its "
            "change of sign is no threshold. Choose a bracket that leaves that value out."
        )
    return root, bracket.inside if _is_smooth(np, bracket, values) else np.nan


def _is_smooth(xp: Any, bracket: _Bracket, values: Array) -> Array:
    """Whether the function passes through zero, and does not step across it."""
    scale = xp.where(xp.isfinite(values), xp.abs(values), 0).max()
    return xp.abs(bracket.f_inside - bracket.f_outside) <= 1e-4 * scale


def _traced_root(function: Callable[..., Array], system: System, ends: Array) -> Array:
    def search(function: Callable[..., Array], _: Array) -> tuple[Array, Array]:
        values = lax.map(function, ends)

        def narrow(bracket: _Bracket) -> _Bracket:
            x = _next_trial(jnp, bracket)
            return _narrowed(jnp, bracket, x, function(x))

        going = lambda bracket: _straddles(bracket) & _is_open(jnp, bracket, ends)
        bracket = lax.while_loop(going, narrow, _start(jnp, ends, values))
        smooth = _is_smooth(jnp, bracket, values)
        root = _root(jnp, bracket, values)
        # The slope is taken on the inside, for the function may be flat beyond.
        return bracket.inside, jnp.stack([root, jnp.where(smooth & (root == root), 1, jnp.nan)])

    ends = lax.stop_gradient(jnp.asarray(ends))
    divide = lambda slope, change: change / slope(jnp.ones(()))
    inside, (root, valid) = lax.custom_root(function, ends[0], search, divide, has_aux=True)
    return _with_slope_of(root, valid * inside + (valid - 1) * sum(_traced_sums(system)))


@jax.custom_jvp
def _with_slope_of(value: Array, other: Array) -> Array:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (_with_slope_of(*primals), tangents[1]))


def _start(xp: Any, ends: Array, values: Array) -> _Bracket:
    first = (values[0] == 0).astype(int)
    zero = xp.zeros_like(ends[0])
    return _Bracket(ends[first], values[first], ends[1 - first], values[1 - first], zero, zero)


def _straddles(bracket: _Bracket) -> Array:
    inside, outside = bracket.f_inside, bracket.f_outside
    return ((inside > 0) & (outside <= 0)) | ((inside < 0) & (outside >= 0))


def _is_open(xp: Any, bracket: _Bracket, ends: Array, rtol: float = _RTOL) -> Array:
    rtol = max(rtol, 8 * float(np.finfo(ends.dtype).eps))
    width = rtol * (xp.abs(bracket.outside) + rtol * xp.abs(ends[1] - ends[0]))
    is_wide = xp.abs(bracket.inside - bracket.outside) > width
    return is_wide & _straddles(bracket) & (bracket.count < _MAX_TRIALS)


def _next_trial(xp: Any, bracket: _Bracket) -> Array:
    """The Illinois method's false position, with a bisection every third trial."""
    inside = bracket.f_inside * 0.5 ** xp.maximum(bracket.pull - 1, 0)
    outside = bracket.f_outside * 0.5 ** xp.maximum(-bracket.pull - 1, 0)
    share = inside / (inside - outside)
    share = xp.where(
        (share == share) & (bracket.count % 3 < 2), xp.clip(share, 1e-4, 1 - 1e-4), 0.5
    )
    return bracket.inside + share * (bracket.outside - bracket.inside)


def _narrowed(xp: Any, bracket: _Bracket, x: Array, value: Array) -> _Bracket:
    same = xp.sign(value) == xp.sign(bracket.f_inside)
    return _Bracket(
        inside=xp.where(same, x, bracket.inside),
        f_inside=xp.where(same, value, bracket.f_inside),
        outside=xp.where(same, bracket.outside, x),
        f_outside=xp.where(same, bracket.f_outside, value),
        pull=xp.where(same, xp.minimum(bracket.pull, 0) - 1, xp.maximum(bracket.pull, 0) + 1),
        count=bracket.count + 1,
    )


def _root(xp: Any, bracket: _Bracket, values: Array) -> Array:
    nearest = xp.minimum(xp.abs(bracket.f_inside), xp.abs(bracket.f_outside))
    is_pole = nearest > 1e3 * xp.abs(values).max()
    return xp.where(_straddles(bracket) & ~is_pole, bracket.outside, xp.nan)
