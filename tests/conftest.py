import jax
import pytest

import impulsive  # noqa: F401  (turns on 64-bit mode before any test makes an array)


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_code():
    """Hundreds of compiled loops would use up the memory maps that a process may have."""
    yield
    jax.clear_caches()
