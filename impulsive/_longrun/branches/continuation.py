"""One solution, stable or not, followed through a parameter."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from impulsive._arrays import PyTree, as_real, brief, is_numeric, is_plain, summary
from impulsive._failures import SolveError
from impulsive._longrun.branches.curve import Curve, Place
from impulsive._longrun.branches.family import Family, Node
from impulsive._longrun.branches.points import Located, way_out
from impulsive._longrun.branches.walk import Walk, walk_on
from impulsive._longrun.equilibrium import equilibrium
from impulsive._longrun.orbit import periodic_orbit
from impulsive._progress import progress_bar
from impulsive._state import flatten_state
from impulsive._system import System, check_names, check_system
from impulsive._tables import state_columns, table

_FIRST_STEPS = 1e-3, 1e-4, 1e-2, 1e-5, 1e-6  # tried in turn, to get onto a branch that splits off


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation:
    """A point on a branch at which its stability changes.

    Attributes
    ----------
    kind : {"fold", "flip", "torus", "hopf", "branch"}
    value : float
        Of the parameter.
    y : state
    system : System
        With that value.
    """

    kind: str
    value: float
    y: PyTree
    system: System
    _position: int  # of the point after it on the branch
    _follow: Callable[[bool | None], "Branch"]

    def follow(self, *, progress: bool | None = None) -> "Branch":
        """The branch that splits off: at a flip, the orbit of twice the period."""
        if self.kind not in ("flip", "branch"):
            hint = " For the cycle, mark it with a When and call periodic_orbit."
            raise ValueError(
                f"Only a flip or a branch point has a branch to follow, and this is a {self.kind}."
                + hint * (self.kind == "hopf")
            )
        return self._follow(progress)

    def __repr__(self) -> str:
        return f"Bifurcation({self.kind} at {self.value:.8g}, y={brief(self.y)})"


@dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """The result of `continuation`. Arrays have the points on their first axis, along the curve.

    Attributes
    ----------
    name : str
    values : array
        Of the parameter.
    ys : states
        The equilibrium, or the state at the start of the cycle.
    stable, mean_payoff : arrays
    periods, multipliers : arrays
        For orbits.
    eigenvalues : array
        For equilibria.
    points : tuple of Bifurcation
    message : str
        Why each end is an end.
    """

    name: str
    values: np.ndarray
    ys: PyTree
    stable: np.ndarray
    mean_payoff: np.ndarray
    points: tuple[Bifurcation, ...]
    message: str
    _spectra: np.ndarray = field(repr=False)
    _periods: np.ndarray | None

    @property
    def periods(self) -> np.ndarray:
        if self._periods is None:
            raise AttributeError(
                "A branch of equilibria has eigenvalues, but no periods or multipliers."
            )
        return self._periods

    @property
    def multipliers(self) -> np.ndarray:
        return self._spectra[: len(self.periods)]

    @property
    def eigenvalues(self) -> np.ndarray:
        if self._periods is not None:
            raise AttributeError("A branch of orbits has multipliers, not eigenvalues.")
        return self._spectra

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each point."""
        kind = "eigenvalue" if self._periods is None else "multiplier"
        return table(
            [(self.name, self.values), *state_columns(self.ys)],
            [("stable", self.stable), ("mean_payoff", self.mean_payoff)],
            [] if self._periods is None else [("period", self._periods)],
            [(f"{kind}[{i}]", column) for i, column in enumerate(self._spectra.T)],
        )

    def __repr__(self) -> str:
        span = f"{brief(self.values.min())} to {brief(self.values.max())}"
        points = ", ".join(f"{point.kind} at {point.value:.8g}" for point in self.points)
        shown = {self.name: f"{span}, at {len(self.values)} points", "points": points or "none"}
        return summary(f"Branch: {self.message}", **shown)


def continuation(
    system: System,
    name: str,
    bounds: tuple[float, float],
    y0: PyTree,
    *,
    period: Any = None,
    cycles: int = 1,
    settle: bool = True,
    progress: bool | None = None,
    **options: Any,
) -> Branch:
    """Follow an equilibrium or an orbit through a parameter, and locate its bifurcations.

    It starts at the system's own value of the parameter, and goes both ways and round folds. It
    follows an equilibrium if there are no jumps and no `period`, and otherwise an orbit.

    Parameters
    ----------
    system : System
    name : str
        A parameter that is one number.
    bounds : (low, high)
    y0, period, cycles, settle, **options
        As for `periodic_orbit`: they choose the solution to start from.
    progress : bool, optional
        Show a progress bar. By default one appears after a few seconds.

    Returns
    -------
    Branch
        If it must stop, Ctrl-C included, it holds what was found, and its `message` says why.
    """
    check_system(system, 'continuation(system, "name", (low, high), y0)')
    bounds = _checked(system, name, bounds)
    if system.jumps or period is not None:
        orbit = periodic_orbit(system, y0, period=period, cycles=cycles, settle=settle, **options)
        start, pace = orbit.y0, float(orbit.period) / cycles
    else:
        start, pace = equilibrium(system, y0, settle=settle, **options).y, 0.0
    y, layout = flatten_state(start)
    family = Family.of(system, name, layout, period, cycles, options)
    node = family.at(np.append(y, system.params[name]), pace)
    curve = Curve(family, bounds, node)
    tangent = curve.tangent(node, np.eye(len(node.u))[-1])
    if (
        tangent is None
        or not curve.corrected(node.u, tangent / curve.scale(node) ** 2, node).converged
    ):
        raise SolveError(
            f"No single branch passes through the solution at {name} = {node.u[-1]:g}: it is on a "
            "bifurcation or a switch, or is one of a family, as with a conserved total. Start from "
            "another value, or take the conserved component out of the state."
        )
    return _branch(curve, [Place(node, -tangent), Place(node, tangent)], None, progress)


def _checked(system: System, name: str, bounds: Any) -> tuple[float, float]:
    check_names(system, [name])
    if not is_plain((system, bounds)):
        raise TypeError("continuation cannot run under jit, vmap or grad. There, use threshold.")
    value, ends = system.params[name], as_real(bounds, "bounds")
    if not is_numeric(value) or np.ndim(value):
        raise ValueError(f"The parameter {name!r} must be one number, but it is {brief(value)}.")
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise ValueError(f"bounds must be two finite numbers, with low < high, not {bounds!r}.")
    if not ends[0] <= value <= ends[1]:
        raise ValueError(
            f"The branch starts at the system's own {name} = {value:g}, which is outside the "
            f"bounds {bounds!r}. Widen them, or start from system.replace({name}=...)."
        )
    for inside in ends + 1e-9 * (ends[::-1] - ends):
        system.replace(**{name: float(inside)})  # it may refuse impossible values
    return float(ends[0]), float(ends[1])


def _branch(
    curve: Curve, starts: list[Place], origin: Located | None, progress: bool | None
) -> Branch:
    """The branch from its places next to the start: one that goes back, if any, and one onward."""
    (low, high), name, seen = curve.bounds, curve.family.name, [starts[0].node.u[-1]]
    walks = [Walk([start]) for start in starts]
    with progress_bar(progress, high - low, "continuation") as show:

        def note(node: Node) -> None:
            seen[:] = min(*seen, node.u[-1]), max(*seen, node.u[-1])
            show(seen[1] - seen[0], f"{name} = {node.u[-1]:.6g}")

        try:
            for walk in walks[::-1]:
                walk.show = note
                walk_on(curve, walk)
                if walk.is_closed:
                    walks = [walk]
                    break
        except KeyboardInterrupt:
            pass
    items = walks[-1].items
    if len(walks) == 2:
        back = walks[0].items[::-1]
        items = [*back[:-1], *items] if origin is None else [*back, origin, *items]
    last = lambda walk: next(item for item in walk.items[::-1] if isinstance(item, Place))
    ends = [f"At {name} = {last(walk).node.u[-1]:.8g} {walk.end}." for walk in walks]
    if origin is not None and origin.kind == "flip":
        ends.insert(0, f"At {name} = {origin.u[-1]:.8g} it leaves the branch of half its period.")
    return _result(curve, items, " ".join(ends))


def _result(curve: Curve, items: list[Place | Located], message: str) -> Branch:
    family, points = curve.family, []
    nodes: list[Node] = []
    for item in items:
        if isinstance(item, Place):
            nodes.append(item.node)
            continue
        value, y = float(item.u[-1]), family.layout.unflatten(item.u[:-1])
        system, follow = (
            family.system.replace(**{family.name: value}),
            partial(_split_off, curve, item),
        )
        points.append(Bifurcation(item.kind, value, y, system, len(nodes), follow))
    us, spectra = np.array([node.u for node in nodes]), np.array([node.spectrum for node in nodes])
    payoffs, periods = np.array([(node.lap.payoff, node.lap.duration) for node in nodes]).T
    return Branch(
        name=family.name,
        values=us[:, -1],
        ys=family.layout.unflatten(us[:, :-1]),
        stable=np.array([(node.margins < 0).all() for node in nodes]),
        mean_payoff=payoffs / periods if family.is_orbit else payoffs,
        points=tuple(points),
        message=message,
        _spectra=spectra if spectra.imag.any() else spectra.real,
        _periods=periods if family.is_orbit else None,
    )


def _split_off(came: Curve, point: Located, progress: bool | None) -> Branch:
    family = came.family.doubled() if point.kind == "flip" else came.family
    near, direction = point.before.node, way_out(came, point)
    curve, scale = Curve(family, came.bounds, near), came.scale(near)

    def first_place(direction: np.ndarray) -> Place:
        for length in _FIRST_STEPS:
            node, converged = curve.corrected(
                point.u + length * direction, direction / scale**2, near
            )
            away = node.u - point.u
            tangent = curve.tangent(node, away) if converged else None
            if tangent is not None and np.linalg.norm(away / scale) < 0.02:
                curve.note(node)
                return Place(node, tangent)
        raise SolveError(
            f"No branch was found to leave the {point.kind} at {point.u[-1]:.8g}. It may be "
            "degenerate there. Start continuation on the other branch, with settle=False."
        )

    sides = [1] if point.kind == "flip" else [-1, 1]
    return _branch(curve, [first_place(side * direction) for side in sides], point, progress)
