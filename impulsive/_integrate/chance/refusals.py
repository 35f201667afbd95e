"""Refusing a derivative of random runs whose mean would be biased."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from impulsive._core.arrays import PyTree
from impulsive._core.solution import Solution
from impulsive._integrate.derivatives.deferred import moving_leaves
from impulsive._integrate.derivatives.linear import linear
from impulsive._integrate.problem import Inputs
from impulsive._tracing.model import Model
from impulsive._tracing.rewrite import is_real
from impulsive._tracing.smoothness import Moved, Verdict, verdict_on

# Takes the tangents of the arguments and the derivative's order, and may return an obstacle.
Judge = Callable[[PyTree, int], str | None]


class BiasedDerivativeError(TypeError, ValueError):
    """A derivative of random runs was asked for that would not be the true mean's."""


def unless_biased(judge: Judge, args: PyTree) -> Array:
    """0, to be added to a result. Using its derivative raises the obstacle, if there is one."""
    return _zero(judge, 1, args)


def guarded(model: Model, inputs: Inputs, solution: Solution) -> Solution:
    """One run, which a user may well average with others."""
    zero = unless_biased(partial(of_each_run, model), inputs)
    return jax.tree.map(lambda x: x + zero if is_real(x) else x, solution)


def verdict_for(model: Model, tangents: Inputs, order: int) -> Verdict:
    moves = lambda tree: bool(moving_leaves(tree))
    times = moves((tangents.t0, tangents.t1, tangents.schedules, tangents.t_eval))
    moved = Moved(
        list(map(moves, tangents.values)), moves(tangents.y0), times, moves(tangents.delays)
    )
    return verdict_on(model, moved, order)


def of_each_run(model: Model, tangents: Inputs, order: int) -> str | None:
    """The judge of results that carry no score."""
    verdict = verdict_for(model, tangents, order)
    if verdict.obstacle is None and verdict.has_score:
        return (
            "it changes how likely a jump or a discrete draw is, which no single run shows. Write "
            "the quantity as ensemble(...).mean(lambda run: ...), which counts that."
        )
    return verdict.obstacle


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _zero(judge: Judge, order: int, args: PyTree) -> Array:
    return jnp.zeros(())


@partial(_zero.defjvp, symbolic_zeros=True)
def _jvp(judge: Judge, order: int, primals: Any, tangents: Any) -> Any:
    zero = _zero(judge, order, *primals)
    moving = list(moving_leaves(tangents[0]).values())
    if not moving:
        return zero, SymbolicZero(jax.typeof(zero).to_tangent_aval())
    if obstacle := judge(tangents[0], order):
        refuse = partial(_refuse, obstacle)
        return zero, linear(refuse, refuse, (), moving, [zero])[0]
    if order > 1:
        return zero, SymbolicZero(jax.typeof(zero).to_tangent_aval())
    return zero, _zero(judge, order + 1, *primals) * moving[0].ravel()[:1].sum()


def _refuse(obstacle: str, *_: Any) -> Any:
    raise BiasedDerivativeError(
        f"This derivative would be biased, so it is refused: {obstacle} maximize, minimize, "
        "threshold and sweep need no derivative, and two ensembles with one seed give a difference."
    )
