"""The rightmost roots s of det(s I - now - sum of then[j] exp(-s lags[j])).

Collocation at Chebyshev's points turns the past into a matrix (Breda, Maset and Vermiglio, 2005).
Its eigenvalues are guesses, and Newton's method on the equation itself makes them exact.
"""

from typing import Any, NamedTuple

import numpy as np

_FEWEST_NODES, _MOST_NODES = 12, 400
_NODES_A_RADIAN = 0.7
_LARGEST_DENSE = 1000
_MOST_SHIFTS = 12
_SPARE = 6  # guesses, beyond those wanted


class Equation(NamedTuple):
    now: Any
    then: Any
    lags: Any

    def matrix(self, s: Any, xp: Any = np) -> Any:
        return s * xp.eye(len(self.now), dtype=complex) - self.now - self._lagged(s, 1, xp)

    def slope(self, s: Any, xp: Any = np) -> Any:
        return xp.eye(len(self.now), dtype=complex) + self._lagged(s, self.lags, xp)

    def _lagged(self, s: Any, factors: Any, xp: Any) -> Any:
        return xp.tensordot(factors * xp.exp(-s * self.lags), self.then + 0j, 1)


def rightmost(equation: Equation, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The roots, and their left and right vectors as rows. Any that are lacking are -inf."""
    size = len(equation.now)
    roots, (left, right) = np.full(count, -np.inf + 0j), np.zeros((2, count, size), complex)
    if not all(np.isfinite(x).all() for x in equation):
        return roots * np.nan, left, right
    is_read = (equation.lags > 0) & equation.then.any((1, 2))
    equation = Equation(
        equation.now + equation.then[~is_read].sum(0),
        equation.then[is_read],
        equation.lags[is_read],
    )
    longest, nodes, floor, found = equation.lags.max(initial=0), -1, 0.0, list[Any]()
    for _ in range(3):  # roots farther left may turn faster
        reach = _reach(equation, floor)
        wanted = min(_FEWEST_NODES + count + _NODES_A_RADIAN * reach[1] * longest, _MOST_NODES)
        if (wanted := int(wanted) * bool(longest)) <= 1.2 * nodes:
            break
        guesses = _guesses(equation, nodes := wanted, count, reach)
        found = _polished(equation, guesses[np.argsort(-guesses.real, kind="stable")], count)
        floor = min(found[-1][0].real, 0) if found else 0.0
    for i, own in enumerate(found):
        roots[i], left[i], right[i] = own
    return roots, left, right


def _reach(equation: Equation, floor: float) -> tuple[float, float]:
    """Bounds on the real and the imaginary part of any root that is right of `floor`."""
    from scipy.linalg import matrix_balance

    units = matrix_balance(
        abs(equation.now) + abs(equation.then).sum(0), permute=False, separate=True
    )[1][0]
    now, then = (x * units / units[:, None] for x in equation[:2])
    norm = lambda x: np.sqrt(abs(x).sum(-1).max(-1) * abs(x).sum(-2).max(-1))
    pushes, growth = norm(then), np.linalg.eigvalsh(now + now.T)[-1] / 2
    turning = (
        norm(now - now.T) / 2 + (pushes * np.exp(np.minimum(-floor * equation.lags, 50))).sum()
    )
    return max(growth + pushes.sum(), 0), turning


def _guesses(equation: Equation, nodes: int, count: int, reach: tuple[float, float]) -> np.ndarray:
    from scipy import sparse
    from scipy.interpolate import BarycentricInterpolator
    from scipy.sparse.linalg import ArpackNoConvergence, eigs

    if not nodes:
        return np.linalg.eigvals(equation.now) + 0j
    size, longest = len(equation.now), equation.lags.max()
    times = longest * (np.cos(np.pi * np.arange(nodes + 1) / nodes) - 1) / 2
    curves = BarycentricInterpolator(times, np.eye(nodes + 1), rng=0)
    terms = zip(
        [np.eye(nodes + 1)[0], *curves(-equation.lags)], [equation.now, *equation.then], strict=True
    )
    first = sum(sparse.kron(weights[None], sparse.csr_array(matrix)) for weights, matrix in terms)
    whole = sparse.vstack([first, sparse.kron(curves.derivative(times)[1:], sparse.eye(size))])
    if whole.shape[0] <= _LARGEST_DENSE:
        return np.linalg.eigvals(whole.toarray()) + 0j
    # Those nearest to each of some points up the imaginary axis, each taken from the nearest point.
    heights = np.linspace(0, reach[1], min(2 + int(reach[1] * longest / np.pi), _MOST_SHIFTS))
    start, found = np.random.default_rng(0).normal(size=whole.shape[0]), []
    for i, height in enumerate(heights):
        try:
            shift = min(reach[0], 1 / longest) + 0.01 / longest + 1j * height
            own = eigs(
                whole.astype(complex).tocsc(),
                2 * count + _SPARE,
                sigma=shift,
                v0=start,
                tol=1e-6,
                maxiter=20,
            )[0]
        except ArpackNoConvergence as error:
            own = error.eigenvalues
        own = own[(abs(own.imag[:, None] - heights).argmin(1) == i) & (own.imag > -1e-6 / longest)]
        found += [own, own[own.imag > 1e-6 / longest].conj()]
    return np.concatenate(found)


def _polished(equation: Equation, guesses: np.ndarray, count: int) -> list[Any]:
    found, unit = [], 1 / equation.lags.max(initial=0) if len(equation.lags) else abs(guesses).max()
    for guess in guesses[: 4 * count + _SPARE]:
        s, scale = guess, abs(guess) + unit
        left = right = np.random.default_rng(0).normal(size=len(equation.now)) + 0j
        for _ in range(12):
            near = equation.matrix(s + 1e-11 * scale + 1e-300)
            if not np.isfinite(near).all():
                break
            slope = equation.slope(s)
            right, left = (
                np.linalg.solve(near, slope @ right),
                np.linalg.solve(near.T, left @ slope),
            )
            right, left = (x / x[abs(x).argmax()] for x in (right, left))
            s -= (change := left @ equation.matrix(s) @ right / (left @ slope @ right))
            if abs(change) <= 1e-12 * scale:
                break
        if abs(s - guess) <= 1e-2 * scale:  # else it belongs to the matrix alone
            found.append((complex(s.real, s.imag * (abs(s.imag) > 1e-10 * scale)), left, right))
        if len(found) >= count + 2:
            break
    return sorted(found, key=lambda own: (-round(own[0].real / (unit + 1e-300), 9), -own[0].imag))[
        :count
    ]
