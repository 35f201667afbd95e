"""The free parameters as one vector in a unit box, whatever their units and shapes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from impulsive._core.arrays import Array, is_numeric, is_traced, refuse_dates
from impulsive._core.state import Layout, flatten_state
from impulsive._core.system import System, check_names

# Positive bounds this far apart are searched on a log scale.
_WIDE = 50
_ON_BOUND = 1e-9
_FEW = 8  # dimensions; in more, points in a Latin hypercube spread better than in a lattice


class Free(NamedTuple):
    """The free parameters, as parts of one vector."""

    names: tuple[str, ...]
    layouts: tuple[Layout, ...]

    def named(self, vector: Array) -> dict[str, Any]:
        """The last axis of `vector`, split by parameter and shaped as each is."""
        edges = np.cumsum([0, *(layout.size for layout in self.layouts)])
        parts = zip(self.names, self.layouts, edges, edges[1:], strict=False)
        return {name: layout.unflatten(vector[..., low:high]) for name, layout, low, high in parts}


class Box:
    """Coordinates z for the parameters named in `bounds`.

    Between two finite bounds z runs from 0 to 1. An unbounded parameter is divided by its start.
    """

    def __init__(self, system: System, bounds: Mapping[str, Any]) -> None:
        if not isinstance(bounds, Mapping) or not bounds:
            raise ValueError(
                f'bounds must name the free parameters, as in {{"E": (0, 1)}}, not {bounds!r}.'
            )
        if is_traced((system, dict(bounds))):
            raise TypeError("The search runs on SciPy, so it cannot be under jit, vmap or grad.")
        check_names(system, bounds)
        columns, layouts = [], []
        for name, pair in bounds.items():
            if not all(map(is_numeric, jax.tree.leaves(system.params[name]))):
                raise ValueError(f"The parameter {name!r} is not a number, so it cannot be free.")
            start, layout = flatten_state(system.params[name])
            layouts.append(layout)
            columns.append((start, *_ends(name, pair, layout.shapes, len(start))))
        self.system, self.free = system, Free(tuple(bounds), tuple(layouts))
        start, self.low, self.high = (
            np.concatenate(c, dtype=float) for c in zip(*columns, strict=True)
        )
        self.owners = np.repeat(np.arange(len(columns)), [len(column[0]) for column in columns])
        start = np.clip(start, self.low, self.high)

        finite = np.isfinite(self.low) & np.isfinite(self.high)
        self.is_log = finite & (self.low > 0) & (self.high >= _WIDE * self.low)
        low, high, start = (self._warp(x) for x in (self.low, self.high, start))
        self.origin = np.where(finite, low, start)
        self.width = np.where(finite, high - low, np.abs(start))
        self.width = np.where(self.width > 0, self.width, 1)
        self.z_low, self.z_high, self.z_start = (
            (x - self.origin) / self.width for x in (low, high, start)
        )
        self._check_allowed()

    def __len__(self) -> int:
        return len(self.low)

    def values(self, z: np.ndarray) -> np.ndarray:
        """The parameters at `z`, as one vector. A bound is met exactly, not to rounding."""
        x = self.origin + self.width * z
        np.exp(x, out=x, where=self.is_log)
        return np.where(z <= self.z_low, self.low, np.where(z >= self.z_high, self.high, x))

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """How fast each parameter changes with its coordinate."""
        return self.width * np.where(self.is_log, self.values(z), 1)

    def system_with(self, values: Array) -> System:
        return self.system.replace(**self.free.named(values))

    def snapped(self, z: np.ndarray, within: float = _ON_BOUND) -> np.ndarray:
        z = np.where(z <= self.z_low + within, self.z_low, z)
        return np.where(z >= self.z_high - within, self.z_high, z)

    def active(self, z: np.ndarray) -> dict[str, Any]:
        """For each parameter at a bound, "lower" or "upper"; for an array, one for each entry."""
        sides = np.where(z <= self.z_low, "lower", np.where(z >= self.z_high, "upper", ""))
        plain = lambda side: str(side) if np.ndim(side) == 0 else side
        return {
            name: jax.tree.map(plain, side)
            for i, (name, side) in enumerate(self.free.named(sides).items())
            if (sides[self.owners == i] != "").any()
        }

    def samples(self, count: int, seed: int) -> np.ndarray:
        """Well-spread points. In half of them an array's entries are level, as in simple plans."""
        random, size = np.random.default_rng(seed), len(self)
        if size <= _FEW:
            # Roberts's sequence. Importing SciPy's Sobol' points would take half a second.
            root = np.roots([1, *[0] * (size - 1), -1, -1]).real.max()
            unit = (
                random.random(size) + np.outer(np.arange(count), root ** -np.arange(1.0, size + 1))
            ) % 1
        else:
            unit = (
                random.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
                + random.random((count, size))
            ) / count
        unit[::2] = unit[::2][:, np.searchsorted(self.owners, self.owners)]
        low, high = self.sampled
        return low + unit * (high - low)

    @property
    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, with finite stand-ins for open ones."""
        low = np.where(np.isfinite(self.z_low), self.z_low, np.minimum(self.z_high, 0) - 3)
        return low, np.where(np.isfinite(self.z_high), self.z_high, np.maximum(self.z_low, 0) + 3)

    def clipped(self, z: np.ndarray) -> np.ndarray:
        return np.clip(z, self.z_low, self.z_high)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return (self._warp(np.clip(values, self.low, self.high)) - self.origin) / self.width

    def _warp(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.is_log, np.log(np.where(self.is_log, x, 1)), x)

    def _check_allowed(self) -> None:
        """Let the system refuse bounds that enclose impossible values; their ends may be open."""
        inset = 1e-9 * np.minimum(self.z_high - self.z_low, 1)
        for z in (self.z_low + inset, self.z_high - inset):
            self.system_with(self.values(np.where(np.isfinite(z), z, self.z_start)))


def describe_active(active: dict[str, Any]) -> str:
    def sentence(name: str, side: Any) -> str:
        if isinstance(side, str):
            return f" {name} is at its {side} bound."
        entries = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(side)])
        return f" {name} is at a bound in {(entries != '').sum()} of {len(entries)} entries."

    return "".join(sentence(name, side) for name, side in active.items())


def _ends(name: str, pair: Any, shapes: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    shape = shapes[0] if len(shapes) == 1 else (size,)
    refuse_dates(pair, f"The bounds of {name!r}")
    try:
        low, high = (
            np.broadcast_to(np.asarray(sign * np.inf if end is None else end, float), shape).ravel()
            for sign, end in zip((-1, 1), pair, strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"The bounds of {name!r} must be (low, high), each a number or an array of shape "
            f"{shape}, not {pair!r}."
        ) from None
    if not (low <= high).all():
        raise ValueError(f"The bounds of {name!r} must have low <= high, but they are {pair!r}.")
    return low, high
