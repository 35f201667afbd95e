"""The classes that earlier releases stored. As it is loaded, each turns into what serves now."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from impulsive._longrun.fixed_point import FixedPoint
from impulsive._longrun.linear.choice import choice_for
from impulsive._longrun.maps.base import StroboscopicMap
from impulsive._longrun.maps.delay import Mesh, Segment
from impulsive._longrun.maps.periods import Kind
from impulsive._longrun.search.root import Root
from impulsive._longrun.spectra import Spectrum

State = dict[str, Any]


class Near(NamedTuple):
    pace: Any
    units: Any
    gap: Any
    settings: Any = None


class LaggedFound(NamedTuple):
    mesh: Mesh
    segment: Segment
    payoff: Any
    stable: Any
    verdict: Any


class _Earlier:
    def __setstate__(self, state: State) -> None:
        new = self.converted(state)
        vars(self).update(vars(new))
        self.__class__ = type(new)

    def converted(self, state: State) -> Any:
        raise NotImplementedError


class Cycle(_Earlier):
    def converted(self, state: State) -> FixedPoint:
        return _fixed_point(state, state["kind"])


class LargeSpectrum(_Earlier):
    def converted(self, state: State) -> Spectrum:
        return Spectrum(state["leading"], _fixed_point(state, state["kind"]))


class LaggedCycle(_Earlier):
    def converted(self, state: State) -> FixedPoint:
        return _with_past(state["ordinary"], state["found"])


class LaggedMultipliers(_Earlier):
    def converted(self, state: State) -> Spectrum:
        point = _fixed_point(state, Kind(StroboscopicMap, 1))
        return Spectrum(state["count"], _with_past(point, state["found"]))


def _fixed_point(state: State, kind: Kind) -> FixedPoint:
    spec = state["plan"]
    kind = kind._replace(is_dense=choice_for(spec.model.layout.size, False).is_dense)
    return FixedPoint(
        spec=spec, kind=kind, settle=True, inputs=state["inputs"], settings=state["settings"]
    )


def _with_past(point: FixedPoint, found: LaggedFound) -> FixedPoint:
    """The mesh was padded to a whole ring, and half of that is enough. It may be of a batch."""
    pieces, (edges, breaks, counts) = (
        point.spec.model.history_capacity // 2,
        map(np.asarray, found.mesh),
    )
    y, samples, shifts = map(np.asarray, found.segment)
    samples, shifts = samples[..., :pieces, :, :], shifts[..., :pieces]
    flat = lambda y, samples, shifts: np.concatenate(
        [y, samples.reshape(*y.shape[:-1], -1), shifts], -1
    )
    sizes = np.maximum(abs(samples).max((-3, -2)), abs(y))
    sizes = np.where(sizes > 0, sizes, 1)
    x, period = flat(y, samples, shifts), np.asarray(point.inputs.t1 - point.inputs.t0)
    fields: Any = dict(  # noqa: C408
        x=x,
        outputs=np.concatenate([x, np.stack([period, found.payoff], -1)], -1),
        time_scale=period,
        units=flat(sizes, 0 * samples + sizes[..., None, None, :], 0 * shifts - edges[..., :1]),
        gap=np.full_like(period, 1e-3),  # it was not kept, and so small a one is safe
        mesh=Mesh._make([edges[..., : pieces + 1], breaks[..., :pieces, :], counts]),
    )
    return replace(point, root=Root(**fields))
