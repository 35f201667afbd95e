"""A sparse Jacobian from a few derivatives, and the factors of the identity less it.

Columns that share no row are probed together (Curtis, Powell and Reid, IMA J. Appl. Math. 13,
1974). The fields of a `Structure` are part of the stored form.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.digest import digest_of
from impulsive._linear.elimination import Elimination, Factors, factored


@dataclass(frozen=True, eq=False)
class Structure:
    colours: np.ndarray  # of the columns
    long_rows: np.ndarray  # which are each derivatives by a pass backwards
    sources: tuple[np.ndarray, ...]  # of the entries of `Factors`, among the derivatives
    elimination: Elimination

    @cached_property
    def digest(self) -> str | None:
        return digest_of(self.colours, self.long_rows, self.sources, tuple(self.elimination))

    @property
    def passes(self) -> int:
        """What the Jacobian costs, in calls of the function."""
        return int(2 * (self.colours.max() + 1) + 4 * len(self.long_rows))

    @property
    def updates(self) -> float:
        """In one factoring."""
        return float((np.diff(self.elimination.starts).astype(float) ** 2).sum() / 2)

    def factors(self, function: Callable[[Array], Array], x: Array, scales: Array) -> Factors:
        """Of I - diag(scales) J. They have no derivatives."""
        forward = lambda colour: jax.jvp(function, (x,), ((self.colours == colour).astype(float),))
        probes = [lax.map(lambda c: scales * forward(c)[1], np.arange(self.colours.max() + 1))]
        if len(self.long_rows):
            pull = jax.vjp(function, x)[1]
            places = jnp.arange(len(x), dtype=np.int32)
            backward = lambda row: pull(jnp.where(places == row, scales, 0))[0]
            probes.append(lax.map(backward, self.long_rows))
        derivatives = jnp.concatenate([jnp.zeros(1), *(probe.ravel() for probe in probes)])

        def entries(places: np.ndarray) -> Array:
            slopes = derivatives.at[places].get(mode="clip")
            # An infinite slope, as of sqrt at 0, is no guide.
            return jnp.where(jnp.abs(slopes) < jnp.inf, -slopes, 0)

        lower, upper, diagonal = map(entries, self.sources)
        return factored(self.elimination, lax.stop_gradient(Factors(lower, upper, 1 + diagonal)))
