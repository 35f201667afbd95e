"""A flow, its jumps and their parameters."""

import difflib
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from impulsive._core.arrays import PyTree, as_real, brief, is_number_list, is_numeric, is_traced
from impulsive._core.lost_edits import warn_if_assigned_into
from impulsive._core.ranges import check_range
from impulsive._core.triggers import (
    At,
    AtRate,
    Deciding,
    Every,
    Guarded,
    check_delay,
    is_deferred,
    warn_of_attribute,
)


@dataclass(frozen=True, eq=False)
class Jump:
    """A sudden change of the state.

    Parameters
    ----------
    trigger : Every, At, When, WhenEach or AtRate
        When it fires.
    effect : function of `(t, y, p)`, optional
        Returns the whole new state. With `None` the event is only recorded.
    payoff : function of `(t, y_before, p)`, optional
        Returns one number, which is added to the solution's payoff.
    name : str, optional
        Selects it in the event log, and names it in errors.
    terminal : bool or int
        End the solve at the first firing, or the n-th, once all the jumps of that instant are
        applied.
    indexed : bool
        Pass a fourth argument `k` to `effect` and `payoff`: the position in `At`'s times as given,
        the k of `Every`, the number of earlier firings of a `When`, or the component of a
        `WhenEach`. `only_if` may take it too.
    only_if : function of `(t, y, p)`, optional
        Returns one boolean, and is read when the trigger fires. If it is false nothing happens.
    delay : number, name of a parameter, or function of `p`
        The effect and the payoff come this long after the trigger, on the state as it is then.
    draw : function of `(t, y, p, rng)`, optional
        Called once for each firing, with an `rng` that has NumPy's methods. What it returns is the
        last argument of `effect` and `payoff`, and is logged in `events.draws`.
    """

    trigger: Every | At | AtRate | Guarded
    effect: Callable[..., Any] | None = None
    _: KW_ONLY
    payoff: Callable[..., Any] | None = None
    name: str | None = None
    terminal: bool | int = False
    indexed: bool = False
    only_if: Callable[..., Any] | None = None
    delay: Any = 0
    draw: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.trigger, (Every, At, AtRate, Guarded)):
            raise TypeError(
                "A Jump's first argument is its trigger: Jump(Every(period), effect), "
                f"Jump(At(times), effect) or Jump(When(guard), effect). Got {self.trigger!r}."
            )
        _check_function(self.effect, "A Jump's effect")
        _check_function(self.payoff, "A Jump's payoff")
        if self.name is not None and not isinstance(self.name, str):
            raise TypeError(f"A Jump's name must be a string, not {self.name!r}.")
        _check_function(self.only_if, "A Jump's only_if")
        if self.draw is not None and not callable(self.draw):
            raise TypeError(
                f"A Jump's draw must be a function of (t, y, p, rng), not {self.draw!r}."
            )
        if not (isinstance(self.terminal, (int, np.integer, np.bool_)) and self.terminal >= 0):
            raise ValueError(
                "terminal must be True, False or the number of the firing that ends the solve, "
                f"not {self.terminal!r}."
            )
        if not is_deferred(self.delay):
            check_delay(self.delay, "A Jump's delay")
        if (
            getattr(getattr(self.trigger, "guard", None), "terminal", self.terminal)
            != self.terminal
        ):
            warn_of_attribute("terminal", "Jump(When(guard), terminal=...)")

    @cached_property
    def _is_delayed(self) -> bool:
        return not (isinstance(self.delay, (int, float)) and self.delay == 0)

    @cached_property
    def _outline(self) -> Hashable:
        """All about it that compiled code depends on, but for its functions."""
        trigger = self.trigger
        kind: Any = isinstance(trigger, AtRate)
        if isinstance(trigger, Guarded):
            kind = type(trigger), int(trigger.direction), bool(trigger.at_start)
        return self.name, int(self.terminal), bool(self.indexed), self._is_delayed, kind


def jump_label(names: tuple[str | None, ...], index: int) -> str:
    """How errors refer to a jump."""
    return f"jump {index}" if names[index] is None else f"jump {names[index]!r}"


def unknown_name(name: object, known: Iterable[Any], kind: str = "parameter") -> str:
    """The message for a name that is not among `known`."""
    known = [str(item) for item in known]
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return (
        f"There is no {kind} {name!r}. The known {kind}s are: {', '.join(known) or 'none'}.{hint}"
    )


class _Fixed(NamedTuple):
    """The parameters' structure, with the parts of them that are not numbers."""

    treedef: Any
    constants: tuple[tuple[int, Any], ...]
    order: tuple[Any, ...] | None
    places: tuple[Any, ...]  # the name of each leaf, if the parameters are a flat dict of numbers


class System:
    """An ordinary differential equation with jumps.

    A system is an immutable JAX pytree whose leaves are its parameters.

    Parameters
    ----------
    flow : function of `(t, y, p)`, or None
        The rate of change of the state. `None` is a state that changes only by jumps.
    jumps : list of Jump
        Jumps of one instant are applied in this order.
    params : dict, optional
        Passed to every function as `p`. Values may be numbers, arrays or pytrees. Python integers
        become floats, and lists of numbers become arrays.
    payoff_rate : function of `(t, y, p)`, optional
        Its integral is added to the solution's payoff.
    noise : function of `(t, y, p)`, optional
        Makes it dy = flow dt + noise dW, in Ito's sense. It is laid out as the state, for
        independent noises, or is a matrix with a row for each component and a column for each one.
    solver : Diffrax solver, optional
        Used wherever a call names none.
    switches : bool
        Find the places where the flow or the payoff rate switches, as by `jnp.where` or
        `jnp.maximum`, and step to them. With False they are stepped over, and derivatives miss
        those at which the flow jumps.

    Attributes
    ----------
    ranges : dict
        A subclass may give the possible values of its parameters: `{"K": "(0, inf)"}`. Others are
        refused, and count as failed points in a sweep or a search.
    """

    ranges: ClassVar[Mapping[str, str]] = {}

    flow: Callable[..., Any] | None
    jumps: tuple[Jump, ...]
    payoff_rate: Callable[..., Any] | None
    solver: Any
    switches: bool = True
    noise: Callable[..., Any] | None = None
    _history: Callable[..., Any] | None = None  # in the copy that a solve makes
    _rule: Any = None  # if one of its jumps is `Deciding`
    _tallies: int = 0  # components at the end that keep accounts, and set no step under noise
    _fixed: _Fixed
    _leaves: tuple[Any, ...]

    def __init__(
        self,
        flow: Callable[..., Any] | None,
        jumps: Iterable[Jump] | Jump = (),
        params: PyTree = None,
        *,
        payoff_rate: Callable[..., Any] | None = None,
        noise: Callable[..., Any] | None = None,
        solver: Any = None,
        switches: bool = True,
    ) -> None:
        _check_function(flow, "The flow")
        _check_function(payoff_rate, "payoff_rate")
        _check_function(noise, "noise")
        vars(self).update(flow=flow, jumps=_as_jumps(jumps), payoff_rate=payoff_rate, solver=solver)
        vars(self).update(switches=bool(switches), **({} if noise is None else {"noise": noise}))
        rules = [jump.trigger.rule for jump in self.jumps if isinstance(jump.trigger, Deciding)]
        if rules[1:]:
            raise ValueError("A system can follow only one rule. Give best_rule all the choices.")
        vars(self).update({"_rule": rules[0]} if rules else {})
        self._set_params({} if params is None else params)

    def __init_subclass__(cls) -> None:
        _register(cls)

    @property
    def params(self) -> PyTree:
        """A copy of the parameters, as the functions receive them. To change one, use `replace`."""
        warn_if_assigned_into()
        if places := self._fixed.places:
            return dict.fromkeys(self._fixed.order or ()) | dict(
                zip(places, self._leaves, strict=True)
            )
        leaves = list(self._leaves)
        for position, constant in self._fixed.constants:
            leaves.insert(position, constant)
        params = self._fixed.treedef.unflatten(leaves)
        order = self._fixed.order
        return params if order is None else {name: params[name] for name in order}

    @property
    def _is_random(self) -> bool:
        for jump in self.jumps:
            if jump.draw is not None or type(jump.trigger) is AtRate:
                return True
        return self.noise is not None

    def replace(self, /, **values: Any) -> Self:
        """A copy with new values for the named parameters."""
        copy, places = self._with(), self._fixed.places
        if all(type(value) is float and name in places for name, value in values.items()):
            copy._swap_numbers(values)
        else:
            check_names(self, values)
            copy._set_params(self.params | values)
        return copy

    def _with(self, **fields: Any) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy

    def _swap_numbers(self, values: dict[str, float]) -> None:
        leaves = list(self._leaves)
        for name, value in values.items():
            if name in self.ranges:
                check_range(name, value, self.ranges[name])
            leaves[self._fixed.places.index(name)] = value
        vars(self)["_leaves"] = tuple(leaves)

    def _set_params(self, params: PyTree) -> None:
        if isinstance(params, Mapping):
            params = dict(params)
        leaves, treedef = jax.tree.flatten(params, is_leaf=_is_list_of_numbers)
        leaves = [_as_parameter(leaf) for leaf in leaves]
        numeric = [is_numeric(leaf) for leaf in leaves]
        constants = tuple((i, leaf) for i, leaf in enumerate(leaves) if not numeric[i])
        order = tuple(params) if type(params) is dict else None
        is_flat = order and not constants and _is_flat(treedef, order)
        vars(self).update(
            _fixed=_Fixed(treedef, constants, order, tuple(sorted(params)) if is_flat else ()),
            _leaves=tuple(leaf for i, leaf in enumerate(leaves) if numeric[i]),
        )
        if self.ranges:
            known = self.params
            for name in filter(known.__contains__, self.ranges):
                check_range(name, known[name], self.ranges[name])

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A System cannot be changed. Make a copy with system.replace(E=0.2).")

    def __repr__(self) -> str:
        jumps = ", ".join(jump.name or type(jump.trigger).__name__ for jump in self.jumps)
        return f"{type(self).__name__}(jumps=[{jumps}], params={brief(self.params)})"


def check_system(system: object, call: str) -> None:
    """Refuse anything but a `System`, showing how `call` is written."""
    if not isinstance(system, System):
        raise TypeError(
            f"Expected a System but got {type(system).__name__}. The call is {call}, "
            "with system = System(flow, jumps, params)."
        )


def check_names(system: System, names: Iterable[str]) -> None:
    """Refuse any of `names` that is not one of the system's parameters."""
    params = system.params
    if not isinstance(params, dict):
        raise TypeError("Parameters can be chosen by name only when `params` is a dict.")
    for name in names:
        if name not in params:
            raise ValueError(unknown_name(name, params))


def _register(cls: type[System]) -> None:
    def flatten(system: System) -> tuple[tuple[Any, ...], Any]:
        return system._leaves, tuple(item for item in vars(system).items() if item[0] != "_leaves")

    def unflatten(fields: Any, leaves: Iterable[Any]) -> System:
        system = object.__new__(cls)
        vars(system).update(fields, _leaves=tuple(leaves))
        return system

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)


_register(System)


def _is_flat(treedef: Any, names: tuple[Any, ...]) -> bool:
    return treedef == jax.tree.structure(dict.fromkeys(names, 0))


def _is_list_of_numbers(value: object) -> bool:
    return is_number_list(value) or (type(value) is list and not value)


def _as_parameter(value: Any) -> Any:
    if isinstance(value, (float, bool, np.bool_)):
        return value
    if isinstance(value, (int, np.integer)) and not isinstance(value, np.timedelta64):
        return float(value)
    if _is_list_of_numbers(value) or isinstance(value, range):
        value = as_real(value) if is_traced(value) else np.array(value, dtype=float)
    elif hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if isinstance(value, np.ndarray):
        # Copied and locked, or the caller's later edits would change the system.
        value = value.copy()
        value.flags.writeable = False
    return value


def _check_function(function: object, what: str) -> None:
    if function is not None and not callable(function):
        raise TypeError(f"{what} must be a function of (t, y, p) or None, not {function!r}.")


def _as_jumps(jumps: Any) -> tuple[Jump, ...]:
    if isinstance(jumps, Mapping):
        raise TypeError("System's second argument is the list of jumps. Pass the dict as params=.")
    if jumps is None:
        return ()
    found = tuple(jumps) if isinstance(jumps, Iterable) else (jumps,)
    for jump in found:
        if not isinstance(jump, Jump):
            raise TypeError(
                f"Each of a System's jumps must be a Jump, not {jump!r}. Pair a trigger with an "
                "effect: Jump(Every(period), effect) or Jump(When(guard), effect)."
            )
    return found
