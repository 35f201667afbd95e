"""Random runs, rules and plans that were stored still open, and still work."""

import warnings

import numpy as np
import pytest

import impulsive as imp
from tests.stored.keep import opened


@pytest.mark.parametrize("version", [2, 3])
def test_random_runs(version):
    stored = opened(f"policies-v{version}")
    noisy, dosed, runs = (stored[x] for x in ("noisy solution", "solution with draws", "ensemble"))
    assert noisy.evaluate(3.0) == pytest.approx(noisy.y_final)
    assert noisy.evaluate(noisy.ts) == pytest.approx(noisy.ys, abs=1e-6 if version > 2 else 0.05)
    after = np.exp(-1) + dosed.events.draws[0]
    assert dosed.evaluate(1.5) == pytest.approx(after * np.exp(-0.5))
    if version == 2:
        with pytest.warns(UserWarning, match="another run"):
            dosed.max()
    assert runs.mean(lambda run: run.ys) == pytest.approx(runs.ys.mean(0))
    assert abs(runs.bias(lambda run: run.y_final)) < 1e-3
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert (runs[3].y_final == pytest.approx(runs.y_final[3], rel=1e-3)) != bool(caught)


@pytest.mark.parametrize("version", [2, 3])
def test_a_rule(version):
    rule = (stored := opened(f"policies-v{version}"))["rule"]
    assert rule.value(0.9) == pytest.approx(4.3635, abs=0.01)
    assert np.isnan(rule.stderr(0.9)) == (version == 2)
    assert len(rule.to_dataframe()) == 41
    for system in rule.system, stored["ruled system"]:
        assert imp.solve(system, (0, 20), 0.1).y_final == pytest.approx(0.3713, abs=0.02)


def test_estimates_and_a_plan():
    stored = opened("policies-v3")
    assert abs(stored["elasticities"]["k"] + 0.5) < 4 * stored["elasticities"].stderr["k"]
    assert stored["estimate"].low < 0.8 + np.log(0.9) < stored["estimate"].high
    plan = stored["plan"]
    assert [plan.value, plan(1.0)["E"]] == pytest.approx([0.5, 0.5])
    assert plan.shadow_price(0.0) == pytest.approx(0.5 * np.exp(-0.8))
    assert imp.solve(plan.system, (0, 1.5), 1.0).payoff == pytest.approx(0.5)
