"""Going on where a gradient stalls: at a step in the objective, a kink, or the edge of failure."""

import numpy as np

from impulsive._policy.search import descent
from impulsive._policy.search.landscape import FEW, Landscape, Sample, best_of

_RUNGS = 2.0 ** np.arange(-36, 1)  # distances at which to look for a step
_STEP = 1e-6  # a rise of this much, against the gradient, is a step and not the solver's error
_SIMPLEX_SIZES = 1e-2, 1e-3, 1e-4, 1e-2, 1e-5, 1e-3
ISLAND_SIZES = 1.37e-3, 1.37e-4, 1.37e-5  # not round, so that none is a resonance of its own
_PROBE_SIZES, _PROBES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6), 64


def along_edges(land: Landscape, point: Sample) -> Sample:
    """Make a bound of each step that lies ahead in a coordinate, and descend within those."""
    for _ in range(3 if len(point.z) <= FEW else 0):
        limits = land.box.z_low.copy(), land.box.z_high.copy()
        state, z = descent.stationarity(point, limits), point.z.copy()
        for i, slope in zip(state.free, state.slope, strict=True):
            edge = (
                _edge(land, point, i, -np.sign(slope)) if abs(slope) > descent.STATIONARY else None
            )
            if edge is not None:
                limits[int(slope < 0)][i] = z[i] = edge
        if np.array_equal(limits, (land.box.z_low, land.box.z_high)):
            break
        before, point = point, descent.descend(land, best_of(point, land.sample(z)), limits)
        point = descent.polish(land, point, limits)
        if not point.is_clearly_better(before):
            break
    return point


def _edge(land: Landscape, point: Sample, i: int, way: float) -> float | None:
    """The last value of a coordinate before the cost steps up, if that comes before it turns."""
    along = lambda distances: land.samples(
        point.z + np.outer(way * distances, np.eye(len(point.z))[i])
    )
    good, near, distances = point, 0.0, _RUNGS
    for _ in range(12):
        for far, sample in zip(distances, along(distances), strict=True):
            if good.is_clearly_better(sample, _STEP):
                break
            if way * sample.gradients[0, i] > 0:
                return None
            good, near = sample, far
        else:
            return None
        if far - near < 1e-12:
            break
        distances = np.linspace(near, far, 17)[1:]
    return float(good.z[i])


def without_gradients(land: Landscape, point: Sample, thorough: bool) -> Sample:
    """Nelder-Mead, restarted so that it does not collapse on a ridge. If `thorough`, differential
    evolution in a small box goes first, for it also follows a curved edge.
    """
    from scipy.optimize import Bounds, differential_evolution, minimize

    box, size, random = land.box, len(point.z), np.random.default_rng(0)
    if size > FEW:
        return _along_ridge(land, point)
    z, cost = point.z, land.costs(point.z[None])[0]
    low, high = box.clipped(z - 0.05), box.clipped(z + 0.05)
    if thorough and (low < high).all():
        first = np.vstack([z, random.uniform(low, high, (8 * size + 8, size))])
        found = differential_evolution(
            lambda zs: np.minimum(land.costs(zs.T), 1e100),
            Bounds(low, high),
            strategy="randtobest1bin",
            init=first,
            maxiter=100 * size,
            tol=0,
            atol=1e-11,
            recombination=0.95,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=0,
        )
        z, cost = (found.x, found.fun) if found.fun < cost else (z, cost)
    idle = 0
    for reach in _SIMPLEX_SIZES:
        simplex = z + reach * np.vstack([0 * z, np.linalg.qr(random.normal(size=(size, size)))[0]])
        options = {"initial_simplex": simplex, "xatol": 1e-9, "fatol": 1e-11, "adaptive": size > 2}
        one = lambda z: min(land.costs(z[None])[0] + np.abs(z - box.clipped(z)).sum(), 1e100)
        found = minimize(one, z, method="Nelder-Mead", options=options | {"maxfev": 150 * size})
        idle = 0 if found.fun < cost - 1e-9 else idle + 1
        z, cost = (box.clipped(found.x), found.fun) if found.fun < cost else (z, cost)
        if idle > thorough:
            break
    return best_of(point, *_backed_off(land, z))


def _backed_off(land: Landscape, z: np.ndarray) -> list[Sample]:
    """With gradients a solve takes other steps, and an edge lies a hair away."""
    ways = np.vstack([np.eye(len(z)), -np.eye(len(z))])
    return land.samples(np.vstack([z, *(z + reach * ways for reach in (1e-9, 1e-7))]))


def _along_ridge(land: Landscape, point: Sample) -> Sample:
    """BFGS with a weak line search, which goes on along kinks (Lewis and Overton, 2013).

    SciPy's own line searches ask for a small slope, and so stop at the first kink.
    """
    if len(point.values) > 1:
        return point
    # On the kink itself the gradient leads nowhere, so it begins a little way off.
    box, inverse, given = land.box, 1e-2 * np.eye(len(point.z)), point
    point = land.sample(point.z + 1e-3 * np.random.default_rng(0).normal(size=len(point.z)))
    for _ in range(0 if point.failed else min(150 * len(point.z), 4000)):
        free = np.zeros(len(point.z), bool)
        free[descent.stationarity(point, (box.z_low, box.z_high)).free] = True
        slope = point.gradients[0] * free
        way, short, long, share, found = -(inverse @ slope) * free, 0.0, np.inf, 1.0, None
        for _ in range(30):
            trial = land.sample(point.z + share * way)
            if trial.failed or not trial.values[0] < point.values[0]:
                long = share
            else:
                found, short = trial, share
                if trial.gradients[0] @ (trial.z - point.z) > 0.5 * slope @ (trial.z - point.z):
                    break
            share = 2 * share if long == np.inf else (short + long) / 2
        if found is None:
            break
        move, turn = found.z - point.z, (found.gradients[0] - point.gradients[0]) * free
        if (overlap := move @ turn) > 0:
            left = inverse - np.outer(move, turn @ inverse) / overlap
            inverse = left - np.outer(left @ turn - move, move) / overlap
        point = found
    return best_of(given, point)


def probe(land: Landscape, point: Sample, is_smooth: bool) -> list[Sample]:
    """Points all round `point`. A smooth one needs few, which only tell a top from a saddle."""
    size, random = len(point.z), np.random.default_rng(1)
    reaches, count = ((1e-3,), min(4 * size, 16)) if is_smooth else (_PROBE_SIZES, _PROBES)
    ways = random.normal(size=(len(reaches), count, size))
    ways /= np.abs(ways).max(-1, keepdims=True)
    zs = point.z + (np.array(reaches)[:, None, None] * ways).reshape(-1, size)
    return land.glances(zs) if land.is_dear else land.samples(zs)


def isolated_in(land: Landscape, point: Sample) -> int | None:
    """A coordinate in which every point nearby fails, so that nothing can be said of them."""
    for i, own in enumerate(np.eye(len(point.z))):
        zs = land.box.clipped(point.z + np.outer(np.outer(ISLAND_SIZES, [-1, 1]), own))
        zs = zs[zs[:, i] != point.z[i]]
        if len(zs) and np.isinf(land.costs(zs)).all():
            return i
    return None


def safely_inside(land: Landscape, point: Sample) -> Sample:
    """`point`, or if it is on the very edge of a step, one that the user's own solve agrees on."""
    limits = land.box.z_low, land.box.z_high
    state, back = descent.stationarity(point, limits), np.zeros(len(point.z))
    back[state.free] = state.slope / max(np.abs(state.slope).max(initial=0), 1e-300)
    zs = point.z + np.outer(10.0 ** np.arange(-11, -6), back)
    for sample, cost in zip(land.samples(zs), land.costs(zs - 0.5 * (zs - point.z)), strict=True):
        if abs(cost - sample.values[0]) < 10 * _STEP and not point.is_clearly_better(sample, _STEP):
            return sample
    return point
