"""The product T(x − c) for a pool of points on the host."""

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.geometry.precise import precise_map, squared_norms
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.runtime.threads import free_threads

_CHUNK_VALUES = 1 << 14
_FEW_PRODUCTS = 20_000
"""Beyond this many, the precise product is quicker through BLAS than one term at a time."""


def _compiled_map(
    points: Floats, center: Floats, transform: Floats, extent: Floats | None, out: Floats
) -> Floats | None:
    precise = extent is not None
    if not out.size or len(center) >= SIZES.uncached_columns:
        return None
    if precise and len(points) * transform.size > _FEW_PRODUCTS:
        return None
    kernels.coordinates(points, center, transform, precise, free_threads(), out)
    return out


@twin(_compiled_map)
def map_points(
    points: Floats, center: Floats, transform: Floats, extent: Floats | None, out: Floats
) -> Floats:
    """Map points (m, d) into `out` (m, r): in extended precision, given their `extent`."""
    for rows in _chunks(points):
        if extent is None:
            np.matmul(points[rows] - center, transform.T, out=out[rows])
        else:
            out[rows] = precise_map(transform, center, extent, points[rows])
    return out


def _compiled_squares(points: Floats, center: Floats | None, transform: Floats) -> Floats | None:
    if not len(transform) or points.shape[1] >= SIZES.uncached_columns:
        return None
    center = np.zeros(points.shape[1]) if center is None else center
    return kernels.squares(points, center, transform, free_threads())


@twin(_compiled_squares)
def mapped_squares(points: Floats, center: Floats | None, transform: Floats) -> Floats:
    """Return ‖T(x − c)‖² in float64, for points (m, d). No centre is the origin."""
    squares = np.empty(len(points))
    for rows in _chunks(points):
        offsets = points[rows] if center is None else points[rows] - center
        squares[rows] = squared_norms(offsets @ transform.T)
    return squares


def _chunks(points: Floats) -> list[slice]:
    """Cut the rows into runs that stay in cache."""
    step = max(512, _CHUNK_VALUES // points.shape[1])
    return [slice(start, start + step) for start in range(0, len(points), step)]
