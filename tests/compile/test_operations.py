"""Every operation that the generator covers, at awkward values, against XLA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from impulsive._compile.emit.function import RULES
from impulsive._compile.emit.module import module_of
from impulsive._compile.program import packed
from impulsive._compile.running import platforms
from impulsive._compile.spectrum import spectrum
from tests.compile.beside_xla import WIDTHS, compare, instance_of

REALS = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1, -1, 0.5, -0.5, 2.5, -3.5, 0.3, 7, 1e-20, 1e20]
WHOLE = ["int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"]
COMPARISONS = "eq ne lt le gt ge".split()
EXACT = "abs ceil floor is_finite neg sign sqrt square".split()
EXACT_PAIRS = "add sub mul div rem max min nextafter".split() + COMPARISONS
SPECIAL = """acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp exp2 expm1 log log1p
logistic rsqrt sin sinh tan tanh""".split()
BITS = """bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic
shift_right_logical""".split()


def pairs(values, dtype):
    return np.array(list(itertools.product(values, values)), dtype).T.copy()


def each(names, *args):
    return [getattr(lax, name)(*args) for name in names]


def exact(x, y):
    roundings = [lax.round(x, way) for way in lax.RoundingMethod]
    powers = [lax.integer_pow(x, n) for n in (-1, 0, 1, 2)]
    choices = jnp.where(x < y, x, y), lax.clamp(y, x, x.dtype.type(2)), jnp.maximum(x, 0)
    known = jnp.minimum(x, -0.0), jnp.maximum(jnp.abs(x), jnp.abs(y)), jnp.minimum(1, x * x)
    whole = [x.astype(dtype) for dtype in [*WHOLE, bool]]
    bits = lax.bitcast_convert_type(jnp.where(x == x, x, 0), f"int{8 * x.dtype.itemsize}")
    order = jnp.searchsorted(jnp.array([-1, 0, 2], x.dtype), x), jnp.isnan(y) ^ ~(x > 0)
    order += (jnp.searchsorted(jnp.array([-1, 0, 2], x.dtype), x, "right"),)
    twice = jax.grad(lambda x: 2 * x + x * y)(x)
    found = each(EXACT, x), each(EXACT_PAIRS, x, y), roundings, powers, choices, known
    return found, whole, bits, order, twice, x.astype("float32").astype("float64")


def special(x, y):
    powers = lax.pow(x, y), x**3, x**-2, x**0.5, lax.atan2(x, y), jnp.log2(x)
    return each(SPECIAL, x), powers


def whole_numbers(x, y):
    arithmetic = each(["add", "sub", "mul", "div", "rem", "max", "min", *BITS, *COMPARISONS], x, y)
    single = each(["neg", "sign", "bitwise_not"], x), jnp.abs(x), x**3, x // y, x % y
    chosen = lax.select_n(jnp.clip(x, 0, 2).astype("int32"), x, y, ~x), lax.clamp(y, x, 9 + 0 * x)
    return arithmetic, single, chosen, [x.astype(dtype) for dtype in [*WHOLE, bool, "f4", "f8"]]


def moves(x, i, j):
    """Of a matrix, with indices that may be out of range."""
    rows, columns = x.shape
    reshaped = x.T, x.ravel(), x[::-1, 1::2], jnp.tile(x, (2, 1)), x[None].squeeze(0)
    joined = jnp.concatenate([x, x[:0], -x]), jnp.stack([x, -x], 1), jnp.unstack(x[:2])
    parts = jnp.split(x, [1], 1), lax.pad(x, 9.0, [(1, -1, 1), (0, 2, 0)]), jnp.empty(0)
    window = lax.dynamic_slice(x, (i, j), (min(rows, 2), 2))
    pasted = lax.dynamic_update_slice(x, -window, (j, i)), jnp.eye(columns)
    places, modes = jnp.stack([i, j, i]), ("clip", "fill")
    read = [x.at[:, places].get(mode=mode) for mode in modes]
    read += [x.at[places, places].get(mode=mode) for mode in modes if rows]
    ways = "set", "add", "subtract", "multiply", "min", "max"
    written = [getattr(x.at[:, places], way)(2.0, mode=mode) for way in ways for mode in modes]
    kept = lax.stop_gradient(x), lax.optimization_barrier(x), jnp.copy(x), jax.device_put(x)
    return reshaped, joined, parts, window, pasted, read, written, kept


def reductions(x):
    least, most = (jnp.array(end, x.dtype) for end in (np.inf, -np.inf))
    extremes = [(x.min(axis, initial=least), x.max(axis, initial=most)) for axis in (0, 1, None)]
    totals = [(x.sum(a), x.prod(a), (x > 0).any(a), (x > 0).all(a)) for a in (0, 1, None)]
    running = [f(x, 1, reverse) for f in RUNNING for reverse in (False, True)]
    parity = jnp.bitwise_xor.reduce(x > 0, 1), lax.reduce_min(x, [0]), lax.reduce_max(x, [0])
    order = x.argmax(1), x.argmin(1), jnp.sort(x), jnp.argsort(x, stable=True)
    return extremes, totals, running, parity, order, x @ x.T, jnp.einsum("ij,ij->j", x, x)


def loops(x, n):
    doubled = lax.while_loop(lambda s: s[0] < n, lambda s: (s[0] + 1, 2 * s[1]), (0, x))
    scanned = [lax.scan(lambda c, v: (c + v, c), 0.0, x, reverse=r) for r in (False, True)]
    return doubled, scanned, lax.switch(n, [jnp.negative, jnp.flip, jnp.floor], x)


RUNNING = lax.cumsum, lax.cumprod, lax.cummax, lax.cummin


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_arithmetic_is_exact(dtype):
    compare(exact, *pairs([*REALS[:-2], 300.7, -1e10, 1e19], dtype), widths=WIDTHS)


@pytest.mark.parametrize(("dtype", "ulps"), [("float64", 16), ("float32", 32)])
def test_special_functions(dtype, ulps):
    compare(special, *pairs(REALS[:-2] + [1e-9, 12.5], dtype), widths=WIDTHS, ulps=ulps)
    gamma = lambda x: (lax.lgamma(x), lax.digamma(x), jax.grad(jnp.tanh)(x))
    x = np.array(REALS[:-2], dtype)
    compare(gamma, x[x != 0], ulps=64, atol=64 * np.finfo(dtype).eps)
    compare(lambda x: gamma(x)[::2], x[x == 0])
    # At zero JAX 0.10 has NaN for digamma, and JAX 0.12 has SciPy's infinities.
    compare(lax.digamma, x[x == 0], reference=lambda x: [scipy.special.digamma(x)])


@pytest.mark.parametrize("dtype", WHOLE)
def test_whole_numbers_overflow_and_divide_by_zero_as_in_xla(dtype):
    limits = np.iinfo(dtype)
    values = [0, 1, 2, 7, 64, 100, limits.max, limits.min] + [-1, -7] * (limits.min < 0)
    compare(whole_numbers, *pairs(values, dtype))


@pytest.mark.parametrize("shape", [(0, 3), (2, 3), (9, 11)], ids=["empty", "unrolled", "stored"])
def test_moves_and_indices_out_of_range(shape):
    i, j = pairs([0, 1, -1, 5, -40, 2**40, -(2**63), 2**63 - 1], int)
    x = np.random.default_rng(0).choice(REALS, (len(i), *shape))
    compare(moves, x, i, j)


@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (2, 3), (7, 11)])
def test_reductions(shape):
    random = np.random.default_rng(0)
    awkward, plain = random.choice(REALS[:11], (9, *shape)), random.choice(REALS[5:9], (4, *shape))
    compare(reductions, np.concatenate([awkward, plain]), atol=1e-300)
    zeros = random.choice([0.0, -0.0], (9, *shape))
    compare(lambda x: (x.argmax(1), jnp.sort(x)), zeros)
    # XLA's reductions lose the sign of a zero, so these go by IEEE 754.
    signed = lambda x: [np.where(f(np.signbit(x), 1), -0.0, 0.0) for f in (np.any, np.all)]
    compare(lambda x: (x.min(1), x.max(1)), zeros, reference=signed)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_extremes_of_long_arrays(dtype):
    """Each holds one value at one place, and another everywhere else."""
    usual, odd = pairs([*REALS, -np.nan], dtype)
    x = np.where(np.arange(27) == np.arange(len(odd))[:, None] % 27, odd[:, None], usual[:, None])

    def by_ieee(x):
        ordered = sorted(x, key=lambda value: (value, not np.signbit(value)))
        return [x.max()] * 3 if np.isnan(x).any() else [ordered[0], ordered[-1], abs(x).max()]

    compare(lambda x: (x.min(), x.max(), abs(x).max()), x, widths=(1,), reference=by_ieee)


@pytest.mark.parametrize("size", [0, 3, 100])
def test_loops_of_different_lengths(size):
    x = np.random.default_rng(0).choice(REALS[:11], (11, size))
    compare(loops, x, np.arange(-3, 8), widths=WIDTHS)


@pytest.mark.parametrize(("m", "k", "n"), [(30, 30, 1), (5, 41, 7), (1, 3, 100), (34, 4, 9)])
def test_products_in_every_layout(m, k, n):
    def products(a, b, at, bt):
        stacked = jnp.einsum("bik,bkj->bij", jnp.stack([a, 2 * a]), jnp.stack([b, -b]))
        forms = ("ik,kj", a, b), ("ki,kj", at, b), ("ik,jk", a, bt), ("ki,jk", at, bt)
        return [jnp.einsum(*form) for form in forms], stacked, a.sum(0), a.max(1), a.argmin(0)

    random = np.random.default_rng(0)
    arrays = [
        random.integers(-9, 9, (3, *shape)) + 0.5 for shape in [(m, k), (k, n), (k, m), (n, k)]
    ]
    compare(products, *arrays, atol=1e-300)


@pytest.mark.parametrize("shape", [(13, 30), (50, 50), (75, 9)])
def test_a_matrix_that_stays_the_same_through_a_loop(shape):
    def powers(a, x, turns):
        there_and_back = lambda _, x: (a @ x) @ a / 64
        return lax.fori_loop(0, turns, there_and_back, x)

    random = np.random.default_rng(0)
    a, x = (random.integers(-4, 4, (3, *own)) + 0.5 for own in (shape, shape[1:]))
    compare(powers, a, x, np.array([0, 1, 2]), widths=(1,))


def test_a_wide_vector_of_a_library_function_in_halves(monkeypatch):
    whole = platforms.vector_function
    monkeypatch.setattr(platforms, "vector_function", lambda *key: key[2] < 8 and whole(*key))
    x = np.random.default_rng(0).random((2, 27))
    compare(lambda x: (jnp.sin(x), x ** x[::-1]), x, widths=(1,), ulps=8)


def in_vectors(x, y, h, i):
    a, b = packed(x), packed(y)
    total = 2 * a + b * h
    loop = lax.fori_loop(0, i, lambda _, z: packed(z) * a + b, total)
    either = lax.cond(h > 0, lambda: total * total, lambda: total + y)
    return total, total[i], total.at[i].set(h), loop, either, a * x[:, None], packed(h) * h


@pytest.mark.parametrize("size", [2, 3, 4, 7, 12, 13])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_arrays_packed_in_vectors(size, dtype):
    numbers = np.array([-2, -1, -0.0, 0, 0.5, 3, np.inf, np.nan], dtype)
    x, y, h = np.random.default_rng(size).choice(numbers, (3, 12, size))
    compare(in_vectors, x, y, h[:, 0], np.arange(-4, 8), atol=1e-30)
    text = module_of(instance_of(in_vectors, x[0], y[0], h[0, 0], 1).program, 1)[0].text
    assert (f"fmul <{size} x" in text) == (3 <= size <= 12)


def test_sums_with_tables_of_zeros():
    def gradients(table, k):
        read = lambda table: table[k] ** 2 + table[jnp.stack([k, 2 * k, k])].prod() + table[k + 1]
        slope = jax.grad(read)(table)
        return table + slope, slope, jnp.zeros(200) + table, table + jnp.ones(200).at[k].add(2)

    tables = np.random.default_rng(0).integers(1, 9, (5, 200)).astype(float)
    compare(gradients, tables, np.array([0, 7, 199, -3, 500]), atol=1e-300)


@pytest.mark.parametrize("size", [1, 3, 12])
def test_linear_algebra(size):
    def algebra(a, b):
        square = a @ a.T + jnp.eye(size)
        solved = jnp.linalg.solve(a, b), jnp.linalg.inv(a), jnp.linalg.det(a)
        upper = jax.scipy.linalg.solve_triangular(square, b, trans=1, unit_diagonal=size > 3)
        real, imaginary = spectrum(a)
        return solved, jnp.linalg.cholesky(square), upper, jnp.sort(real), jnp.sort(imaginary)

    random = np.random.default_rng(size)
    a, b = random.normal(size=(5, size, size)), random.normal(size=(5, size))
    a[0, 0, 0] = size == 1  # it needs a pivot
    compare(algebra, a, b, ulps=1e5, atol=1e-11)


def test_the_tests_above_reach_every_rule():
    x, one = np.ones((3, 3)), np.ones(())
    calls = [(exact, one, one), (special, one, one), (whole_numbers, 1, 1), (moves, x, 1, 1)]
    calls += [(reductions, x), (loops, x[0], 1), (spectrum, x), (lax.lgamma, one)]
    calls += [(packed, x), (lambda n: jax.random.bits(jax.random.clone(jax.random.key(n))), 1)]
    reached = {op.name for call in calls for op in instance_of(*call).program.walk()}
    ours = {"impulsive_kernel", "impulsive_fallback", "call"}  # which solves hold
    only_in_some_versions = {"empty", "empty2", "fmuladd", "pvary", "log2", "one_minus_square"}
    assert set(RULES) <= reached | ours | only_in_some_versions
