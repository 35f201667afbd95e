"""Runs the examples named, or all of them, so that their figures land here."""

import subprocess
import sys
from pathlib import Path

here = Path(__file__).resolve().parent
for script in sorted((here.parents[1] / "examples").glob("*.py")):
    if script.stem in sys.argv[1:] or not sys.argv[1:]:
        subprocess.run([sys.executable, script], cwd=here, check=True)
