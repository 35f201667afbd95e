"""The front door of the integrator."""

from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jax import lax

from impulsive._compile.backends import on_the_cpu
from impulsive._core.arrays import PyTree, is_plain, is_traced
from impulsive._core.failures import conclude, note_single_run
from impulsive._core.needs import Need, is_granted
from impulsive._core.solution import Solution, check_side
from impulsive._core.system import System, check_system
from impulsive._integrate import backward, checks, held_choices, timetables
from impulsive._integrate.chance import refusals, seeds
from impulsive._integrate.past import histories
from impulsive._integrate.problem import Inputs, Seed, Settings, SolveSpec
from impulsive._integrate.records.plain import solve_plain
from impulsive._integrate.records.traced import solve_traced
from impulsive._integrate.retries import with_what_it_needs
from impulsive._integrate.steps.methods import fitted, method_of
from impulsive._tracing.known import model_of

# Where nobody would try again, as under the user's own `jit`, a state this large is ready to be
# stiff from the start. That costs a second, and may save an hour.
_OFTEN_STIFF = 500


def solve(
    system: System,
    t_span: Any,
    y0: PyTree,
    *,
    t_eval: Any = None,
    side: Literal["left", "right"] = "right",
    dense: bool = False,
    rtol: float = 1e-8,
    atol: Any = None,
    solver: Any = None,
    max_step: float | None = None,
    max_steps: int | None = checks.MAX_STEPS,
    max_events: int | None = None,
    jump_at_t0: bool = True,
    gradient: Literal["auto", "forward", "reverse"] = "auto",
    history: Any = None,
    seed: Any = None,
    dt: float | None = None,
    throw: bool = True,
    progress: bool | None = None,
) -> Solution:
    """Solve a system with jumps over a span of time.

    It works under `jax.jit`, `jax.vmap` and every kind of differentiation. Shapes are then fixed:
    the solution holds the values at `t_eval`, the final values and the counts, and holds the event
    log only with `max_events`. A failure then gives NaN and a `status` instead of an exception.

    Parameters
    ----------
    system : System
    t_span : (t0, t1)
        Scheduled jumps at both ends fire. t1 may be infinite if a jump is terminal, and before t0
        if no jump has an effect.
    y0 : number, array, or pytree of them such as a dict
        The state before any jump at t0.
    t_eval : times, optional
        Where to save the state, in any order. It does not change the steps or the jumps.
    side : {"right", "left"}
        Whether a value saved at a jump's time is the one after the jump or the one before.
    dense : bool
        Make `Solution.evaluate`, `min` and `max` available.
    rtol, atol : float
        Each step keeps its error under `atol + rtol * abs(y)`, in the state, the payoff and their
        derivatives. With no `atol`, each component keeps its relative accuracy however small it
        gets. `atol` may also be laid out as `y0` is.
    solver : Diffrax solver, optional
        Defaults to the system's own, or else Tsit5, with Rodas5P for the steps at which a stiff
        flow makes that cheaper. Under your own `jit` or `vmap`, a stiff flow of fewer than 500
        states needs `diffrax.Kvaerno5()` named.
    max_step : float, optional
        The longest step. Set it if the flow or a guard has a narrow spike in the state.
    max_steps : int or None
        The solve fails once it has tried more steps than this.
    max_events : int, optional
        How many events the log has room for.
    jump_at_t0 : bool
        With False, skip what would fire at t0, so that a solve can continue an earlier one.
    gradient : {"auto", "forward", "reverse"}
        How to differentiate. "auto" is forward for up to 12 moving numbers, and else reverse.
    history : function of `(t, p)`, state, or dense Solution, optional
        The state before t0, for a model that reads its `past`. By default it is `y0`.
    seed : int, optional
        Which run of a random system this is. By default a new one is drawn, and given in `stats`.
    dt : float, optional
        The longest step under noise. By default it is chosen as the run goes, so that a mean's bias
        is under about 1/200 of the spread between runs.
    throw : bool
        With False, return a failed solution instead of raising `SolveError`.
    progress : bool, optional
        Show a progress bar. By default one appears after a few seconds, outside JAX's
        transformations.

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
    if seed is None and system._is_random:
        seed = seeds.new_seed()
    spec, inputs, settings = prepare(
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
        history=history,
        seed=seed,
        dt=dt,
    )
    span = inputs.t0, inputs.t1
    may_turn = solver is None and system.solver is None
    sign = backward.direction_of(system, spec.model, *span)
    if sign is not None:
        spec, inputs, settings = backward.turned(spec, inputs, settings, sign)
    if is_plain((inputs, settings, system._leaves)):
        # It turns to a stiff method by itself, without starting again.
        compute = partial(solve_plain, dense=dense, progress=progress, may_turn=may_turn)
        solution = with_what_it_needs(compute, False, spec, inputs, settings)
        if settings.seed is not None and not isinstance(seed, Seed):
            solution._stats["seed"] = seed
        if system._rule is not None:
            held_choices.note_end(system, solution)
    else:
        checks.check_saved(max_events or 0, 2 + 2 * len(inputs.y0), "max_events")
        traced = partial(solve_traced, dense=dense)
        with on_the_cpu():  # which under the user's own `jit` changes nothing
            solution = with_what_it_needs(traced, may_turn, spec, inputs, settings)
        if settings.seed is not None and not isinstance(seed, Seed):  # an ensemble has its own say
            note_single_run()
            solution = refusals.guarded(spec.model, inputs, solution)
    return conclude(solution if sign is None else backward.turned_back(solution, sign, span), throw)


def solve_prepared(spec: SolveSpec, inputs: Inputs, settings: Settings, dense: bool) -> Solution:
    """`solve`, from what `prepare` gives. It neither tries again nor raises."""
    if is_plain((inputs, settings)):
        return solve_plain(spec, inputs, settings, dense, progress=False, may_turn=False)
    return solve_traced(spec, inputs, settings, dense)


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
    history: Any = None,
    seed: Any = None,
    dt: float | None = None,
    laps: int = 1,
) -> tuple[SolveSpec, Inputs, Settings]:
    """`solve`'s arguments, checked and in the integrator's terms. It will be run `laps` times."""
    check_side(side)
    checks.check_max_events(max_events)
    if gradient not in ("auto", "forward", "reverse"):
        raise ValueError(f'gradient must be "auto", "forward" or "reverse", not {gradient!r}.')
    solver = system.solver if solver is None else solver
    granted = is_granted(Need.STIFF_METHOD)
    method = method_of(solver)
    t0, t1 = checks.span_of(t_span, system)
    flat, layout = checks.start_of(y0)
    if system._rule is not None:
        atol = checks.least_tolerance(atol, layout)
        flat, layout = held_choices.with_a_choice(system, t0, flat, layout, jump_at_t0)
    times = checks.t_eval_of(t_eval, t0, t1, layout.size)
    is_watched = granted is not None or _ends_plainly((system._leaves, flat, t0, t1))
    turns = solver is None and (granted or (not is_watched and layout.size >= _OFTEN_STIFF))
    laps *= solver is None and is_watched and not turns
    controls = checks.controls_of(rtol, atol, max_step, max_steps, layout, t1, laps)
    schedules, labels = timetables.schedules_of(system, t0, t1, controls.max_steps)
    at_t0 = jump_at_t0 if is_traced(jump_at_t0) else np.asarray(bool(jump_at_t0))
    model, values = model_of(histories.with_history(system, history), layout)
    inputs = Inputs(t0, t1, flat, times, values, schedules, timetables.delays_of(system))
    if model.lags is not None or history is not None:
        model, earlier = histories.with_memory(model, inputs, history, is_watched)
        inputs = inputs._replace(past=earlier)
    left = np.asarray(side == "left")
    seed = seeds.seed_of(seed) if system._is_random else None
    settings = Settings(*controls, at_t0, left, labels, seed, seeds.dt_of(system, dt))
    spec = SolveSpec(model, fitted(method, model, values, turns), max_events, gradient)
    return spec, inputs, settings


def _ends_plainly(arguments: PyTree) -> bool:
    """Whether the status will be a number, as it also is under `grad` alone."""
    if is_plain(arguments):
        return True
    return is_plain(()) and is_plain(
        lax.stop_gradient([x for x in jax.tree.leaves(arguments) if is_traced(x)])
    )
