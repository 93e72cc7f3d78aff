"""The host's share of a CUDA fit, and the cost of first use. It needs no GPU.

The fits run on the soft GPU of the tests, whose own time is left out. What its interpreter does to
the processor's caches is not, so the host's times are, if anything, too long.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

from bench.timing import against, header, row, run_tables
from mvee_gpu import mvee
from mvee_gpu.datasets import clusters
from tests import softgpu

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
    machine = softgpu.install()
    import cupy

    def milliseconds(work: Callable[[], object]) -> float:
        began = time.thread_time() - machine.seconds
        work()
        return 1000 * (time.thread_time() - machine.seconds - began)

    os.environ["MVEE_GPU_THREADS"] = "1"
    header("input", "launches", "waits", "host, ms", "a CPU fit, ms", "ratio (at most 1)")
    for n, d in (200_000, 3), (300_000, 3), (3_000_000, 3), (60_000, 25):
        times = []
        for seed in range(4):
            points = clusters(n, d, seed=seed)
            fits = partial(mvee, cupy.asarray(points)), partial(mvee, points)
            assert [fit().stats.backend for fit in fits] == ["cuda", "numpy"]
            for _ in range(3):
                machine.counts.clear()
                on_device, _, on_host = map(milliseconds, (*fits, fits[1]))  # the second is warm
                times.append(
                    (on_device, on_host, machine.counts["launches"], machine.counts["waits"])
                )
        ours, theirs, launches, waits = map(statistics.median, zip(*times, strict=True))
        cells = f"{launches:.0f}", f"{waits:.0f}", f"{ours:.1f}", f"{theirs:.1f}"
        row(f"{n:,} × {d}", *cells, against(ours / theirs, 1, 2))
    del os.environ["MVEE_GPU_THREADS"]


def first_use() -> None:
    header("input", "importing CuPy, s", "compiling for sm_89, s")
    for d, dtype in (3, "float32"), (3, "float64"), (25, "float64"):
        with tempfile.TemporaryDirectory() as empty:
            script = _FIRST_USE.format(d=d, dtype=dtype)
            cold = {**os.environ, "CUDA_CACHE_PATH": empty}
            out = subprocess.check_output([sys.executable, "-c", script], text=True, env=cold)
        row(f"d = {d}, {dtype}", *(f"{float(each):.2f}" for each in out.split()))


if __name__ == "__main__":
    run_tables(__doc__, host_share, first_use)
