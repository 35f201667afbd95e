"""Running the search: compiled once for each model, and again with more if it asks for that."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import PyTree, is_plain
from impulsive._core.needs import Need, is_granted, meeting_needs
from impulsive._core.status import Status
from impulsive._integrate import KEPT_SPECS, Inputs, Settings, SolveSpec, choose
from impulsive._longrun.linear.choice import choice_for
from impulsive._longrun.linear.dense import monodromy
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.clock import Periodicity, payoffs_repeat
from impulsive._longrun.maps.cycle import Verdict
from impulsive._longrun.maps.delay import Mesh, forgetful
from impulsive._longrun.maps.periods import Kind, first_map
from impulsive._longrun.maps.rest import RestMap, Slide
from impulsive._longrun.results import IN_DOUBT, UNPROVED
from impulsive._longrun.search.find import (
    at_any_section,
    find,
    first_section,
    has_no_return,
    in_turn,
)
from impulsive._longrun.search.judge import is_stable, remark_on, repels
from impulsive._longrun.search.totals import Totals

_UNSETTLED = Status.NOT_SETTLED, Status.NOT_CONVERGED, Status.DRIFTING


class Task(NamedTuple):
    """All that a search's compiled code depends on, apart from shapes."""

    spec: SolveSpec
    kind: Kind
    settle: bool
    is_careful: bool | None = True  # None if it is to try again with care, by itself
    tries_sections: bool = False

    def map_at(self, inputs: Inputs, settings: Settings, root: "Root") -> Map:
        """The map of which `root` is a fixed point, with no totals held."""
        map = self.kind.of(self.spec, inputs, settings)
        if map.is_flow:
            return RestMap.of(map, slide=root.slide, pull=root.pull)
        return replace(map.on(root.mesh), section=0 if root.section is None else root.section)


class Root(NamedTuple):
    """A fixed point, and what its derivatives take as given."""

    x: Array
    outputs: Array  # of its cycle
    time_scale: Array
    units: Array
    gap: Array  # from neutral to the nearest multiplier or eigenvalue; NaN if it is not isolated
    jacobian: Array | None = None  # of the outputs, with the totals held
    modes: Array | None = None
    mesh: Mesh | None = None
    section: Array | None = None
    slide: Slide | None = None
    pull: Array | None = None
    totals: Totals | None = None
    leaks: Array | None = None


class Search(NamedTuple):
    root: Root
    verdict: Verdict
    t0: Array
    periodicity: Periodicity
    stable: Array
    is_sure: Array  # of that
    is_neutral: Array  # whether a value is, that no total excuses
    is_short: Array  # whether a Krylov basis ran out
    matrix: Array | None  # whose eigenvalues are reported
    totals: Array  # how many
    slides: Array
    remark: Array

    def wants_care(self) -> Array:
        """Whether a conserved total, or a path followed more closely, might change the verdict."""
        status = self.verdict.status
        is_unsettled = sum(status == int(code) for code in _UNSETTLED) > 0
        return (self.is_neutral & (status >= 0)) | is_unsettled

    def remarked(self, size: int) -> Verdict:
        """The verdict, with the detail of a success that cannot be vouched for."""
        xp: Any = np if is_plain(self.verdict) else jnp
        is_unproved = self.is_neutral & (not choice_for(size, False).can_prove_totals)
        remark = xp.where(self.is_sure, xp.where(is_unproved, UNPROVED, self.remark), IN_DOUBT)
        return self.verdict._replace(
            detail=xp.where(self.verdict.status < 0, self.verdict.detail, remark)
        )

    def wants_a_matrix(self) -> Array:
        return (self.wants_care() & self.is_short) | ((self.verdict.status >= 0) & ~self.is_sure)


def search(
    spec: SolveSpec, kind: Kind, settle: bool, inputs: Inputs, settings: Settings, period: Any
) -> tuple[Task, Search]:
    """It has no derivatives. Under `grad` alone it is a plain call, which saves much compiling."""
    given = inputs, settings, period
    if not is_plain(given):
        given = lax.stop_gradient(given)
    is_watched, tasks = is_plain(given), []

    def attempt(_: int) -> tuple[Search, Any]:
        choice = choice_for(spec.model.layout.size, bool(is_granted(Need.DENSE_SEARCH)))
        has_matrix = choice.is_dense and (kind.map.is_flow or not spec.model.has_lags)
        is_careful = has_matrix or (choice.can_prove_totals and will_have(Need.TOTALS, is_watched))
        has_sections = kind.map.is_free and len(spec.model.guarded) > 1
        tries_sections = has_sections and will_have(Need.ANY_SECTION, is_watched) is not False
        task = Task(
            spec, kind_for(spec, kind, inputs, choice.is_dense), settle, is_careful, tries_sections
        )
        tasks.append(task)
        found = _kernel(task)(*given) if is_watched else _jitted(task)(*given)
        needs: Any = 0
        if is_careful is False and choice.can_prove_totals:
            needs += int(Need.TOTALS) * found.wants_care()
        if choice.may_turn_dense and not spec.model.has_lags:
            needs += int(Need.DENSE_SEARCH) * found.wants_a_matrix()
        if has_sections and not tries_sections:
            needs += int(Need.ANY_SECTION) * has_no_return(found.verdict)
        return found, needs

    found = meeting_needs(attempt)
    return tasks[-1], found


def kind_for(spec: SolveSpec, kind: Kind, inputs: Inputs, is_dense: bool) -> Kind:
    if is_dense or not kind.map.is_flow:
        return kind._replace(is_dense=is_dense)
    at_rest = spec._replace(model=forgetful(spec.model)).for_stiff_flows(inputs.values)
    return kind._replace(is_dense=False, implicit=at_rest.method)


def will_have(need: Need, is_plain_call: bool) -> bool | None:
    """Whether it is granted; None if nobody would try again with it."""
    granted = is_granted(need)
    return bool(granted) if is_plain_call else granted


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(task: Task) -> Kernel:
    return Kernel(partial(_search, task))


@lru_cache(maxsize=KEPT_SPECS)
def _jitted(task: Task) -> Any:
    kernel = _kernel(task)
    return jax.jit(lambda *given: kernel(*lax.stop_gradient(given)))


def _search(task: Task, inputs: Inputs, settings: Settings, period: Array | None) -> Search:
    map, periodicity = first_map(task.spec, task.kind, inputs, settings, period)

    def attempt(map: Map) -> Search:
        once = partial(_attempt, map, periodicity, task.settle)
        if task.is_careful is None:
            return in_turn(lambda number: once(number > 0), 2, Search.wants_care)
        return once(task.is_careful)

    if task.tries_sections:
        return at_any_section(attempt, map, lambda found: found.verdict.status >= 0)
    return attempt(first_section(map))


def _attempt(first: Map, periodicity: Periodicity, settle: bool, is_careful: Any) -> Search:
    map, point, verdict, leading, has_level, is_short = find(first, periodicity, settle, is_careful)
    rest, totals, cycle = map if isinstance(map, RestMap) else None, map.totals, point.cycle
    matrix = None
    if point.jacobian is not None:
        free = (
            point.jacobian
            if totals is None
            else totals.released(point.jacobian, rest.pull if rest else 1)
        )
        matrix = monodromy(map, point.x, free, cycle.modes)
    values: PyTree = point.x, cycle.outputs, point.jacobian
    x, outputs, jacobian = choose(
        verdict.status < 0, jax.tree.map(lambda _: jnp.nan, values), values
    )
    has_mean = payoffs_repeat(map, cycle)
    outputs = outputs.at[-1].multiply(jnp.where(has_mean, 1, jnp.nan))
    is_repelling = repels(leading.growth, leading.error) & settle
    root = Root(
        x=x,
        outputs=outputs,
        time_scale=cycle.time_scale,
        units=map.units(cycle, point.x),
        gap=jnp.where(has_level, leading.gap, jnp.nan),
        jacobian=jacobian,
        modes=cycle.modes,
        mesh=cycle.mesh,
        section=None if isinstance(map.section, int) else map.section,
        slide=rest.slide if rest else None,
        pull=rest.pull if rest else None,
        totals=totals,
        leaks=totals and totals.leaks(map, map.state(point.x)),
    )
    none = jnp.zeros((), int)
    return Search(
        root=root,
        verdict=verdict,
        t0=map.inputs.t0,
        periodicity=periodicity,
        stable=is_stable(leading.growth, leading.error) & (verdict.status >= 0),
        is_sure=leading.is_sure,
        is_neutral=(leading.gap != leading.gap) | (jnp.abs(leading.growth) <= leading.error),
        is_short=is_short,
        matrix=matrix,
        totals=totals.is_pivot.sum() if totals else none,
        slides=rest.slide_count if rest else none,
        remark=remark_on(map, cycle, is_repelling, has_mean),
    )
