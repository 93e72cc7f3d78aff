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
from mvee_gpu.geometry.nearest import Surfaces
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.dask_arrays import DaskArray
from mvee_gpu.inputs.door import Input, admit_batch, admit_query
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import check_queried, check_width
from mvee_gpu.inputs.streams import Source
from mvee_gpu.runtime.array_types import Floats, Ints, Reals

_CACHED_VALUES, _LEAST_RUN = 1 << 18, 4096
"""A run of rows has about the first, and enough rows to repay a call and a map of d² values."""

_DEVICE_VALUES = 1 << 24
"""Of a run on a GPU, which takes about ten arrays of that size."""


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
    with _located(points) as (array, gpu):
        check_width(array.shape, len(frame.center))
        one = partial(cuda_query.measure, gpu) if gpu else host_query.measure
        found = one(frame, array.reshape(-1, len(frame.center)), as_mask=as_mask)
        return foreign.like(points.original, found.reshape(array.shape[:-1]))


def measure_sets(
    frames: Any, d: int, frame_of: Callable[[int], Frame], points: Array, *, as_mask: bool
) -> Any:
    """Measure points (B, m, d), each set in its own frame, or points (m, d) in all of them.

    A row of `frames` is one of `Frames.packed`, and then the noise. `frame_of` gives one whole.
    """
    with _located(points) as (array, gpu):
        array = _for_each_set(array, len(frames), d)
        return foreign.like(points.original, _measure_sets(frames, frame_of, array, gpu, as_mask))


def along_surfaces(
    frames: Any,
    frame_of: Callable[[int], Frame],
    shapes: tuple[Any, Any, Any],
    points: Array,
    *,
    normals: bool,
) -> Any:
    """The same for signed distances, or normals. `shapes` are the centres, radii and axes."""
    with _located(points) as (array, gpu), np.errstate(all="ignore"):
        array = _for_each_set(array, *shapes[0].shape)
        library, (count, each, d) = gpu.cupy if gpu else np, array.shape
        shapes = tuple(library.asarray(_near(part, gpu)) for part in shapes)
        inside = None if normals else _measure_sets(frames, frame_of, array, gpu, True)
        found = library.empty(array.shape if normals else (count, each))
        step = max((_DEVICE_VALUES if gpu else _CACHED_VALUES // 8) // max(each * d, 1), 1)
        for run in (slice(start, start + step) for start in range(0, count * bool(each), step)):
            some = Surfaces(*(part[run] for part in shapes))
            found[run] = (
                some.normals(array[run])
                if inside is None
                else some.signed_distances(array[run], inside[run])
            )
        return foreign.like(points.original, found)


def where_they_lie(function: Callable[..., Sequence[Any]], arrays: Sequence[Any]) -> list[Any]:
    """Call a function on arrays as float64, in NumPy or on the GPU of the first that is foreign.

    It is first given a way to bring others there. Its answers come in that array's library.
    """
    model = next(filter(foreign.has_library, arrays), np.empty(0))
    with _located(admit_batch(model)) as (_, gpu), np.errstate(all="ignore"):

        def placed(array: Any) -> Any:
            near = _near(array, gpu)
            near = (
                gpu.view(foreign.shareable(near))
                if gpu and not isinstance(near, np.ndarray)
                else near
            )
            return (gpu.cupy if gpu else np).asarray(foreign.widened(near), np.float64)

        return [foreign.like(model, each) for each in function(placed, *map(placed, arrays))]


def _for_each_set(array: Any, count: int, d: int) -> Any:
    check_queried(array.shape, count, d)
    return np.broadcast_to(array, (count, *array.shape[-2:]))


def _near(values: Any, gpu: Gpu | None) -> Any:
    """Leave values on this GPU, and bring any others to the host."""
    is_here = gpu and foreign.cuda_device(values) == gpu.number
    return values if is_here else foreign.to_host(values)


def _measure_sets(
    frames: Any, frame_of: Callable[[int], Frame], array: Any, gpu: Gpu | None, as_mask: bool
) -> Any:
    if gpu is None:
        return host_query.measure_sets(_near(frames, gpu), frame_of, array, as_mask=as_mask)
    found = cuda_query.measure_sets(gpu, _near(frames, gpu), array, as_mask=as_mask)
    return found.reshape(array.shape[:-1])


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
