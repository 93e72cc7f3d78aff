"""The largest ellipsoid in a polytope."""

import pickle
from itertools import product

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from bench.geometry import inside_with_cvxpy, random_polytope
from mvee_gpu import ConvergenceWarning, inscribed_ellipsoid
from mvee_gpu.datasets import clusters
from tests.checker import exact
from tests.geometry.test_queries import rotation


def solved(rows, right):
    """Solve by elimination in exact rationals."""
    rows = [[*row, value] for row, value in zip(rows, right, strict=True)]
    for k in range(len(rows)):
        rows[k:] = sorted(rows[k:], key=lambda row: row[k] == 0)
        pivot = rows[k] = [value / rows[k][k] for value in rows[k]]
        for row in rows[:k] + rows[k + 1 :]:
            row[:] = [a - row[k] * b for a, b in zip(row, pivot, strict=True)]
    return [row[-1] for row in rows]


def prove_inside(A, b, result):
    """The ellipsoid reaches ‖T⁻ᵀ a‖ along a normal a. Check that exactly for the closest facets."""
    shape, A, b = result.ellipsoid, np.asarray(A, float), np.asarray(b, float)
    with np.errstate(all="ignore"):
        reach = np.linalg.norm(A @ np.linalg.inv(shape.transform), axis=1) / (b - A @ shape.center)
    transposed = [list(map(exact, column)) for column in shape.transform.T]
    assert (reach >= 0).all()
    for row in np.argsort(-reach)[:12]:
        if reach[row]:
            normal = list(map(exact, A[row]))
            slack = exact(b[row]) - np.dot(normal, list(map(exact, shape.center)))
            assert sum(value * value for value in solved(transposed, normal)) <= slack * slack


def box(d):
    return np.vstack([np.eye(d), -np.eye(d)]), np.ones(2 * d)


def test_a_known_polygon(kernels):
    facets = ConvexHull([(0, 0), (0.5, 1), (2, 1.5), (3, 0.5), (1, -0.5)]).equations
    result = inscribed_ellipsoid(facets[:, :-1], -facets[:, -1], eps=1e-10)
    assert result.converged
    assert result.ellipsoid.center == pytest.approx([1.34375, 0.5], abs=1e-5)
    assert result.ellipsoid.radii == pytest.approx([1.229454, 0.737636], abs=1e-5)
    assert pickle.loads(pickle.dumps(result)).ellipsoid == result.ellipsoid


def known(name, d):
    """Return a polytope whose largest ellipsoid is the unit ball."""
    if name == "box":
        return box(d)
    if name == "cross":
        return np.array(list(product((-1, 1), repeat=d))) / np.sqrt(d), np.ones(2**d)
    corners = np.linalg.svd(np.eye(d + 1) - 1 / (d + 1)).U[:, :d]
    return corners / np.linalg.norm(corners, axis=1)[:, None], np.ones(d + 1)


@pytest.mark.parametrize(("offset", "thinnest"), [(0, 1), (3, 0.1), (5e6, 0.1), (10, 1e-6)])
@pytest.mark.parametrize("d", [1, 2, 3, 7])
@pytest.mark.parametrize("name", ["box", "cross", "simplex"])
def test_the_gap_is_true_on_images_of_regular_bodies(kernels, random, name, d, offset, thinnest):
    normals, bounds = known(name, d)
    radii, center = np.geomspace(1, thinnest, d), offset * random.normal(size=d)
    A = normals / radii @ rotation(random, d)
    A, b = np.vstack([A, A, A]), np.concatenate([bounds, bounds, 1e9 * bounds])
    scales = 10 ** random.uniform(-12, 12, len(b))
    A, b = A * scales[:, None], (b + A @ center) * scales
    result = inscribed_ellipsoid(A, b)
    prove_inside(A, b, result)
    assert result.converged
    rounding = 1e-15 * d * (1 + offset) / thinnest + 1e-14  # of the polytope itself
    shortfall = np.log(radii).sum() - np.log(result.ellipsoid.radii).sum()
    assert -rounding <= shortfall <= result.gap + rounding
    assert result.support.max() < 2 * len(bounds)


@pytest.mark.parametrize(("count", "d"), [(12, 2), (200, 3), (60, 6), (80, 15)])
def test_beside_cvxpy(kernels, random, count, d):
    A, b = random_polytope(random, count, d)
    result = inscribed_ellipsoid(A, b)
    prove_inside(A, b, result)
    assert result.converged
    assert np.log(result.ellipsoid.radii).sum() == pytest.approx(inside_with_cvxpy(A, b), abs=1e-5)
    shape, facets = result.ellipsoid, A[result.support]
    reach = np.linalg.norm(facets @ (shape.axes * shape.radii), axis=1)
    assert reach == pytest.approx(b[result.support] - facets @ shape.center, rel=1e-4)


@pytest.mark.parametrize("units", [[1, 1, 1], [1e9, 1, 1e-9]])
@pytest.mark.parametrize("seed", range(6))
def test_hulls_of_clouds(seed, units):
    facets = ConvexHull(clusters(2000, 3, seed=seed)).equations
    A, b = facets[:, :-1] / units, -facets[:, -1]
    result = inscribed_ellipsoid(A, b)
    assert result.converged
    prove_inside(A, b, result)


@pytest.mark.parametrize("seed", range(12))
def test_sparse_rows_in_units_far_apart(seed):
    random = np.random.default_rng(seed)
    A = np.vstack([box(8)[0], random.integers(-2, 3, (20, 8))])
    b, units = 1 + A @ random.normal(0, 5, 8), 10 ** random.uniform(-8, 8, 8)
    expected = inscribed_ellipsoid(A, b).ellipsoid.log_volume - np.log(units).sum()
    result = inscribed_ellipsoid(A * units, b)
    assert result.ellipsoid.log_volume == pytest.approx(expected, abs=2e-6)


def test_a_start_beside_a_facet_or_in_a_needle(kernels):
    A, _ = box(2)
    for b, radii in [([2, 2, 1e-300, 1e-14], [1, 1]), ([2e12, 2, 1e-3, 1e-3], [1e12, 1.0005])]:
        result = inscribed_ellipsoid(A, b)
        assert result.converged
        assert result.ellipsoid.radii == pytest.approx(radii, rel=1e-3)


def test_rows_that_say_nothing_are_ignored():
    A, b = box(2)
    result = inscribed_ellipsoid(np.vstack([[0, 0], [1, 1], A]), [0, np.inf, *b])
    assert result.support.tolist() == [2, 3, 4, 5]


def test_an_eps_beyond_float64_warns():
    A, b = box(3)
    with pytest.warns(ConvergenceWarning, match="still lies inside"):
        result = inscribed_ellipsoid(A, b, eps=1e-17)
    assert not result.converged
    prove_inside(A, b, result)


BAD = {
    "empty": [(box(2)[0], [1, 1, -2, 1]), (box(2)[0], [1, 1, -1 - 1e-9, 1]), ([[0, 0]], [-1])],
    "flat": [(box(2)[0], [1, 1, -1, 1]), (box(2)[0], [0, 0, 0, 0])],
    "unbounded": [
        (box(2)[0][:3], [1, 1, 1]),
        (box(2)[0][::2], [1, 1]),
        ([[1, 0], [-1, 0], [1, 0], [-1, 0]], [1, 1, 2, 2]),
        ([[1, 1], [-1, 1], [0, 1]], [0, 0, -1]),
        ([[1, 0]], [1]),
    ],
}


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(("kind", "case"), [(k, case) for k in BAD for case in BAD[k]])
def test_the_error_says_which(kernels, random, kind, case, turned):
    A = np.array(case[0]) @ (rotation(random, 2) if turned else np.eye(2))
    with pytest.raises(ValueError, match=f"polytope is {kind}"):
        inscribed_ellipsoid(A, case[1])


@pytest.mark.parametrize(
    ("A", "b", "words"),
    [
        ([[1], [-1]], [1], "one entry"),
        ([[1], [np.nan]], [1, 1], "finite"),
        ([[1]], [np.nan], "NaN"),
    ],
)
def test_mistakes_are_named(A, b, words):
    with pytest.raises(ValueError, match=words):
        inscribed_ellipsoid(A, b)


@pytest.mark.parametrize("seed", range(8))
def test_a_thin_simplex_is_solved(seed):
    random = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(random.standard_normal((5, 5)))
    A = np.vstack([-np.eye(5), np.ones(5)]) @ (left * np.geomspace(1, 1e9, 5) @ right)
    b = np.eye(6)[5] + A @ random.standard_normal(5)
    assert inscribed_ellipsoid(A, b, eps=0.01).converged


@pytest.mark.parametrize(
    ("side", "verdict"), [(0.5, "is empty"), (1, "is flat"), (1 + 2e-16, "precision")]
)
def test_a_verdict_is_given_only_with_a_proof(side, verdict):
    with pytest.raises(ValueError, match=verdict):
        inscribed_ellipsoid([[0.3, 0.7], [-0.3, -0.7], [1, 0], [-1, 0]], [side, -1, 1, 1])


def test_a_row_of_noise_is_named():
    with pytest.warns(UserWarning, match=r"rows \[3\] of A"):
        inscribed_ellipsoid([[-1, 0], [0, -1], [1, 1], [1e-16, -2e-16]], [0, 0, 1, 0])
