"""`solve` called plainly: results of whatever size they turn out to have, as NumPy arrays."""

import jax
import numpy as np

from impulsive._integrate.path import Path
from impulsive._integrate.problem import Inputs, Plan, Settings
from impulsive._integrate.stretches import INDEX, PAYOFF, STATE, TIME, stretches
from impulsive._progress import progress_bar
from impulsive._solution import Events, Solution
from impulsive._status import Status


def solve_plain(
    plan: Plan, inputs: Inputs, settings: Settings, dense: bool, progress: bool
) -> Solution:
    layout, t_eval, log = plan.model.layout, inputs.t_eval, _Log(plan)
    plan, inputs = Plan(plan.model, plan.method), inputs._replace(t_eval=None)
    path_of = lambda rows: Path(plan, inputs, settings, rows[:, TIME], rows[:, STATE])
    saves = None if t_eval is None else _Saves(t_eval, inputs.y0, bool(settings.left))
    last = np.concatenate([[inputs.t0, -1, 0], inputs.y0], dtype=inputs.y0.dtype)[None]
    kept = [last]
    with progress_bar(progress, float(inputs.t1 - inputs.t0), "solve") as show:
        for new, reached in stretches(plan, inputs, settings):
            rows = np.concatenate([last, new])
            last = rows[-1:]
            log.add(rows)
            if saves is not None:
                saves.add(path_of(rows), final=not reached.running)
            if saves is None or dense:
                kept.append(rows[1:])
            show(float(reached.outcome.t - inputs.t0))

    outcome, path = reached.outcome, path_of(np.concatenate(kept))
    ts, ys = (path.ts.copy(), path.ys.copy()) if saves is None else (t_eval, saves.ys)
    counts = outcome.counts
    return Solution(
        t_final=outcome.t[()],
        y_final=layout.unflatten(last[0, STATE].copy()),
        payoff=reached.payoff[()],
        counts=counts,
        status=Status(int(outcome.status)),
        stats={
            "steps": int(outcome.steps),
            "rejected": int(outcome.rejected),
            "jumps": int(counts.sum()),
        },
        _saved=(ts, layout.unflatten(ys)),
        _events=log.events(),
        _dense=jax.tree_util.Partial(path.evaluate) if dense else None,
        _stopped_at=outcome.t[()],
        _culprit=int(outcome.culprit),
        _names=plan.model.names,
    )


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

    def __init__(self, plan: Plan) -> None:
        self.model, self.room, self.overflowed = plan.model, plan.max_events, False
        self.before: list[np.ndarray] = []
        self.after: list[np.ndarray] = []

    def add(self, rows: np.ndarray) -> None:
        found = np.flatnonzero(rows[1:, INDEX] >= 0)
        if self.room is not None:
            self.overflowed |= len(found) > self.room
            found = found[: self.room]
            self.room -= len(found)
        self.before.append(rows[found, STATE])
        self.after.append(rows[found + 1])

    def events(self) -> Events:
        after, unflatten = np.concatenate(self.after), self.model.layout.unflatten
        columns = {
            "ts": after[:, TIME],
            "index": after[:, INDEX].astype(int),
            "payoff": after[:, PAYOFF],
            "before": unflatten(np.concatenate(self.before)),
            "after": unflatten(after[:, STATE]),
        }
        return Events(columns, self.overflowed, self.model.names, _padded=False)
