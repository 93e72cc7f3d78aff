"""What a first use costs: the command on a tiny file, and an install from source."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from bench.timing import against, header, row, run_tables, side_by_side

ROOT = Path(__file__).parents[1]
run = partial(subprocess.run, check=True, capture_output=True)


def command() -> None:
    header("a file of four points", "`import numpy`, ms", "`mvee-gpu fit`, ms", "ratio (2)")
    with tempfile.TemporaryDirectory() as folder:
        (table := Path(folder, "points.csv")).write_text("x,y\n-1,1\n-1,-1\n1,-1\n2,2\n")
        # Both get compiled bytecode, as they have once pip has installed them.
        cached = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        words = ["-c", "import numpy"], ["-m", "mvee_gpu", "fit", table]
        works = [partial(run, [sys.executable, *each], env=cached) for each in words]
        side_by_side(*works, repeats=1)
        numpy, ours = side_by_side(*works, repeats=15)
    row("CSV", f"{1e3 * numpy:.0f}", f"{1e3 * ours:.0f}", against(ours / numpy, 2, 2))


def install() -> None:
    header("`pip install .`", "CPU seconds", "seconds")
    for name, value in ("for this machine", "0"), ("`MVEE_GPU_ALL_SETS=1`", "1"):
        with tempfile.TemporaryDirectory() as folder:
            before, settings = os.times(), os.environ | {"MVEE_GPU_ALL_SETS": value}
            pip = sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder
            run([*pip, ROOT], env=settings)
            spent = [now - then for now, then in zip(os.times(), before, strict=True)]
        row(name, f"{spent[2] + spent[3]:.0f}", f"{spent[4]:.0f}")


if __name__ == "__main__":
    run_tables(__doc__, command, install)
