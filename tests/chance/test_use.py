"""Seeds, ensembles as results, refusals, and chance beside the other features."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import impulsive as imp
from impulsive import At, AtRate, Every, Jump, SolveError, Status, System, When, ensemble, solve
from tests.chance.models import births_and_deaths, halved, pulsed_geometric
from tests.coasts import laplacian

final = lambda run: run.y_final
storm = Jump(
    AtRate(0.5),
    lambda t, x, p, z: z * x,
    draw=lambda t, x, p, rng: rng.beta(5, 2),
    only_if=lambda t, x, p: x > 0.2,
    delay=0.1,
    name="storm",
)
cut = Jump(
    When(lambda t, x, p: x - 0.9, direction=1), lambda t, x, p: 0.4, payoff=lambda t, x, p: x
)
seasons = lambda t, x, p: jnp.interp(t % 2, np.arange(3.0), np.array([1, 2.0, 1])) * x * (1 - x)
everything = System(
    seasons, [storm, cut, Jump(Every(3))], {"s": 0.3}, noise=lambda t, x, p: p["s"] * x
)


def test_a_run_depends_on_its_seed_and_number_alone():
    times = np.linspace(0, 10, 38)
    few, many = (ensemble(everything, (0, 10), 0.5, n=n, t_eval=times, seed=7) for n in (3, 500))
    assert_array_equal(few.ys, many.ys[:3])
    assert many.ys.max() < 0.9
    assert not np.isin(
        ensemble(everything, (0, 10), 0.5, n=500, t_eval=times, seed=8).y_final, many.y_final
    ).any()
    for i in 0, 77, -1:
        assert_allclose(many[i].ys, many.ys[i], rtol=1e-9)
    whole = solve(everything, (0, 10), 0.5, seed=7, dense=True)
    assert_allclose(pickle.loads(pickle.dumps(whole)).evaluate(times), many.ys[0], rtol=1e-9)
    assert_allclose(whole.events[1].before, 0.9, rtol=1e-13)
    assert_allclose(whole.events[1].after, 0.4)
    storms = whole.events["storm"]
    assert len(storms) > 0
    assert_allclose(storms.after, storms.before * storms.draws)
    assert "draw" in whole.events.to_dataframe()
    assert_allclose(pickle.loads(pickle.dumps(many))[5].payoff, many.payoff[5])
    assert many.to_dataframe().shape == (500 * 38, 5)
    unseeded = solve(everything, (0, 10), 0.5)
    assert solve(everything, (0, 10), 0.5, seed=unseeded.stats["seed"]).y_final == unseeded.y_final
    assert solve(everything, (0, 10), 0.5).y_final != unseeded.y_final


def test_a_shorter_step_refines_the_same_path():
    finals = [ensemble(pulsed_geometric, (0, 3), 1.0, n=50, dt=dt).y_final for dt in (None, 1e-3)]
    assert_allclose(*finals, rtol=0.02)


def test_statistics_and_draws_of_parameters():
    rates = np.random.default_rng(0).uniform(0, 1, 300)
    runs = ensemble(
        System(lambda t, x, p: -p["k"] * x, params={"k": 1}), (0, 1), 1.0, draws={"k": rates}
    )
    exact = np.exp(-rates)
    assert_allclose(
        [runs.mean(final), runs.stderr(final)], [exact.mean(), exact.std(ddof=1) / 300**0.5]
    )
    assert_allclose(runs.quantile(final, [0.1, 0.5]), np.quantile(exact, [0.1, 0.5]))
    assert runs.mean(lambda run: 1 if np.log(run.y_final) < -0.5 else 0) == np.mean(rates > 0.5)
    assert runs[4].y_final == pytest.approx(exact[4])


@pytest.mark.parametrize("size", [30, 300])
def test_a_stiff_coast_with_shared_noise_and_storms(size):
    shared = lambda t, y, p: {"u": 0.1 * y["u"]}
    hit = Jump(AtRate(0.5), lambda t, y, p: {"u": 0.5 * y["u"]})
    flow = lambda t, y, p: {"u": p["D"] * laplacian(jnp, y["u"]) - 0.1 * y["u"]}
    start, matrix = np.linspace(1, 2, size), np.array([laplacian(np, row) for row in np.eye(size)])
    system = System(flow, hit, {"D": 0.02}, noise=shared)
    runs = ensemble(system, (0, 1), {"u": start}, n=3000 // size, dt=0.25, rtol=1e-4)
    exact, ends = np.exp(-0.35) * expm(0.02 * matrix) @ start, lambda run: run.y_final["u"][::29]
    assert (np.abs(runs.mean(ends) - exact[::29]) < 4 * runs.stderr(ends)).all()


@pytest.mark.slow
def test_single_precision_strict_rules_and_xla(monkeypatch):
    monkeypatch.setenv("IMPULSIVE_ONE_KERNEL", "0")
    system = System(halved.flow, [*halved.jumps, cut], halved.params, noise=lambda t, x, p: 0.1 * x)
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        rough = solve(system, (0, 5), 0.5, seed=1, dt=0.1, solver=diffrax.Dopri5(), rtol=1e-5)
    assert rough.success
    assert_allclose(rough.events[1].before, 0.9, rtol=1e-5)


@pytest.mark.parametrize(
    ("jump", "noise", "status", "words"),
    [
        (Jump(AtRate(lambda t, x, p: 1 - t)), None, Status.BAD_RATE, "negative"),
        (Jump(AtRate(lambda t, x, p: jnp.sqrt(1 - t))), None, Status.BAD_RATE, "NaN"),
        (
            Jump(AtRate(lambda t, x, p: x**2), lambda t, x, p: x + 1),
            None,
            Status.RATE_EXPLODES,
            "explodes",
        ),
        (
            Jump(Every(1), draw=lambda t, x, p, rng: rng.poisson(-x)),
            None,
            Status.BAD_DRAW,
            "draw of jump 0",
        ),
        ((), lambda t, x, p: jnp.log(-x), Status.NOISE_NOT_FINITE, "noise gave"),
    ],
)
def test_a_failure_names_its_cause(jump, noise, status, words):
    with pytest.raises(SolveError, match=f"16 of 16 runs failed.*{words}") as caught:
        ensemble(System(None, jump, noise=noise), (0, 50), 1.0)
    assert (caught.value.solution.status == status).all()


def test_failed_runs_are_counted_and_never_dropped():
    growth = System(lambda t, x, p: p["k"] * x**2, params={"k": 0})
    draws = {"k": np.tile([0.0, 0, 0, 2], 10)}
    with pytest.raises(SolveError, match=r"10 of 40 runs failed. The first, run 3"):
        ensemble(growth, (0, 1), 1.0, draws=draws)
    with pytest.warns(UserWarning, match="10 of 40"):
        runs = ensemble(growth, (0, 1), 1.0, draws=draws, throw=False)
    with pytest.warns(UserWarning, match="NaN"):
        assert np.isnan(runs.mean(lambda run: run.y_final > 0))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: AtRate(-1), ValueError, "not negative"),
        (
            lambda: solve(System(None, noise=lambda t, y, p: jnp.ones(3)), (0, 1), [1, 1]),
            ValueError,
            "row for each",
        ),
        (
            lambda: jax.vmap(lambda x: solve(halved, (0, 1), x).y_final)(np.ones(2)),
            ValueError,
            "needs a seed",
        ),
        (
            lambda: imp.threshold(lambda s: solve(s, (0, 1), 1.0).y_final, halved, "L", (0, 1)),
            ValueError,
            "seed",
        ),
        (
            lambda: ensemble(halved, (0, 1), 1.0, n=10**9, t_eval=np.ones(999)),
            MemoryError,
            "t_eval",
        ),
        (
            lambda: ensemble(halved, (0, 1), 1.0, n=5, draws={"L": [1, 2]}),
            ValueError,
            "each of the 5",
        ),
        (lambda: ensemble(halved, (0, 1), 1.0, seed=-1), ValueError, "seed must"),
        (lambda: solve(pulsed_geometric, (0, 1), 1.0, dt=0), ValueError, "dt must"),
        (lambda: solve(halved, (1, 0), 1.0), ValueError, "backwards"),
        (lambda: imp.periodic_orbit(pulsed_geometric, 1.0), TypeError, "ensemble"),
        (lambda: imp.equilibrium(halved, 1.0), TypeError, "ensemble"),
        (lambda: imp.attractor(halved, 1.0), TypeError, "ensemble"),
        (lambda: imp.continuation(halved, "L", (0, 1), 1.0), TypeError, "ensemble"),
        (
            lambda: solve(
                System(None, Jump(At(1), draw=lambda t, y, p, rng: rng.zipf(2))), (0, 1), 1
            ),
            AttributeError,
            "poisson",
        ),
        (
            lambda: solve(System(None, Jump(At(1), lambda t, y, p: y, draw=storm.draw)), (0, 1), 1),
            TypeError,
            r"\(t, y, p, z\)",
        ),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


bad_years = System(
    None,
    Jump(
        Every(1),
        lambda t, x, p, z: jnp.where(z, 0.5, p["g"]) * x,
        draw=lambda t, x, p, rng: rng.random() < p["bad"],
    ),
    {"g": 1.2, "bad": 0.2},
)


@pytest.mark.parametrize(
    ("system", "name", "of", "words"),
    [
        (everything, "s", lambda runs: runs.mean(final), "guard of jump 1"),
        (bad_years, "bad", lambda runs: runs.mean(final), "draw of jump 0 steps"),
        (bad_years, "g", lambda runs: runs.mean(lambda run: run.y_final > 1), "yes or no"),
        (bad_years, "g", lambda runs: runs.quantile(final, 0.5), "quantile"),
        (births_and_deaths, "b", lambda runs: runs.y_final.mean(), "how likely"),
        (births_and_deaths, "b", lambda runs: runs.counts.mean(), "how likely"),
    ],
)
def test_a_biased_derivative_is_refused(system, name, of, words):
    value = lambda x: of(ensemble(system.replace(**{name: x}), (0, 2), 1.0, n=8))
    with pytest.raises(TypeError, match=words):
        jax.jit(jax.grad(value)).lower(0.3)


def test_a_comparison_that_the_derivative_does_not_move_is_no_obstacle():
    runs = lambda g: ensemble(bad_years.replace(g=g), (0, 2), 1.0, n=20_000)
    assert jax.grad(lambda g: runs(g).y_final.mean())(1.2) == pytest.approx(1.6 * 1.06, abs=0.02)
    assert jax.jit(jax.hessian(lambda g: runs(g).mean(final)))(1.2) == pytest.approx(
        2 * 0.64, abs=0.03
    )
    with pytest.raises(TypeError, match="how likely"):
        jax.jit(jax.grad(lambda L: solve(halved.replace(L=L), (0, 2), 0.5, seed=0).y_final))(0.5)


@pytest.mark.slow
def test_the_best_levels_under_noise():
    """Alvarez's impulse problem, whose answer comes from Kummer's function."""
    earned = lambda t, x, p: jnp.exp(-0.1 * t) * (x - p["L"] - 0.05)
    level = When(lambda t, x, p: x - p["H"], direction=1, at_start=True)
    system = System(
        halved.flow,
        Jump(level, lambda t, x, p: p["L"], payoff=earned),
        {"H": 0.7, "L": 0.4},
        noise=lambda t, x, p: 0.5 * x,
    )
    value = lambda system: ensemble(system, (0, 50), 0.5, n=1000).mean(lambda run: run.payoff)
    best = imp.maximize(value, system, {"H": (0.55, 1.2), "L": (0.1, 0.5)})
    assert best.success
    assert_allclose(list(best.params.values()), [0.8118, 0.3010], atol=0.025)
    assert 0 < best.stderr < 0.01


def test_a_chance_as_a_constraint_a_threshold_and_a_sweep():
    """The stock ends as exp(z - E), for a normal z."""
    shock = Jump(
        At([0]),
        lambda t, x, p, z: x * z * jnp.exp(-p["E"]),
        draw=lambda t, x, p, rng: rng.lognormal(),
    )
    system = System(None, shock, {"E": 0.0})
    margin = lambda system: (
        0.05 - ensemble(system, (0, 1), 1.0, n=20_000).mean(lambda run: run.y_final < 0.1)
    )
    exact = np.log(10) - 1.6448536
    best = imp.maximize(
        lambda system: system.params["E"], system, {"E": (0, 3)}, constraints=margin
    )
    assert best.success
    assert best.params["E"] == pytest.approx(exact, abs=0.06)
    assert 0 <= margin(best.system) < 0.002
    assert imp.threshold(margin, system, "E", (0, 3)) == pytest.approx(exact, abs=0.06)
    swept = imp.sweep(margin, system, {"E": [0.5, 1]}).values
    assert_allclose(swept, [margin(system.replace(E=E)) for E in (0.5, 1)], atol=1e-12)


def test_many_parameters_are_found_by_gradient():
    aims = np.linspace(1, 2, 6)
    system = System(
        None,
        Jump(At([0]), lambda t, y, p, z: z, draw=lambda t, y, p, rng: rng.normal(p["m"], 0.3)),
        {"m": np.zeros(6)},
    )
    miss = lambda system: ensemble(system, (0, 1), np.zeros(6)).mean(
        lambda run: ((run.y_final - aims) ** 2).sum()
    )
    best = imp.minimize(miss, system, {"m": (0, 3)})
    assert_allclose(best.params["m"], aims, atol=0.04)
    assert best.value == pytest.approx(6 * 0.09, abs=4 * best.stderr + 0.002)


def test_dask_gives_the_same_bits():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        far = ensemble(halved, (0, 20), 0.6, n=600, client=client)
    assert_array_equal(far.y_final, ensemble(halved, (0, 20), 0.6, n=600).y_final)
