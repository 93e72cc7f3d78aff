"""Trimming beside a plain fit and MinCovDet, and warm starts."""

from collections.abc import Iterator

import numpy as np
from sklearn.covariance import MinCovDet

from bench.timing import against, header, row, run_tables, side_by_side
from mvee_gpu import Ellipsoid, mvee, mvee_trimmed
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.aliases import Floats


def dirty_clouds(n: int, d: int, seed: int = 0) -> Iterator[tuple[str, Floats]]:
    random = np.random.default_rng(seed)
    gaussian = clusters(n, d, seed=seed, n_clusters=1)
    yield "Gaussian", gaussian
    yield "Gaussian, 2% in a far clump", gaussian + 60 * (random.random((n, 1)) < 0.02)
    yield "three clusters", clusters(n, d, seed=seed, n_clusters=3)
    yield "uniform box", random.random((n, d))
    yield "log-normal", random.lognormal(size=(n, d))


def trimming_time() -> None:
    header("1,000,000 × 3, coverage 0.95", "plain fit, s", "trimmed, s", "ratio (target 30)")
    for name, points in dirty_clouds(10**6, 3):
        row(name, *_times(points))


def _times(points: Floats) -> tuple[str, ...]:
    plain, trimmed = side_by_side(lambda: mvee(points), lambda: mvee_trimmed(points))
    return f"{plain:.3f}", f"{trimmed:.2f}", against(trimmed / plain, 30)


def volume_ratio(points: Floats, coverage: float = 0.95) -> float:
    rival = MinCovDet(random_state=0).fit(points)
    square = np.quantile(rival.dist_, coverage, method="inverted_cdf")
    theirs = Ellipsoid(rival.location_, np.linalg.cholesky(rival.precision_ / square).T)
    return float(np.exp(mvee_trimmed(points, coverage).ellipsoid.log_volume - theirs.log_volume))


def trimming_volume() -> None:
    shapes = [(500, 2), (5000, 10), (100_000, 3)]
    header("volume ÷ `MinCovDet`'s (target 1)", *(f"{n:,} × {d}" for n, d in shapes))
    for cases in zip(*(dirty_clouds(n, d) for n, d in shapes), strict=True):
        row(cases[0][0], *(against(volume_ratio(points), 1, 4) for _, points in cases))


def warm_starts() -> None:
    header("1% of rows appended", "cold, s", "warm, s")
    for n, d in [(10**6, 3), (10**6, 25), (10**5, 100)]:
        row(f"{n:,} × {d}", *_cold_and_warm(clusters(n, d, n_clusters=1)))


def _cold_and_warm(points: Floats) -> list[str]:
    start = mvee(points[: len(points) * 99 // 100])
    times = side_by_side(lambda: mvee(points), lambda: mvee(points, start=start))
    return [f"{each:.3f}" for each in times]


if __name__ == "__main__":
    run_tables(__doc__, trimming_time, trimming_volume, warm_starts)
