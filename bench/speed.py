"""Time, passes and memory of the default solver, in reads: multiples of `points.max()`."""

import statistics

import numpy as np

from bench.timing import against, header, peak_megabytes, row, run_tables, side_by_side
from mvee_gpu import mvee
from mvee_gpu.arrays import Floats
from mvee_gpu.datasets import clusters

CASES = [
    ("clusters", 10**7, 3, 8),
    ("clusters", 10**7, 10, 10),
    ("clusters", 10**7, 25, 14),
    ("clusters", 10**6, 25, 18),
    ("clusters", 2 * 10**5, 100, 200),
    ("filled ball", 10**6, 10, 60),
]


def generate(kind: str, n: int, d: int, seed: int) -> Floats:
    if kind == "clusters":
        return clusters(n, d, seed=seed, n_clusters=seed)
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
        runs = [measure(generate(kind, n, d, seed), 3) for seed in (1, 2, 3, 4)]
        reads, times, passes, megabytes = zip(*runs, strict=True)
        row(
            f"{kind}, {n:,} × {d}",
            target,
            against(statistics.median(reads), target),
            against(max(reads), target),
            f"{statistics.median(times):.2f}",
            f"{max(passes):.2f}",
            f"{max(megabytes):.0f}",
        )


def sizes() -> None:
    header("input", "seconds", "ns a point", "reads", "passes", "MB")
    for n, d in [(100, 3), (10**6, 3), (10**7, 3), (10**8, 3), (10**5, 200)]:
        reads, fit, passes, megabytes = measure(clusters(n, d, seed=1), 101 if n == 100 else 3)
        cells = f"{fit:.4f}", f"{fit / n * 1e9:,.0f}", f"{reads:.1f}", f"{passes:.2f}"
        row(f"{n:,} × {d}", *cells, f"{megabytes:.0f}")


def layouts() -> None:
    header("10,000,000 × 10", "seconds", "MB", "`contains`, seconds")
    points = clusters(10**7, 10, seed=1)
    variants = {
        "float64": lambda: points,
        "float64, column-major": lambda: np.asfortranarray(points),
        "float64, offset by 5e6": lambda: points + 5e6,
        "float32": lambda: points.astype(np.float32),
        "int32": lambda: (1000 * points).astype(np.int32),
    }
    for name, make in variants.items():
        row(name, *_fit_and_query(make()))


def _fit_and_query(points: Floats) -> tuple[str, str, str]:
    _, fit, _, megabytes = measure(points, 3)
    ellipsoid = mvee(points).ellipsoid
    (query,) = side_by_side(lambda: ellipsoid.contains(points), repeats=3)
    return f"{fit:.2f}", f"{megabytes:.0f}", f"{query:.2f}"


if __name__ == "__main__":
    run_tables(__doc__, targets, sizes, layouts)
