"""The instructions of jobs on a card with 132 processors, as an H100 has. It needs no GPU.

The soft GPU counts them. The *work* is those of all warps. The *span* adds up each launch's longest
warp, and no card can finish sooner than that allows.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench.timing import against, header, row, run_tables
from mvee_gpu import mvee, mvee_batch, mvee_groups, mvee_trimmed
from mvee_gpu.backends.cuda.gpu import require_gpu
from tests import softgpu

PROCESSORS = 132
ROWS = 3_000_000


def card() -> Any:
    """Return CuPy, on a soft card of that size. Call it before any other use of the GPU."""
    softgpu.install().processors = PROCESSORS
    return require_gpu(None).cupy


def counted(job: Callable[[], object]) -> Counter[str]:
    machine = softgpu.install()
    machine.streams.device_synchronize()
    machine.counts.clear()
    job()
    machine.streams.device_synchronize()
    return machine.counts.copy()


def _points() -> Any:
    return np.random.default_rng(0).standard_normal((ROWS, 3), np.float32)


def layouts() -> None:
    cupy, points = card(), _points()
    arrays = {
        "row-major float32": cupy.asarray(points),
        "column-major": cupy.asarray(np.asfortranarray(points)),
        "three of four columns": cupy.asarray(np.column_stack([points, points[:, 0]]))[:, :3],
        "int32": cupy.asarray((1000 * points).astype(np.int32)),
        "int16": cupy.asarray((1000 * points).astype(np.int16)),
        "float16": cupy.asarray(points.astype(np.float16)),
    }
    header("3e6 × 3", "work of a fit", "beside row-major (1.5)", "launches in trimming (the same)")
    usual = None
    for name, array in arrays.items():
        work = counted(partial(mvee, array))["work"]
        launches = counted(partial(mvee_trimmed, array, 0.99))["launches"]
        usual = usual or (work, launches)
        row(name, f"{work:.2e}", against(work / usual[0], 1.5, 2), against(launches, usual[1], 0))


def sets() -> None:
    cupy, points = card(), _points()
    placed, random = cupy.asarray(points), np.random.default_rng(1)
    jobs = {
        f"sets of {size:,}": partial(mvee_batch, placed.reshape(-1, size, 3))
        for size in (100, 2000, 30_000)
    }
    for name, labels in {
        "1,100 groups": random.integers(0, 1100, ROWS, np.int32),
        "1,100 groups with sparse labels": random.integers(-1, 1099, ROWS) * 10**9,
    }.items():
        jobs[name] = partial(mvee_groups, placed, cupy.asarray(labels))
    header("3e6 × 3, float32", "work", "span (1e6)", "launches", "% over the bus (10)")
    for name, job in jobs.items():
        counts = counted(job)
        moved = 100 * (counts["bytes_up"] + counts["bytes_down"]) / points.nbytes
        span = against(counts["span"], 1e6, 0)
        row(name, f"{counts['work']:.2e}", span, counts["launches"], against(moved, 10))


if __name__ == "__main__":
    run_tables(__doc__, layouts, sets)
