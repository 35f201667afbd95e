"""The benchmark's problems and their exact answers.

A contender is a module with one function for each work that it enters. The function takes a
variant, such as a solver, and returns `run(tolerance)`, which gives the answer as NumPy numbers.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

EFFORTS, PERIODS = np.linspace(0.05, 0.6, 100), np.linspace(0.5, 2, 100)
LEVELS = np.linspace(0.4, 0.9, 100)
LAST_JUMP = 3597.6471365


def exact_pulses(E, s, count):
    """The final stock and the total catch of x' = x (1 - x) from 0.5, by its exact map."""
    x, catch = 0.5, 0.0
    for _ in range(count):
        x = x / (x + (1 - x) * np.exp(-s))
        x, catch = (1 - E) * x, catch + E * x
    return x, catch


def exact_pulse_gradient():
    """By the complex step, which is exact to rounding."""
    h = 1e-30
    steps = [(0.3 + 1j * h, 1.0), (0.3, 1.0 + 1j * h)]
    return np.array([exact_pulses(E, s, 1000)[0].imag / h for E, s in steps])


def exact_last_harvest(count=50):
    """The time of the last harvest at a level, for each effort and level, from x = 0.2."""
    logit = lambda x: np.log(x / (1 - x))
    wait = lambda x: logit(LEVELS[None]) - logit(x)
    return wait(0.2) + (count - 1) * wait((1 - EFFORTS[:, None]) * LEVELS[None])


def predation(t, y):
    return [y[0] * (1 - y[1]), y[1] * (y[0] - 1) / 2]


def too_many(t, y):
    return y[0] - 1.5


too_many.terminal, too_many.direction = True, 1


@cache
def exact_threshold_gradient():
    """By SciPy on the variational equations, with the jump's shift in time worked out by hand."""

    def flow(t, z):
        x, y, dx, dy = z
        return [*predation(t, z), dx * (1 - y) - x * dy, (dy * (x - 1) + y * dx) / 2]

    z, total = np.array([0.5, 0.5, 0, 0]), 0.0
    for _ in range(1000):
        found = solve_ivp(flow, (0, 100), z, "DOP853", events=too_many, rtol=1e-12, atol=1e-14)
        z = found.y[:, -1]
        rate = predation(0, z)
        delay = -z[2] / rate[0]
        z, total = np.array([0.4 * z[0], z[1] + 0.05, z[0], z[3] + rate[1] * delay]), total + delay
    return total


class Work(NamedTuple):
    title: str
    accuracy: float
    error: Callable
    peers: tuple


def relative_to(exact):
    return lambda found: np.abs(np.asarray(found) / exact() - 1).max()


WORKS = {
    "pulses": Work(
        "1,000 pulses",
        1e-8,
        relative_to(lambda: exact_pulses(0.3, 1.0, 1000)[0]),
        ("scipy", "diffrax", "heyoka"),
    ),
    "thresholds": Work(
        "1,000 threshold jumps",
        1e-3,
        lambda found: abs(found[1] - LAST_JUMP) if found[0] == 1000 else np.inf,
        ("scipy", "diffrax", "heyoka"),
    ),
    "pulse_gradient": Work(
        "gradient, pulses", 1e-6, relative_to(exact_pulse_gradient), ("diffrax",)
    ),
    "threshold_gradient": Work(
        "gradient, thresholds", 1e-5, relative_to(exact_threshold_gradient), ("diffrax",)
    ),
    "policies": Work(
        "10,000 pulse policies",
        1e-8,
        relative_to(lambda: exact_pulses(EFFORTS[:, None], PERIODS[None], 50)[1]),
        ("diffrax", "heyoka"),
    ),
    "threshold_policies": Work(
        "10,000 threshold policies", 1e-8, relative_to(exact_last_harvest), ("diffrax",)
    ),
    "short_threshold_policies": Work(
        "the same, of five harvests", 1e-8, relative_to(lambda: exact_last_harvest(5)), ("diffrax",)
    ),
    "small": Work(
        "10 pulses", 1e-8, relative_to(lambda: exact_pulses(0.3, 1.0, 10)[0]), ("scipy",)
    ),
}
