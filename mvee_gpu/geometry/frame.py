"""An ellipsoid used as a coordinate system: y = T(x − c), in which it is the unit ball."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from mvee_gpu.arrays import Bools, Floats, Ints
from mvee_gpu.geometry.hull import Hull, find_hull
from mvee_gpu.geometry.precise import UNIT, lengths, map_noise, precise_map, squared_norms

_CHUNK_VALUES = 1 << 14


@dataclass(frozen=True, eq=False)
class Frame:
    """A centre c (d,), a map T (r, d), and the hull in which they hold."""

    center: Floats
    transform: Floats
    hull: Hull

    @staticmethod
    def spanning(points: Floats, *, centered: bool, leniency: float = 1.0) -> "Frame":
        """Return the frame in which points (m, d) have mean zero and unit covariance."""
        hull, anchor, root = find_hull(points, centered=centered, leniency=leniency)
        transform = np.zeros((len(hull.free), len(anchor)))
        transform[:, hull.free] = invert_lower(root)
        return Frame(anchor, transform, hull)

    @property
    def rank(self) -> int:
        return len(self.transform)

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

    @cached_property
    def basis(self) -> Floats:
        """The (d, r) map A back to the hull: x = c + A y."""
        hull, order = self.hull, self.triangular_order
        if order is None or self.transform[:, hull.dependent].any():
            square = self.transform[:, hull.free] + self.transform[:, hull.dependent] @ hull.slopes
            return hull.embed(np.asarray(np.linalg.inv(square), dtype=np.float64))
        rows = np.empty(self.transform.shape[::-1])
        rows[order] = invert_lower(self.transform[:, order])
        return hull.embed(rows[hull.free])

    @cached_property
    def extent(self) -> Floats:
        """The largest |x − c| in each coordinate, (d,), over the unit ball."""
        extent = lengths(self.basis)
        extent[self.hull.dependent] += self.hull.tolerance
        return extent

    @cached_property
    def noise(self) -> float:
        """A bound on the relative error of a distance that is computed in float64."""
        return map_noise(self.transform, self.extent)

    @cached_property
    def stacked(self) -> Floats:
        """T above the hull's normals, (d, d): one product gives distance and flatness."""
        if not self.hull.is_flat:
            return self.transform
        return np.vstack([self.transform, self.hull.normals])

    def coordinates(self, points: Floats, error: float = 0.0, out: Floats | None = None) -> Floats:
        """Map points (m, d) to (m, r), in extended precision unless `error` allows float64."""
        mapped = np.empty((len(points), self.rank)) if out is None else out
        step = max(256, _CHUNK_VALUES // len(self.center))
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            if self.noise <= error:
                np.matmul(points[rows] - self.center, self.transform.T, out=mapped[rows])
            else:
                mapped[rows] = precise_map(self.transform, self.center, self.extent, points[rows])
        return mapped

    def off_hull(self, points: Floats) -> Bools:
        """Tell which of the points (m, d) lie off the hull by more than its tolerance."""
        if not self.hull.is_flat:
            return np.zeros(len(points), dtype=bool)
        residuals = (points - self.center) @ self.hull.normals.T
        return np.asarray(~(np.abs(residuals) <= 1).all(axis=1))

    def distances(self, points: Floats, error: float = 0.0) -> Floats:
        """Return ‖T(x − c)‖ for points (m, d), as precisely as `coordinates`."""
        return np.sqrt(squared_norms(self.coordinates(points, error)))

    def scaled(self, factor: float) -> "Frame":
        return Frame(self.center, self.transform / factor, self.hull)

    def reshaped(self, mean: Floats, moment: Floats) -> "Frame":
        """Return the frame of {y : (y − mean)ᵀ moment⁻¹ (y − mean) ≤ 1}. T stays triangular."""
        whiten = invert_lower(np.asarray(np.linalg.cholesky(moment), dtype=np.float64))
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


def invert_lower(lower: Floats) -> Floats:
    """Invert a lower-triangular matrix whose upper part is zero."""
    if lower.size == 0:
        return lower
    # LAPACK's method keeps the residual small on one side only. Through the transpose it is
    # lower @ inverse − I, which is the one that the bounds rely on.
    inverse, info = lapack.dtrtri(lower.T, lower=0)
    if info:
        raise np.linalg.LinAlgError("singular matrix")
    return np.asarray(inverse.T)
