"""The surface of an ellipsoid: its area, and a mesh of it."""

import math
from functools import lru_cache

import numpy as np

from mvee_gpu.runtime.array_types import Floats, Ints

MESH_VERTICES = 4096

_ROUNDING, _SPARE = 2e-15, 1e-6
"""An enclosing mesh allows for this relative error in each coordinate, and this in each radius."""


def surface_areas(radii: Floats) -> Floats:
    """Return the area for each row of descending radii (m, d). Both sides of a flat one count.

    It is the unit sphere's area, times the mean over that sphere of ‖q u‖, where each q is the
    product of all the radii but one. In 2-D and 3-D that mean is Carlson's R_G.
    """
    from scipy.special import elliprg  # slow to import

    dimension = radii.shape[1]
    if dimension == 1:
        return np.full(len(radii), 2.0)
    with np.errstate(all="ignore"):
        squares = np.nan_to_num(radii[:, -1:] / radii[:, :-1]) ** 2  # of q over the largest q
        if dimension <= 3:
            zeros = np.zeros(len(radii))
            sphere = 8 if dimension == 2 else 4 * np.pi
            mean = elliprg(1.0, squares[:, 0], squares[:, 1] if dimension == 3 else zeros)
            return np.asarray(sphere * mean * radii[:, :-1].prod(axis=1))
        # The same mean for a Gaussian u is an integral that the trapezoid rule gets exactly.
        t = np.exp(np.arange(-90.0, 80.0, 0.4))
        logs = np.log1p(2 * t) + sum(np.log1p(2 * np.outer(each, t)) for each in squares.T)
        mean = -0.4 * np.expm1(-logs / 2) @ t**-0.5 / (2 * math.sqrt(math.pi))
        scale = (
            math.log(2) / 2 + dimension / 2 * math.log(math.pi) - math.lgamma((dimension + 1) / 2)
        )
        return np.asarray(mean * np.exp(scale + np.log(radii[:, :-1]).sum(axis=1)))


def triangles(
    center: Floats, axes: Floats, radii: Floats, count: int = MESH_VERTICES, *, enclosing: bool
) -> tuple[Floats, Ints]:
    """Return `count` vertices in 3-D, and faces that wind anticlockwise seen from outside.

    The columns of `axes` are right-handed. An ellipse lies in the plane z = 0. For a stack of
    ellipsoids, the vertices are a stack too, and share the faces.
    """
    sphere, faces, nearest = _sphere(count)
    if enclosing:  # each face must also stay outside when its corners are rounded
        sizes = np.abs(center) + (np.abs(axes) * radii[..., None, :]).sum(axis=-1)
        rounding = _ROUNDING * (np.abs(axes) * sizes[..., None]).sum(axis=-2)
        shares = np.divide(rounding, radii, np.zeros_like(radii), where=radii > 0)
        radii = radii * (1 + _SPARE + shares.sum(axis=-1, keepdims=True)) / nearest
    vertices, dimension = np.zeros((*center.shape[:-1], count, 3)), center.shape[-1]
    offsets = sphere[:, :dimension] @ (axes * radii[..., None, :]).mT
    vertices[..., :dimension] = center[..., None, :] + offsets
    return vertices, faces.copy()


@lru_cache(4)
def _sphere(count: int) -> tuple[Floats, Ints, float]:
    """Return points on a golden spiral, their triangles, and the nearest one's distance from 0."""
    from scipy.spatial import ConvexHull  # slow to import

    height = np.linspace(1, -1, 2 * count + 1)[1::2]
    angle, radius = np.arange(count) * np.pi * (3 - 5**0.5), np.sqrt(1 - height**2)
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    hull = ConvexHull(points)
    faces = hull.simplices.astype(np.int64)
    inward = np.linalg.det(points[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    return points, faces, float(-hull.equations[:, 3].max())
