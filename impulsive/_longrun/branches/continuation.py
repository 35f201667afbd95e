"""One solution, stable or not, followed through a parameter."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from impulsive._core.arrays import PyTree, as_real, brief, is_numeric, is_plain, summary
from impulsive._core.failures import SolveError
from impulsive._core.state import flatten_state
from impulsive._core.system import System, check_names, check_system
from impulsive._core.tables import state_columns, table
from impulsive._longrun.branches.boundary import Boundary, boundary_of
from impulsive._longrun.branches.curve import Curve, Place
from impulsive._longrun.branches.family import Family, Node, Setting
from impulsive._longrun.branches.hopf import newborn_cycles
from impulsive._longrun.branches.krylov import KrylovFamily, Vector, family_for
from impulsive._longrun.branches.points import Located, way_out, way_to_extinction
from impulsive._longrun.branches.walk import walked
from impulsive._longrun.equilibrium import equilibrium
from impulsive._longrun.linear.choice import choice_for
from impulsive._longrun.maps.clock import is_a_date
from impulsive._longrun.options import check_leading, prepare_search, refuse_chance
from impulsive._longrun.orbit import periodic_orbit
from impulsive._longrun.search.judge import is_stable
from impulsive._longrun.spectra import LAGGED_MULTIPLIERS, LAGGED_ROOTS

_LARGE_LEADING, _LARGE_RTOL = 4, 1e-9  # by default, for a branch that cannot keep whole spectra
_MOST_RANK = 64  # multipliers that are not 0, for all to be found as quickly as the leading ones
_FIRST_STEPS = 1e-3, 1e-4, 1e-2, 1e-5, 1e-6  # tried in turn, to get onto a branch that splits off
_NEUTRAL = 1e-7  # a multiplier this near 1 may be a total's
_ORIGINS = {"flip": "leaves the branch of half its period", "hopf": "is born of an equilibrium"}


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
    _curve: Curve
    _located: Located

    def follow(self, *, progress: bool | None = None) -> "Branch":
        """The branch that splits off: at a flip, the orbit of twice the period, and at a Hopf
        point, the cycles. From the end of a branch of cycles it is the equilibria.
        """
        if self.kind in ("fold", "torus"):
            raise ValueError(
                "Only a flip, a Hopf point or a branch point has a branch to follow, and this is a "
                f"{self.kind}. To follow the point itself in a second parameter, call boundary."
            )
        if self.kind == "hopf" and self._curve.family.has_lags:
            raise TypeError(
                "With lags, the cycles that are born at a Hopf point cannot be followed. Mark them "
                "with Jump(When(guard, direction=+1)), and sweep attractor."
            )
        return _split_off(self._curve, self._located, progress)

    def boundary(
        self, name: str, bounds: tuple[float, float], *, progress: bool | None = None
    ) -> Boundary:
        """Follow this point through a second parameter, both ways and round cusps.

        Parameters
        ----------
        name : str
            A parameter that is one number, other than the branch's own.
        bounds : (low, high)
            The branch's parameter stays within the branch's bounds.
        progress : bool, optional
            Show a progress bar. By default one appears after a few seconds.

        Returns
        -------
        Boundary
            If it is lost on the way, Ctrl-C included, it holds what was found, and its `message`
            says where and why.
        """
        if name == self._curve.family.name:
            raise ValueError(f"The branch already varies {name!r}. Name a second parameter.")
        if self._curve.family.has_lags and self._curve.family.is_orbit:
            raise TypeError(
                "With lags, boundary follows only the bifurcations of equilibria. For an orbit's, "
                f"find the threshold of abs(multipliers[0]) - 1 at each value of {name}."
            )
        bounds = _checked(self.system, name, bounds, "boundary")
        return boundary_of(self._curve, self._located, name, bounds, progress)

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
    _starts: PyTree = None  # for each point, the state at the start of each lap of its cycle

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
    leading: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Branch:
    """Follow an equilibrium or an orbit through a parameter, and locate its bifurcations.

    It starts at the system's own value of the parameter, and goes both ways and round folds. It
    follows an orbit if there is a `period`, or a jump that is not set off by the time alone, and
    otherwise an equilibrium. Conserved totals keep the level that `y0` gives them.

    Parameters
    ----------
    system : System
    name : str
        A parameter that is one number.
    bounds : (low, high)
    y0, period, cycles, settle, **options
        As for `periodic_orbit`: they choose the solution to start from.
    leading : int, optional
        Keep only this many multipliers or eigenvalues. For more than 200 states it defaults to 4,
        and `rtol` to 1e-9. With lags it is as for `equilibrium` and `periodic_orbit`. It is a
        warning if so few may hide a bifurcation.
    progress : bool, optional
        Show a progress bar. By default one appears after a few seconds.

    Returns
    -------
    Branch
        If it must stop, Ctrl-C included, it holds what was found, and its `message` says why.
    """
    check_system(system, 'continuation(system, "name", (low, high), y0)')
    refuse_chance(system)
    bounds = _checked(system, name, bounds)
    model = prepare_search(system, y0, options)[0].model
    is_orbit = period is not None or not all(is_a_date(model, i) for i in range(len(model.names)))
    if model.has_lags and is_orbit and period is None and not model.scheduled:
        raise TypeError(
            "With lags, continuation follows equilibria, and orbits that have a schedule or "
            "period=. For a free oscillation, sweep attractor."
        )
    kept, watched = check_leading(leading), None
    if model.has_lags:
        kept = watched = kept or (LAGGED_MULTIPLIERS if is_orbit else LAGGED_ROOTS)
    elif not choice_for(model.layout.size, False).has_whole_branches:
        kept = watched = kept or _LARGE_LEADING
        options = {"rtol": _LARGE_RTOL} | options
    search: Any = options | {"settle": settle, "leading": watched}
    if is_orbit:
        found: Any = periodic_orbit(system, y0, period=period, cycles=cycles, **search)
    else:
        found = equilibrium(system, y0, **search)
    y, layout = flatten_state(found.y0 if is_orbit else found.y)
    setting = Setting(system, layout, is_orbit, period, cycles, options, watched)
    origin = flatten_state(y0)[0], bool(settle)
    node = (_first_orbit if is_orbit else _first_rest)(
        setting, name, np.append(y, system.params[name]), found, origin
    )
    branch = _through(node.family, bounds, node, progress)
    return replace(branch, _spectra=branch._spectra[:, :kept])


def _first_rest(setting: Setting, name: str, u: np.ndarray, found: Any, origin: Any) -> Node:
    rates = np.abs(found.eigenvalues[np.isfinite(found.eigenvalues)])
    pull = float(rates.max(initial=0)) or 1.0
    if (rates < _NEUTRAL * pull).any():
        setting = setting._replace(start=origin)
    return family_for(setting, name).at(u, pull)


def _first_orbit(setting: Setting, name: str, u: np.ndarray, found: Any, origin: Any) -> Node:
    point, time_scale = found._cycle, float(found.period) / setting.cycles
    setting = setting._replace(section=0 if point.section is None else int(point.section))
    is_neutral = lambda multipliers: (np.abs(multipliers - 1) < _NEUTRAL).any()
    choice = choice_for(setting.layout.size, False)
    # A cycle that damps most disturbances has few multipliers that are not 0, and all are watched.
    # But only a whole family keeps each cycle's start, and follows a free one to its Hopf point.
    is_whole = choice.has_whole_branches and (setting.cycles > 1 or point.kind.map.is_free)
    if not (choice.is_dense or is_whole or point.root):
        family = KrylovFamily.of(setting._replace(leading=None), name)
        node = family.at(u, time_scale)
        spectrum = family.spectrum(node, min(setting.layout.size // 3, _MOST_RANK))
        if not (spectrum is None or np.isnan(spectrum).any() or is_neutral(spectrum)):
            return node.but(spectrum=spectrum)
    if is_neutral(found.multipliers):
        setting = setting._replace(start=origin)
    if point.root is None:
        return family_for(setting, name).at(u, time_scale)
    return KrylovFamily.of(setting, name).from_guess(
        u, time_scale, Vector(point.root.x, point.root.mesh)
    )


def _through(
    family: Family, bounds: tuple[float, float], node: Node, progress: bool | None
) -> Branch:
    curve = Curve(family, bounds, node)
    tangent = curve.tangent(node, np.eye(len(node.u))[-1])
    if (
        tangent is None
        or not curve.corrected(node.u, tangent / curve.scale(node) ** 2, node).converged
    ):
        raise SolveError(
            f"No single branch passes through the solution at {family.name} = {node.u[-1]:g}: it "
            "is on a bifurcation, or is one of a family in which the path decides where it ends. "
            "Start from another value."
        )
    return _branch(curve, [Place(node, -tangent), Place(node, tangent)], None, progress)


def _checked(system: System, name: str, bounds: Any, what: str = "branch") -> tuple[float, float]:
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
            f"The {what} starts at the system's own {name} = {value:g}, which is outside the "
            f"bounds {bounds!r}. Widen them, or start from system.replace({name}=...)."
        )
    for inside in ends + 1e-9 * (ends[::-1] - ends):
        system.replace(**{name: float(inside)})  # it may refuse impossible values
    return float(ends[0]), float(ends[1])


def _branch(
    curve: Curve, starts: list[Place], origin: Located | None, progress: bool | None
) -> Branch:
    """The branch from its places next to the start: one that goes back, if any, and one onward."""
    name, walks = curve.family.name, walked(curve, starts, progress, "continuation")
    items = walks[-1].items
    if len(walks) == 2:
        back = walks[0].items[::-1]
        items = [*back[:-1], *items] if origin is None else [*back, origin, *items]
    ends = [f"At {name} = {walk.last.u[-1]:.8g} {walk.end}." for walk in walks]
    if origin is not None and origin.kind in _ORIGINS:
        ends.insert(0, f"At {name} = {origin.u[-1]:.8g} it {_ORIGINS[origin.kind]}.")
    return _result(curve, items, " ".join(ends))


def _result(curve: Curve, items: list[Place | Located], message: str) -> Branch:
    family, layout, points = curve.family, curve.family.setting.layout, []
    nodes: list[Node] = []
    for item in items:
        if isinstance(item, Place):
            nodes.append(item.node)
            continue
        y, system = layout.unflatten(item.u[:-1]), family.system_at(item.u)
        points.append(Bifurcation(item.kind, float(item.u[-1]), y, system, len(nodes), curve, item))
    us, spectra = np.array([node.u for node in nodes]), np.array([node.shown for node in nodes])
    if family.setting.leading and any((node.margins > 0).all() for node in nodes):
        warnings.warn(
            f"On part of the branch all {spectra.shape[1]} leading values are unstable, so further "
            "bifurcations there are not seen. Pass a larger leading=.",
            stacklevel=5,
        )
    payoffs, periods = np.array([(node.cycle.payoff, node.cycle.duration) for node in nodes]).T
    has_mean = np.array([bool(node.notes.has_mean) for node in nodes])
    if not has_mean.all():
        warnings.warn(
            "On part of the branch mean_payoff is NaN, for a payoff reads the time or k, and does "
            "not repeat with the state. For a seasonal payoff, pass period= a whole multiple of "
            "its period.",
            stacklevel=5,
        )
    payoffs = np.where(has_mean, payoffs, np.nan)
    return Branch(
        name=family.name,
        values=us[:, -1],
        ys=layout.unflatten(us[:, :-1]),
        stable=np.array([_is_stable(node) for node in nodes]),
        mean_payoff=payoffs / periods if family.is_orbit else payoffs,
        points=tuple(points),
        message=message,
        _spectra=spectra if spectra.imag.any() else spectra.real,
        _periods=periods if family.is_orbit else None,
        _starts=layout.unflatten(np.array([node.starts for node in nodes])),
    )


def _is_stable(node: Node) -> bool:
    return bool(is_stable(node.margins.max(initial=-np.inf), node.noise))


def _split_off(came: Curve, point: Located, progress: bool | None) -> Branch:
    near, family, u = point.before.node, came.family, point.u
    scale = came.scale(near)
    if point.kind == "hopf" and family.is_orbit:
        rest = Curve(came.at_rest, came.bounds, near)
        inward = 1e-4 * scale[-1] * np.sign(np.mean(came.bounds) - u[-1]) * np.eye(len(u))[-1]
        node = rest.corrected(u + inward, np.eye(len(u))[-1], near).node
        return _through(came.at_rest, came.bounds, node, progress)
    if point.kind == "hopf":
        family, near, direction = newborn_cycles(came, point)
    else:
        family, direction = (
            family.doubled() if point.kind == "flip" else family,
            way_out(came, point),
        )
    if point.kind == "branch":
        u, direction = way_to_extinction(came, point) or (u, direction)
    curve = Curve(family, came.bounds, near)

    def first_place(direction: np.ndarray) -> Place:
        for length in _FIRST_STEPS:
            node, converged = curve.corrected(u + length * direction, direction / scale**2, near)
            away = node.u - u
            tangent = curve.tangent(node, away) if converged else None
            if tangent is not None and np.linalg.norm(away / scale) < 0.02:
                curve.note(node)
                return Place(node, tangent)
        raise SolveError(
            f"No branch was found to leave the {point.kind} at {u[-1]:.8g}. It may be "
            "degenerate there. Start continuation on the other branch, with settle=False."
        )

    sides = [-1, 1] if point.kind == "branch" else [1]
    return _branch(curve, [first_place(side * direction) for side in sides], point, progress)
