"""What lies between a start and a fixed point is met, however slowly the path goes."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import impulsive as imp
from impulsive import Every, Jump, Status, System, When, past

DECAY = Jump(Every(1), lambda t, x, p: p["kept"] * x)


def test_a_dwindling_stock_is_restocked():
    restock = Jump(When(lambda t, x, p: x - 10, direction=-1), lambda t, x, p: 1000 + 0 * x)
    store = System(None, [DECAY, restock], {"kept": 0.8})
    years = int(np.ceil(np.log(10 / 1000) / np.log(0.8)))
    assert imp.periodic_orbit(store, 1000.0, throw=False).status == Status.LONGER_CYCLE
    assert imp.periodic_orbit(store, 1e6, throw=False).status == Status.LONGER_CYCLE
    assert imp.attractor(store, 1000.0).cycles == years
    slowly = store.replace(kept=1 - 1e-5)
    assert imp.periodic_orbit(slowly, 1000.0, throw=False).status == Status.NOT_SETTLED


def test_a_thinned_stand_is_felled_before_it_is_grown():
    fell = Jump(When(lambda t, x, p: x - p["at"], direction=1), lambda t, x, p: 0.05 + 0 * x)
    stand = System(
        lambda t, x, p: p["r"] * x * (1 - x), [DECAY, fell], {"kept": 1, "r": 1, "at": 1}
    )
    for r, kept, at in (0.3, 0.98, 0.8), (0.3, 0.999, 0.996), (1e-3, 1 - 1e-5, 0.98):
        system = stand.replace(r=r, kept=kept, at=at)
        assert len(imp.solve(system, (0, 100 / r), 0.05).events.index.nonzero()[0]) > 2
        assert not imp.periodic_orbit(system, 0.05, throw=False).success


@pytest.mark.parametrize("spelling", ["plain", "lagged", "padded"])
def test_a_terminal_guard_on_the_way_ends_it(spelling):
    def flow(t, y, p):
        lagged = 0 * past(y, 0.3) if spelling == "lagged" else 0
        return (1 - y) * np.append(1e-4, np.ones(len(y) - 1)) + lagged

    end = Jump(When(lambda t, y, p: y[0] - 0.9), terminal=True)
    start = np.full(45 if spelling == "padded" else 1, 0.1)
    orbit = imp.periodic_orbit(System(flow, [Jump(Every(1)), end]), start, throw=False)
    assert orbit.status == Status.ENDED_EARLY


def test_a_crash_on_the_way_is_not_missed():
    """The second component is the carrying capacity, which is lost for good."""
    crash = Jump(When(lambda t, y, p: y[0] - 0.9, direction=1), lambda t, y, p: y * 0.5)
    system = System(lambda t, y, p: [1e-4 * (y[1] - y[0]), 0.0], [Jump(Every(1)), crash])
    assert_allclose(imp.periodic_orbit(system, [0.1, 1]).y0, 0.5, rtol=1e-6)


def test_a_narrow_condition_on_the_way_is_met():
    grow = Jump(Every(1), lambda t, x, p: x + 1e-5 * (1 - x))
    is_inside = lambda t, x, p: (x > 0.7) & (x < 0.7001)
    end = Jump(Every(1), only_if=is_inside, terminal=True)
    orbit = imp.periodic_orbit(System(None, [grow, end]), 0.1, throw=False)
    assert orbit.status == Status.ENDED_EARLY


PITS = {
    "smooth": lambda x: jnp.exp(-(((x - 0.67) / 0.003) ** 2)),
    "band": lambda x: jnp.where(abs(x - 0.67) < 1e-4, 1 - abs(x - 0.67) / 1e-4, 0),
    "table": lambda x: jnp.interp(x, np.array([0, 0.6699, 0.67, 0.6701, 1]), np.eye(5)[2]),
}


@pytest.mark.parametrize("place", ["flow", "jump"])
@pytest.mark.parametrize("pit", PITS)
def test_a_slow_drift_stops_in_a_pit(pit, place):
    rate = lambda x: 1e-5 * (0.99 - x - PITS[pit](x))
    if place == "flow":
        system = System(lambda t, x, p: rate(x), [Jump(Every(1))])
    else:
        system = System(None, [Jump(Every(1), lambda t, x, p: x + rate(x))])
    rest = brentq(lambda x: 1e5 * float(rate(x)), 0.6, 0.67, xtol=1e-14)
    assert_allclose(imp.periodic_orbit(system, 0.1).y0, rest, rtol=1e-7)
    if pit == "smooth":
        assert_allclose(imp.attractor(system, 0.1).ys, rest, rtol=1e-5)


def test_a_jump_that_ends_the_solve_after_many_firings():
    system = System(lambda t, x, p: 1 - x, [Jump(Every(1), lambda t, x, p: x / 2, terminal=500)])
    for call in imp.periodic_orbit, imp.attractor:
        found = call(system, 0.5, throw=False)
        assert found.status == Status.ENDED_EARLY
        assert "nan" not in found.message


def test_firings_that_stop_are_counted():
    is_low = lambda t, x, p: x < p["until"]
    jumps = [DECAY, Jump(Every(1), only_if=is_low, terminal=5000)]
    system = System(lambda t, x, p: 1e-4 * (1 - x), jumps, {"kept": 1, "until": 0.5})
    for until in 0.39, 0.4:  # after 4,943 and 5,108 cycles
        system = system.replace(until=until)
        has_ended = imp.solve(system, (0, 6000), 0.0).status > 0
        assert has_ended == (until == 0.4)
        assert imp.periodic_orbit(system, 0.0, throw=False).success != has_ended


@pytest.mark.parametrize("offspring", [0.9, 1.3])
def test_hundreds_of_ages_are_followed_though_no_basis_holds_them(offspring):
    """Births are Ricker's, so the eggs come to log(offspring), or to nothing."""
    ages = np.arange(450)
    fecundity = offspring * (ages >= 360) / (0.995 ** ages[360:]).sum()

    def year(t, y, p):
        eggs = p["fecundity"] @ y
        return jnp.append(eggs * jnp.exp(-eggs), 0.995 * y[:-1])

    system = System(None, [Jump(Every(1), year)], {"fecundity": fecundity})
    orbit = imp.periodic_orbit(system, np.ones(450))
    assert_allclose(orbit.y0, max(np.log(offspring), 0) / offspring * 0.995**ages, rtol=1e-7)
    assert orbit.stable
