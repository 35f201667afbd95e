"""A bifurcation, followed through a second parameter by pseudo-arclength."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from impulsive._core.arrays import PyTree, brief, summary
from impulsive._core.failures import SolveError
from impulsive._core.progress import progress_bar
from impulsive._core.tables import state_columns, table
from impulsive._longrun.branches.critical import Critical, Equations, Lost
from impulsive._longrun.branches.curve import Curve, passes, room_for, width_at
from impulsive._longrun.branches.points import Located

_FIRST, _LONGEST, _SHORTEST = 2e-3, 0.01, 1e-8  # steps, as shares of the scale
_MOST_POINTS, _ITERATIONS = 20_000, 8
_TURN = 0.15  # radians in a step
_CONVERGED = 1e-8  # Newton's last step; or a hundred times that, if the solver's error stalls it
_GONE, _ENDLESS = 1e-7, 1e12  # of the state's scale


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


class _Point(NamedTuple):
    z: np.ndarray
    tangent: np.ndarray
    equations: Equations


def boundary_of(
    curve: Curve, point: Located, name: str, bounds: tuple[float, float], progress: bool | None
) -> Boundary:
    near, is_of_cycles = point.before.node, point.kind == "hopf" and curve.family.is_orbit
    family = (curve.at_rest if is_of_cycles else curve.family).with_also(name)
    limits = np.array([curve.bounds, bounds])
    scale = np.append(curve.scale(near)[:-1], limits[:, 1] - limits[:, 0])
    way = _Way(Critical(family, point.kind, scale, float(near.lap.pace)), limits / scale[-2:, None])
    z = np.append(point.u, family.setting.system.params[name]) / scale
    refusal = f"The {point.kind} at {family.name} = {point.u[-1]:.8g} cannot be followed in {name}"
    remedy = f"Try from another value of {name}, or another parameter."
    try:
        first = way.first(z, near.lap)
    except (Lost, np.linalg.LinAlgError) as error:
        raise SolveError(f"{refusal}: {error}. {remedy}") from None
    walks, ends = [[first._replace(tangent=-first.tangent)], [first]], ["it was interrupted"] * 2
    with progress_bar(progress, 1, "boundary") as show:
        seen = [z[way.size + 1]] * 2

        def note(z: np.ndarray) -> None:
            seen[:] = min(*seen, z[way.size + 1]), max(*seen, z[way.size + 1])
            show(seen[1] - seen[0], f"{name} = {z[way.size + 1] * scale[-1]:.6g}")

        try:
            ends[1] = way.walk(walks[1], note)
            ends[0] = (
                "" if walks[1][-1] is first and len(walks[1]) > 1 else way.walk(walks[0], note)
            )
        except KeyboardInterrupt:
            pass
    us = np.array([own.z[: len(scale)] for own in [*walks[0][:0:-1], *walks[1]]]) * scale
    reasons = [end for end in ends if end and not end.startswith(("it reaches", "it was"))]
    if reasons and (np.ptp(us / scale, axis=0) < 1e-6).all():
        raise SolveError(f"{refusal}: {reasons[0]}. {remedy}")
    us[:, -2:] = us[:, -2:].clip(*limits.T)
    where = lambda u: f"{family.name} = {u[-2]:.8g}, {name} = {u[-1]:.8g}"
    message = " ".join(
        f"At {where(u)} {end}." for u, end in zip(us[[0, -1]], ends, strict=True) if end
    )
    values = dict(zip(family.names, us[:, -2:].T, strict=True))
    return Boundary(point.kind, values, family.setting.layout.unflatten(us[:, :-2]), message)


class _Way:
    def __init__(self, critical: Critical, limits: np.ndarray) -> None:
        self._critical, self._limits, self.size = critical, limits, critical.size
        self._accuracy = max(_CONVERGED, 1e2 * np.finfo(critical.scale.dtype).eps)

    def first(self, z: np.ndarray, lap: Any) -> _Point:
        critical, size = self._critical, self.size
        if critical.kind == "branch":
            z = np.append(np.where((np.abs(z) < _GONE) & (np.arange(len(z)) < size), 0, z), 0)
        near = critical.at(z, Equations(z, z, lap, critical.first_guide(z)))
        tangent = np.linalg.svd(near.slopes)[2][-1]
        tangent *= 1 if tangent[size + 1] >= 0 else -1
        is_across = abs(tangent[size + 1]) > 1e-3
        normal = np.eye(len(z))[size + 1] if is_across else tangent
        return self._corrected(z, normal, _Point(z, tangent, near))

    def walk(self, points: list[_Point], show: Callable[[np.ndarray], None]) -> str:
        """Add points for as long as it can, and say why it ended."""
        length, first = _FIRST, points[0]
        while len(points) < _MOST_POINTS:
            here = points[-1]
            if end := self._bound_reached(here):
                return end
            try:
                there = self._step(points[-2:], length)
            except (Lost, np.linalg.LinAlgError) as error:
                if length <= _SHORTEST:
                    return str(error) if isinstance(error, Lost) else "its equations are singular"
                length /= 3
                continue
            if len(points) > 4 and passes(there.z - here.z, first.z - here.z, first.tangent, _TURN):
                points.append(first)
                return "it closes on itself"
            points.append(there)
            show(there.z)
            if np.abs(there.z).max() > _ENDLESS:
                return "the state grows without bound"
            length = min(1.5 * length, _LONGEST * room_for(there.tangent / self._units(there.z)))
        return f"it has {_MOST_POINTS:,} points, the limit"

    def _units(self, z: np.ndarray) -> np.ndarray:
        """What a step is measured in. A state that has outgrown its scale goes by its own size."""
        widths = [
            width_at(own, value) for own, value in zip(self._limits, z[self.size :], strict=False)
        ]
        return np.concatenate(
            [np.abs(z[: self.size]).clip(1), widths, np.ones(len(z) - self.size - 2)]
        )

    def _bound_reached(self, point: _Point) -> str:
        # At an open end of a parameter's range, such as a period of 0, nothing can be solved.
        near = 9 * _SHORTEST * self._units(point.z)
        for i, name in enumerate(self._critical.family.names):
            value, heading = point.z[self.size + i], point.tangent[self.size + i]
            for sign, bound, side in zip((-1, 1), self._limits[i], ("lower", "upper"), strict=True):
                if sign * heading > 1e-9 and sign * (value - bound) >= -near[self.size + i]:
                    return f"it reaches the {side} bound of {name}"
        return ""

    def _step(self, latest: list[_Point], length: float) -> _Point:
        before, here, units = latest[0], latest[-1], self._units(latest[-1].z)
        unit = lambda vector: vector / np.linalg.norm(vector / units)
        direction, gone = unit(here.tangent), np.linalg.norm((here.z - before.z) / units)
        bend = (direction - unit(before.tangent)) / gone if gone else 0
        guess, normal = here.z + length * direction + length**2 / 2 * bend, direction / units**2
        for i, limits in enumerate(self._limits, self.size):
            if (bound := guess[i].clip(*limits)) != guess[i] and abs(direction[i]) > 1e-9:
                guess = here.z + (guess - here.z) * (bound - here.z[i]) / (guess[i] - here.z[i])
                guess[i], normal = bound, np.eye(len(guess))[i]
        there = self._corrected(guess, normal, here)
        miss = np.linalg.norm((there.z - guess) / units) - 1e2 * self._accuracy
        if (
            miss > _TURN * length
            or np.linalg.norm((unit(there.tangent) - direction) / units) > _TURN
        ):
            raise Lost("it turns too sharply to follow, as at a corner or where it meets another")
        return there

    def _corrected(self, z: np.ndarray, normal: np.ndarray, near: _Point) -> _Point:
        """The point in the plane through `z` with that normal."""
        size, steep, last = self.size, None, np.inf
        for _ in range(_ITERATIONS):
            found = self._critical.at(z, near.equations, steep)
            steep, ends = steep or found, np.eye(len(z))[-1]
            right = np.column_stack([np.append(-found.values, 0), ends])
            step, tangent = np.linalg.solve(np.vstack([found.slopes, normal]), right).T
            # What is exactly absent stays so.
            absent = np.pad((z[:size] == 0) & (found.lap.y == 0), (0, len(z) - size))
            absent &= np.abs(tangent) <= 1e-5 * np.abs(tangent).max()
            step, tangent = np.where(absent, 0, step), np.where(absent, 0, tangent)
            length, z = np.abs(step / self._units(z)).max(), z + step
            if length <= self._accuracy or last / 4 < length <= 1e2 * self._accuracy:
                break
            if not length < last:
                raise Lost("Newton's method fails: the point ends, or is not isolated")
            last, z[size : size + 2] = length, z[size : size + 2].clip(*self._limits.T)
        else:
            raise Lost("Newton's method fails: the point ends, or is not isolated")
        if len(z) > size + 2 and abs(z[-1]) > self._accuracy:
            raise Lost("the branches no longer cross, for this parameter pulls them apart")
        tangent *= np.sign(tangent @ (near.tangent / self._units(z) ** 2))
        return _Point(z, tangent / np.linalg.norm(tangent), found)
