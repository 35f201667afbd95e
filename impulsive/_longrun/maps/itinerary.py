"""Which smooth piece of a map a point lies on: its itinerary, as symbolic dynamics has it."""

from functools import lru_cache

import jax.numpy as jnp
from jax import Array

from impulsive._integrate import KEPT_SPECS
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import Point
from impulsive._tracing.model import Model
from impulsive._tracing.rates import Rates, Values
from impulsive._tracing.rewrite import names_in
from impulsive._tracing.sites import Scope
from impulsive._tracing.switches import Switches, switches_of


def itinerary(map: Map, point: Point) -> Array:
    """The cycle's firings and last modes; and at its start, the side of each guard and of each
    comparison or kink in a jump. It is empty for a map that is smooth everywhere.
    """
    model, cycle = map.model, point.cycle
    at = map.values_at(point.x), map.inputs.t0, map.state(point.x)
    parts = [jnp.zeros(0)]
    if model.guards or any(model.conditions):
        parts.append(cycle.counts)
    if cycle.modes is not None:
        parts.append(cycle.modes)
    if model.guards:
        # A free cycle starts on its section, where the side is a matter of rounding.
        is_section = (jnp.array(model.owners) == map.section) & map.is_free
        parts.append((model.guard_levels(*at) >= 0) | is_section)
    if switches := _switches_of_jumps(model):
        parts.append(switches.resolved(*at))
    return jnp.nan_to_num(jnp.concatenate([part.astype(float) for part in parts]))


@lru_cache(maxsize=KEPT_SPECS)
def _switches_of_jumps(model: Model) -> Switches | None:
    def results(values: Values, t: Array, y: Array) -> Array:
        first = jnp.zeros((), int)
        functions = filter(None, (*model.effects, *model.conditions))
        parts = [function(values, t, y, first) for function in functions]
        parts += [guard(values, t, y) for guard in model.guards]
        return jnp.concatenate([y, *(jnp.ravel(part).astype(y.dtype) for part in parts)])

    types = model.rates.types
    names = frozenset(names_in(Rates(results, frozenset(), types).jaxpr.jaxpr))
    return switches_of(Rates(results, names, types), Scope())
