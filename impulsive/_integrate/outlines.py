"""Parts of a solve that call none of a model's functions, traced once for all models of a kind."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax

from impulsive._integrate.problem import Problem, SolveSpec

Function = TypeVar("Function", bound=Callable[..., Any])

_PLAIN = """scheduled delayed hazarded owners components directions at_start terminal integrals
lag_count is_forced is_reversible""".split()


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Outline:
    """Stands in for an object. To read anything but these facts is an error."""

    facts: tuple[tuple[str, Any], ...] = ()

    def __getattr__(self, name: str) -> Any:
        if name not in (known := dict(self.facts)):
            raise AttributeError(f"An outline has no {name}.")
        return known[name]

    def __bool__(self) -> bool:
        if not self.facts:
            raise TypeError("An outline withholds this.")
        return True


_WITHHELD: Any = _Outline()


class _Outlined(Problem):
    @property
    def switches(self) -> Any:
        return self.model.switches


def by_outline(function: Function) -> Function:
    """`function(problem, *arrays)`, which sees only the problem's times, settings and plain facts.

    Each of the model's functions shows as True or None.
    """

    @partial(jax.jit, static_argnums=0)
    def traced(plan: SolveSpec, inputs: Any, settings: Any, origin: Any, *args: Any) -> Any:
        return function(_Outlined(plan, inputs, settings, _WITHHELD, origin, _WITHHELD), *args)

    @wraps(function)
    def call(problem: Problem, *args: Any) -> Any:
        withheld = dict.fromkeys(["y0", "t_eval", "values", "delays", "past"], _WITHHELD)
        if problem.model.is_reversible:
            withheld["values"] = problem.given.values[-1:]
        given = problem.given._replace(**withheld)
        return traced(_plan_of(problem), given, problem.settings, problem.origin, *args)

    return cast(Function, call)


def _plan_of(problem: Problem) -> SolveSpec:
    model, switches, shown = problem.model, problem.switches, lambda function: function and True
    facts = {name: getattr(model, name) for name in _PLAIN}
    facts |= {name: shown(getattr(model, name)) for name in ("flow", "noise")}
    for name in "guards", "effects", "hazards":
        facts[name] = tuple(map(shown, getattr(model, name)))
    facts["names"], facts["layout"] = (None,) * len(model.names), _outline(size=model.layout.size)
    facts["switches"] = switches and _outline(guard_count=switches.guard_count)
    return SolveSpec(_outline(**facts), _outline(order=problem.plan.method.order))


def _outline(**facts: Any) -> Any:
    return _Outline(tuple(facts.items()))
