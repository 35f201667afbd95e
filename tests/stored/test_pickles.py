"""What users stored with a release still opens, and still works."""

import io
import pickle
from unittest.mock import patch

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t as student

import impulsive as imp
from tests.stored import samples
from tests.stored.keep import opened

logistic = lambda t, x0: 2 / (1 + (2 / x0 - 1) * np.exp(-t))


@pytest.fixture(scope="module", params=[1, 2])
def stored(request):
    return opened(f"v{request.param}")


def test_what_is_stored_today_names_no_private_module():
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    loads = lambda data: Reader(io.BytesIO(data)).load()
    things = [samples.systems(), *opened("v1").values(), *opened("policies-v3").values()]
    with patch.object(pickle, "loads", loads):  # for pickles within pickles
        for thing in things:
            loads(cloudpickle.dumps(thing))
    ours = {module for module in named if module.startswith(("impulsive", "continuous"))}
    assert ours == {"impulsive", "impulsive.models", "continuous"}


def test_systems_solve_as_they_did(stored):
    for name, (fresh, _) in samples.systems().items():
        system, y0, y_final = stored[name]
        assert type(system).__name__ == type(fresh).__name__
        assert list(system.params) == list(fresh.params)
        found = imp.solve(system, (0, 2.5), y0).y_final
        if isinstance(y0, dict):
            found, y_final = found["B"], y_final["B"]
        assert_allclose(found, y_final, rtol=1e-7)
    with pytest.raises(ValueError, match="must be in"):
        stored["Lake"][0].replace(r=-1.0)


def test_solutions_keep_their_logs_and_can_be_evaluated(stored):
    at_one = (np.exp(0.5) + 1) * np.exp(0.5) / 2
    for solution in stored["solution"], stored["traced solution"]:
        assert solution.success
        assert_allclose(solution.events["net"].ts[:2], [1, 2])
        assert_allclose(solution.evaluate(1.5), at_one * np.exp(0.5), rtol=1e-7)
        assert solution.stats["jumps"] == 3
    assert_allclose(stored["switching solution"].evaluate(2.345), [0, 4.345], atol=1e-12)
    assert_allclose(stored["stiff solution"].evaluate(1.0), logistic(1, 0.5), rtol=1e-6)
    assert_allclose(stored["backward solution"].evaluate(1.0), logistic(-1, 1), rtol=1e-6)


def test_long_run_results_are_whole(stored):
    pulse, orbit = stored["PulseLogistic"][0], stored["orbit"]
    assert_allclose(orbit.y0, pulse.cycle_start(), rtol=1e-9)
    assert_allclose(orbit.evaluate(0.5), logistic(0.5, orbit.y0), rtol=1e-9)
    assert_allclose(orbit.max(), orbit.y0 / 0.7, rtol=1e-9)
    assert_allclose(orbit.exponents, -1 - np.log(0.7), rtol=1e-8)
    assert_allclose(stored["free orbit"].evaluate(0.5), np.exp(0.5) / 2, rtol=1e-9)
    assert_allclose([stored["equilibrium"].y, *stored["equilibrium"].eigenvalues], [2, -1])
    assert stored["attractor"].cycles == 1
    assert_allclose(stored["branch"].ys, stored["branch"].values)
    for name in "orbit", "equilibrium", "attractor", "branch":
        assert stored[name].message in repr(stored[name])


def test_policies_and_fits_are_whole(stored):
    assert_allclose(stored["sweep"].values, [1, 4, 9])
    assert_allclose(stored["optimum"].system.params["a"], 2)
    reach = student.ppf(0.95, 2) * np.sqrt(7 / 3)
    assert_allclose(stored["fit"].interval("a", 0.9), [3 - reach, 3 + reach], rtol=1e-7)
    assert_allclose(list(stored["fit of two series"].sigma.values()), [1, 2], rtol=1e-5)
    low, high = stored["stock fit"].interval("r")
    assert low < 0.4 < high < 0.5
    assert stored["pulse stock fit"].system.jumps[0].effect is not None
    assert "msy" in repr(stored["pulse stock fit"])
    assert stored["harvest plan"].stock.shape == (2,)
    assert "Recapture" in repr(stored["recaptures"])
