"""One stage as a function of a few numbers, compiled once for any mesh (Bock and Plitt 1984).

The stage is a `solve` on a clock that runs from 0 to 1, so its times are inputs like any other,
and switches and stiffness are the integrator's affair. The stages of a mesh run as one batch.
"""

import operator
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import one_real
from impulsive._core.failures import taking_notes
from impulsive._core.needs import Need, granting
from impulsive._core.system import Jump, System
from impulsive._integrate import solve
from impulsive._policy.objective import Evaluator
from impulsive._policy.plans import bernstein, schedules
from impulsive._policy.plans.draft import Draft, Stages
from impulsive._policy.plans.problem import Params, Problem

T = TypeVar("T")

_RTOL = 1e-10  # the optimiser stalls if values and slopes disagree by more than its own tolerance
_SMALL = 1e-5  # of its typical size: a smaller component is held to no relative accuracy
_IN_STAGE = 0.01  # of the typical payoff, about what one stage earns
_MOST_STEPS = 20_000  # in a stage; a wild trial point should fail quickly
_STIFF_STEPS = 150  # a stage that takes more may be stiff, and compiling that method will pay
_MOST_IN_LANES = 12  # inputs; with more, their sensitivities fill the vectors anyway
_INSET = 1e-13  # of the time
_NUDGE = 1e-7  # of an input's scale, for differences of exact slopes


class Typical(NamedTuple):
    """Sizes among the constant plans, for what is 0 or all but 0 in a draft."""

    state: np.ndarray
    payoff: float


class Inputs(NamedTuple, Generic[T]):
    state: T
    start: T  # counted from t0
    end: T
    flowing: T
    pulsed: T
    constants: T


class Outputs(NamedTuple, Generic[T]):
    state: T  # after the jump
    payoff: T
    ends: T  # the end constraints and equalities, in the last stage
    path: T  # (constraints, Bernstein coefficients)
    guards: T  # likewise
    due: T  # for each jump, and then the span's end; counted from t0


class Firings(NamedTuple):
    """What a stage needs beside its inputs."""

    branch: np.ndarray  # 0 for no jump, 1 for the end, and 2 + the jump's position
    ks: np.ndarray  # for each jump


def _places(*sizes: int) -> list[np.ndarray]:
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


class Shooter:
    """The stages' outputs and their derivatives. Arrays have the stages on their first axis."""

    def __init__(self, problem: Problem, typical: Typical, is_large: bool, is_stiff: bool) -> None:
        self.problem, self.typical = problem, typical
        self.is_large, self.is_stiff = is_large, is_stiff
        sizes, n, nodes = problem.sizes, problem.layout.size, len(bernstein.NODES)
        coefficients = problem.flowing.size * (bernstein.DEGREE + 1)
        self.inputs = Inputs(
            *_places(n, 1, 1, coefficients, problem.pulsed.size, problem.constants.size)
        )
        ends, timers = sum(sizes.end + sizes.equalities), len(problem.system.jumps) + 1
        self.outputs = Outputs(
            *_places(n, 1, ends, sum(sizes.path) * nodes, sum(sizes.guards) * nodes, timers)
        )
        self.input_size = sum(map(len, self.inputs))
        self.output_size = sum(map(len, self.outputs))
        self._evaluators: dict[str, Evaluator] = {}

    def packed(self, stages: Stages, constants: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [
                stages.state,
                stages.start - self.problem.t0,
                stages.end - self.problem.t0,
                stages.flowing.reshape(len(stages), -1),
                stages.pulsed,
                np.tile(constants, (len(stages), 1)),
            ]
        )

    def firings(self, stages: Stages, pending: np.ndarray | None = None) -> Firings:
        """With `pending`, the last stage stands for the end."""
        branch = np.where(stages.jump == schedules.NONE, 0, 2 + stages.jump)
        ks = np.repeat(stages.k[:, None], len(self.outputs.due), 1)
        if pending is not None:
            branch[-1], ks[-1] = 1, pending
        return Firings(branch, np.maximum(ks, 0))

    def adapted_to(self, draft: Draft) -> "Shooter":
        """One with a stiff method, if the stages take many steps without."""
        if self.is_stiff or self.problem.system.solver or "solver" in self.problem.request.options:
            return self
        inputs = self.packed(draft.stages, draft.constants)
        steps = Evaluation(self, inputs, self.firings(draft.stages, draft.pending)).steps
        if steps.max() <= _STIFF_STEPS:
            return self
        return Shooter(self.problem, self.typical, self.is_large, is_stiff=True)

    def states_at(self, draft: Draft, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The state at those times of those stages, before any jump at their ends."""
        parts = draft.stages.parts(rows, draft.stages.start[rows], t)
        parts = replace(parts, jump=np.full(len(t), schedules.NONE))
        found = Evaluation(self, self.packed(parts, draft.constants), self.firings(parts))
        return found.values[:, self.outputs.state]

    def run(self, kind: str, *args: Any) -> Any:
        """One of `_KERNELS`, for each row of the arguments."""
        with granting(Need.STIFF_METHOD * self.is_stiff):
            if kind not in self._evaluators:
                example = jax.tree.map(operator.itemgetter(0), args)
                function = partial(_KERNELS[kind], self)
                self._evaluators[kind] = Evaluator(function, self.problem.system, *example)
            return self._evaluators[kind].each(*args, in_lanes=self.input_size <= _MOST_IN_LANES)


class Evaluation:
    """The stages at one point. A small state has whole Jacobians, and a large one products."""

    def __init__(self, shooter: Shooter, inputs: np.ndarray, firings: Firings) -> None:
        self.shooter, self.inputs, self.firings = shooter, inputs, firings

    @cached_property
    def _found(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.shooter.is_large:
            return self.shooter.run("values", self.inputs, self.firings)
        return self.shooter.run("jacobian", self.inputs, self.firings)

    @property
    def values(self) -> np.ndarray:
        return self._found[0]

    @property
    def jacobian(self) -> np.ndarray:
        return self._found[1]

    @property
    def steps(self) -> np.ndarray:
        return self._found[2]

    def of(self, rows: Any) -> "Evaluation":
        """Some of the stages, with what is already known of them."""
        part = Evaluation(
            self.shooter, self.inputs[rows], Firings(*(x[rows] for x in self.firings))
        )
        if "_found" in vars(self) and not self.shooter.is_large:
            vars(part)["_found"] = tuple(x[rows] for x in self._found)
        return part

    def push(self, direction: np.ndarray) -> np.ndarray:
        """How the outputs change as the inputs move so."""
        if self.shooter.is_large:
            return self.shooter.run("push", self.inputs, self.firings, direction)
        return _product(self.jacobian, direction[:, None, :]).sum(2)

    def pull(self, weights: np.ndarray) -> np.ndarray:
        """The gradient, in the inputs, of the outputs with these weights."""
        if self.shooter.is_large:
            return self.shooter.run("pull", self.inputs, self.firings, weights)
        return _product(self.jacobian, weights[:, :, None]).sum(1)

    def curvatures(self, weights: np.ndarray, rows: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """For each of `rows`: its weighted outputs' Hessian, times a move of about a scale."""
        firings = Firings(*(column[rows] for column in self.firings))
        moved = Evaluation(self.shooter, self.inputs[rows] + _NUDGE * moves, firings)
        return (moved.pull(weights[rows]) - self.pull(weights)[rows]) / _NUDGE


def _product(slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """An output that nobody asked about may be NaN."""
    return np.where(weights != 0, slopes, 0) * weights


class _Effort(NamedTuple):
    steps: jax.Array
    needs: jax.Array


def _stage(
    shooter: Shooter, system: System, firings: Any, gradient: Any, flat: jax.Array
) -> tuple[jax.Array, _Effort]:
    problem = shooter.problem
    edges = np.cumsum([len(places) for places in shooter.inputs])[:-1]
    inputs = Inputs(*jnp.split(flat, edges))
    params = problem.params(inputs.constants, system)
    # In these units one tolerance suits every component, and the payoff.
    typical = shooter.typical
    units = lax.stop_gradient(jnp.maximum(jnp.abs(inputs.state), _SMALL * typical.state))
    own: Params = {
        "units": units,
        "payoff unit": np.array([_IN_STAGE * typical.payoff]),
        "params": params,
        "start": problem.t0 + inputs.start[0],
        "length": inputs.end[0] - inputs.start[0],
        "flowing": inputs.flowing.reshape(-1, bernstein.DEGREE + 1),
        "pulsed": inputs.pulsed,
    }
    is_watched = len(shooter.outputs.path) + len(shooter.outputs.guards) > 0
    with taking_notes() as notes:
        solution = solve(
            _on_unit_clock(problem, own),
            (0, 1),
            inputs.state / units,
            t_eval=bernstein.NODES[1:-1] if is_watched else None,
            gradient=gradient,
            throw=False,
            **_options(problem, own["length"]),
        )
    before = solution.y_final * units
    watched = [jnp.zeros(0)]
    if is_watched:
        states = [inputs.state, *(solution.ys * units), before]
        points = [_at(problem, *node, own) for node in zip(bernstein.NODES, states, strict=True)]
        # A constraint that steps at a knot is read on this stage's side of it.
        inset = lax.stop_gradient(_INSET * (jnp.abs(own["start"]) + jnp.abs(own["length"])))
        inset = jnp.minimum(inset, lax.stop_gradient(own["length"]) / 4)
        for i, way in (0, 1), (-1, -1):
            points[i] = points[i][0] + way * inset, *points[i][1:]
        for function in problem.path_values, problem.guard_levels:
            watched += _coefficients([function(*point) for point in points])
    t, _, p = _at(problem, 1.0, before, own)
    at_firing = p | problem.pulsed.free.named(inputs.pulsed)
    no_ends = jnp.zeros(len(shooter.outputs.ends))
    branches = [
        lambda: (before, jnp.zeros(()), no_ends),
        lambda: (before, problem.end_payoff(t, before, p), problem.end_values(t, before, p)),
        *(
            lambda jump=jump, k=k: (*_fired(problem, jump, t, before, at_firing, k), no_ends)
            for jump, k in zip(system.jumps, firings.ks, strict=False)
        ),
    ]
    after, paid, ends = lax.switch(firings.branch, branches)
    pairs = zip(system.jumps, firings.ks, strict=False)
    due = [*(schedules.due(jump, params, k, jnp) for jump, k in pairs), problem.horizon(params)]
    parts = [
        after,
        solution.payoff * own["payoff unit"] + paid,
        ends,
        *watched,
        jnp.array(due) - problem.t0,
    ]
    needs = reduce(operator.or_, notes.needs, jnp.int32(0))
    return jnp.concatenate(parts), _Effort(solution.stats["steps"], needs)


def _coefficients(at_nodes: list[jax.Array]) -> list[jax.Array]:
    # A constraint that holds by an infinite margin has nothing to say.
    values = jnp.stack(at_nodes, 1)
    values = jnp.where(values == jnp.inf, 1.0, values)
    return [(values[:, None, :] * bernstein.FROM_NODES).sum(2).ravel()] if values.size else []


def _at(problem: Problem, share: Any, y: jax.Array, own: Params) -> tuple[Any, jax.Array, Params]:
    """The arguments of the user's functions, at a share of the stage."""
    flowing = bernstein.value(own["flowing"], share)
    p = problem.between_jumps(own["params"], flowing, own["pulsed"])
    return own["start"] + share * own["length"], y, p


def _on_unit_clock(problem: Problem, own: Params) -> System:
    def stretched(rate: Any, unit: str) -> Any:
        return lambda s, y, p: p["length"] / p[unit] * rate(*_at(problem, s, y * p["units"], p))

    system = problem.system
    return System(
        stretched(problem.rate, "units") if system.flow else None,
        params=own,
        payoff_rate=stretched(problem.payoff_rate, "payoff unit") if system.payoff_rate else None,
        solver=system.solver,
        switches=system.switches,
    )


def _options(problem: Problem, length: jax.Array) -> dict[str, Any]:
    given = problem.request.options
    rtol = min(given.get("rtol", _RTOL), _RTOL)
    options = {"rtol": rtol, "atol": rtol, "solver": given.get("solver")}
    if given.get("max_step") is not None:
        options["max_step"] = given["max_step"] / jnp.abs(lax.stop_gradient(length))
    return options | {"max_steps": _MOST_STEPS}


def _fired(
    problem: Problem, jump: Jump, t: jax.Array, y: jax.Array, p: Params, k: jax.Array
) -> tuple[jax.Array, jax.Array]:
    given = t, problem.layout.unflatten(y), p, *[k] * bool(jump.indexed)
    after = problem.layout.flatten_result(jump.effect(*given), "An effect") if jump.effect else y
    return after, one_real(jump.payoff(*given), "A payoff") if jump.payoff else jnp.zeros(())


def _jacobian(shooter: Shooter, system: System, flat: jax.Array, firings: Any) -> Any:
    stage = partial(_stage, shooter, system, firings, "forward")
    push = lambda direction: jax.jvp(stage, (flat,), (direction,), has_aux=True)
    values, jacobian, effort = jax.vmap(push, out_axes=(None, 1, None))(jnp.eye(len(flat)))
    return (values, jacobian, effort.steps), effort.needs


def _push(shooter: Shooter, system: System, flat: jax.Array, firings: Any, move: jax.Array) -> Any:
    stage = partial(_stage, shooter, system, firings, "reverse")
    _, change, effort = jax.jvp(stage, (flat,), (move,), has_aux=True)
    return change, effort.needs


def _values(shooter: Shooter, system: System, flat: jax.Array, firings: Any) -> Any:
    values, effort = _stage(shooter, system, firings, "reverse", flat)
    return (values, jnp.zeros(0), effort.steps), effort.needs


def _pull(
    shooter: Shooter, system: System, flat: jax.Array, firings: Any, weights: jax.Array
) -> Any:
    stage = partial(_stage, shooter, system, firings, "reverse")
    _, transposed, effort = jax.vjp(stage, flat, has_aux=True)
    return transposed(weights)[0], effort.needs


_KERNELS: dict[str, Any] = {"values": _values, "jacobian": _jacobian, "push": _push, "pull": _pull}
