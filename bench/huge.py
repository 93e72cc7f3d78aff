"""Trimming and float32 at scale. One read is `points.max()`."""

import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from bench.timing import against, header, peak_megabytes, row, run_tables, side_by_side
from mvee_gpu import mvee, mvee_trimmed
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from tests import softgpu

_CAP = 1 << 30
_CAPPED = """
import resource, sys
from mvee_gpu.cli import main
resource.setrlimit(resource.RLIMIT_DATA, ({cap}, {cap}))
code = main(sys.argv[1:])
# `ru_maxrss` would count the parent's memory, from before `exec`.
print(code, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) // 1000)
"""


def under_a_cap(*words: object) -> str:
    """Run the command with its allocations capped, and return its peak of resident memory."""
    command = [sys.executable, "-c", _CAPPED.format(cap=_CAP), *map(str, words)]
    code, megabytes = subprocess.run(command, capture_output=True, text=True).stdout.split()[-2:]
    return f"{megabytes} MB" if code == "0" else "failed (missed)"


def scans() -> None:
    header("input", "target", "reads, median", "reads, worst", "passes")
    cases = (
        (10**8, 3, "f4", 1.1),
        (10**7, 10, "f4", 1.8),
        (10**7, 25, "f4", 2.5),
        (10**6, 25, "f8", 5),
    )
    for n, d, dtype, target in cases:
        ratios, passes = [], 0.0
        for seed in 1, 2, 3, 4:
            points = clusters(n, d, seed=seed, n_clusters=seed).astype(dtype)
            passes = max(passes, mvee(points).stats.passes)
            read, ours = side_by_side(points.max, partial(mvee, points))
            ratios.append(ours / read)
        median = against(statistics.median(ratios), target, 2)
        row(
            f"{np.dtype(dtype)}, {n:,} × {d}", target, median, f"{max(ratios):.2f}", f"{passes:.2f}"
        )


def with_strays(points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Replace one run of rows, half of what 0.99 may leave out, with points far and wide."""
    run = points[len(points) // 2 :][: len(points) // 200]
    run[:] = 30 * points.std() * random.standard_normal(run.shape)
    return points


def trimming() -> None:
    header(
        "1e7 × 3 at 0.99",
        "reads (8)",
        "volume to a whole search's (1.005)",
        "MB (100)",
        "passes over blocks (4)",
    )
    random = np.random.default_rng(0)
    for name, points in {
        "Gaussian": random.standard_normal((10**7, 3)),
        "box": random.random((10**7, 3)),
        "clusters": clusters(10**7, 3, seed=3, n_clusters=3),
        "strays in one run": with_strays(clusters(10**7, 3, seed=2), random),
    }.items():
        trim = partial(mvee_trimmed, points, 0.99)
        volume = trim().ellipsoid.volume
        read, ours = side_by_side(points.max, trim)
        megabytes = peak_megabytes(trim)
        passes = mvee_trimmed(np.split(points, 40), 0.99).stats.passes
        usual, SIZES.trim_whole_rows = SIZES.trim_whole_rows, len(points)
        ratio, SIZES.trim_whole_rows = volume / trim().ellipsoid.volume, usual
        cells = against(ours / read, 8), against(ratio, 1.005, 4), against(megabytes, 100, 0)
        row(name, *cells, against(passes, 4))


def on_a_device() -> None:
    machine = softgpu.install()
    import cupy

    header("a CuPy array of 4e6 × 3 on the soft GPU", "copied to the host, % (10)")
    for dtype in np.float64, np.float32:
        points = cupy.asarray(clusters(4_000_000, 3).astype(dtype))
        machine.counts.clear()
        mvee_trimmed(points, 0.99)
        row(
            f"trimming {dtype.__name__}",
            against(100 * machine.counts["bytes_down"] / points.nbytes, 10),
        )


def capped() -> None:
    header("under a cap of 1 GB", "peak")
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "huge.npy", clusters(10**8, 3))
        row("`fit --coverage 0.99` on 2.4 GB", under_a_cap("fit", path, "--coverage", 0.99))


if __name__ == "__main__":
    run_tables(__doc__, scans, trimming, on_a_device, capped)
