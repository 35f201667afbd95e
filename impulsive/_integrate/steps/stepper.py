"""One Runge-Kutta step, by whichever kind of stages the method has."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from impulsive._compile.program import SMALL, packed
from impulsive._integrate.derivatives.dual import Dual, Lifted, applied, lifted, part, primal
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps import chebyshev, signs
from impulsive._integrate.steps.explicit import Stage, explicit_stages, looks_stiff, weighted
from impulsive._integrate.steps.implicit import implicit_stages
from impulsive._integrate.steps.methods import CHEBYSHEV, RODAS5P, Method, cost_of_a_stiff_step
from impulsive._integrate.steps.rosenbrock import rosenbrock_stages
from impulsive._integrate.steps.stability import longest_explicit


class Step(NamedTuple):
    y: Array
    rate: Array  # at its end
    error: Array
    quartic: tuple[Array, ...] = ()  # the terms from the first degree up, if the model has a past


class Details(NamedTuple):
    """What a step tells that has no tangents."""

    samples: Array | None  # for guards: the interpolated `y` at the method's inner nodes
    converged: Array
    is_stiff: Array  # whether stability, not accuracy, held the step back
    longest_explicit: Array | None = None  # where the method has a stiff partner


def first_rate(problem: Problem, t: Array, inputs: Inputs, y: Array) -> Array:
    """The rate to start a step with. It looks just past `t`, where the flow may have switched."""
    return problem.rate(inputs.values, t + problem.instant(t), y)


def step(
    problem: Problem, t: Array, end: Array, inputs: Any, y: Any, rate: Any
) -> tuple[Lifted[Step], Details]:
    """Step from `t` to `end`. The last three arguments are `Lifted`, or all plain.

    The stages are unrolled from the tableau rather than left to `solver.step`, so that the whole
    loop can become generated code. A state that stays in registers is stepped as one array with its
    tangents, to fill a vector: a gradient is then up to a fifth quicker.
    """
    method = problem.method
    is_small = sum(x.size for x in jax.tree.leaves(y)) <= SMALL
    if isinstance(y, Dual) and (method.suits_stiff_flows or not is_small):
        return lifted(partial(step, problem, t, end), inputs, y, rate)
    by = lambda method: partial(_step_by, method, problem, t, end, inputs, y, rate)
    if not method.turns:
        return by(method)()
    limit = longest_explicit(problem, inputs.values, t, y)
    if method.is_stabilised:
        cost = cost_of_a_stiff_step(method.structure, problem.model.layout.size)
        reach = chebyshev.reach_of(min(int(cost), chebyshev.MOST_STAGES))
        kind = (end - t > limit).astype(int) + (end - t > reach * limit)
        taken, details = lax.switch(kind, [by(method), partial(by(CHEBYSHEV), limit), by(RODAS5P)])
    else:
        taken, details = lax.cond(end - t > limit, by(RODAS5P), by(method))
    return taken, details._replace(longest_explicit=limit)


def step_from(problem: Problem, t: Array, end: Array, inputs: Inputs, y: Array) -> Step:
    """A step that needs nothing of the one before."""
    return primal(step(problem, t, end, inputs, y, first_rate(problem, t, inputs, y))[0])


def _step_by(
    method: Method,
    problem: Problem,
    t: Array,
    end: Array,
    inputs: Any,
    y: Any,
    rate: Any,
    limit: Any = None,
) -> tuple[Lifted[Step], Details]:
    h = end - t
    is_dual = isinstance(y, Dual)
    joined: Callable[[Any], Any] = ravel_pytree if is_dual else lambda x: (x, lambda flat: flat)
    start, apart = joined(y)
    times, last_time = _times(method, problem, t, end)

    bounds = None
    first_slope = primal(rate)
    if problem.model.takes_roots:
        bounds = signs.lower_bounds(problem, t, h, primal(y), first_slope)

    def as_stage(rate: Any) -> Stage:
        stretch = lambda inputs, rate: _stretched(rate, problem.stretch(inputs))
        return Stage(joined(applied(stretch, inputs, rate) if problem.stretches else rate)[0], rate)

    def stage_at(time: Array, point: Array) -> Stage:
        rate_of = lambda inputs, y: problem.rate(inputs.values, time, y)
        at = apart(point) if bounds is None else signs.raised(apart(point), bounds)
        return as_stage(applied(rate_of, inputs, at))

    # Differentiating the flow takes long, so it is done once for all stages.
    evaluate = jax.jit(stage_at) if is_dual else stage_at
    start = packed(start)
    converged = jnp.array(True)
    is_stiff = jnp.array(False)
    if method is RODAS5P:
        stages = rosenbrock_stages(problem, inputs, times, h, y, rate)
    elif method is CHEBYSHEV:
        within = lambda time: jnp.clip(time, t + problem.instant(t), last_time)
        rate_at = lambda time, point: evaluate(within(time), point).flat
        stages = chebyshev.mean_rates(rate_at, t, h, start, limit)
    elif method.diagonal:
        stages, converged = implicit_stages(problem, inputs, jnp.stack(times), h, y, rate)
        rate = stages[-1]
    else:
        stages, points, rate = explicit_stages(method, evaluate, times, h, start, as_stage(rate))
        is_stiff = looks_stiff(problem, h, points, stages)
    y_new = start + h * weighted(method.b, stages)
    if not method.last_stage_is_end:
        rate = evaluate(last_time, y_new).rate

    increment = lambda weights: apart(h * weighted(weights, stages))
    error = increment(method.b_error)
    quartic = map(increment, method.quartic if problem.model.has_lags else ())
    gathered = lambda y, rate, error, *terms: Step(y, rate, error, terms)
    taken = part(gathered, apart(y_new), rate, error, *quartic)
    if problem.model.takes_roots:
        taken = signs.kept(problem, primal(y), first_slope, taken)
    samples = None
    if problem.guard_count:
        samples = _samples(tuple(map(tuple, method.interpolant)), h, primal(y), stages)
    return taken, Details(samples, converged, is_stiff)


def _times(method: Method, problem: Problem, t: Array, end: Array) -> tuple[list[Array], Array]:
    """Those of the stages, and of the last: just short of `end`, for `first_rate`'s reason."""
    times, last = _at_nodes(tuple(method.c.tolist()), t, end, problem.instant(end))
    if method.c.max() > 1 and problem.model.is_forced:  # a stage of Kvaerno5 lies past its step
        times = [jnp.minimum(time, problem.t1) for time in times]
    return times, last


@partial(jax.jit, static_argnums=0)
def _at_nodes(
    nodes: tuple[float, ...], t: Array, end: Array, instant: Array
) -> tuple[list[Array], Array]:
    h = end - t
    last = jnp.maximum(end - instant, t + h / 2)
    return [last if c == 1 else t + c * h for c in nodes], last


@partial(jax.jit, static_argnums=0)
def _samples(
    rows: tuple[tuple[float, ...], ...], h: Array, y: Array, stages: Sequence[Array]
) -> Array:
    weights = np.array(rows, y.dtype)
    terms = (weights[:, i, None] * k[None, : len(y)] for i, k in enumerate(stages))
    return y[None] + h * sum(terms)


@jax.custom_jvp
def _stretched(rate: Array, share: Array) -> Array:
    """`rate * (1 + share)`, for a `share` that is 0 but has derivatives."""
    return rate


@_stretched.defjvp
def _stretched_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    rate, share = primals
    d_rate, d_share = tangents
    return _stretched(rate, share), _stretched(d_rate, share) + rate * d_share
