"""Prints the seconds of one entry's first call, in a process that has only done its imports."""

import sys
from importlib import import_module

from tests.benchmarks.timing import seconds

if __name__ == "__main__":
    library, work, variant, tolerance = sys.argv[1:]
    module = import_module(f"tests.benchmarks.with_{library}")
    print(seconds(lambda: getattr(module, work)(variant)(float(tolerance))))
