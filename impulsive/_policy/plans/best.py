"""The best path in time of some parameters: the front door."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.failures import SolveError
from impulsive._core.progress import progress_bar
from impulsive._core.system import System
from impulsive._policy.plans.check import Checked, checked
from impulsive._policy.plans.draft import Draft
from impulsive._policy.plans.ipopt import Outcome
from impulsive._policy.plans.narrowing import narrowed, presses_on_new_bounds
from impulsive._policy.plans.plan import Plan
from impulsive._policy.plans.prices import Prices, prices_of
from impulsive._policy.plans.problem import Function, Problem, Request, functions_of, problem_of
from impulsive._policy.plans.refinement import TOLERANCE, Refined
from impulsive._policy.plans.runs import Observer, Run, constant_run
from impulsive._policy.plans.search import Search, is_sound
from impulsive._policy.plans.solved import Solved
from impulsive._policy.plans.steps import warn_of_stepping_payoffs

_MOST_NARROWINGS = 4
_UNFINISHED = "Unfinished: the search was interrupted, and this is the best plan so far."


class NoPlanError(SolveError, ValueError):
    """The constraints cannot be met, or the payoff has no bound."""


def best_plan(
    system: System,
    t_span: Any,
    y0: PyTree,
    controls: Mapping[str, Any],
    *,
    constants: Mapping[str, Any] | None = None,
    path_constraints: Iterable[Function] | Function = (),
    end_constraints: Iterable[Function] | Function = (),
    end_equalities: Iterable[Function] | Function = (),
    end_payoff: Function | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Plan:
    """Find how some parameters should vary in time, to make the system's payoff greatest.

    This is optimal control, by direct multiple shooting and IPOPT. It needs no mesh, scaling or
    first guess. Knots are put on the switches of each control, the mesh is refined until the value
    is right to 1e-6, and the plan is then checked with a plain `solve`. After Ctrl-C it returns the
    best plan so far, with `success` false.

    Parameters
    ----------
    system : System
        With no chance and no lags.
    t_span : (t0, t1)
        t1 may be the name of a parameter. If that is among `constants`, the end is free.
    y0 : number, array, or pytree of them such as a dict
    controls : dict
        `(low, high)` for each parameter that may vary in time. For an array, each is a number or
        an array. `None` is no bound. The model reads `p["E"]` as ever. Jumps get a value of their
        own for each instant at which they fire.
    constants : dict, optional
        Bounds for parameters that are chosen once.
    path_constraints : functions of `(t, y, p)`
        Each returns a number or an array, which is >= 0 at all times, and on both sides of jumps.
    end_constraints, end_equalities : functions of `(t, y, p)`
        These are >= 0, and 0, where the solve ends: at t1, or at a terminal jump.
    end_payoff : function of `(t, y, p)`, optional
        Is added to the payoff there.
    progress : bool, optional
        Show a progress bar. By default one appears after a few seconds.
    **options
        `rtol`, `atol`, `solver`, `max_step`, `max_steps` and `jump_at_t0`, as for `solve`.

    Returns
    -------
    Plan

    Raises
    ------
    SolveError
        If the constraints cannot be met, or the payoff has no bound. It is then a `ValueError` too,
        and its `solution` is the nearest plan.
    """
    request = Request(
        system,
        t_span,
        y0,
        controls,
        {} if constants is None else constants,
        functions_of(path_constraints, "path_constraints"),
        functions_of(end_constraints, "end_constraints"),
        functions_of(end_equalities, "end_equalities"),
        end_payoff,
        options,
    )
    plan = planned(request, progress)
    warn_of_stepping_payoffs(plan._problem)
    return plan


def planned(request: Request, progress: bool | None = False) -> Plan:
    """Searches again, within nearer bounds, for as long as the plan uses only a sliver of them."""
    plan, sure_value = _planned_once(request, progress, -np.inf)
    for _ in range(_MOST_NARROWINGS):
        nearer = None if plan._prices is None else narrowed(plan._problem, plan._draft)
        if nearer is None or plan.message.startswith(_UNFINISHED):
            break
        finer, sure_value = _planned_once(nearer, progress, sure_value)
        if presses_on_new_bounds(finer._problem, finer._draft, request):
            break
        if plan.success and not finer.value > plan.value + TOLERANCE * abs(plan.value):
            break
        plan = finer
    return plan


def _planned_once(request: Request, progress: bool | None, sure_value: float) -> tuple[Plan, float]:
    """Also gives the most that constant controls have been seen to earn, here or before."""
    problem = problem_of(request)
    # This plain solve comes first, as it has the best words for a mistake in the model.
    own = constant_run(problem, problem.box.values(problem.box.z_start))
    observer = Observer(problem)
    _check_start(observer, own)
    with progress_bar(progress, 1, "best_plan") as show:
        search = Search(observer, show, sure_value)
        try:
            found = search.run(own)
        except KeyboardInterrupt:
            if search.latest is None:
                raise
            return _unfinished(search), search.sure_value
        show(1)
    return _concluded(search, found), search.sure_value


def _check_start(observer: Observer, own: Run) -> None:
    """Refuse a start at which a path constraint fails, whatever is chosen."""
    problem, box = observer.problem, observer.problem.box
    if not problem.sizes.path:
        return
    chosen = box.values(box.samples(8, 0))
    groups = problem.flowing, problem.pulsed, problem.constants
    times = np.full(len(chosen), problem.t0)
    values = observer(times, problem.y0, *(chosen[:, group.places] for group in groups)).path
    along = own.seen(observer, np.asarray(own.solution.ts), own.states).path
    rounding = 1e-12 * np.abs(np.nan_to_num(along, posinf=0)).max(0, initial=0)
    for row in np.flatnonzero((values[0] < -rounding) & (values == values[0]).all(0)):
        raise ValueError(
            f"The start breaks a path constraint: {problem.name_of('path_constraints', int(row))} "
            f"is {values[0, row]:.6g} at t = {problem.t0:g}. Change y0, or let it hold from a "
            "later time, as with jnp.where(t < 5, 1, ...)."
        )


def _plan(
    problem: Problem,
    draft: Draft,
    check: Checked,
    error: float,
    message: str,
    prices: Prices | None = None,
    success: bool = False,
) -> Plan:
    params = problem.constants.free.named(draft.constants)
    found = check.value, float(error), params, success, message, check.system, check.solution
    return Plan(*found, problem, draft, prices, planned)


def _unfinished(search: Search) -> Plan:
    latest: Any = search.latest
    is_solved = isinstance(latest, Solved)
    draft = latest.draft if is_solved else latest
    check = checked(search.observer, draft, latest.programme if is_solved else None)
    message = _UNFINISHED
    if not is_solved:
        message += " Its controls are constant, and it may break the constraints."
    prices = prices_of(latest) if is_solved else None
    return _plan(search.problem, draft, check, search.error, message, prices)


def _concluded(search: Search, found: Refined) -> Plan:
    solved, check = found.solved, found.check
    given = search.problem, solved.draft, check, found.error
    if solved.outcome is Outcome.UNBOUNDED or found.is_unbounded:
        message = (
            "The payoff is unbounded: it grows without end as the choices do. Give each a finite "
            "bound, or a cost that rises faster than its gain."
        )
        raise NoPlanError(message, _plan(*given, message))
    is_out_of_reach = any(own.outcome is Outcome.INFEASIBLE for own in search.failed)
    if (
        is_out_of_reach
        and not (search.is_feasible or search.found)
        and check.worst.share > TOLERANCE
    ):
        message = (
            f"The constraints cannot be met, as far as {len(search.failed)} searches could tell: "
            f"in the nearest plan found, {check.worst.words}. Relax it, or widen the bounds."
        )
        raise NoPlanError(message, _plan(*given, message))
    prices = prices_of(solved) if solved.is_optimal else None
    if is_sound(found):
        return _plan(*given, _what_was_checked(search, found), prices, success=True)
    return _plan(*given, f"No optimum was confirmed: {_trouble(found)}", prices)


def _what_was_checked(search: Search, found: Refined) -> str:
    text = f"Converged on {len(found.solved.draft.stages) - 1} stages, and a plain solve agrees."
    if search.itineraries > 1:
        text += f" It is the best of {search.itineraries} orders of the jumps that were tried."
    elif len(search.found) > 1 and not search.starts_agree:
        text += " Other starts led elsewhere."
    return text + " A better optimum may exist."


def _trouble(found: Refined) -> str:
    check = found.check
    if not check.solution.success:
        return f"a plain solve of the plan fails. Is the payoff unbounded? {check.solution.message}"
    if check.has_strayed:
        return (
            "in a plain solve of the plan, other jumps fire than it expects. The best plan may lie "
            "where an only_if turns: write that condition as a path constraint."
        )
    if found.trouble:
        gap = ""
        if found.error < np.inf:
            gap = f", and the value may be {found.error:.2g} from the best"
        return (
            f"{found.trouble}{gap}. The best control may chatter, or be an impulse that needs a "
            "bound. Or the plan may run along a kink, as of abs or minimum: write that as a path "
            "constraint, or as two controls. If a state spans many powers of ten, model its log."
        )
    what = check.worst.words if check.worst.share > TOLERANCE else f"it earns {check.value:.8g}"
    return (
        f"a plain solve departs from the plan, which is worth {found.solved.value:.8g}: {what}. If "
        "the flow is unstable, pass a smaller rtol or shorten the span."
    )
