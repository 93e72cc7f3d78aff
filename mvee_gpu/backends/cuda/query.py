"""Distances of the rows of a device array from an ellipsoid: see kernels/cuda/measure.cu."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.rows import prefers_cublas, scorer
from mvee_gpu.backends.cuda.sources import pack
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.tracker import Affine
from mvee_gpu.geometry.frame import Frame


def measure(gpu: Gpu, frame: Frame, points: Any, *, as_mask: bool) -> Any:
    """Return, on the device, the distances (n,) of points (n, d) or whether each is at most 1."""
    store, dimension = Store(gpu, points), len(frame.center)
    if prefers_cublas(gpu, frame):
        return _answers(store, partial(_by_products, store, frame), as_mask)
    packed, width = pack(Affine(frame.center, frame.stacked, np.zeros(dimension)))
    shape = np.int32(dimension), np.int32(frame.rank), np.float64(frame.noise)

    def sweep(*outputs: Any) -> None:
        store.sweep("measure", width, gpu.upload(packed), *shape, *outputs)

    return _answers(store, sweep, as_mask)


def measure_sets(gpu: Gpu, frames: Any, points: Any, each: int, *, as_mask: bool) -> Any:
    """The same where each run of `each` rows has a row of `frames`: see `queries.measure_sets`."""
    store, shape = Store(gpu, points), (np.int32(points.shape[1]), np.int64(each))

    def sweep(*outputs: Any) -> None:
        placed = gpu.upload(frames) if isinstance(frames, np.ndarray) else frames
        store.sweep("measure_sets", 0, placed, *shape, *outputs)

    return _answers(store, sweep, as_mask)


def _by_products(store: Store, frame: Frame, *outputs: Any) -> None:
    gpu, score = store.gpu, scorer(store, frame)
    place = gpu.upload(frame.center), gpu.upload(frame.transform)
    shape = np.int32(store.dimension), np.float64(frame.noise)
    for points, first, count in store.runs():
        scores = gpu.cupy.empty(count, np.float64)
        score(points, scores)
        arguments = points, np.int64(first), np.int64(count), scores, *place, *shape, *outputs
        gpu.launch("measure_scored", gpu.blocks_for(count), *arguments, dtype=store.dtype)


def _answers(store: Store, sweep: Callable[..., None], as_mask: bool) -> Any:
    """`sweep` takes the last three arguments of the kernels."""

    def work() -> Any:
        inside = store.gpu.cupy.empty(store.size if as_mask else 1, np.bool_)
        distances = store.gpu.cupy.empty(1 if as_mask else store.size, np.float64)
        if store.size:
            sweep(np.int32(as_mask), inside, distances)
        return inside if as_mask else distances

    return store.with_room(work)
