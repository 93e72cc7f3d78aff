"""Proves a fit from its returned numbers, with none of the package's own code.

Everything is computed in long double, and in exact rationals wherever long double is too close to
call. The lower bound on the least volume is weak duality, for the returned support and weights.
"""

import math
from fractions import Fraction

import numpy as np
from scipy.optimize import minimize_scalar

LONG = np.longdouble
LONG_UNIT = float(np.finfo(LONG).eps)


def mapped(ellipsoid, points):
    offsets = np.asarray(points).astype(LONG) - ellipsoid.center.astype(LONG)
    return np.einsum("ij,kj->ik", offsets, ellipsoid.transform.astype(LONG))


def exact(value):
    return Fraction(*LONG(value).as_integer_ratio())


def exact_square(ellipsoid, point):
    offset = [exact(x) - exact(c) for x, c in zip(point, ellipsoid.center, strict=True)]
    rows = (
        sum(exact(t) * x for t, x in zip(row, offset, strict=True)) for row in ellipsoid.transform
    )
    return sum(value * value for value in rows)


def worst_square(ellipsoid, points):
    """Return the largest squared distance, and the point that has it."""
    offsets = points - ellipsoid.center.astype(np.result_type(points, np.float64))
    rough = ((offsets.astype(float) @ ellipsoid.transform.T) ** 2).sum(axis=1)
    near = np.unique(points[rough >= 0.7 * rough.max()].astype(LONG), axis=0)
    squares = (mapped(ellipsoid, near) ** 2).sum(axis=1)
    return squares.max(), near[squares.argmax()]


def log_determinant(matrix):
    """Gaussian elimination on a positive definite matrix, since LAPACK has no long double."""
    matrix, total = matrix.copy(), LONG(0)
    for k in range(len(matrix)):
        if not matrix[k, k] > 0:
            return -math.inf
        total += np.log(matrix[k, k])
        matrix[k + 1 :, k + 1 :] -= np.outer(matrix[k + 1 :, k], matrix[k, k + 1 :] / matrix[k, k])
    return total


def dual_gap(ellipsoid, support_points, weights, centered):
    y, u = mapped(ellipsoid, support_points), weights.astype(LONG)
    u = u / u.sum()
    if not centered:
        y = y - u @ y
    with np.errstate(over="ignore"):
        return float(np.expm1(-log_determinant(ellipsoid.rank * (y.T * u) @ y) / 2))


def check_hull(ellipsoid, points, thickness):
    """Every point must lie in the span of the axes with non-zero radii."""
    normals = ellipsoid.axes[:, ellipsoid.rank :]
    across = np.abs((points.astype(float) - ellipsoid.center) @ normals)
    assert across.max(initial=0) <= thickness + 1e-11 * np.abs(points.astype(float)).max()


def prove(points, result, *, eps=1e-6, centered=False, rank=None, sparse=True, thickness=0):
    """Assert that `result` holds all finite `points`, and that its gap is true.

    With `eps=None` the fit need not have converged. A flat fit may leave points `thickness` off
    its subspace.
    """
    points, ellipsoid = np.asarray(points), result.ellipsoid
    support, weights = result.support, result.weights
    assert len(support) == len(weights) >= 1
    assert (np.diff(support) > 0).all()
    assert support[0] >= 0
    assert (weights > 0).all()
    assert abs(weights.sum() - 1) < 1e-12
    if rank is not None:
        assert ellipsoid.rank == rank
    if sparse and ellipsoid.rank <= 20:
        assert len(support) <= (ellipsoid.rank + 1) * (ellipsoid.rank + 2) // 2
    if centered:
        assert not ellipsoid.center.any()

    finite = points[np.isfinite(points).all(axis=1)]
    assert result.n_points == len(finite)
    assert ellipsoid.contains(finite).all()
    assert ellipsoid.distance(finite).max() <= 1
    if ellipsoid.rank < points.shape[1]:
        check_hull(ellipsoid, finite, thickness)
    if ellipsoid.rank:
        square, point = worst_square(ellipsoid, finite)
        if LONG_UNIT < 1e-18:
            assert square <= 1
        if ellipsoid.transform.size <= 1000:
            assert exact_square(ellipsoid, point) <= 1
        assert dual_gap(ellipsoid, points[support], weights, centered) <= result.gap

    assert result.gap >= 0
    assert result.converged == (result.gap <= result.eps)
    if eps is not None:
        assert result.converged
        assert result.gap <= eps


def prove_trimming(points, result, coverage, *, ties=False):
    """Hold a result to every promise of `mvee_trimmed`."""
    finite = np.isfinite(points).all(axis=1)
    inside, count = result.ellipsoid.contains(points), math.ceil(coverage * finite.sum() - 1e-9)
    np.testing.assert_array_equal(result.outliers, np.flatnonzero(finite & ~inside))
    assert (result.n_points, result.n_skipped) == (inside.sum(), (~finite).sum())
    assert result.n_points >= count if ties else result.n_points == count
    assert inside[result.support].all()
    assert (np.diff(result.support) > 0).all()
    assert result.converged
    if result.ellipsoid.rank:
        support = points[result.support]
        assert dual_gap(result.ellipsoid, support, result.weights, result.centered) <= result.gap


def prove_groups(points, labels, fits):
    finite = np.isfinite(points).all(axis=1)
    assert list(fits) == sorted(set(labels[finite].tolist()))
    for label, fit in fits.items():
        own = labels == label
        assert (fit.n_points, fit.n_skipped) == ((own & finite).sum(), (own & ~finite).sum())
        assert own[fit.support].all()
        rows = np.flatnonzero(own & finite)
        prove(points[rows], type(fit)(**vars(fit) | {"support": rows.searchsorted(fit.support)}))
    np.testing.assert_array_equal(fits.table()["n_points"], [f.n_points for f in fits.values()])


def prove_floored(points, result, radius, *, eps=1e-6):
    """Assert the promises of a fit with a least radius, by the formula of docs/certificate.md."""
    points, ellipsoid, u = np.asarray(points), result.ellipsoid, result.weights
    finite = points[np.isfinite(points).all(axis=1)]
    assert (result.min_radius, result.n_points) == (radius, len(finite))
    assert ellipsoid.radii.min() >= radius
    assert ellipsoid.contains(finite).all()
    assert worst_square(ellipsoid, finite)[0] <= 1
    assert (u > 0).all()
    assert abs(u.sum() - 1) < 1e-12
    support = points[result.support].astype(LONG)
    offsets = support - (0 if result.centered else u.astype(LONG) @ support / u.astype(LONG).sum())
    spreads = np.zeros(ellipsoid.dimension)
    rooted = (offsets * np.sqrt(u)[:, None] / radius).astype(float)
    values = np.linalg.svd(rooted, compute_uv=False)
    spreads[: len(values)] = values**2

    def minus_bound(total):
        squares = np.maximum(total * spreads, 1)
        return total - (np.log(squares) + total * spreads / squares).sum()

    found = minimize_scalar(minus_bound, bounds=(0, len(spreads) + 1), options={"xatol": 1e-10})
    least = -min(found.fun, minus_bound(0)) / 2
    own_error = (
        1e-10 + 1e-15 * len(spreads) * ellipsoid.radii[0] / ellipsoid.radii[-1]
    )  # of the SVDs
    assert np.log(ellipsoid.radii / radius).sum() - least <= np.log1p(result.gap) + own_error
    assert eps is None or (result.converged and result.gap <= eps)
