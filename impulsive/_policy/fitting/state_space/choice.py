"""Whether a system's path is smooth in its chance, as Laplace's approximation needs."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.arrays import PyTree
from impulsive._core.system import Jump, jump_label
from impulsive._core.triggers import At, AtRate, Every
from impulsive._policy.fitting.state_space.normal_draws import DiscreteDraw, NormalDraws, Outlined
from impulsive._policy.fitting.state_space.problem import Problem
from impulsive._tracing.smoothness import MOVED, RANDOM, Walk
from impulsive._tracing.tracer import takes_k

_WIDEST = 200  # numbers in a stage; with more, one step of Newton's takes longer than a filter
_STEPS = "steps at a place that the state or a free parameter moves"


def obstacle_to_laplace(problem: Problem) -> str | None:
    system, own = problem.system, problem.own
    names = tuple(jump.name for jump in system.jumps)
    for i, jump in enumerate(system.jumps):
        if isinstance(jump.trigger, AtRate):
            return f"{jump_label(names, i)} comes at random times"
        if not isinstance(jump.trigger, At | Every):
            return f"{jump_label(names, i)} has a guard"
        if jump.terminal:
            return f"{jump_label(names, i)} is terminal"
    points = own.z_start, own.clipped(own.z_start + 1e-3), own.clipped(own.z_start - 2e-3)
    times = [problem.prepared(own.system_with(own.values(z)))[1].schedules for z in points]
    if not jax.tree.all(jax.tree.map(lambda *all_: (np.array(all_) == all_[0]).all(), *times)):
        return "a free parameter moves the time of a jump"
    for what, function in ("the flow", system.flow), ("the noise", system.noise):
        if function is not None and _steps(problem, function, time=RANDOM):
            return f"{what} {_STEPS}"
    for i, jump in enumerate(system.jumps):
        try:
            if _steps(problem, partial(_fired, jump), time=0):
                shape = ", or draws from a shape that follows the state" * (jump.draw is not None)
                return f"{jump_label(names, i)} {_STEPS}{shape}"
        except DiscreteDraw as draw:
            return f"{jump_label(names, i)} draws from rng.{draw}, which is discrete"
    return f"observe {_STEPS}" if _steps(problem, problem.observe, time=0) else None


def is_too_wide_for_laplace(problem: Problem) -> bool:
    """Its work grows as the cube of the states and noises, and a filter's only as their number."""
    noises = problem.prepared(problem.system)[0].model.noises
    return problem.layout.size + 2 * noises > _WIDEST


def normals_drawn(problem: Problem) -> int:
    """The most that one firing needs."""
    counts = [0]
    for jump in problem.system.jumps:
        if jump.draw is not None:
            rng = NormalDraws(None)
            _traced(problem, lambda t, y, p, draw=jump.draw, rng=rng: draw(t, y, p, rng))
            counts.append(rng.used)
    return max(counts)


def read_by_chance(problem: Problem) -> set[str]:
    """The parameters that the noise or a continuous draw reads."""
    names: set[str] = set()

    class Noting(dict[str, PyTree]):
        def __getitem__(self, name: str) -> PyTree:
            names.add(name)
            return super().__getitem__(name)

    system = problem.system
    if (noise := system.noise) is not None:
        _traced(problem, lambda t, y, p: noise(t, y, Noting(p)))
    for draw in filter(None, (jump.draw for jump in system.jumps)):
        try:
            _traced(problem, lambda t, y, p, draw=draw: draw(t, y, Noting(p), NormalDraws(None)))
        except DiscreteDraw:
            continue
    return names


def _fired(jump: Jump, t: Array, y: PyTree, p: PyTree) -> list[PyTree]:
    """All that a firing computes, from normal numbers that are as random as the state."""
    index = [jnp.zeros((), int)] * jump.indexed
    results = []
    if jump.draw is not None:
        jump.draw(t, y, p, counting := NormalDraws(None))
        normals = jnp.full(counting.used, jnp.ravel(jax.tree.leaves(y)[0])[0])
        results.append(jump.draw(t, y, p, Outlined(normals)))
    if jump.effect is not None:
        results.append(jump.effect(t, y, p, *index, *results))
    if jump.only_if is not None:
        results.append(jump.only_if(t, y, p, *index[: takes_k(jump.only_if)]))
    return results


def _traced(problem: Problem, function: Callable[..., PyTree]) -> PyTree:
    """The jaxpr of `function(t, y, p)`, in the free values, the time and the flat state."""

    def flat(values: Array, t: Array, y: Array) -> PyTree:
        system = jax.tree.map(jnp.asarray, problem.system)
        return function(t, problem.layout.unflatten(y), problem.system_at(values, system).params)

    return jax.make_jaxpr(flat)(np.zeros(len(problem.own)), 0.0, np.zeros(problem.layout.size))


def _steps(problem: Problem, function: Callable[..., PyTree], time: int) -> bool:
    """A step in time alone is put on the mesh, so it counts only if a free parameter moves it."""
    walk = Walk(1)
    walk.through(_traced(problem, function), [MOVED, time, RANDOM | MOVED])
    return walk.has_step
