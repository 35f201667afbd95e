import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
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
    hill = lambda s: 0 - (s.params["u"] - 2) ** 2 - (s.params["v"] - 5) ** 2
    curve = imp.plot.sweep(imp.sweep(hill, RISING, {"u": [3, 0, 2, 1]}), best="min")
    assert_allclose(curve.lines[0].get_data(), [[0, 1, 2, 3], [-29, -26, -25, -26]])
    assert_allclose(curve.lines[1].get_data(), [[0], [-29]])

    plane = imp.sweep(hill, RISING, {"u": [3, 0, 2, 1], "v": [4, 5, 6]})
    ax = imp.plot.sweep(plane, ax=plt.subplots()[1])
    assert_allclose(ax.lines[0].get_data(), [[2], [5]])
    assert_allclose(ax.collections[0].get_array()[1], [-4, -1, 0, -1])
    assert legend(curve) == ["best value: -29, at u = 0"]
    assert legend(ax) == ["best value: 0, at u = 2, v = 5"]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


LOGISTIC_MAP = imp.System(
    None, imp.Jump(imp.Every(1), lambda t, x, p: p["r"] * x * (1 - x)), {"r": 2.5, "x0": 0.3}
)


def settled(system):
    return imp.attractor(system, system.params["x0"], samples=8)


@pytest.mark.parametrize("paired", [False, True])
def test_whole_numbers_get_a_colour_each(paired):
    grid = {"r": [2.5, 3.2, 3.5, 3.9, 5], "x0": [0.2, 0.3, 0.4, 0.6, 0.7]}
    result = imp.sweep(settled, LOGISTIC_MAP, grid, paired=paired)
    ax = imp.plot.sweep(result, "cycles", best=None)
    assert legend(ax) == ["0", "1", "2", "4"]
    keys = [patch.get_facecolor() for patch in ax.get_legend().get_patches()]
    drawn = ax.collections[0].to_rgba(ax.collections[0].get_array()).reshape(-1, 4)
    assert_allclose(drawn[:4], [keys[i] for i in (1, 2, 3, 0)])
    assert len(set(keys)) == 4
    assert drawn[4, 3] == 0  # r = 5 runs away, and is left blank


def test_a_map_has_a_legend_only_for_a_few_whole_numbers():
    grid = {"u": np.linspace(0, 1, 30), "v": np.linspace(0, 1, 30)}

    def draw(function):
        result = imp.sweep(lambda s: function(s.params["u"], s.params["v"]), RISING, grid)
        return imp.plot.sweep(result, ax=plt.subplots()[1])

    assert legend(draw(lambda u, v: jnp.where(u > 0.9, jnp.nan, jnp.sign(v - 0.5)))) == ["-1", "1"]
    assert legend(draw(lambda u, v: jnp.where(u > 0, 0, (100 * v).astype(int))))[-2] == "other"
    for scaled in lambda u, v: u * v, lambda u, v: (100 * (u + v)).astype(int):
        assert draw(scaled).collections[0].colorbar is not None


@pytest.mark.parametrize(
    "keep", [lambda a: a, lambda a: a.ys, lambda a: {"ys": a.ys, "cycles": a.cycles}]
)
def test_a_bifurcation_diagram(keep):
    result = imp.sweep(lambda system: keep(settled(system)), LOGISTIC_MAP, {"r": [2.5, 3.2]})
    rs, xs = imp.plot.bifurcation(result, ms=3).lines[0].get_data()
    assert_allclose(rs, np.repeat([2.5, 3.2], 8))
    assert_allclose(xs[:8], 0.6)
    assert_allclose(np.sort(xs[8:]), np.repeat(4.2 + 0.84**0.5 * np.array([-1, 1]), 4) / 6.4)


def test_a_diagram_of_anything_else_is_refused():
    with pytest.raises(ValueError, match="attractor"):
        imp.plot.bifurcation(imp.sweep(lambda s: s.params["u"], RISING, {"u": [1, 2]}))
    with pytest.raises(TypeError, match="continuation"):
        imp.plot.branch(settled(LOGISTIC_MAP))


def test_a_branch_turns_from_solid_to_dashed_at_its_fold():
    fishery = imp.System(lambda t, y, p: {"x": y["x"] * (1 - y["x"]) - p["h"]}, params={"h": 0.1})
    ax = imp.plot.branch(imp.continuation(fishery, "h", (0, 1), {"x": 1}), "x", label="rest")
    solid, dashed, fold = ax.lines
    assert (solid.get_linestyle(), dashed.get_linestyle()) == ("-", "--")
    assert solid.get_color() == dashed.get_color()
    assert_allclose([np.nanmin(solid.get_ydata()), np.nanmax(dashed.get_ydata())], 0.5, atol=1e-6)
    assert_allclose(fold.get_xydata(), [[0.25, 0.5]], atol=1e-6)
    assert [text.get_text() for text in ax.texts] == ["fold"]
    assert ax.get_legend_handles_labels()[1] == ["rest"]


def test_a_doubled_cycle_has_both_arms_and_its_labels_keep_apart():
    doubled = imp.continuation(LOGISTIC_MAP, "r", (2, 3.9), 0.3).points[0].follow()
    ax = imp.plot.branch(doubled)
    x = ax.lines[0].get_ydata()
    assert_allclose([np.nanmin(x), np.nanmax(x)], [0.43996, 0.84994], atol=1e-5)
    for _ in range(3):
        doubled = doubled.points[0].follow()
        imp.plot.branch(doubled, ax=ax)
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4


def test_a_boundary_goes_either_way_round():
    system = imp.System(lambda t, x, p: p["r"] * x * (1 - x) - p["h"], params={"r": 1, "h": 0.1})
    edge = imp.continuation(system, "h", (0, 1), 1).points[0].boundary("r", (0.5, 2))
    ax = imp.plot.boundary(edge)
    r, h = ax.lines[0].get_data()
    assert_allclose(h, r / 4)
    assert (ax.get_xlabel(), ax.get_legend_handles_labels()[1]) == ("r", ["fold"])
    turned = imp.plot.boundary(edge, "h", ax=plt.subplots()[1])
    assert_allclose(imp.plot.boundary(edge, ax=turned).lines[1].get_data(), [h, r])
    with pytest.raises(ValueError, match="known"):
        imp.plot.boundary(edge, "K")


def test_a_circle_is_round_and_its_legend_covers_nothing():
    sol = imp.solve(imp.System(lambda t, y, p: [y[1], -y[0]]), (0, 7), [1, 0], rtol=1e-4)
    x, y = imp.plot.phase(sol).lines[0].get_data()
    assert_allclose(np.hypot(x[1:] + x[:-1], y[1:] + y[:-1]), 2, atol=0.005)
    ax = imp.plot.trajectory(sol, ax=plt.subplots()[1])
    title = ax.set_title("A spring")
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent().padded(-2)
    assert not box.count_overlaps([ax.bbox, title.get_window_extent()])
