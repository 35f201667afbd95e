"""What an ensemble was asked for, from which any of its runs can be made again."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, PyTree, is_traced
from impulsive._core.failures import Notes, taking_notes
from impulsive._core.solution import NotKeptError, Solution
from impulsive._core.system import System
from impulsive._integrate import Inputs, SolveSpec, prepare, seed_of, solve

# From this salt on, the parameters in `draws` are drawn anew from among themselves.
RESAMPLING = 2**16
_salt: ContextVar[Any] = ContextVar("salt", default=0)


class Runs(NamedTuple):
    """The results of one run, or with one more axis of many."""

    y_final: PyTree
    t_final: Array
    payoff: Array
    counts: Array
    status: Array
    saved: PyTree | None
    params: PyTree = None  # only as a function of a run sees it

    @property
    def ys(self) -> PyTree:
        if self.saved is None:
            raise NotKeptError("This ensemble kept no values along the way. Pass t_eval=times.")
        return self.saved

    @property
    def success(self) -> Array:
        return self.status >= 0

    def held(self) -> "Runs":
        """One run, with its final state at the saved times that come after its end."""
        if self.saved is None:
            return self
        xp: Any = jnp if is_traced(self) else np
        hold = lambda ys, final: xp.where(xp.isnan(ys), xp.asarray(final)[None], ys)
        return self._replace(saved=jax.tree.map(hold, self.saved, self.y_final))


class Outcomes(NamedTuple):
    runs: Runs
    stopped_at: Array
    culprit: Array
    score: Array | None
    noise: Array | None  # how many steps it took, and the most halvings that one lacked


class Job(NamedTuple):
    t_span: Any
    y0: PyTree  # or a function of the parameters
    seed: Any
    options: dict[str, Any]
    holds: bool = False  # whether a run that has ended keeps its final state

    def start(self, system: System) -> PyTree:
        return self.y0(system.params) if callable(self.y0) else self.y0

    def solution(self, system: System, point: dict[str, Any], **more: Any) -> Solution:
        """`point` is one of `points_of`."""
        seed = seed_of(self.seed, point["run"], salt(), point["is_halved"])
        own = _with_draws(system, point)
        return solve(own, self.t_span, self.start(own), seed=seed, **(self.options | more))

    def outcomes(
        self, system: System, point: dict[str, Any], is_watched: bool = True
    ) -> tuple[Outcomes, Array]:
        """Of one run, with its needs."""
        with taking_notes() if is_watched else nullcontext(Notes([], [], None)) as notes:
            s = self.solution(system, point, throw=False, dense=False, max_events=None)
        runs = Runs(s.y_final, s.t_final, s.payoff, s.counts, s.status, s._saved and s._saved[1])
        found = Outcomes(
            runs=runs.held() if self.holds else runs,
            stopped_at=s._stopped_at,
            culprit=s._culprit,
            score=s._stats.get("score"),
            noise=s._stats.get("noise"),
        )
        return found, sum(notes.needs, jnp.int32(0))

    def prepared(self, system: System, point: dict[str, Any]) -> tuple[SolveSpec, Inputs]:
        options: Any = {"rtol": 1e-8, "atol": None, "t_eval": self.options.get("t_eval")}
        options["history"] = self.options.get("history")
        system = _with_draws(system, point)
        return prepare(system, self.t_span, self.start(system), seed=0, **options)[:2]


def points_of(
    columns: dict[str, Any], start: int, stop: int, is_halved: bool = False
) -> dict[str, Any]:
    """For each of those runs: its number, its drawn parameters, and whether its steps halve."""
    return {
        "run": np.arange(start, stop, dtype=np.uint32),
        "draws": {name: column[start:stop] for name, column in columns.items()},
        "is_halved": np.full(stop - start, is_halved, np.uint32),
    }


def _with_draws(system: System, point: dict[str, Any]) -> System:
    return system.replace(**point["draws"]) if point["draws"] else system


class MeetsChance(Exception):
    """An objective holds a random ensemble, and so needs another kind of search."""


def salt() -> Any:
    """0, but in a search that judges its result on other draws."""
    return _salt.get() if _salt.get() is not None else 0


def refuse_if_unexpected() -> None:
    if _salt.get() is None:
        raise MeetsChance


@contextmanager
def salted(value: Array | None) -> Iterator[None]:
    """With None, a random ensemble raises `MeetsChance`."""
    token = _salt.set(value)
    try:
        yield
    finally:
        _salt.reset(token)
