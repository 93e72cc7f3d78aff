"""Queries on an ellipsoid beside NumPy's own yardsticks, and the fits of shapes beside cvxpy."""

import statistics
from collections.abc import Callable
from functools import partial

import cvxpy
import numpy as np

from bench.speed import SEEDS, pca
from bench.timing import against, header, row, run_tables, side_by_side
from mvee_gpu import Ellipsoid, inscribed_ellipsoid, mvee, mvee_balls, mvee_ellipsoids
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.array_types import Floats


def around_with_cvxpy(shapes: list[Ellipsoid]) -> float:
    """Return the least log det of the radii, by the S-lemma as in Boyd and Vandenberghe's 8.4.1."""
    d = shapes[0].dimension
    stretch, shift = cvxpy.Variable((d, d), PSD=True), cvxpy.Variable((d, 1))
    constraints = []
    for shape, t in zip(shapes, cvxpy.Variable(len(shapes)), strict=True):
        mapped = stretch @ (shape.axes * shape.radii)
        offset = stretch @ shape.center[:, None] + shift
        corner = cvxpy.reshape(1 - t, (1, 1), order="C")
        rows = [
            [np.eye(d), mapped, offset],
            [mapped.T, t * np.eye(d), np.zeros((d, 1))],
            [offset.T, np.zeros((1, d)), corner],
        ]
        constraints.append(cvxpy.bmat(rows) >> 0)
    return -cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(stretch)), constraints).solve("CLARABEL")


def inside_with_cvxpy(A: Floats, b: Floats) -> float:
    """Return the greatest log det of the radii."""
    stretch, center = cvxpy.Variable((A.shape[1],) * 2, PSD=True), cvxpy.Variable(A.shape[1])
    inside = cvxpy.norm(A @ stretch, axis=1) + A @ center <= b
    return cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(stretch)), [inside]).solve("CLARABEL")


def random_ellipsoids(random: np.random.Generator, count: int, d: int) -> list[Ellipsoid]:
    centers, turns = (
        clusters(count, d, seed=int(random.integers(99))),
        random.normal(size=(count, d, d)),
    )
    return [
        Ellipsoid.from_axes(center, random.uniform(0.1, 1, d), np.linalg.qr(turn).Q)
        for center, turn in zip(centers, turns, strict=True)
    ]


def random_polytope(random: np.random.Generator, count: int, d: int) -> tuple[Floats, Floats]:
    """Planes near a sphere, then sheared and moved off the origin."""
    A = random.normal(size=(count, d))
    b = np.linalg.norm(A, axis=1) * random.uniform(1, 1.5, count)
    A = A @ random.normal(size=(d, d))
    return A, b + A @ random.normal(0, 10, d)


Work = Callable[[], object]


def _ratio(make: Callable[[int], tuple[Work, Work]], repeats: int) -> tuple[float, float]:
    """Return the median over the seeds of our time over the baseline's, and of our time."""
    runs = [side_by_side(*make(seed), repeats=repeats) for seed in SEEDS]
    return statistics.median(ours / base for base, ours in runs), statistics.median(
        t for _, t in runs
    )


def queries() -> None:
    def many(work: Callable[[Floats, Ellipsoid], Work], seed: int) -> tuple[Work, Work]:
        points = clusters(10**6, 3, seed=seed)
        return partial(np.cov, points.T), work(points, mvee(points).ellipsoid.scaled(0.5))

    def pair(name: str, seed: int) -> tuple[Work, Work]:
        one = mvee(points := clusters(100, 3, seed=seed)).ellipsoid
        other = one.transformed(0.4 * np.eye(3)[::-1], points[0] - 0.4 * one.center[::-1])
        return partial(pca, points), partial(getattr(one, name), other)

    radii = np.random.default_rng(0).uniform(0.1, 1, 10**6)
    header("in 3-D", "yardstick", "target", "ratio", "ms")
    for name, target, work in [
        ("`closest_point`", 10, lambda x, shape: partial(shape.closest_point, x)),
        ("`signed_distance`", 10, lambda x, shape: partial(shape.signed_distance, x)),
        ("`mvee_balls`, one radius", 3, lambda x, shape: partial(mvee_balls, x, 0.5)),
        ("`mvee_balls`, a radius each", 3, lambda x, shape: partial(mvee_balls, x, radii)),
    ]:
        ratio, seconds = _ratio(partial(many, work), 5)
        row(
            f"{name}, a million", "`np.cov`", target, against(ratio, target), f"{1e3 * seconds:.0f}"
        )
    for name in ("intersects", "encloses"):
        ratio, seconds = _ratio(partial(pair, name), 501)
        row(f"`{name}`", "a PCA of 100 points", 2, against(ratio, 2), f"{1e3 * seconds:.3f}")


def beside_cvxpy() -> None:
    def balls(seed: int) -> tuple[Work, Work]:
        centers, radii = (
            clusters(200, 3, seed=seed),
            np.random.default_rng(seed).uniform(0.1, 1, 200),
        )
        shapes = list(map(Ellipsoid.from_axes, centers, radii))
        return partial(around_with_cvxpy, shapes), partial(mvee_balls, centers, radii)

    def ellipsoids(seed: int) -> tuple[Work, Work]:
        shapes = random_ellipsoids(np.random.default_rng(seed), 200, 3)
        return partial(around_with_cvxpy, shapes), partial(mvee_ellipsoids, shapes)

    def facets(seed: int) -> tuple[Work, Work]:
        A, b = random_polytope(np.random.default_rng(seed), 200, 3)
        return partial(inside_with_cvxpy, A, b), partial(inscribed_ellipsoid, A, b)

    header("200 in 3-D", "times faster than cvxpy (target 30)", "ms")
    for make, repeats in ((balls, 1), (ellipsoids, 1), (facets, 15)):
        ratio, seconds = _ratio(make, repeats)
        row(
            make.__name__,
            f"{1 / ratio:.0f}" + " (missed)" * (30 * ratio > 1),
            f"{1e3 * seconds:.1f}",
        )


if __name__ == "__main__":
    run_tables(__doc__, queries, beside_cvxpy)
