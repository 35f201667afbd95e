"""What 200 points of a boundary cost, in continuations of one parameter.

python -m tests.benchmarks.boundaries
"""

import jax.numpy as jnp

import impulsive as imp
from tests.benchmarks.timing import medians, print_head, print_row, versions


def pest(t, z, p):
    eaten = z[0] * z[1] / (1 + 0.1 * z[0])
    return [z[0] * (8 - 5 * z[0]) - eaten, 0.95 * eaten - 0.2 * z[1]]


def brusselator(t, y, p):
    made = y[0] ** 2 * y[1] - p["b"] * y[0]
    return [p["a"] - y[0] + made, -made]


QUOTA = imp.System(
    lambda t, x, p: x * (1 - x),
    imp.Jump(imp.Every("s"), lambda t, x, p: x - p["h"]),
    {"h": 0.1, "s": 2},
)
SPRAYED = imp.System(
    pest,
    imp.Jump(imp.Every("T"), lambda t, z, p: [0.8 * z[0], 0.9999 * z[1] + p["release"]]),
    {"T": 6.6, "release": 10},
)
PATCHES = imp.System(
    lambda t, x, p: p["r"] * jnp.linspace(1, 2, 30) * x * (1 - x) + jnp.roll(x, 1) - x - p["h"],
    params={"h": 0.1, "r": 1},
)
WORKS = {
    "fold": (QUOTA, ("h", (0.01, 0.99), 1.0), ("s", (0.1, 10))),
    "flip": (SPRAYED, ("T", (6.4, 9), [1, 1]), ("release", (6, 14))),
    "branch": (SPRAYED, ("T", (3, 9), [0, 10]), ("release", (6, 14))),
    "hopf": (
        imp.System(brusselator, params={"a": 1, "b": 1.5}),
        ("b", (1, 6), [1, 1]),
        ("a", (0.5, 2)),
    ),
    "fold of 30 patches": (PATCHES, ("h", (0, 1), jnp.ones(30)), ("r", (0.5, 2))),
}


def compare(title, system, first, second):
    branch = imp.continuation(system, *first)
    point = next(point for point in branch.points if title.startswith(point.kind))
    count = len(point.boundary(*second).ys)
    one, two = medians([lambda: imp.continuation(system, *first), lambda: point.boundary(*second)])
    print_row(
        title, len(branch.values), f"{1e3 * one:.0f}", count, f"{two / one * 200 / count:.1f}"
    )


if __name__ == "__main__":
    print(versions("jax"), end="\n\n")
    print_head("Boundary", "Points on the branch", "Its ms", "Points", "Continuations for 200")
    for title, work in WORKS.items():
        compare(title, *work)
