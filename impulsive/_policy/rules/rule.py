"""What `best_rule` returns."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, PyTree, is_traced, summary
from impulsive._core.system import Jump, System
from impulsive._core.tables import state_columns, table
from impulsive._core.triggers import At, Deciding, Every
from impulsive._policy.rules.grids import Choices, States
from impulsive._tracing.rewrite import OPAQUE


@dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """The result of `best_rule`. `rule(y, k=0)` gives the choices in the state `y`, by name.

    `y` may hold many states, on its first axes. Under a horizon, `k` is the decision's number.

    Attributes
    ----------
    system : System
        Follows the rule, in `solve` and `ensemble`. Before the first decision, and after the last,
        it has its own parameters.
    discount : float
    horizon : int or None
    message : str
        Says if paths leave the grid, if some choices failed, or if playing it left a doubt.
    """

    discount: float
    horizon: int | None
    message: str
    _values: np.ndarray  # for each decision, and in it each state
    _regrets: np.ndarray  # of each choice there: how much less than the best it is worth
    _states: States
    _choices: Choices
    _system: System
    _deciding: int  # the jump
    _schedule: tuple[float, float]  # its start and its period
    _errors: np.ndarray | None = None  # of the values; a rule that was stored unplayed has none
    _acts_between_decisions: bool = True

    def __call__(self, y: PyTree, k: int = 0) -> dict[str, Any]:
        return self._choices.at(self._best(self._states.flat(y), self._checked(k)))

    def value(self, y: PyTree, k: int = 0) -> Array:
        """The expected discounted payoff from a decision in the state `y`, its own included.

        With no discount and no horizon, it is the long-run mean payoff per unit of time.
        """
        offset = self._checked(k) * self._states.size
        return self._states.interpolated(self._values, self._states.flat(y), offset)

    def stderr(self, y: PyTree, k: int = 0) -> Array:
        """The error of that value: from the draws, and from the grid as far as play shows it."""
        errors = np.full_like(self._values, np.nan) if self._errors is None else self._errors
        offset = self._checked(k) * self._states.size
        return self._states.interpolated(errors, self._states.flat(y), offset)

    @cached_property
    def system(self) -> System:
        jumps = list(self._system.jumps)
        own: Any = jumps[self._deciding]
        (start, period), count = self._schedule, own.trigger.count
        trigger = Deciding(period, start=start, count=count, rule=self)
        if own.only_if is None and not own._is_delayed:
            jumps[self._deciding] = dataclasses.replace(
                own, trigger=trigger, effect=own.effect or _unchanged
            )
        else:  # the decision is made whether or not this jump follows at once
            jumps.insert(self._deciding, Jump(trigger, _unchanged, name="decision"))
        given = {
            name: getattr(self._system, name)
            for name in ("payoff_rate", "noise", "solver", "switches")
        }
        return System(self._system.flow, jumps, self._system.params, **given)

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each state of the grid, and each decision of a horizon."""
        count, given = self.horizon or 1, self._states.given.ravel()
        rows = (self._states.size * np.arange(count)[:, None] + given).ravel()
        numbers = [("k", np.repeat(np.arange(count), len(given)))] * bool(self.horizon)
        states = self._states.layout.unflatten(np.tile(self._states.points[given], (count, 1)))
        best = self._choices.at(self._regrets[rows].argmin(1))
        chosen = [state_columns({name: x}) for name, x in best.items()]
        return table(numbers, state_columns(states), *chosen, [("value", self._values[rows])])

    def __repr__(self) -> str:
        grid = " x ".join(map(str, self._states.given.shape))
        title = f"Rule for {', '.join(self._choices.axes)}, on {grid} states: {self.message}"
        return summary(title, discount=self.discount, horizon=self.horizon)

    def __reduce__(self) -> Any:
        import cloudpickle  # which can store the system's lambdas

        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        plain = {"_states": tuple(self._states), "_choices": self._choices.axes}
        return _loaded, (fields | plain | {"_system": cloudpickle.dumps(self._system)},)

    def _checked(self, k: Any) -> Array:
        if self.horizon is None:
            return 0
        if not (is_traced(k) or (isinstance(k, int | np.integer) and 0 <= k < self.horizon)):
            raise ValueError(f"k must be a whole number from 0 to {self.horizon - 1}, not {k!r}.")
        return k

    def _best(self, y: Array, k: Array) -> Array:
        if not is_traced(y) and np.isnan(y).any():
            raise ValueError("y holds NaN, so there is no choice for it.")
        return self._states.interpolated(self._regrets, y, k * self._states.size).argmin(-1)

    @property
    def _leaves_the_state(self) -> bool:
        """Whether just after a decision it is sure to be as the manager saw it."""
        later = self._system.jumps[self._deciding :]
        return not any(jump.effect for jump in later if isinstance(jump.trigger, Every | At))

    # A system that follows the rule has one more component, unseen: its choice's number, plus 1.
    def _decided(self, t: Array, y: Array) -> Array:
        if self.horizon is None:
            return 1.0 + self._best(y, 0).astype(float)
        k = jnp.round((t - self._schedule[0]) / self._schedule[1]).astype(int)
        return jnp.where(
            k < self.horizon, 1 + self._best(y, k.clip(0, self.horizon - 1)), 0
        ).astype(float)

    def _params(self, params: dict[str, Any], held: Array) -> dict[str, Any]:
        def chosen(held: Array, own: dict[str, Any]) -> dict[str, Any]:
            number = jnp.round(held).astype(int).clip(0, self._choices.size) - 1
            return jax.tree.map(partial(jnp.where, number >= 0), self._choices.at(number), own)

        chosen.__name__ = OPAQUE  # it does not change between jumps, so it is no switch
        return params | jax.jit(chosen)(held, {name: params[name] for name in self._choices.axes})


def _unchanged(t: Array, y: PyTree, p: Any, *more: Any) -> PyTree:
    return y


def _loaded(fields: dict[str, Any]) -> Rule:
    import pickle

    fields["_states"], fields["_choices"] = States(*fields["_states"]), Choices(fields["_choices"])
    fields["_system"] = pickle.loads(fields["_system"])
    return Rule(**fields)
