"""Making ellipsoids, mapping them, and measuring from their surfaces."""

import math
import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
from scipy.special import ellipe

from mvee_gpu import Ellipsoid, mvee


def rotation(random, d):
    return np.linalg.qr(random.normal(size=(d, d))).Q


def surface_points(shape, random, count):
    v = random.normal(size=(count, shape.dimension))
    return shape.center + (v / np.linalg.norm(v, axis=1)[:, None] * shape.radii) @ shape.axes.T


def test_the_three_forms_agree(random):
    axes = rotation(random, 3)
    shape = Ellipsoid.from_axes([1, 2, 3], [1, 3, 2], axes)
    assert shape.radii == pytest.approx([3, 2, 1])
    assert abs(shape.axes[:, 0] @ axes[:, 1]) == pytest.approx(1)
    assert shape.volume == pytest.approx(8 * math.pi)
    assert Ellipsoid.from_matrix(shape.center, shape.matrix).matrix == pytest.approx(shape.matrix)
    assert Ellipsoid.from_matrix([0, 0], np.diag([1e-24, 1e24])).radii == pytest.approx(
        [1e12, 1e-12], rel=1e-12, abs=0
    )


def test_zero_radii_make_it_flat(random):
    disc = Ellipsoid.from_axes([5e6, 1, 2], [2, 0, 1], rotation(random, 3))
    assert (disc.rank, disc.volume) == (2, 0)
    assert disc.contains(disc.sample(1000, seed=0)).all()
    assert not disc.contains(disc.center + 1e-6 * disc.axes[:, 2])
    assert pickle.loads(pickle.dumps(disc)) == disc
    assert Ellipsoid.from_axes([1, 2], 0).contains([[1, 2], [1, 2.001]]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Ellipsoid.from_axes([0, 0], [1, -1]), "not negative"),
        (lambda: Ellipsoid.from_axes([0, 0], [1, np.nan]), "finite"),
        (lambda: Ellipsoid.from_axes([0, 0], [1, 2, 3]), "shape"),
        (lambda: Ellipsoid.from_axes([0, 0], [1, 2], [[1, 1], [0, 1]]), "perpendicular"),
        (lambda: Ellipsoid.from_matrix([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: Ellipsoid.from_matrix([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: Ellipsoid.from_axes([0, 0], 1).transformed(np.eye(3)), r"\(k, 2\)"),
        (lambda: Ellipsoid.from_axes([0, 0], 1).transformed(np.eye(2), [1, 2, 3]), "b must"),
        (lambda: Ellipsoid.from_axes([0, 0], 1).transformed([[np.nan, 0]]), "finite"),
        (lambda: Ellipsoid.from_axes([0] * 4, 1).mesh(), "3-D"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize("rank", [0, 1, 2, 4])
@pytest.mark.parametrize("k", [1, 2, 4, 6])
def test_an_image_has_the_mapped_support_function(random, k, rank):
    shape = Ellipsoid.from_axes(random.normal(size=4), np.arange(4) < rank, rotation(random, 4))
    A, b = random.normal(size=(k, 4)), random.normal(size=k)
    image, spread = shape.transformed(A, b), A @ (shape.axes * shape.radii)
    assert image.rank == min(k, rank)
    assert image.center == pytest.approx(A @ shape.center + b)
    semiaxes = image.axes * image.radii
    assert semiaxes @ semiaxes.T == pytest.approx(spread @ spread.T, abs=1e-9)
    assert image.contains(shape.sample(200, seed=0) @ A.T + b).all()


def test_an_image_keeps_columns_of_any_scale():
    image = Ellipsoid.from_axes([0, 0, 0], [1e12, 1, 1e-12]).transformed(np.eye(3)[[0, 2]])
    assert image.radii == pytest.approx([1e12, 1e-12], rel=1e-12, abs=0)


def test_known_distances(kernels):
    shape = Ellipsoid.from_axes([0, 0, 0], [1, 2, 3])
    points = [[2, 0, 0], [0, 1, 0], [0, 0, 0], [0, 0, 5], [0, 0, 2.9], [0, 2, 0]]
    expected = [1, -math.sqrt(2 / 3), -1, 2, -0.1, 0]
    assert shape.signed_distance(points) == pytest.approx(expected, abs=1e-12)
    assert shape.signed_distance(points[0]) == pytest.approx(1)
    assert shape.closest_point(points[0]) == pytest.approx([1, 0, 0])
    assert Ellipsoid.from_axes([0, 0], 2).signed_distance([0, 0]) == -2
    assert Ellipsoid.from_axes([1], 2).signed_distance([[4], [0.5]]).tolist() == [1, -1.5]


@pytest.mark.parametrize(
    "radii", [[3, 1], [3, 2, 1], [2, 2, 1], [2, 1, 1], [1, 1, 1], [1, 1e-3, 1e-7], [5, 4, 3, 2, 1]]
)
def test_no_point_of_the_surface_is_closer(kernels, random, radii):
    d = len(radii)
    shape = Ellipsoid.from_axes(random.normal(size=d), radii, rotation(random, d))
    along = random.normal(size=(300, d)) * radii * 10 ** random.uniform(-2, 1, (300, 1))
    along *= random.choice([0, 1e-9, 1, 1], along.shape)  # on and beside the axes
    points = shape.center + along @ shape.axes.T
    nearest, signed = shape.closest_point(points), shape.signed_distance(points)
    assert shape.distance(nearest) == pytest.approx(1, abs=1e-7)
    assert np.abs(signed) == pytest.approx(np.linalg.norm(points - nearest, axis=1), abs=1e-12)
    assert ((signed > 0) == ~shape.contains(points)).all()
    others = surface_points(shape, random, 3000)
    sampled = np.linalg.norm(points[:, None] - others, axis=2).min(axis=1)
    assert (np.abs(signed) <= sampled + 1e-12).all()


def test_distances_along_normals_are_exact(kernels, random):
    shape = Ellipsoid.from_axes([4e6, 5e5, 100], [30, 2, 0.5], rotation(random, 3))
    feet = surface_points(shape, random, 500)
    normals = (feet - shape.center) @ shape.matrix
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    steps = 10 ** random.uniform(-5, 3, 500)
    assert shape.signed_distance(feet + steps[:, None] * normals) == pytest.approx(steps, abs=1e-7)


def test_distances_from_flat_ellipsoids(kernels):
    disc = Ellipsoid.from_axes([0, 0, 0], [2, 1, 0])
    points = [[0.5, 0.2, 3], [5, 0, 4], [0.5, 0.2, 0], [3, 0, 0]]
    assert disc.signed_distance(points) == pytest.approx([3, 5, 0, 1])
    assert disc.closest_point(points[0]) == pytest.approx([0.5, 0.2, 0])
    assert Ellipsoid.from_axes([1, 1], 0).signed_distance([4, 5]) == pytest.approx(5)


@pytest.mark.parametrize("scale", [1e-140, 1e140])
def test_distances_at_any_scale(kernels, scale):
    shape = Ellipsoid.from_axes([0, 0], [2 * scale, scale])
    assert shape.signed_distance([[5 * scale, 0], [0, 0]]) / scale == pytest.approx([3, -1])


def test_queries_take_what_contains_takes(random):
    frame = pd.DataFrame(random.normal(size=(50, 2)) * [1, 9], columns=["a", "b"])
    shape, points = mvee(frame).ellipsoid, frame.to_numpy()
    signed = shape.signed_distance(points)
    assert np.array_equal(shape.signed_distance(frame[["b", "a"]]), signed)
    lazy = shape.closest_point(dask.array.from_array(points, chunks=(20, 2)))
    assert lazy.compute() == pytest.approx(shape.closest_point(points))
    assert np.isnan(shape.signed_distance([np.nan, 0]))
    assert np.isnan(shape.closest_point([np.nan, 0])).all()
    assert shape.signed_distance([np.inf, 0]) == np.inf
    assert shape.closest_point(np.empty((0, 2))).shape == (0, 2)


@pytest.mark.parametrize(
    ("radii", "area"),
    [
        ([2], 2),
        ([3, 1], 12 * ellipe(8 / 9)),
        ([3, 0], 12),
        ([0, 0], 0),
        ([2, 2, 2], 16 * math.pi),
        ([2, 2, 1], 8 * math.pi + 4 * math.pi / math.sqrt(3) * math.atanh(math.sqrt(3) / 2)),
        ([3, 2, 0], 12 * math.pi),
        ([3, 0, 0], 0),
        ([2] * 4, 16 * math.pi**2),
        ([2, 3, 1, 0], 16 * math.pi),
        ([1] * 10, math.pi**5 / 12),
    ],
)
def test_surface_areas(radii, area):
    shape = Ellipsoid.from_axes(np.zeros(len(radii)), radii)
    assert shape.surface_area == pytest.approx(area, rel=1e-12)


def test_the_mesh_is_closed_and_faces_outwards(random):
    shape = Ellipsoid.from_axes([1, 2, 3], [3, 2, 1], rotation(random, 3))
    vertices, faces = shape.mesh(enclosing=False)
    corners = vertices[faces] - shape.center
    sides = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    assert shape.distance(vertices) == pytest.approx(1)
    assert np.linalg.det(corners).sum() / 6 == pytest.approx(shape.volume, rel=3e-3)
    assert np.linalg.norm(sides, axis=1).sum() / 2 == pytest.approx(shape.surface_area, rel=3e-3)
