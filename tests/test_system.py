"""Systems, states and solutions as the user meets them."""

import copy
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Every, Jump, System, When, solve


def decay(t, y, p):
    return jax.tree.map(lambda leaf: -leaf, y)


def test_a_system_is_an_immutable_pytree_of_its_parameters():
    rates = np.array([1.0, 2.0])
    system = System(decay, params={"b": 1, "a": rates, "law": "logistic"})
    rates[0] = 9
    assert [np.sum(leaf) for leaf in jax.tree.leaves(system)] == [3, 1]
    doubled = jax.tree.map(lambda leaf: 2 * leaf, system)
    assert list(doubled.params) == ["b", "a", "law"]
    assert (doubled.params["b"], system.replace(b=5).params["b"], system.params["b"]) == (2, 5, 1)
    with pytest.raises(AttributeError, match="replace"):
        system.flow = None


def test_an_unknown_parameter_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"'efort'.*effort, s.*Did you mean 'effort'"):
        System(decay, params={"effort": 1, "s": 2}).replace(efort=2)
    with pytest.raises(ValueError, match="no parameter 'period'"):
        solve(System(decay, Jump(Every("period")), {"s": 1}), (0, 1), 1)


@pytest.mark.parametrize(
    ("build", "mend"),
    [
        (lambda: System(decay, [decay]), "must be a Jump"),
        (lambda: System(decay, decay), "must be a Jump"),
        (lambda: System(decay, {"a": 1}), "params="),
        (lambda: Jump(decay, Every(1)), "first argument is its trigger"),
        (lambda: Jump(1.5, decay), "Every"),
        (lambda: When(2.0), "needs a function"),
        (lambda: When(decay, direction=2), "upward"),
        (lambda: When(decay, at_start=True), "needs direction"),
        (lambda: At([1, np.nan]), "NaN"),
        (lambda: solve(decay, (0, 1), 1), "Expected a System"),
    ],
)
def test_building_mistakes_show_the_mend(build, mend):
    with pytest.raises((TypeError, ValueError), match=mend):
        build()


class Pair(NamedTuple):
    prey: float
    enemy: float


@pytest.mark.parametrize(
    "y0", [2, np.ones((2, 3), int), {"a": 1, "b": {"c": np.ones(2)}}, Pair(1, 2)]
)
def test_a_state_keeps_its_layout_with_time_first(y0):
    solution = solve(System(decay, Jump(At([0.5]))), (0, 1), y0, t_eval=[0, 1], dense=True)
    times = lambda factors: jax.tree.map(lambda leaf: np.multiply.outer(factors, leaf), y0)
    same = lambda ours, right: jax.tree.map(
        lambda a, b: assert_allclose(a, b, strict=True), ours, right
    )
    same(solution.ys, times(np.exp([0, -1])))
    same(solution.y_final, times(np.exp(-1)))
    same(solution.events.before, times(np.exp([-0.5])))
    same(solution.evaluate(0.25), times(np.exp(-0.25)))


def test_lists_and_tuples_of_numbers_are_arrays():
    system = System(lambda t, y, p: (y[1], 0), Jump(At([1]), lambda t, y, p: [0, 2 * y[1]]))
    assert_allclose(solve(system, (0, 2), (0, 1)).y_final, np.array([2.0, 2.0]), strict=True)


TWO = System(
    None,
    [
        Jump(Every(1), lambda t, y, p: y + 1, name="add"),
        Jump(Every(2), lambda t, y, p: 2 * y, name="double"),
    ],
)


def test_the_log_selects_a_jump_by_name():
    events = solve(TWO, (0, 4), 0).events
    assert events.index.tolist() == [0, 0, 1, 0, 0, 1]
    assert (events["double"].before.tolist(), events["double"].after.tolist()) == ([2, 6], [4, 12])
    with pytest.raises(KeyError, match="add, double"):
        events["halve"]


def test_what_a_traced_solve_did_not_keep_says_what_to_pass():
    solution = jax.jit(lambda y0: solve(TWO, (0, 4), y0))(0.0)
    assert solution.counts.tolist() == [4, 2]
    for ask, remedy in [
        (lambda: solution.ys, "t_eval"),
        (lambda: solution.events, "max_events"),
        (lambda: solution.evaluate(1), "dense=True"),
    ]:
        with pytest.raises(ValueError, match=remedy):
            ask()


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_log_that_overflowed_says_so(transform):
    solution = transform(lambda y0: solve(TWO, (0, 4), y0, max_events=3))(0.0)
    assert solution.events.overflowed
    assert "overflowed" in solution.message
    assert solution.y_final == 12
    with pytest.warns(UserWarning, match="max_events"):
        assert solution.events.ts.tolist() == [1, 2, 2]


def test_results_print_briefly_and_survive_copying():
    solution = solve(TWO, (0, 4), 0)
    assert repr(solution).splitlines()[:3] == [
        "Solution: Success.",
        "  t_final  4",
        "  y_final  12",
    ]
    assert pickle.loads(pickle.dumps(solution)).events["add"].ts.tolist() == [1, 2, 3, 4]
    system = copy.deepcopy(System(decay, params={"a": jnp.ones(2)}))
    assert pickle.loads(pickle.dumps(system)).params["a"].tolist() == [1, 1]


def test_scipys_names_for_a_solution_point_to_ours():
    solution = solve(System(None), (0, 1), 0)
    with pytest.raises(AttributeError, match="ys, which has time on its first axis"):
        _ = solution.y
    assert not hasattr(solution, "anything")
