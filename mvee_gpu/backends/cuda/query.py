"""Distances of the rows of a device array from an ellipsoid: see kernels/cuda/measure.cu."""

from typing import Any

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.sources import pack
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.tracker import Affine
from mvee_gpu.geometry.frame import Frame


def measure(gpu: Gpu, frame: Frame, points: Any, *, as_mask: bool) -> Any:
    """Return, on the device, the distances (n,) of points (n, d) or whether each is at most 1."""
    dimension = len(frame.center)
    packed, width = pack(Affine(frame.center, frame.stacked, np.zeros(dimension)))
    shape = np.int32(dimension), np.int32(frame.rank), np.float64(frame.noise)
    return _swept(Store(gpu, points), "measure", width, packed, shape, as_mask)


def measure_sets(gpu: Gpu, frames: Any, points: Any, each: int, *, as_mask: bool) -> Any:
    """The same where each run of `each` rows has a row of `frames`: see `queries.measure_sets`."""
    shape = np.int32(points.shape[1]), np.int64(each)
    return _swept(Store(gpu, points), "measure_sets", 0, frames, shape, as_mask)


def _swept(
    store: Store, kernel: str, width: int, maps: Any, shape: tuple[Any, ...], as_mask: bool
) -> Any:
    gpu = store.gpu

    def work() -> Any:
        inside = gpu.cupy.empty(store.size if as_mask else 1, np.bool_)
        distances = gpu.cupy.empty(1 if as_mask else store.size, np.float64)
        if store.size:
            outputs = np.int32(as_mask), inside, distances
            placed = gpu.upload(maps) if isinstance(maps, np.ndarray) else maps
            store.sweep(kernel, width, placed, *shape, *outputs)
        return inside if as_mask else distances

    return store.with_room(work)
