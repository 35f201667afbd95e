"""The rightmost roots s of det(s I - now - sum of then[j] exp(-s lags[j])).

They are an equilibrium's spectrum. Groups of components that do not feed back on each other are
taken apart. In each, collocation at Chebyshev's points turns the past into a matrix (Breda, Maset
and Vermiglio, 2005). Its eigenvalues are guesses, which Newton's method makes exact.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

Matrix = Any  # NumPy's, or a sparse one of SciPy's

LARGEST_WHOLE = 5000  # rows of a dense matrix; it takes 200 MB, and its eigenvalues a minute
_QUICK_WHOLE = 200  # rows, up to which all eigenvalues come as quickly as a few
_FEW = 8  # components, which are not worth taking apart
_FEWEST_NODES, _MOST_NODES = 12, 400
_NODES_A_RADIAN = 0.7
_FOR_STABLE = 80  # nodes at most, for roots left of 0, where the bound on their turning is loose
_SPARE = 6  # guesses, beyond those wanted
_MOST_SHIFTS = 40
_NEWTON_STEPS = 12


class Equation(NamedTuple):
    now: Matrix
    then: list[Matrix]
    lags: np.ndarray

    @property
    def size(self) -> int:
        return self.now.shape[0]

    def matrix(self, s: complex) -> Matrix:
        return s * _identity(self.now) - self.now - self._lagged(np.exp(-s * self.lags))

    def slope(self, s: complex) -> Matrix:
        return _identity(self.now) + self._lagged(self.lags * np.exp(-s * self.lags))

    def _lagged(self, factors: np.ndarray) -> Matrix:
        return sum((x * matrix for x, matrix in zip(factors, self.then, strict=True)), 0 * self.now)

    @property
    def links(self) -> Matrix:
        return sum(map(abs, self.then), abs(self.now))

    def part(self, members: np.ndarray) -> "Equation":
        """Of these components alone, with only the lags that they read."""
        now, *then = (_packed(x[members][:, members]) for x in (self.now, *self.then))
        pairs = [(x, lag) for x, lag in zip(then, self.lags, strict=True) if abs(x).sum()]
        now = sum((x for x, lag in pairs if lag == 0), now)
        pairs = [(x, lag) for x, lag in pairs if lag > 0]
        return Equation(now, [x for x, _ in pairs], np.array([lag for _, lag in pairs]))


class Root(NamedTuple):
    value: complex
    left: np.ndarray  # scaled so that left @ slope @ right is 1
    right: np.ndarray


def rightmost(equation: Equation, count: int, zeros: int = 0) -> np.ndarray:
    """So many roots, and as many more as are known to be 0. Any that are lacking are -inf."""
    if not np.isfinite(equation.links.sum() + equation.lags.sum()):
        return np.full(count + zeros, np.nan + 0j)
    groups, alone = _groups(equation)
    found = [equation.now.diagonal()[alone], np.full(count + zeros, -np.inf + 0j)]
    found += [_of_group(equation.part(group), count + min(zeros, len(group))) for group in groups]
    return _in_order(np.concatenate(found))[: count + zeros]


def polished(equation: Equation, guess: complex) -> Root:
    """By Newton's method, with a step of inverse iteration for the vectors in each turn."""
    fastest = abs(equation.links.diagonal()).max()
    s, scale = guess, abs(guess) + (1 / equation.lags.max() if equation.lags.any() else fastest)
    left = right = np.random.default_rng(0).normal(size=equation.size) + 0j
    for _ in range(_NEWTON_STEPS):
        near, slope = equation.matrix(s + 1e-11 * scale + 1e-100), equation.slope(s)
        if not np.isfinite(near.sum()):
            return Root(np.nan, left, right)
        solve = _factored(near)
        right, left = solve(slope @ right), solve(left @ slope, "T")
        right, left = (x / x[abs(x).argmax()] for x in (right, left))
        left = left / (left @ (slope @ right))
        change = left @ (equation.matrix(s) @ right)
        s -= change
        if abs(change) <= 1e-12 * scale:
            break
    is_root = abs(s - guess) <= 1e-2 * scale  # else the guess belongs to the collocation alone
    return Root(
        complex(s.real, s.imag * (abs(s.imag) > 1e-10 * scale)) if is_root else np.nan, left, right
    )


def _in_order(values: np.ndarray) -> np.ndarray:
    """The two of a pair may differ in their last digits, and the upper still comes first."""
    mantissas, exponents = np.frexp(values.real)
    return values[np.lexsort((-values.imag, -np.ldexp(mantissas.round(9), exponents)))]


def _groups(equation: Equation) -> tuple[list[np.ndarray], np.ndarray]:
    """The strongly connected components; and apart, those that are one number with no lag."""
    if equation.size <= _FEW:
        return [np.arange(equation.size)], np.zeros(0, int)
    from scipy.sparse import csgraph, csr_array

    labels = csgraph.connected_components(csr_array(equation.links != 0), connection="strong")[1]
    reads_past = sum((abs(x.diagonal()) for x in equation.then), np.zeros(equation.size)) > 0
    is_alone = (np.bincount(labels)[labels] == 1) & ~reads_past
    return [np.flatnonzero(labels == i) for i in np.unique(labels[~is_alone])], np.flatnonzero(
        is_alone
    )


def _of_group(equation: Equation, count: int) -> np.ndarray:
    longest, nodes, floor = equation.lags.max(initial=0), -1, 0.0
    if not longest and (equation.size <= _QUICK_WHOLE or 4 * count > equation.size):
        return np.linalg.eigvals(_dense(equation.now)) + 0j
    reach, found = _reach(equation), np.zeros(0, complex)
    for _ in range(3):  # roots farther left may turn faster
        unstable, stable = (_NODES_A_RADIAN * reach.turning(real) * longest for real in (0, floor))
        wanted = _FEWEST_NODES + count + min(max(unstable, min(stable, _FOR_STABLE)), _MOST_NODES)
        if (wanted := int(wanted) * bool(longest)) <= 1.2 * nodes or wanted == nodes:
            break
        nodes = wanted
        roots: list[complex] = []
        for guess in _in_order(_guesses(_collocated(equation, nodes), count, reach))[
            : 4 * count + _SPARE
        ]:
            if (
                len(roots) < count + 2
                and guess.imag >= 0
                and np.isfinite(s := polished(equation, guess).value)
            ):
                roots += [s, s.conjugate()][: 1 + (guess.imag > 0)]
        found = _in_order(np.array(roots, complex))[:count]
        floor = min(found[-1].real, 0) if len(found) else 0.0
    if (
        _NODES_A_RADIAN * reach.turning(max(found.real.max(initial=-np.inf), 0)) * longest
        > 2 * _MOST_NODES
    ):
        warnings.warn(
            "Roots that turn hundreds of times within the longest lag were not looked for, so the "
            "equilibrium may be less stable than it seems. Follow a small disturbance with solve.",
            stacklevel=2,
        )
    return found


class _Reach(NamedTuple):
    """Bounds on the roots, from the field of values in balanced units."""

    right: float
    skew: float
    pushes: np.ndarray
    lags: np.ndarray

    def turning(self, floor: float) -> float:
        """On the imaginary part of any root that is right of `floor`."""
        return self.skew + (self.pushes * np.exp(np.minimum(-floor * self.lags, 50))).sum()


def _reach(equation: Equation) -> _Reach:
    links, units = equation.links, np.ones(equation.size)
    links = links - links * _identity(links)
    for _ in range(20):  # Osborne's balancing
        taken, given = links @ units / units, (1 / units) @ links * units
        is_linked = (taken > 0) & (given > 0)
        units *= np.where(is_linked, taken / np.where(is_linked, given, 1), 1) ** 0.25
    now, *then = (x * units[None] / units[:, None] for x in (equation.now, *equation.then))
    norm = lambda x: float(np.sqrt(abs(x).sum(0).max() * abs(x).sum(1).max()))
    pushes, diagonal = np.array([norm(x) for x in then]), now.diagonal()
    right = (abs(now + now.T).sum(1) / 2 - abs(diagonal) + diagonal).max()
    return _Reach(
        max(right + pushes.sum(), 0) if then else right,
        norm(now - now.T) / 2,
        pushes,
        equation.lags,
    )


def _collocated(equation: Equation, nodes: int) -> Matrix:
    if not nodes:
        return equation.now
    points, longest = np.cos(np.pi * np.arange(nodes + 1) / nodes), equation.lags.max()
    to_terms = np.linalg.inv(chebyshev.chebvander(points, nodes))
    slopes = chebyshev.chebvander(points[1:], nodes - 1) @ chebyshev.chebder(to_terms) * 2 / longest
    readings = chebyshev.chebvander(1 - 2 * np.append(0, equation.lags) / longest, nodes) @ to_terms
    readings[0] = np.eye(1, nodes + 1)
    terms = list(zip(readings[:, None], [equation.now, *equation.then], strict=True))
    if (nodes + 1) * equation.size <= 2 * _QUICK_WHOLE:
        first = sum(np.kron(weights, matrix) for weights, matrix in terms)
        return np.vstack([first, np.kron(slopes, np.eye(equation.size))])
    from scipy import sparse

    first = sum(sparse.kron(weights, sparse.csr_array(matrix)) for weights, matrix in terms)
    return sparse.vstack([first, sparse.kron(slopes, sparse.eye_array(equation.size))])


def _guesses(matrix: Matrix, count: int, reach: _Reach) -> np.ndarray:
    if not isinstance(matrix, np.ndarray):
        found, is_complete = _up_the_axis(matrix, count, reach)
        if is_complete:
            return found
        if matrix.shape[0] > LARGEST_WHOLE:
            warnings.warn(
                "The eigenvalues lie too close together to be sure that the rightmost were all "
                "found. Follow a small disturbance with solve.",
                stacklevel=2,
            )
            return found
    return np.linalg.eigvals(_dense(matrix)) + 0j


def _up_the_axis(matrix: Matrix, count: int, reach: _Reach) -> tuple[np.ndarray, bool]:
    """By ARPACK, round points on the right bound. Those nearest a point are all that its disc
    holds, and discs are added until they cover every place where a better root could lie.
    """
    from scipy.sparse.linalg import ArpackNoConvergence, eigs

    matrix, size = matrix.astype(complex).tocsc(), matrix.shape[0]
    scale = 1 / reach.lags.max() if len(reach.lags) else 1e-6 * abs(matrix.diagonal()).max()
    right, start = reach.right + 0.01 * scale, np.random.default_rng(0).normal(size=size)
    found, covered, wanted = np.zeros(0, complex), -1e-6 * scale, 2 * count + _SPARE
    for _ in range(_MOST_SHIFTS):
        if wanted > min(size // 4, 20 * (count + _SPARE)):
            break
        shift = right + 1j * max(covered, 0)
        try:
            near = eigs(
                matrix,
                wanted,
                sigma=shift,
                v0=start,
                tol=1e-9,
                maxiter=30,
                return_eigenvectors=False,
            )
        except ArpackNoConvergence:
            wanted *= 2
            continue
        near = np.where(abs(near.imag) < 1e-6 * scale, near.real, near)
        new, radius = near[near.imag > covered], abs(near - shift).max()
        floor = np.sort(np.concatenate([np.full(count, -np.inf), found.real, new.real]))[-count]
        height = np.sqrt(max(radius**2 - (right - floor) ** 2, 0))
        if height <= 1e-3 * radius and reach.turning(floor) > 1e-6 * scale:
            wanted *= 2
            continue
        covered = max(covered, 0) + height
        found = np.append(found, new[new.imag <= covered])
        if covered >= reach.turning(floor) - 1e-6 * scale:
            return found, True
    return found, False


def _identity(like: Matrix) -> Matrix:
    if isinstance(like, np.ndarray):
        return np.eye(len(like))
    from scipy import sparse

    return sparse.eye_array(like.shape[0])


def _dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _packed(matrix: Matrix) -> Matrix:
    """Sparse if that is quicker."""
    if matrix.shape[0] <= _QUICK_WHOLE // 2:
        return _dense(matrix)
    from scipy import sparse

    return sparse.csr_array(matrix)


def _factored(matrix: Matrix) -> Callable[..., np.ndarray]:
    """It takes a vector, and "T" to solve with the transpose."""
    if isinstance(matrix, np.ndarray):
        return lambda b, trans="N": np.linalg.solve(matrix.T if trans == "T" else matrix, b)
    from scipy.sparse.linalg import splu

    return partial(splu(matrix.tocsc()).solve)
