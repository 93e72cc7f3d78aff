"""Trimming beside a plain fit, MinCovDet and R's cov.mve; exact designs; and warm starts.

cov.mve is timed if R is installed, and needs its package MASS.
"""

import shutil
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain, product

import numpy as np
from sklearn.covariance import MinCovDet

from bench.peers import run_r
from bench.timing import against, header, row, run_tables, seconds, side_by_side
from mvee_gpu import Ellipsoid, exact_design, mvee, mvee_trimmed
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.array_types import Floats
from tests.applications.test_trimming import HARD, hard_to_count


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


def _holding(points: Floats, center: Floats, covariance: Floats, count: int) -> float:
    """Return the log volume at which an estimate's ellipsoid holds `count` points."""
    shape = Ellipsoid(center, np.linalg.inv(np.linalg.cholesky(covariance)))
    return shape.scaled(np.sort(shape.distance(points))[count - 1]).log_volume


def with_min_cov_det(points: Floats, count: int) -> tuple[float, float]:
    """Return the lesser log volume of its raw and its reweighted estimate, and its time."""
    rival = MinCovDet(random_state=0, support_fraction=count / len(points))
    elapsed = seconds(lambda: rival.fit(points))
    both = (rival.raw_location_, rival.raw_covariance_), (rival.location_, rival.covariance_)
    return min(_holding(points, *each, count) for each in both), elapsed


def with_cov_mve(points: Floats, count: int) -> tuple[float, float]:
    """Return the lesser log volume of its estimate and of the MVEE of its points, and its time."""
    d = points.shape[1]
    fit = run_r(
        points,
        f"set.seed(0); library(MASS); t <- system.time(e <- cov.mve(x, quantile.used={count}));"
        "fit <- c(t[['elapsed']], e$center, e$cov, e$best)",
    )
    center, covariance, best = np.split(fit[1:], [d, d + d * d])
    subset = mvee(points[best.astype(int) - 1]).ellipsoid
    volumes = _holding(points, center, covariance.reshape(d, d), count), subset.log_volume
    return min(volumes), fit[0]


def trimming_rivals() -> None:
    rivals = {"`MinCovDet`": with_min_cov_det}
    rivals |= {"`cov.mve`": with_cov_mve} if shutil.which("Rscript") else {}
    measures = "volume ÷ that of {} (target 1)", "times faster (target 5)"
    header("worst of five clouds", "ms", *(each.format(n) for n in rivals for each in measures))
    shapes = [(1000, 2), (1000, 3), (1000, 10), (1000, 30), (10_000, 5), (100_000, 3)]
    for (n, d), coverage in product(shapes, (0.95, 0.55)):
        figures = []
        for _, points in dirty_clouds(n, d):
            fit = mvee_trimmed(points, coverage)
            (ours,) = side_by_side(partial(mvee_trimmed, points, coverage), repeats=3)
            theirs = [rival(points, round(coverage * n)) for rival in rivals.values()]
            ratios = [(np.exp(fit.ellipsoid.log_volume - v), ours / t) for v, t in theirs]
            figures.append([1e3 * ours, *np.ravel(ratios)])
        milliseconds, *worst = np.max(figures, axis=0)
        cells = [
            (against(volume, 1, 3), f"{1 / share:.1f}" + " (missed)" * bool(5 * share > 1))
            for volume, share in zip(worst[::2], worst[1::2], strict=True)
        ]
        row(f"{n:,} × {d}, coverage {coverage}", f"{milliseconds:.0f}", *chain(*cells))


def exact_designs() -> None:
    def two_level(factors: int) -> Floats:
        return np.array([(1, *each) for each in product((-1.0, 1.0), repeat=factors)])

    header("candidates", "runs", "seconds", "efficiency", "determinant ÷ the largest known")
    gaussian = np.random.default_rng(0).standard_normal((100_000, 20))
    for name, model, runs, largest in [
        ("2⁸ factorial", two_level(8), 9, 14336),
        ("2⁹ factorial", two_level(9), 10, 73728),
        ("2¹⁰ factorial", two_level(10), 11, 327680),
        ("2¹¹ factorial", two_level(11), 12, 2985984),
        ("100,000 × 20, Gaussian", gaussian, 30, None),
    ]:
        start, design = time.perf_counter(), exact_design(model, runs)
        elapsed, root = time.perf_counter() - start, np.linalg.det(runs * design.information) ** 0.5
        share = f"{root / largest:.3f}" if largest else ""
        row(name, runs, f"{elapsed:.2f}", f"{design.efficiency:.4f}", share)


def trimming_cliffs() -> None:
    shapes = (20_000, 2), (100_000, 3), (1_000_000, 3), (1_100_000, 3), (20_000, 10)
    header("times a Gaussian's (at most 10)", *(f"{n:,} × {d}" for n, d in shapes))
    for kind in "unit vectors", *HARD:
        row(kind, *(against(_beside_a_gaussian(kind, n, d), 10) for n, d in shapes))


def _beside_a_gaussian(kind: str, n: int, d: int) -> float:
    points, h = hard_to_count(kind, n, d)
    plain = np.random.default_rng(0).standard_normal((n, d))
    if kind == "unit vectors":
        points = (points / np.linalg.norm(points, axis=1)[:, None]).astype(np.float32)
    works = (partial(mvee_trimmed, each, h / n) for each in (plain, points))
    usual, hard = side_by_side(*works, repeats=3)
    return hard / usual


def warm_starts() -> None:
    header("1% of rows appended", "cold, s", "warm, s")
    for n, d in [(10**6, 3), (10**6, 25), (10**5, 100)]:
        row(f"{n:,} × {d}", *_cold_and_warm(clusters(n, d, n_clusters=1)))


def _cold_and_warm(points: Floats) -> list[str]:
    start = mvee(points[: len(points) * 99 // 100])
    times = side_by_side(lambda: mvee(points), lambda: mvee(points, start=start))
    return [f"{each:.3f}" for each in times]


if __name__ == "__main__":
    run_tables(__doc__, trimming_time, trimming_rivals, trimming_cliffs, exact_designs, warm_starts)
