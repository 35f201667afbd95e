"""Runs the examples named, or all of them, and keeps their figures here in few colours."""

import subprocess
import sys
from pathlib import Path

from PIL import Image

here = Path(__file__).resolve().parent
for script in sorted((here.parents[1] / "examples").glob("*.py")):
    if script.stem in sys.argv[1:] or not sys.argv[1:]:
        subprocess.run([sys.executable, script], cwd=here, check=True)
        figure = here / f"{script.stem}.png"
        small = Image.open(figure).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        small.save(figure, optimize=True)
