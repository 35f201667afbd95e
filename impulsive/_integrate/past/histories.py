"""A solve's `history`, and how many steps of its past are kept."""

import inspect
import warnings
from functools import partial
from typing import Any

import numpy as np

from impulsive._core.arrays import PyTree, is_plain, is_traced
from impulsive._core.memory import memory
from impulsive._core.needs import Need, is_granted
from impulsive._core.solution import Solution
from impulsive._core.system import System
from impulsive._core.unstable import eval_context
from impulsive._integrate.past import pieces
from impulsive._integrate.problem import Earlier, Inputs, SolveSpec
from impulsive._tracing.model import Model
from impulsive._tracing.recall import row_width

_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 2**17, 512, 4096  # in the first ring
_GROWTH = 16
_GROWTHS = Need.LONG_PAST, Need.LONGER_PAST, Need.LONGEST_PAST
ANY_GROWTH = int(sum(_GROWTHS))
_SHARE_OF_MEMORY = 1 / 64  # for a ring; sensitivities and lanes each have one


def with_history(system: System, history: Any) -> System:
    """A copy that holds a history which is a function or a state."""
    if history is None or isinstance(history, Solution):
        return system
    if callable(history):
        try:
            inspect.signature(history).bind(0, 0)
        except TypeError:
            raise TypeError(
                "history must be a function of (t, p), where p holds the parameters."
            ) from None
        except ValueError:  # it has no signature to read
            pass
    return system._with(_history=partial(_of_time if callable(history) else _constant, history))


def _of_time(history: Any, t: Any, y: Any, p: Any) -> PyTree:
    return history(t, p)


def _constant(history: Any, t: Any, y: Any, p: Any) -> PyTree:
    return history


def with_memory(
    model: Model, inputs: Inputs, history: Any, is_watched: bool
) -> tuple[Model, Earlier | None]:
    """The model with a past to read, and what it starts with."""
    if model.lags is None:
        if history is not None:
            warnings.warn(
                "history is not used, for no function of this system calls past.", stacklevel=4
            )
        return model, None
    # Where nobody would try again, there is more from the start. Pages that stay unused are free.
    capacity = max(_granted_capacity(model), 0 if is_watched else _capacity(model, growths=1))
    if not isinstance(history, Solution):
        return model.remembering(capacity), None
    if is_traced(inputs.t0):
        raise ValueError("With a solution as the history, t0 must be a fixed number.")
    mesh, path = pieces.from_solution(history, inputs.t0, model.layout.size)
    reach = np.inf
    if is_plain(inputs) and not model.lags_move:
        reach = 1.01 * float(model.lag_lengths(inputs.values, inputs.t0, inputs.y0).max(initial=0))
    needed = int((mesh.edges > inputs.t0 - reach).sum())
    while capacity < 2 * needed and _fits(model, _GROWTH * capacity):
        capacity *= _GROWTH
    mesh = pieces.last_of(mesh, min(max(needed, 1), capacity // 2))
    with eval_context():
        samples = path.at(mesh.times.ravel(), left=False).reshape(*mesh.times.shape, -1)
    return model.remembering(capacity), mesh.earlier(samples, capacity)


def _capacity(model: Model, growths: int) -> int:
    rows = _NUMBERS >> row_width(model.layout.size).bit_length()
    rows = min(max(rows, _FEWEST_ROWS), _MOST_ROWS)
    for _ in range(growths):
        rows *= _GROWTH if _fits(model, _GROWTH * rows) else 1
    return rows


def _granted_capacity(model: Model) -> int:
    granted = [count for count, need in enumerate(_GROWTHS, 1) if is_granted(need)]
    return _capacity(model, max(granted, default=0))


def next_growth(model: Model) -> int:
    """The `Need` that would give the model a longer past; 0 if the memory holds no more."""
    for count, need in enumerate(_GROWTHS, 1):
        if _capacity(model, count) > model.history_capacity:
            return int(need)
    return 0


def with_granted_capacity(spec: SolveSpec, inputs: Inputs) -> tuple[SolveSpec, Inputs]:
    while spec.model.history_capacity < _granted_capacity(spec.model):
        spec, inputs = with_more_room(spec, inputs)  # type: ignore[misc]
    return spec, inputs


def with_more_room(spec: SolveSpec, inputs: Inputs) -> tuple[SolveSpec, Inputs] | None:
    """None if the memory has none."""
    model = spec.model
    if not _fits(model, capacity := _GROWTH * model.history_capacity):
        return None
    if (past := inputs.past) is not None:
        longer = lambda ring: np.pad(ring, ((0, capacity - len(ring)), (0, 0)))
        inputs = inputs._replace(past=Earlier(longer(past.rows), longer(past.breaks), past.counts))
    return spec._replace(model=model.written.remembering(capacity)), inputs


def _fits(model: Model, capacity: int) -> bool:
    return 8 * capacity * row_width(model.layout.size) <= _SHARE_OF_MEMORY * memory()
