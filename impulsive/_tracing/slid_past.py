"""The stored past holds the state, but not the shares of a slide.

So a switch that reads the past of a sliding state takes one side or the other by rounding.
"""

import warnings

import jax

from impulsive._core.arrays import Array
from impulsive._tracing.rates import Rates, Values
from impulsive._tracing.rewrite import OPAQUE, STATE, TIME, Operation, Value, is_real
from impulsive._tracing.sites import STEPS

_PRESENT, _PAST = 1, 2  # the marks of what is made from the state at those times
_FIRST_BIT = 4


def warn_if_the_past_may_slide(rates: Rates) -> None:
    """That takes a step in the present state, along which to slide, and one in the past state."""
    steps: list[int] = []  # what each is made from; its own bit goes on all that reads it
    live: set[int] = set()

    def rule(operation: Operation) -> list[Value] | None:
        if operation.name == OPAQUE:
            state, *others = operation.evaluate()
            return [Value(state, STATE, _PAST * is_real(state)), *map(Value, others)]
        if operation.name in STEPS and is_real(operation.arrays[0]):
            marks = operation.marks | _FIRST_BIT << len(steps)
            steps.append(operation.marks & (_PRESENT | _PAST))
            return [Value(x, operation.moves * is_real(x), marks) for x in operation.evaluate()]
        if operation.name == "_interp":  # a table is continuous
            return [Value(x, operation.moves, operation.marks) for x in operation.evaluate()]
        return None

    def survey(values: Values, t: Array, y: Array) -> None:
        result = rates.marked(rule, values, Value(t, TIME), Value(y, STATE, _PRESENT))
        live.update(made_of for i, made_of in enumerate(steps) if result.marks & _FIRST_BIT << i)

    jax.eval_shape(survey, *rates.types)
    if live >= {_PRESENT, _PAST}:
        warnings.warn(
            "The model switches both on its state and on its past. If the state is ever held on a "
            "switch, as at a harvest threshold, then past() of that same switch is wrong: the "
            "share of the time that it was on is not stored. Add the term up in a state of its "
            "own, and read the past of that total.",
            stacklevel=2,
        )
