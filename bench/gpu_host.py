"""The host's share of a CUDA fit, and the cost of first use. It needs no GPU.

The work runs on the soft GPU of the tests, and `replay` then times the host alone.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np

from bench.groups import classes
from bench.replay import host_seconds
from bench.timing import against, header, row, run_tables
from mvee_gpu import mvee, mvee_groups, mvee_trimmed
from mvee_gpu.backends.cuda.chunk import CudaChunk
from mvee_gpu.backends.cuda.gpu import require_gpu
from mvee_gpu.backends.selection import Window, unheard
from mvee_gpu.datasets import clusters
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from tests import softgpu

STEP, SCAN = 1.25, 8
"""In PCAs. Each is half of what version 0.2.0 takes."""

TRIMMING = 2
"""In reads by `points.max()`. It is a quarter of what version 0.2.0 takes."""

_SCANS = 8

_FIRST_USE = """
import time, mvee_gpu, numpy
from mvee_gpu.backends.cuda.sources import Module
from bench import sass
began = time.perf_counter()
import cupy
imported = time.perf_counter()
for kernel, width in ("add_one", 0), ("settle", 0), ("screened_scan", {d}):
    sass.build(Module.of(kernel, numpy.{dtype}, width), 89)
print(imported - began, time.perf_counter() - imported)
"""


def host_share() -> None:
    machine, cupy = softgpu.install(), require_gpu(None).cupy
    header("input", "launches", "waits", "host, ms", "a CPU fit, ms", "ratio (at most 1)")
    for n, d in (200_000, 3), (300_000, 3), (3_000_000, 3), (60_000, 25):
        runs = []
        for seed in range(4):
            points = clusters(n, d, seed=seed)
            fits = partial(mvee, cupy.asarray(points)), partial(mvee, points)
            machine.counts.clear()
            assert [fit().stats.backend for fit in fits] == ["cuda", "numpy"]
            runs.append((machine.counts["launches"], machine.counts["waits"], *host_seconds(*fits)))
        launches, waits, ours, theirs = map(statistics.median, zip(*runs, strict=True))
        cells = f"{launches:.0f}", f"{waits:.0f}", f"{1e3 * ours:.1f}", f"{1e3 * theirs:.1f}"
        row(f"{n:,} × {d}", *cells, against(ours / theirs, 1, 2))


def steps() -> None:
    """The yardstick is a PCA of 100 × 3 in NumPy, which is mostly the interpreter's time too."""
    machine, gpu = softgpu.install(), require_gpu(None)
    machine.capacity = 2 << 30
    cupy, random, many = gpu.cupy, np.random.default_rng(0), 200
    small = clusters(100, 3)

    def analyses() -> None:
        for _ in range(many):
            np.linalg.eigh(np.cov(small.T))

    points = cupy.asarray(clusters(5000, 25))
    start, baseline = (
        partial(mvee, points, strategy="baseline", max_iterations=each)
        for each in (1, 1 + 4 * many)
    )
    chunk = CudaChunk(gpu, cupy.asarray(random.standard_normal(((1 << 30) // 12, 3), np.float32)))

    def scan() -> None:
        frame = Frame(np.zeros(3), np.eye(3) / 6, Hull.whole(3))
        chunk.select(frame, Window(2000), chunk.all_blocks, unheard)

    def scanning() -> None:
        for _ in range(_SCANS):
            scan()

    def launches(work: partial[object]) -> int:
        machine.counts.clear()
        work()
        return machine.counts["launches"]

    with warnings.catch_warnings(action="ignore"):
        pcas, begun, stepped, scans = host_seconds(analyses, start, baseline, scanning)
        each = (launches(baseline) - launches(start)) / (4 * many)
    around = scans / _SCANS
    pca, step = pcas / many, (stepped - begun) / (4 * many)
    header("work", "launches", "host, ms", "PCAs", "at most")
    row("a PCA", 0, f"{1e3 * pca:.3f}", 1, "")
    row(
        "a step of the baseline, d = 25",
        against(round(each, 1), 1),
        f"{1e3 * step:.3f}",
        against(step / pca, STEP),
        STEP,
    )
    row(
        "a scan of 1 GiB, d = 3",
        launches(partial(scan)),
        f"{1e3 * around:.3f}",
        against(around / pca, SCAN),
        SCAN,
    )


def large_jobs() -> None:
    machine, cupy = softgpu.install(), require_gpu(None).cupy
    machine.capacity = 3 << 30
    points, labels = classes(3_000_000, 9)
    placed = cupy.asarray(points), cupy.asarray(labels)
    header("3e6 × 3", "uploads of a host array (1)", "waits, with a CuPy array (12)")
    for name, job in {
        "trimming": lambda points, _, **options: mvee_trimmed(points, 0.99, **options),
        "9 groups": mvee_groups,
    }.items():
        machine.counts.clear()
        job(points, labels, backend="cuda")
        uploads = machine.counts["bytes_up"] / points.nbytes
        machine.counts.clear()
        job(*placed)
        row(name, against(round(uploads, 1), 1), against(machine.counts["waits"], 12, 0))

    points = np.random.default_rng(0).standard_normal((10**8, 3), np.float32)
    trim = partial(mvee_trimmed, cupy.asarray(points), 0.99)
    read, ours = host_seconds(points.max, trim, repeats=9)
    header("float32, 1e8 × 3", "host, ms", f"reads by the host ({TRIMMING})")
    row("trimming at 0.99", f"{1e3 * ours:.0f}", against(ours / read, TRIMMING, 2))


def first_use() -> None:
    header("input", "importing CuPy, s", "compiling for sm_89, s")
    for d, dtype in (3, "float32"), (3, "float64"), (25, "float64"):
        with tempfile.TemporaryDirectory() as empty:
            script = _FIRST_USE.format(d=d, dtype=dtype)
            cold = {**os.environ, "CUDA_CACHE_PATH": empty}
            out = subprocess.check_output([sys.executable, "-c", script], text=True, env=cold)
        row(f"d = {d}, {dtype}", *(f"{float(each):.2f}" for each in out.split()))


if __name__ == "__main__":
    os.environ["MVEE_GPU_THREADS"] = "1"
    run_tables(__doc__, host_share, steps, large_jobs, first_use)
