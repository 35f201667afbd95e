"""What a later JAX, a GPU or a batch job's limits would change is simulated here."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import impulsive as imp
from impulsive._compile import backends, coverage, program
from impulsive._compile.emit import function
from impulsive._compile.expansions.rules import EXPANSIONS
from impulsive._core import memory

ROOT = Path(__file__).parents[2]


def decay(power):
    """A model that nothing has compiled yet, for each power."""
    return imp.System(lambda t, y, p: -p["a"] * y * jnp.cosh(0 * y) ** power, params={"a": 1.0})


def final(system):
    return imp.solve(system, (0, 1), 1.0).y_final


def test_it_works_without_the_names_that_jax_may_delete():
    script = """
        import jax, numpy as np
        from jax.interpreters import batching, partial_eval
        for module, name in [(batching, "primitive_batchers"), (batching, "bdim_at_front"),
                             (batching, "axis_primitive_batchers"), (partial_eval, "dce_jaxpr")]:
            delattr(module, name)
        import impulsive as imp
        system = imp.System(lambda t, y, p: -p["a"] * imp.past(y, 2.0), params={"a": 1.0})
        final = lambda a: imp.solve(system.replace(a=a), (0, 1), 1.0).y_final
        print(*jax.vmap(jax.grad(final))(np.ones(2)), imp.equilibrium(system.replace(a=0.1), 1).y)
    """
    command = [sys.executable, "-W", "error::DeprecationWarning", "-c", textwrap.dedent(script)]
    found = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=os.environ)
    assert list(map(float, found.stdout.split())) == pytest.approx([-1, -1, 0], abs=1e-7), found


def test_the_linter_bans_the_unstable_parts():
    pytest.importorskip("ruff")
    command = [sys.executable, "-m", "ruff", "check", "--stdin-filename", "impulsive/new.py"]
    for line in "import jax\n\njax.core.Tracer", "import jax._src", "from jax import interpreters":
        found = subprocess.run(command, input=line, capture_output=True, text=True, cwd=ROOT)
        assert "_core.unstable" in found.stdout


class Unforeseen(Exception):
    pass


def fail(*args, **more):
    raise Unforeseen


BREAKS = {
    "a rule's signature": lambda patch: patch.setitem(function.RULES, "mul", lambda: None),
    "an expansion's signature": lambda patch: patch.setitem(EXPANSIONS, "cosh", lambda: None),
    "a parameter's name": lambda patch: patch.setitem(program.CALLS, "jit", "gone"),
    "the survey": lambda patch: patch.setattr(coverage, "obstacle_in", fail),
    "llvmlite": lambda patch: patch.setattr("llvmlite.binding.parse_assembly", fail),
}


@pytest.mark.parametrize(("power", "name"), list(enumerate(BREAKS, 11)))
def test_any_break_of_the_generator_is_only_slower(power, name, monkeypatch):
    assert backends.obstacle() is None
    monkeypatch.setenv("IMPULSIVE_CACHE_DIR", "")
    BREAKS[name](monkeypatch)
    with pytest.warns(UserWarning, match="tested with JAX 0.10 to 0.12"):  # noqa: PT031
        solution = imp.solve(decay(power), (0, 1), 1.0)
        swept = imp.sweep(final, decay(power), {"a": [1, 2]}).values
    assert not solution.stats["generated_code"]
    assert [solution.y_final, *swept] == pytest.approx(np.exp([-1, -1, -2]))


def test_a_gpu_takes_no_generated_code_away(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    backends.obstacle.cache_clear()
    is_generated = lambda system: imp.solve(system, (0, 1), 1.0).stats["generated_code"]
    assert is_generated(decay(21))
    assert imp.sweep(is_generated, decay(21), {"a": [1, 2]}).values.all()
    with jax.default_device(jax.devices("cpu")[0]):
        assert jax.jit(is_generated)(decay(21))
    assert not backends.is_on_the_cpu()
    with backends.on_the_cpu():
        assert backends.is_on_the_cpu()


def test_a_batch_of_solves_lowers_for_a_gpu():
    batch = jax.jit(jax.vmap(lambda a: final(decay(22).replace(a=a)))).trace(np.ones(4))
    for platform, has_a_loop in ("cuda", True), ("cpu", False):
        text = batch.lower(lowering_platforms=(platform,)).as_text()
        assert ("stablehlo.while" in text) == has_a_loop


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": "max"}, None),
        ("0::/job/step", {"job/memory.max": "3000", "job/step/memory.max": "max"}, 3000),
        ("0::/job", {"other/memory.max": "10", "job/memory.max": "500"}, 500),
        ("5:memory:/job\n4:cpu:/", {"memory/job/memory.limit_in_bytes": "700"}, 700),
    ],
)
def test_the_memory_is_that_of_the_processs_own_group(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.allowance(tmp_path) == expected


def test_the_version_is_the_packages():
    from importlib.metadata import distributions

    for installed in distributions(name="impulsive"):
        assert installed.version == imp.__version__
    assert all(part.isdigit() for part in imp.__version__.split("."))
