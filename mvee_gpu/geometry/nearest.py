"""The point of an ellipsoid's surface that is nearest to each of some points."""

import numpy as np

from mvee_gpu.geometry.hull import Hull
from mvee_gpu.geometry.precise import lengths, power_of_two
from mvee_gpu.geometry.secular import secular_roots, unit_solutions
from mvee_gpu.runtime.array_types import Floats, Reals


class Surface:
    """It works along the axes, in units of about the longest radius, on points as columns.

    A flat ellipsoid has no inside, so all of it is surface.
    """

    def __init__(self, center: Floats, radii: Floats, axes: Floats, hull: Hull) -> None:
        self._hull = hull
        self._unit = float(power_of_two(radii[0]))
        self._center, self._axes, self._radii = center, axes, radii[:, None] / self._unit
        least = self._radii[-1]
        self._delta = (self._radii - least) * (self._radii + least)

    def closest_points(self, points: Reals) -> Floats:
        """Return (m, d) for points (m, d)."""
        nearest = self._nearest(self._along_axes(points))
        offsets = nearest.T @ (self._unit * self._axes.T)
        if (hull := self._hull).is_flat:  # the axes are only as exact as the largest unit
            offsets[:, hull.dependent] = offsets[:, hull.free] @ hull.slopes.T
        return np.asarray(offsets + self._center)

    def distances(self, points: Reals) -> Floats:
        """Return the Euclidean distance (m,) of each point from the surface."""
        y = self._along_axes(points)
        gaps = y - self._nearest(y)
        distances = np.sqrt(np.einsum("ij,ij->j", gaps, gaps))
        odd = np.flatnonzero(~(distances < 1e150))
        distances *= self._unit
        distances[odd] = lengths(points[odd].astype(np.float64) - self._center)
        return np.asarray(distances)

    def _along_axes(self, points: Reals) -> Floats:
        offsets = np.subtract(points.T, self._center[:, None], order="C", dtype=np.float64)
        return np.asarray((self._axes.T / self._unit) @ offsets)

    def _nearest(self, y: Floats) -> Floats:
        p = self._radii * y
        return self._radii * unit_solutions(p, self._delta, secular_roots(p, self._delta), -1)
