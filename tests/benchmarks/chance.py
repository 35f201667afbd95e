"""Ensembles, beside loops written by hand in Numba and beside Diffrax.

python -m tests.benchmarks.chance [noise] [births] [wall] [coast] [gradient] [process]

Under noise each peer gets the longest step, in halvings, at which the final mean's bias is no more
than 1/200 of the spread. Ours has its default.
"""
# ruff: noqa: NPY002, E501  (a parallel loop in Numba needs the old generator)

import subprocess
import sys
import tempfile
from functools import partial

import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy import stats
from scipy.linalg import cho_solve_banded, cholesky_banded

import impulsive as imp
from tests.benchmarks.scripts import BARE_JAX
from tests.benchmarks.timing import medians, seconds, versions
from tests.benchmarks.waits import HEAD, waited

RUNS, YEARS = 20_000, 20
STOCK = """
harvest = imp.Jump(imp.Every(1), lambda t, x, p: (1 - p["E"]) * x)
stock = imp.System(lambda t, x, p: x * (1 - x), harvest, {"E": 0.3}, noise=lambda t, x, p: 0.2 * x)
"""
MILLION = """
from tests.benchmarks.timing import peak_megabytes
imp.ensemble(stock, (0, 20), 0.5, n=10**6).mean(lambda run: run.y_final)
print(f"A million runs: {peak_megabytes():.0f} MB")
"""
exec(STOCK, made := {"imp": imp})
stock = made["stock"]
births = imp.System(
    None,
    [
        imp.Jump(imp.AtRate(lambda t, x, p: p["b"] * x), lambda t, x, p: x + 1),
        imp.Jump(imp.AtRate(lambda t, x, p: x * (0.5 + x / 200)), lambda t, x, p: x - 1),
    ],
    {"b": 1.0},
)


@numba.njit(parallel=True, fastmath=True)
def euler(n, steps):
    finals, h = np.empty(n), 1 / steps
    for i in numba.prange(n):
        x, root = 0.5, 0.2 * np.sqrt(h)
        for _ in range(YEARS):
            for _ in range(steps):
                x += x * (1 - x) * h + x * root * np.random.standard_normal()
            x *= 0.7
        finals[i] = x
    return finals


@numba.njit(parallel=True, fastmath=True)
def gillespie(n):
    finals = np.empty(n)
    for i in numba.prange(n):
        x, t = 10.0, 0.0
        while x > 0:
            total = x + x * (0.5 + x / 200)
            t += np.random.exponential() / total
            if t > YEARS:
                break
            x += 1 if np.random.random() * total < x else -1
        finals[i] = x
    return finals


@partial(jax.jit, static_argnums=(0, 1))
def with_diffrax(n, steps):
    import diffrax

    def year(x, key):
        path = diffrax.UnsafeBrownianPath((), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: x * (1 - x)),
            diffrax.ControlTerm(lambda t, x, _: 0.2 * x, path),
        )
        options = {"adjoint": diffrax.ForwardMode(), "throw": False}
        return 0.7 * diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / steps, x, **options).ys[
            0
        ], None

    one = lambda key: jax.lax.scan(year, jnp.array(0.5), jax.random.split(key, YEARS))[0]
    return jax.vmap(one)(jax.random.split(jax.random.key(0), n))


@numba.njit(parallel=True, fastmath=True)
def truncated_euler(n, steps):
    finals, h = np.empty(n), 2 / steps
    for i in numba.prange(n):
        x = 0.04
        for _ in range(steps):
            seen = max(x, 0.0)
            x += (0.04 - seen) * h + np.sqrt(seen * h) * np.random.standard_normal()
        finals[i] = max(x, 0.0)
    return finals


def beside_a_wall():
    """The bias is the worse of the mean's and of the chance of being under 0.01."""
    system = imp.System(lambda t, x, p: 0.04 - x, noise=lambda t, x, p: jnp.sqrt(x))
    ours = lambda n=RUNS: imp.ensemble(system, (0, 2), 0.04, n=n).y_final
    scale = -np.expm1(-2) / 4
    law = stats.ncx2(0.16, 0.04 * np.exp(-2) / scale, scale=scale)
    low = law.cdf(0.01)
    bias = lambda x: max(
        abs(x.mean() - 0.04) / law.std(), abs((x < 0.01).mean() - low) / (low * (1 - low)) ** 0.5
    )
    steps = next(2**i for i in range(4, 14) if bias(truncated_euler(10**6, 2**i)) < 1 / 200)
    own, other = medians([ours, partial(truncated_euler, RUNS, steps)], rounds=5)
    print(f"A root's wall: {1e3 * own:.0f} ms, with a bias of {bias(ours(400_000)):.4f} spreads.")
    print(f"At {steps} steps, Numba takes {other / own:.2f} times that.")


def on_a_coast(cells=300, runs=50, end=5):
    """Linear, so that each mode's variance is known, also under the peer's steps."""
    mixing = 0.001 * cells**2
    flow = lambda t, u, p: mixing * jnp.diff(jnp.pad(u, 1, "edge"), 2) + 1 - u
    system = imp.System(flow, noise=lambda t, u, p: 0.1 + 0 * u)
    ours = lambda: imp.ensemble(system, (0, end), np.ones(cells), n=runs).y_final
    rates = 1 + 4 * mixing * np.sin(np.pi * np.arange(cells) / (2 * cells)) ** 2
    exact = np.sqrt((-np.expm1(-2 * rates * end) / (2 * rates)).mean())

    def peers_bias(steps):
        kept = (1 + rates * end / steps) ** -2.0
        return abs(
            np.sqrt((end / steps * kept * (1 - kept**steps) / (1 - kept)).mean()) / exact - 1
        )

    def semi_implicit(steps):
        h, random, u = end / steps, np.random.default_rng(0), np.ones((runs, cells)).T
        neighbours = np.pad(np.full(cells - 2, 2), 1, constant_values=1)
        factor = cholesky_banded([np.full(cells, -h * mixing), 1 + h + h * mixing * neighbours])
        for _ in range(steps):
            pushed = u + h + 0.1 * h**0.5 * random.standard_normal((runs, cells)).T
            u = cho_solve_banded((factor, False), pushed, overwrite_b=True, check_finite=False)
        return u

    steps = next(2**i for i in range(4, 20) if peers_bias(2**i) < 1 / 200)
    bias = abs((ours() - 1).std() / (0.1 * exact) - 1)
    own, other = seconds(ours), seconds(partial(semi_implicit, steps))
    print(f"A stiff coast: {own:.1f} s, with the spread off by {bias:.3f}.")
    print(f"At {steps} steps, SciPy takes {other / own:.2f} times that.")


def main(names):
    print(versions("jax", "numba", "diffrax"), end="\n\n")
    noisy = lambda system=stock, n=RUNS, **more: imp.ensemble(system, (0, YEARS), 0.5, n=n, **more)
    jumping = lambda system=births: imp.ensemble(system, (0, YEARS), 10, n=RUNS)
    if "noise" in names:
        exact = noisy(n=500_000, dt=1 / 64).y_final
        bias = lambda finals: abs(finals.mean() - exact.mean()) / exact.std()
        steps = next(2**i for i in range(2, 10) if bias(euler(10**6, 2**i)) < 1 / 200)
        works = noisy, partial(euler, RUNS, steps), lambda: np.asarray(with_diffrax(RUNS, steps))
        own, *others = medians(works, rounds=5)
        print(
            f"Noise: {1e3 * own:.0f} ms, with a bias of {bias(noisy(n=500_000).y_final):.5f} spreads."
        )
        print(f"At {steps} steps a year, Numba takes {others[0] / own:.1f} times that,", end=" ")
        print(f"and Diffrax {others[1] / own:.1f}.")
    if "births" in names:
        own, other = medians([jumping, partial(gillespie, RUNS)], rounds=5)
        print(
            f"Births and deaths: {1e3 * own:.0f} ms, and Numba takes {other / own:.2f} times that."
        )
    if "wall" in names:
        beside_a_wall()
    if "coast" in names:
        on_a_coast()
    if "gradient" in names:
        for runs, system, name in (noisy, stock, "E"), (jumping, births, "b"):
            mean = lambda x, own=(runs, system, name): own[0](own[1].replace(**{own[2]: x})).mean(
                lambda run: run.y_final
            )
            slope, at = jax.jit(jax.grad(mean)), system.params[name]
            plain, gradient = medians([runs, lambda f=slope, x=at: float(f(x))], rounds=5)
            print(f"The gradient in {name}: {gradient / plain:.1f} ensembles.")
    if "process" in names:
        with tempfile.TemporaryDirectory() as folder:
            first = HEAD + STOCK + "imp.ensemble(stock, (0, 20), 0.5).mean(lambda run: run.y_final)"
            print(
                f"A first ensemble: {waited(first, folder) / waited(BARE_JAX, ''):.1f} starts of JAX."
            )
        subprocess.run([sys.executable, "-c", HEAD + STOCK + MILLION], check=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["noise", "births", "wall", "coast", "gradient", "process"])
