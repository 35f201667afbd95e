"""Our speed beside SciPy, Diffrax and heyoka, at the same accuracy.

python -m tests.benchmarks.peers [work ...]
"""

import sys
from functools import partial
from importlib import import_module, util
from typing import NamedTuple

import jax
import numpy as np

from tests.benchmarks.timing import medians, print_head, print_row, versions
from tests.benchmarks.works import WORKS

TOLERANCES = [float(f"{digit}e-{power}") for power in range(4, 14) for digit in (10, 3)]


class Entry(NamedTuple):
    library: str
    variant: str
    tolerance: float
    error: float
    run: partial


def tuned(library, name, variant):
    """The entry at the loosest tolerance that reaches the accuracy, or None.

    The next tighter one must reach it too, or errors that happen to cancel would count.
    """
    work, passed = WORKS[name], None
    run = getattr(import_module(f"tests.benchmarks.with_{library}"), name)(variant)
    if variant == "default settings":  # which are timed whatever their error
        return Entry(library, variant, 1e-8, work.error(run(1e-8)), partial(run, 1e-8))
    for tolerance in TOLERANCES:
        error = work.error(run(tolerance))
        if not error <= work.accuracy:
            passed = None
        elif passed:
            return passed
        else:
            passed = Entry(library, variant, tolerance, error, partial(run, tolerance))
    return None


def fastest(library, name):
    """A library's best entry. Ours has a second, for plain calls or default settings."""
    variants = import_module(f"tests.benchmarks.with_{library}").variants(name)
    entries = [entry for variant in variants if (entry := tuned(library, name, variant))]
    if not entries:
        sys.exit(f"{library} does not reach the accuracy of {name!r} at any tolerance.")
    times = medians([entry.run for entry in entries], rounds=5)
    best = {}
    for i in np.argsort(times):
        best.setdefault(entries[i].variant.endswith(("plain", "settings")), entries[i])
    return [best[is_plain] for is_plain in sorted(best)]


def compare(name, peers):
    work, ours = WORKS[name], fastest("impulsive", name)
    entries = ours + [fastest(peer, name)[0] for peer in work.peers if peer in peers]
    times = medians([entry.run for entry in entries], rounds=25)
    for entry, time in zip(entries, times, strict=True):
        ratios = time / np.array(times[: len(ours)] if entry.library != "impulsive" else [])
        print_row(
            work.title if entry is ours[0] else "",
            f"{entry.library}, {entry.variant}",
            f"{entry.tolerance:.0e}",
            f"{entry.error:.0e}",
            f"{1e3 * time:.4g}",
            " / ".join(f"{ratio:.{1 if ratio < 100 else 0}f}" for ratio in ratios),
        )


def main(names):
    if unknown := set(names) - set(WORKS):
        sys.exit(f"There is no work {unknown.pop()!r}. Choose from: {', '.join(WORKS)}.")
    peers = [peer for peer in ("scipy", "diffrax", "heyoka") if util.find_spec(peer)]
    if "heyoka" not in peers:
        print('heyoka is left out. To include it: pip install ".[benchmarks]"')
    print(versions("jax", *peers), end="\n\n")
    print_head("Work", "Library", "Tolerance", "Error", "ms", "Ratio")
    for name in names:
        compare(name, peers)
        jax.clear_caches()


if __name__ == "__main__":
    main(sys.argv[1:] or list(WORKS))
