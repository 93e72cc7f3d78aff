"""Distances of the rows of a device array from an ellipsoid: see kernels/cuda/measure.cu."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.sources import pack
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.tracker import Affine
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.array_types import Floats


def measure(gpu: Gpu, frame: Frame, points: Any, *, as_mask: bool) -> Any:
    """Return, on the device, the distances (n,) of points (n, d) or whether each is at most 1."""
    place = frame.center, frame.stacked, frame.rank
    return measure_by_map(gpu, *place, frame.noise, points, as_mask=as_mask)


def measure_by_map(
    gpu: Gpu,
    center: Floats,
    stacked: Floats,
    rank: int,
    doubt: float,
    points: Any,
    *,
    as_mask: bool,
) -> Any:
    """Distances within `doubt` of 1 are taken again, in twice the precision."""
    store = Store(gpu, points)
    packed, width = pack(Affine(center, stacked, np.zeros(len(center))))

    def sweep(*outputs: Any) -> None:
        arguments = gpu.upload(packed), np.int32(rank), np.float64(doubt)
        store.sweep("measure", width, *arguments, *outputs)

    return _answers(store, store.size, sweep, as_mask)


def measure_sets(gpu: Gpu, frames: Any, points: Any, *, as_mask: bool) -> Any:
    """The same for points (B, m, d), each set in its row of `frames`. The answer is flat."""
    count, each = points.shape[:2]
    store = Store(gpu, points[0] if count else points.reshape(0, points.shape[2]))
    step = max(store.launch_rows // max(each, 1), 1)

    def sweep(*outputs: Any) -> None:
        placed = gpu.upload(frames) if isinstance(frames, np.ndarray) else frames
        for first in range(0, count, step):
            some = points[first : first + step]
            blocks = gpu.blocks_for(len(some) * each)
            gpu.launch("measure_sets", blocks, np.int64(first), placed, *outputs, points=some)

    return _answers(store, count * each, sweep, as_mask)


def _answers(store: Store, size: int, sweep: Callable[..., None], as_mask: bool) -> Any:
    """`sweep` takes the last three arguments of the kernels."""

    def work() -> Any:
        inside = store.gpu.cupy.empty(size if as_mask else 1, np.bool_)
        distances = store.gpu.cupy.empty(1 if as_mask else size, np.float64)
        if size:
            sweep(np.int32(as_mask), inside, distances)
        return inside if as_mask else distances

    return store.with_room(work)
