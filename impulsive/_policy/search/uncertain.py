"""The best parameters for a function of random runs.

Every point sees the same draws, so the sample is a fixed function, but one with small steps. A
polynomial is fitted to it in a window, which narrows until what is left unfitted is only that
roughness. The result is then judged on other draws.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import numpy as np

from impulsive._core.failures import searching
from impulsive._integrate import BiasedDerivativeError
from impulsive._policy.box import Box
from impulsive._policy.ensembles.job import RESAMPLING, salted
from impulsive._policy.objective import Evaluator, Function
from impulsive._policy.search.rows import FEW, Rows

_FITTED = 4  # parameters; with more, a gradient is used if there is one
_PER_TERM = 2.5  # points in a window
_ROUNDS, _NARROWEST = 40, 1e-4
_SMOOTH = 4  # halving the window cuts a smooth misfit by more than this, and roughness by under 2
_NOISE_SAMPLES, _JUDGING_SAMPLES = 5, 16
_RESAMPLES = 48  # which give a spread to a tenth


class Found(NamedTuple):
    z: np.ndarray
    seen: np.ndarray  # the objective and the constraints, on the search's draws
    fresh: np.ndarray  # their means on other draws,
    errors: np.ndarray  # and the standard errors of those
    trouble: str | None
    inequalities: int


class Sampler:
    """The objective, turned so that lower is better, and then the constraints."""

    def __init__(
        self, sign: int, box: Box, objective: Function, constraints: Any, equalities: Any
    ) -> None:
        rows = Rows(box.free, objective, constraints, equalities)

        def with_salt(system: Any, values: Any, salt: Any) -> Any:
            with salted(salt):
                return rows(system, values)

        self.sign, self.box, self._rows = sign, box, with_salt
        self._example = box.system, box.values(box.z_start), np.uint32(0)
        with searching(box.free.names) as search:
            self._values = Evaluator(lambda *given: with_salt(*given)[1], *self._example)
        self.has_draws = any(ensemble.has_draws for ensemble in search.ensembles)
        self.inequalities = sum(rows.sizes[1 : 1 + len(constraints)])
        self.equalities = sum(rows.sizes[1 + len(constraints) :])
        self.shapes = rows.shapes[1:]
        self.scale: Any = 1.0
        self.was_refused = False  # a derivative, at a point that has a value

    def __call__(self, zs: Any, salt: int = 0) -> np.ndarray:
        found = np.array([self._values(self.box.values(z), salt) for z in zs], float)
        found[:, 0] *= self.sign
        return np.where(np.isfinite(found).all(1, keepdims=True), found, np.nan)

    def again(self, z: np.ndarray, salts: range) -> np.ndarray:
        return np.vstack([self([z], salt) for salt in salts])

    def spread_over_draws(self, z: np.ndarray) -> np.ndarray:
        """Between ensembles whose parameters are drawn anew too, by Efron's bootstrap."""
        return self.again(z, range(RESAMPLING, RESAMPLING + _RESAMPLES)).std(0, ddof=1)

    def with_slopes(self) -> Callable[[np.ndarray], Any] | None:
        def both(system: Any, values: Any, salt: Any) -> Any:
            jacobian = jax.jacfwd if len(values) <= FEW else jax.jacrev
            slopes, (found, needs) = jacobian(self._rows, 1, has_aux=True)(system, values, salt)
            return (found, slopes), needs

        try:
            evaluator = Evaluator(both, *self._example)
        except BiasedDerivativeError:
            return None

        def at(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found, slopes = evaluator(self.box.values(z), 0)
            if not (self.was_refused or (np.isfinite(slopes).all() and np.isfinite(found).all())):
                self.was_refused = bool(np.isfinite(self([z])).all())
            signs = np.where(np.arange(len(found)), 1, self.sign) / self.scale
            return found * signs, slopes * self.box.slopes(z) * signs[:, None]

        return at

    def best_of(self, rows: np.ndarray) -> int:
        violations = np.maximum(-(rows / self.scale)[:, 1:], 0).sum(1)
        return int(np.lexsort((rows[:, 0], np.nan_to_num(violations, nan=np.inf)))[0])


def search(sample: Sampler, starts: int, show: Callable[..., None]) -> Found:
    box = sample.box
    zs = np.vstack([box.z_start, box.samples(min(12 * len(box), 64) * (starts > 1), 0)])
    rows, trouble = sample(zs), None
    z, usable = zs[0], rows[~np.isnan(rows[:, 0])]
    if not len(usable):
        return Found(z, rows[0], rows[0], rows[0], "failed", sample.inequalities)
    sizes = usable.std(0) if len(usable) > 1 else np.abs(usable[0])
    sample.scale, z = np.where(sizes > 0, sizes, 1), zs[sample.best_of(rows)]
    if len(usable) > 1 and not sizes.any():
        trouble = "flat"
    else:
        with_slopes = sample.with_slopes() if len(box) > _FITTED else None
        if with_slopes:
            z = _descended(sample, with_slopes, z, (box.z_low, box.z_high), show)
        if not with_slopes or sample.was_refused:
            z, trouble = _by_windows(sample, z, show)
    z = box.snapped(z)
    seen, fresh = sample([z])[0], sample.again(z, range(100, 100 + _JUDGING_SAMPLES))
    spread = fresh.std(0, ddof=1)
    if (seen[1:] < -spread[1:] - 1e-6 * sample.scale[1:]).any():
        trouble = "infeasible"
    errors = spread / math.sqrt(len(fresh))
    if sample.has_draws:  # new runs do not make the sample of parameters any larger
        errors = np.sqrt(errors**2 + np.maximum(sample.spread_over_draws(z) ** 2 - spread**2, 0))
    return Found(z, seen, fresh.mean(0), errors, trouble, sample.inequalities)


class _Surface:
    """Polynomials through the rows in a window: cubic in few parameters, and simpler in many."""

    def __init__(self, sample: Sampler, centre: np.ndarray, radius: float, seed: int) -> None:
        box, size = sample.box, len(centre)
        self.low = np.maximum(np.minimum(centre - radius, box.z_high - 2 * radius), box.z_low)
        self.high, self._radius = np.minimum(self.low + 2 * radius, box.z_high), radius
        terms = [
            combinations_with_replacement(range(size), k) for k in range(4 if size <= 3 else 3)
        ]
        kept = [own for each in terms for own in each if size <= FEW or len(set(own)) < 2]
        self._powers = np.array([np.bincount(np.array(own, int), minlength=size) for own in kept])
        count, random = int(_PER_TERM * len(kept)) + 2, np.random.default_rng(seed)
        # A Latin hypercube, denser towards the edges, where a polynomial is least sure.
        turns = random.permuted(np.tile(np.linspace(0, np.pi, count), (size, 1)), axis=1).T
        self.zs = self.low + (self.high - self.low) * (1 - np.cos(turns)) / 2
        self.rows = sample(self.zs)
        is_fine = ~np.isnan(self.rows[:, 0])
        self.is_whole, basis = bool(is_fine.all()), self._basis(self.zs[is_fine])
        scaled = self.rows[is_fine] / sample.scale
        self._weights = np.linalg.lstsq(basis, scaled, rcond=1e-9)[0]
        self.misfit = np.sqrt(((basis @ self._weights - scaled) ** 2).sum(0) / (count - len(kept)))
        self.shift = np.zeros(len(self.misfit))

    def _basis(self, zs: np.ndarray) -> np.ndarray:
        unit = (zs - (self.low + self.high) / 2) / self._radius
        return (unit[..., None, :] ** self._powers).prod(-1)

    def __call__(self, zs: np.ndarray) -> np.ndarray:
        return self._basis(zs) @ self._weights + self.shift

    def best(self, sample: Sampler) -> np.ndarray:
        def at(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # by the complex step
            return self(z), self(z + 1e-20j * np.eye(len(z))).imag.T / 1e-20

        shares = np.random.default_rng(0).random((256, len(self.low)))
        zs = np.vstack([self.zs, self.low + (self.high - self.low) * shares])
        first = zs[sample.best_of(self(zs) * sample.scale)]
        return _descended(sample, at, first, (self.low, self.high), lambda *_: None)


def _by_windows(
    sample: Sampler, z: np.ndarray, show: Callable[..., None]
) -> tuple[np.ndarray, str | None]:
    box, radius, wider = sample.box, 0.25, None
    for turn in range(_ROUNDS):
        show(1 - 0.8**turn)
        surface, centre = _Surface(sample, z, radius, turn), z
        if not surface.is_whole:  # a polynomial would know nothing of where the solves fail
            zs, rows = np.vstack([z, surface.zs]), np.vstack([sample([z]), surface.rows])
            z, radius, wider = zs[sample.best_of(rows)], radius / 2, None
            if radius < _NARROWEST:
                return z, None
            continue
        z, near = surface.best(sample), 1e-6 * radius
        is_out = ((z < surface.low + near) & (surface.low > box.z_low)).any()
        is_out |= ((z > surface.high - near) & (surface.high < box.z_high)).any()
        now, before = surface(z), surface(centre)
        gains = np.append(before[0] - now[0], np.minimum(now, 0)[1:] - np.minimum(before, 0)[1:])
        if is_out and (gains > 3 * surface.misfit).any():
            radius, wider = radius * (1 if np.isfinite([box.z_low, box.z_high]).all() else 2), None
            continue
        matters = np.append(True, now[1:] < 3 * surface.misfit[1:] + 1e-9)
        if wider is not None:
            gain = (wider[0].misfit + 1e-12) / (surface.misfit + 1e-12)
            if (gain < _SMOOTH)[matters].all():
                noise = np.nan_to_num(sample.again(z, range(1, 1 + _NOISE_SAMPLES)).std(0, ddof=1))
                if (surface.misfit <= noise / sample.scale + 1e-10)[matters].all():
                    last = (surface, z) if (gain > 2)[matters].any() else wider
                    return _made_feasible(sample, *last), None
        if radius < _NARROWEST:
            return _made_feasible(sample, surface, z), None
        radius, wider = radius / 2, (surface, z)
    return z, "unfinished"


def _made_feasible(sample: Sampler, surface: _Surface, z: np.ndarray) -> np.ndarray:
    """The constraints are to hold on the search's own draws, and not only on their polynomials."""
    rows = slice(1, 1 + sample.inequalities)
    for _ in range(6 * bool(sample.inequalities)):
        shortfall = np.minimum(sample([z])[0] / sample.scale, 0)[rows]
        if not (shortfall < 0).any():
            break
        surface.shift[rows] += np.where(
            shortfall < 0, shortfall - surface.misfit[rows] / 2 - 1e-9, 0
        )
        z = surface.best(sample)
    return z


def _descended(
    sample: Sampler, at: Callable[..., Any], z: np.ndarray, limits: Any, show: Callable[..., None]
) -> np.ndarray:
    from scipy.optimize import Bounds, minimize

    known: dict[bytes, Any] = {}

    def rows(z: np.ndarray, part: int, which: Any) -> np.ndarray:
        if (key := z.tobytes()) not in known:
            known[key] = at(np.clip(z, *limits))
            show(1 - 0.99 ** len(known))
        found = known[key][part][which]
        return np.nan_to_num(found, nan=0 if part else 1e6 if which == 0 else -1e6)

    first = 1 + sample.inequalities
    kinds = {"ineq": slice(1, first), "eq": slice(first, first + sample.equalities)}
    constraints = [
        {
            "type": kind,
            "fun": partial(rows, part=0, which=own),
            "jac": partial(rows, part=1, which=own),
        }
        for kind, own in kinds.items()
        if own.stop > own.start
    ]
    options = {"ftol": 1e-12, "maxiter": 100} | ({} if constraints else {"gtol": 1e-9, "maxls": 8})
    found = minimize(
        partial(rows, part=0, which=0),
        z,
        jac=partial(rows, part=1, which=0),
        method="SLSQP" if constraints else "L-BFGS-B",
        bounds=Bounds(*limits),
        constraints=constraints,
        options=options,
    )
    ends = np.clip([found.x, z], *limits)
    values = np.array([rows(end, 0, slice(None)) for end in ends])
    return ends[sample.best_of((values + 1e-8 * (np.arange(values.shape[1]) > 0)) * sample.scale)]
