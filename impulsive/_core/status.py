"""How a computation ended, and how to say so."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np
from jax import lax

from impulsive._core.arrays import Array, is_traced
from impulsive._core.state import Layout
from impulsive._core.system import jump_label


class Status(IntEnum):
    """The codes in a result's `status`. Failures are negative."""

    SUCCESS = 0
    TERMINATED = 1
    BAD_INPUT = -1
    BAD_SCHEDULE = -2
    MAX_STEPS = -3
    STEP_TOO_SMALL = -4
    STIFF = -5
    FLOW_NOT_FINITE = -6
    GUARD_NOT_FINITE = -7
    EFFECT_NOT_FINITE = -8
    ZENO = -9
    ENDLESS_JUMPS = -10
    NOT_SETTLED = -11
    NOT_CONVERGED = -12
    LONGER_CYCLE = -13
    NO_RETURN = -14
    UNBOUNDED = -15
    ENDED_EARLY = -16
    NOT_PERIODIC = -17
    NO_END = -18
    TOO_MANY_PENDING = -19
    STILL_PENDING = -20
    TWO_SLIDES = -21
    NO_DERIVATIVE = -22
    AT_REST = -23
    DRIFTING = -24
    READ_PAST_END = -25
    BAD_RATE = -26
    RATE_EXPLODES = -27
    NOISE_NOT_FINITE = -28
    BAD_DRAW = -29
    BAD_LAG = -30
    SHORT_HISTORY = -31
    PAST_TOO_LONG = -32
    NO_HEADWAY = -33
    REFLECTS = -34
    ON_A_BOUND = -35
    LEAPS_A_DIVIDE = -36
    AT_A_WALL = -37


# In place of a jump to blame.
A_SWITCH, A_STIFF_SOLVER, A_FLOW = -2, -3, -4


_MESSAGES = {
    Status.SUCCESS: "Success.",
    Status.TERMINATED: "Stopped by the terminal {jump} at t = {t}.",
    Status.BAD_INPUT: (
        "The input is not valid: y0 and t0 must be finite, and t_eval within the span. t1 may be "
        "infinite only with a terminal jump, and before t0 only if no jump has an effect or delay."
    ),
    Status.BAD_SCHEDULE: (
        "The schedule of {jump} is not valid: a period must be finite, above 0 and longer than "
        "the rounding error of the times, no time may be NaN, and no delay negative."
    ),
    Status.MAX_STEPS: (
        "The solve needs more than max_steps steps; it stopped at t = {t}. Raise max_steps, loosen "
        "rtol or shorten the span.{if_stiff}"
    ),
    Status.STEP_TOO_SMALL: (
        "The step size fell to rounding error at t = {t}: the solution blows up there, or the flow "
        "is singular. Check the equations, or stop earlier with a terminal jump.{if_stiff}"
    ),
    Status.STIFF: (
        "The flow is stiff at t = {t}, and this solver would need too many steps. Pass a stiff "
        "solver: solver=diffrax.Kvaerno5()."
    ),
    Status.FLOW_NOT_FINITE: (
        "The flow or the payoff rate gave NaN or infinity at t = {t}. Look for a division by zero, "
        "or the log or root of a negative number; a terminal jump can stop the solve before it."
    ),
    Status.GUARD_NOT_FINITE: (
        "The guard of {jump} gave NaN or infinity at t = {t}. Write it so that it is a finite "
        "number for every state that the solve reaches."
    ),
    Status.EFFECT_NOT_FINITE: (
        "The effect, payoff or only_if of {jump} gave NaN or infinity at t = {t}. Look for a "
        "division by zero, or the log or root of a negative number. If it is indexed, check that k "
        "stays within the arrays that it reads."
    ),
    Status.ZENO: (
        "The firings of {jump} pile up at t = {t} (Zeno behaviour, or chatter), so the solution "
        "cannot go on. Leave a gap between the levels that switch on and off, give the model a "
        "resting state, or stop earlier with a terminal jump."
    ),
    Status.ENDLESS_JUMPS: (
        "Jumps trigger each other without end at t = {t} (chatter); the last was {jump}. Change an "
        "effect so that it does not carry another guard across zero."
    ),
    Status.NOT_SETTLED: (
        "The state did not settle by t = {t}: {unsettled}, or pass settle=False to find an "
        "unstable solution."
    ),
    Status.NOT_CONVERGED: (
        "Newton's method did not converge from this guess. Start closer, or pass settle=True."
    ),
    Status.LONGER_CYCLE: (
        "The attractor is period-doubled or longer: it repeats after {count} cycles. Pass "
        "cycles={count}, or settle=False for the unstable shorter orbit."
    ),
    Status.NO_RETURN: (
        "There is no return to the trigger: {jump} did not fire again by t = {t}. The state may "
        "rest short of it (try equilibrium on the flow alone); check the guard and its direction."
    ),
    Status.UNBOUNDED: (
        "The state grows without bound in {component} (seen by t = {t}), so it does not settle. "
        "Check the parameters, or pass settle=False to find an unstable solution."
    ),
    Status.ENDED_EARLY: (
        "The terminal {jump} ended the solve at t = {t}, so there is no long run. Start elsewhere, "
        "or remove terminal=True."
    ),
    Status.NOT_PERIODIC: (
        "The system does not repeat itself: {rhythm}. Call periodic_orbit with period= a whole "
        "multiple of every period in it, or look at it with solve."
    ),
    Status.NO_END: (
        "t1 is infinite, and no terminal jump has ended the solve by t = {t}. Check its guard and "
        "direction. If it does come later, give a finite t1 or a larger max_steps."
    ),
    Status.TOO_MANY_PENDING: (
        "At t = {t}, {jump} has more delayed effects pending than the limit of 1,024 (and 4 more "
        "for each component of a WhenEach). Shorten the delay, or make it fire less often. For a "
        "schedule, shift its times in place of the delay."
    ),
    Status.STILL_PENDING: (
        "An effect of {jump} is still pending where a cycle starts (t = {t}), so the state alone "
        "does not say what comes next. List first a jump after which none is pending, shorten the "
        "delay, or look at the long run with solve."
    ),
    Status.TWO_SLIDES: (
        "At t = {t} the state would slide along two switches of the flow at once, and they do not "
        "each change a term of their own, so the motion is not determined. Smooth one of them, as "
        "with a steep jnp.tanh."
    ),
    Status.NO_DERIVATIVE: (
        "There is no derivative: at t = {t} the flow takes a root, such as sqrt(x) or x**0.8, of "
        "something that stays at exactly 0 and that the derivative would move, so its slope is "
        "infinite. Start it above 0, or write the term as (x + small)**0.8."
    ),
    Status.AT_REST: (
        "The oscillation dies away (seen by t = {t}): the state settles at rest, so there is no "
        "cycle. Call equilibrium on the flow alone."
    ),
    Status.DRIFTING: (
        "In the long run {component} grows without end (seen by t = {t}), as a total, an angle or "
        "the log of a dying stock does, so the state drifts and never repeats. Take it out of the "
        "state: a total can be a payoff or a payoff_rate, and a jump can wrap an angle round."
    ),
    Status.BAD_RATE: (
        "The rate of {jump} is negative, infinite or NaN at t = {t}. Check its formula; if the "
        "state may leave its range, as under noise, write jnp.maximum(rate, 0)."
    ),
    Status.RATE_EXPLODES: (
        "The rate of {jump} explodes at t = {t}: its firings come ever faster, and would not end. "
        "Bound the rate, or stop earlier with a terminal jump. For a mere burst, raise max_steps."
    ),
    Status.NOISE_NOT_FINITE: (
        "The noise gave NaN or infinity at t = {t}. Look for the log or root of a negative number: "
        "noise may carry the state a little out of its range, so clip what the function reads."
    ),
    Status.BAD_DRAW: (
        "The draw of {jump} gave NaN or infinity at t = {t}. Check what rng is given there: no "
        "spread, mean count or chance may be negative, and no chance above 1."
    ),
    Status.BAD_LAG: (
        "A lag is negative, infinite or NaN at t = {t}, but a model can read only its past. Check "
        "the lag's formula, or write jnp.maximum(lag, 0)."
    ),
    Status.SHORT_HISTORY: (
        "At t = {t} the history does not reach back as far as a lag does, or is NaN there. Give "
        "one that covers the longest lag before t0."
    ),
    Status.PAST_TOO_LONG: (
        "At t = {t} more steps lie within a lag than there is room for. Loosen rtol; or leave your "
        "own jit or vmap, for a plain call, sweep and maximize make what room they can."
    ),
    Status.NO_HEADWAY: (
        "The solve has stopped advancing at t = {t}: {jump} holds its steps so short that "
        "max_steps of them would not do. Look there for something that chatters, or that stays on "
        "its threshold but for noise; smooth it, or leave a gap between on and off. If a root is "
        "taken of something that is all but 0, pass atol. If this is only a passing burst, raise "
        "max_steps."
    ),
    Status.REFLECTS: (
        "At t = {t} the effect of {jump} leaves the state on its own guard, as a reflecting wall "
        "does. A noisy path would meet that infinitely often. Have the effect put the state a "
        "little way inside, or let the noise vanish at the wall, or solve without the wall and "
        "take the abs of the result."
    ),
    Status.ON_A_BOUND: (
        "This derivative would be biased, so it is refused: at t = {t} a rate or a chance of "
        "{jump} is on its bound, and the derivative would make possible what no run does. Take it "
        "a little way inside the bound, or take the difference of two ensembles with one seed."
    ),
    Status.AT_A_WALL: (
        "This derivative would be biased, so it is refused: at t = {t} the state comes to where "
        "the root in its noise is 0, and its slope has no bound. Take the difference of two "
        "ensembles with one seed."
    ),
    Status.LEAPS_A_DIVIDE: (
        "This derivative would be biased, so it is refused: at t = {t} {jump} leaps over a switch "
        "that the derivative moves, and that the flow does not cross, so no run shows what landing "
        "on its other side would change. Take the difference of two ensembles with one seed."
    ),
    Status.READ_PAST_END: (
        "From t = {t}, {read}. Positions start at 0. Lengthen the table or shorten the span; to "
        "repeat a table write i % len(table), and to keep its last entry, "
        "jnp.minimum(i, len(table) - 1)."
    ),
}

# Under `jit` a read, a switch or a lag that is to blame travels as a number, from this one up.
NAMED_CULPRITS = 2**29
_culprits: dict[int, Callable[[], str]] = {}


def name_culprit(number: int, words: Callable[[], str]) -> None:
    _culprits[number] = words


def describe(
    status: Array,
    time: Array,
    detail: Array,
    names: tuple[str | None, ...],
    layout: Layout | None = None,
) -> str:
    """The message for `status`. `detail` is the jump or component to blame, or a cycle count."""
    if is_traced(time) and not is_traced(status):  # under `grad` alone its value is known
        time = lax.stop_gradient(time)
    if is_traced((status, time, detail)):
        return "The outcome is not known until the traced computation has run; see `status`."
    if np.ndim(status):
        failed = np.argwhere(np.asarray(status) < 0)
        if not len(failed):
            return f"All {np.size(status)} members succeeded."
        first = tuple(int(i) for i in failed[0])
        return (
            f"{len(failed)} of {np.size(status)} members failed. The first, at {list(first)}: "
            + describe(status[first], time[first], detail[first], names, layout)
        )
    index = int(detail)
    unnamed = {A_SWITCH: "a switch in the flow", A_FLOW: "the flow"}.get(index, "a jump")
    if index >= NAMED_CULPRITS:  # a stored result may outlive the name
        unnamed = _culprits.get(index, lambda: "a switch or a lag")()
    advice = " If the flow is stiff, pass solver=diffrax.Kvaerno5()."
    jump = jump_label(names, index) if 0 <= index < len(names) else unnamed
    reader = "the flow depends on t" if index == A_FLOW else f"{jump} depends on t or k"
    message = _MESSAGES[Status(int(status))]
    if np.isnan(time):  # a search for the long run may know that, but not when
        message = message.replace(" at t = {t}", "")
    return message.format(
        t=f"{float(time):.10g}",
        jump=jump,
        rhythm="its schedules share no period" if index == -1 else f"{reader} in another rhythm",
        count=index,
        read=_culprits.get(index, lambda: "a function reads past the end of an array")(),
        component=layout.labels[index] if layout and 0 <= index < len(layout.labels) else "y",
        unsettled=(
            "it keeps moving or oscillating. Look at it with solve"
            if index == A_FLOW
            else "it may be chaotic or quasi-periodic. Look at it with attractor"
        ),
        if_stiff=advice * (index != A_STIFF_SOLVER),
    )
