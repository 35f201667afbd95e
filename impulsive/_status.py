"""How a computation ended, and how to say so."""

from enum import IntEnum

import numpy as np

from impulsive._arrays import Array, is_traced
from impulsive._system import jump_label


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


_MESSAGES = {
    Status.SUCCESS: "Success.",
    Status.TERMINATED: "Stopped by the terminal {jump} at t = {t}.",
    Status.BAD_INPUT: (
        "The input is not valid: y0 and the span must be finite, with t0 <= t1, and t_eval must "
        "lie within the span."
    ),
    Status.BAD_SCHEDULE: (
        "The schedule of {jump} is not valid: a period must be finite, above 0 and longer than "
        "the rounding error of the times, and no time may be NaN."
    ),
    Status.MAX_STEPS: (
        "The solve needs more than max_steps steps; it stopped at t = {t}. Raise max_steps, loosen "
        "rtol or shorten the span. If the flow is stiff, pass solver=diffrax.Kvaerno5()."
    ),
    Status.STEP_TOO_SMALL: (
        "The step size fell to rounding error at t = {t}: the solution blows up there, or the flow "
        "is singular. Check the equations, or stop earlier with a terminal jump. If the flow is "
        "very stiff, pass solver=diffrax.Kvaerno5()."
    ),
    Status.STIFF: (
        "The flow is stiff at t = {t}, and this solver would need too many steps. Pass a stiff "
        "solver: solver=diffrax.Kvaerno5(). If the flow switches on the state, write the switch "
        "as a jump instead."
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
        "The effect or payoff of {jump} gave NaN or infinity at t = {t}. Look for a division by "
        "zero, or the log or root of a negative number. If it is indexed, check that k stays "
        "within the arrays that it reads."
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
        "The state did not settle by t = {t}: it may be chaotic or quasi-periodic, or keep "
        "oscillating. Look at it with solve, or pass settle=False to find an unstable solution."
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
        "The state grows without bound (seen by t = {t}), so it does not settle. Check the "
        "parameters, or pass settle=False to find an unstable solution."
    ),
    Status.ENDED_EARLY: (
        "The terminal {jump} ended the solve at t = {t}, so there is no long run. Start elsewhere, "
        "or remove terminal=True."
    ),
    Status.NOT_PERIODIC: (
        "The system does not repeat itself: its schedules share no period, or its flow or jumps "
        "depend on t or k in another rhythm. Call periodic_orbit with period= a whole multiple of "
        "every period in it."
    ),
}


def describe(status: Array, time: Array, detail: Array, names: tuple[str | None, ...]) -> str:
    """The message for `status`. `detail` is the jump to blame, or a count of cycles."""
    if is_traced((status, time, detail)):
        return "The outcome is not known until the traced computation has run; see `status`."
    if np.ndim(status):
        failed = np.argwhere(np.asarray(status) < 0)
        if not len(failed):
            return f"All {np.size(status)} members succeeded."
        first = tuple(int(i) for i in failed[0])
        return (
            f"{len(failed)} of {np.size(status)} members failed. The first, at {list(first)}: "
            + describe(status[first], time[first], detail[first], names)
        )
    index = int(detail)
    jump = jump_label(names, index) if 0 <= index < len(names) else "a jump"
    return _MESSAGES[Status(int(status))].format(t=f"{float(time):.10g}", jump=jump, count=index)
