"""Handing an admitted input to the back end that serves its kind."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.backends.cuda import query as cuda_query
from mvee_gpu.backends.host import query as host_query
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.protocol import Cloud
from mvee_gpu.backends.stream.chunks import sample_chunk
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.dask_arrays import DaskArray
from mvee_gpu.inputs.door import Input, admit_query
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import check_width
from mvee_gpu.inputs.streams import Source
from mvee_gpu.runtime.aliases import Floats, Ints, Reals


def open_cloud(points: Input, placement: Placement, *, passes: int = 1) -> Cloud:
    """Wrap the points, without copying an array. `passes` is the expected work."""
    if isinstance(points, Array):
        return placement.open(points, passes)
    from mvee_gpu.backends.stream.opening import open_stream  # not for a small fit to wait for

    return open_stream(points, placement)


def measure(frame: Frame, points: Input, *, as_mask: bool) -> Any:
    """Return distances, or whether they are at most 1, in the library of the points (..., d)."""
    dtype = bool if as_mask else float
    match points:
        case Array():
            return _measure_array(frame, points, as_mask)
        case DaskArray():
            return points.map_rows(partial(_measure_chunk, frame, as_mask), dtype)
        case Source():
            answers = (_measure_array(frame, chunk, as_mask) for chunk in points.chunks())
            return np.concatenate([np.empty(0, dtype), *map(foreign.to_host, answers)])


def _measure_chunk(frame: Frame, as_mask: bool, chunk: Any) -> Any:
    return measure(frame, admit_query(chunk, len(frame.center), None), as_mask=as_mask)


def _measure_array(frame: Frame, points: Array, as_mask: bool) -> Any:
    array, gpu = Placement().locate(points)
    dimension = len(frame.center)
    check_width(array.shape, dimension)
    if gpu is None:
        values = host_query.measure(frame, array.reshape(-1, dimension), as_mask=as_mask)
        return foreign.like(points.original, values.reshape(array.shape[:-1]))
    with gpu.active():
        try:
            values = cuda_query.measure(gpu, frame, array.reshape(-1, dimension), as_mask=as_mask)
        finally:
            # Another library may reuse its memory, on its own stream, as soon as we let go of it.
            if array is not points.original:
                gpu.cupy.cuda.get_current_stream().synchronize()  # waits
        return foreign.like(points.original, values.reshape(array.shape[:-1]))


def map_on_host(
    function: Callable[[Reals], Floats], points: Input, dimension: int, shape: tuple[int, ...]
) -> Any:
    """Like `measure`, for a NumPy function that gives an array of `shape` for each of some rows."""
    each = partial(_map_chunk, function, dimension, shape)
    match points:
        case Array():
            array = points.on_host()
            check_width(array.shape, dimension)
            values = host_query.map_rows(function, array.reshape(-1, dimension), shape)
            return foreign.like(points.original, values.reshape(array.shape[:-1] + shape))
        case DaskArray():
            if not shape:
                return points.map_rows(each, float)
            meta = foreign.empty_like(points.values._meta, points.values.ndim, float)
            return points.values.map_blocks(each, dtype=float, meta=meta)
        case Source():
            answers = (foreign.to_host(each(chunk)) for chunk in points.chunks())
            return np.concatenate([np.empty((0, *shape)), *answers])


def _map_chunk(
    function: Callable[[Reals], Floats], dimension: int, shape: tuple[int, ...], chunk: Any
) -> Any:
    return map_on_host(function, admit_query(chunk, dimension, None), dimension, shape)


def thinned(points: Input, count: int, rows: Ints) -> tuple[Floats, Floats]:
    """Return about `count` points from all over the cloud, and those of the ascending `rows`."""
    if isinstance(points, DaskArray):
        array = points.values
        array = array.copy().compute_chunk_sizes() if np.isnan(array.shape[0]) else array
        wanted = sample_rows(array.shape[0], count), rows[rows < array.shape[0]]
        spread, asked = (foreign.to_host(array[each]) for each in wanted)
        return np.asarray(spread, np.float64), np.asarray(asked, np.float64)
    taken: list[Floats] = []
    found, first, step = [], 0, 1
    for chunk in points.chunks() if isinstance(points, Source) else [points]:
        cloud = Placement().open_chunk(chunk)
        while first + cloud.size > count * step:  # the length is unknown, so thin as it grows
            taken, step = [each[::2] for each in taken], 2 * step
        taken.append(sample_chunk(cloud, -(-cloud.size // step), 0).coordinates)
        here = rows[(rows >= first) & (rows < first + cloud.size)]
        found.append(cloud.gather(here - first).coordinates)
        first += cloud.size
    return np.concatenate(taken), np.concatenate(found)
