"""Running a computation again with a stiff method, or a longer past, if it proves to need one."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax.numpy as jnp
from jax.typing import ArrayLike

from impulsive._core.arrays import is_traced
from impulsive._core.needs import Need, meeting_needs
from impulsive._core.status import Status
from impulsive._integrate.past import histories
from impulsive._integrate.problem import Inputs, Settings, SolveSpec


class _HasStatus(Protocol):
    @property
    def status(self) -> ArrayLike: ...


Result = TypeVar("Result", bound=_HasStatus)


def with_what_it_needs(
    compute: Callable[[SolveSpec, Inputs, Settings], Result],
    may_turn_stiff: bool,
    spec: SolveSpec,
    inputs: Inputs,
    settings: Settings,
) -> Result:
    """`compute(spec, inputs, settings)`, with whatever its status shows that it lacked."""

    def attempt(granted: int) -> tuple[Result, ArrayLike]:
        tried, given, steering = spec, inputs, settings
        if granted & histories.ANY_GROWTH:
            tried, given = histories.with_granted_capacity(tried, given)
        if granted & int(Need.STIFF_METHOD):
            tried = tried.for_stiff_flows(given.values)
            steering = steering.without_turning()
        result = compute(tried, given, steering)
        remedies = {}
        if may_turn_stiff and not tried.method.suits_stiff_flows:
            remedies[int(Status.STIFF)] = int(Need.STIFF_METHOD)
        if tried.model.has_lags:
            remedies[int(Status.PAST_TOO_LONG)] = histories.next_growth(tried.model)
        if not remedies or not is_traced(result.status):
            return result, remedies.get(int(result.status), 0) if remedies else 0  # type: ignore[arg-type]
        needs = [jnp.where(result.status == status, need, 0) for status, need in remedies.items()]
        return result, sum(needs[1:], needs[0])

    return meeting_needs(attempt)
