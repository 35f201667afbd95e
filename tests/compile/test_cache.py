"""The cache on disk saves time, and can do nothing else."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from impulsive._compile.running import disk, privacy

SCRIPT = """
import json, sys, jax, jax.numpy as jnp, numpy as np, impulsive as imp
from impulsive._compile import instance
from impulsive._compile.running import code
made, compile, trace = [], code.code_of, instance.Instance.trace
code.code_of = lambda *args: made.append("compiled") or compile(*args)
instance.Instance.trace = lambda *args: made.append("traced") or trace(*args)

def final(flow, **params):
    system = imp.System(flow, imp.Jump(imp.Every(1), lambda t, y, p: y / 2), params)
    return imp.solve(system, (0, 1), 1.0).y_final

def with_rule(slope):
    same = jax.custom_jvp(lambda a: a)
    same.defjvp(lambda a, change: (a[0], slope(change[0])))
    return jax.grad(lambda a: final(lambda t, y, p: same(p["a"]), a=a))(1.0)

table = lambda *heights: final(lambda t, y, p: jnp.interp(t, np.array([0, 1.0]), np.array(heights)))
results = []
for job in sys.argv[1:]:
    results.append([float(eval(job)), sorted(set(made))])
    made.clear()
print(json.dumps(results))
"""
DECAY, HALF_OF_E = "final(lambda t, y, p: -1.0 * y)", pytest.approx(0.5 / np.e)
BOTH = ["compiled", "traced"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="it sets POSIX permissions")


def start(folder, *jobs):
    environment = os.environ | {"IMPULSIVE_CACHE_DIR": str(folder)}
    command = [sys.executable, "-c", SCRIPT, *jobs]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE)


def results_of(process):
    output = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(output)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("IMPULSIVE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_new_numbers_hit_it_and_new_equations_miss_it(folder):
    first = [DECAY, "table(1.0, 2.0)", "with_rule(lambda change: 3 * change)"]
    assert results_of(start(folder, *first)) == [
        [HALF_OF_E, BOTH],
        [pytest.approx(1.25), BOTH],
        [pytest.approx(1.5), BOTH],
    ]
    edited = {
        DECAY: [HALF_OF_E, []],
        "final(lambda t, y, p: -2.0 * y)": [pytest.approx(0.5 / np.e**2), []],
        "table(1.0, 5.0)": [pytest.approx(2), []],
        "with_rule(lambda change: 3 * change)": [pytest.approx(1.5), []],
        "final(lambda t, y, p: -1.0 * y * y)": [pytest.approx(0.25), BOTH],
        "with_rule(lambda change: -change)": [pytest.approx(-0.5), BOTH],
    }
    assert results_of(start(folder, *edited)) == list(edited.values())


def test_two_processes_at_once_and_then_damage(folder):
    both = [start(folder, DECAY) for _ in range(2)]
    assert [results_of(process)[0][0] for process in both] == [HALF_OF_E] * 2
    assert results_of(start(folder, DECAY)) == [[HALF_OF_E, []]]
    largest = max(folder.iterdir(), key=lambda path: path.stat().st_size)
    data = bytearray(largest.read_bytes())
    data[len(data) // 2] ^= 1
    largest.write_bytes(data)
    assert results_of(start(folder, DECAY)) == [[HALF_OF_E, BOTH]]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-1], lambda data: data[1:]]
)
def test_a_damaged_entry_is_a_miss_and_is_mended(folder, damage):
    disk.keep("key", [1, 2])
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert disk.get("key") is None
    disk.keep("key", [1, 2])
    assert disk.get("key") == [1, 2]


def test_an_entry_under_another_name_is_a_miss(folder):
    disk.keep("one", 1)
    os.replace(disk._path("one"), disk._path("two"))
    assert disk.get("two") is None


@posix
def test_a_read_only_folder_is_still_read(folder, monkeypatch):
    disk.keep("old", 1)
    folder.chmod(0o500)
    if os.geteuid() == 0:  # whom permissions do not stop

        def refuse(*args, **options):
            raise PermissionError

        monkeypatch.setattr(disk.tempfile, "mkstemp", refuse)
        monkeypatch.setattr(disk.os, "utime", refuse)
    disk.keep("new", 2)
    assert (disk.get("old"), disk.get("new")) == (1, None)
    folder.chmod(0o700)


def test_a_full_disk_leaves_no_draft(folder, monkeypatch):
    def refuse(*args):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(disk.os, "replace", refuse)
    disk.keep("key", 1)
    assert not list(folder.iterdir())


def test_a_folder_that_is_a_file(folder):
    folder.write_text("notes")
    disk.keep("key", 1)
    assert (disk.get("key"), folder.read_text()) == (None, "notes")


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_what_others_can_write_is_not_used(folder, mode):
    disk.keep("old", 1)
    (path,) = folder.iterdir()
    folder.chmod(mode)
    disk.keep("new", 2)
    assert (disk.get("old"), list(folder.iterdir())) == (None, [path])
    folder.chmod(0o755)
    assert disk.get("old") == 1
    path.chmod(mode)
    assert disk.get("old") is None


@posix
def test_nor_is_what_another_user_owns(folder):
    disk.keep("key", 1)
    fields = list(folder.stat())
    fields[4] = os.geteuid() + 1
    assert not privacy.is_private(folder, os.stat_result(fields))


def test_who_may_write_on_windows():
    user = "S-1-5-21-1-2-3-1001"
    own = f"O:{user}D:AI(A;OICIID;FA;;;SY)(A;OICIID;FA;;;{user})(A;OICI;0x1200a9;;;BU)(D;;FA;;;AN)"
    assert privacy.writers(own) == {user, "SY"}
    assert privacy.writers(own + "(A;OICIID;0x1301bf;;;AU)") == {user, "SY", "AU"}
    assert "BU" in privacy.writers(own + "(A;CI;LC;;;BU)")
    assert "WD" in privacy.writers("O:BAD:NO_ACCESS_CONTROL") & privacy.writers("")


def test_the_size_is_capped_and_only_our_files_are_dropped(folder, monkeypatch):
    monkeypatch.setattr(disk, "_ROOM", 16_000)
    disk.keep("used", bytes(900))
    (notes := folder / "notes.txt").write_bytes(bytes(99))
    os.utime(notes, (0, 0))
    for number in range(40):
        disk.keep(str(number), bytes(900))
        os.utime(disk._path(str(number)), (number, number))
        assert sum(path.stat().st_size for path in folder.glob("*.impulsive")) <= 16_000
    assert notes.exists()
    assert [bool(disk.get(key)) for key in ("used", "39", "0")] == [True, True, False]


def test_where_it_is(monkeypatch, tmp_path):
    assert Path.home() / ".cache" not in disk.folder().parents  # the tests have their own
    monkeypatch.setenv("IMPULSIVE_CACHE_DIR", "")
    monkeypatch.chdir(tmp_path)
    disk.keep("key", 1)
    assert (disk.get("key"), list(tmp_path.iterdir())) == (None, [])
    monkeypatch.delenv("IMPULSIVE_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    bases = {"linux": "~/.cache", "darwin": "~/Library/Caches", "win32": tmp_path}
    for platform, base in bases.items():
        monkeypatch.setattr(sys, "platform", platform)
        assert disk.folder() == Path(base).expanduser() / "impulsive"
