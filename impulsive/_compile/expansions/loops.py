"""A `while_loop` under `vmap`, whose test has an answer for each member."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.unstable import eval_jaxpr


def is_batched_loop(equation: Any) -> bool:
    is_loop = equation.primitive.name == "while"
    return is_loop and equation.params["cond_jaxpr"].out_avals[0].shape != ()


def while_any(*args: Array, cond_nconsts: int, body_nconsts: int, **jaxprs: Any) -> Any:
    """A loop with one test, in which the members that are done stand still."""
    split, count = cond_nconsts, cond_nconsts + body_nconsts
    call = lambda closed, *own: eval_jaxpr(closed.jaxpr, closed.consts, *own)
    going = lambda carry: call(jaxprs["cond_jaxpr"], *args[:split], *carry)[0]

    def turn(both: Any) -> Any:
        flags, carry = both
        spread = lambda x: jnp.expand_dims(flags, range(flags.ndim, x.ndim))
        news = call(jaxprs["body_jaxpr"], *args[split:count], *carry)
        carry = [jnp.where(spread(old), new, old) for new, old in zip(news, carry, strict=True)]
        return going(carry), carry

    first = list(args[count:])
    return lax.while_loop(lambda both: both[0].any(), turn, (going(first), first))[1]
