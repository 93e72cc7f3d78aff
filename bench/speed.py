"""Time, passes and memory of the default solver.

One read is `points.max()`. One PCA is `np.linalg.eigh(np.cov(points.T))`.
"""

import statistics
from functools import partial

import numpy as np

from bench.timing import against, header, peak_megabytes, row, run_tables, side_by_side
from mvee_gpu import mvee, mvee_groups
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.array_types import Floats

CASES = [
    ("clusters", 10**7, 1, 1.3),
    ("clusters", 10**7, 2, 1.3),
    ("clusters", 10**7, 3, 1.2),
    ("survey", 10**7, 3, 1.2),
    *(("clusters", 10**7, d, 1.3) for d in range(4, 11)),
    ("clusters", 10**7, 25, 2),
    ("clusters", 10**6, 3, 4),
    ("clusters", 10**6, 25, 4),
    ("clusters", 2 * 10**5, 100, 40),
    ("filled ball", 10**6, 10, 12),
]
SEEDS = (1, 2, 3, 4)


def generate(kind: str, n: int, d: int, seed: int) -> Floats:
    if kind == "clusters":
        return clusters(n, d, seed=seed, n_clusters=seed)
    if kind == "survey":
        return clusters(n, d, seed=seed, n_clusters=seed) + np.array([5e5, 5e6, 100])
    random = np.random.default_rng(seed)
    points = random.standard_normal((n, d))
    return points * (random.random(n) ** (1 / d) / np.linalg.norm(points, axis=1))[:, None]


def measure(points: Floats, repeats: int) -> tuple[float, float, float, float]:
    """Return reads, seconds, passes and megabytes."""
    result = mvee(points, backend="numpy")
    assert result.converged
    read, fit = side_by_side(points.max, lambda: mvee(points, backend="numpy"), repeats=repeats)
    return (
        fit / read,
        fit,
        result.stats.passes,
        peak_megabytes(lambda: mvee(points, backend="numpy")),
    )


def targets() -> None:
    header("input", "target", "reads, median", "reads, worst", "seconds", "passes", "MB")
    for kind, n, d, target in CASES:
        runs = [measure(generate(kind, n, d, seed), 5) for seed in SEEDS]
        reads, times, passes, megabytes = zip(*runs, strict=True)
        row(
            f"{kind}, {n:,} × {d}",
            target,
            against(statistics.median(reads), target, 2),
            f"{max(reads):.2f}",
            f"{statistics.median(times):.3f}",
            f"{max(passes):.2f}",
            f"{max(megabytes):.0f}",
        )


def queries() -> None:
    header("input", "target", "`contains`, reads", "`distance`, reads")
    ratios = []
    for seed in SEEDS:
        points = generate("clusters", 10**7, 3, seed)
        ellipsoid = mvee(points).ellipsoid
        works = partial(ellipsoid.contains, points), partial(ellipsoid.distance, points)
        read, *times = side_by_side(points.max, *works)
        ratios.append(np.divide(times, read))
    contains, distance = np.median(ratios, axis=0)
    row("clusters, 10,000,000 × 3", 2, against(contains, 2, 2), f"{distance:.2f}")


def pca(points: Floats) -> object:
    return np.linalg.eigh(np.cov(points.T))


def groups() -> None:
    header("10,000 groups of 100 × 3, shuffled", "target", "loops of PCAs", "µs a group")
    for name, rank, target in [("solid", 3, 0.5), ("flat", 2, 1)]:
        runs = [_time_groups(rank, seed) for seed in SEEDS]
        ratio = statistics.median(fit / loop for loop, fit in runs)
        seconds = statistics.median(fit for _, fit in runs)
        row(name, target, against(ratio, target, 2), f"{100 * seconds:.0f}")


def _time_groups(rank: int, seed: int) -> list[float]:
    """The PCAs get their groups ready-made, and the fits must sort theirs out."""
    random = np.random.default_rng(seed)
    clouds = random.standard_normal((10_000, 100, rank)) @ random.standard_normal((10_000, rank, 3))
    clouds += 10 * random.standard_normal((10_000, 1, 3))
    order = random.permutation(10**6)
    points, labels = clouds.reshape(-1, 3)[order], order // 100
    return side_by_side(
        lambda: [pca(cloud) for cloud in clouds],
        lambda: [fit.ellipsoid.radii for fit in mvee_groups(points, labels).values()],
        repeats=3,
    )


def sizes() -> None:
    header("input", "seconds", "ns a point", "reads", "passes", "MB")
    for n, d in [(100, 3), (10**6, 3), (10**7, 3), (10**8, 3), (10**5, 200)]:
        reads, fit, passes, megabytes = measure(clusters(n, d, seed=1), 101 if n == 100 else 3)
        cells = f"{fit:.4f}", f"{fit / n * 1e9:,.0f}", f"{reads:.1f}", f"{passes:.2f}"
        row(f"{n:,} × {d}", *cells, f"{megabytes:.0f}")


if __name__ == "__main__":
    run_tables(__doc__, targets, queries, groups, sizes)
