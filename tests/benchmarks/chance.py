"""Ensembles, beside loops written by hand in Numba and beside Diffrax.

python -m tests.benchmarks.chance [noise] [births] [gradient] [process]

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

import impulsive as imp
from tests.benchmarks.scripts import BARE_JAX
from tests.benchmarks.timing import medians, versions
from tests.benchmarks.waits import HEAD, waited

RUNS, YEARS = 20_000, 20
STOCK = """
harvest = imp.Jump(imp.Every(1), lambda t, x, p: (1 - p["E"]) * x)
stock = imp.System(lambda t, x, p: x * (1 - x), harvest, {"E": 0.3}, noise=lambda t, x, p: 0.2 * x)
"""
MILLION = """
import resource
imp.ensemble(stock, (0, 20), 0.5, n=10**6).mean(lambda run: run.y_final)
print("A million runs:", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024, "MB")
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
    main(sys.argv[1:] or ["noise", "births", "gradient", "process"])
