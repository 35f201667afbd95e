"""A path as a function of standard normal numbers, and Newton's step in those numbers.

Within a step the noise is its first two Legendre modes, and drives the equation in Stratonovich's
form (Wong and Zakai, Ann. Math. Statist. 36, 1965), which the classical Runge-Kutta rule solves. A
linear model's variances then have the fourth order. Newton's step and the Hessian's determinant
come from one Riccati recursion, as in differential dynamic programming (Jacobson and Mayne, 1970),
so the work grows only as the number of stages.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from impulsive._core.arrays import Array
from impulsive._core.state import flatten_state
from impulsive._core.system import System
from impulsive._policy.fitting.state_space.normal_draws import NormalDraws
from impulsive._policy.fitting.state_space.problem import Problem
from impulsive._tracing.known import model_of

MODES = 2
PADDING = -1  # the kind of a stage that only fills a chunk
_RUNGE_KUTTA = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])  # node, weight
_INSIDE = 1e-6  # of a step: its rates are read within it, for they may switch at its ends


class Stage(NamedTuple):
    kind: Array
    start: Array
    end: Array
    label: Array
    data: Array  # at its end
    weights: Array  # 1 / sigma, and 0 where nothing is seen


class Course(NamedTuple):
    """A path, with a law that steers back to it: its normals change by `gains` times the miss."""

    states: Array  # at the start of each stage
    normals: Array
    gains: Array


class CostToGo(NamedTuple):
    gradient: Array
    hessian: Array


class Linearised(NamedTuple):
    """Of each stage, about a path."""

    step: Array  # Newton's, in its normals
    gains: Array
    root: Array  # R' R is the covariance of its normals, given its first state and the data
    decrement: Array  # twice the gain that the step promises
    jacobian: Array  # of its last state, in its first and its normals
    misfits: Array  # of the observations at its end, in sigmas
    misfit_slopes: Array


class Stages:
    """The functions of one system, whose parameters may be traced."""

    def __init__(self, problem: Problem, system: System) -> None:
        self.problem, self.system = problem, system
        self.model, self.values = model_of(system, problem.layout)
        self.maps: list[Callable[[Stage, Array, Array], Array]] = [lambda _, y, normals: y]
        self.maps += [self._flowed, *(partial(self._fired, i) for i in range(len(system.jumps)))]

    def misfits(self, stage: Stage, y: Array) -> Array:
        is_seen = stage.weights > 0
        predicted = jnp.where(is_seen, self.problem.predicted(self.system, stage.end, y), 1)
        predicted = jnp.log(predicted) if self.problem.seen.is_log else predicted
        return stage.weights * (stage.data - predicted)

    def _flowed(self, stage: Stage, y: Array, normals: Array) -> Array:
        h = stage.end - stage.start
        modes = normals[: MODES * self.model.noises].reshape(MODES, -1) / jnp.sqrt(h)

        def add(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
            (last, total), (node, weight) = carry, row
            t = stage.start + h * jnp.clip(node, _INSIDE, 1 - _INSIDE)
            white = modes[0] + np.sqrt(3) * (2 * node - 1) * modes[1]
            rate = self._rate(t, y + node * h * last, white)
            return (rate, total + weight * rate), None

        zero = jnp.zeros_like(y)
        return y + h * lax.scan(add, (zero, zero), _RUNGE_KUTTA)[0][1]

    def _rate(self, t: Array, y: Array, white: Array) -> Array:
        model = self.model
        rate = model.flow(self.values, t, y) if model.flow else jnp.zeros_like(y)
        if model.noise is None:
            return rate
        noise_at = partial(model.noise, self.values, t)
        noise = noise_at(y)
        if "y" in model.arguments[model.noise]:  # from Ito's sense to Stratonovich's
            slopes = jax.jacfwd(noise_at)(y)
            if noise.ndim == 1:
                rate -= noise * jnp.diagonal(slopes) / 2
            else:
                rate -= jnp.einsum("ijk,kj->i", slopes, noise) / 2
        return rate + (noise * white if noise.ndim == 1 else noise @ white)

    def _fired(self, i: int, stage: Stage, y: Array, normals: Array) -> Array:
        effect, condition = self.model.effects[i], self.model.conditions[i]
        if effect is None:
            return y
        last = stage.label
        if (draw := self.system.jumps[i].draw) is not None:
            state = self.problem.layout.unflatten(y)
            drawn = draw(stage.end, state, self.system.params, NormalDraws(normals))
            last = jnp.concatenate([stage.label.astype(float)[None], flatten_state(drawn)[0]])
        after = effect(self.values, stage.end, y, last)
        if condition is None:
            return after
        return jnp.where(condition(self.values, stage.end, y, stage.label) == 0, y, after)


def forward(
    problem: Problem, system: System, values: Array, y: Array, stages: Stage, course: Course
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Follows a course from `y`. Gives the last state, and each stage's state, normals and cost."""
    model = Stages(problem, problem.system_at(values, system))

    def advance(y: Array, given: tuple[Stage, Course]) -> tuple[Array, tuple[Array, Array, Array]]:
        stage, aim = given
        normals = aim.normals + aim.gains @ (y - aim.states)
        after = lax.switch(jnp.maximum(stage.kind, 0), model.maps, stage, y, normals)
        squares = lambda: jnp.sum(model.misfits(stage, after) ** 2)
        misfit = lax.cond((stage.weights > 0).any(), squares, lambda: jnp.zeros(()))
        return after, (y, normals, (normals @ normals + misfit) / 2)

    return lax.scan(advance, y, (stages, course))


def backward(
    problem: Problem,
    system: System,
    values: Array,
    ahead: CostToGo,
    stages: Stage,
    path: tuple[Array, Array, Array],
    exactness: Array,
) -> tuple[CostToGo, Linearised]:
    """About a path: each stage's first state, normals and last state.

    An `exactness` of 0 in place of 1 gives Gauss and Newton's step, which always goes downhill.
    """
    model = Stages(problem, problem.system_at(values, system))
    size = problem.layout.size

    def expanded(function: Callable[[Array], Array], point: Array, weights: Array | None) -> tuple:
        """Its value, its Jacobian, and the Hessian of its sum with these weights, or its own."""

        def pulled(point: Array) -> tuple[tuple[Array, Array], Array]:
            value, pull = jax.vjp(function, point)
            return (value, pull(lax.stop_gradient(value) if weights is None else weights)[0]), value

        (jacobian, hessian), value = jax.jacfwd(pulled, has_aux=True)(point)
        return value, jacobian, exactness * hessian

    def retreat(ahead: CostToGo, stage: Stage, y: Array, normals: Array, after: Array) -> tuple:
        entries = len(stage.data)
        unseen = jnp.zeros(entries), jnp.zeros((entries, size)), jnp.zeros((size, size))
        seen = lambda: expanded(partial(model.misfits, stage), after, None)
        misfits, slopes, bend = lax.cond((stage.weights > 0).any(), seen, lambda: unseen)
        gradient = ahead.gradient + misfits @ slopes
        hessian = ahead.hessian + slopes.T @ slopes + bend

        def branch(stage_map: Callable[..., Array], point: Array) -> tuple:
            return expanded(lambda x: stage_map(stage, x[:size], x[size:]), point, gradient)[1:]

        branches = [partial(branch, stage_map) for stage_map in model.maps]
        jacobian, bend = lax.switch(stage.kind, branches, jnp.concatenate([y, normals]))
        gradient = gradient @ jacobian
        hessian = jacobian.T @ (hessian @ jacobian) + bend

        identity = np.eye(len(normals))
        factor = lax.linalg.cholesky(hessian[size:, size:] + identity, symmetrize_input=False)
        root = solve_triangular(factor, identity, lower=True)
        pull = root @ (gradient[size:] + normals)
        coupling = root @ hessian[size:, :size]
        left = hessian[:size, :size] - coupling.T @ coupling
        behind = CostToGo(gradient[:size] - pull @ coupling, (left + left.T) / 2)
        found = -pull @ root, -root.T @ coupling, root, pull @ pull, jacobian, misfits, slopes
        return behind, Linearised(*found)

    def unless_padding(ahead: CostToGo, given: tuple) -> tuple[CostToGo, Linearised]:
        stage, (y, normals, after) = given
        count, entries = len(normals), len(stage.data)
        shapes = count, (count, size), (count, count), (), (size, size + count), entries
        blank = Linearised(*map(jnp.zeros, (*shapes, (entries, size))))
        real = lambda: retreat(ahead, stage, y, normals, after)
        return lax.cond(stage.kind == PADDING, lambda: (ahead, blank), real)

    return lax.scan(unless_padding, ahead, (stages, path), reverse=True)
