"""The family of a large state, or of orbits with lags: Newton-Krylov on the bordered system.

A past takes no part in the geometry of a branch. Each node carries its own, on its own mesh, and
Newton's method corrects that along with the state.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.status import Status
from impulsive._integrate import SHARES
from impulsive._linear import krylov
from impulsive._longrun.branches.family import Family, Node, Prepared, Setting, SystemAt
from impulsive._longrun.linear.arnoldi import ROUGH_RTOL
from impulsive._longrun.linear.choice import choice_for
from impulsive._longrun.maps.delay import ROWS_A_PIECE, Mesh, Past
from impulsive._longrun.search.find import remeshed
from impulsive._longrun.spectra import ritz_pairs

_SHARE = 1e-5  # of its equations, that a linear solve may leave unmet
_GROWTH, _MOST_PIECES = 4, 2**14  # of a mesh that proves too short


class Vector(NamedTuple):
    """A map's argument, and what its products need."""

    x: Any
    mesh: Mesh | None = None
    totals: Any = None
    units: Any = None


@dataclass(eq=False)
class KrylovNode(Node):
    vector: Vector
    last_move: np.ndarray | None = (
        None  # of `x` and the parameter, from which to guess the next past
    )

    @cached_property
    def jacobian(self) -> np.ndarray:
        return Family.at(self.family, self.u, self).jacobian

    def allowed(self, scale: np.ndarray) -> np.ndarray:
        return np.append(self.tolerance, 0) + 10 * self.family.rtol * (
            np.abs(self.u) + 1e-3 * scale
        )

    @property
    def whole_residual(self) -> np.ndarray:
        return self.cycle.end - self.vector.x

    def solved(
        self, scale: np.ndarray, normal: np.ndarray, residual: np.ndarray, along: float
    ) -> Any:
        args = self.time_scale, self.vector, scale[-1], normal, residual, along
        move = self.family.compiled(_move, self.u, *args)
        if not np.isfinite(move).all():
            return None
        self.last_move = move
        return np.append(move[: len(self.residual)], move[-1])

    def guess_at(self, u: np.ndarray) -> Vector:
        """Along the last move, as far as `u` has gone along it."""
        x, size = self.vector.x, len(self.residual)
        if self.last_move is not None:
            move = np.append(self.last_move[:size], self.last_move[-1])
            weights = np.append(self.vector.units[:size], abs(self.u[-1]) or 1) ** -2.0
            x = x + self.last_move[:-1] * ((u - self.u) * weights @ move) / (
                move * weights @ move or 1
            )
        return Vector(np.append(u[:-1], x[size:]), self.vector.mesh)


@dataclass(frozen=True, eq=False)
class KrylovFamily(Family):
    @property
    def product_rtol(self) -> float:
        return max(min(1e3 * self.rtol, 1e-8), self.rtol)

    def noise(self, node: Node) -> float:
        return 10 * self.product_rtol if self.is_orbit else super().noise(node)

    def doubled(self) -> Family:
        return family_for(self.setting._replace(cycles=2 * self.setting.cycles), self.name)

    def at(self, u: np.ndarray, near: Any) -> KrylovNode:
        has_past = self.has_lags and self.is_orbit
        guess = near.guess_at(u) if has_past else Vector(u[:-1])
        return self.from_guess(u, getattr(near, "time_scale", near), guess)

    def from_guess(self, u: np.ndarray, time_scale: float, guess: Vector) -> KrylovNode:
        cycle, notes, vector = self.compiled(_visit, u, time_scale, guess)
        if cycle.verdict.status == Status.PAST_TOO_LONG and len(guess.mesh.breaks) < _MOST_PIECES:  # type: ignore[union-attr]
            return self.from_guess(u, time_scale, _with_more_pieces(guess, len(u) - 1))
        y = u[:-1]
        residual, tolerance = cycle.end[: len(y)] - y, self.tolerance(y, cycle, 1.0)
        return KrylovNode(self, u, cycle, residual, tolerance, y[None], notes, vector)

    def spectrum(self, node: Any, most: int | None = None) -> Any:
        """With `most`, it is None if more multipliers than that are not 0."""
        if not self.is_orbit:
            return super().spectrum(node)
        size, mesh, count = len(node.residual), node.vector.mesh, self.setting.leading
        product = partial(self.compiled, _product, node.u, node.time_scale, node.vector)
        cycles = 0.0 if mesh is None else float(-mesh.edges[0] / node.cycle.duration)
        found = ritz_pairs(product, size, mesh, cycles, self.product_rtol, count, most)
        return None if found is None else found.values[: count or size - self.is_free]


def family_for(setting: Setting, name: str) -> Family:
    family = Family.of(setting, name)
    has_past = family.has_lags and family.is_orbit
    is_small = choice_for(setting.layout.size, False).has_whole_branches
    return family if is_small and not has_past else KrylovFamily.of(setting, name)


def _with_more_pieces(vector: Vector, size: int) -> Vector:
    assert vector.mesh is not None
    (edges, breaks, counts), x = vector.mesh, vector.x
    more = (_GROWTH - 1) * len(breaks)
    samples, shifts = x[: -len(breaks)], x[-len(breaks) :]
    x = np.append(np.pad(samples, (0, more * len(SHARES) * size)), np.pad(shifts, (0, more)))
    return Vector(
        x, Mesh._make([np.pad(edges, (0, more)), np.pad(breaks, ((0, more), (0, 0))), counts])
    )


def _prepared(
    family: Family, system_at: SystemAt, u: Array, time_scale: Array, mesh: Mesh | None
) -> Prepared:
    prepared = family.map_of(system_at(u[-1:]), u[:-1], time_scale, is_dense=False)
    if mesh is None:
        return prepared
    map = prepared.map
    rows, inputs = ROWS_A_PIECE * len(mesh.breaks), map.inputs._replace(past=None)
    spec = map.spec._replace(model=map.spec.model.written.remembering(rows))
    first = replace(map, spec=spec, inputs=inputs, past=Past.unread(spec, inputs))
    return prepared._replace(map=first.on(mesh), first=first)


def _visit(family: Family, system_at: SystemAt, u: Array, time_scale: Array, guess: Vector) -> Any:
    prepared, (x, mesh, *_) = _prepared(family, system_at, u, time_scale, guess.mesh), guess
    map, way = prepared.map, None
    if mesh is not None:  # the parameter may have moved its discontinuities
        period = map.first_time_scale(x)
        way = remeshed(map, map.blank(x, period)._replace(duration=period))
        x, mesh = map.with_state(way.end, u[:-1]), way.mesh
        prepared = prepared._replace(map=map.on(mesh))
    totals = prepared.totals(x, time_scale)
    cycle, notes = prepared.cycle(x, time_scale, totals)
    if way is not None:
        cycle = cycle._replace(verdict=way.then(cycle).verdict)
    return (cycle, notes, Vector(x, mesh, totals, map.units(cycle, x))), cycle.verdict


def _move(
    family: Family,
    system_at: SystemAt,
    u: Array,
    time_scale: Array,
    vector: Vector,
    width: Array,
    normal: Array,
    residual: Array,
    along: Array,
) -> Any:
    """The move of `x` and the parameter that undoes `residual`, and goes `along` the normal."""

    def cycle_at(both: Array) -> Any:
        prepared = _prepared(family, system_at, u.at[-1].set(both[-1]), time_scale, vector.mesh)
        rough = prepared._replace(map=prepared.map.no_tighter_than(ROUGH_RTOL))
        return rough.cycle(both[:-1], time_scale, vector.totals)[0]

    both, hidden = jnp.append(vector.x, u[-1]), len(vector.x) + 1 - len(u)
    units = jnp.append(vector.units * len(both) ** 0.5, width)
    normal = units * jnp.concatenate([normal[:-1], jnp.zeros(hidden), normal[-1:]])
    size = krylov.length(normal) * jnp.where(normal[-1] < 0, -1, 1)

    def apply(v: Array) -> Array:
        image = jax.jvp(lambda both: cycle_at(both).end, (both,), (v * units,))[1] / units[:-1]
        return jnp.append(image, v[-1] - (normal * v).sum() / size)

    wanted = jnp.append(residual / units[:-1], along / size)
    return units * krylov.solved(apply, wanted, _SHARE), cycle_at(both).verdict


def _product(
    family: KrylovFamily, system_at: SystemAt, u: Array, time_scale: Array, vector: Vector, v: Array
) -> Any:
    prepared = _prepared(family, system_at, u, time_scale, vector.mesh)
    map = replace(prepared.map, totals=vector.totals).no_tighter_than(family.product_rtol)
    scales = vector.units * len(v) ** 0.5
    cycle, image = map.pushed(vector.x, time_scale, v * scales)
    return image / scales, cycle.verdict
