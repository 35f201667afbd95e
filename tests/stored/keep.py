"""Keeps the pickles of one of the sets in this folder. From the tree of the release:

PYTHONPATH=. python path/to/keep.py samples|long_runs|policies|fits name

A pickle holds the bytecode of lambdas, so each Python has its own file.
"""

import gzip
import pickle
import runpy
import sys
from pathlib import Path

import cloudpickle
import pytest

import impulsive as imp

HERE = Path(__file__).parent


def file_of(name):
    return HERE / f"{name}-python3.{sys.version_info.minor}.pickle.gz"


def pickles_of(name):
    if not file_of(name).exists():
        pytest.skip("no release's pickles were kept for this Python")
    return pickle.loads(gzip.decompress(file_of(name).read_bytes()))


def opened(name):
    return {key: pickle.loads(data) for key, data in pickles_of(name).items()}


if __name__ == "__main__":
    # Not imported, so that its functions are stored whole.
    results = runpy.run_path(str(HERE / f"{sys.argv[1]}.py"))["results"]()
    data = pickle.dumps({key: cloudpickle.dumps(item) for key, item in results.items()})
    for folder in Path(imp.__file__).parents[1], HERE, Path(sys.prefix):
        data = data.replace(bytes(folder), b"_" * len(bytes(folder)))  # bytecode names its file
    file_of(sys.argv[2]).write_bytes(gzip.compress(data, mtime=0))
