"""The marginal likelihood by Laplace's approximation (Skaug and Fournier, Comput. Stat. Data Anal.
51, 2006), and the search for its greatest value.

The mesh is checked by halving it, and the approximation by importance sampling.
"""

from collections.abc import Callable

import jax
import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.system import System
from impulsive._policy.fitting.newton import Quadratic, Run, minimise
from impulsive._policy.fitting.state_space import differences, gaussian, sampling
from impulsive._policy.fitting.state_space.mesh import FLOW, UNOBSERVED, Mesh, mesh_of
from impulsive._policy.fitting.state_space.modes import Modes, Path, repeated
from impulsive._policy.fitting.state_space.problem import Problem, Smoothed
from impulsive._policy.fitting.state_space.scan import other_dips
from impulsive._policy.fitting.state_space.stages import Course
from impulsive._policy.starts import spread_out

_BATCH_ENTRIES = 2**23  # numbers that are held at once
_SAMPLES, _SAMPLES_EACH = 16, 4  # of starts, in all and for each unknown
_SCREENING_STEPS = 20
_STARTS = 4  # at most; the search ends once two agree
_OTHER_DIPS = 2  # from which it then descends again
_ROUGHLY, _CLOSELY = 1e-4, 1e-9  # gains in the log-likelihood at which a descent ends
_AGREED = 0.02
# What halving the mesh may change the log-likelihood by. The second is for a fit: it moves an
# estimate by a few hundredths of its standard error. The last is for a linear model.
_FOR_A_START, _FOR_A_FIT, _NEGLIGIBLE = 1.0, 0.02, 1e-6
_MOST_HALVINGS, _MOST_ENTRIES = 12, 2**26
_MOST_MESHES = 3  # a fit that needs a finer one after each descent is running off to a stiff limit
_MISLEADING = 1.0  # an error in the log-likelihood that could change a choice of model


class NoPath(ValueError):
    """No most likely path was found, at any of the parameters that were tried."""


class Laplace:
    """The cost of a point `z` is found from the path of the last point that was accepted."""

    resolution = 1e-3  # of a standard error
    repeatable = 1e-3  # how nearly two costs of one point agree
    path_step = 1e-3  # standard errors, over which the path's slopes are taken

    def __init__(self, problem: Problem) -> None:
        self.problem, self.box = problem, problem.box
        self.modes = Modes(problem)
        self.mesh = self._coarsest = mesh_of(problem, self._system_at(self.box.z_start))
        self.doubts: list[str] = []
        self._halvings = 0
        self._anchor: Course | None = None
        self._last: tuple[bytes, float, Path] | None = None
        self.hessian: np.ndarray | None = None

    @property
    def settings(self) -> dict[str, PyTree]:
        found = {"mesh": tuple(self.mesh), "anchor": tuple(self._anchor or ())}
        return found | {
            "method": "laplace",
            "hessian": self.hessian,
            "exactness": self.modes.exactness,
        }

    @classmethod
    def resumed(cls, problem: Problem, settings: dict[str, PyTree]) -> "Laplace":
        surface = cls(problem)
        surface.mesh = Mesh(*settings["mesh"])
        surface._anchor = Course(*settings["anchor"])
        surface.hessian = settings["hessian"]
        surface.modes.exactness = settings["exactness"]
        return surface

    def resume_at(self, z: np.ndarray, hessian: np.ndarray) -> None:
        self._anchored(z)
        self.hessian = hessian

    def costs(self, zs: np.ndarray) -> np.ndarray:
        most = max(_BATCH_ENTRIES // (self.mesh.size * self.modes.width**2), 1)
        groups = np.split(zs, range(most, len(zs), most))
        return (
            np.concatenate([self._solved(group)[0] for group in groups]) if len(zs) else np.empty(0)
        )

    def cost(self, z: np.ndarray) -> float:
        if self._last is None or self._last[0] != z.tobytes():
            costs, path = self._solved(z[None])
            self._last = z.tobytes(), float(costs[0]), path
        return self._last[1]

    def means(self, zs: np.ndarray) -> np.ndarray:
        return self._solved(zs)[1].afters[:, self.mesh.rows != UNOBSERVED]

    def descend(self, start: np.ndarray, held: int | None = None, enough: float = 1e-6) -> Run:
        """It leaves the anchor where it was."""
        anchor = self._anchor
        run = self._descend(start, held, enough)
        self._anchor, self._last = anchor, None
        return run

    def follow(self, start: np.ndarray, held: int, enough: float, steps: int) -> Run:
        """A short descent from near a peak. If it converges, `hessian` is then roughly its own."""
        assert self.hessian is not None
        self._anchored(start)
        hessian = _positive(self.hessian)
        run = minimise(self.cost, self._local, self.box, start, held, hessian, True, enough, steps)
        if run.converged:
            cost = self._anchored(run.z)
            self.hessian = differences.rough_hessian(self.costs, self.box, run.z, cost, hessian)
        return run

    def search(self, show: Callable[[float], None]) -> Run:
        box, starts = self.box, self._starts()
        if (run := self._best_descent(starts, show)) is None:
            # Where the most likely path is about to split in two, the exact Hessian is singular.
            # The approximation then grows without limit, and draws the search to it.
            self.modes.exactness = 0.0
            run = self._best_descent(starts, show)
        assert run is not None
        if not np.isfinite(run.cost):
            raise self._no_path()
        wanted = _NEGLIGIBLE if self.is_linear(run.z) else _FOR_A_FIT / 4
        for _ in range(_MOST_MESHES):
            mesh = self.mesh
            self._follow_seasons(run.z)
            change = self._refine(run.z, _FOR_A_FIT, wanted)
            if mesh is self.mesh and self.hessian is not None:
                break
            if self.hessian is None:
                cost = self._anchored(run.z)
                sizes = differences.parabolas(self.costs, box, run.z, cost).hessian
                self.hessian = differences.rough_hessian(self.costs, box, run.z, cost, sizes)
            run = self._descend(self._off_saddles(run.z), None, _CLOSELY)
        else:
            change = self._change_by_halving(run.z)
        if not change < _FOR_A_FIT:
            self.doubts.append(
                f"Halving the time step still changes nll by {change:.2g}, at {self.mesh.size:,} "
                'steps. The flow may be stiff, or the noise too strong: try method="particle".'
            )
        z = box.snapped(run.z, 1e-7)
        return Run(z, self._anchored(z), run.converged and change < _FOR_A_FIT)

    def covariance(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.hessian = self._hessian_at(z)
        return differences.inverse_of(self.box, z, self.hessian)

    def smoothed(self, z: np.ndarray, is_checked: bool = True) -> Smoothed:
        values = self.box.values(z[None])
        costs, path = self._solved(z[None])
        nll = float(costs[0] - self.problem.priors.cost(values[0]))
        local = self.modes.linearised(
            self.modes.batch(self.mesh, values), path, self.modes.exactness
        )
        local = jax.tree.map(lambda x: x[0], local)
        means = path.afters[0, self.mesh.rows != UNOBSERVED]
        error, is_log = 0.0, np.zeros(means.shape, bool)
        if is_checked:
            sample = sampling.sample_about(self.modes, self.mesh, values, path, local)
            error, is_log = sampling.error_in(nll, sample), sampling.is_lognormal(means, sample)
        doubt = (
            f"Laplace's approximation is out by about {error:.2g} in nll, by importance sampling, "
            'for the path is far from normal. Compare method="particle".'
        )
        return Smoothed(
            nll=nll,
            nll_stderr=0.0,
            means=means,
            covariances=gaussian.smoothed_covariances(self.mesh, local),
            is_log=is_log,
            ends=None,
            residuals=gaussian.innovations(self.mesh, local, path.course.normals[0]),
            doubts=[doubt] * (error > _MISLEADING),
        )

    def _best_descent(self, starts: list[np.ndarray], show: Callable[[float], None]) -> Run | None:
        """It leaves the anchor there. None if one with the exact Hessian stalls, lower than all."""
        runs: list[tuple[Run, Course | None]] = []
        for start in starts:
            show(len(runs) / (len(starts) + 1))
            self._anchor = self._last = None
            runs.append((self._descend(start, None, _ROUGHLY), self._anchor))
            runs.sort(key=lambda found: found[0].cost)
            if self.modes.exactness and not runs[0][0].converged and runs[0][0].cost < np.inf:
                return None
            if len(runs) > 1 and runs[1][0].cost - runs[0][0].cost < _AGREED:
                break
        else:
            if len(runs) > 1:
                self.doubts.append(
                    f"It was met only once in {len(runs)} descents, so a better fit may exist."
                )
        (run, self._anchor), self._last = runs[0], None
        return self._past_ridges(run) if np.isfinite(run.cost) else run

    def _past_ridges(self, best: Run) -> Run:
        """It leaves the anchor at the best."""
        for _ in range(_STARTS):
            first = best
            for start in other_dips(self._screened, self.box, best.z, _OTHER_DIPS):
                anchor = self._anchor
                run = self._descend(start, None, _ROUGHLY)
                if run.converged and run.cost < best.cost - _AGREED:
                    best = run
                else:
                    self._anchor, self._last = anchor, None
            if best is first:
                break
        return best

    def _system_at(self, z: np.ndarray) -> System:
        return self.problem.system_at(self.box.values(z))

    def _solved(self, zs: np.ndarray, **options: float) -> tuple[np.ndarray, Path]:
        values = self.box.values(zs)
        batch = self.modes.batch(self.mesh, values)
        if self._anchor is None:
            guess = self.modes.first_guess(batch, self.mesh)
        else:
            guess = repeated(self._anchor, len(zs))
        costs, path = self.modes.best(batch, guess, **options)  # type: ignore[arg-type]
        priors = np.array(list(map(self.problem.priors.cost, values)))
        with np.errstate(invalid="ignore"):
            costs = costs + self.problem.constant(values) + priors
        return np.where(np.isfinite(costs), costs, np.inf), path

    def _anchored(self, z: np.ndarray) -> float:
        """The cost, which later ones then start from. If that fails, it starts afresh."""
        if not np.isfinite(self.cost(z)) and self._anchor is not None:
            self._anchor = self._last = None
        if np.isfinite(cost := self.cost(z)) and self._last is not None:
            self._anchor = self._last[2].course
        return cost

    def _local(self, z: np.ndarray, hessian: np.ndarray | None) -> Quadratic:
        cost = self._anchored(z)
        if hessian is None:
            return differences.parabolas(self.costs, self.box, z, cost)
        return differences.slopes(self.costs, self.box, z, cost, hessian)

    def _descend(self, start: np.ndarray, held: int | None, enough: float) -> Run:
        self._anchored(start)
        hessian = None if self.hessian is None else _positive(self.hessian)
        run = minimise(self.cost, self._local, self.box, start, held, hessian, True, enough)
        if not run.converged and np.isfinite(run.cost):  # what BFGS has learnt may mislead it
            self._anchored(run.z)
            run = minimise(self.cost, self._local, self.box, run.z, held, None, True, enough)
        return run

    def _hessian_at(self, z: np.ndarray) -> np.ndarray:
        return differences.hessian_of(self.costs, self.box, z, self._anchored(z))

    def _starts(self) -> list[np.ndarray]:
        """The system's own values, and the best of a sample, on a mesh that is fine enough."""
        box = self.box
        if (box.z_low == box.z_high).all():
            zs = box.z_start[None]
        else:  # the second half are nearer to those values, which the user may have chosen well
            count = min(_SAMPLES, _SAMPLES_EACH * int(np.sum(box.z_low < box.z_high)))
            zs = box.samples(count, 0)
            zs[count // 2 :] = (3 * box.z_start + zs[count // 2 :]) / 4
            zs = np.vstack([box.z_start, zs])
        while not np.isfinite(costs := self._screened(zs)).any():
            if self._halvings >= _MOST_HALVINGS / 2 or not self._halve():
                raise self._no_path()
        order = [i for i in np.argsort(costs) if np.isfinite(costs[i])]
        self._refine(zs[order[0]], _FOR_A_START, _FOR_A_START)
        return spread_out(zs[sorted(order, key=bool)], lambda z: z, _STARTS)

    def _screened(self, zs: np.ndarray) -> np.ndarray:
        most = max(_BATCH_ENTRIES // (self.mesh.size * self.modes.width**2), 1)
        groups = np.split(zs, range(most, len(zs), most))
        options = {"steps": _SCREENING_STEPS, "enough": 1e-4}
        return np.concatenate([self._solved(group, **options)[0] for group in groups])

    def _off_saddles(self, z: np.ndarray) -> np.ndarray:
        """A noise of size 0 has no slope, however much the data want it larger."""
        box = self.box
        stuck = np.eye(len(z))[(z == box.z_low) & (box.z_low < box.z_high)]
        trials = np.vstack([z, *(box.clipped(z + share * stuck) for share in (1e-3, 1e-2, 1e-1))])
        return trials[self.costs(trials).argmin()]

    def _halve(self) -> bool:
        """Whether it could."""
        is_full = 2 * self.mesh.size * self.modes.width**2 > _MOST_ENTRIES
        if self._halvings >= _MOST_HALVINGS or is_full or not (self.mesh.kinds == FLOW).any():
            return False
        self.mesh, parents = self.mesh.halved()
        if self._anchor is not None:
            self._anchor = self.modes.halved(self._anchor, self.mesh, parents)
        self._halvings += 1
        self._last = None
        return True

    def _refine(self, z: np.ndarray, needed: float, wanted: float) -> float:
        """Halves the mesh until that changes the cost by less than `needed`, and gives the change.

        While each halving gains a high order, as in a linear model, it goes on towards `wanted`.
        """
        cost = self._anchored(z)
        change = np.inf if (self.mesh.kinds == FLOW).any() else 0.0
        kept = None
        while True:
            coarse = self.mesh, self._anchor, self._halvings
            if not self._halve():
                return change
            before, finer = change, self._anchored(z)
            change = abs(finer - cost) if np.isfinite(finer + cost) else np.inf
            cost = finer
            if kept is None or change < before / 8:
                kept = (coarse, change) if change < needed else None
            if kept is not None and (change < wanted or kept[0] is not coarse):
                (self.mesh, self._anchor, self._halvings), change = kept
                self._last = None
                return change

    def _change_by_halving(self, z: np.ndarray) -> float:
        cost = self._anchored(z)
        coarse = self.mesh, self._anchor, self._halvings
        change = abs(self._anchored(z) - cost) if self._halve() else np.inf
        self.mesh, self._anchor, self._halvings = coarse
        self._last = None
        return change

    def is_linear(self, z: np.ndarray) -> bool:
        """Whether the stages have the same slopes along another path."""
        batch = self.modes.batch(self.mesh, self.box.values(z[None]))
        path = self._solved(z[None])[1]
        normals = np.random.default_rng(0).standard_normal(path.course.normals.shape)
        other = self.modes.followed(batch, path.course._replace(normals=normals))
        first, second = (self.modes.linearised(batch, x, 0) for x in (path, other))
        pairs = (first.jacobian, second.jacobian), (first.misfit_slopes, second.misfit_slopes)
        return all(np.allclose(a, b, 1e-9, 1e-12 * np.abs(a).max()) for a, b in pairs)

    def _follow_seasons(self, z: np.ndarray) -> None:
        """A free parameter may have moved a narrow season away from the mesh's short steps."""
        coarsest = mesh_of(self.problem, self._system_at(z))
        if not np.array_equal(coarsest.ends, self._coarsest.ends) and self.hessian is None:
            self.mesh = self._coarsest = coarsest
            self._anchor = self._last = None
            self._halvings = 0

    def _no_path(self) -> NoPath:
        positive = ", and above 0 for lognormal noise" * self.problem.seen.is_log
        return NoPath(
            "No most likely path was found, at the system's own parameters or at others within the "
            f"bounds. The flow, the noise and observe must be finite along it{positive}, with "
            'their slopes. Check y0, start from better parameters, or try method="particle".'
        )


def _positive(hessian: np.ndarray) -> np.ndarray:
    """A first Hessian for BFGS, from one that may be flat, or 0 at a bound."""
    hessian = np.nan_to_num(hessian, posinf=0, neginf=0)
    units = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1))
    curvatures, axes = np.linalg.eigh(hessian / np.outer(units, units))
    return np.outer(units, units) * ((axes * np.abs(curvatures)) @ axes.T) + np.eye(len(units))
