import os
from pathlib import Path

import jax
import pytest

import impulsive  # noqa: F401  (turns on 64-bit mode before any test makes an array)


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_code():
    """Hundreds of compiled loops would use up the memory maps that a process may have."""
    yield
    jax.clear_caches()


@pytest.fixture
def published_data():
    """The path of a published data set, which is not ours to ship; without it the test skips."""

    def find(name):
        folder = os.environ.get("IMPULSIVE_DATA", Path(__file__).parents[2] / "shared" / "data")
        if not (Path(folder) / name).exists():
            pytest.skip(f"set IMPULSIVE_DATA to a folder that holds {name}")
        return Path(folder) / name

    return find
