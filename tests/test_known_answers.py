import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvee_gpu import mvee
from tests.checker import prove

KITE = np.array([[-1, 1], [-1, -1], [1, -1], [2, 2]])


def test_kite():
    result = mvee(KITE)
    prove(KITE, result)
    assert_allclose(result.ellipsoid.center, [0.5, 0.5], atol=1e-7)
    assert_allclose(result.ellipsoid.matrix, np.array([[3, -1], [-1, 3]]) / 9, atol=1e-7)
    assert_allclose(result.weights, np.array([9, 4, 9, 10]) / 32, atol=1e-7)


def test_centred_kite():
    result = mvee(KITE, centered=True)
    prove(KITE, result, centered=True)
    assert_allclose(result.ellipsoid.matrix, np.array([[5, -3], [-3, 5]]) / 16, atol=1e-7)


@pytest.mark.parametrize(("axes", "radii"), [(3, [3, 2, 1]), (2, [2, 1, 0])])
def test_cross(axes, radii):
    arms = np.diag([1.0, 2, 3])[:axes]
    points = np.vstack([arms, -arms])
    result = mvee(points)
    prove(points, result, rank=axes)
    assert_allclose(result.ellipsoid.radii, radii, atol=1e-7)


@pytest.mark.parametrize("d", [1, 2, 5, 30])
def test_simplex_is_centred_on_its_centroid(random, d):
    points = random.standard_normal((d + 1, d))
    result = mvee(points)
    prove(points, result)
    assert_allclose(result.ellipsoid.center, points.mean(axis=0), atol=1e-9)
    assert_allclose(result.weights, 1 / (d + 1))


def test_segment():
    ellipsoid = mvee([(-100, 0), (100, 0)]).ellipsoid
    assert_allclose(ellipsoid.radii, [100, 0])
    assert (ellipsoid.rank, ellipsoid.volume) == (1, 0)


@pytest.mark.parametrize("offset", [0, 1e9, 1e13])
def test_a_cube_is_a_cube_however_far_off(offset):
    points = offset + np.array(list(itertools.product([0.0, 1.0], repeat=3)))
    result = mvee(points)
    prove(points, result, rank=3)
    assert_allclose(result.ellipsoid.radii, np.sqrt(3) / 2, rtol=1e-6)


def test_one_point_is_a_segment_when_centred():
    result = mvee([[3.0, 4.0]], centered=True)
    prove([[3.0, 4.0]], result, centered=True, rank=1)
    assert_allclose(result.ellipsoid.radii, [5, 0])


@pytest.mark.parametrize(("n", "d", "centered"), [(20, 2, False), (40, 4, False), (30, 3, True)])
def test_agrees_with_cvxpy(random, n, d, centered):
    cvxpy = pytest.importorskip("cvxpy")
    points = random.standard_normal((n, d)) + 0.5
    stretch, shift = cvxpy.Variable((d, d), PSD=True), cvxpy.Variable(d)
    inside = [cvxpy.norm(stretch @ x + (0 if centered else shift)) <= 1 for x in points]
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(stretch)), inside)
    problem.solve(solver="CLARABEL")
    radii = mvee(points, centered=centered).ellipsoid.radii
    assert np.log(radii).sum() == pytest.approx(-problem.value, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "rank"),
    [("iris", 4), ("wine", 13), ("breast_cancer", 30), ("diabetes", 10), ("digits", 61)],
)
def test_scikit_learn_tables(name, rank):
    points = getattr(pytest.importorskip("sklearn.datasets"), f"load_{name}")().data
    prove(points, mvee(points), rank=rank)
