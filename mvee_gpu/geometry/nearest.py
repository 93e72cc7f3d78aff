"""The point of an ellipsoid's surface that is nearest to each of some points."""

from typing import Any

import numpy as np

from mvee_gpu.geometry.frames import stacked_product
from mvee_gpu.geometry.secular import secular_roots, unit_solutions


class Surfaces:
    """A stack of B ellipsoids, in NumPy or CuPy. Each takes its own points of an array (B, m, d).

    It works along the axes, in units of about the longest radius, on points as columns. A flat
    ellipsoid has no inside, so all of it is surface.
    """

    def __init__(self, center: Any, radii: Any, axes: Any) -> None:
        self._unit = np.ldexp(1.0, np.frexp(radii[:, :1, None])[1] - 1)
        self._center, self._axes = center[:, :, None], axes
        self._radii = radii[:, :, None] / self._unit

    def offsets(self, points: Any) -> Any:
        """Return the nearest points less the centres, (B, m, d)."""
        nearest = self._radii * self._on_sphere(self._along_axes(points))
        return nearest.swapaxes(1, 2) @ (self._unit * self._axes.swapaxes(1, 2))

    def signed_distances(self, points: Any, inside: Any) -> Any:
        """Return Euclidean distances (B, m), which are positive exactly where not `inside`."""
        y = self._along_axes(points)
        gaps = y - self._radii * self._on_sphere(y)
        distances = np.sqrt((gaps * gaps).sum(axis=1))
        is_odd, distances = ~(distances < 1e150), distances * self._unit[:, 0]
        if is_odd.any():  # so far off, the ellipsoid is a point
            offsets, far = points - self._center.swapaxes(1, 2), 0.0
            for column in range(points.shape[2]):
                far = np.hypot(far, offsets[..., column])
            distances = np.where(is_odd, np.where(np.isnan(offsets).any(2), np.nan, far), distances)
        inward = np.where(self._radii[:, -1] > 0, -distances, 0.0)
        return np.where(inside, inward, np.maximum(distances, 5e-324))

    def normals(self, points: Any) -> Any:
        """Return the outward unit normals (B, m, d) at the nearest points.

        They are zero on a flat ellipsoid, and for a point that is not finite.
        """
        y = self._along_axes(points)
        v, least = self._on_sphere(y), self._radii[:, -1:]
        gaps = y - self._radii * v
        gaps = np.where(abs(gaps).max(axis=1, keepdims=True) > 1e-13, gaps, 0.0)
        along = np.where(least > 0, v * (least / self._radii), gaps)
        units = along / np.sqrt((along * along).sum(axis=1, keepdims=True))
        return stacked_product(self._axes, np.where(np.isfinite(units), units, 0.0)).swapaxes(1, 2)

    def _along_axes(self, points: Any) -> Any:
        offsets = points.swapaxes(1, 2).astype(np.float64, order="C")
        offsets -= self._center
        return stacked_product(self._axes.swapaxes(1, 2) / self._unit, offsets)

    def _on_sphere(self, y: Any) -> Any:
        """Return the nearest points, where the ellipsoid is the unit ball."""
        (count, d, each), least = y.shape, self._radii[:, -1:]
        delta = ((self._radii - least) * (self._radii + least))[..., 0].T
        delta = delta if count == 1 else delta.repeat(each, axis=1)
        p = (self._radii * y).swapaxes(0, 1).reshape(d, -1)
        v = unit_solutions(p, delta, secular_roots(p, delta), -1)
        return v.reshape(d, count, each).swapaxes(0, 1)
