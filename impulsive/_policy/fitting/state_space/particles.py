"""The marginal likelihood by a particle filter, and the search for its greatest value.

Few particles bring the search near, and then response surfaces settle it. The step under noise is
checked by halving it, on the same Brownian paths.
"""

from collections.abc import Callable, Iterator

import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._policy.fitting import spread
from impulsive._policy.fitting.newton import Run
from impulsive._policy.fitting.state_space import response
from impulsive._policy.fitting.state_space.filter import Filter, Update
from impulsive._policy.fitting.state_space.problem import Problem, Smoothed
from impulsive._policy.fitting.state_space.smoother import smoothed_states
from impulsive._policy.starts import spread_out

_FEW, _USUAL, _MOST = 256, 1000, 20_000  # particles
_NOISE = 0.25  # of one filter's nll, which by default sets their number
_REPLICATES = 8
_SAMPLES, _STARTS = 24, 2
_HOPELESS = 30  # over the least cost so far: a filter that is sure to pass it is cut short
_STEPS_WHILE_FAR = 100_000  # so that a trial at which the herd explodes soon fails
_FIRST_SCATTER = 0.03  # of the box
_ROUNDS_FAR, _ROUNDS_NEAR, _ROUNDS_LAST = 15, 4, 8
_FLAT = 0.1  # a curvature, along an axis that is as wide as it may be
_BIAS = 0.05  # standard errors, by which the step under noise may move an estimate
_MOST_HALVINGS = 10
_FEWEST_EFFECTIVE = 3  # particles
_CHECKS, _CHECKING_STEPS = 4, 4  # filters, and their steps between two observations
_TOO_NOISY, _DIFFERENT = 2.0, 0.5  # in nll


class Particles:
    resolution = 0.1  # of a standard error
    path_step = 1.0  # standard errors, over which the path's slopes show above their noise

    def __init__(self, problem: Problem, count: int | None, seed: int) -> None:
        self.problem, self.box, self.seed = problem, problem.box, seed
        self.filter = Filter(problem, seed)
        self.doubts: list[str] = []
        self.dt = problem.usual_gap / 2
        self._given = count
        self.count = min(count or _FEW, _FEW)
        self._runs = 0  # so far; each has draws of its own
        self._noise = 1.0
        self._surface: response.Surface | None = None

    @property
    def repeatable(self) -> float:
        """How nearly two costs of one point agree."""
        return 1 + 10 * self._noise

    @property
    def settings(self) -> dict[str, PyTree]:
        assert self._surface is not None
        found = {"dt": self.dt, "noise": self._noise, "surface": tuple(self._surface)}
        return found | {"method": "particle", "count": self.count, "seed": self.seed}

    @classmethod
    def resumed(cls, problem: Problem, settings: dict[str, PyTree]) -> "Particles":
        surface = cls(problem, settings["count"], settings["seed"])
        surface.count, surface.dt = settings["count"], settings["dt"]
        surface._noise = settings["noise"]
        surface._surface = response.Surface(*settings["surface"])
        return surface

    def costs(self, zs: np.ndarray) -> np.ndarray:
        return np.array([self.cost(z) for z in zs])

    def cost(self, z: np.ndarray, ceiling: float = np.inf, **options: int) -> float:
        """Or, once it is sure to pass `ceiling`, a guess that is above that."""
        values = self.box.values(z)
        least = float(self.problem.constant(values) + self.problem.priors.cost(values))
        if not np.isfinite(least):
            return np.inf
        total = 0.0
        for done, update in enumerate(self._updates(z, self.count, **options), 1):
            total += update.cost
            if least + total > ceiling:
                return least + total * len(self.problem.times) / done
        return least + total

    def means(self, zs: np.ndarray) -> np.ndarray:
        return np.array([smoothed_states(self._kept(z, self.count)).mean for z in zs])

    def descend(self, start: np.ndarray, held: int | None = None) -> Run:
        assert self._surface is not None
        best, scatter = self._surface.run.z, self._surface.scatter
        if held is not None:  # the others start where they would be best on the quadratic
            covariance = scatter @ scatter.T
            ridge = covariance[held] / covariance[held, held]
            start = self.box.clipped(best + ridge * (start[held] - best[held]))
            moves = (np.diag(covariance) > 0) & (np.arange(len(best)) != held)
            left = (covariance - np.outer(ridge, covariance[held]))[np.ix_(moves, moves)]
            scatter = np.zeros((len(best), moves.sum()))
            scatter[moves] = spread.root_of(left)
        return self._settled(start, scatter, _ROUNDS_NEAR, is_cubic=False).run

    def search(self, show: Callable[[float], None]) -> Run:
        z = self._approached()
        show(0.2)
        self._choose_step(z)
        self._choose_count(z, min(self._given or _USUAL, _USUAL))
        movable = self.box.z_low < self.box.z_high
        found = self._settled(z, _FIRST_SCATTER * np.eye(len(z))[:, movable], _ROUNDS_FAR, False)
        show(0.5)
        z = found.run.z
        is_resolved = self._choose_step(z)
        self._choose_count(z, self._given or _MOST)
        self._surface = self._settled(z, found.scatter, _ROUNDS_LAST, is_cubic=True)
        run = self._surface.run
        return run._replace(converged=run.converged and is_resolved)

    def covariance(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._surface is not None
        _, scatter, curvatures = self._surface
        free = (z > self.box.z_low) & (z < self.box.z_high)
        is_flat = curvatures < _FLAT
        loose = free & (np.abs(scatter[:, is_flat]) > response.WIDEST / 3).any(1)
        covariance = scatter / np.maximum(curvatures, _FLAT) @ scatter.T
        for i in np.flatnonzero(~free & (np.diag(covariance) > 0)):  # it is held at its bound
            covariance = covariance - np.outer(covariance[i], covariance[i]) / covariance[i, i]
        return covariance * np.outer(free, free), loose

    def smoothed(self, z: np.ndarray) -> Smoothed:
        from scipy.special import logsumexp

        problem, values = self.problem, self.box.values(z)
        sigmas = problem.sigmas(values)
        plenty = max(self.count, min(_REPLICATES * self.count, _MOST))
        residuals = []
        doubts: dict[str, str] = {}

        def watched() -> Iterator[Update]:
            for i, update in enumerate(self._kept(z, plenty)):
                predicted = update.moved.predicted[update.moved.status >= 0]
                predicted = np.ma.masked_invalid(predicted)
                variances = predicted.var(0).filled(np.nan) + sigmas[i] ** 2
                residuals.append((problem.data[i] - predicted.mean(0).data) / np.sqrt(variances))
                for kind, doubt in self._doubts_of(i, update):
                    doubts.setdefault(kind, doubt)
                yield update

        moments = smoothed_states(watched())
        logs = problem.priors.cost(values) - self.costs(np.tile(z, (_REPLICATES, 1)))
        nll = np.log(_REPLICATES) - logsumexp(logs)
        with np.errstate(invalid="ignore"):
            stderr = float(np.nan_to_num(logs.std(ddof=1), nan=np.inf) / np.sqrt(_REPLICATES))
        if stderr * np.sqrt(_REPLICATES) > 4 * _NOISE:
            doubts["noise"] = (
                f"With {self.count:,} particles, nll varies by {stderr * np.sqrt(_REPLICATES):.2g} "
                "from one filter to the next, which blurs and biases the fit. Raise n."
            )
        return Smoothed(
            nll=float(nll),
            nll_stderr=stderr,
            means=moments.mean,
            covariances=moments.covariance,
            is_log=moments.is_log,
            ends=moments.ends.swapaxes(0, 1),
            residuals=np.array(residuals),
            doubts=list(doubts.values()),
        )

    def contradicts(self, z: np.ndarray, cost: float) -> bool:
        """Whether a few filters agree with each other on a cost, and not with that one."""
        from scipy.special import logsumexp

        self.dt, self.count = self.problem.usual_gap / _CHECKING_STEPS, _USUAL
        costs = self.costs(np.tile(z, (_CHECKS, 1)))
        if not np.isfinite(costs).all() or (scatter := costs.std(ddof=1)) > _TOO_NOISY:
            return False
        own = np.log(_CHECKS) - logsumexp(-costs)
        return bool(abs(own - cost) > _DIFFERENT + 3 * scatter / np.sqrt(_CHECKS))

    def _updates(self, z: np.ndarray, count: int, **options: int) -> Iterator[Update]:
        self._runs += 1
        options = {"run": self._runs} | options
        return self.filter.updates(self.box.values(z), count, dt=self.dt, **options)

    def _kept(self, z: np.ndarray, count: int) -> Iterator[Update]:
        """A filter that must not lose its particles."""
        for i, update in enumerate(self._updates(z, count)):
            if update.is_lost:
                raise self._lost(i, update)
            yield update

    def _lost(self, i: int, update: Update) -> ValueError:
        cause = (
            "none of them comes near it. Check that value, widen the bounds or sigma, or raise n."
        )
        if (update.moved.status < 0).all():
            cause = f"every run failed. The first: {self.filter.why_it_fails(update)}"
        elif update.cost == np.inf:
            cause = "observe gives no finite value, or with lognormal noise none above 0."
        return ValueError(f"The filter lost all its particles at {self._named(i)}: {cause}")

    def _named(self, i: int) -> str:
        return f"observation {i}, at t = {self.problem.times[i]:g}"

    def _doubts_of(self, i: int, update: Update) -> Iterator[tuple[str, str]]:
        if failed := np.mean(update.moved.status < 0):
            yield (
                "failed",
                f"Before {self._named(i)}, {failed:.2%} of the particles failed, and count as "
                f"impossible. The first: {self.filter.why_it_fails(update)}",
            )
        if update.weights @ update.weights > 1 / _FEWEST_EFFECTIVE:
            yield (
                "few",
                f"The filter lost nearly all its particles at {self._named(i)}, so nll is not "
                "reliable. Check that value, or raise n.",
            )

    def _approached(self) -> np.ndarray:
        """The best of a few simplex searches, on one set of draws."""
        from scipy.optimize import minimize

        box, least = self.box, np.inf
        movable = box.z_low < box.z_high

        def cost(z: np.ndarray) -> float:
            nonlocal least
            found = self.cost(z, least + _HOPELESS, run=0, most_steps=_STEPS_WHILE_FAR)
            least = min(least, found)
            return min(found, 1e300)

        def from_part(x: np.ndarray) -> np.ndarray:
            z = box.z_start.copy()
            z[movable] = x
            return z

        if not movable.any():
            return box.z_start
        zs = np.vstack([box.z_start, box.samples(_SAMPLES, 0)])
        ranked = zs[np.argsort([cost(z) for z in zs], kind="stable")]
        if least == np.inf:
            return box.z_start
        limits = np.column_stack([box.z_low, box.z_high])[movable]
        results = []
        for start in spread_out(ranked[:, movable], lambda x: x, _STARTS):
            inwards = np.where(start + 0.1 <= limits[:, 1], 0.1, -0.1)
            simplex = np.vstack([start, start + np.diag(inwards)])
            stop = {
                "xatol": 0.01,
                "fatol": 2,
                "maxfev": 40 * len(start),
                "initial_simplex": simplex,
            }
            objective = lambda x: cost(from_part(x))
            results.append(
                minimize(objective, start, (), "Nelder-Mead", bounds=limits, options=stop)
            )
        return from_part(min(results, key=lambda result: result.fun).x)

    def _settled(
        self, z: np.ndarray, scatter: np.ndarray, rounds: int, is_cubic: bool
    ) -> response.Surface:
        return response.settle(self.costs, self.box, z, scatter, self._noise, rounds, is_cubic)

    def _choose_count(self, z: np.ndarray, most: int) -> None:
        """The variance of a filter's nll falls as one over its particles."""
        costs = self.costs(np.tile(z, (_REPLICATES, 1)))
        noise = costs.std(ddof=1) if np.isfinite(costs).all() else np.inf
        wanted = max(self.count * (noise / _NOISE) ** 2, _USUAL)
        count = most if self._given else int(min(wanted, most))
        self._noise = float(np.clip(noise * np.sqrt(self.count / count), 1e-3, 10))
        self.count = count

    def _choose_step(self, z: np.ndarray) -> bool:
        """Halves the step under noise while that clearly matters. False if it still does."""
        if self.problem.system.noise is None:
            for _ in self._kept(z, _USUAL):  # to name a hopeless observation before the long work
                pass
            return True
        for _ in range(_MOST_HALVINGS):
            # A bias of b spreads at each of T times moves an estimate by about b sqrt(T) errors.
            squares = np.array([self._squared_bias(update) for update in self._kept(z, _USUAL)])
            excess, variance = squares.sum(0)
            if (excess - 2 * np.sqrt(variance)).max() < _BIAS**2:
                return True
            self.dt /= 2
        self.doubts.append(f"Halving the step under noise still matters, at dt = {self.dt:.3g}.")
        return False

    def _squared_bias(self, update: Update) -> np.ndarray:
        """In each component's mean and spread, over its spread; and the variance of that figure."""
        leg = update.leg._replace(dt=update.leg.dt / 2)
        finer = self.filter.moved(leg, update.before, np.zeros(len(update.before), bool))
        is_used = (finer.status == 0) & (update.moved.status == 0)
        coarse, fine = update.moved.states[is_used], finer.states[is_used]
        if len(fine) < 2:
            return np.zeros((2, 2 * fine.shape[1]))
        centre, spreads = fine.mean(0), fine.std(0)
        # A component that the noise does not reach differs only by the solver's error.
        spreads = np.where(spreads > 1e-3 * np.abs(centre), spreads, 1e-3 * np.abs(centre) + 1e-300)
        coarse, fine = (coarse - centre) / spreads, (fine - centre) / spreads
        changes = np.hstack([coarse - fine, (coarse**2 - fine**2) / 2])
        chance = changes.var(0) / len(changes)
        return np.array([changes.mean(0) ** 2 - chance, 2 * chance**2])
