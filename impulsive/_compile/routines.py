"""Which of the functions that a jaxpr calls are compiled once, rather than at each call.

A step calls the flow a dozen times, and a flow that may slide calls each of its pieces as often.
"""

from collections import Counter
from typing import Any

from jax.extend.core import jaxprs_in_params

# In instructions, roughly. A call costs as much as a hundred, and keeps what depends on the
# parameters alone from being worked out once. So only what would make long code is called.
_SHORTEST = 400
_LEAST_SAVED = 1200
_MOST_FOR_ONE = 12  # operation: it is unrolled up to this size, and after that is part of a loop
_FOR_A_LOOP = 4
_FREE = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy name reshape slice split squeeze stack
    stop_gradient transpose unstack""".split()
)


def routines_in(jaxpr: Any) -> set[int]:
    """The identities of the jaxprs, under `jit`, that are worth calling."""
    lengths: dict[int, int] = {}  # with all inlined; each comes after what it calls
    callees: dict[int, list[int]] = {}
    callable_ones = set()

    def measure(closed: Any) -> int:
        if id(closed) not in lengths:
            length, own = 0, list[int]()
            for equation in getattr(closed, "jaxpr", closed).eqns:
                inner = _inner(equation)
                length += sum(map(measure, inner)) if inner else _length(equation)
                own += map(id, inner)
                if equation.primitive.name == "jit" and not equation.effects:
                    callable_ones.add(id(inner[0]))
            lengths[id(closed)], callees[id(closed)] = length, own
        return lengths[id(closed)]

    measure(jaxpr)
    copies, routines = Counter([id(jaxpr)]), set()
    for own, length in reversed(lengths.items()):
        is_long = length >= _SHORTEST and (copies[own] - 1) * length >= _LEAST_SAVED
        if is_long and own in callable_ones:
            routines.add(own)
        for callee in callees[own]:
            copies[callee] += 1 if own in routines else copies[own]
    return routines


def _inner(equation: Any) -> list[Any]:
    if equation.primitive.name == "jit":
        return [equation.params["jaxpr"]]
    return list(jaxprs_in_params(equation.params)) if equation.params else []


def _length(equation: Any) -> int:
    if equation.primitive.name in _FREE or not equation.outvars:
        return 0
    size = getattr(equation.outvars[0].aval, "size", 1)
    return size if size <= _MOST_FOR_ONE else _FOR_A_LOOP
