"""Refusing a solve whose record would not fit in the memory, as soon as that is clear."""

import numpy as np

from impulsive._core.memory import memory
from impulsive._integrate.problem import SolveSpec

_COPIES = 2  # that exist at once, while the parts are joined
# A solve may speed up, so its growth is trusted only once it has filled this share of the memory,
# and only if it would fill this many times the whole.
_TELLING, _SURELY = 0.02, 10


def check_size(
    spec: SolveSpec,
    nodes: list[np.ndarray],
    events: list[np.ndarray],
    done: float,
    has_t_eval: bool,
) -> None:
    """`done` is the share of the span so far. Each event holds two states."""
    if len(events) & 7:
        return
    of_steps, of_events = (sum(part.nbytes for part in parts) for parts in (nodes, events))
    share = _COPIES * (of_steps + 2 * of_events) / memory()
    is_bound_to = share > max(_TELLING, _SURELY * done) and not any(spec.model.terminal)
    if share < 0.8 and not is_bound_to:
        return
    remedy = "Pass t_eval, with the times that you need"
    if 2 * of_events > of_steps:
        remedy = "Pass max_events, to log only the first jumps" + ", and t_eval" * bool(nodes)
    elif has_t_eval:
        remedy = "Drop dense=True"
    raise MemoryError(
        f"The solve keeps {spec.model.layout.size:,} numbers for each step and jump. That is "
        f"{share * memory() / 1e9:.2g} GB after {100 * done:.2g} % of the span, and the memory "
        f"holds {memory() / 1e9:.2g} GB. {remedy}, or solve the span in parts."
    )
