"""Our speed beside SciPy, Diffrax and heyoka, at the same accuracy.

python -m tests.benchmarks.peers [work ...]
"""

import sys
from functools import partial
from importlib import import_module, util
from typing import NamedTuple

from tests.benchmarks.timing import in_new_process, medians, print_head, print_row, versions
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
    variants = import_module(f"tests.benchmarks.with_{library}").variants(name)
    entries = [entry for variant in variants if (entry := tuned(library, name, variant))]
    if not entries:
        sys.exit(f"{library} does not reach the accuracy of {name!r} at any tolerance.")
    times = medians([entry.run for entry in entries], rounds=3)
    return entries[times.index(min(times))]


def main(names):
    if unknown := set(names) - set(WORKS):
        sys.exit(f"There is no work {unknown.pop()!r}. Choose from: {', '.join(WORKS)}.")
    peers = [peer for peer in ("scipy", "diffrax", "heyoka") if util.find_spec(peer)]
    if "heyoka" not in peers:
        print('heyoka is left out. To include it: pip install ".[benchmarks]"')
    print(versions("jax", *peers), end="\n\n")
    print_head("Work", "Library", "Tolerance", "Error", "First call, s", "ms", "Ratio", "Target")
    for name in names:
        work = WORKS[name]
        entries = [
            fastest(lib, name)
            for lib in ["impulsive", *work.targets]
            if lib in ["impulsive", *peers]
        ]
        times = medians([entry.run for entry in entries])
        for entry, time in zip(entries, times, strict=True):
            call = entry.library, name, entry.variant, entry.tolerance
            first = sorted(in_new_process("first_call", *call)[0] for _ in range(3))[1]
            target, ratio = work.targets.get(entry.library), time / times[0]
            verdict = (
                [f"{ratio:.3g}", f"{target}{'' if ratio >= target else ', missed'}"]
                if target
                else ["", ""]
            )
            print_row(
                "" if target else work.title,
                f"{entry.library}, {entry.variant}",
                f"{entry.tolerance:.0e}",
                f"{entry.error:.0e}",
                f"{first:.2g}",
                f"{1e3 * time:.4g}",
                *verdict,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or list(WORKS))
