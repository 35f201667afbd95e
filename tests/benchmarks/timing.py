"""Clocks, and the description of the machine that they ran on."""

import os
import platform
import statistics
import subprocess
import sys
import time
from contextlib import nullcontext
from importlib import metadata
from pathlib import Path

# Unless a benchmark asks for one there is no cache, so a first call compiles, here or in a child.
os.environ["IMPULSIVE_CACHE_DIR"] = ""


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def warm_up(function):
    """Call it for as long as its code takes to prove hot, and wait for what replaces that."""
    function()
    code = sys.modules.get("impulsive._compile.running.code")
    heat = lambda: code and [own._layout[code._UNTIL_HOT] for own in list(code._codes.values())]
    for _ in range(8):
        before, began = heat(), time.perf_counter()
        while time.perf_counter() - began < 0.5:
            function()
        with code._optimising if code else nullcontext():
            if heat() == before:
                break


def medians(functions, rounds=9, is_warm=False):
    """The median time of each warm function. They take turns, so that all see the same noise."""
    for function in [] if is_warm else functions:
        warm_up(function)
    repeats = [max(1, min(200, int(0.03 / seconds(function)))) for function in functions]
    times = [[] for _ in functions]
    for _ in range(rounds):
        for function, count, found in zip(functions, repeats, times, strict=True):
            found += [seconds(function) for _ in range(count)]
    return [statistics.median(found) for found in times]


def peak_megabytes():
    if sys.platform == "darwin":
        import resource  # which Windows lacks

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux `ru_maxrss` starts from the peak of the parent.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def in_new_process(module, *arguments, **environment):
    """The numbers that a module of the benchmarks prints, run with nothing yet compiled."""
    done = subprocess.run(
        [sys.executable, "-m", f"tests.benchmarks.{module}", *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return [float(word) for word in done.stdout.split()]


def versions(*packages):
    found = [f"{name} {metadata.version(name)}" for name in packages]
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    return ", ".join([f"Python {platform.python_version()}", *found, machine])


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(*cells):
    print_row(*cells)
    print("|" + "---|" * len(cells))
