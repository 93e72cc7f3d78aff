"""An answer for every row, in the library of the points and where they lie."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.cuda import query as cuda_query
from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.drawing import draw
from mvee_gpu.backends.host import query as host_query
from mvee_gpu.backends.opening import open_cloud, returns_device_memory
from mvee_gpu.backends.placement import Placement
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.dask_arrays import DaskArray
from mvee_gpu.inputs.door import Input, admit_query
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import check_width
from mvee_gpu.inputs.streams import Source
from mvee_gpu.runtime.array_types import Floats, Ints, Reals

_CACHED_VALUES, _LEAST_RUN = 1 << 18, 4096
"""A run of rows has about the first, and enough rows to repay a call and a map of d² values."""


def measure(frame: Frame, points: Input, *, as_mask: bool) -> Any:
    """Return the distances of points (..., d), or whether they are at most 1."""
    answer = partial(_measure_array, frame, as_mask)
    return map_arrays(answer, points, len(frame.center), (), bool if as_mask else float)


def measure_each(frames: Sequence[Frame], points: Input, note: Callable[[int], None]) -> Any:
    """Return the distances (..., k) in each of k frames.

    If all are flat, `note` is told how many rows of each array are infinitely far from them all.
    """
    answer = partial(_measure_each, frames, note)
    return map_arrays(answer, points, len(frames[0].center), (len(frames),), float)


class Nearest(NamedTuple):
    """Its arrays are NumPy's or CuPy's, where the points lie."""

    numbers: Any
    """Of each row's nearest frame, or −1 if none is near."""
    distances: Any
    is_complete: bool
    """Whether no number is −1."""


def nearest_of(frames: Sequence[Frame], points: Array, note: Callable[[int], None]) -> Nearest:
    with _located(points) as (array, gpu):
        library = gpu.cupy if gpu else np
        least, numbers = library.full(array.shape[:-1], np.inf), library.full(array.shape[:-1], -1)
        for rows, number, distances in _in_turn(frames, array, gpu):
            so_far = least.reshape(-1)[rows]
            library.copyto(numbers.reshape(-1)[rows], number, where=distances < so_far)
            library.minimum(so_far, distances, out=so_far)
        _count_far(frames, least, note)
        return Nearest(numbers, least, bool((numbers >= 0).all()))


def _measure_each(frames: Sequence[Frame], note: Callable[[int], None], points: Array) -> Any:
    with _located(points) as (array, gpu):
        table = (gpu.cupy if gpu else np).empty((*array.shape[:-1], len(frames)))
        for rows, number, distances in _in_turn(frames, array, gpu):
            table.reshape(-1, len(frames))[rows, number] = distances
        if all(frame.hull.is_flat for frame in frames):
            _count_far(frames, table.min(axis=-1), note)
        return foreign.like(points.original, table)


def _in_turn(
    frames: Sequence[Frame], array: Any, gpu: Gpu | None
) -> Iterator[tuple[slice, int, Any]]:
    """Yield the distances of each run of rows in each frame. On the host, a run stays in cache."""
    check_width(array.shape, d := len(frames[0].center))
    rows = array.reshape(-1, d)
    step = max(len(rows), 1) if gpu else max(_CACHED_VALUES // d, _LEAST_RUN)
    one = partial(cuda_query.measure, gpu) if gpu else host_query.measure
    for run in (slice(start, start + step) for start in range(0, len(rows), step)):
        for number, frame in enumerate(frames):
            yield run, number, one(frame, rows[run], as_mask=False)


def _count_far(frames: Sequence[Frame], least: Any, note: Callable[[int], None]) -> None:
    if all(frame.hull.is_flat for frame in frames) and (count := int((least == np.inf).sum())):
        note(count)


def map_on_host(
    function: Callable[[Reals], Floats], points: Input, dimension: int, shape: tuple[int, ...]
) -> Any:
    """The same for a NumPy function that gives an array of `shape` for each of some rows."""
    return map_arrays(
        partial(_map_array, function, dimension, shape), points, dimension, shape, float
    )


def map_arrays(
    answer: Callable[[Array], Any],
    points: Input,
    dimension: int,
    shape: tuple[int, ...],
    dtype: type,
) -> Any:
    """Apply `answer`, which gives values of `shape` for each row, to each array of an input."""
    match points:
        case Array():
            return answer(points)
        case DaskArray():
            return points.map_rows(partial(_answer_chunk, answer, dimension, dtype), dtype, shape)
        case Source():
            answers = [foreign.to_host(answer(chunk)) for chunk in points.chunks()]
            return np.concatenate(answers or [np.empty((0, *shape), dtype)])


def _answer_chunk(answer: Callable[[Array], Any], dimension: int, dtype: type, chunk: Any) -> Any:
    array = admit_query(chunk, dimension, None)
    assert isinstance(array, Array)
    return foreign.to_host(answer(array)).astype(object) if dtype is object else answer(array)


def _measure_array(frame: Frame, as_mask: bool, points: Array) -> Any:
    def answer(array: Any, gpu: Gpu | None) -> Any:
        check_width(array.shape, len(frame.center))
        rows = array.reshape(-1, len(frame.center))
        if gpu is None:
            return host_query.measure(frame, rows, as_mask=as_mask)
        return cuda_query.measure(gpu, frame, rows, as_mask=as_mask)

    return _where_they_lie(answer, points)


def measure_sets(
    frames: Any, d: int, frame_of: Callable[[int], Frame], points: Array, *, as_mask: bool
) -> Any:
    """Measure points (B, m, d), each set in its own frame.

    A row of `frames` is one of `Frames.packed`, and then the noise. `frame_of` gives one whole.
    """

    def answer(array: Any, gpu: Gpu | None) -> Any:
        count = len(frames)
        if array.ndim != 3 or array.shape[::2] != (count, d):
            raise ValueError(
                f"the batch has {count:,} sets in {d}-D, so points must have shape ({count}, m, "
                f"{d}), not {array.shape}; for one point in each set, pass points[:, None]"
            )
        near = (
            frames if gpu and foreign.cuda_device(frames) == gpu.number else foreign.to_host(frames)
        )
        if gpu is None:
            return host_query.measure_sets(near, frame_of, array, as_mask=as_mask)
        return cuda_query.measure_sets(gpu, near, array, as_mask=as_mask)

    return _where_they_lie(answer, points)


def _where_they_lie(answer: Callable[[Any, Gpu | None], Any], points: Array) -> Any:
    """`answer` gives a value for each row of a NumPy or CuPy array."""
    with _located(points) as (array, gpu):
        return foreign.like(points.original, answer(array, gpu).reshape(array.shape[:-1]))


@contextmanager
def _located(points: Array) -> Iterator[tuple[Any, Gpu | None]]:
    """Give the points in NumPy, or in CuPy with their GPU active."""
    array, gpu = Placement().locate(points)
    with gpu.active() if gpu else nullcontext():
        try:
            yield array, gpu
        finally:
            # Another library may reuse its memory, on its own stream, as soon as we let go of it.
            if gpu and array is not points.original:
                gpu.cupy.cuda.get_current_stream().synchronize()  # waits


def _map_array(
    function: Callable[[Reals], Floats], dimension: int, shape: tuple[int, ...], points: Array
) -> Any:
    array = points.on_host()
    check_width(array.shape, dimension)
    values = host_query.map_rows(function, array.reshape(-1, dimension), shape)
    return foreign.like(points.original, values.reshape(array.shape[:-1] + shape))


@returns_device_memory
def thinned(points: Input, count: int, rows: Ints) -> tuple[Floats, Floats]:
    """Return about `count` points from all over the cloud, and those of the ascending `rows`."""
    drawn = draw(open_cloud(points, Placement(), "omit", passes=0), count, count, 0, rows)
    return drawn.points.coordinates, drawn.asked.coordinates
