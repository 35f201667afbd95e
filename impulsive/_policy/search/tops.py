"""Many climbs, and where they ended. If they disagree, the search is widened."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from impulsive._policy.box import Box
from impulsive._policy.search import descent, rough
from impulsive._policy.search.landscape import FEW, Landscape, Sample, best_of
from impulsive._policy.starts import spread_out

# A wider search goes on in rounds until one finds nothing better and the best has been met twice.
ROUNDS, CLIMBS_IN_ROUND = 6, 32
_SAMPLES_IN_ROUND = 1024  # for each parameter, up to four
_GENERATIONS = 40
_LINE, _PEAKS = 512, 4  # points on a line through the best, and how many of its dips to try
_REFINED = 4  # of the best stalled ends, in each round
_SAME_PLACE = 1e-3
_ALL_BUT = 1e-2  # a scaled gradient


@dataclass
class Top:
    best: Sample
    is_smooth: bool  # whether the gradient is zero there
    is_refined: bool = False
    hits: int = 1


class Tops:
    def __init__(self, land: Landscape, on_climb: Callable[[], None]) -> None:
        self.land, self.climbs, self._on_climb = land, 0, on_climb
        self.found: list[Top] = []  # best first

    def climb(self, starts: Iterable[Sample], near: Sample | None = None) -> None:
        """A climb that began `near` a top, and ends there, is no second meeting with it."""
        for start in starts:
            end = descent.descend(self.land, start, is_known=self._is_known)
            if len(end.z) <= FEW or not self._is_known(end):
                end = self._finished(end)
            self.climbs += 1
            is_return = near is not None and self._are_one(near, end)
            self._add(Top(end, self.is_smooth(end), hits=int(not is_return)))
            self._on_climb()

    def _finished(self, end: Sample) -> Sample:
        # The solver's error in the values stalls a climb just short of a smooth top.
        if not self.is_smooth(end) and (len(end.z) <= FEW or self.is_smooth(end, _ALL_BUT)):
            end = descent.polish(self.land, end)
        if not self.is_smooth(end) and end.rank[0] == 0:
            end = rough.along_edges(self.land, end)
        return end

    def _is_known(self, point: Sample) -> bool:
        """Whether it has all but reached a smooth top that was met before."""
        return any(
            top.is_smooth
            and top.best.rank <= point.rank
            and _are_level(top.best, point)
            and self.is_smooth(point, _ALL_BUT)
            and self._are_one(top.best, point)
            for top in self.found
        )

    def refine(self, count: int, thorough: bool = False) -> None:
        """Go on without gradients from those of the best ends at which they stalled."""
        for top in self.found[:count]:
            wanted = not (top.is_smooth or (top.is_refined and not thorough) or top.best.rank[0])
            if wanted and any(top is other for other in self.found):
                end = rough.without_gradients(self.land, top.best, thorough)
                if end.is_clearly_better(top.best):
                    end = rough.along_edges(self.land, end)
                else:
                    end = top.best  # the gradient has placed it more exactly
                self.found = [other for other in self.found if other is not top]
                self._add(Top(end, self.is_smooth(end), True, top.hits))

    def is_smooth(self, point: Sample, within: float = descent.STATIONARY) -> bool:
        box = self.land.box
        return descent.defect(point, (box.z_low, box.z_high)) <= within

    @property
    def hits(self) -> int:
        """How many climbs have done as well as the best."""
        return sum(top.hits for top in self.found if _are_level(top.best, self.found[0].best))

    @property
    def agree(self) -> bool:
        if len(self.land.box) > FEW:  # each climb is dear, and a wider search could cover little
            return self.hits > 1
        return self.hits == self.climbs and self.found[0].is_smooth

    def widen(self) -> None:
        is_small = len(self.land.box) <= FEW
        for seed in range(2, 2 + (ROUNDS if is_small else 1)):
            before = self.found[0].best
            self.climb(self._wide_starts(seed, is_small))
            for _ in range(2 * len(before.z) if is_small else 0):
                self.refine(_REFINED)
                centre = self.found[0].best
                self.climb(self._starts_on_lines(centre), near=centre)
                if not self.found[0].best.is_clearly_better(centre, 1e-6):
                    break
            self.refine(_REFINED if is_small else 1)
            if self.hits > 1 and _are_level(self.found[0].best, before):
                break

    def _wide_starts(self, seed: int, is_small: bool) -> list[Sample]:
        from scipy.optimize import Bounds, differential_evolution

        land, box = self.land, self.land.box
        zs = box.samples(_SAMPLES_IN_ROUND * min(len(box), 4) if is_small else 256, seed)
        zs = zs[np.argsort(land.costs(zs), kind="stable")]
        low, high = box.sampled
        evolved = []
        if is_small and not land.equality_count and (low < high).all():
            found = differential_evolution(
                lambda zs: np.minimum(land.costs(zs.T), 1e100),
                Bounds(low, high),
                strategy="rand1bin",
                init=zs[: 16 * len(box) + 16],
                maxiter=_GENERATIONS,
                tol=0,
                polish=False,
                vectorized=True,
                updating="deferred",
                rng=seed,
            )
            ranked = found.population[np.argsort(found.population_energies, kind="stable")]
            evolved = spread_out(ranked, lambda z: z, CLIMBS_IN_ROUND // 4)
        count = CLIMBS_IN_ROUND if is_small else 4
        chosen = evolved + spread_out(zs[: len(zs) // 2], lambda z: z, count - len(evolved))
        return [sample for sample in land.samples(np.array(chosen)) if not sample.failed]

    def _starts_on_lines(self, centre: Sample) -> list[Sample]:
        """The neighbouring steps and hills in each coordinate."""
        (low, high), starts = self.land.box.sampled, []
        for i, own in enumerate(centre.z):
            line = np.append(
                np.linspace(low[i], high[i], _LINE), own + np.linspace(-0.04, 0.04, _LINE // 2)
            )
            zs = np.tile(centre.z, (len(line), 1))
            zs[:, i] = np.sort(line)
            costs = self.land.costs(zs := self.land.box.clipped(zs))
            padded = np.concatenate([[np.inf], costs, [np.inf]])
            is_dip = (
                (costs < padded[:-2])
                & (costs <= padded[2:])
                & (np.abs(zs[:, i] - own) > _SAME_PLACE)
            )
            dips = np.flatnonzero(is_dip)
            starts += list(zs[dips[np.argsort(costs[dips], kind="stable")[:_PEAKS]]])
        samples = self.land.samples(np.array(starts)) if starts else []
        return [sample for sample in samples if not sample.failed]

    def _add(self, new: Top) -> None:
        for top in self.found:
            if self._are_one(top.best, new.best):
                top.hits += new.hits
                if (
                    new.is_smooth > top.is_smooth
                    or (new.is_smooth == top.is_smooth and new.best.rank < top.best.rank)
                    or new.best.is_clearly_better(top.best, 1e-6)
                ):
                    top.best, top.is_smooth = new.best, new.is_smooth
                top.is_refined |= new.is_refined
                break
        else:
            self.found.append(new)
        self.found.sort(key=lambda top: top.best.rank)

    def _are_one(self, first: Sample, second: Sample) -> bool:
        """Whether they are at one place, or level with no dip between them, as on a ridge."""
        if np.abs(first.z - second.z).max() <= _SAME_PLACE:
            return True
        if not _are_level(first, second):
            return False
        between = self.land.sample(first.z + 0.382 * (second.z - first.z))
        return not best_of(first, second).is_clearly_better(between, 1e-5)


def _are_level(first: Sample, second: Sample) -> bool:
    gap = min(1e-7 * (1 + abs(first.values[0])), 1e-4)
    return (
        abs(first.rank[0] - second.rank[0]) <= 1e-6 and abs(first.rank[1] - second.rank[1]) <= gap
    )


def are_reordered(box: Box, first: Sample, second: Sample) -> bool:
    """Whether they are one plan, with the entries of its arrays in another order."""
    ordered = lambda z: z[np.lexsort((z, box.owners))]
    is_same = np.abs(ordered(first.z) - ordered(second.z)).max() <= _SAME_PLACE
    return is_same and _are_level(first, second)
