"""What the compiled code does to the process around it."""

import signal
import subprocess
import sys
import threading
import time

import pytest

MODEL = """
import jax.numpy as jnp, numpy as np, impulsive as imp
harvest = imp.Jump(imp.Every("s"), lambda t, x, p: (1 - p["E"]) * x)
system = imp.System(lambda t, x, p: x * (1 - x) + jnp.sin(t) ** 2, [harvest], {"E": 0.3, "s": 1})
end = lambda system: imp.solve(system, (0, system.params["T"]), 0.5, max_steps=None).y_final
system = imp.System(system.flow, system.jumps, system.params | {"T": 1})
"""
JOBS = {
    "sweep": 'imp.sweep(end, system.replace(T=T), {"E": np.linspace(0, 0.5, 64)})',
    "maximize": 'imp.maximize(end, system.replace(T=T), {"E": (0, 1)})',
    "orbit": "imp.periodic_orbit(system.replace(s=T * np.pi), 0.5, max_steps=None)",
}


def output_of(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.skipif(sys.platform != "linux", reason="it relies on how Linux places memory")
def test_code_links_when_the_free_pages_lie_far_apart():
    script = """
import mmap, impulsive as imp
from impulsive._compile.running import linker
linker.runtime()
link, reserved = linker._linked, lambda size: mmap.mmap(-1, size, mmap.MAP_PRIVATE, 0)
def with_one_page_free_beyond_8_gb(*args):
    pages = lambda: [reserved(mmap.PAGESIZE) for _ in range(25_000)]
    above, gap, below = pages(), reserved(2**33), pages()
    above[-9].close()
    return link(*args)
linker._linked = with_one_page_free_beyond_8_gb
print(imp.solve(imp.System(lambda t, y, p: -y), (0, 1), 1.0).y_final)
"""
    assert output_of(script).stdout.startswith("0.367879")


def test_ctrl_c_stops_each_job_that_would_take_hours_and_the_next_one_works():
    script = f"""{MODEL}
import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
for name, text in {JOBS!r}.items():
    job = eval("lambda T: " + text)
    job(1)
    try:
        print(flush=True)
        job(1e10)
    except KeyboardInterrupt:
        print(name, job(1) is not None, flush=True)
"""
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        (deadline := threading.Timer(120, process.kill)).start()
        try:
            for name in JOBS:
                process.stdout.readline()
                time.sleep(0.6)
                process.send_signal(signal.SIGINT)
                assert process.stdout.readline().split() == [name, "True"]
            assert process.wait() == 0
        finally:
            deadline.cancel()
            process.kill()


def test_the_code_of_old_models_is_freed_unless_jit_may_call_it():
    script = """
import gc, jax, impulsive as imp
from impulsive._compile.running import code
from impulsive._core.recent import Recent
kept = jax.jit(lambda y: imp.solve(imp.System(lambda t, y, p: -y), (0, 1), y).y_final)
first = kept(1.0)
imp.solve(imp.System(lambda t, y, p: -y**3), (0, 1), 1)
count = len(code._codes)
for cache in gc.get_objects():  # as happens when many later models have pushed them out
    if type(cache) is Recent:
        cache._items.clear()
    elif type(cache).__name__ == "_lru_cache_wrapper" and "_integrate" in cache.__module__:
        cache.cache_clear()
gc.collect()
print(count, len(code._codes), kept(1.0) == first)
"""
    assert output_of(script).stdout.split() == ["2", "1", "True"]


def test_spawned_workers_solve(tmp_path):
    (script := tmp_path / "pool.py").write_text(f"""{MODEL}
import multiprocessing
def one(E):
    return end(system.replace(E=E))
if __name__ == "__main__":
    here = one(0.2)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.map(one, [0.2]) == [here]
""")
    assert subprocess.run([sys.executable, script], timeout=120).returncode == 0
