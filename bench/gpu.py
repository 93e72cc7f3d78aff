"""The CUDA back end on a real GPU: the scan's bandwidth, and whole fits beside NumPy's."""

import sys

import numpy as np

from bench.timing import header, row, run_tables, side_by_side
from mvee_gpu import mvee
from mvee_gpu.backends.cuda.gpu import require_gpu
from mvee_gpu.backends.cuda.selftest import bandwidth
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.aliases import Floats


def scan() -> None:
    header("input", "scan, GB/s", "copy, GB/s", "share (goal 80% for d ≤ 10)")
    for d in (3, 10, 25, 100):
        for dtype in (np.float64, np.float32):
            ours, copy = bandwidth(require_gpu(None), d, dtype)
            cells = f"{ours / 1e9:.0f}", f"{copy / 1e9:.0f}", f"{ours / copy:.0%}"
            row(f"d = {d}, {dtype.__name__}", *cells)


def fits() -> None:
    header("input", "NumPy, s", "CUDA from the host, s", "CUDA on the device, s")
    for n, d in [(10**6, 3), (10**8, 3), (10**7, 10), (10**7, 25), (2 * 10**5, 100)]:
        row(f"{n:,} × {d}", *_three_ways(clusters(n, d, seed=1)))


def _three_ways(points: Floats) -> list[str]:
    """A fit ends by copying its result back, so it needs no further synchronisation."""
    resident = require_gpu(None).cupy.asarray(points)
    assert mvee(resident).converged  # which also compiles the kernels
    times = side_by_side(
        lambda: mvee(points, backend="numpy"),
        lambda: mvee(points, backend="cuda"),
        lambda: mvee(resident),
    )
    return [f"{each:.3f}" for each in times]


if __name__ == "__main__":
    try:
        require_gpu(None)
    except RuntimeError as error:
        sys.exit(f"nothing was measured: {error}")
    run_tables(__doc__, scan, fits)
