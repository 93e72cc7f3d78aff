"""Known answers on inputs that are flat, tiny, far off or full of copies."""

import math

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import mvee_gpu
from tests import checker
from tests.clouds import on_sphere, rotation

CUBE = np.indices((2, 2, 2)).reshape(3, -1).T.astype(float)


@pytest.mark.parametrize("corners", [12, 36, 500])
def test_a_ring_gets_the_least_radius_as_its_thickness(corners, kernels):
    ring = np.sin(np.linspace(0, 2 * np.pi, corners + 1)[1:, None] + [0, np.pi / 2, 0]) * [1, 1, 0]
    fit = mvee_gpu.mvee(ring, min_radius=0.1)
    checker.prove_floored(ring, fit, 0.1)
    np.testing.assert_allclose(fit.ellipsoid.radii, [1, 1, 0.1], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::mvee_gpu.ConvergenceWarning")
@pytest.mark.parametrize("radius", [1e-15, 1e-10, 1e-6])
@pytest.mark.parametrize("shape", [(4, 9), (25, 80)])
def test_no_radius_is_below_a_tiny_least_one(shape, radius):
    points = np.random.default_rng(0).random(shape)
    ellipsoid = mvee_gpu.mvee(points, min_radius=radius).ellipsoid
    assert ellipsoid.radii.min() >= radius
    assert ellipsoid.contains(points).all()


def test_a_centred_stream_of_zeros_is_a_point():
    assert mvee_gpu.mvee(lambda: [np.zeros((5, 3))], centered=True).ellipsoid.rank == 0


def assert_count(points, fit, coverage):
    count, distances = math.ceil(coverage * len(points) - 1e-9), fit.ellipsoid.distance(points)
    assert (distances < 1 - 1e-5).sum() <= count <= fit.n_points == (distances <= 1).sum()
    support = points[fit.support]
    assert checker.dual_gap(fit.ellipsoid, support, fit.weights, fit.centered) <= fit.gap


@pytest.mark.filterwarnings("ignore::mvee_gpu.ConvergenceWarning")
@pytest.mark.parametrize("size", [3000, 40_000])
@pytest.mark.parametrize("case", ["digits", "shell", "centred", "steps", "seconds"])
def test_a_trim_keeps_its_count(case, size, scaled_down):
    random = np.random.default_rng(4)
    normal = random.standard_normal((size, 3))
    points, options = {
        "digits": ((normal * [1, 2, 0] @ rotation(random, 3)).round(10), {}),
        "shell": (on_sphere(random, size, 3) * (1 + 1e-5 * normal[:, :1]), {"eps": 1e-3}),
        "centred": (normal + 1e7, {"centered": True}),
        "steps": (normal, {"max_iterations": 2}),
        "seconds": (normal, {"max_seconds": 1e-4}),
    }[case]
    assert_count(points, mvee_gpu.mvee_trimmed(points, 0.9, **options), 0.9)


@pytest.mark.parametrize("blocks", [False, True])
def test_copies_on_the_surface_excuse_no_other_rows(blocks, scaled_down):
    points = np.random.default_rng(5).standard_normal((50_000, 4))
    points[np.random.default_rng(6).permutation(50_000)[:39_900]] = [1, -1, 0.5, 0]
    fit = mvee_gpu.mvee_trimmed(np.array_split(points, 7) if blocks else points, 0.8)
    assert fit.n_points == 40_000


def test_a_stream_that_changes_its_width_is_told_so(scaled_down):
    widths, random = iter([2, 3, 3]), np.random.default_rng(0)
    with pytest.raises(ValueError, match="a block with 3 columns, and others have 2"):
        mvee_gpu.mvee_trimmed(lambda: [random.random((50_000, next(widths)))], 0.9)


@pytest.mark.parametrize("each", [200, 3000])
def test_a_cover_parts_tiny_modes_beside_a_large_one(each):
    sizes = np.array([1e-2, 1e-8, 1e-5, 1e-9])[:, None, None]
    modes = np.random.default_rng(0).random((4, each, 3)) * sizes + np.eye(4, 3)[:, None]
    cover = mvee_gpu.mvee_cover(modes.reshape(-1, 3))
    assert len(cover) == 4
    owners = cover.assignment.reshape(4, each)
    assert (owners == np.median(owners, axis=1)[:, None]).mean() > 0.99


def test_solids_at_extreme_coordinates():
    faces = np.vstack([ConvexHull(CUBE).simplices + first for first in (0, 8)])
    cross = np.vstack([CUBE * [3, 1, 1], CUBE * [1, 1, 2]]) * 1e200
    assert mvee_gpu.mvee_cover(cross, 2, faces=faces, solid=True).contains(cross).all()
    with pytest.raises(ValueError, match="cover each by itself"):
        mvee_gpu.mvee_cover(np.vstack([CUBE, CUBE + 1e9]), 2, faces=faces, solid=True)
