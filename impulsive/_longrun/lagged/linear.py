"""A cycle on one grid, as a map of flat vectors: its fixed point, and its largest multipliers."""

import warnings
from functools import cached_property
from typing import Any

import jax
import numpy as np

from impulsive._core.arrays import Array
from impulsive._core.status import Status
from impulsive._integrate import SHARES, Dual, Inputs
from impulsive._longrun.lagged.laps import Grid, Laps, Point, Stopped
from impulsive._tracing.recall import ORDER

_NEWTON_STEPS, _MOST_PRODUCTS, _FOR_EACH_CYCLE = 25, 150, 2
_LOOKED_AT = 30  # bases; of longer ones only some are, for that costs more than their products
_GONE = 1e-5  # of a component's size before Newton's method
# In tolerances: the residual that is enough; that will do if it stops falling; and Arnoldi's.
_ENOUGH, _NOISY, _RESOLVED = 10, 1e3, 30
_SURE = 0.02  # of its distance from the unit circle: the largest multiplier is known well enough
_FEWEST = 10  # products; an outlier shows within so many


class Cycle:
    """Vectors hold the pieces that are in use, in units of each component's size."""

    def __init__(self, laps: Laps, grid: Grid, point: Point) -> None:
        self.laps, self.grid, self._like = laps, grid, point
        self._count, breaks = map(int, grid.counts)
        self._time_unit = max(laps.period, laps.reach)  # of a jump's time, as its rounding is
        self._jumps = np.flatnonzero(grid.breaks[:breaks, ORDER] == 0)
        sizes = np.maximum(abs(point.samples).max((0, 1)), abs(point.y))
        self.units = np.where(sizes > 0, sizes, sizes.max() or 1)
        self.x, self._still = self.flat(point), jax.tree.map(lambda _: None, laps.inputs)

    def flat(self, point: Point) -> Array:
        states = np.vstack([point.y, *point.samples[: self._count]]) / self.units
        return np.append(states, point.jumps[self._jumps] / self._time_unit)

    def point(self, x: Array) -> Point:
        point, states = Point(*map(np.zeros_like, self._like)), self._states(x) * self.units
        point.y[:], point.jumps[self._jumps] = states[0], x[states.size :] * self._time_unit
        point.samples[: self._count] = states[1:].reshape(self._count, len(SHARES), -1)
        return point

    def _states(self, x: Array) -> Array:
        return x[: len(x) - len(self._jumps)].reshape(-1, len(self.units))

    def _along(self, v: Array, inputs: Inputs | None = None) -> Any:
        return jax.tree.map(lambda x: x[None], (inputs or self._still, self.point(v)))

    def image(self, x: Array, v: Array, moved: Inputs | None = None) -> tuple[Array, Array, Dual]:
        """Where `x` goes; how that changes along `v`, and the inputs' `moved`; and the payoff."""
        size = abs(v).max() if moved is None and v.any() else 1.0  # for step control
        found = self.laps.lap(
            self.grid, Dual((self.laps.inputs, self.point(x)), self._along(v / size, moved))
        )
        change, paid = jax.tree.map(lambda own: size * own[0], found.slope)
        return self.flat(found.value[0]), self.flat(change), Dual(found.value[1], paid)

    def times(self, v: Array) -> Array:
        return self.image(self.x, v)[1]

    def mixed(self, v: Array, dx: Array, moved: Inputs) -> Array:
        """How `times(v)` changes as the point moves by `dx` and the inputs by `moved`."""
        size = abs(v).max() or 1.0
        inner = Dual((self.laps.inputs, self.point(self.x)), self._along(v / size))
        none = jax.tree.map(lambda _: None, inner.slope)
        found = self.laps.lap(self.grid, Dual(inner, Dual(self._along(dx, moved), none)))
        return size * self.flat(jax.tree.map(lambda own: own[0, 0], found.slope.slope[0]))

    def solved(self, b: Array, share: float) -> Array:
        """The x with x - times(x) = b. It is NaN if there is none."""
        if not b.any():
            return b
        for vectors, matrix in self._arnoldi(b):  # noqa: B007
            system, first = np.eye(*matrix.shape) - matrix, np.eye(1, len(matrix))[0]
            weights = np.linalg.lstsq(system, first, rcond=None)[0]
            if (miss := np.linalg.norm(system @ weights - first)) <= share:
                break
        return (
            np.linalg.norm(b)
            * weights
            @ vectors
            * (1 if miss <= max(1e3 * share, 1e-6) else np.nan)
        )

    def _arnoldi(self, start: Array) -> Any:
        """Ever longer bases, until the next vector would be the solver's error.

        A lag of many cycles puts as many multipliers round a circle, and each takes a product.
        """
        vectors, matrix = start[None] / np.linalg.norm(start), np.zeros((1, 0))
        most = _MOST_PRODUCTS + _FOR_EACH_CYCLE * (self.laps.covering - 1)
        for count in range(1, most + 1):
            image, matrix = self.times(vectors[-1]), np.pad(matrix, ((0, 1), (0, 1)))
            for _ in range(2):
                matrix[:-1, -1] += (weights := vectors @ image)
                image = image - weights @ vectors
            matrix[-1, -1] = np.linalg.norm(image)
            is_last = count in (most, len(start))
            is_last |= not matrix[-1, -1] > self.laps.rtol * abs(matrix).max()
            if is_last or count % (1 + count // _LOOKED_AT) == 0:
                yield vectors, matrix
            if is_last:
                return
            vectors = np.vstack([vectors, image / matrix[-1, -1]])

    def fixed(self) -> float | None:
        """Move to the fixed point. Returns the first residual, in tolerances; or None."""
        residual = lambda x: self.image(x, self._smooth())[0] - x
        left, start, rtol = residual(self.x), self.x, self.laps.rtol
        first = abs(left).max() / rtol
        for _ in range(_NEWTON_STEPS):
            if (size := abs(left).max()) <= _ENOUGH * rtol:
                break
            step = self.solved(left, float(np.clip(rtol / size, 1e-6, 1e-2)))
            for share in 0.5 ** np.arange(6 * np.isfinite(step).all()):
                if np.linalg.norm(new := self._unless_it_stops(residual, self.x + share * step)) < (
                    1 - share / 4
                ) * np.linalg.norm(left):
                    self.x, left = self.x + share * step, new
                    break
            else:
                break
        is_gone = abs(self._states(self.x)).max(0) <= _GONE * abs(self._states(start)).max(0)
        self._states(self.x)[:, is_gone] = 0
        return first if abs(left).max() <= _NOISY * rtol else None

    @staticmethod
    def _unless_it_stops(residual: Any, x: Array) -> Array:
        try:
            return residual(x)
        except Stopped as stop:
            if stop.verdict.status in (Status.STIFF, Status.PAST_TOO_LONG):
                raise
            return np.inf

    def _smooth(self) -> Array:
        """A disturbance with a share of every mode. A rough one would cost many steps."""
        edges, random = self.grid.edges[: self._count + 1], np.random.default_rng(0)
        times = np.append(0, edges[:-1, None] + np.diff(edges)[:, None] * SHARES) / edges[0]
        states = np.cos(np.outer(times, np.arange(4))) @ random.normal(size=(4, len(self.units)))
        states[0] += random.normal(size=len(self.units))
        return np.append(states / abs(states).max(), np.zeros(len(self._jumps)))

    @cached_property
    def is_stable(self) -> bool:
        """Once it is `fixed`. This needs far fewer products than crowded multipliers do."""
        radius = np.inf
        for _, matrix in self._arnoldi(self._smooth()):
            values, weights = np.linalg.eig(matrix[:-1])
            before, radius = radius, abs(values[largest := abs(values).argmax()])
            doubt = abs(matrix[-1, -1] * weights[-1, largest]) + abs(radius - before)
            if len(values) >= _FEWEST and doubt <= _SURE * abs(radius - 1):
                break
        if doubt > max(abs(radius - 1), _NOISY * self.laps.rtol) and len(values) >= _MOST_PRODUCTS:
            warnings.warn(
                f"Whether the orbit is stable is in doubt. Its largest multiplier is {radius:.6g}, "
                f"but others lie so close that this is good only to about {doubt:.0e}. Follow a "
                "small disturbance with solve.",
                stacklevel=2,
            )
        return bool(radius < 1)

    def multipliers(self, count: int, start: Array = None) -> tuple[Array, Array, Array]:
        """The largest, their vectors as rows, and the share of each in `start`."""
        start = self._smooth() if start is None else start
        for vectors, matrix in self._arnoldi(start):  # noqa: B007
            values, weights = np.linalg.eig(matrix[:-1])
            order = np.lexsort((-values.imag, -abs(values)))
            misses = abs(matrix[-1, -1] * weights[-1, order[:count]])
            allowed = _RESOLVED * self.laps.rtol * abs(values).max()
            if len(values) > count and misses.max() <= allowed:
                break
        shares = np.linalg.norm(start) * np.linalg.pinv(weights)[:, 0]
        kept, padding = order[:count], (0, max(count - len(order), 0))
        is_sharp = misses <= 1e4 * allowed
        if not is_sharp.all():
            warnings.warn(
                "The largest multipliers lie too close together to be told apart. They are good "
                f"to about {misses.max():.0e}, and their derivatives are NaN.",
                stacklevel=2,
            )
        own = np.where(is_sharp[:, None], weights[:, kept].T @ vectors, np.nan)
        return (
            np.pad(values[kept] + 0j, padding),
            np.pad(own + 0j, (padding, (0, 0))),
            np.pad(shares[kept] + 0j, padding),
        )

    def shift(self, moved: Inputs) -> Array:
        """Of the fixed point, for this change of the inputs."""
        return self.solved(self.image(self.x, 0 * self.x, moved)[1], 10 * self.laps.rtol)

    def multipliers_change(self, count: int, moved: Inputs) -> Array:
        """Each is the share of its own vector in that vector's change: no transpose is needed."""
        (values, vectors, _), dx, changes = (
            self.multipliers(count),
            self.shift(moved),
            np.zeros(count, complex),
        )
        for i, (value, vector) in enumerate(zip(values, vectors, strict=True)):
            if i and value.imag < 0:
                changes[i] = changes[i - 1].conj()
                continue
            if np.isnan(vector).any():
                changes[i] = np.nan
                continue
            for unit, own in ((1, vector.real), (1j, vector.imag))[
                : (1 + bool(value.imag)) * bool(value)
            ]:
                change = self.mixed(own, dx, moved)
                # With the vector itself mixed in, it is surely found again.
                size = 2 * np.linalg.norm(change) / np.linalg.norm(vector) or 1.0
                found, again, shares = self.multipliers(
                    min(i + 2, count + 1), change + size * vector.real
                )
                nearest = np.nanargmin(np.append(abs(found - value), np.inf)) % len(found)
                share = shares[nearest] * np.vdot(vector, again[nearest]) / np.vdot(vector, vector)
                changes[i] += unit * (share - size / (1 + bool(value.imag)))
        return changes
