"""The order in which the things that are due at one instant fire. It is stated here alone.

1. Propagated discontinuities, so that a jump reads the past from just after them.
2. The jumps, in list order. An effect that has waited goes before a new firing of its own jump, and
   the entries of a `WhenEach` go in index order.
3. Other sources that belong to no jump, such as the noise, in the order of their list.
4. The flow's switches.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Problem
from impulsive._integrate.sources import sources_of
from impulsive._integrate.sources.base import Precedence


class Chosen(NamedTuple):
    """The one thing that fires in this turn."""

    jump: Array  # its position in the list
    slot: Array  # among those of all the sources, and then the guards
    slots: dict[str, Array]  # the same, as a flag for each slot of each source
    guards: Array  # and for each guard and margin


def slot_count(problem: Problem) -> int:
    """Of all the sources."""
    return sum(len(source.owners(problem.model)) for source in sources_of(problem.model))


@by_outline
def first_in_line(problem: Problem, are_due: Array) -> Chosen:
    """`are_due` has a flag for each slot of each source, and then for each guard and margin."""
    model = problem.model
    sources = sources_of(model)
    margins = (problem.no_jump,) * (problem.guard_count - len(model.owners))
    groups = [(source.owners(model), source.precedence) for source in sources]
    groups.append((model.owners + margins, Precedence.LISTED))
    owners = np.array([owner for group, _ in groups for owner in group])
    ranks = np.array([rank for group, rank in groups for _ in group])
    order = np.lexsort((ranks, owners, ranks != Precedence.FIRST))  # the last key counts most

    place = jnp.where(are_due, np.argsort(order), len(order) - 1).min()
    slot = jnp.asarray(order)[place]
    edges = np.cumsum([len(group) for group, _ in groups[:-1]], dtype=int)
    *flags, guards = jnp.split(np.arange(len(order)) == slot, edges)
    slots = {source.name: flag for source, flag in zip(sources, flags, strict=True)}
    return Chosen(jnp.asarray(owners)[slot], slot, slots, guards)
