"""The example that follows a lagged stock through its Hopf point, against its closed form."""

import runpy
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose


def test_lagged_hopf(tmp_path, monkeypatch, figures):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples/lagged_hopf.py"))
    edge, hopf = found["edge"].values, np.pi / 1.6
    assert_allclose(found["hopf"].value, hopf)
    assert_allclose(edge["lag"] * (1 - edge["effort"]), np.pi / 2)
    is_clear = abs(found["lags"] - hopf) > 0.1
    swings = np.ptp(found["swings"], axis=1) > 0.1
    assert (swings == (found["lags"] > hopf))[is_clear].all()
    assert (tmp_path / "lagged_hopf.png").stat().st_size > 10_000
