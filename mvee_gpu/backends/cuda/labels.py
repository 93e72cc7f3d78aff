"""Coding labels, and sorting rows by them, on the device: see kernels/cuda/sort.cu.

Call these with the GPU active. Only a few numbers for each distinct label come to the host.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from mvee_gpu.backends.cuda.compact import Between
from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.sources import THREADS, WARP
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.labels import Labels, dense_names, factorise
from mvee_gpu.runtime.array_types import Ints

_BYTE_VALUES = 256

_LEAST_STRETCH = 4096
"""A warp sorts at least this many rows, which outweigh its counter for each value of a byte."""


def coded(gpu: Gpu, labels: Labels, count: int) -> tuple[list[Hashable], Any]:
    """Return `labels.coded`. If they are one array on this GPU, so are their codes."""
    column, *others = labels.columns
    column = foreign.viewed(column)
    if others or foreign.cuda_device(column) != gpu.number or tuple(column.shape) != (count,):
        return labels.coded(count)
    column = gpu.cupy.ascontiguousarray(gpu.view(foreign.shareable(column)))
    if column.dtype.kind == "c":
        return labels.coded(count)
    if (names := dense_names(column)) is not None:
        return names, column
    keys = column.view(f"u{column.itemsize}")
    ordered = keys[_sorted_rows(gpu, keys, keys.itemsize)]
    is_first = gpu.cupy.ones(count, np.float64)
    is_first[1:] = ordered[1:] != ordered[:-1]
    distinct = ordered[Between(gpu, is_first, 0.0).copy()[0]]
    # The host puts them in order, and merges those that differ only in their bits, as NaNs may.
    names, numbers = factorise(gpu.fetch(distinct).view(column.dtype), len(distinct))  # waits
    return names, placed(gpu, numbers, len(names))[gpu.cupy.searchsorted(distinct, keys)]


def placed(gpu: Gpu, codes: Any, count: int) -> Any:
    """Return codes below `count` on the device. Those of the host go up in few bytes."""
    is_there = not isinstance(codes, np.ndarray)
    return codes if is_there else gpu.upload(codes.astype(np.min_scalar_type(count)))


def grouped(gpu: Gpu, codes: Any, count: int) -> tuple[Any, Ints]:
    """Return the rows of each code in turn, on the device, and how many each has."""
    cupy, codes = gpu.cupy, placed(gpu, codes, count)
    rows = _sorted_rows(gpu, codes, -(-(count - 1).bit_length() // 8))
    ends = cupy.searchsorted(codes[rows], cupy.arange(count, dtype=codes.dtype), side="right")
    return rows, np.diff(gpu.fetch(ends), prepend=0)  # waits


def _sorted_rows(gpu: Gpu, keys: Any, width: int) -> Any:
    """Return the stable order of whole numbers, by their `width` lowest bytes."""
    cupy, size = gpu.cupy, len(keys)
    blocks = gpu.blocks_for(size, _LEAST_STRETCH * THREADS // WARP)
    warps = blocks * THREADS // WARP
    rows, spare = cupy.arange(size, dtype=np.int64), cupy.empty(size, np.int64)
    counts = cupy.zeros(1 + _BYTE_VALUES * warps, np.int64)
    for byte in range(width):
        digits = keys.view(np.uint8)[byte:], np.int32(keys.itemsize)
        arguments = *digits, rows, np.int64(size), np.int64(-(-size // warps))
        gpu.launch("count_bytes", blocks, *arguments, counts[1:])
        gpu.launch("place_rows", blocks, *arguments, counts.cumsum(), spare)
        rows, spare = spare, rows
    return rows
