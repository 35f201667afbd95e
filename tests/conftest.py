import os
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import impulsive  # noqa: F401  (turns on 64-bit mode before any test makes an array)


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_code():
    """Hundreds of compiled loops would use up the memory maps that a process may have."""
    yield
    jax.clear_caches()


@pytest.fixture
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def published_data():
    """The path of a published data set, which is not ours to ship; without it the test skips."""

    def find(name):
        folder = os.environ.get("IMPULSIVE_DATA", Path(__file__).parents[2] / "shared" / "data")
        if not (Path(folder) / name).exists():
            pytest.skip(f"set IMPULSIVE_DATA to a folder that holds {name}")
        return Path(folder) / name

    return find


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory):
    """What one module compiled, the next finds on disk. The folder is new for each run."""
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("compiled")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
