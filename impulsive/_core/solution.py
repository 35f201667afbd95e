"""What `solve` returns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, PyTree, is_traced, summary
from impulsive._core.fallbacks import reason_of
from impulsive._core.status import describe
from impulsive._core.system import unknown_name
from impulsive._core.tables import state_columns, table

_SCIPY_NAMES = {
    "t": "ts",
    "y": "ys, which has time on its first axis",
    "sol": "evaluate(t), with dense=True",
    "t_events": "events.ts",
    "y_events": "events.before",
}


def static() -> Any:
    """A dataclass field that is part of a pytree's structure, not one of its leaves."""
    return field(metadata={"static": True})


def check_side(side: str) -> None:
    if side not in ("left", "right"):
        raise ValueError(
            f'side must be "right" (after a jump) or "left" (before it), not {side!r}.'
        )


def stats_of(steps: Array, rejected: Array, jumps: Array, fallback: Array) -> dict[str, Array]:
    return {"steps": steps, "rejected": rejected, "jumps": jumps, "fallback": fallback}


class Greatest(NamedTuple):
    """What a dense output may be asked in place of a time: the greatest of `sign * fn(y)`."""

    fn: Callable[[PyTree], PyTree] | None
    sign: int


class NotKeptError(AttributeError, ValueError):
    """A part of a solution was asked for that the solve was not told to keep."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """The log of the jumps that fired, in order.

    `events["name"]`, or `events[i]` for the i-th jump of the system, is the log of one jump. Under
    `jit`, `vmap` or `grad` the log has `max_events` rows, and unused ones hold NaN and index -1.

    Attributes
    ----------
    ts, index, k, payoff : arrays of shape (events,)
        When each fired, its position in the system's list, the `k` that an indexed jump receives,
        and what it paid.
    before, after : states, with events on the first axis
    draws
        What each drew, and NaN if its jump draws nothing. If jumps draw things of different
        shapes, pick one first: `events["storm"].draws`.
    count : int
        How many rows are in use.
    overflowed : bool
        Whether more than `max_events` jumps fired, so that later ones are missing.
    """

    _columns: dict[str, PyTree]
    overflowed: Array
    _names: tuple[str | None, ...] = static()
    _padded: bool = static()
    _drawn: tuple[Any, ...] = field(default=(), metadata={"static": True})  # each jump's layout

    @property
    def ts(self) -> Array:
        return self._column("ts")

    @property
    def index(self) -> Array:
        return self._column("index")

    @property
    def k(self) -> Array:
        return self._column("k")

    @property
    def before(self) -> PyTree:
        return self._column("before")

    @property
    def after(self) -> PyTree:
        return self._column("after")

    @property
    def payoff(self) -> Array:
        return self._column("payoff")

    @property
    def draws(self) -> PyTree:
        layouts = set(filter(None, self._drawn))
        if not layouts:
            raise NotKeptError("No jump in this log has a draw. Give it one with Jump(..., draw=).")
        if len(layouts) > 1:
            raise NotKeptError(
                'The jumps draw things of different shapes. Pick one first: events["name"].draws.'
            )
        return layouts.pop().unflatten(self._column("draws"))

    @property
    def count(self) -> Array:
        return (self._columns["index"] >= 0).sum(axis=-1)

    def _column(self, name: str) -> PyTree:
        if not is_traced(self.overflowed) and np.any(np.asarray(self.overflowed)):
            warnings.warn("The event log overflowed: raise max_events.", stacklevel=3)
        return self._columns[name]

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each event, and the state on both sides of it."""
        _refuse_batch(self._columns["ts"])
        used = np.asarray(self.index) >= 0
        rows = jax.tree.map(lambda column: np.asarray(column)[used], self._columns)
        names = np.array(
            [str(i) if name is None else name for i, name in enumerate(self._names)], object
        )
        return table(
            [("t", rows["ts"]), ("name", names[rows["index"]])],
            [(name, rows[name]) for name in ("index", "k", "payoff")],
            state_columns(rows["before"], "_before"),
            state_columns(rows["after"], "_after"),
            state_columns(
                rows["draws"].squeeze(1) if rows["draws"].shape[1] == 1 else rows["draws"],
                symbol="draw",
            )
            if "draws" in rows
            else [],
        )

    def __len__(self) -> int:
        return self._columns["ts"].shape[-1]

    def __iter__(self) -> Any:
        raise TypeError("Loop over the log's columns instead: zip(events.ts, events.index).")

    def __getitem__(self, jump: str | int) -> "Events":
        index = self._columns["index"]
        wanted = sum(index == i for i in self._positions(jump)) > 0
        if self._padded:
            gather = _gather_to_front
            for _ in range(index.ndim - 1):
                gather = jax.vmap(gather)
            columns = gather(self._columns, wanted)
        else:
            columns = jax.tree.map(lambda column: column[wanted], self._columns)
        drawn = tuple(x if i in self._positions(jump) else None for i, x in enumerate(self._drawn))
        return Events(columns, self.overflowed, self._names, self._padded, drawn)

    def _positions(self, jump: str | int) -> list[int]:
        if isinstance(jump, str):
            if jump not in self._names:
                raise KeyError(unknown_name(jump, filter(None, self._names), "jump name"))
            return [i for i, name in enumerate(self._names) if name == jump]
        if not isinstance(jump, (int, np.integer)) or not 0 <= jump < len(self._names):
            raise KeyError(
                f"events[...] takes a jump's name or its position in the system's list, not "
                f"{jump!r}. For one event, index a column: events.ts[-1]."
            )
        return [int(jump)]

    def __repr__(self) -> str:
        shown = {name: self._columns[name] for name in ("ts", "index", "payoff")}
        return summary("Events", count=self.count, **shown, overflowed=self.overflowed)


def _refuse_batch(times: Array) -> None:
    if is_traced(times) or np.ndim(times) != 1:
        raise TypeError(
            "to_dataframe needs one solve, outside jit, vmap and grad. From a batch, pick a member "
            "first: jax.tree.map(lambda x: x[0], solutions)."
        )


def _gather_to_front(columns: dict[str, PyTree], wanted: Array) -> dict[str, PyTree]:
    order = jnp.argsort(~wanted, stable=True)

    def gather(column: Array) -> Array:
        keep = wanted[order].reshape(-1, *[1] * (column.ndim - 1))
        padding = -1 if jnp.issubdtype(column.dtype, jnp.integer) else jnp.nan
        return jnp.where(keep, column[order], padding)

    return jax.tree.map(gather, columns)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `solve`.

    Attributes
    ----------
    ts, ys
        The values at `t_eval`, time on the first axis. Without `t_eval`, the solver's steps with
        both sides of every jump.
    t_final, y_final, payoff
        Where the solve ended, and the total payoff.
    counts : array of shape (jumps,)
        How often each jump fired, in list order.
    events : Events
    success : bool
    status : int
        A `Status` code: 0 at the end of the span, 1 after a terminal jump, negative on failure.
    message : str
    stats : dict
        The numbers of accepted `steps`, `rejected` steps and `jumps`, and whether the loop ran as
        `generated_code` rather than through XLA. If it did not, `fallback` says why. A random run
        has its `seed`.
    """

    t_final: Array
    y_final: PyTree
    payoff: Array
    counts: Array
    status: Array
    _stats: dict[str, Array]
    _saved: tuple[Array, PyTree] | None
    _events: Events | None
    _dense: Callable[..., PyTree] | None
    _stopped_at: Array
    _culprit: Array
    _names: tuple[str | None, ...] = static()

    @cached_property
    def stats(self) -> dict[str, Any]:
        stats = {name: self._stats[name] for name in ("steps", "rejected", "jumps")}
        if "seed" in self._stats:
            stats["seed"] = self._stats["seed"]
        if is_traced(number := self._stats["fallback"]):
            return stats | {"generated_code": number == 0}
        numbers: Any = number if type(number) is int else np.asarray(number)
        reason = reason_of(number if type(number) is int else int(numbers.max(initial=0)))
        return stats | {"generated_code": numbers == 0} | ({"fallback": reason} if reason else {})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"stats": self.stats}  # a reason's number means nothing elsewhere

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "_stats" not in fields:  # as in version 1 of the stored form
            fields["_stats"] = old = dict(fields["stats"])
            old["fallback"] = 1 - old.pop("generated_code")
        vars(self).update(fields)

    @property
    def ts(self) -> Array:
        return self._kept(self._saved, "values along the way", "t_eval=times")[0]

    @property
    def ys(self) -> PyTree:
        return self._kept(self._saved, "values along the way", "t_eval=times")[1]

    @property
    def events(self) -> Events:
        return self._kept(self._events, "event log", "max_events=n, an upper bound on the jumps")

    @property
    def success(self) -> Array:
        return self.status >= 0

    @property
    def message(self) -> str:
        text = describe(self.status, self._stopped_at, self._culprit, self._names)
        overflowed = False if self._events is None else self._events.overflowed
        if not is_traced(overflowed) and np.any(np.asarray(overflowed)):
            text += " The event log overflowed and holds only the first jumps: raise max_events."
        return text

    def evaluate(self, t: Any, side: str = "right") -> PyTree:
        """The state at the time or times `t`. Needs `dense=True`.

        At a jump it is the state after it, or with `side="left"` the one before; never a blend.
        """
        check_side(side)
        return self._ask("evaluate", t, side)

    def min(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The least value of each component over the whole span, or of each entry of `fn(y)`.

        It counts both sides of every jump, and what lies between the steps. It has derivatives,
        and is NaN if the solve failed. Needs `dense=True`.
        """
        return self._ask("min", Greatest(fn, -1), "right")

    def max(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The greatest, as for `min`."""
        return self._ask("max", Greatest(fn, +1), "right")

    def _ask(self, method: str, question: Any, side: str) -> PyTree:
        if self._dense is None:
            raise NotKeptError(f"{method} needs dense output: pass dense=True to solve.")
        if isinstance(question, Greatest) and not (question.fn is None or callable(question.fn)):
            raise TypeError(
                f"{method} takes a function of the state, such as lambda y: y.sum(), or nothing; "
                f"not {question.fn!r}."
            )
        ask = lambda dense: dense(question, side)
        for _ in range(np.ndim(self.status)):
            ask = jax.vmap(ask)
        return ask(self._dense)

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each of `ts`. Without `t_eval`, a jump has two rows."""
        _refuse_batch(self.ts)
        return table([("t", self.ts)], state_columns(self.ys))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _SCIPY_NAMES:
                raise AttributeError(f"SciPy's `{name}` is here called {_SCIPY_NAMES[name]}.")
            return object.__getattribute__(self, name)  # raises what the first lookup did

    @staticmethod
    def _kept(part: Any, what: str, argument: str) -> Any:
        if part is None:
            raise NotKeptError(
                f"Under jit, vmap or grad shapes are fixed, so this solve kept no {what}. "
                f"Pass {argument}."
            )
        return part

    def __repr__(self) -> str:
        return summary(
            f"Solution: {self.message}",
            t_final=self.t_final,
            y_final=self.y_final,
            payoff=self.payoff,
            counts=self.counts,
            steps=self.stats["steps"],
        )
