"""How time and memory grow with ten times the work, and what a large gradient costs.

python -m tests.benchmarks.growth
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import impulsive as imp
from tests.benchmarks.timing import (
    in_new_process,
    medians,
    peak_megabytes,
    print_head,
    print_row,
    seconds,
    versions,
)
from tests.benchmarks.with_impulsive import FISHERY, PEST


def scheduled_jumps(count):
    return lambda: imp.solve(FISHERY, (0, count), 0.5)


def threshold_jumps(count):
    return lambda: imp.solve(PEST, (0, 3.6 * count), [0.5, 0.5])


def state_dimension(size):
    """A ring of patches, each harvested 100 times."""
    flow = lambda t, x, p: x * (1 - x) + 0.1 * (jnp.roll(x, 1) - x)
    ring = imp.System(flow, imp.Jump(imp.Every(1), lambda t, x, p: 0.7 * x))
    return lambda: imp.solve(ring, (0, 100), np.linspace(0.1, 0.9, size))


def guards(count):
    """A network in one `WhenEach`. One neuron fires 100 times, and the rest never do."""
    spike = imp.WhenEach(lambda t, v, p: v - 1, direction=1)
    reset = imp.Jump(spike, lambda t, v, p, k: v.at[k].set(0), indexed=True)
    drive = np.append(2, np.linspace(0.1, 0.9, count - 1))
    network = imp.System(lambda t, v, p: p["drive"] - v, reset, {"drive": drive})
    return lambda: imp.solve(network, (0, 70), np.zeros(count))


def doses(count, span=None):
    """The squared distance from a target under `count` doses, and its argument."""
    dose = imp.Jump(imp.Every(1), lambda t, c, p, k: c + p["doses"][k % count], indexed=True)
    system = imp.System(
        lambda t, c, p: -c / (1 + c),
        [dose],
        {"doses": np.random.default_rng(0).uniform(0.2, 0.8, count)},
        payoff_rate=lambda t, c, p: (c - 1) ** 2,
    )
    return lambda system: imp.solve(system, (0, span or count), 0.0).payoff, system


def neural_policy(width):
    """The catch of 200 harvests, whose fraction a network sets from the stock."""

    def share(x, p):
        return jax.nn.sigmoid(p["out"] @ jnp.tanh(p["in"] * x + p["bias"]) / width - 1)

    harvest = imp.Jump(
        imp.Every(1), lambda t, x, p: (1 - share(x, p)) * x, payoff=lambda t, x, p: share(x, p) * x
    )
    weights = np.random.default_rng(0).normal(size=(3, width))
    system = imp.System(
        FISHERY.flow, harvest, dict(zip(("in", "bias", "out"), weights, strict=True))
    )
    return lambda system: imp.solve(system, (0, 200), 0.5).payoff, system


def ready(function, system):
    code = jax.jit(function)
    return lambda: jax.block_until_ready(code(system))


def parameters(count):
    value, system = doses(count)
    return ready(jax.grad(value), system)


def sweep_points(count):
    catch = lambda system: imp.solve(system, (0, 50 * system.params["s"]), 0.5).payoff
    grid = {"E": np.linspace(0.05, 0.6, count // 1000), "s": np.linspace(0.5, 2, 1000)}
    return lambda: imp.sweep(catch, FISHERY, grid, progress=False)


SIZES = {
    scheduled_jumps: (100_000, 1_000_000),
    threshold_jumps: (100_000, 1_000_000),
    state_dimension: (100, 1000),
    guards: (10, 100, 1000),
    parameters: (1000, 10_000),
    sweep_points: (100_000, 1_000_000),
}
GRADIENTS = {
    "1,000 doses": lambda: doses(1000),
    "The same over 100,000 jumps": lambda: doses(1000, 100_000),
    "A neural policy of 192 weights": lambda: neural_policy(64),
}


def measure(name, size):
    """In a new process: the first call's seconds, a warm one's, and the peak memory in MB."""
    run = globals()[name](size)
    first, warm = seconds(run), medians([run], rounds=3)[0]
    print(first, warm, peak_megabytes())


def main():
    print(versions("jax"), end="\n\n")
    print_head("What grows", "Size", "ms", "First call, s", "Peak memory, MB")
    for work, sizes in SIZES.items():
        both = (in_new_process("growth", work.__name__, n) for n in sizes)
        first, warm, memory = zip(*both, strict=True)
        print_row(
            work.__name__.replace("_", " ").capitalize(),
            " → ".join(f"{size:,}" for size in sizes),
            " → ".join(f"{1e3 * time:,.1f}" for time in warm),
            " → ".join(f"{time:.1f}" for time in first),
            " → ".join(f"{size:.0f}" for size in memory),
        )
    print()
    print_head("Gradient of", "Solve, ms", "Gradient, ms", "In solves")
    for title, build in GRADIENTS.items():
        value, system = build()
        pair = ready(value, system), ready(jax.grad(value), system)
        solve, gradient = medians([run for run in pair if seconds(run)], rounds=5)
        times = (f"{1e3 * time:,.2f}" for time in (solve, gradient))
        print_row(title, *times, f"{gradient / solve:.1f}")


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
