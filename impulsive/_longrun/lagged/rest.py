"""An equilibrium. At rest the past is the present, so the lags matter only to its stability."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array, is_plain
from impulsive._core.state import flatten_state
from impulsive._core.status import A_FLOW, Status
from impulsive._integrate import KEPT_SPECS, Inputs, Settings, SolveSpec, integrate
from impulsive._longrun.lagged import roots
from impulsive._longrun.lagged.hosted import hosted, lags_of, reals, wholes
from impulsive._longrun.laps import Verdict
from impulsive._longrun.large.spectra import once_differentiable
from impulsive._longrun.levels import without_slope
from impulsive._longrun.results import Equilibrium, plain_values
from impulsive._tracing.model import Model

LEADING = 6
_FIRST_SPAN, _SPANS = 32, 7  # in longest lags; each span is 4 times the last
_LOOKS = 32  # over the last quarter of a span
_CALM, _GONE = 1e-5, 1e-7  # of a component's size, and of its greatest
_ROUGH_RTOL = 1e-8


def at_rest(
    solved: Callable[[Array], Equilibrium],
    settle: bool,
    leading: int | None,
    t0: Array,
    plan: SolveSpec,
    inputs: Inputs,
    settings: Settings,
) -> Equilibrium:
    """`solved` runs Newton's method on the model with no lags, which reads no time from `t0` on."""
    model, start, verdict = plan.model.written, inputs.y0, Verdict(0, 0.0, 0)
    if settle:
        shapes = reals(len(start)), Verdict(wholes(), reals(), wholes())
        start, verdict = hosted(partial(_settled, plan), shapes, inputs, settings, t0)
    found = solved(model.layout.unflatten(start))
    xp: Any = np if is_plain((found, inputs, verdict)) else jnp
    is_own = verdict.status < 0
    given = found.status, found._stopped_at, found._detail
    status, time, detail = (xp.where(is_own, *pair) for pair in zip(verdict, given, strict=True))
    y = xp.where(status < 0, np.nan, flatten_state(found.y)[0])
    equation = _equation(model)(inputs.values, t0, y)
    values = _roots(equation, leading or LEADING)
    # A total that is conserved holds the past too, so the level of rest is not known as a function.
    is_neutral = abs(values) * equation.lags.max() < 1e-9
    if xp is jnp:
        y += without_slope(y + equation.lags.sum(), is_neutral.any() & settle)
    result = replace(
        found,
        y=model.layout.unflatten(y),
        eigenvalues=values,
        stable=((values.real < 0) | is_neutral).all() & (status >= 0),
        mean_payoff=xp.where(status < 0, np.nan, found.mean_payoff),
        status=status,
        _stopped_at=time,
        _detail=detail,
    )
    return plain_values(result) if xp is np else result


def _settled(
    plan: SolveSpec, inputs: Inputs, settings: Settings, t0: Array
) -> tuple[Array, Verdict]:
    longest = lags_of(plan, inputs).max()
    settings = settings._replace(rtol=np.maximum(settings.rtol, _ROUGH_RTOL).astype(t0.dtype))
    span, verdict = _FIRST_SPAN * (float(longest) or 1.0), Verdict(0, 0.0, 0)
    for _ in range(3 * _SPANS):
        times = (end := span + 2 * t0) * (1 - np.linspace(0.5, 0, _LOOKS) ** 2)
        own = inputs._replace(t1=np.asarray(end, t0.dtype), t_eval=times.astype(t0.dtype))
        (_, tables), report = integrate(plan, own, settings)
        outcome, ys = report.outcome, tables.saved
        verdict = Verdict(
            Status.ENDED_EARLY if outcome.status > 0 else outcome.status, outcome.t, outcome.culprit
        )
        if verdict.status < 0:
            return inputs.y0, verdict
        sizes, greatest = abs(ys).max(0), np.maximum(*map(abs, report.extent))
        is_gone = (sizes <= _GONE * greatest) & (abs(ys[-8:]).max(0) <= abs(ys[:-8]).max(0))
        if ((np.ptp(ys, axis=0) <= _CALM * sizes) | is_gone).all():
            return np.where(is_gone, 0, ys[-1]), verdict
        if outcome.steps > 100 * 4**_SPANS / 4:
            break
        span *= 4
    return inputs.y0, Verdict(Status.NOT_SETTLED, verdict.t, A_FLOW)


@lru_cache(maxsize=KEPT_SPECS)
def _equation(model: Model) -> Callable[..., roots.Equation]:
    def given(values: Any, first: int, t: Array, lags: Array) -> Array:
        return values[-1][first : first + lags.size] if lags.shape else values[-1][first]

    lags: Any = model.lags
    flow: Any = lags.reading(model.flow, given) if model.flow in lags else model.flow

    def linearised(values: Any, t: Array, y: Array) -> roots.Equation:
        lengths = lags.lengths(values, t, y)
        rate = lambda y, earlier: flow((*values, earlier), t + lengths.max(), y)
        now, then = jax.jacfwd(rate, (0, 1))(y, jnp.tile(y, (lags.count, 1)))
        return roots.Equation(now, then.swapaxes(0, 1), lengths)

    return jax.jit(linearised)


def _roots(equation: roots.Equation, count: int) -> Array:
    kind, size = np.result_type(equation.now.dtype, np.complex64), len(equation.now)
    shapes = tuple(jax.ShapeDtypeStruct(x, kind) for x in ((count,), (count, size), (count, size)))
    values, left, right = hosted(lambda own: roots.rightmost(own, count), shapes, equation)
    return values if is_plain(equation) else _with_derivatives(equation, values, left, right)


@jax.jit
def _with_derivatives(equation: roots.Equation, values: Array, left: Array, right: Array) -> Array:
    equation = once_differentiable(equation)

    def change(s: Array, left: Array, right: Array) -> Array:
        is_root = jnp.isfinite(s)
        s, fixed = jnp.where(is_root, s, 0), lax.stop_gradient(equation)
        missed = left @ equation.matrix(s, jnp) @ right
        return (lax.stop_gradient(missed) - missed) / jnp.where(
            is_root, left @ fixed.slope(s, jnp) @ right, 1
        )

    return values + jax.vmap(change)(values, left, right)
