"""Published models, and an exact derivative, that several test files use."""

import jax.numpy as jnp
import numpy as np

from impulsive import Every, Jump, System, When


def measles(**changes):
    """S and I; every T a share p of S is vaccinated."""

    def flow(t, y, p):
        infections = 1800 * (1 + p["a"] * jnp.cos(2 * jnp.pi * t)) * y[0] * y[1]
        return [0.02 - infections - 0.02 * y[0], infections - 100.02 * y[1]]

    vaccinate = Jump(Every("T"), lambda t, y, p: [(1 - p["p"]) * y[0], y[1]])
    return System(flow, [vaccinate], {"a": 0, "T": 2, "p": 0.2} | changes)


def pest(**changes):
    """Every T the pest is sprayed and mu enemies are released."""

    def flow(t, z, p):
        eaten = z[0] * z[1] / (1 + 0.1 * z[0])
        return [z[0] * (8 - 5 * z[0]) - eaten, 0.95 * eaten - 0.2 * z[1]]

    control = Jump(Every("T"), lambda t, z, p: [0.8 * z[0], 0.9999 * z[1] + p["mu"]])
    return System(flow, [control], {"T": 4, "mu": 8} | changes)


def births(b):
    breed = Jump(Every(1), lambda t, z, p: [z[0] + p["b"] * z[1] * jnp.exp(-z.sum()), z[1]])
    return System(lambda t, z, p: [-1.2 * z[0], 0.4 * z[0] - 0.8 * z[1]], [breed], {"b": b})


def neuron(d):
    flow = lambda t, y, p: [0.04 * y[0] ** 2 + 5 * y[0] + 41 - y[1], 0.2 * (2 * y[0] - y[1])]
    spike = Jump(When(lambda t, y, p: y[0] - 30, direction=1), lambda t, y, p: [-56, y[1] + p["d"]])
    return System(flow, [spike], {"d": d})


def van_der_pol(mu, direction):
    flow = lambda t, y, p: [y[1], p["mu"] * (1 - y[0] ** 2) * y[1] - y[0]]
    return System(flow, [Jump(When(lambda t, y, p: y[0], direction=direction))], {"mu": mu})


def complex_step(function, point):
    """The derivative of a closed form in NumPy, exact to rounding."""
    if np.ndim(point) == 0:
        return np.imag(function(point + 1e-30j)) / 1e-30
    return np.array([np.imag(function(point + h)) / 1e-30 for h in 1e-30j * np.eye(len(point))]).T
