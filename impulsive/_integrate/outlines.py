"""Parts of a solve that call none of a model's functions, traced once for all models of a kind.

Such a part sees the model's *outline*: its sizes and options, which say nothing of its equations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
from jax import Array

from impulsive._integrate.problem import Problem, Settings, SolveSpec

Function = TypeVar("Function", bound=Callable[..., Any])

_PLAIN_FACTS = """scheduled delayed hazarded owners components directions at_start terminal
integrals lag_count is_forced is_reversible""".split()
_WITHHELD_INPUTS = "y0", "t_eval", "values", "delays", "past", "observed"


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Outline:
    """Stands in for an object. To read anything but these facts is an error."""

    facts: tuple[tuple[str, object], ...] = ()

    def __getattr__(self, name: str) -> object:
        facts = dict(self.facts)
        if name not in facts:
            raise AttributeError(f"An outline has no {name}.")
        return facts[name]

    def __bool__(self) -> bool:
        if not self.facts:
            raise TypeError("An outline withholds this.")
        return True


_WITHHELD: Any = _Outline()


def by_outline(function: Function) -> Function:
    """`function(problem, *arrays)`, which sees only the problem's times, settings and plain facts.

    Each of the model's functions shows as True or None.
    """

    @partial(jax.jit, static_argnums=0)
    def traced(spec: SolveSpec, inputs: Any, settings: Settings, origin: Array, *args: Any) -> Any:
        return function(Problem(spec, inputs, settings, _WITHHELD, origin, _WITHHELD), *args)

    @wraps(function)
    def call(problem: Problem, *args: Any) -> Any:
        withheld = dict.fromkeys(_WITHHELD_INPUTS, _WITHHELD)
        if problem.model.is_reversible:  # the last value is the direction of time
            withheld["values"] = problem.values[-1:]
        inputs = problem.primals._replace(**withheld)
        return traced(_spec_of(problem), inputs, problem.settings, problem.origin, *args)

    return cast(Function, call)


def _spec_of(problem: Problem) -> SolveSpec:
    model = problem.model
    shown = lambda function: function and True
    facts = {name: getattr(model, name) for name in _PLAIN_FACTS}
    for name in "flow", "noise":
        facts[name] = shown(getattr(model, name))
    for name in "guards", "effects", "hazards":
        facts[name] = tuple(map(shown, getattr(model, name)))
    facts["names"] = (None,) * len(model.names)
    facts["layout"] = _outline(size=model.layout.size)
    facts["rates"] = _outline(may_be_steep=model.rates.may_be_steep)
    facts["switches"] = problem.switches and _outline(guard_count=problem.switches.guard_count)
    return SolveSpec(_outline(**facts), _outline(order=problem.method.order))


def _outline(**facts: object) -> Any:
    return _Outline(tuple(facts.items()))
