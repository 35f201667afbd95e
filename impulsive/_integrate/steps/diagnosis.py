"""Whether the steps can go on, and if not, the real cause."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.arrays import at_most
from impulsive._core.status import A_FLOW, A_STIFF_SOLVER, Status
from impulsive._integrate.carry import Carry, Milestone, next_times
from impulsive._integrate.derivatives.dual import Lifted, applied, choose, part
from impulsive._integrate.failures import Failure, Health, blaming
from impulsive._integrate.jumps import guards
from impulsive._integrate.jumps.crossing import Trial
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.sources import hazards
from impulsive._integrate.sources.discontinuities import DISCONTINUITIES
from impulsive._integrate.steps import accuracy, control, stiffness
from impulsive._integrate.steps.stepper import Details

# A stage has this many numbers in all its steps. Each step counts for `_OVERHEAD` more.
_STAGE_NUMBERS, _OVERHEAD, _SHORTEST_STAGE = 4_000_000, 10, 2000
_WAIT = 64  # steps, for one that is rejected and so shows what holds it
_RECURRING = 100  # something that fires once in so many steps is what sets their size
# Steps that are short for accuracy's sake may be in a fast episode, which will end by itself.
_BENEFIT_OF_DOUBT = 100


class Evidence(NamedTuple):
    """What is known of the step that has just been tried."""

    attempt: accuracy.Attempt
    trial: Trial  # as it was cut short
    details: Details
    doubts: Array | None
    accepted: Array
    rejected: Array
    went_too_far: Array  # past the firing of a source


def diagnosed(problem: Problem, carry: Carry, evidence: Evidence) -> Carry:
    """Nearly always a few cheap tests show that there is nothing to look into."""
    attempt = evidence.attempt
    smallest = control.smallest_step(problem, attempt.t, attempt.control.time_scale)
    is_stuck = evidence.rejected & (at_most(attempt.control.h, attempt.h) <= smallest)
    has_no_derivative = evidence.accepted & _is_singular(problem, evidence)
    is_spent = carry.steps + carry.rejected > problem.settings.max_steps
    is_implicit = problem.method.suits_stiff_flows
    solver = A_STIFF_SOLVER if is_implicit else -1

    since_milestone = carry.steps + carry.rejected - carry.milestone.tries
    is_at_milestone = since_milestone >= _stage_length(problem) + jnp.where(
        evidence.accepted, _WAIT, 0
    )

    def look_into_it() -> tuple[Health, Milestone]:
        tries = carry.steps + carry.rejected
        failures = _not_finite(problem, evidence, is_stuck)
        failures.append(Failure(is_stuck, Status.STEP_TOO_SMALL, solver))
        failures.append(Failure(has_no_derivative, Status.NO_DERIVATIVE))
        if not is_implicit:
            stop = next_times(problem, carry).min(initial=jnp.inf)
            is_hopeless = stiffness.is_hopeless(problem, carry.control, attempt.t, stop, tries)
            failures.append(Failure(evidence.details.is_stiff & is_hopeless, Status.STIFF))
        failures.append(Failure(is_spent, Status.MAX_STEPS, solver))
        failures.append(_no_headway(problem, carry, evidence, is_at_milestone))
        milestone = choose(is_at_milestone, Milestone(carry.t, tries), carry.milestone)
        return carry.health.after(failures), milestone

    is_suspect = is_stuck | has_no_derivative | is_spent | is_at_milestone
    is_suspect |= stiffness.has_lasted(problem, carry.control.stiffness)
    health, milestone = lax.cond(is_suspect, look_into_it, lambda: (carry.health, carry.milestone))
    return carry._replace(health=health, milestone=milestone)


def _stage_length(problem: Problem) -> int:
    """The steps from one look at the headway to the next, which take about a second."""
    numbers = problem.model.layout.size + problem.guard_count + problem.model.lag_count
    return max(_STAGE_NUMBERS // (numbers + _OVERHEAD), _SHORTEST_STAGE)


def _no_headway(problem: Problem, carry: Carry, evidence: Evidence, is_due: Array) -> Failure:
    """Whether, at the speed of the last stage, all the steps allowed would not get anywhere.

    That is, not even as far again as the solve has come; so a longer span changes nothing.
    """
    stage = carry.steps + carry.rejected - carry.milestone.tries
    reach = (carry.t - carry.milestone.t) * problem.settings.max_steps.astype(float)
    reach /= stage.astype(float)
    elapsed = jnp.maximum(carry.t - problem.t0, carry.control.time_scale)
    holder = _holder(problem, carry, evidence, stage)
    benefit = jnp.where(holder == A_FLOW, float(_BENEFIT_OF_DOUBT), 1.0)
    is_held = benefit * reach < jnp.minimum(elapsed, problem.t1 - carry.t)
    return Failure(is_due & is_held, Status.NO_HEADWAY, holder)


def _holder(problem: Problem, carry: Carry, evidence: Evidence, stage: Array) -> Array:
    """What has spoilt this step, or else has fired all through the last ones; or the flow."""
    holder = jnp.asarray(A_FLOW)
    if problem.model.has_lags:
        lagging = carry.sources[DISCONTINUITIES.name]
        nearest = jnp.asarray(problem.model.culprits.lags)[jnp.argmin(lagging.aims)]
        breaks_recur = lagging.memory.counts[1] > stage // _RECURRING
        is_due_to_lags = evidence.went_too_far | ~evidence.details.converged | breaks_recur
        holder = jnp.where(is_due_to_lags, nearest, holder)
    if carry.watch is not None and evidence.doubts is not None:
        culprits = jnp.asarray(guards.culprits(problem))
        firings = jnp.where(carry.watch.fired_at > carry.milestone.t, carry.watch.firings, 0)
        holder = jnp.where(
            firings.max().astype(int) > stage // _RECURRING, culprits[firings.argmax()], holder
        )
        doubts = jnp.nan_to_num(evidence.doubts, nan=jnp.inf)
        holder = jnp.where(doubts.max() > 1, culprits[doubts.argmax()], holder)
    return holder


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
