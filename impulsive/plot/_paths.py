"""Solutions and orbits in time, and in the phase plane."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from impulsive._core.arrays import PyTree
from impulsive._core.solution import Solution
from impulsive._core.state import flatten_state
from impulsive._core.system import System
from impulsive._longrun.results import Orbit
from impulsive.plot._components import Component, columns_of, select
from impulsive.plot._labels import legend_above

_SMOOTH = 2000
_PIECES, _MOST_REFINED = 8, 50_000  # that each step is drawn in, up to so many steps


def trajectory(
    solution: Solution,
    components: Sequence[Component] | Component | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The state against time, with each jump as a vertical line. With `t_eval`, solve with
    `dense=True` for smooth curves.
    """
    ax = ax or plt.gca()
    ts, columns = _curve(solution)
    _lines(ax, ts, select(columns, components), style)
    ax.set_xlabel("time")
    return ax


def phase(
    solution: Solution,
    x: Component = 0,
    y: Component = 1,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """One component against another: solid along the flow, dotted across the jumps."""
    ax = ax or plt.gca()
    ts, columns = _curve(solution)
    (x_name, xs), (y_name, ys) = select(columns, [x, y])
    leaps = np.flatnonzero(np.diff(ts) == 0)
    (line,) = ax.plot(*(np.insert(v, leaps + 1, np.nan) for v in (xs, ys)), **style)
    across = (np.column_stack([v[leaps], v[leaps + 1], np.nan * leaps]).ravel() for v in (xs, ys))
    ax.plot(*across, color=line.get_color(), linestyle=":", linewidth=1)
    ax.set(xlabel=x_name, ylabel=y_name)
    return ax


def field(
    system: System, low: PyTree, high: PyTree, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """The direction of a flow of two components, between the corner states `low` and `high`."""
    ax = ax or plt.gca()
    (start, layout), (stop, _) = flatten_state(low), flatten_state(high)
    flow = system.flow
    if layout.size != 2 or flow is None:
        raise ValueError("A direction field needs a flow, and a state of two numbers.")
    shares = np.stack(np.meshgrid(*[(np.arange(15) + 0.5) / 15] * 2), axis=-1).reshape(-1, 2)
    points = start + shares * (stop - start)
    rate = lambda y: layout.flatten_result(
        flow(0.0, layout.unflatten(y), system.params), "The flow"
    )
    arrows = np.asarray(jax.vmap(rate)(points))
    arrows = arrows / np.maximum(np.linalg.norm(arrows / (stop - start), axis=1)[:, None], 1e-300)
    defaults: Any = {
        "angles": "xy",
        "scale_units": "xy",
        "scale": 25,
        "color": "0.75",
        "pivot": "mid",
    }
    ax.quiver(*points.T, *arrows.T, **(defaults | style))
    return ax


def orbit(
    orbit: Orbit,
    reference: Callable[[np.ndarray], PyTree] | None = None,
    *,
    cycles: int = 2,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """An orbit against the time from its start, beside `reference(t)`, such as a closed form."""
    ax = ax or plt.gca()
    grid = np.linspace(0, cycles * float(orbit.period), cycles * _SMOOTH // 2 + 1)
    ts = np.repeat(grid, 2)[1:]
    left, right = (columns_of(orbit.evaluate(grid, side)) for side in ("left", "right"))
    both = [(name, np.column_stack([left[name], right[name]]).ravel()[1:]) for name in right]
    labelled = reference is not None and len(both) == 1
    _lines(ax, ts, both, {"label": "numerical"} | style if labelled else style)
    if reference is not None:
        for i, values in enumerate(columns_of(reference(grid)).values()):
            ax.plot(grid, values, "k--", linewidth=1, label=None if i else "reference")
        legend_above(ax)
    ax.set_xlabel("time from the start of the cycle")
    return ax


def _curve(solution: Solution) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The path. Where only its steps are known, a curve is drawn through them."""
    from scipy.interpolate import Akima1DInterpolator, CubicSpline

    ts, columns = _path(solution)
    has_all_steps = len(np.unique(ts)) == solution.stats["steps"] + 1
    if solution._dense is not None or not has_all_steps or len(ts) > _MOST_REFINED:
        return ts, columns
    table, pieces = np.column_stack([ts, *columns.values()]), []
    for rows in np.split(table, np.flatnonzero(np.diff(ts) == 0) + 1):
        if len(rows) > 2 and np.isfinite(rows).all():
            fine = np.interp(
                np.arange(_PIECES * (len(rows) - 1) + 1) / _PIECES, np.arange(len(rows)), rows[:, 0]
            )
            curve = CubicSpline(rows[:, 0], rows)(fine)
            # A spline swings about a corner, so it is used only where a local curve agrees with it.
            local = Akima1DInterpolator(rows[:, 0], rows, method="makima")(fine, extrapolate=True)
            rows = np.where(
                np.abs(curve - local).max(0) <= 0.01 * np.ptp(rows, axis=0), curve, local
            )
            rows[:, 0] = fine
        pieces.append(rows)
    ts, *values = np.vstack(pieces).T
    return ts, dict(zip(columns, values, strict=True))


def _path(solution: Solution) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The saved values in order of time, with both sides of every logged jump among them."""
    ts, ys = np.asarray(solution.ts), solution.ys
    if np.ndim(solution.status):
        raise ValueError(
            "This is a batch. Pick one member: jax.tree.map(lambda x: x[0], solution)."
        )
    if solution._dense is not None and len(ts) < _MOST_REFINED:
        steps = np.interp(np.arange(0, len(ts) - 1, 1 / _PIECES), np.arange(len(ts)), ts)
        evenly = np.linspace(ts.min(), float(solution.t_final), _SMOOTH)
        ts = np.union1d(ts, np.append(steps[steps <= evenly.max()], evenly))
        ys = solution.evaluate(ts)
    columns = columns_of(ys)
    if solution._events is not None:
        events = solution.events
        shown = (events.ts >= ts.min()) & (events.ts <= ts.max())
        jumps, before, after = (
            np.asarray(events.ts)[shown],
            columns_of(events.before),
            columns_of(events.after),
        )
        edges = np.concatenate([[-np.inf], jumps, [np.inf]])
        at = np.searchsorted(jumps, ts)
        apart = np.minimum(ts - edges[at], edges[at + 1] - ts) > 1e-14 * np.abs(ts)
        ts = np.concatenate([ts[apart], np.repeat(jumps, 2)])
        for name, values in columns.items():
            sides = np.column_stack([before[name][shown], after[name][shown]])
            columns[name] = np.concatenate([values[apart], sides.ravel()])
    order = np.argsort(ts, kind="stable")
    return ts[order], {name: values[order] for name, values in columns.items()}


def _lines(ax: Axes, ts: np.ndarray, columns: list[tuple[str, np.ndarray]], style: Any) -> None:
    for name, values in columns:
        ax.plot(ts, values, **({"label": name} | style if len(columns) > 1 else style))
    if 1 < len(columns) <= 12:
        legend_above(ax)
    elif len(columns) == 1:
        ax.set_ylabel(columns[0][0])
