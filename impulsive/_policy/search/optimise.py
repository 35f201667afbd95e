"""The best parameters for an objective, by exact gradients from several starts."""

import pickle
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from impulsive._core.arrays import summary
from impulsive._core.failures import SolveError, searching
from impulsive._core.progress import progress_bar
from impulsive._core.system import System, check_system
from impulsive._core.tables import state_columns, table
from impulsive._integrate import BiasedDerivativeError
from impulsive._policy.box import Box, describe_active
from impulsive._policy.ensembles.doubts import doubts_about
from impulsive._policy.ensembles.job import MeetsChance, salted
from impulsive._policy.objective import Function, check_function, why_it_fails
from impulsive._policy.search import descent, pins, rough, shadow, uncertain
from impulsive._policy.search.landscape import FEW, Landscape, Sample, best_of
from impulsive._policy.search.tops import Tops, are_reordered
from impulsive._policy.starts import SAMPLES, STARTS, check_starts, spread_out

_CHECKS = 5  # how often a better neighbour may send the search on


class UnmetEqualityError(SolveError, ValueError):
    """No point was found at which the equalities hold."""


class LocalOptimum(NamedTuple):
    params: dict[str, Any]
    value: float


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The result of `maximize` or `minimize`.

    Attributes
    ----------
    params : dict
        The free parameters at the best point found.
    system : System
        The system with those parameters.
    value : float
        The objective there. For a function of an ensemble, its mean on draws that the search did
        not see.
    stderr : float or None
        The standard error of that mean, which counts that an ensemble's `draws` are a finite
        sample. None without an ensemble.
    success : bool
        Whether it is an optimum as far as could be checked. False if no point is feasible, the
        objective is flat or always fails, or better points lie beside it.
    message : str
        What was checked, and whether a better optimum may exist elsewhere.
    active : dict
        "lower" or "upper" for each parameter at a bound. For an array, an array of those and "".
    others : tuple
        The other local optima that were met, best first, each with `params` and `value`.
    multipliers : tuple
        For each of `constraints`, then of `equalities`, shaped as it is: how fast the value
        improves as that function is raised by a constant. It is NaN where gradients cannot tell:
        at a kink, under chance, or if the search failed.
    """

    params: dict[str, Any]
    system: System
    value: float
    success: bool
    message: str
    active: dict[str, Any]
    others: tuple[LocalOptimum, ...] = ()
    stderr: float | None = None
    multipliers: tuple[Any, ...] = ()
    _question: shadow.Question | bytes | None = None  # pickled apart, as it may hold lambdas

    def sensitivity(self, name: str) -> dict[str, Any]:
        """The slope of each free parameter's best value, and of "value", in another parameter.

        A slope is NaN if the optimum does not fix that parameter, as on a ridge.
        """
        question = self._question
        if not self.success:
            raise ValueError(f"This is no optimum, so it has no sensitivity. {self.message}")
        if question is None:
            raise ValueError(
                "This optimum is of an ensemble, or was stored without its objective. Search again "
                f"at two values of {name!r}, and compare."
            )
        if isinstance(question, bytes):
            question = shadow.Question(*pickle.loads(question))
        return shadow.slopes_in(name, question, self.system, self.value)

    def to_dataframe(self) -> Any:
        """A pandas table of the parameters and the value: the best point, and then `others`."""
        optima: list[Any] = [self, *self.others]
        stacked = jax.tree.map(lambda *own: np.stack(own), *(own.params for own in optima))
        columns = [state_columns({name: stacked[name]}) for name in self.params]
        return table(*columns, [("value", np.array([own.value for own in optima]))])

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        question = self._question
        if isinstance(question, shadow.Question):
            try:
                question = cloudpickle.dumps(tuple(question))
            except Exception:  # an objective may hold anything, and the result must still be stored
                question = None
        return vars(self) | {"_question": question}

    def __repr__(self) -> str:
        error = {} if self.stderr is None else {"stderr": self.stderr}
        return summary(f"Optimum: {self.message}", **(self.params | {"value": self.value} | error))


def maximize(
    objective: Function,
    system: System,
    bounds: Mapping[str, Any],
    *,
    constraints: Iterable[Function] | Function = (),
    equalities: Iterable[Function] | Function = (),
    starts: int = STARTS,
    progress: bool | None = None,
) -> Optimum:
    """Find the parameters that make `objective(system)` greatest.

    The box of bounds is sampled, the same way on every run. SciPy's L-BFGS-B, or SLSQP with
    constraints, then climbs from the system's own values and from the best samples, with exact
    gradients. Parameters and objective are scaled for you, and points that fail are stepped around.
    Where a climb stalls at a step or a kink it goes on without gradients, and if the climbs end at
    different tops the search is widened. A function of an `ensemble` is searched by a method that
    does not chase the sample's small steps.

    Parameters
    ----------
    objective : function of a system
        Returns one number. It is compiled, so use `jax.numpy` in it.
    system : System
    bounds : dict
        `(low, high)` for each free parameter. For an array, each is a number or an array. `None` is
        no bound.
    constraints : functions of a system
        Each returns a number or an array, and holds where that is >= 0.
    equalities : functions of a system
        Each returns a number or an array, which must be 0. If they cannot, that is an error.
    starts : int
        How many climbs to make at first. With 1, climb only from the system's own values if that
        leads anywhere, and never widen the search.
    progress : bool, optional
        Show a progress bar. By default one appears after a few seconds of searching.

    Returns
    -------
    Optimum
    """
    return _optimise(-1, objective, system, bounds, constraints, equalities, starts, progress)


def minimize(
    objective: Function,
    system: System,
    bounds: Mapping[str, Any],
    *,
    constraints: Iterable[Function] | Function = (),
    equalities: Iterable[Function] | Function = (),
    starts: int = STARTS,
    progress: bool | None = None,
) -> Optimum:
    """Find the parameters that make `objective(system)` least. See `maximize`."""
    return _optimise(+1, objective, system, bounds, constraints, equalities, starts, progress)


def _optimise(
    sign: int,
    objective: Function,
    system: System,
    bounds: Mapping[str, Any],
    constraints: Any,
    equalities: Any,
    starts: int,
    progress: bool | None,
) -> Optimum:
    label = "minimize" if sign > 0 else "maximize"
    call = f'{label}(objective, system, {{"E": (low, high)}})'
    check_function(objective, "The objective", call)
    constraints = _functions(constraints, "A constraint", f"{call[:-1]}, constraints=")
    equalities = _functions(equalities, "An equality", f"{call[:-1]}, equalities=")
    check_system(system, call)
    check_starts(starts)
    problem = sign, (box := Box(system, bounds)), objective, constraints, equalities
    every = lambda system: [f(system) for f in (objective, *constraints, *equalities)]
    cause = lambda: why_it_fails(every, box.system_with(box.values(box.z_start)))
    try:
        with salted(None), searching(box.free.names) as search:
            land = Landscape(*problem)
    except (MeetsChance, BiasedDerivativeError):
        land = None
    if land is None:
        with progress_bar(progress, 1, label) as show:
            found = uncertain.search(sampler := uncertain.Sampler(*problem), starts, show)
        result = _under_chance(sign, box, found, cause)
        doubts = doubts_about(every, [result.system]) if found.trouble != "failed" else []
        return replace(
            result,
            success=result.success and not any(doubt.spoils for doubt in doubts),
            message=" ".join([result.message, *(doubt.words for doubt in doubts)]),
            multipliers=tuple(np.full(shape, np.nan)[()] for shape in sampler.shapes),
        )

    with progress_bar(progress, 1, label) as show:
        own, *others = _survey(land, starts, show)
        usable = [sample for sample in (own, *others) if not sample.failed]
        if not usable:
            message = f"Every point tried failed. At the start: {cause()}"
            return _result(land, Sample(own.z, own.values * np.nan, own.gradients), False, message)
        usable = land.rescale(usable)
        first = [] if own.leads_nowhere else usable[:1]

        def show_best() -> None:
            share = tops.climbs / (tops.climbs + max(starts - tops.climbs, 2))
            show(share, f"best {land.value_of(tops.found[0].best):.8g}")

        tops = Tops(land, show_best)
        ranked = sorted(usable, key=lambda sample: sample.rank)
        tops.climb(spread_out([*first, *ranked], lambda sample: sample.z, starts))
        if land.is_dear and not others and tops.found[0].best.rank[0] > 0:
            tops.climb(land.samples(_most_promising(land, 1)))
        is_flat = all(sample.leads_nowhere for sample in [tops.found[0].best, *usable])
        steps = None if is_flat else pins.steps_at_bounds(land, tops.found[0].best)
        if starts > 1 and not tops.agree and not is_flat and (steps is None or len(box) <= FEW):
            tops.widen()
        best, success, message = (
            _with_pins(tops, steps, show_best) if steps else _checked(tops, is_flat)
        )
        show(1)
    question = shadow.Question(sign, dict(bounds), objective, constraints, equalities, land.scale)
    result = replace(_result(land, best, success, message, tops), _question=question)
    if best.rank[0] > 0 and _worst_row(land, best)[0] == "equality":
        raise UnmetEqualityError(message, result)
    if success and any(ensemble.has_draws for ensemble in search.ensembles):
        doubts = doubts_about(every, [result.system])
        return replace(
            result,
            success=not any(doubt.spoils for doubt in doubts),
            message=" ".join([message, *(doubt.words for doubt in doubts)]),
            stderr=float(uncertain.Sampler(*problem).spread_over_draws(best.z)[0]),
        )
    return result


def _under_chance(sign: int, box: Box, found: uncertain.Found, cause: Callable[[], str]) -> Optimum:
    values, active = box.values(found.z), box.active(found.z)
    if found.trouble == "failed":
        message = f"Every point tried failed. At the start: {cause()}"
    else:
        message = {
            None: "Converged, as far as the runs can tell. A better optimum may exist elsewhere.",
            "flat": "The objective is flat at every point tried. Check the bounds, or raise n.",
            "unfinished": "The search stopped short of an optimum: try again from `system`.",
            "infeasible": "The constraints are infeasible. Relax them or widen the bounds.",
        }[found.trouble]
        rows = zip(found.fresh[1 : 1 + min(found.inequalities, 8)], found.errors[1:], strict=False)
        message += " The value is from draws that the search did not see." + "".join(
            f" On those, constraint value {i} is {mean:.3g} +- {error:.2g}."
            for i, (mean, error) in enumerate(rows)
        )
        message += " Some runs failed on those draws." * bool(np.isnan(found.fresh[0]))
    success = found.trouble is None and not np.isnan(found.fresh[0])
    outcome = float(sign * found.fresh[0]), success, message + describe_active(active), active
    return Optimum(
        box.free.named(values), box.system_with(values), *outcome, (), float(found.errors[0])
    )


def _functions(given: Any, what: str, call: str) -> list[Function]:
    functions = [given] if callable(given) or isinstance(given, dict) else list(given)
    for function in functions:
        check_function(function, what, f"{call}[lambda system: ...])")
    return functions


def _survey(land: Landscape, starts: int, show: Callable[..., None]) -> list[Sample]:
    """Sample the box, and more densely while no feasible point with a slope has turned up."""
    samples = [land.sample(land.box.z_start)]
    if land.is_dear and not samples[0].leads_nowhere:
        show(0, "sampling")
        return samples + (land.samples(_most_promising(land, starts - 1)) if starts > 1 else [])
    last = len(samples[0].values) - 2 * land.equality_count
    is_lead = lambda sample: not sample.leads_nowhere and (sample.values[1:last] >= 0).all()
    for seed, count in enumerate(SAMPLES):
        for zs in np.split(land.box.samples(count, seed), count // SAMPLES[0]):
            if any(map(is_lead, samples)) and (seed > 0 or starts == 1):
                return samples
            show(0, "sampling")
            samples += land.samples(zs)
    return samples


def _most_promising(land: Landscape, count: int) -> np.ndarray:
    """The best of the box's samples, judged without their gradients."""
    ranked = sorted(land.glances(land.box.samples(SAMPLES[0], 0)), key=lambda sample: sample.rank)
    return np.array(spread_out([sample.z for sample in ranked], lambda z: z, count))


def _checked(tops: Tops, is_flat: bool) -> tuple[Sample, bool, str]:
    """The best point, finished; whether it is an optimum; and the words for that."""
    land, best = tops.land, tops.found[0].best
    if best.rank[0] > 0:
        kind, position, value = _worst_row(land, best)
        trouble = "equalities cannot be met" if kind == "equality" else "constraints are infeasible"
        message = (
            f"The {trouble}: at the nearest point found, {kind} value {position} is {value:.6g}. "
            "Relax it or widen the bounds."
        )
        return best, False, message
    if is_flat:
        message = (
            "The objective is flat at every point tried. Check that it depends smoothly on the "
            "free parameters, and that the stock survives somewhere within the bounds."
        )
        return best, False, message
    for _ in range(_CHECKS):
        tops.refine(1, thorough=True)
        top = tops.found[0]
        best = (
            descent.polish(land, top.best) if top.is_smooth else rough.safely_inside(land, top.best)
        )
        around = rough.probe(land, best, top.is_smooth)
        if not best_of(*around).is_clearly_better(best, 1e-6):
            has_failures = any(sample.failed for sample in around)
            if has_failures and (i := rough.isolated_in(land, best)) is not None:
                return best, False, _isolated(land, best, i)
            return best, True, _what_was_checked(tops, best, around)
        tops.climb([land.sample(best_of(*around).z)])
    return (
        tops.found[0].best,
        False,
        "The search stopped short of an optimum: try again from `system`.",
    )


def _isolated(land: Landscape, best: Sample, i: int) -> str:
    box = land.box
    beside = best.z.copy()
    beside[i] += rough.ISLAND_SIZES[1] * (1 if beside[i] < box.z_high[i] else -1)
    cause = why_it_fails(land.every, box.system_with(box.values(box.clipped(beside))))
    return (
        f"The best point found stands alone: at each value of {box.free.names[box.owners[i]]} "
        f"tried beside it the objective fails, so better ones may lie there. {cause}"
    )


def _with_pins(tops: Tops, steps: pins.Steps, show: Callable[[], None]) -> tuple[Sample, bool, str]:
    box, checked = tops.land.box, None
    if len(box) <= FEW:  # there may be other steps too, which the wider search is for
        checked = _checked(tops, False)
    ends = [checked[0]] if checked else [top.best for top in tops.found]
    best = pins.best_pins(tops.land, steps, ends, show)
    if best.rank[0] > 0 or (checked and not best.is_clearly_better(checked[0], 1e-6)):
        return checked or _checked(tops, False)
    tops.found = []  # the other tops were found with no regard to the steps
    names = [name for i, name in enumerate(box.free.names) if steps.inward[box.owners == i].any()]
    message = (
        f"The objective steps where {' or '.join(names)} meets a bound. No change that was tried "
        "in which entries lie there is better, but not all were, so a better optimum may exist."
    )
    return best, True, message


def _what_was_checked(tops: Tops, best: Sample, around: list[Sample]) -> str:
    if tops.found[0].is_smooth:
        where = "Converged. No allowed direction has a slope"
    elif any(sample.failed for sample in around[-len(around) // 2 :]):
        where = "The best point found borders on parameters for which the solve fails"
    else:
        where = "The best point found lies on a kink or a step, so its gradient is not zero"
    text = f"{where}, and none of {len(around)} points around it is better."
    if tops.climbs == 1:
        text += " Only one climb was made, so a better optimum may exist."
    elif tops.hits == 1:
        text += f" It was met only once in {tops.climbs} climbs, so a better optimum may exist."
    else:
        text += f" {tops.hits} of {tops.climbs} climbs reached this value."
    last = len(best.values) - 2 * tops.land.equality_count
    return text + _binding(tops.land, np.flatnonzero(best.values[1:last] <= descent.BINDING))


def _binding(land: Landscape, rows: np.ndarray) -> str:
    entries: dict[str, list[str]] = {}
    for function, position, entry in (land.constraint_rows[row] for row in rows):
        own = getattr(function, "__name__", "")
        name = f"constraints[{position}]" + f" ({own})" * own.isidentifier()
        entries.setdefault(name, []).extend([] if entry is None else [str(entry)])
    listed = lambda own: (
        f"{'entries' if own[1:] else 'entry'} {', '.join(own[:8])}{' ...' * bool(own[8:])}"
    )
    names = [f"{name} in {listed(own)}" if own else name for name, own in entries.items()]
    return f" It is held back by {' and by '.join(names)}." * bool(names)


def _worst_row(land: Landscape, point: Sample) -> tuple[str, int, float]:
    row, first = 1 + int(point.values[1:].argmin()), len(point.values) - 2 * land.equality_count
    if row >= first:
        row = first + (row - first) % land.equality_count
    value = float((point.values * land.scale)[row])
    return ("equality", row - first, value) if row >= first else ("constraint", row - 1, value)


def _is_on_plateau(land: Landscape, point: Sample) -> bool:
    """Where the stock is extinct nothing has a slope, but that is no optimum."""
    return point.leads_nowhere and all(
        sample.leads_nowhere for sample in rough.probe(land, point, True)
    )


def _result(
    land: Landscape, best: Sample, success: bool, message: str, tops: Tops | None = None
) -> Optimum:
    box = land.box
    values, active = box.values(best.z), box.active(best.z)
    kept = [best]
    for top in tops.found[1:] if tops and success else []:
        is_top = top.best.rank[0] == 0 and (top.is_refined or top.is_smooth)
        is_new = not any(are_reordered(box, top.best, other) for other in kept)
        if is_top and is_new and not _is_on_plateau(land, top.best):
            kept.append(top.best)
    others = tuple(
        LocalOptimum(box.free.named(box.values(x.z)), land.value_of(x)) for x in kept[1:]
    )
    multipliers = shadow.multipliers_at(land, best, bool(tops and success and tops.is_smooth(best)))
    message += describe_active(active)
    params, system = box.free.named(values), box.system_with(values)
    return Optimum(
        params, system, land.value_of(best), success, message, active, others, None, multipliers
    )
