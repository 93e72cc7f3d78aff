"""Separate objects that share a label."""

from itertools import product

import numpy as np
import scipy

from mvee_gpu.applications.labels.voxels import is_object
from mvee_gpu.runtime.array_types import Ints, Reals


def components_of(
    voxels: Reals, background: int | None, omit_nan: bool
) -> tuple[Reals, tuple[int, ...]]:
    """Number the connected parts of each value from 1, and return the value of each.

    Voxels that share a corner are connected. Parts go by value, and then by their first voxel.
    """
    mask = is_object(voxels.reshape(-1), background, omit_nan).reshape(voxels.shape)
    distinct = np.unique(voxels[mask])
    if len(distinct) < 2:
        parts, count = scipy.ndimage.label(mask, np.ones((3,) * voxels.ndim, dtype=bool))
        return parts, tuple(map(int, distinct)) * count
    codes = np.zeros(voxels.shape, np.min_scalar_type(len(distinct)))
    codes[mask] = distinct.searchsorted(voxels[mask]) + 1
    return _by_runs(np.pad(codes, 1), distinct)


def _by_runs(codes: Reals, distinct: Reals) -> tuple[Reals, tuple[int, ...]]:
    """Join the runs along the last axis into parts. `codes` has a border of zeros.

    Of two runs that touch, one begins beside a voxel of the other. So the time follows the voxels
    and the runs, however the values are scattered.
    """
    from scipy.sparse import coo_array, csgraph  # slow to import

    flat = codes.reshape(-1)
    begins = np.append(False, (flat[1:] != flat[:-1]) & (flat[1:] > 0))
    starts = np.flatnonzero(begins)
    runs: Ints = np.cumsum(begins, dtype=np.int32 if len(starts) < 2**31 else np.int64)  # from 1
    own: Ints = flat[starts].astype(np.int64)
    strides, pairs = np.array(codes.strides) // codes.itemsize, []
    for step in product((-1, 0, 1), repeat=codes.ndim):
        if any(step[:-1]):
            beside = starts + strides @ step
            touches = np.flatnonzero(flat[beside] == own)
            pairs.append(np.array([touches, runs[beside[touches]] - 1], runs.dtype))
    links = np.hstack([np.empty((2, 0), runs.dtype), *pairs])
    graph = coo_array((np.ones(links.shape[1], bool), tuple(links)), (len(starts),) * 2)
    part_of = csgraph.connected_components(graph, directed=False)[1]

    firsts = np.unique(part_of, return_index=True)[1]
    order = np.lexsort((firsts, own[firsts]))
    numbers = np.append(0, np.argsort(order)[part_of] + 1).astype(np.min_scalar_type(len(order)))
    parts = (numbers[runs] * (flat > 0)).reshape(codes.shape)[(slice(1, -1),) * codes.ndim]
    return parts, tuple(map(int, distinct[own[firsts[order]] - 1].tolist()))
