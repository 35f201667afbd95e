"""Payoffs that step. A search by slopes cannot see what lies across the step."""

import warnings
from typing import Any

import jax

from impulsive._core.system import jump_label
from impulsive._policy.plans.problem import Problem
from impulsive._tracing.smoothness import MOVED, RANDOM, Walk
from impulsive._tracing.tracer import takes_k


def warn_of_stepping_payoffs(problem: Problem) -> None:
    system = problem.request.system
    names = tuple(jump.name for jump in system.jumps)
    # The integrator steps to a switch of the payoff rate in the state, so the slopes have that.
    payoffs: list[Any] = [("payoff_rate", system.payoff_rate, False, False)]
    payoffs.append(("end_payoff", problem.request.end_payoff, False, True))
    for i, jump in enumerate(system.jumps):
        what = f"the payoff of {jump_label(names, i)}"
        payoffs.append((what, jump.payoff, jump.indexed, True))
        if jump.payoff is not None and jump.only_if is not None:
            is_indexed = jump.indexed and takes_k(jump.only_if)
            payoffs.append((f"{what}, by its only_if,", jump.only_if, is_indexed, True))
    for what, function, *kind in payoffs:
        if function is not None and _steps(problem, function, *kind):
            warnings.warn(
                f"The plan may be far from the best: {what} steps as the choices change, and "
                "best_plan follows slopes. For a fixed cost use maximize, and for a target a "
                "constraint. If it is only a kink, write it with jnp.maximum or jnp.minimum.",
                stacklevel=3,
            )


def _steps(problem: Problem, function: Any, is_indexed: bool, counts_the_state: bool) -> bool:
    controls = list(problem.request.controls)

    def call(chosen: Any, y: Any, t: Any, k: Any, params: Any) -> Any:
        named = problem.box.free.named(chosen)
        p = params | {name: named[name] for name in controls}
        return function(t, problem.layout.unflatten(y), p, *[k] * bool(is_indexed))

    jaxpr = jax.make_jaxpr(call)(problem.box.low, problem.y0, problem.t0, 0, problem.system.params)
    marks = [RANDOM | MOVED, (RANDOM | MOVED) * counts_the_state]
    walk = Walk(order=1)
    walk.through(jaxpr, marks + [0] * (len(jaxpr.in_avals) - len(marks)))
    return walk.has_step
