"""SciPy: `solve_ivp`, restarted at each jump."""

from scipy.integrate import solve_ivp

from tests.benchmarks.works import predation, too_many


def variants(work):
    return ["RK45", "DOP853", "LSODA"]


def pulses(method, count=1000):
    def run(tolerance):
        x, growth = [0.5], lambda t, x: x * (1 - x)
        for k in range(count):
            found = solve_ivp(growth, (k, k + 1), x, method, rtol=tolerance, atol=tolerance / 100)
            x = 0.7 * found.y[:, -1]
        return x[0]

    return run


def small(method):
    return pulses(method, 10)


def thresholds(method):
    def run(tolerance):
        t, y, count = 0.0, [0.5, 0.5], 0
        options = {"events": too_many, "rtol": tolerance, "atol": tolerance / 100}
        while (found := solve_ivp(predation, (t, 3600), y, method, **options)).status == 1:
            t, y, count = found.t[-1], [0.4 * found.y[0, -1], found.y[1, -1] + 0.05], count + 1
        return count, t

    return run
