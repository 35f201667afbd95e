"""`solve` called plainly: results of whatever size they turn out to have, as NumPy arrays."""

from typing import Any

import jax
import numpy as np

from impulsive._core.arrays import own_copy
from impulsive._core.progress import progress_bar
from impulsive._core.solution import Events, Solution, stats_of
from impulsive._core.status import Status
from impulsive._integrate.chance.seeds import warn_of_shortfall
from impulsive._integrate.problem import Inputs, Settings, SolveSpec
from impulsive._integrate.records.path import Path
from impulsive._integrate.records.rows import INDEX, NODE, PAYOFF, TIME, K
from impulsive._integrate.records.size import check_size
from impulsive._integrate.records.stretches import stretches


def solve_plain(
    spec: SolveSpec,
    inputs: Inputs,
    settings: Settings,
    dense: bool,
    progress: bool | None,
    may_turn: bool,
) -> Solution:
    layout = spec.model.layout
    log = _Log(spec)
    t_eval: Any = inputs.t_eval
    saves = None
    if t_eval is not None:
        saves = _Saves(t_eval, layout.size, bool(settings.left))
        inputs = inputs._replace(t_eval=None)
    t0 = float(inputs.t0)
    span = float(inputs.t1) - t0
    kept: list[np.ndarray] = []
    with progress_bar(progress, span, "solve") as show:
        for stretch in stretches(SolveSpec(spec.model, spec.method), inputs, settings, may_turn):
            rows, reached = stretch.rows, stretch.progress
            log.add(rows)
            if saves is not None:
                path = Path(stretch.spec, inputs, settings, rows[:, TIME], rows[:, NODE:])
                saves.add(path, final=not reached.running)
            if saves is None or dense:
                # The next stretch starts with this one's last row, and may still amend it.
                new = rows[:-1] if reached.running else rows
                kept.append(new.copy() if reached.running and _is_sparse(rows) else new)
            t = rows[-1, TIME]
            if reached.running:
                check_size(spec, kept, log.before, (t - t0) / span, saves is not None)
            show(float(t) - t0)

    evaluate = None
    if kept:
        ts = np.concatenate([part[:, TIME] for part in kept])
        ys = np.concatenate([part[:, NODE:] for part in kept])
    if dense:
        path = Path(stretch.spec, own_copy(inputs), settings, ts.copy(), ys.copy())
        evaluate = jax.tree_util.Partial(path.evaluate)
    if saves is not None:
        ts, ys = t_eval, saves.ys
    if reached.noise_shortfall:
        warn_of_shortfall((t - t0) / reached.noise_steps, reached.noise_shortfall)
    return Solution(
        t_final=t,
        y_final=layout.unflatten(rows[-1, NODE : NODE + layout.size].copy()),
        payoff=rows[0, PAYOFF],
        counts=np.array(stretch.counts, int),
        status=Status(reached.status),
        _stats=stats_of(reached.steps, reached.rejected, sum(stretch.counts), reached.fallback)
        | ({"held": rows[-1, NODE + layout.size - 1]} if layout.unseen else {}),
        _saved=(ts, layout.unflatten(ys[:, : layout.size])),
        _events=log.events(),
        _dense=evaluate,
        _stopped_at=t,
        _culprit=reached.culprit,
        _names=spec.model.names,
    )


def _is_sparse(rows: np.ndarray) -> bool:
    """Whether they leave much of their table unused, all of which they keep alive."""
    return rows.base is not None and rows.size < 0.9 * rows.base.size


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class _Saves:
    """The values at `t_eval`, filled in as the solve passes them."""

    def __init__(self, t_eval: np.ndarray, size: int, left: bool) -> None:
        self.left = left
        self.done = 0
        self.order = t_eval.argsort(kind="stable")
        self.times = t_eval[self.order]
        self.ys = np.full((len(t_eval), size), np.nan, t_eval.dtype)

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

    def __init__(self, spec: SolveSpec) -> None:
        self.model = spec.model
        self.vacancies = spec.max_events
        self.overflowed = False
        self.before: list[np.ndarray] = []
        self.after: list[np.ndarray] = []

    def add(self, rows: np.ndarray) -> None:
        jumps = (rows[1:, INDEX] >= 0.0).nonzero()[0]
        if self.vacancies is not None:
            self.overflowed |= len(jumps) > self.vacancies
            jumps = jumps[: self.vacancies]
            self.vacancies -= len(jumps)
        self.before.append(rows.take(jumps, 0))
        self.after.append(rows[1:].take(jumps, 0))

    def events(self) -> Events:
        after = _joined(self.after)
        unflatten = self.model.layout.unflatten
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
