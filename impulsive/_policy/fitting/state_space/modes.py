"""The most likely path, for many sets of parameters at once, and Laplace's approximation about it.

The unknowns are the noise's standard normal numbers and not the states, so the result does not
depend on how the state is written, and a component may have no noise of its own. Thygesen and
Kristensen (arXiv:2503.21358, 2025) compare the two.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.state import flatten_state
from impulsive._core.system import System
from impulsive._policy.fitting.state_space.choice import normals_drawn
from impulsive._policy.fitting.state_space.mesh import FLOW, UNOBSERVED, Mesh
from impulsive._policy.fitting.state_space.problem import Problem
from impulsive._policy.fitting.state_space.stages import (
    MODES,
    PADDING,
    CostToGo,
    Course,
    Linearised,
    Stage,
    backward,
    forward,
)
from impulsive._tracing.compiled import Compiled

Tree = TypeVar("Tree")

# Code is compiled for a chunk of stages, so that one serves every mesh.
_LONGEST_CHUNK, _CHUNK_ENTRIES = 64, 2**16
_LARGEST_IN_LANES = 16  # states and normals; larger matrices fill the vectors by themselves
_MOST_STEPS = 60
_SHORTEST = 1e-6  # share of Newton's step
# Newton's decrements. The determinant has the path's error to the first order, and is differenced.
_EXACT, _ONE_STEP_LEFT, _SAFE, _NEAR = 1e-20, 1e-9, 1e-6, 1e-3
_WINDOW, _WINDOW_STEPS = 3, 8  # observations by which a first guess advances, and its steps


class Batch(NamedTuple):
    """With the members on the first axis."""

    values: np.ndarray
    start: np.ndarray
    stages: Stage


class Path(NamedTuple):
    course: Course
    end: np.ndarray
    cost: np.ndarray

    @property
    def afters(self) -> np.ndarray:
        return np.concatenate([self.course.states[:, 1:], self.end[:, None]], 1)


class Modes:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.exactness = 1.0  # of the Hessian in the integral; 0 is Gauss and Newton's
        system, size = problem.system, problem.layout.size
        values = problem.box.values(problem.box.z_start)
        self.noises = problem.prepared(problem.system_at(values))[0].model.noises
        self.normals = max(MODES * self.noises, normals_drawn(problem), 1)
        self.width = size + self.normals
        self._chunk = int(np.clip(_CHUNK_ENTRIES // self.width**2, 1, _LONGEST_CHUNK))

        zeros = lambda *shape, dtype=float: np.zeros((self._chunk, *shape), dtype)
        row = zeros(problem.data.shape[1])
        stages = Stage(zeros(dtype=np.int32), zeros(), zeros(), zeros(dtype=int), row, row)
        course = Course(zeros(size), zeros(self.normals), zeros(self.normals, size))
        ahead = CostToGo(np.zeros(size), np.zeros((size, size)))
        path = course.states, course.normals, course.states
        values = values[: len(problem.own)]
        self._forward = Compiled(
            partial(forward, problem), system, values, np.zeros(size), stages, course
        )
        self._backward = Compiled(
            partial(backward, problem), system, values, ahead, stages, path, np.zeros(())
        )
        self._start = Compiled(partial(_start, problem), system, values)

    def batch(self, mesh: Mesh, values: np.ndarray) -> Batch:
        problem = self.problem
        is_seen = (mesh.rows != UNOBSERVED)[:, None]
        with np.errstate(divide="ignore"):
            weights = np.where(is_seen, 1 / problem.sigmas(values)[:, mesh.rows], 0)
        data = np.nan_to_num(problem.data)[mesh.rows]
        shared = mesh.kinds, mesh.starts, mesh.ends, mesh.labels, data
        stages = Stage._make(
            [*(np.broadcast_to(x, (len(values), *x.shape)) for x in shared), weights]
        )
        own = values[:, : len(problem.own)]
        return Batch(own, self._start.each(own, in_lanes=False), stages)

    def followed(self, batch: Batch, course: Course) -> Path:
        run = lambda y, *part: self._each(self._forward, batch.values, y, *part)
        end, (states, normals, costs) = self._in_chunks(run, batch.start, batch.stages, course, 1)
        return Path(Course(states, normals, course.gains), end, costs.sum(1))

    def linearised(self, batch: Batch, path: Path, exactness: float = 1.0) -> Linearised:
        count, size = batch.start.shape
        flags = np.full(count, exactness)
        run = lambda ahead, *part: self._each(self._backward, batch.values, ahead, *part, flags)
        ahead = CostToGo(np.zeros((count, size)), np.zeros((count, size, size)))
        about = path.course.states, path.course.normals, path.afters
        return self._in_chunks(run, ahead, batch.stages, about, -1)[1]

    def best(
        self, batch: Batch, guess: Course, steps: int = _MOST_STEPS, enough: float = _EXACT
    ) -> tuple[np.ndarray, Path]:
        """Laplace's integral of exp(-cost), as its negative log; infinite if the search fails."""
        path = self.followed(batch, guess)
        path = path._replace(course=path.course._replace(gains=np.array(guess.gains)))
        found = np.full(len(path.cost), np.inf)
        is_last = np.zeros(len(found), bool)
        going = np.flatnonzero(np.isfinite(path.cost))
        for _ in range(steps):
            if not len(going):
                break
            some, their_path = rows_of((batch, path), going)
            local = self.linearised(some, their_path)
            is_convex = np.isfinite(local.decrement.sum(1))
            if len(bent := np.flatnonzero(~is_convex)):
                _assign(local, bent, self.linearised(*rows_of((some, their_path), bent), 0))
            decrement = local.decrement.sum(1)
            path.course.gains[going] = local.gains
            is_near = is_convex & (decrement < _NEAR)
            found[going] = np.where(is_near, their_path.cost - _log_volume(local), np.inf)
            moves = (decrement > enough) & ~(is_last[going] & is_convex)
            is_last[going] = is_convex & (decrement < _ONE_STEP_LEFT)
            is_safe = is_convex & (decrement < _SAFE)  # so small a gain is lost in rounding
            needed = np.where(is_safe, -_SAFE, 0.05 * decrement)
            going = self._stepped(batch, path, going[moves], local.step[moves], needed[moves])
        if not self.exactness:
            rough = path.cost - _log_volume(self.linearised(batch, path, 0))
            found = np.where(np.isfinite(found), rough, np.inf)
        return found, path

    def first_guess(self, batch: Batch, mesh: Mesh) -> Course:
        """By a moving horizon. Without it a cycle would drift out of phase with the data."""
        count, size = batch.start.shape
        shapes = (size,), (self.normals,), (self.normals, size)
        course = Course(*(np.zeros((count, mesh.size, *shape)) for shape in shapes))
        edges = [0, *(1 + np.flatnonzero(mesh.rows != UNOBSERVED)[_WINDOW:-1:_WINDOW]), mesh.size]
        start = batch.start
        for first, second, last in zip(edges, edges[1:], edges[2:], strict=False):
            window = partial(jax.tree.map, lambda x, at=slice(first, last): x[:, at])
            part = Batch(batch.values, start, window(batch.stages))
            path = self.best(part, window(course), _WINDOW_STEPS, enough=0.1)[1]
            course.normals[:, first:last] = path.course.normals
            start = path.course.states[:, second - first]
        return course

    def halved(self, course: Course, finer: Mesh, parents: np.ndarray) -> Course:
        """The same noise, on the halves of each step."""
        states, normals, gains = (x[:, parents] for x in course)
        first = np.flatnonzero(np.diff(parents) == 0)
        level, slope = slice(self.noises), slice(self.noises, 2 * self.noises)
        is_flow = finer.kinds == FLOW
        sides = np.where(np.isin(np.arange(finer.size), first), -1, 1)[is_flow, None]
        for array in normals[..., None], gains:
            tilt = np.sqrt(3 / 8) * sides[..., None] * array[:, is_flow, slope]
            array[:, is_flow, level] = array[:, is_flow, level] / np.sqrt(2) + tilt
            array[:, is_flow, slope] /= np.sqrt(8)
        gains[:, first + 1] = (
            0  # the state at a step's middle is not known, so nothing steers there
        )
        return Course(states, normals, gains)

    def _stepped(
        self, batch: Batch, path: Path, members: np.ndarray, steps: np.ndarray, needed: np.ndarray
    ) -> np.ndarray:
        """Moves these members of `path` by a line search, and returns those that could move."""
        waiting, share = np.arange(len(members)), 1.0
        while len(waiting) and share > _SHORTEST:
            some, old = rows_of((batch, path), members[waiting])
            aim = old.course._replace(normals=old.course.normals + share * steps[waiting])
            new = self.followed(some, aim)
            is_better = new.cost <= old.cost - share * needed[waiting]
            _assign(path, members[waiting[is_better]], rows_of(new, np.flatnonzero(is_better)))
            waiting, share = waiting[~is_better], share / 3
        return np.delete(members, waiting)

    def _each(self, compiled: Compiled, *args: PyTree) -> PyTree:
        return compiled.each(*args, in_lanes=self.width <= _LARGEST_IN_LANES)

    def _in_chunks(
        self, run: Callable[..., PyTree], carry: PyTree, stages: Stage, more: PyTree, way: int
    ) -> tuple[PyTree, PyTree]:
        length, chunk = stages.kind.shape[1], self._chunk

        def part(x: np.ndarray, first: int) -> np.ndarray:
            if first + chunk <= length:
                return x[:, first : first + chunk]
            padded = np.zeros((len(x), chunk, *x.shape[2:]), x.dtype)
            padded[:, : length - first] = x[:, first:]
            return padded

        results = []
        for first in range(0, length, chunk)[::way]:
            these, others = jax.tree.map(partial(part, first=first), (stages, more))
            if first + chunk > length:
                these.kind[:, length - first :] = PADDING
            carry, result = run(carry, these, others)
            results.append(result)
        joined = jax.tree.map(lambda *xs: np.concatenate(xs, 1)[:, :length], *results[::way])
        return jax.tree.map(np.array, carry), joined


def _log_volume(local: Linearised) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.log(np.diagonal(local.root, axis1=2, axis2=3)).sum((1, 2))


def rows_of(tree: Tree, members: np.ndarray) -> Tree:
    """Of a batch. Members are in order, so as many as it has are all of it."""
    return jax.tree.map(lambda x: x if len(x) == len(members) else x[members], tree)


def repeated(course: Course, count: int) -> Course:
    return Course(*(np.broadcast_to(x, (count, *x.shape[1:])) for x in course))


def _assign(tree: PyTree, members: np.ndarray, new: PyTree) -> None:
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(new), strict=True):
        whole[members] = part


def _start(problem: Problem, system: System, values: jax.Array) -> jax.Array:
    return flatten_state(problem.start_of(problem.system_at(values, system)))[0]
