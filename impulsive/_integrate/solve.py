"""The front door of the integrator."""

from typing import Any, Literal

import numpy as np

from impulsive._arrays import PyTree, is_plain, is_traced
from impulsive._failures import conclude
from impulsive._integrate import checks
from impulsive._integrate.problem import Inputs, Plan, Settings
from impulsive._integrate.records.plain import solve_plain
from impulsive._integrate.records.traced import solve_traced
from impulsive._integrate.steps.methods import method_of
from impulsive._solution import Solution, check_side
from impulsive._system import System, check_system
from impulsive._tracing.model import model_of


def solve(
    system: System,
    t_span: Any,
    y0: PyTree,
    *,
    t_eval: Any = None,
    side: Literal["left", "right"] = "right",
    dense: bool = False,
    rtol: float = 1e-8,
    atol: Any = 1e-10,
    solver: Any = None,
    max_step: float | None = None,
    max_steps: int | None = checks.MAX_STEPS,
    max_events: int | None = None,
    jump_at_t0: bool = True,
    gradient: Literal["auto", "forward", "reverse"] = "auto",
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Solve a system with jumps over a span of time.

    It works under `jax.jit`, `jax.vmap` and every kind of differentiation. Shapes are then fixed:
    the solution holds the values at `t_eval`, the final values and the counts, and holds the event
    log only with `max_events`. A failure then gives NaN and a `status` instead of an exception.

    Parameters
    ----------
    system : System
    t_span : (t0, t1)
        Finite, with t0 <= t1. Scheduled jumps at both ends fire.
    y0 : number, array, or pytree of them such as a dict
        The state before any jump at t0.
    t_eval : times, optional
        Where to save the state, in any order. It does not change the steps or the jumps.
    side : {"right", "left"}
        Whether a value saved at a jump's time is the one after the jump or the one before.
    dense : bool
        Make `Solution.evaluate` available.
    rtol, atol : float
        Each step keeps its error under `atol + rtol * abs(y)`, in the state, the payoff and their
        derivatives. `atol` may also be laid out as `y0` is.
    solver : Diffrax solver, optional
        Defaults to the system's own, or else `diffrax.Tsit5()`. For a stiff flow pass
        `diffrax.Kvaerno5()`.
    max_step : float, optional
        The longest step. Set it if the flow or a guard has a spike narrower than the steps.
    max_steps : int or None
        The solve fails once it has tried more steps than this.
    max_events : int, optional
        How many events the log has room for.
    jump_at_t0 : bool
        With False, skip what would fire at t0, so that a solve can continue an earlier one.
    gradient : {"auto", "forward", "reverse"}
        How to differentiate. "auto" is forward for up to 12 moving numbers, and else reverse.
    throw : bool
        With False, return a failed solution instead of raising `SolveError`.
    progress : bool
        Show a progress bar. It has no effect under a JAX transformation.

    Returns
    -------
    Solution

    Raises
    ------
    SolveError
        If the solve fails. The error holds the partial `solution`.
    ValueError, TypeError
        If an argument is not valid, whatever `throw` is.
    """
    check_system(system, "solve(system, (t0, t1), y0)")
    plan, inputs, settings = prepare(
        system,
        t_span,
        y0,
        t_eval=t_eval,
        side=side,
        rtol=rtol,
        atol=atol,
        solver=solver,
        max_step=max_step,
        max_steps=max_steps,
        max_events=max_events,
        jump_at_t0=jump_at_t0,
        gradient=gradient,
    )
    if is_plain((inputs, settings, system._leaves)):
        return conclude(solve_plain(plan, inputs, settings, dense, progress), throw)
    return conclude(solve_traced(plan, inputs, settings, dense), throw)


def prepare(
    system: System,
    t_span: Any,
    y0: PyTree,
    *,
    rtol: float,
    atol: Any,
    t_eval: Any = None,
    side: str = "right",
    solver: Any = None,
    max_step: float | None = None,
    max_steps: int | None = checks.MAX_STEPS,
    max_events: int | None = None,
    jump_at_t0: bool = True,
    gradient: str = "auto",
) -> tuple[Plan, Inputs, Settings]:
    """`solve`'s arguments, checked and in the integrator's terms."""
    check_side(side)
    checks.check_max_events(max_events)
    if gradient not in ("auto", "forward", "reverse"):
        raise ValueError(f'gradient must be "auto", "forward" or "reverse", not {gradient!r}.')
    method = method_of(system.solver if solver is None else solver)
    t0, t1 = checks.span_of(t_span)
    flat, layout = checks.start_of(y0)
    times = checks.t_eval_of(t_eval, t0, t1)
    rtol, atol, longest, most = checks.controls_of(rtol, atol, max_step, max_steps, layout)
    schedules, labels = checks.schedules_of(system, t0, t1, most)
    at_t0 = jump_at_t0 if is_traced(jump_at_t0) else np.asarray(bool(jump_at_t0))
    model, values = model_of(system, layout)
    return (
        Plan(model, method, max_events, gradient),
        Inputs(t0, t1, flat, times, values, schedules),
        Settings(rtol, atol, longest, most, at_t0, np.asarray(side == "left"), labels),
    )
