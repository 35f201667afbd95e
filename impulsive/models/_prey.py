"""What a population eats, from Gore and Prayag's (1993) study of the Indian bullfrog."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# Published daily shares of body weight (crabs, insects, larvae), by body weight in grams.
_BULLFROG = {
    80: (0.0134, 0.0212, 0.0141),
    125: (0.0596, 0.0077, 0.0027),
    250: (0.0427, 0.0067, 0.0019),
    450: (0.0442, 0.0037, 0.0),
}


def prey_consumption(numbers: Any, weights: Any, shares: Any = None) -> Array:
    """The daily consumption of each prey: the sum over classes of number x weight x diet share.

    Parameters
    ----------
    numbers, weights : one for each class
        The result is in the unit of `weights`.
    shares : array of shape (classes, prey), optional
        The share of its body weight that an animal eats each day. The default is the bullfrog's
        published diet of crabs, insects and larvae, for weights of 80, 125, 250 and 450 g.
    """
    if shares is None:
        unknown = sorted(set(np.ravel(weights).tolist()) - set(_BULLFROG))
        if unknown:
            raise ValueError(
                f"The bullfrog's diet is published for weights of {list(_BULLFROG)} g, not for "
                f"{unknown}. Pass your own shares."
            )
        shares = [_BULLFROG[weight] for weight in np.ravel(weights).tolist()]
    numbers, weights, shares = (jnp.asarray(x, float) for x in (numbers, weights, shares))
    if not numbers.shape == weights.shape == shares.shape[:1]:
        raise ValueError(
            f"numbers, weights and shares need one entry or row for each class, but their shapes "
            f"are {numbers.shape}, {weights.shape} and {shares.shape}."
        )
    return (numbers * weights) @ shares
