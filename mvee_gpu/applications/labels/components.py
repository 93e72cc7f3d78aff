"""Separate objects that share a label."""

import numpy as np

from mvee_gpu.applications.labels.voxels import is_object
from mvee_gpu.runtime.aliases import Reals
from mvee_gpu.runtime.lazy import ndimage


def components_of(
    voxels: Reals, background: int | None, omit_nan: bool
) -> tuple[Reals, tuple[int, ...]]:
    """Number the connected parts of each value from 1, and return the value of each.

    Voxels that share a corner are connected. Parts go by value, and then by their first voxel.
    """
    mask = is_object(voxels.reshape(-1), background, omit_nan).reshape(voxels.shape)
    distinct, touching = np.unique(voxels[mask]), np.ones((3,) * voxels.ndim, dtype=bool)
    if len(distinct) < 2:
        parts, count = ndimage.label(mask, touching)
        return parts, tuple(map(int, distinct)) * count
    codes = np.zeros(voxels.shape, np.min_scalar_type(len(distinct)))
    codes[mask] = distinct.searchsorted(voxels[mask]) + 1
    parts = np.zeros(voxels.shape, np.min_scalar_type(voxels.size))
    values: list[int] = []
    for at, box in enumerate(ndimage.find_objects(codes)):
        own, count = ndimage.label(inside := codes[box] == at + 1, touching)
        parts[box][inside] = own[inside] + len(values)
        values += [int(distinct[at])] * count
    return parts, tuple(values)
