"""A logistic stock that diffuses along a coast or over a sea, and is fished outside a reserve."""

import jax.numpy as jnp
import numpy as np

from impulsive import Every, Jump, System

GROWTH, DIFFUSION, EFFORT = 0.8, 0.01, 0.4


def fished(shape):
    centres = [(np.arange(n) + 0.5) / n for n in shape]
    return ~np.all([(x > 0.4) & (x < 0.6) for x in np.meshgrid(*centres, indexing="ij")], axis=0)


def laplacian(xp, u):
    if u.ndim == 1:
        v = xp.concatenate([u[:1], u, u[-1:]])
        return len(u) ** 2 * (v[2:] + v[:-2] - 2 * u)
    v = xp.pad(u, 1, mode="edge")
    return len(u) ** 2 * (v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * u)


def logistic(t, u, p):
    return p["r"] * u * (1 - u) + p["D"] * laplacian(jnp, u)


def coast(*shape, flow=logistic, **params):
    outside = fished(shape)
    harvest = Jump(
        Every(1),
        lambda t, u, p: u * (1 - p["E"] * outside),
        payoff=lambda t, u, p: (p["E"] * outside * u).mean(),
    )
    return System(flow, [harvest], {"r": GROWTH, "D": DIFFUSION, "E": EFFORT} | params)
