"""A model with a kink, over the same model written with `where`.

python -m tests.benchmarks.kinks
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import impulsive as imp
from tests.benchmarks.timing import (
    in_new_process,
    medians,
    print_head,
    print_row,
    seconds,
    versions,
)

RAMPS = {"maximum": lambda x: jnp.maximum(x, 0), "where": lambda x: jnp.where(x > 0, x, 0)}


def work(name, ramp):
    harvest = imp.Jump(imp.Every(1), lambda t, x, p: 0.7 * x)
    flows = {
        "a season": lambda t, x, p: p["r"] * x * (1 - x) * 3 * ramp(jnp.sin(2 * np.pi * t)),
        "a limit": lambda t, x, p: p["r"] * x * (1 - x) - ramp(x - 0.5),
        "a limit in 300 cells": lambda t, x, p: x * (1 - x) + (jnp.roll(x, 1) - x) - ramp(x - 0.5),
    }
    system = imp.System(flows[name.removesuffix(", its gradient")], harvest, {"r": 1.0})
    start, end = (np.linspace(0.1, 0.9, 300), 10) if "300" in name else (0.5, 1000)
    final = lambda system: imp.solve(system, (0, end), start).y_final
    if "gradient" in name:
        final = jax.jit(jax.grad(final))
    return lambda: jax.block_until_ready(final(system))


def main():
    print(versions("jax"), end="\n\n")
    print_head("Work", "ms", "Over `where`", "The first call over `where`'s")
    for name in "a season", "a limit", "a limit, its gradient", "a limit in 300 cells":
        ours, theirs = medians([work(name, ramp) for ramp in RAMPS.values()])
        firsts = [[in_new_process("kinks", name, ramp)[0] for ramp in RAMPS] for _ in range(3)]
        first = np.median([kink / where for kink, where in firsts])
        print_row(name, f"{1e3 * ours:.3g}", f"{ours / theirs:.2f}", f"{first:.2f}")


if __name__ == "__main__":
    print(seconds(work(sys.argv[1], RAMPS[sys.argv[2]]))) if sys.argv[1:] else main()
