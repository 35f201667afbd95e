import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import impulsive

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_core",
    "_compile",
    "_linear",
    "_tracing",
    "_integrate",
    "_longrun",
    "_policy",
    "plot",
    "models",
]


def imports(path):
    """The full dotted name of everything of ours that a file imports."""
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [name.split(".") for name in names if name.startswith(("impulsive", "continuous"))]


def height(part):
    return LAYERS.index(part) if part in LAYERS else 0


def test_each_layer_imports_only_from_those_below():
    paths = [p for p in (ROOT / "impulsive").rglob("*.py") if p.parent != ROOT / "impulsive"]
    paths = [path for path in paths if path.parent.name != "models"]
    assert len(paths) > 50
    for path in paths:
        own = height(path.relative_to(ROOT).with_suffix("").parts[1])
        for name in imports(path):
            assert name[0] == "impulsive", (path, name)
            assert name[1].startswith("_") or name[1] == "plot", (path, name)
            assert height(name[1]) <= own, (path, name)
            if name[1] == "_integrate" and height(name[1]) < own:
                assert len(name) == 3, f"{path} reaches into {name}"


def test_the_emitters_import_in_no_circle():
    paths = {path.stem: path for path in (ROOT / "impulsive/_compile/emit").glob("*.py")}
    needs = lambda path: {name[3] for name in imports(path) if name[2:3] == ["emit"]}
    order = graphlib.TopologicalSorter({stem: needs(path) for stem, path in paths.items()})
    assert set(order.static_order()) == set(paths)


def test_the_models_and_examples_use_only_the_public_api():
    for folder in "impulsive/models", "continuous", "examples":
        own, paths = folder.split("/"), list((ROOT / folder).glob("*.py"))
        assert paths
        for path in paths:
            for name in imports(path):
                if folder == "examples":
                    assert not any(part.startswith("_") for part in name), (path, name)
                elif name[: len(own)] != own and name != ["impulsive", "_formats"]:
                    assert name in [["impulsive", public] for public in impulsive.__all__], path


def test_importing_loads_nothing_optional_and_sets_only_the_precision():
    script = """
import sys, jax
before = dict(jax.config.values)
import impulsive, impulsive.models, continuous
print(*[name for name, value in before.items() if jax.config.values[name] != value])
heavy = "matplotlib", "pandas", "distributed", "diffrax", "llvmlite", "scipy.optimize", "casadi"
print(*[name for name in heavy if name in sys.modules])
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["jax_enable_x64"]
