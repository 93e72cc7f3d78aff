"""Every job, with every option, on awkward clouds: a checked answer, or a refusal of our own.

`CASES=3000 pytest tests/test_every_job.py` runs it long.
"""

import math
import os
import traceback
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import mvee_gpu
from mvee_gpu import compiled
from mvee_gpu.runtime.sizes import SIZES
from tests import checker
from tests.clouds import on_sphere, rotation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def cloud(random, n, d):
    """Cross a shape with a thickness, a size, a place, repeats and a rounding."""
    k = pick(random, d, d, max(d - 1, 1), random.integers(1, d + 1))
    turns = 2 * np.pi * np.arange(n) / n
    points = pick(
        random,
        lambda: random.standard_normal((n, k)),
        lambda: random.random((n, k)),
        lambda: on_sphere(random, n, k) * (1 + pick(random, 0, 1e-5) * random.random((n, 1))),
        lambda: random.integers(0, pick(random, 2, 5), (n, k)).astype(float),
        lambda: np.cos(turns[:, None] + np.pi / 2 * np.arange(k)),
        lambda: np.zeros((n, k)),
    )()
    thickness = pick(random, 0, 0, 10 ** random.uniform(-14, -3))
    points = np.hstack([points, thickness * random.standard_normal((n, d - k))])
    points = points @ pick(random, np.eye(d), rotation(random, d))
    points[random.random(n) < pick(random, 0, 0, 0, 0.5, 0.8)] = points[0]
    points += pick(random, 0, 0, 3, 5e6, 1e10) * random.random(d)
    points = pick(random, points, points, points.round(random.integers(1, 14)), np.float32(points))
    size = pick(random, 1, 1, 1, 2.0**-440, 1e160, 1e140) if points.dtype == float else 1
    return points * size, size


def holds(points, fit, options):
    eps = options.get("eps", 1e-6) if fit.converged else None
    if radius := options.get("min_radius"):
        checker.prove_floored(points, fit, radius, eps=eps)
    else:
        extent = np.abs(points - points[0] * (not fit.centered)).max()
        settings = {"centered": fit.centered, "sparse": False, "thickness": 2e-5 * extent}
        checker.prove(points, fit, eps=eps, **settings)


def source(random, points):
    return pick(random, points, points, np.array_split(points, 3))


def plain(random, points, options):
    more = pick(random, {}, {}, {"strategy": "farthest"}, {"history": True}, {"max_iterations": 3})
    more = {} if "min_radius" in options and "strategy" in more else more
    given = points if "strategy" in more else source(random, points)
    holds(points, mvee_gpu.mvee(given, **options, **more), options)


def batch(random, points, options):
    sets = points[: len(points) // 2 * 2].reshape(2, -1, points.shape[1])
    fits = mvee_gpu.mvee_batch(sets, **options)
    assert fits.contains(sets).all()
    for each, fit in zip(sets, fits, strict=True):
        holds(each, fit, options)


def groups(random, points, options):
    labels = random.integers(0, 3, len(points))
    for label, fit in mvee_gpu.mvee_groups(source(random, points), labels, **options).items():
        rows = np.flatnonzero(labels == label)
        holds(
            points[rows],
            type(fit)(**vars(fit) | {"support": rows.searchsorted(fit.support)}),
            options,
        )


def trimmed(random, points, options):
    options.pop("min_radius", None)
    options |= pick(random, {}, {}, {}, {"max_iterations": 3}, {"max_seconds": 1e-3})
    coverage = pick(random, 0.5, 0.8, 0.95)
    fit = mvee_gpu.mvee_trimmed(source(random, points), coverage, **options)
    distances, count = fit.ellipsoid.distance(points), math.ceil(coverage * len(points) - 1e-9)
    assert np.array_equal(fit.outliers, np.flatnonzero(distances > 1))
    assert fit.n_points >= count
    if fit.ellipsoid.rank:  # else they are copies of one point
        surface = 1 - 2e-6 - 6 * fit.ellipsoid._frame.noise
        assert fit.n_points == count or (distances < surface).sum() < count
        assert (
            checker.dual_gap(fit.ellipsoid, points[fit.support], fit.weights, fit.centered)
            <= fit.gap
        )


def cover(random, points, options):
    options.pop("min_radius", None)
    found = mvee_gpu.mvee_cover(points[:200], pick(random, None, 3), **options)
    assert found.contains(points[:200]).all()


def solid(random, points, options):
    corners = random.standard_normal((12, 3))
    hull, sizes = ConvexHull(corners), np.abs(points).max() or 1
    far = pick(random, 0.5, 5, 1e4, 1e10) * np.ones(3)
    vertices = np.vstack([corners, corners + far]) * pick(random, 1, [1, 1, 1e-6]) * sizes
    faces = np.vstack([hull.simplices, hull.simplices + 12])
    found = mvee_gpu.mvee_cover(vertices, 2, faces=faces, solid=True)
    assert found.contains(vertices[faces].mean(axis=1)).all()


def balls(random, points, options):
    options.pop("min_radius", None)
    radius = float(np.abs(points - points[0]).max()) * pick(random, 0, 1e-9, 0.1)
    assert mvee_gpu.mvee_balls(points[:50], radius, **options).ellipsoid.contains(points[:50]).all()


def design(random, points, options):
    runs = 2 * points.shape[1]
    assert mvee_gpu.exact_design(points[:60], runs).counts.sum() == runs


def labels(random, points, options):
    image = (random.random((6, 7, 5)) < pick(random, 0.02, 0.5)) * random.integers(1, 9, (6, 7, 5))
    spacing = np.abs(points).max() + 1e-3
    for label, fit in mvee_gpu.mvee_labels(image, spacing=spacing, **options).items():
        assert fit.ellipsoid.contains(np.argwhere(image == label) * spacing).all()


JOBS = [plain] * 8 + [batch, groups] * 3 + [trimmed] * 5 + [cover, solid, balls, design, labels]


@pytest.mark.parametrize("seed", range(int(os.environ.get("CASES", "240"))))
def test_an_answer_or_a_clear_refusal(seed, monkeypatch, scaled_down):
    random, job = np.random.default_rng(seed), JOBS[seed % len(JOBS)]
    monkeypatch.setenv("MVEE_GPU_KERNELS", pick(random, "numpy", *compiled.available()[-1:] * 2))
    monkeypatch.setattr(SIZES, "band_values", 20_000)
    d = pick(random, 1, 2, 3, 3, 3, 4, 6, 12)
    points, size = cloud(random, pick(random, 2, 6, 36, 36, 400, 3000, 15_000), d)
    options = {"centered": pick(random, False, False, True)} | pick(random, {}, {}, {"eps": 1e-3})
    options |= pick(random, {}, {"min_radius": size * 10 ** pick(random, -14, -6, -3, -1, -1, 0.5)})
    try:
        job(random, points, options)
    except ValueError as error:
        raised = traceback.extract_tb(error.__traceback__)[-1]
        if isinstance(error, np.linalg.LinAlgError) or not raised.line.startswith("raise"):
            raise
        is_ours = Path(raised.filename).is_relative_to(Path(mvee_gpu.__file__).parent)
        may_refuse = job in (design, solid, labels) or "min_radius must be" in str(error)
        if not (is_ours and may_refuse):
            raise
