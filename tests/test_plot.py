import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impulsive as imp

pytestmark = pytest.mark.usefixtures("figures")

HALVE = imp.Jump(imp.Every(1), lambda t, y, p: {"a": y["a"] / 2, "b": y["b"] / 2})
RISING = imp.System(lambda t, y, p: {"a": 1.0, "b": 2.0}, [HALVE], {"u": 0, "v": 0})
START = {"a": 0, "b": 0}


@pytest.mark.parametrize(
    "saved", [{}, {"dense": True}, {"t_eval": [2.5, 0, 0.3]}, {"t_eval": [0, 1, 2, 2.5]}]
)
def test_a_jump_is_a_vertical_line_whatever_was_saved(saved):
    _, ax = plt.subplots()
    assert imp.plot.trajectory(imp.solve(RISING, (0, 2.5), START, **saved), ax=ax) is ax
    assert [line.get_label() for line in ax.lines] == ["a", "b"]
    ts, ys = ax.lines[0].get_data()
    assert (np.diff(ts) >= 0).all()
    assert_allclose(ys[(ts == 1) | (ts == 2)], [1, 0.5, 1.5, 0.75])


def test_a_phase_plane_breaks_its_line_at_the_jumps():
    sol = imp.solve(RISING, (0, 2.5), START)
    ax = imp.plot.phase(sol, "b", "a")
    flow, leaps = ax.lines
    assert (ax.get_xlabel(), np.isnan(flow.get_xdata()).sum()) == ("b", 2)
    assert_allclose(leaps.get_ydata(), [1, 0.5, np.nan, 1.5, 0.75, np.nan])
    arrows = imp.plot.field(RISING, START, {"a": 1, "b": 5}).collections[0]
    assert_allclose(arrows.V / arrows.U, 2)
    with pytest.raises(ValueError, match="known components are: a, b"):
        imp.plot.phase(sol, "a", "c")


def test_an_orbit_lies_on_its_reference():
    fishery = imp.models.PulseLogistic(0.8, 100, 0.35, 1.5)
    orbit = imp.periodic_orbit(fishery, 10.0)
    numerical, reference = imp.plot.orbit(orbit, fishery.cycle).lines
    assert_allclose(numerical.get_ydata()[::2], reference.get_ydata())
    assert_allclose(numerical.get_ydata().max(), orbit.y0 / 0.65)


def test_a_sweep_stars_its_best_point():
    hill = lambda s: -((s.params["u"] - 2) ** 2) - (s.params["v"] - 5) ** 2
    curve = imp.plot.sweep(imp.sweep(hill, RISING, {"u": [3, 0, 2, 1]}), best="min")
    assert_allclose(curve.lines[0].get_data(), [[0, 1, 2, 3], [-29, -26, -25, -26]])
    assert_allclose(curve.lines[1].get_data(), [[0], [-29]])

    plane = imp.sweep(hill, RISING, {"u": [3, 0, 2, 1], "v": [4, 5, 6]})
    ax = imp.plot.sweep(plane, ax=plt.subplots()[1])
    assert_allclose(ax.lines[0].get_data(), [[2], [5]])
    assert_allclose(ax.collections[0].get_array()[1], [-4, -1, 0, -1])
