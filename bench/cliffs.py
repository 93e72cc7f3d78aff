"""Families of clouds that are hard for a solver, each beside a Gaussian cloud of the same shape.

A new cliff shows as a large ratio, or as a status other than converged.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from bench.timing import against, header, peak_megabytes, row, run_tables, side_by_side
from mvee_gpu import ConvergenceWarning, Ellipsoid, mvee, mvee_balls, mvee_ellipsoids, mvee_groups
from mvee_gpu.runtime.array_types import Floats, Reals

Random = np.random.Generator
SHAPES = [(100_000, 3), (20_000, 10), (10_000, 20), (6000, 30), (5000, 40), (5000, 64)]


def unit_vectors(random: Random, n: int, d: int) -> Floats:
    points = random.standard_normal((n, d))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def embeddings(random: Random, n: int, d: int) -> Reals:
    """Unit vectors with a common direction and a decaying spectrum, as text models give."""
    points = (random.standard_normal((n, d)) + 0.5) / np.sqrt(np.arange(1, d + 1))
    return (points / np.linalg.norm(points, axis=1, keepdims=True)).astype(np.float32)


def shell(thickness: float, random: Random, n: int, d: int) -> Floats:
    return unit_vectors(random, n, d) * (1 - thickness * random.random((n, 1)))


def curve(random: Random, n: int, d: int) -> Floats:
    angles = random.uniform(0, 2 * np.pi, (n, 1)) * (1 + np.arange(d) // 2)
    return np.cos(angles - np.arange(d) % 2 * np.pi / 2)


def plane_as_text(random: Random, n: int, d: int) -> Floats:
    return (random.standard_normal((n, d - 1)) @ random.standard_normal((d - 1, d)) + 20).round(11)


FAMILIES: dict[str, Callable[[Random, int, int], Reals]] = {
    "unit vectors": unit_vectors,
    "float32 sphere": lambda random, n, d: unit_vectors(random, n, d).astype(np.float32),
    "embeddings": embeddings,
    "shell, 1e-4 thick": partial(shell, 1e-4),
    "shell, 1e-2 thick": partial(shell, 1e-2),
    "0/1 features": lambda random, n, d: random.integers(0, 2, (n, d)),
    "sparse 0/1 features": lambda random, n, d: random.random((n, d)) < 0.1,
    "±1 features": lambda random, n, d: random.choice([-1.0, 1.0], (n, d)),
    "trigonometric curve": curve,
    "uniform box": lambda random, n, d: random.random((n, d)),
    "Cauchy": lambda random, n, d: random.standard_cauchy((n, d)),
    "plane as text": plane_as_text,
}


def compare(points: Reals, target: float, **options: float) -> str:
    gaussian = np.random.default_rng(0).standard_normal(points.shape)
    result = mvee(points, **options)
    usual, ours = side_by_side(
        partial(mvee, gaussian, **options),
        partial(mvee, points, **options),
        repeats=5 if result.stats.seconds < 0.3 else 1,
    )
    return against(ours / usual, target) + ("" if result.converged else f", {result.status}")


def families() -> None:
    header("time ÷ a Gaussian's (target 10)", *(f"{n:,} × {d}" for n, d in SHAPES))
    for name, make in FAMILIES.items():
        clouds = (make(np.random.default_rng(d), n, d) for n, d in SHAPES)
        row(name, *(compare(points, 10, max_seconds=10) for points in clouds))


def groups() -> None:
    header("1,000 groups, time ÷ Gaussian groups' (target 10)", "200 × 2", "500 × 3", "500 × 8")
    for name in ("unit vectors", "float32 sphere", "shell, 1e-4 thick", "shell, 1e-2 thick"):
        row(name, *(_groups(name, n, d) for n, d in [(200, 2), (500, 3), (500, 8)]))


def _groups(name: str, n: int, d: int) -> str:
    random, labels = np.random.default_rng(d), np.arange(1000 * n) // n
    clouds = random.standard_normal((len(labels), d)), FAMILIES[name](random, len(labels), d)
    usual, ours = side_by_side(*(partial(mvee_groups, x, labels) for x in clouds), repeats=3)
    return against(ours / usual, 10)


def embedding_sizes() -> None:
    header("float32 unit vectors", "eps", "Gaussian, s", "fit, s", "ratio", "gap", "support", "MB")
    for n, d, eps in [
        (5000, 64, 1e-6),
        *((20_000, d, e) for d in (128, 384) for e in (1e-4, 1e-6)),
    ]:
        row(f"{n:,} × {d}", f"{eps:.0e}", *_embedding(n, d, eps))


def _embedding(n: int, d: int, eps: float) -> list[str]:
    random = np.random.default_rng(0)
    points = unit_vectors(random, n, d).astype(np.float32)
    usual = mvee(random.standard_normal((n, d)).astype(np.float32), eps=eps).stats.seconds
    fits = []
    megabytes = peak_megabytes(lambda: fits.append(mvee(points, eps=eps, max_seconds=60)))
    seconds, gap, support = fits[0].stats.seconds, fits[0].gap, len(fits[0].support)
    ratio = against(seconds / usual, 20 if (d, eps) == (128, 1e-4) else np.inf)
    return [
        f"{usual:.2f}",
        f"{seconds:.2f}",
        ratio,
        f"{gap:.1e}",
        f"{support:,}",
        f"{megabytes:.0f}",
    ]


def shells() -> None:
    """Sweep the thickness, since a cliff can lie between any two."""
    shapes = (20_000, 8), (10_000, 16), (5000, 30), (20_000, 50), (10_000, 64)
    header("time ÷ a Gaussian's (30)", *(f"{n:,} × {d}" for n, d in shapes))
    for power in range(2, 10):
        clouds = (shell(10.0**-power, np.random.default_rng(0), *each) for each in shapes)
        row(f"1e-{power} thick", *(compare(each, 30) for each in clouds))
    for decimals in range(3, 9):
        clouds = (unit_vectors(np.random.default_rng(0), *each).round(decimals) for each in shapes)
        row(f"{decimals} decimals", *(compare(each, 30) for each in clouds))


def solids() -> None:
    random, counts = np.random.default_rng(0), (2, 5, 30, 200)
    header("seconds (2)", *(f"{count} shapes" for count in counts))
    for d in 10, 20, 30:
        balls, eggs = [], []
        for count in counts:
            centers = random.standard_normal((count, d)) * 2 / d**0.5
            radii, turns = random.uniform(0.5, 2, (count, d)), random.standard_normal((count, d, d))
            shapes = list(map(Ellipsoid.from_axes, centers, radii, np.linalg.qr(turns).Q))
            balls.append(against(mvee_balls(centers, radii[:, 0]).stats.seconds, 2, 2))
            eggs.append(against(mvee_ellipsoids(shapes).stats.seconds, 2, 2))
        row(f"balls in {d}-D", *balls)
        row(f"ellipsoids in {d}-D", *eggs)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    run_tables(__doc__, families, groups, embedding_sizes, shells, solids)
