"""The derivatives of a fixed point, from its equations alone: the implicit function theorem."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.arrays import is_plain, is_traced
from impulsive._core.needs import Need, is_granted, note_need
from impulsive._integrate import Inputs, Settings, known_as, moving_leaves, of_some
from impulsive._longrun.linear.choice import linearisation_of
from impulsive._longrun.linear.dense import Dense
from impulsive._longrun.maps.base import Map
from impulsive._longrun.search.find import start_content
from impulsive._longrun.search.root import Root, Task
from impulsive._longrun.search.totals import Totals, single_numbers


class Solution(NamedTuple):
    """A fixed point, as a linearisation's `shift` takes it."""

    x: Array
    moving: list[Array]  # the inputs that change
    jacobian: Array | None
    identity: float
    units: Array
    gap: Array
    rtol: Array
    can_transpose: bool  # a past has only forward derivatives


def for_derivatives(root: Root) -> Root:
    """Without its totals, if there are none or someone will ask again when there are."""
    if (totals := root.totals) is None:
        return root
    is_needless = is_plain(totals) and not totals.is_pivot.any()
    if is_traced(totals) and is_granted(Need.TOTALS) is False:
        note_need(Need.TOTALS, totals.is_pivot)
        is_needless = True
    return root._replace(totals=None, leaks=None) if is_needless else root


def tied(task: Task, inputs: Inputs, settings: Settings, root: Root) -> tuple[Array, Array]:
    """`root.x` and `root.outputs`, as functions of `inputs`, which have the cycle's span."""
    # Only in a family does the start matter, and there it has no derivative unless by a total.
    unknown = without_slope(inputs.y0.sum(), root.gap != root.gap)
    if root.totals is None:
        inputs = inputs._replace(y0=lax.stop_gradient(inputs.y0))
    x, outputs = _tied(task, inputs, lax.stop_gradient(settings), root)
    return x + unknown, outputs + unknown


def free_jacobian(task: Task, inputs: Inputs, settings: Settings, root: Root, x: Array) -> Array:
    """Of the outputs at `x`, with no total held. Its derivatives are traced only if used."""
    assert root.jacobian is not None
    value = root.jacobian
    if root.totals is not None:
        value = root.totals.released(value, 1 if root.pull is None else root.pull)
    return _known_jacobian(task, inputs, settings, root._replace(totals=None), x, value)


def _known_jacobian(
    task: Task, inputs: Inputs, settings: Settings, root: Root, x: Array, value: Array
) -> Array:
    return known_as(partial(_jacobian, task), (inputs, settings, root, x), value)


def _jacobian(task: Task, args: tuple[Inputs, Settings, Root, Array]) -> Array:
    inputs, (settings, root), x = args[0], lax.stop_gradient(args[1:3]), args[3]
    return Dense().visit(_held_map(task, inputs, settings, root), x, root.time_scale).jacobian


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tied(task: Task, inputs: Inputs, settings: Settings, root: Root) -> tuple[Array, Array]:
    return root.x, root.outputs


@partial(_tied.defjvp, symbolic_zeros=True)
def _tied_jvp(task: Task, primals: Any, tangents: Any) -> Any:
    (inputs, settings, root), changes = primals, moving_leaves(tangents[0])
    x, values = _tied(task, *primals)
    inputs_of, moving = of_some(lambda inputs: inputs, list(changes), inputs)

    def outputs(moving: list[Array], x: Array, rtol: Array) -> Array:
        trial = inputs_of(moving)
        map = _held_map(task, trial, settings, root).no_tighter_than(rtol)
        cycle = map.cycle(x, root.time_scale)
        return cycle._replace(end=cycle.end + _leak(trial, root)).outputs

    map, jacobian = task.map_at(inputs, settings, root), root.jacobian
    if jacobian is not None:
        jacobian = _known_jacobian(task, inputs, settings, root, x, jacobian)
    at = Solution(
        x, moving, jacobian, map.identity, root.units, root.gap, settings.rtol, map.past is None
    )
    return (x, values), linearisation_of(map).shift(outputs, at, list(changes.values()))


def _held_map(task: Task, inputs: Inputs, settings: Settings, root: Root) -> Map:
    map = task.map_at(inputs, settings, root)
    if (totals := root.totals) is None:
        return map
    first = replace(task.kind.of(task.spec, inputs, settings), section=map.section)
    return replace(map, totals=at_moving_level(totals, first, task.settle))


def at_moving_level(totals: Totals, first: Map, settle: bool) -> Totals:
    """With the level that the start gives them, and its derivatives. `first` leads in from it."""
    content = lambda: start_content(first, _origin(first, settle), totals.anchor)
    return totals._replace(
        content=lax.cond(totals.exist, content, lambda: totals.content), moves=True
    )


def _origin(map: Map, settle: bool) -> Array:
    """The state whose totals a solution has: the start, once it has come to the first cycle."""
    y0 = map.inputs.y0
    if not settle or (map.is_flow and (map.model.is_timeless or map.past is not None)):
        return y0
    x = map.spread(y0)
    time_scale = jnp.zeros(()) if map.is_flow else lax.stop_gradient(map.first_time_scale(x))
    return map.state(map.cycle(x, time_scale, jnp.array(True)).end)


def _leak(inputs: Inputs, root: Root) -> Array | float:
    """The least leak empties a total in the end, so there is no derivative in its parameter."""
    if root.leaks is None:
        return 0.0
    places = enumerate(single_numbers(inputs.values))
    return sum((without_slope(inputs.values[place], root.leaks[i]) for i, place in places), 0.0)


@jax.custom_jvp
def without_slope(value: Array, has_no_slope: Array) -> Array:
    """0, with a derivative of 0 or NaN."""
    return jnp.zeros_like(value)


without_slope.defjvps(
    lambda change, zero, _, has_no_slope: change * jnp.where(has_no_slope, jnp.nan, 0), None
)
