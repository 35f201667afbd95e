"""The arguments of `best_plan`, checked, and the user's functions on flat vectors."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from impulsive._core.arrays import PyTree, is_traced, one_real, real
from impulsive._core.past import PAST
from impulsive._core.state import Layout, flatten_state
from impulsive._core.system import Jump, System, check_names, check_system, jump_label
from impulsive._core.triggers import Guarded
from impulsive._policy.box import Box, Free
from impulsive._policy.objective import constraint_values
from impulsive._policy.plans import schedules
from impulsive._tracing.mistakes import call_user
from impulsive._tracing.rewrite import names_in
from impulsive._tracing.tracer import takes_k

Function = Callable[..., Any]
Params = dict[str, Any]

CALL = 'best_plan(system, (t0, t1), y0, {"E": (low, high)})'
_OPTIONS = "rtol", "atol", "solver", "max_step", "max_steps", "jump_at_t0"


class Request(NamedTuple):
    """What `best_plan` was given."""

    system: System
    t_span: Any
    y0: PyTree
    controls: Mapping[str, Any]
    constants: Mapping[str, Any]
    path_constraints: Sequence[Function]
    end_constraints: Sequence[Function]
    end_equalities: Sequence[Function]
    end_payoff: Function | None
    options: dict[str, Any]


class Group(NamedTuple):
    """Some of the chosen parameters, as one vector."""

    free: Free
    places: np.ndarray  # of its entries in the problem's box
    low: np.ndarray
    high: np.ndarray
    width: np.ndarray  # between the bounds; if one is open, the size of the system's own value

    @property
    def size(self) -> int:
        return len(self.places)


class Sizes(NamedTuple):
    """How many numbers each kind of function returns."""

    path: list[int]
    end: list[int]
    equalities: list[int]
    guards: list[int]  # for each jump


@dataclass(frozen=True, eq=False)
class Problem:
    request: Request
    # The user's, and after its jumps a silent one for the trigger of each delayed guard.
    system: System
    markers: dict[int, int]  # the position of that jump, for each delayed guard's
    t0: float
    y0: np.ndarray
    layout: Layout
    box: Box  # of the controls and the constants
    flowing: Group  # controls that the flow or the payoff rate reads
    pulsed: Group  # controls that jumps read; one may be in both groups
    constants: Group
    read_at_firing: np.ndarray  # (jumps, pulsed entries)
    read_by_guards: np.ndarray  # (pulsed entries,)

    def horizon(self, params: Params) -> ArrayLike:
        end = self.request.t_span[1]
        return params[end] if isinstance(end, str) else float(end)

    def params(self, constants: ArrayLike, system: System | None = None) -> Params:
        return (system or self.system).params | self.constants.free.named(constants)

    def between_jumps(self, params: Params, flowing: ArrayLike, pulsed: ArrayLike) -> Params:
        return params | self.pulsed.free.named(pulsed) | self.flowing.free.named(flowing)

    def rate(self, t: jax.Array, y: jax.Array, p: Params) -> jax.Array:
        if self.system.flow is None:
            return jnp.zeros_like(y)
        rate = self.system.flow(t, self.layout.unflatten(y), p)
        return self.layout.flatten_result(rate, "The flow")

    def payoff_rate(self, t: jax.Array, y: jax.Array, p: Params) -> jax.Array:
        return self._one(self.system.payoff_rate, "payoff_rate", t, y, p)

    def path_values(self, t: jax.Array, y: jax.Array, p: Params) -> jax.Array:
        return _joined(self._each("path_constraints", ">=", t, y, p))

    def end_values(self, t: jax.Array, y: jax.Array, p: Params) -> jax.Array:
        """The end constraints, and then the end equalities."""
        inequalities = self._each("end_constraints", ">=", t, y, p)
        return _joined(inequalities + self._each("end_equalities", "==", t, y, p))

    def end_payoff(self, t: jax.Array, y: jax.Array, p: Params) -> jax.Array:
        return self._one(self.request.end_payoff, "end_payoff", t, y, p)

    def guard_levels(self, t: jax.Array, y: jax.Array, p: Params) -> jax.Array:
        return _joined(self._guards(t, y, p))

    @cached_property
    def sizes(self) -> Sizes:
        def results(t: jax.Array, y: jax.Array, chosen: jax.Array) -> list[list[jax.Array]]:
            p = self.system.params | self.box.free.named(chosen)
            kinds = ("path_constraints", ">="), ("end_constraints", ">="), ("end_equalities", "==")
            return [*(self._each(*kind, t, y, p) for kind in kinds), self._guards(t, y, p)]

        shapes = jax.eval_shape(results, self.t0, self.y0, self.box.low)
        return Sizes(*([shape.size for shape in kind] for kind in shapes))

    def name_of(self, kind: str, row: int) -> str:
        """How messages refer to one number among those of a kind of constraint."""
        sizes = self.sizes[("path_constraints", "end_constraints", "end_equalities").index(kind)]
        position = int(np.searchsorted(np.cumsum(sizes), row, "right"))
        own = getattr(getattr(self.request, kind)[position], "__name__", "")
        entry = f"entry {row - sum(sizes[:position])} of " * (sizes[position] > 1)
        return f"{entry}{kind}[{position}]" + f" ({own})" * own.isidentifier()

    def _one(
        self, function: Function | None, what: str, t: jax.Array, y: jax.Array, p: Params
    ) -> jax.Array:
        if function is None:
            return jnp.zeros(())
        return one_real(call_user(function, what, t, self.layout.unflatten(y), p), what)

    def _each(
        self, kind: str, relation: str, t: jax.Array, y: jax.Array, p: Params
    ) -> list[jax.Array]:
        found = []
        for i, function in enumerate(getattr(self.request, kind)):
            value = call_user(function, f"{kind}[{i}]", t, self.layout.unflatten(y), p)
            found.append(constraint_values(value, f"{kind}[{i}]", relation))
        return found

    def _guards(self, t: jax.Array, y: jax.Array, p: Params) -> list[jax.Array]:
        """Each jump's levels. A delayed guard's are with its marker."""
        return [
            jnp.asarray(jump.trigger.guard(t, self.layout.unflatten(y), p), float).ravel()
            if isinstance(jump.trigger, Guarded) and i not in self.markers
            else jnp.zeros(0)
            for i, jump in enumerate(self.system.jumps)
        ]


def _joined(parts: list[jax.Array]) -> jax.Array:
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def functions_of(given: Any, what: str) -> list[Function]:
    functions = list(given) if isinstance(given, list | tuple) else [given] * (given is not None)
    if not all(map(callable, functions)):
        raise TypeError(
            f"{what} must be a function of (t, y, p), or a list of them, not {given!r}."
        )
    return functions


def problem_of(request: Request) -> Problem:
    _check_kinds(request)
    y0, layout = flatten_state(request.y0)
    box = Box(request.system, {**request.controls, **request.constants})
    t0 = _start_of(request, box)
    system, markers = _with_markers(request.system)
    readers = _readers(request, system, markers, box, t0)
    in_jumps = readers.guards.union(*readers.firings)
    for name in request.controls:
        if name not in readers.flow | in_jumps:
            raise ValueError(
                f"The model never reads the control {name!r}: no flow, payoff or jump uses "
                f'p["{name}"]. Use it there, or leave it out of controls.'
            )
    pulsed = _group(box, in_jumps)
    owners = np.array(box.free.names)[box.owners[pulsed.places]]
    at_firing = [np.isin(owners, list(names)) for names in readers.firings]
    return Problem(
        request,
        system,
        markers,
        t0,
        y0,
        layout,
        box,
        _group(box, readers.flow),
        pulsed,
        _group(box, set(request.constants)),
        np.array(at_firing, bool).reshape(len(system.jumps), pulsed.size),
        np.isin(owners, list(readers.guards - readers.flow)),
    )


def _check_kinds(request: Request) -> None:
    system = request.system
    check_system(system, CALL)
    if not isinstance(request.controls, Mapping) or not request.controls:
        raise ValueError(
            f"controls must give bounds for the parameters that vary in time, as in {CALL}, not "
            f"{request.controls!r}. For constants alone, use maximize."
        )
    if not isinstance(request.constants, Mapping):
        raise ValueError(f'constants must be like {{"s": (1, 5)}}, not {request.constants!r}.')
    if both := request.controls.keys() & request.constants.keys():
        raise ValueError(f"{min(both)!r} is among both controls and constants. Keep it in one.")
    if request.end_payoff is not None and not callable(request.end_payoff):
        raise TypeError(f"end_payoff must be a function of (t, y, p), not {request.end_payoff!r}.")
    if system._is_random:
        raise TypeError(
            "best_plan does not serve a random model, with noise, AtRate or a draw. Under chance, "
            "best_rule gives the best feedback, and maximize of an ensemble the best constants."
        )
    if system._rule is not None:
        raise ValueError("This system follows a rule. Give best_plan the one that best_rule had.")
    if "history" in request.options:
        raise _lag_error()
    if unknown := request.options.keys() - set(_OPTIONS):
        raise TypeError(
            f"best_plan has no option {min(unknown)!r}. Of solve's, it takes {', '.join(_OPTIONS)}."
        )
    if real() != np.float64:
        raise ValueError("best_plan needs 64-bit numbers. Set JAX_ENABLE_X64=1.")
    if is_traced((request.y0, request.t_span)):
        raise TypeError("best_plan runs on IPOPT, so it cannot be under jit, vmap or grad.")
    pays = system.payoff_rate or request.end_payoff or any(jump.payoff for jump in system.jumps)
    if not pays:
        raise ValueError(
            "There is no payoff to maximise. Give the System a payoff_rate, a jump a payoff, or "
            "best_plan an end_payoff."
        )


def _lag_error() -> TypeError:
    return TypeError(
        "best_plan does not serve a model with lags, which reads its past. Read the control from a "
        "table with jnp.interp, and maximize over the table."
    )


def _start_of(request: Request, box: Box) -> float:
    try:
        t0, end = request.t_span
        t0 = float(t0)
        end = end if isinstance(end, str) else float(end)
    except (TypeError, ValueError):
        raise ValueError(
            "t_span must be (t0, t1), where t1 is a number or the name of a parameter, not "
            f"{request.t_span!r}."
        ) from None
    if isinstance(end, str):
        check_names(request.system, [end])
        if end in request.controls:
            raise ValueError(f"The span's end {end!r} is chosen once, so put it in constants.")
        end = float((request.system.params | box.free.named(box.high))[end])
    if not end > t0:
        raise ValueError(f"t_span must end after it starts, but it is ({t0:g}, {end:g}).")
    return t0


def _with_markers(system: System) -> tuple[System, dict[int, int]]:
    """The log has only the end of a delay, but a plan needs the time of the crossing too."""
    jumps, markers = list(system.jumps), {}
    for i, jump in enumerate(system.jumps):
        if jump._is_delayed and isinstance(jump.trigger, Guarded):
            markers[i] = len(jumps)
            jumps.append(dataclasses.replace(Jump(jump.trigger), only_if=jump.only_if))
    return system._with(jumps=tuple(jumps)), markers


def _group(box: Box, names: set[str]) -> Group:
    kept = [i for i, name in enumerate(box.free.names) if name in names]
    free = Free(tuple(box.free.names[i] for i in kept), tuple(box.free.layouts[i] for i in kept))
    places = np.flatnonzero(np.isin(box.owners, kept))
    width = np.where(box.is_log, box.high - box.low, box.width)
    return Group(free, places, box.low[places], box.high[places], width[places])


class _Readers(NamedTuple):
    """The names of the controls that each part of the model reads."""

    flow: set[str]
    guards: set[str]
    firings: list[set[str]]  # for each jump


def _readers(
    request: Request, system: System, markers: dict[int, int], box: Box, t0: float
) -> _Readers:
    own = system.params | box.free.named(box.values(box.z_start))
    controls = {name: own[name] for name in request.controls}
    flat, layout = flatten_state(request.y0)

    def reads(function: Function | None, what: str, indexed: bool = False) -> set[str]:
        if function is None:
            return set()

        def call(controls: Params, others: Params, t: jax.Array, y: jax.Array, k: jax.Array) -> Any:
            p = own | controls | others
            return call_user(
                function, what, t, layout.unflatten(y), p, **{"k": k} if indexed else {}
            )

        # Arrays are traced, as in a solve, so that a traced k can index them.
        arrays = {name: x for name, x in own.items() if isinstance(x, np.ndarray)}
        others = {name: x for name, x in arrays.items() if name not in controls}
        return _live(jax.make_jaxpr(call)(controls, others, t0, flat, 0).jaxpr, controls)

    names = tuple(jump.name for jump in system.jumps)
    guards, firings = set(), []
    for i, jump in enumerate(system.jumps):
        label = jump_label(names, i)
        if timed := reads(partial(_timing, jump), f"the trigger of {label}"):
            raise ValueError(
                f"{min(timed)!r} sets the time of {label}, so it cannot be a control. Put it in "
                "constants. For a date of each firing's own, use At with an array among those."
            )
        guard = reads(getattr(jump.trigger, "guard", None), f"the guard of {label}")
        condition = reads(jump.only_if, f"the only_if of {label}", takes_k(jump.only_if))
        guards |= guard
        firings.append(
            reads(jump.effect, f"the effect of {label}", jump.indexed)
            | reads(jump.payoff, f"the payoff of {label}", jump.indexed)
            | (set() if i in markers else guard | condition)
        )
    flow = reads(system.flow, "the flow") | reads(system.payoff_rate, "payoff_rate")
    return _Readers(flow, guards, firings)


def _timing(jump: Jump, t: jax.Array, y: PyTree, p: Params) -> ArrayLike:
    return schedules.due(jump, p, 0, jnp)


def _live(jaxpr: Any, controls: Params) -> set[str]:
    """The controls, which are its first arguments, on which a traced function's results depend."""
    if PAST in names_in(jaxpr):
        raise _lag_error()
    live = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if live.intersection(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
    names = [path[0].key for path, _ in jax.tree.leaves_with_path(controls)]
    return {name for name, var in zip(names, jaxpr.invars, strict=False) if id(var) in live}
