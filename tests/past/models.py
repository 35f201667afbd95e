import jax.numpy as jnp

from impulsive import Every, Jump, System, past

mackey_glass = System(
    lambda t, y, p: 0.2 * past(y / (1 + y**10), p["d"]) - 0.1 * y, params={"d": 14}
)
blowflies = System(
    lambda t, n, p: p["P"] * past(n * jnp.exp(-n), p["d"]) - 0.175 * n,
    Jump(Every("s"), lambda t, n, p: n / 2, payoff=lambda t, n, p: n / 2),
    {"P": 8, "d": 15, "s": 7},
)
