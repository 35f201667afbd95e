"""Whatever a start settles on: rest, a cycle of any length, a torus or chaos."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import PyTree, is_plain
from impulsive._core.failures import conclude
from impulsive._core.needs import Need, is_granted, meeting_needs
from impulsive._core.state import flatten_state
from impulsive._core.status import Status
from impulsive._core.system import System, check_system
from impulsive._integrate import (
    KEPT_SPECS,
    Inputs,
    Settings,
    SolveSpec,
    with_what_it_needs,
    without_derivatives,
)
from impulsive._longrun.equilibrium import at_rest
from impulsive._longrun.linear.choice import choice_for
from impulsive._longrun.maps.cycle import Verdict
from impulsive._longrun.maps.delay import with_short_rings
from impulsive._longrun.maps.periods import Kind, first_map
from impulsive._longrun.options import may_turn_stiff, prepare_cycles, refuse_chance
from impulsive._longrun.results import NO_MARKER, Attractor, plain_values, warning_of_doubt
from impulsive._longrun.search.find import at_any_section, first_section, has_no_return
from impulsive._longrun.search.root import will_have
from impulsive._longrun.search.sampling import Samples, sampled

_RTOL = 1e-10
_MOST_SAMPLES = 10_000_000
_NO_DERIVATIVES = (
    "An attractor has no derivatives, for it may be chaotic. To optimise or differentiate, use "
    "periodic_orbit, with cycles= the length that attractor reports."
)


def attractor(
    system: System,
    y0: PyTree,
    *,
    period: Any = None,
    samples: int = 64,
    throw: bool = True,
    **options: Any,
) -> Attractor:
    """Find what a start settles on, chaos included, with its Lyapunov exponent.

    A cycle is what it is for `periodic_orbit`. With no common period it is that of the first
    schedule, and if no jump keeps firing, the attractor is the state at rest. The result can be
    batched, so a `sweep` of it is a bifurcation diagram. It has no derivatives.

    Parameters
    ----------
    system : System
    y0 : state
        The state at time 0.
    period : float, optional
        The period of a forced flow.
    samples : int
        For how many successive cycles to keep the state.
    throw : bool
        With False, return NaN and a `status` on failure instead of raising `SolveError`.
    **options
        As for `periodic_orbit`, but `rtol` defaults to 1e-10.

    Returns
    -------
    Attractor
    """
    check_system(system, "attractor(system, y0)")
    refuse_chance(system)
    if not (isinstance(samples, int | np.integer) and 1 <= samples <= _MOST_SAMPLES):
        raise ValueError(
            f"samples must be a whole number from 1 to {_MOST_SAMPLES:,}, not {samples!r}."
        )
    spec, kind, inputs, settings, period = prepare_cycles(
        system, y0, period, 1, {"rtol": _RTOL} | options
    )
    if not is_plain((inputs, settings, period)):
        inputs, settings, period = without_derivatives(_NO_DERIVATIVES, (inputs, settings, period))
    may_turn = may_turn_stiff(system, options)
    compute = partial(_attractor, kind, int(samples), period, may_turn)
    found = with_what_it_needs(compute, may_turn, spec, inputs, settings)
    return conclude(warning_of_doubt(found), throw)


def _attractor(
    kind: Kind,
    count: int,
    period: Any,
    may_turn: bool,
    spec: SolveSpec,
    inputs: Inputs,
    settings: Settings,
) -> Attractor:
    model, plain = spec.model, is_plain((inputs, settings, period))
    xp: Any = np if plain else jnp

    def attempt(_: int) -> tuple[Samples, Any]:
        is_thorough = kind.map.is_free and will_have(Need.ANY_SECTION, plain) is not False
        choice = choice_for(model.layout.size, bool(is_granted(Need.DENSE_SEARCH)))
        found = _unmarked(xp, count, inputs.y0)
        if model.names or period is not None:
            tries_sections = is_thorough and len(model.names) > 1
            kernel = _kernel(
                with_short_rings(spec, inputs),
                kind._replace(is_dense=choice.is_dense),
                count,
                tries_sections,
            )
            found = kernel(inputs, settings, period)
        has_no_cycle = has_no_return(found.verdict) | (found.verdict.status == int(Status.AT_REST))
        needs = int(Need.DENSE_SEARCH) * (
            found.is_short & (choice.may_turn_dense and not model.has_lags)
        )
        if not is_thorough and model.names:
            return found, needs + int(Need.ANY_SECTION) * has_no_cycle
        if model.flow is not None and kind.map.is_free and (not plain or has_no_cycle):
            start = inputs._replace(y0=xp.where(has_no_cycle, inputs.y0, np.nan))
            rest = _at_rest(xp, count, spec, start, settings, may_turn)
            found = jax.tree.map(partial(xp.where, has_no_cycle), rest, found)
        return found, needs

    found = meeting_needs(attempt)
    result = Attractor(
        ys=model.layout.unflatten(found.ys),
        cycles=found.cycles,
        lyapunov=found.lyapunov,
        mean_payoff=found.mean_payoff,
        status=found.verdict.status,
        _died=found.has_died,
        _stopped_at=found.verdict.t,
        _detail=found.verdict.detail,
        _names=model.names,
        _layout=model.layout,
    )
    return plain_values(result) if plain else result


def _unmarked(xp: Any, count: int, y0: Array) -> Samples:
    verdict = Verdict(*map(xp.asarray, (int(Status.NO_RETURN), 0.0, NO_MARKER)))
    lost, no = xp.asarray(np.nan, y0.dtype), xp.asarray(False)
    return Samples(xp.tile(lost * y0, (count, 1)), xp.asarray(0), lost, lost, y0 != y0, verdict, no)


def _at_rest(
    xp: Any, count: int, spec: SolveSpec, inputs: Inputs, settings: Settings, may_turn: bool
) -> Samples:
    rest = at_rest(spec, inputs, settings, True, 1, may_turn)
    y, oscillates = flatten_state(rest.y)[0], rest.status == int(Status.NOT_SETTLED)
    status = xp.where(oscillates, int(Status.NO_RETURN), rest.status)
    return Samples(
        ys=xp.tile(y, (count, 1)),
        cycles=xp.where(rest.success, 1, 0),
        lyapunov=rest.eigenvalues[0].real,
        mean_payoff=rest.mean_payoff,
        has_died=(y == 0) & (inputs.y0 != 0),
        verdict=Verdict(status, rest._stopped_at, xp.where(oscillates, NO_MARKER, rest._detail)),
        is_short=xp.asarray(False),
    )


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(spec: SolveSpec, kind: Kind, count: int, tries_sections: bool) -> Kernel:
    return Kernel(partial(_search, spec, kind, count, tries_sections))


def _search(
    spec: SolveSpec,
    kind: Kind,
    count: int,
    tries_sections: bool,
    inputs: Inputs,
    settings: Settings,
    period: Any,
) -> Samples:
    map, periodicity = first_map(spec, kind, inputs, settings, period)
    attempt = lambda map: sampled(map, periodicity, count, period is None)
    if tries_sections:
        return at_any_section(attempt, map, lambda found: found.cycles == 1)
    return attempt(first_section(map))
