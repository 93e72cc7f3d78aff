"""Choosing the back end for what the caller passed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from mvee_gpu import checks
from mvee_gpu.arrays import Floats, Ints
from mvee_gpu.backends import foreign
from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.backends.cuda import query as cuda_query
from mvee_gpu.backends.cuda.cloud import CudaCloud
from mvee_gpu.backends.host import query
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.place import gpu_for, locate
from mvee_gpu.backends.protocol import Cloud
from mvee_gpu.backends.stream import dask
from mvee_gpu.backends.stream.chunks import Placement, sample_chunk, tidy
from mvee_gpu.backends.stream.parted import LocalWorkers, PartedCloud
from mvee_gpu.backends.stream.sequential import SequentialCloud
from mvee_gpu.backends.stream.source import Source, as_source
from mvee_gpu.geometry.frame import Frame


def open_cloud(points: Any, backend: str, device: int | None, *, passes: int = 1) -> Cloud:
    """Check `points` and wrap them, without copying an array. `passes` is the expected work."""
    if dask.is_dask(points):
        return PartedCloud(*dask.open_array(points), Placement(backend, device))
    if source := as_source(points):
        return _open_source(source, Placement(backend, device))
    array, gpu = locate(points, backend, device)
    checks.check_shape(array.shape)
    if gpu is None and foreign.cuda_device(points) is None:
        gpu = gpu_for(array.size * max(1, array.shape[1] // 25) * passes, backend, device)
    return CudaCloud(gpu, array) if gpu else HostCloud(array)


def _open_source(source: Source, placement: Placement) -> Cloud:
    parts = source.parts
    if not parts:
        raise ValueError("there are no points: the input is empty")
    if source.dimension is not None:
        checks.check_shape((source.rows, source.dimension))
    if source.scheduler is not None:
        return PartedCloud(source, dask.DaskWorkers(parts, source.scheduler), placement)
    if len(parts) == 1:
        return SequentialCloud(parts[0], placement)
    # CuPy's current device and stream belong to the calling thread.
    concurrent = source.concurrent and placement.backend != "cuda"
    return PartedCloud(source, LocalWorkers(parts, concurrent=concurrent), placement)


def measure(frame: Frame, points: Any, *, as_mask: bool) -> Any:
    """Return distances, or whether they are at most 1, for points (..., d) of any library."""
    one_array = partial(_measure_array, frame, as_mask=as_mask)
    dtype = bool if as_mask else float
    if dask.is_dask(points):
        array = dask.whole_rows(points)
        _check_width(frame, array.shape)
        return dask.map_rows(one_array, array, dtype)
    if source := as_source(points):
        answers = (foreign.to_host(one_array(chunk)) for chunk in _chunks(source))
        return np.concatenate([np.empty(0, dtype), *answers])
    return one_array(points)


def _measure_array(frame: Frame, points: Any, *, as_mask: bool) -> Any:
    array, gpu = locate(points)
    _check_width(frame, array.shape)
    dimension = len(frame.center)
    if gpu is None:
        values = query.measure(frame, array.reshape(-1, dimension), as_mask=as_mask)
        return foreign.like(points, values.reshape(array.shape[:-1]))
    with gpu.active():
        values = cuda_query.measure(gpu, frame, array.reshape(-1, dimension), as_mask=as_mask)
        return foreign.like(points, values.reshape(array.shape[:-1]))


def thinned(points: Any, count: int, rows: Ints) -> tuple[Floats, Floats]:
    """Return about `count` points from all over the cloud, and those of the ascending `rows`."""
    if dask.is_dask(points):
        array = dask.whole_rows(points)
        array = array.copy().compute_chunk_sizes() if np.isnan(array.shape[0]) else array
        wanted = sample_rows(array.shape[0], count, rows[:0]), rows[rows < array.shape[0]]
        spread, asked = (foreign.to_host(array[each].compute()) for each in wanted)
        return np.asarray(spread, np.float64), np.asarray(asked, np.float64)
    source = as_source(points)
    taken: list[Floats] = []
    found, first, step = [], 0, 1
    for chunk in _chunks(source) if source else [points]:
        cloud = Placement("auto", None).open(chunk)
        while first + cloud.size > count * step:  # the length is unknown, so thin as it grows
            taken, step = [each[::2] for each in taken], 2 * step
        taken.append(sample_chunk(cloud, -(-cloud.size // step), 0).coordinates)
        here = rows[(rows >= first) & (rows < first + cloud.size)]
        found.append(cloud.gather(here - first).coordinates)
        first += cloud.size
    return np.concatenate(taken), np.concatenate(found)


def _chunks(source: Source) -> Iterator[Any]:
    return (chunk for part in source.parts for chunk in tidy(part.read(), None, part.name))


def _check_width(frame: Frame, shape: tuple[int, ...]) -> None:
    dimension = len(frame.center)
    if shape[-1:] != (dimension,):
        raise ValueError(
            f"the ellipsoid is {dimension}-D, so points must have shape ({dimension},) or "
            f"(n, {dimension}), not {shape}"
        )
