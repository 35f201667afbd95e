"""`solve` called plainly: results of whatever size they turn out to have, as NumPy arrays."""

import jax
import numpy as np

from impulsive._core.arrays import Array, own_copy
from impulsive._core.progress import progress_bar
from impulsive._core.solution import Events, Solution, stats_of
from impulsive._core.status import Status
from impulsive._integrate.problem import Inputs, Settings, SolveSpec
from impulsive._integrate.records.path import Path
from impulsive._integrate.records.room import check_room
from impulsive._integrate.records.stretches import INDEX, NODE, PAYOFF, TIME, K, stretches


def solve_plain(
    plan: SolveSpec,
    inputs: Inputs,
    settings: Settings,
    dense: bool,
    progress: bool | None,
    may_turn: bool,
) -> Solution:
    layout, t_eval, log = plan.model.layout, inputs.t_eval, _Log(plan)
    plan, saves = SolveSpec(plan.model, plan.method), None
    if t_eval is not None:
        saves, inputs = _Saves(t_eval, inputs.y0, bool(settings.left)), inputs._replace(t_eval=None)
    t0, first_plan = float(inputs.t0), plan
    kept: list[np.ndarray] = []
    with progress_bar(progress, float(inputs.t1) - t0, "solve") as show:
        for plan, rows, reached, counts in stretches(first_plan, inputs, settings, may_turn):  # noqa: B007
            log.add(rows)
            if saves is not None:
                path = Path(plan, inputs, settings, rows[:, TIME], rows[:, NODE:])
                saves.add(path, final=not reached.running)
            if saves is None or dense:
                # The next stretch starts with this one's last row, and may still amend it.
                new = rows[:-1] if reached.running else rows
                kept.append(new.copy() if reached.running and _is_sparse(rows) else new)
            t = rows[-1, TIME]
            if reached.running:
                check_room(plan, kept, log.before, (t - t0) / (inputs.t1 - t0), saves is not None)
            show(float(t) - t0)

    evaluate = None
    ts: Array
    if kept:
        ts = np.concatenate([own[:, TIME] for own in kept])
        ys = np.concatenate([own[:, NODE:] for own in kept])
    if dense:
        path = Path(plan, own_copy(inputs), settings, ts.copy(), ys.copy())
        evaluate = jax.tree_util.Partial(path.evaluate)
    if saves is not None:
        ts, ys = t_eval, saves.ys
    return Solution(
        t_final=t,
        y_final=layout.unflatten(rows[-1, NODE : NODE + layout.size].copy()),
        payoff=rows[0, PAYOFF],
        counts=np.array(counts, int),
        status=Status(reached.status),
        _stats=stats_of(reached.steps, reached.rejected, sum(counts), reached.fallback),
        _saved=(ts, layout.unflatten(ys[:, : layout.size])),
        _events=log.events(),
        _dense=evaluate,
        _stopped_at=t,
        _culprit=reached.culprit,
        _names=plan.model.names,
    )


def _is_sparse(rows: Array) -> bool:
    """Whether they leave much of their table unused, all of which they keep alive."""
    return rows.size < 0.9 * rows.base.size


def _joined(parts: list[np.ndarray]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class _Saves:
    """The values at `t_eval`, filled in as the solve passes them."""

    def __init__(self, t_eval: np.ndarray, y0: np.ndarray, left: bool) -> None:
        self.order, self.left, self.done = t_eval.argsort(kind="stable"), left, 0
        self.times = t_eval[self.order]
        self.ys = np.full((len(t_eval), len(y0)), np.nan, y0.dtype)

    def add(self, path: Path, final: bool) -> None:
        t = path.ts[-1]
        if self.left or final:
            stop = np.searchsorted(self.times, t + path.instant(t), side="right")
        else:  # more jumps may follow at the last instant
            stop = np.searchsorted(self.times, t - path.instant(t))
        if stop > self.done:
            some = slice(self.done, stop)
            self.ys[self.order[some]] = path.at(self.times[some], self.left)
            self.done = int(stop)


class _Log:
    """The events, gathered from the rows: each jump's own, and the one before it."""

    def __init__(self, plan: SolveSpec) -> None:
        self.model, self.room, self.overflowed = plan.model, plan.max_events, False
        self.before: list[np.ndarray] = []
        self.after: list[np.ndarray] = []

    def add(self, rows: np.ndarray) -> None:
        found = (rows[1:, INDEX] >= 0.0).nonzero()[0]
        if self.room is not None:
            self.overflowed |= len(found) > self.room
            found = found[: self.room]
            self.room -= len(found)
        self.before.append(rows.take(found, 0))
        self.after.append(rows[1:].take(found, 0))

    def events(self) -> Events:
        after, unflatten = _joined(self.after), self.model.layout.unflatten
        state = slice(NODE, NODE + self.model.layout.size)
        columns = {
            "ts": after[:, TIME],
            "index": after[:, INDEX].astype(int),
            "k": after[:, K].astype(int),
            "payoff": after[:, PAYOFF],
            "before": unflatten(_joined(self.before)[:, state]),
            "after": unflatten(after[:, state]),
        }
        if self.model.draw_size:
            columns["draws"] = after[:, -self.model.draw_size :]
        return Events(columns, self.overflowed, self.model.names, False, self.model.drawn)
