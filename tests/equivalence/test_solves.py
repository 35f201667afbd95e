"""A sample of the search for disagreements, and that it can find one."""

import jax.numpy as jnp
import pytest

from tests.equivalence import parts, solves, spellings


# Twelve seeds apart, the families repeat; thirteen apart, each meets another spelling too.
@pytest.mark.parametrize("seed", range(0, 13 * 12, 13))
def test_a_solve_does_not_depend_on_its_spelling(seed):
    assert solves.disagreement(seed) is None


def test_a_spelling_that_is_another_model_is_found_and_shrunk(monkeypatch):
    monkeypatch.setitem(spellings.RAMPS, "wrong", lambda x: jnp.maximum(x, 1e-3))
    check = lambda case: solves.values_differ(case, spellings.Spelling(spellings.Form("wrong")))
    case = solves.case_of(0)
    assert "values differ" in check(case)
    numbers = solves.shrunk(case, check).numbers
    assert [part for part in parts.FAMILIES[0] if numbers[f"{part}_on"]] == ["wet_season"]
