"""An interval that is integrated over one parameter, and not linearised in it.

The size of a noise often has a long tail on one side, and every other error grows with it. So the
fit is repeated with that parameter held at several values, and their normal distributions are
mixed, each weighted by Laplace's integral over the other parameters (Rue, Martino and Chopin, J. R.
Statist. Soc. B 71, 2009).
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.estimate import Estimate
from impulsive._policy.fitting.paths import Observe
from impulsive._policy.fitting.state_space import differences
from impulsive._policy.fitting.state_space.laplace import Laplace
from impulsive._policy.fitting.state_space.uncertainty import paths_at

_NEGLIGIBLE = 3.0  # a fall in the log of the weight, which for a normal leaves 0.7 % beyond it
_FALL = 2.5  # that each step aims at, which a cubic still follows
_LONGEST_FIRST_STEP = 0.08  # of the box
_MOST_NODES = 6  # on each side
_CLOSE_ENOUGH, _MOST_STEPS = 2e-3, 15  # in the cost of a node; more steps would leave the ridge
_GRID, _BISECTIONS = 100, 24
_UNIFORM = 2 * np.pi  # the curvature of a normal that is as wide as the box


class _Node(NamedTuple):
    z: np.ndarray
    hessian: np.ndarray
    cost: float
    log_weight: float
    means: np.ndarray  # of everything that `fn` gives, flat
    errors: np.ndarray


def averaged(
    surface: Laplace, best: np.ndarray, held: int, fn: Observe | None, plain: Estimate, level: float
) -> Estimate:
    """`plain` is the estimate by the delta method, whose value is kept."""
    from scipy.interpolate import PchipInterpolator

    node_at = _Nodes(surface, held, fn)
    assert surface.hessian is not None
    centre = node_at.measured(best, surface.hessian, None)
    if centre is None:
        return plain
    covariance = differences.inverse_of(surface.box, best, centre.hessian)[0]
    step = min(1.2 * np.sqrt(covariance[held, held]) or np.inf, _LONGEST_FIRST_STEP)
    below, has_low_tail = _side(node_at, centre, -step)
    above, has_high_tail = _side(node_at, centre, step)
    nodes = [*below[::-1], centre, *above]
    if len(nodes) == 1:
        return plain
    places = np.array([node.z[held] for node in nodes])
    grid = np.linspace(places[0], places[-1], _GRID)
    along = lambda rows: PchipInterpolator(places, np.nan_to_num(rows))(grid)
    logs = along([node.log_weight for node in nodes])
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    means, errors = along([x.means for x in nodes]), along([x.errors for x in nodes])
    stderr = np.sqrt(weights @ (errors**2 + (means - weights @ means) ** 2))
    low, high = (_quantile(weights, means, errors, (1 + way * level) / 2) for way in (-1, 1))
    if not (has_low_tail and has_high_tail):  # what is cut short must not look surer for it
        stderr = np.maximum(stderr, _flat(plain.stderr))
        low, high = np.minimum(low, _flat(plain.low)), np.maximum(high, _flat(plain.high))
    is_known = np.isfinite(_flat(plain.stderr))
    parts = (_shaped(np.where(is_known, x, np.nan), plain.value) for x in (stderr, low, high))
    return Estimate(plain.value, *parts)


class _Nodes:
    def __init__(self, surface: Laplace, held: int, fn: Observe | None) -> None:
        self.surface, self.held, self.fn = surface, held, fn
        self._slopes: Callable[..., PyTree] | None = None

    def beside(self, last: _Node, place: float) -> _Node | None:
        surface = self.surface
        surface.resume_at(last.z, last.hessian)
        start = np.where(np.arange(len(last.z)) == self.held, place, last.z)
        run = surface.follow(start, self.held, _CLOSE_ENOUGH, _MOST_STEPS)
        if not run.converged:
            return None
        assert surface.hessian is not None
        return self.measured(run.z, surface.hessian, last)

    def measured(self, z: np.ndarray, hessian: np.ndarray, last: _Node | None) -> _Node | None:
        """What is at a bound here, and so has no curvature or error, keeps those of the last."""
        surface, box = self.surface, self.surface.box
        others = (np.arange(len(z)) != self.held) & (box.z_low < box.z_high)
        pinned = np.where(others, z, box.z_low)  # which `inverse_of` then leaves out
        covariance, loose = differences.inverse_of(box, pinned, hessian)
        if loose.any() or not np.isfinite(hessian).all():
            return None
        if last is not None:
            hessian = hessian + np.diag(np.diag(last.hessian) * (np.diag(hessian) == 0))
        curvatures = np.linalg.eigvalsh(hessian[np.ix_(others, others)])
        cost = surface.cost(z)
        log_weight = -cost - np.log(np.maximum(curvatures, _UNIFORM)).sum() / 2

        problem = surface.problem
        paths = paths_at(problem, surface, z, covariance, surface.smoothed(z, is_checked=False))
        own = slice(len(problem.own))
        values, scales = box.values(z)[own], box.slopes(z)[own]
        if self._slopes is None:
            self._slopes = paths.slopes_of(self.fn, problem.system, problem.free, values)
        in_values = covariance[own, own] * np.outer(scales, scales)
        means, errors = map(_flat, paths.linearised(self._slopes, values, in_values))
        if last is not None:
            errors = np.where((errors == 0) | np.isnan(errors), last.errors, errors)
        return _Node(z, hessian, cost, log_weight, means, errors)


def _side(node_at: _Nodes, centre: _Node, step: float) -> tuple[list[_Node], bool]:
    """Outwards along the ridge; and whether they reach the bound or a negligible weight."""
    box, held = node_at.surface.box, node_at.held
    nodes, has_failed = [centre], False
    for _ in range(_MOST_NODES):
        last = nodes[-1]
        place = np.clip(last.z[held] + step, box.z_low[held], box.z_high[held])
        fallen = max(node.log_weight for node in nodes) - last.log_weight
        if place == last.z[held] or fallen > _NEGLIGIBLE:
            return nodes[1:], True
        node = node_at.beside(last, place)
        if node is not None and node.cost < centre.cost:
            name = box.free.names[box.owners[held]]
            warnings.warn(
                f"Another peak is at least as high, near {name} = {box.values(node.z)[held]:.2g}, "
                "and the intervals leave it out. A prior may rule it out.",
                stacklevel=5,
            )
            break
        if node is None:
            if has_failed:
                break
            step, has_failed = step / 2, True
            continue
        nodes.append(node)
        # Past a peak the weight may drop off a cliff, so only a falling one lengthens the step.
        fall = last.log_weight - node.log_weight
        step *= np.clip(_FALL / fall, 0.5, 2) if fall > 0 else 1
    return nodes[1:], False


def _quantile(
    weights: np.ndarray, means: np.ndarray, errors: np.ndarray, share: float
) -> np.ndarray:
    """Of each column's mixture of normals. It lies among those of its parts."""
    from scipy.special import ndtr, ndtri

    each = means + ndtri(share) * errors
    low, high = each.min(0), each.max(0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_under = weights @ ndtr((middle - means) / np.maximum(errors, 1e-150)) < share
        low, high = np.where(is_under, middle, low), np.where(is_under, high, middle)
    return (low + high) / 2


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _shaped(flat: np.ndarray, like: PyTree) -> PyTree:
    leaves = jax.tree.leaves(like)
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(like), shaped)
