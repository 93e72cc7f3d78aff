"""An ellipsoid used as a coordinate system: y = T(x − c), in which it is the unit ball."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.geometry.hull import Hull, find_hull
from mvee_gpu.geometry.mapping import map_points, mapped_squares
from mvee_gpu.geometry.precise import UNIT, lengths, map_noise, power_of_two, squared_norms
from mvee_gpu.runtime.array_types import Bools, Floats, Ints
from mvee_gpu.runtime.memo import cached_property

_ROUGH_ERROR, _ROUGH_RANGE = 1e-3, 1e15
"""Scans that err by more would miss much of the support. The range's square fits in float32."""


@dataclass(frozen=True, eq=False)
class Frame:
    """A centre c (d,), a map T (r, d), and the hull in which they hold."""

    center: Floats
    transform: Floats
    hull: Hull

    @staticmethod
    def spanning(
        points: Floats, *, centered: bool, leniency: float = 1.0, negligible: float = 0.0
    ) -> "Frame":
        """Return the frame in which points (m, d) have mean zero and unit covariance."""
        hull, anchor, root = find_hull(
            points, centered=centered, leniency=leniency, negligible=negligible
        )
        transform = np.zeros((len(hull.free), len(anchor)))
        transform[:, hull.free] = invert_lower(root)
        frame = Frame(anchor, transform, hull)
        return with_rows_in_hull(frame) if hull.slopes.any() else frame

    @property
    def rank(self) -> int:
        return len(self.transform)

    @cached_property
    def is_lower(self) -> bool:
        """Whether T is square, and lower triangular as it stands."""
        return not self.hull.is_flat and scipy.linalg.bandwidth(self.transform)[1] == 0

    @cached_property
    def triangular_order(self) -> Ints | None:
        """The r columns that make T lower triangular, if T is zero elsewhere."""
        if self.rank == 0:
            return self.hull.free
        used = self.transform != 0
        first_row = np.where(used.any(axis=0), used.argmax(axis=0), self.rank)
        order = np.argsort(first_row, kind="stable")
        expected = np.minimum(np.arange(len(order)), self.rank)
        return order[: self.rank] if (first_row[order] == expected).all() else None

    @property
    def basis(self) -> Floats:
        """The (d, r) map A back to the hull: x = c + A y."""
        return self._geometry.basis

    @property
    def extent(self) -> Floats:
        """The largest |x − c| in each coordinate, (d,), over the unit ball."""
        return self._geometry.extent

    @cached_property
    def noise(self) -> float:
        """A bound on the relative error of a distance that is computed in float64."""
        return self._geometry.noise

    @property
    def rough_error(self) -> float:
        """The relative error of a score in float32, as roundings add up at random."""
        return float(self.noise * 2.0**29 / len(self.center) ** 1.5)

    @property
    def is_rough_enough(self) -> bool:
        """Whether float32 can tell the far points from the near ones, with no overflow."""
        if self.hull.is_flat or not self.rough_error < _ROUGH_ERROR:
            return False
        return bool(self.extent.min() > 1 / _ROUGH_RANGE and self.extent.max() < _ROUGH_RANGE)

    @cached_property
    def _geometry(self) -> "_Geometry":
        return _geometry_of(self)

    def with_basis(self, basis: Floats) -> "Frame":
        """Take the inverse of a full T, where that is cheaper to come by than by inverting."""
        extent = lengths(basis)
        self.__dict__["_geometry"] = _Geometry(basis, extent, map_noise(self.transform, extent))
        return self

    def with_noise(self, noise: float) -> "Frame":
        """Take the noise that was found before, which spares a query the inverse."""
        self.__dict__["noise"] = noise
        return self

    @cached_property
    def stacked(self) -> Floats:
        """T above the hull's normals, (d, d): one product gives distance and flatness."""
        if not self.hull.is_flat:
            return self.transform
        return np.vstack([self.transform, self.hull.normals])

    def coordinates(self, points: Floats, error: float = 0.0, out: Floats | None = None) -> Floats:
        """Map points (m, d) to (m, r), in extended precision unless `error` allows float64."""
        mapped = np.empty((len(points), self.rank)) if out is None else out
        extent = None if error == np.inf or self.noise <= error else self.extent
        return map_points(points, self.center, self.transform, extent, mapped)

    def scores(self, points: Floats) -> Floats:
        """Return ‖T(x − c)‖² for points (m, d), in float64."""
        return mapped_squares(points, self.center, self.transform)

    def off_hull(self, points: Floats) -> Bools:
        """Tell which of the points (m, d) lie off the hull by more than its tolerance."""
        if not self.hull.is_flat:
            return np.zeros(len(points), dtype=bool)
        residuals = (points - self.center) @ self.hull.normals.T
        return np.asarray(~(np.abs(residuals) <= 1).all(axis=1))

    def distances(self, points: Floats, error: float = 0.0) -> Floats:
        """Return ‖T(x − c)‖ for points (m, d), as precisely as `coordinates`."""
        if error == np.inf:
            return np.sqrt(self.scores(points))
        return np.sqrt(squared_norms(self.coordinates(points, error)))

    def scaled(self, factor: float) -> "Frame":
        hull = self.hull if self.hull.is_flat else Hull.whole(self.rank)
        return Frame(self.center, self.transform / factor, hull)

    def reshaped(self, mean: Floats, moment: Floats) -> "Frame":
        """Return the frame of {y : (y − mean)ᵀ moment⁻¹ (y − mean) ≤ 1}. T stays triangular."""
        root, failed = scipy.linalg.lapack.dpotrf(moment, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the weighted points do not span the space")
        whiten = invert_lower(root)
        return Frame(self.center + self.basis @ mean, whiten @ self.transform, self.hull)

    def measurable(self) -> "Frame":
        """Thicken an ellipsoid that is so thin that float64 cannot tell its inside from outside."""
        if self.noise <= 1 / 8:
            return self
        dimension, free = len(self.center), self.hull.free
        floor = 16 * (dimension + 2) * dimension * UNIT * self.extent[free]
        root = np.linalg.qr(np.vstack([self.basis[free].T, np.diag(floor)])).R.T
        transform = np.zeros_like(self.transform)
        transform[:, free] = invert_lower(np.asarray(root, dtype=np.float64))
        return Frame(self.center, transform, self.hull)


def with_rows_in_hull(oblique: Frame) -> Frame:
    """Turn a T that reads only the free columns into the pseudo-inverse of the axes.

    On the hull the two agree, but only the second describes the ellipsoid by itself. It lets in the
    dependent columns, whose rounding can swamp a column in much smaller units. Then the first
    stays.
    """
    hull, rank = oblique.hull, oblique.rank
    unit = power_of_two(oblique.extent[hull.free])
    directions = hull.embed(np.diag(unit))
    # With its rows sorted and its columns pivoted, QR keeps the digits of rows in any units.
    rows = np.argsort(-np.abs(directions).max(axis=1), kind="stable")
    q, r, columns = scipy.linalg.qr(
        directions[rows], mode="economic", pivoting=True, check_finite=False
    )
    inverse = np.empty(oblique.transform.shape)
    try:
        inverse[np.ix_(columns, rows)] = scipy.linalg.solve_triangular(r, q.T, check_finite=False)
        frame = Frame(oblique.center, (oblique.transform[:, hull.free] * unit) @ inverse, hull)
        return frame if frame.noise <= max(1e-7 / rank, 8 * oblique.noise) else oblique
    except np.linalg.LinAlgError:
        return oblique


class _Geometry(NamedTuple):
    basis: Floats
    extent: Floats
    noise: float


def _compiled_geometry(frame: Frame) -> _Geometry | None:
    rank = frame.rank
    if frame.hull.is_flat or rank > 100 or not (found := kernels.geometry(frame.transform)):
        return None
    values, noise = found
    return _Geometry(values[rank:].reshape(rank, rank), values[:rank], noise)


@twin(_compiled_geometry)
def _geometry_of(frame: Frame) -> _Geometry:
    hull, transform = frame.hull, frame.transform
    if frame.is_lower:
        basis = invert_lower(transform)
    elif (order := frame.triangular_order) is None or transform[:, hull.dependent].any():
        square = transform[:, hull.free] + transform[:, hull.dependent] @ hull.slopes
        basis = hull.embed(np.asarray(np.linalg.inv(square), dtype=np.float64))
    else:
        rows = np.empty(transform.shape[::-1])
        rows[order] = invert_lower(transform[:, order])
        basis = hull.embed(rows[hull.free])
    extent = lengths(basis)
    if hull.is_flat:
        stray = -basis @ transform[:, hull.dependent]
        stray[hull.dependent, np.arange(len(hull.dependent))] += 1
        extent += np.abs(stray) @ hull.tolerance
    return _Geometry(basis, extent, map_noise(transform, extent))


def invert_lower(lower: Floats) -> Floats:
    """Invert a lower-triangular matrix whose upper part is zero."""
    if lower.size == 0:
        return lower
    # LAPACK's method keeps the residual small on one side only. Through the transpose it is
    # lower @ inverse − I, which is the one that the bounds rely on.
    inverse, info = scipy.linalg.lapack.dtrtri(lower.T, lower=0)
    if info:
        raise np.linalg.LinAlgError("singular matrix")
    return np.asarray(inverse.T)
