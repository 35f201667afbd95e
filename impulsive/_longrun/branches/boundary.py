"""A bifurcation, followed through a second parameter by pseudo-arclength."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from impulsive._core.arrays import PyTree, brief, summary
from impulsive._core.failures import SolveError
from impulsive._core.tables import state_columns, table
from impulsive._longrun.branches.critical import Critical
from impulsive._longrun.branches.curve import Curve, Place
from impulsive._longrun.branches.points import Located
from impulsive._longrun.branches.walk import walked

_GONE = 1e-7  # of the state's scale


@dataclass(frozen=True, eq=False, repr=False)
class Boundary:
    """The result of `Bifurcation.boundary`. Arrays have the points on their first axis, in order.

    Attributes
    ----------
    kind : {"fold", "flip", "torus", "hopf", "branch"}
    values : dict
        An array for the branch's parameter, and one for the second.
    ys : states
        The equilibrium, or the state at the start of the cycle.
    message : str
        Why each end is an end.
    """

    kind: str
    values: dict[str, np.ndarray]
    ys: PyTree
    message: str

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each point."""
        return table([*self.values.items(), *state_columns(self.ys)])

    def __repr__(self) -> str:
        spans = {name: f"{brief(x.min())} to {brief(x.max())}" for name, x in self.values.items()}
        count = len(next(iter(self.values.values())))
        return summary(f"Boundary of a {self.kind}, at {count} points: {self.message}", **spans)


def boundary_of(
    branch: Curve, point: Located, name: str, bounds: tuple[float, float], progress: bool | None
) -> Boundary:
    near, is_of_cycles = point.before.node, point.kind == "hopf" and branch.family.is_orbit
    family = (branch.at_rest if is_of_cycles else branch.family).with_also(name)
    scale = np.append(branch.scale(near)[:-1], [np.ptp(branch.bounds), np.ptp(bounds)])
    critical, y = Critical(family, point.kind, scale, near.time_scale), point.u[:-1]
    if point.kind == "branch":  # what dies out there is exactly absent, and the slack is 0
        y = np.append(np.where(np.abs(y) < _GONE * scale[:-2], 0, y), 0)
    node = critical.at(np.append(y, [point.u[-1], family.setting.system.params[name]]), near)
    curve = Curve(critical, [branch.bounds, bounds], node)

    def refusal(reason: str) -> SolveError:
        return SolveError(
            f"The {point.kind} at {family.name} = {point.u[-1]:.8g} cannot be followed in {name}: "
            f"{reason}. Try from another value of {name}, or another parameter."
        )

    if node.trouble:
        raise refusal(node.trouble)
    tangent = np.linalg.svd(node.jacobian * critical.scale)[2][-1]
    tangent *= 1 if tangent[-1] >= 0 else -1
    normal = np.eye(len(tangent))[-1] if tangent[-1] > 1e-3 else tangent
    first, converged = curve.corrected(node.u, normal / critical.scale, node)
    heading = curve.tangent(first, tangent * critical.scale) if converged else None
    if heading is None or first.trouble:
        raise refusal(first.trouble or "Newton's method fails: the point ends, or is not isolated")
    walks = walked(curve, [Place(first, -heading), Place(first, heading)], progress, "boundary")
    places = [*(walks[0].items[:0:-1] if len(walks) == 2 else []), *walks[-1].items]
    us = np.array([place.node.u for place in places if isinstance(place, Place)])
    reasons = [walk.end for walk in walks if not walk.end.startswith(("it reaches", "it was"))]
    if reasons and (np.ptp(us / critical.scale, axis=0) < 1e-6).all():
        raise refusal(reasons[0])
    where = lambda u: f"{family.name} = {u[-2]:.8g}, {name} = {u[-1]:.8g}"
    message = " ".join(f"At {where(walk.last.u)} {walk.end}." for walk in walks)
    values = dict(zip(family.names, us[:, -2:].T, strict=True))
    return Boundary(
        point.kind, values, family.setting.layout.unflatten(us[:, : critical.size]), message
    )
