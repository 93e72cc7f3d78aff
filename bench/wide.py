"""Clouds of hundreds of columns, on one thread."""

import os
import statistics
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from bench.timing import against, header, peak_megabytes, row, run_tables, seconds, side_by_side
from mvee_gpu import mvee, mvee_trimmed
from mvee_gpu.datasets import clusters

fit = partial(mvee, backend="numpy")

ON_A_DEVICE = 0.25
"""The host's time beside a GPU, as a share of a fit on the CPU."""


def unit_vectors(n: int, d: int, seed: int) -> np.ndarray:
    points = np.random.default_rng(seed).standard_normal((n, d))
    return points / np.linalg.norm(points, axis=1)[:, None]


def targets() -> None:
    header("input", "target", "times `np.cov`, median", "worst", "seconds", "passes", "MB")
    fit(clusters(1000, 100))
    for make, n, d, target in [
        (clusters, 200_000, 128, 3),
        (clusters, 100_000, 200, 5),
        (clusters, 50_000, 384, 12),
        (unit_vectors, 20_000, 384, 45),
    ]:
        runs = []
        for seed in range(3):
            points = make(n, d, seed=seed)
            runs.append(side_by_side(partial(np.cov, points.T), partial(fit, points), repeats=3))
        ratios = [ours / cov for cov, ours in runs]
        row(
            f"{make.__name__.replace('_', ' ')}, {n:,} × {d}",
            target,
            against(statistics.median(ratios), target),
            f"{max(ratios):.1f}",
            f"{statistics.median(ours for _, ours in runs):.2f}",
            f"{fit(points).stats.passes:.1f}",
            f"{peak_megabytes(partial(fit, points)):.0f}",
        )


def widest() -> None:
    header("input", "seconds", "times `np.cov`", "gap", "support")
    for n, d in (20_000, 1024), (10_000, 2000):
        points = clusters(n, d)
        result, cov = fit(points), seconds(partial(np.cov, points.T))
        took = result.stats.seconds
        cells = f"{took:.0f}", f"{took / cov:.0f}", f"{result.gap:.0e}", f"{len(result.support):,}"
        row(f"{n:,} × {d:,}", *cells)


def time_limits() -> None:
    header("`max_seconds=0.5`", "seconds", "with `max_seconds=0`")
    for name, job, n, d in [
        ("a fit", fit, 10_000, 1000),
        ("trimming", mvee_trimmed, 100_000, 25),
        ("trimming", mvee_trimmed, 20_000, 100),
        ("trimming", mvee_trimmed, 2_000_000, 10),
    ]:
        points = clusters(n, d)
        with warnings.catch_warnings(action="ignore"):
            times = [seconds(partial(job, points, max_seconds=limit)) for limit in (0.5, 0)]
        row(f"{name}, {n:,} × {d:,}", *(f"{each:.2f}" for each in times))


def on_a_device() -> None:
    from bench.replay import host_seconds
    from mvee_gpu.backends.cuda.gpu import require_gpu
    from tests import softgpu

    machine, points = softgpu.install(), clusters(24_000, 256)
    gpu = require_gpu(None)
    assert gpu.has_cublas
    placed = gpu.cupy.asarray(points)
    ours, theirs = host_seconds(partial(mvee, placed), partial(fit, points), repeats=3)
    header("CuPy array", "launches", "host, ms", "a CPU fit, ms", f"ratio ({ON_A_DEVICE})")
    cells = machine.counts["launches"] // 4, f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}"
    row("24,000 × 256", *cells, against(ours / theirs, ON_A_DEVICE, 2))


if __name__ == "__main__":
    os.environ["MVEE_GPU_THREADS"] = "1"
    with threadpool_limits(1):
        run_tables(__doc__, targets, widest, time_limits, on_a_device)
