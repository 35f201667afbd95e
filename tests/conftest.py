import gc
import itertools
import os
import tempfile
from functools import partial, wraps
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

from impulsive._compile.pauses import on_a_long_stack
from impulsive._compile.running import code  # it turns on 64-bit mode before any array is made

# For the workers, which start later: each has one core, so spinning BLAS threads slow the other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# With no core to spare, optimising must repay more of its cost.
code._PATIENCE = {effort: 10 * share for effort, share in code._PATIENCE.items()}
gc.set_threshold(50_000, 20, 100)  # tracing makes many small objects, and few cycles
_tests = itertools.count()


def pytest_configure(config):
    """The workers, and the scripts that tests run, share a cache that is not the user's."""
    config.addinivalue_line("filterwarnings", "error:.*XLA runs the job:UserWarning")
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        os.environ["IMPULSIVE_CACHE_DIR"] = folder.name
        config.add_cleanup(folder.cleanup)


def pytest_pyfunc_call(pyfuncitem):
    """Tests trace in JAX themselves, and gain as the library's traces do."""
    pyfuncitem.obj = wraps(pyfuncitem.obj)(partial(on_a_long_stack, pyfuncitem.obj))


def pytest_sessionfinish():
    gc.freeze()  # or pytest's last collections take so long that xdist interrupts its workers


@pytest.fixture(autouse=True)
def _drop_compiled_code():
    """Hundreds of compiled loops would use up the 65,530 memory maps that Linux gives a process."""
    yield
    maps = Path("/proc/self/maps")
    if next(_tests) % 4 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 52_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry whenever XLA or the code generator compiles."""
    seen, generate = [], code.code_of

    def listen(event, duration, **details):
        seen.extend(["XLA"] * event.endswith("backend_compile_duration"))

    monkeypatch.setattr(code, "code_of", lambda *args: seen.append("LLVM") or generate(*args))
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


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
