"""heyoka: Taylor series compiled by LLVM, with the jumps in Python. The sweep uses batch mode."""

from functools import cache

import heyoka
import numpy as np

from tests.benchmarks.works import EFFORTS, PERIODS

x, y = heyoka.make_vars("x", "y")
# A first call should compile, as it does for the others.
heyoka.llvm_state.set_diskcache_enabled(False)


def variants(work):
    return ["batch 4", "batch 16", "batch 80"] if work == "policies" else ["Taylor"]


def pulses(_):
    @cache
    def integrator(tolerance):
        return heyoka.taylor_adaptive([(x, x * (1 - x))], [0.5], tol=tolerance)

    def run(tolerance):
        solver = integrator(tolerance)
        solver.time, state = 0.0, solver.state
        state[0] = 0.5
        for _ in range(1000):
            solver.propagate_for(1.0)
            state[0] *= 0.7
        return state[0]

    return run


def thresholds(_):
    times = []

    def cull(solver, direction):
        state = solver.state
        state[0] *= 0.4
        state[1] += 0.05
        times.append(solver.time)
        return True

    @cache
    def integrator(tolerance):
        event = heyoka.t_event(x - 1.5, callback=cull, direction=heyoka.event_direction.positive)
        flow = [(x, x * (1 - y)), (y, y * (x - 1) / 2)]
        return heyoka.taylor_adaptive(flow, [0.5, 0.5], tol=tolerance, t_events=[event])

    def run(tolerance):
        solver = integrator(tolerance)
        solver.time, solver.state[:] = 0.0, 0.5
        solver.reset_cooldowns()
        times.clear()
        solver.propagate_until(3600.0)
        return len(times), times[-1]

    return run


def policies(variant):
    width = int(variant.split()[1])
    # Members of a batch share their period where they can, so that they step alike.
    periods, efforts = (a.reshape(-1, width) for a in np.meshgrid(PERIODS, EFFORTS, indexing="ij"))

    @cache
    def integrator(tolerance):
        start = np.full((1, width), 0.5)
        return heyoka.taylor_adaptive_batch([(x, x * (1 - x))], start, tol=tolerance)

    def run(tolerance):
        solver, catches = integrator(tolerance), []
        state, before = solver.state[0], np.empty((50, width))
        for E, s in zip(efforts, periods, strict=True):
            solver.set_time(0.0)
            state[:], kept, s = 0.5, 1 - E, s.tolist()
            for k in range(50):
                solver.propagate_for(s)
                before[k] = state
                state *= kept
            catches.append(E * before.sum(0))
        return np.reshape(catches, (len(PERIODS), -1)).T

    return run
