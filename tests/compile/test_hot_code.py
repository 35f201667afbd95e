"""Quick code is replaced once it is hot, and nobody can tell but by the time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import impulsive as imp
from impulsive._compile.running import assembler, code, optimiser
from tests.compile.beside_xla import assert_same_bits


def chaotic(rate):
    """Lorenz's flow with kicks. Each `rate` is other code, for no other test has made it hot."""

    def flow(t, y, p):
        rates = [10 * (y[1] - y[0]), y[0] * (p["r"] - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
        return jnp.array(rates) + rate(y) / 100

    kick = imp.Jump(imp.When(lambda t, y, p: y[2] - 30, direction=1), lambda t, y, p: y + 0.001)
    return imp.System(flow, kick, {"r": 28.0})


def end(system, span=300, start=1.0):
    return imp.solve(system, (0, span), [start, 1, 1], t_eval=[span / 2], max_events=0).y_final


JOBS = {
    "solve": lambda: end(chaotic(jnp.sin), 5000),
    "sweep": lambda: imp.sweep(end, chaotic(jnp.cos), {"r": np.arange(28, 44)}).values,
    "jit": jax.jit(lambda: jax.jacfwd(lambda x: end(chaotic(jnp.tanh), 400, x))(1.0)),
}


@pytest.mark.parametrize("name", JOBS)
def test_chaos_has_the_same_bits_before_during_and_after_the_change(name, monkeypatch):
    monkeypatch.setattr(code, "_PATIENCE", dict.fromkeys(code._PATIENCE, 1e6))
    job, before = JOBS[name], set(code._codes)
    quick = np.asarray(job())
    ours = [own for key, own in code._codes.items() if key not in before]
    assert ours
    assert all(own.effort == assembler.QUICK for own in ours)
    assert np.isfinite(quick).all()

    efforts = assembler.COMPACT, assembler.OPTIMISED
    jobs = [(own.module.text, effort) for own in ours for effort in efforts]
    ready = dict(zip(jobs, optimiser.images(jobs), strict=True))  # so the change comes mid-way
    monkeypatch.setattr(optimiser, "images", lambda jobs: map(ready.get, jobs))
    for effort in efforts:
        for own in ours:
            own._layout[code._UNTIL_HOT] = 1_000_000
        during = np.asarray(job())
        with code._optimising:
            assert max(ours, key=lambda own: sum(own.module.lines)).effort == effort
        assert_same_bits([during], [quick])
    assert_same_bits([job()], [quick])


def test_that_flow_would_show_one_changed_bit():
    system = chaotic(jnp.sin)
    assert np.abs(end(system) - end(system, start=1 + 2e-16)).max() > 0.1


def test_code_is_optimised_in_this_process_if_another_cannot_start(monkeypatch):
    before = set(code._codes)
    final = lambda: imp.solve(imp.System(lambda t, y, p: -jnp.arctan(y) / 7), (0, 1), 1).y_final
    quick = final()
    monkeypatch.setattr("sys.executable", "/nowhere/python")
    (own,) = [own for key, own in code._codes.items() if key not in before]
    own.optimise()
    assert own.effort == assembler.COMPACT
    assert final() == quick
