"""Whether the steps can go on, and if not, the real cause."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.arrays import at_most
from impulsive._core.status import A_STIFF_SOLVER, Status
from impulsive._integrate.carry import Carry, next_times
from impulsive._integrate.derivatives.dual import Lifted, applied, part
from impulsive._integrate.failures import Failure, Health, blaming
from impulsive._integrate.jumps import guards
from impulsive._integrate.jumps.crossing import Trial
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.sources import hazards
from impulsive._integrate.steps import accuracy, control, stiffness
from impulsive._integrate.steps.stepper import Details


class Evidence(NamedTuple):
    """What is known of the step that has just been tried."""

    attempt: accuracy.Attempt
    trial: Trial  # as it was cut short
    details: Details
    doubts: Array | None
    accepted: Array
    rejected: Array


def diagnosed(problem: Problem, carry: Carry, evidence: Evidence) -> Carry:
    """Nearly always a few cheap tests show that there is nothing to look into."""
    attempt = evidence.attempt
    smallest = control.smallest_step(problem, attempt.t, attempt.control.time_scale)
    is_stuck = evidence.rejected & (at_most(attempt.control.h, attempt.h) <= smallest)
    has_no_derivative = evidence.accepted & _is_singular(problem, evidence)
    is_spent = carry.steps + carry.rejected > problem.settings.max_steps
    is_implicit = problem.method.suits_stiff_flows
    solver = A_STIFF_SOLVER if is_implicit else -1

    def look_into_it() -> Health:
        failures = _not_finite(problem, evidence, is_stuck)
        failures.append(Failure(is_stuck, Status.STEP_TOO_SMALL, solver))
        failures.append(Failure(has_no_derivative, Status.NO_DERIVATIVE))
        if not is_implicit:
            stop = next_times(problem, carry).min(initial=jnp.inf)
            tries = carry.steps + carry.rejected
            is_hopeless = stiffness.is_hopeless(problem, carry.control, attempt.t, stop, tries)
            failures.append(Failure(evidence.details.is_stiff & is_hopeless, Status.STIFF))
        failures.append(Failure(is_spent, Status.MAX_STEPS, solver))
        return carry.health.after(failures)

    is_suspect = is_stuck | has_no_derivative | is_spent
    is_suspect |= stiffness.has_lasted(problem, carry.control.stiffness)
    return carry._replace(health=lax.cond(is_suspect, look_into_it, lambda: carry.health))


def _not_finite(problem: Problem, evidence: Evidence, is_stuck: Array) -> list[Failure]:
    broken = is_stuck & ~accuracy.is_finite(evidence.attempt.step)
    of_hazards = hazards.integrals(problem, broken) & ~problem.state(broken).any()
    failures = blaming(of_hazards, problem.model.hazarded, Status.BAD_RATE)
    failures.append(Failure(broken.any(), Status.FLOW_NOT_FINITE))
    if evidence.doubts is not None:
        are_broken = is_stuck & jnp.isnan(evidence.doubts)
        failures += guards.blame(problem, are_broken, Status.GUARD_NOT_FINITE)
    return failures


def _is_singular(problem: Problem, evidence: Evidence) -> Array:
    """Whether a tangent moves the base of a root that has stayed at 0 all through the step."""
    rates = problem.model.rates
    if not (problem.order and rates.has_roots):
        return jnp.array(False)

    def is_infinite_at(t: Array, y: Lifted[Array]) -> Array:
        def steepness(inputs: Inputs, y: Array) -> Array:
            return rates.steepness(inputs.values, t, problem.state(y))

        _, *tangents = jax.tree.leaves(applied(steepness, problem.inputs, y))
        return jnp.array([(jnp.abs(tangent) > 0).any() for tangent in tangents], bool).any()

    attempt, trial = evidence.attempt, evidence.trial
    end = part(lambda step: step.y, trial.step)
    return is_infinite_at(attempt.t, attempt.y) & is_infinite_at(trial.t, end)
