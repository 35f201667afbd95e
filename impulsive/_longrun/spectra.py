"""The spectrum of a large state, or of one with lags, which is worked out when it is read."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._core.arrays import is_plain
from impulsive._core.failures import listener
from impulsive._core.solution import static
from impulsive._integrate import known_as
from impulsive._longrun.fixed_point import FixedPoint
from impulsive._longrun.host import hosted, once_differentiable, parts, reals
from impulsive._longrun.linear import multipliers, roots
from impulsive._longrun.linear.arnoldi import products
from impulsive._longrun.linear.dense import Dense
from impulsive._longrun.linear.eigenvalues import deferring, eigenvalues, multipliers_of
from impulsive._longrun.linear.interface import Leading
from impulsive._longrun.linear.krylov import linear_solve
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.rest import across_slides
from impulsive._longrun.results import Unread

LAGGED_MULTIPLIERS, LAGGED_ROOTS = 4, 6  # by default, of their infinitely many
_LARGEST_AT_ONCE = 200  # states, up to which a whole matrix is as quick as a search for its rank
_RTOL = 1e-10  # tighter cycles would resolve little but the rounding of a stiff flow
_MOST_PRODUCTS = 600  # where the whole spectrum is out of reach; a lag of n cycles gets 2 n more
_BLURRED = 1e4  # times the usual residual: such a multiplier's vector is no use for derivatives
_COLUMNS = 2000  # of a flow's Jacobian that are held at once, before it is made sparse
_FEW = 10  # states with lags, whose multipliers are worked out just to print the orbit


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Spectrum(Unread):
    leading: int | None = static()
    point: FixedPoint  # type: ignore[misc]

    @property
    def is_cheap(self) -> bool:
        model = self.point.spec.model
        return model.layout.size <= _FEW if model.has_lags else self.leading is not None

    def read(self) -> Array:
        point, model = self.point, self.point.spec.model
        size, is_flow = model.layout.size, point.kind.map.is_flow
        if self.leading is None and size > roots.LARGEST_WHOLE:
            raise ValueError(
                f"The whole spectrum of {size:,} states is too large to work out; the limit is "
                f"{roots.LARGEST_WHOLE:,}. Ask for the first few, with leading=3."
            )
        count = self.leading or size
        if not model.has_lags:
            count = min(count, size - point.kind.map.is_free)
        is_whole = not model.has_lags and (self.leading is None or 4 * count > size)
        if not is_plain(point) and (is_whole or _cannot_call_python(point)):
            return _whole(point)[:count]
        if is_flow:
            return rightmost(point, count, np.zeros((), int)).values
        if is_whole:
            return _all_multipliers(point)[:count]
        return _largest(point, count)


def _cannot_call_python(point: FixedPoint) -> bool:
    """Under the user's own `jit`, Python cannot have XLA run a product. A matrix then serves."""
    y = point.inputs.y0
    if point.spec.model.has_lags or point.kind.map.is_flow or len(y) > roots.LARGEST_WHOLE:
        return False
    is_jitted = listener() is None and not is_plain(lax.stop_gradient(y))
    return is_jitted and point.needs_xla(_product, y, y)


# The multipliers of an orbit


def _units(point: FixedPoint) -> Array:
    if point.root is not None:
        return point.root.units
    map, x = point.opened()
    return map.units(map.no_tighter_than(_RTOL).cycle(x, point.time_scale), x)


def _product(point: FixedPoint, units: Array, vector: Array) -> Array:
    map, x = point.opened()
    return products(map.no_tighter_than(_RTOL), x, point.time_scale, units)(vector)


def _matrix(point: FixedPoint) -> Array:
    map, x = point.opened()
    if point.kind.map.is_flow:
        return jax.jacfwd(map.rates)(x)[: len(x)]  # type: ignore[attr-defined]
    return Dense().visit(map, x, point.time_scale).jacobian[:-2]


@jax.jit
def _whole(point: FixedPoint) -> Array:
    if not point.kind.map.is_flow:
        return deferring(lambda point: multipliers_of(_matrix(point)), point, None)
    values = deferring(lambda point: eigenvalues(_matrix(point)), point, None)
    return values[jnp.argsort(-values.real, stable=True)]


def _all_multipliers(point: FixedPoint) -> Any:
    size = len(point.inputs.y0)
    if not np.isfinite(point.inputs.y0).all():
        return np.full(size, np.nan)
    if size > _LARGEST_AT_ONCE:
        return _ritz(point, None).values
    if not np.isfinite(matrix := point.compiled(_matrix)).all():
        return np.asarray(_whole(point))
    values = np.linalg.eigvals(matrix)
    return values[np.argsort(-abs(values), kind="stable")]


def _ritz(point: FixedPoint, count: int | None) -> multipliers.Ritz:
    units, root, size = point.compiled(_units), point.root, len(point.inputs.y0)
    rtol, cycles = max(float(point.settings.rtol), _RTOL), 0.0
    if root is not None and root.mesh is not None:
        cycles = float(-root.mesh.edges[0] / (point.inputs.t1 - point.inputs.t0))
    product = partial(point.compiled, _product, units)
    found = ritz_pairs(product, size, root and root.mesh, cycles, rtol, count)
    assert found is not None
    return found


def ritz_pairs(
    product: Callable[[np.ndarray], np.ndarray],
    size: int,
    mesh: Any,
    cycles: float,
    rtol: float,
    count: int | None,
    most: int | None = None,
) -> multipliers.Ritz | None:
    """The multipliers of a map with `size` states, and any past of so many `cycles` on a `mesh`."""
    width = min(count or 1, size)
    if mesh is None and size <= roots.LARGEST_WHOLE:
        most = most or size
    most = most or _MOST_PRODUCTS + int(2 * cycles) * width
    probe = lambda seed: (
        np.random.default_rng(seed).normal(size=size)
        if mesh is None
        else mesh.probe(np, size, seed)
    )
    kind = np.result_type(reals().dtype)
    found = multipliers.largest(lambda v: product(v.astype(kind)), probe, rtol, count, most, width)
    if found is not None and np.isnan(found.values[0]):
        warnings.warn(
            "The multipliers are NaN, for a cycle with a disturbance failed. Loosen rtol.",
            stacklevel=2,
        )
    if found is None or not (is_blurred := found.misses > _BLURRED * 30 * rtol).any():
        return found
    warnings.warn(
        "The largest multipliers lie too close together to be told apart. They are good to about "
        f"{found.misses.max():.0e}, and their derivatives are NaN.",
        stacklevel=2,
    )
    return found._replace(vectors=np.where(is_blurred[:, None], np.nan, found.vectors))


def _largest(point: FixedPoint, count: int) -> Array:
    length = len(point.inputs.y0 if point.root is None else point.root.x)

    def found(point: FixedPoint) -> tuple[np.ndarray, np.ndarray]:
        if not np.isfinite(point.inputs.y0 if point.root is None else point.root.x).all():
            return np.full((2, count), np.nan), np.full((2, count, length), np.nan)
        values, vectors, _ = _ritz(point, count)
        return parts(values), parts(vectors)

    values, vectors = hosted(found, (reals(2, count), reals(2, count, length)), point)
    if is_plain(point):
        return values[0] + 1j * values[1]
    return lax.complex(
        *once_differentiable(point).known(_moving_multipliers, values, values, vectors)
    )


def _moving_multipliers(point: FixedPoint, values: Array, vectors: Array) -> Array:
    """Numbers that move as the multipliers do, to first order.

    If J v = m v, and (I - J/m + v v*) z = dJ v, then dm = v* z. That needs no left vector.
    """
    fixed, values, vectors = lax.stop_gradient((point, values, vectors))
    units = _units(fixed)
    moving, still = (partial(lax.map, partial(_product, own, units)) for own in (point, fixed))

    def moved(pair: tuple[Array, Array]) -> Array:
        value, v = pair
        size = (value**2).sum()
        inverse = value * np.array([1, -1], value.dtype) / jnp.where(size > 0, size, 1)
        share = lambda z: _times(v * np.array([[1], [-1]], v.dtype), z).sum(1)

        def product(flat: Array) -> Array:
            z = flat.reshape(2, -1)
            return (_times(inverse[:, None], still(z)) - _times(share(z)[:, None], v)).ravel()

        image = moving(v).ravel()
        rtol = jnp.maximum(fixed.settings.rtol, 1e2 * _RTOL)
        z = linear_solve(product, image - lax.stop_gradient(image), rtol, point.root is None)
        return share(z.reshape(2, -1))

    return lax.map(moved, (values.T, vectors.swapaxes(0, 1))).T


def _times(a: Array, b: Array) -> Array:
    """Of complex numbers, whose parts are on the first axis."""
    return jnp.stack([a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]])


# The eigenvalues of an equilibrium


class Rightmost(NamedTuple):
    values: Any
    others: Any  # as many, without the zeros of totals
    leading: Leading  # of those


Columns = Callable[[np.ndarray], tuple[Any, Any]]  # as `columns_at_rest`, of the places alone


def rightmost(point: FixedPoint, count: int, totals: Any) -> Rightmost:
    def found(point: FixedPoint, whole: Any, totals: np.ndarray) -> Any:
        values, _, leading = roots_of(_equation(point, whole), count, int(totals))
        if point.slide is not None:
            is_across = across_slides(np, values, point.compiled(_slide_count), point.slide.pull)
            values = np.where(is_across, -np.inf, values)
        return parts(values[np.argsort(-values.real, kind="stable")]), leading

    # Where it can, Python is handed the matrices, for under `jit` it could not have XLA make them.
    size, fixed = len(point.inputs.y0), point if is_plain(point) else lax.stop_gradient(point)
    whole = fixed.compiled(_columns, np.arange(size)) if size <= _COLUMNS else None
    shapes = reals(2, count), Leading(*[reals()] * 3, jax.ShapeDtypeStruct((), bool))  # type: ignore[arg-type, call-arg]
    values, leading = hosted(found, shapes, fixed, whole, totals)
    if is_plain(point):
        return Rightmost(values[0] + 1j * values[1], None, leading)
    args = once_differentiable(point), whole, values
    return Rightmost(lax.complex(*known_as(_moving_roots, args, values)), None, leading)


def roots_of(equation: roots.Equation, count: int, totals: int) -> Rightmost:
    values = roots.rightmost(equation, count, totals)
    zeros, links = np.argsort(abs(values), kind="stable")[:totals], equation.links
    fastest = np.sqrt(links * links.T).max()  # which does not depend on the state's units
    error = 64 * np.finfo(links.dtype).eps * fastest
    # Behind many unstable roots, the zeros are not among those that were found.
    zeros = zeros[abs(values[zeros]) <= 1e6 * error]
    values[zeros], others = 0, np.delete(values, zeros)[:count]
    return Rightmost(
        values[:count], others, Leading(others.real[0], error, abs(others).min(), np.True_)
    )  # type: ignore[arg-type]


def _slide_count(point: FixedPoint) -> Array:
    return point.opened()[0].slide_count  # type: ignore[attr-defined]


def _pushed(rest: Any, y: Array, now: Array, then: Array) -> Array:
    """The change of the flow at rest, for these changes of the state now and at each lag."""
    if not len(then):
        return jax.jvp(rest.rates, (y,), (now,))[1][: len(y)]
    *values, at_rest = rest.values_at(y)
    rates = lambda y, past: rest.rates(y, (*values, past))
    return jax.jvp(rates, (y, at_rest), (now, then))[1][: len(y)]


def columns_at_rest(rest: Map, y: Array, places: Array) -> tuple[Array, Array]:
    """These columns, as rows, of the Jacobian in the present and in each lag; and the lags."""
    slots = jnp.arange(1 + len(rest.lags))

    def column(slot: Array, place: Array) -> Array:
        change = 1.0 * ((slots[:, None] == slot) & (jnp.arange(len(y))[None] == place))
        return _pushed(rest, y, change[0], change[1:])

    return lax.map(lambda slot: lax.map(partial(column, slot), places), slots), rest.lags


def _columns(point: FixedPoint, places: Array) -> tuple[Array, Array]:
    return columns_at_rest(*point.opened(), places)


def _equation(point: FixedPoint, whole: Any) -> roots.Equation:
    columns = partial(point.compiled, _columns) if whole is None else lambda _: whole
    return equation_from(columns, len(point.inputs.y0))


def equation_from(columns_at: Columns, size: int) -> roots.Equation:
    if size <= _COLUMNS:
        columns, lags = columns_at(np.arange(size))
        return roots.Equation(columns[0].T, [x.T for x in columns[1:]], lags)
    from scipy import sparse

    width, pieces = max(_COLUMNS**2 // size, 1), []
    for first in range(0, size, width):
        columns, lags = columns_at(np.arange(first, first + width))
        pieces.append([sparse.csr_array(x[: size - first]) for x in columns])
    now, *then = (sparse.vstack(rows).T.tocsr() for rows in zip(*pieces, strict=True))
    return roots.Equation(now, then, lags)


def _moving_roots(args: tuple[FixedPoint, Any, Array]) -> Array:
    point, (whole, values) = args[0], lax.stop_gradient(args[1:])

    def vectors(point: FixedPoint, whole: Any, values: np.ndarray) -> np.ndarray:
        equation, size = _equation(point, whole), len(point.inputs.y0)
        equation = equation.part(np.arange(size))
        none = np.zeros((2, size), complex)
        found = [
            roots.polished(equation, s)[1:] if np.isfinite(s) else none
            for s in values[0] + 1j * values[1]
        ]
        return np.moveaxis(parts(np.array(found)), 0, 2)

    shapes = reals(values.shape[1], 2, 2, len(point.inputs.y0))
    return _residuals(point, values, hosted(vectors, shapes, point, whole, values))


@jax.jit
def _residuals(point: FixedPoint, values: Array, vectors: Array) -> Array:
    """Minus the characteristic matrix between each root's vectors. It moves as the root does."""
    rest, y = point.opened()
    lags = rest.lags

    def residual(value: Array, both: Array) -> Array:
        (left, right), value = both, jnp.where(jnp.isfinite(value).all(), value, 0)
        turns = jnp.stack([jnp.cos(value[1] * lags), -jnp.sin(value[1] * lags)])
        then = _times((jnp.exp(-value[0] * lags)[None] * turns)[..., None], right[:, None])
        return _times(left, jax.vmap(partial(_pushed, rest, y))(right, then)).sum(1)

    return jax.vmap(residual)(values.T, vectors).T
