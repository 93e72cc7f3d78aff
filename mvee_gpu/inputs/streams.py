"""A source of points as a list of parts, and recognising what the caller passed as one."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from mvee_gpu.inputs import data_frames
from mvee_gpu.inputs.column_names import ColumnOrder, Names
from mvee_gpu.inputs.in_memory import Array, as_array
from mvee_gpu.inputs.labels import Labels, are_varied
from mvee_gpu.inputs.real_arrays import as_rows, check_dtype, check_shape
from mvee_gpu.runtime.sizes import SIZES

MAX_PARTS = 4096
_MAX_SLICE_VALUES = 1 << 24

_VARIED_TIMES = 8
"""Chunks with many labels are joined until they are so many times as long as others."""


def changed(name: str, how: str) -> ValueError:
    return ValueError(
        f"{name} changed between passes: {how}. It must give the same blocks each time that it is "
        "read; seed any random numbers, and let writers finish"
    )


@dataclass(frozen=True)
class Part:
    """Consecutive rows that can be read without the others, as (m, d) chunks."""

    read: Callable[[], Iterable[Any]]
    name: str
    rows: int | None = None
    """What the source promises. Only progress reports rely on it."""
    glance: Callable[[], Iterable[Any]] | None = None
    """Reads just the first rows, if that is much cheaper."""
    order: ColumnOrder = field(default_factory=ColumnOrder)
    """For chunks that are data frames. The parts of a source share it."""

    def chunks(self, dimension: int | None = None, *, glance: bool = False) -> Iterator[Array]:
        """Read and check the chunks, drop the empty ones and join the small ones.

        Each is valid only until the next is drawn, since a source may use one buffer for them all.
        """
        held: list[Array] = []
        count = 0
        for chunk in self._checked(self.glance if glance and self.glance else self.read, dimension):
            values, least = chunk.values, _least_values(chunk)
            if small := chunk.device is None and values.size < least:
                chunk = _copied(chunk)
            has_room = small and count < 4 * least
            if held and not (has_room and _dtypes(chunk) == _dtypes(held[0])):
                yield _joined(held)
                held, count = [], 0
            if small:
                held.append(chunk)
                count += values.size
            else:
                yield chunk
        if held:
            yield _joined(held)

    def _checked(self, read: Callable[[], Iterable[Any]], dimension: int | None) -> Iterator[Array]:
        title = f"a block of {self.name}"
        for raw in read():
            chunk = as_array(raw, title, self.order)
            if chunk.values.shape[:1] == (0,):
                continue
            values = as_rows(chunk.values, title)
            dimension = dimension or values.shape[1]
            if values.shape[1] != dimension:
                raise ValueError(
                    f"{self.name} has a block with {values.shape[1]} columns, and others have "
                    f"{dimension}"
                )
            yield chunk._replace(values=values)


def _least_values(chunk: Array) -> int:
    """Return the size of a chunk that is worth a visit. Each of its labels adds to the cost."""
    labels = chunk.labels if chunk.device is None else None
    is_varied = labels is not None and are_varied(labels, len(chunk.values))
    return SIZES.small_chunk_values * (_VARIED_TIMES if is_varied else 1)


def _copied(chunk: Array) -> Array:
    labels = chunk.labels and chunk.labels.copied(len(chunk.values))
    return chunk._replace(values=chunk.values.copy(), labels=labels)


def _dtypes(chunk: Array) -> list[Any]:
    return [each.dtype for each in (chunk.values, *(chunk.labels.columns if chunk.labels else ()))]


def _joined(chunks: list[Array]) -> Array:
    labels = [chunk.labels for chunk in chunks if chunk.labels]
    return Array(
        np.concatenate([chunk.values for chunk in chunks]),
        exact_below=min(chunk.exact_below for chunk in chunks),
        labels=Labels.joined(labels) if labels else None,
    )


class Loadable(Protocol):
    @property
    def is_small(self) -> bool:
        """Whether loading it costs less than decoding some of it twice."""

    def as_array(self) -> Array: ...

    def labelled(self, names: Sequence[str]) -> "Loadable":
        """Return the same files, with some columns read as labels and not as coordinates."""

    def source(self, scheduler: Any = None) -> "Source": ...


@dataclass(frozen=True)
class Source:
    parts: Sequence[Part]
    dimension: int | None = None
    concurrent: bool = False
    """Several threads may read parts at once."""
    scheduler: Any = None
    """A Dask client, whose workers then read the parts."""
    files: "Loadable | None" = None
    """What the parts are, if they are files."""
    skips: bool = False
    """Rows with missing values are skipped whatever `nan_policy` is, as in files."""
    is_read_once: bool = False
    is_held: bool = False
    """The blocks are in memory, so a second look at one costs little."""

    @property
    def rows(self) -> int | None:
        counts = [part.rows for part in self.parts]
        return None if None in counts else sum(filter(None, counts))

    @property
    def columns(self) -> Names | None:
        """The names, if the chunks are data frames. They may be unknown until one is read."""
        return self.parts[0].order.names if self.parts else None

    def chunks(self) -> Iterator[Array]:
        return (chunk for part in self.parts for chunk in part.chunks())

    def loaded(self) -> Array:
        """Return all the rows in host memory. A source may use one buffer for all its chunks."""
        chunks = [
            _copied(each._replace(values=each.on_host(), device=None)) for each in self.chunks()
        ]
        if not chunks:
            raise ValueError("there are no points: the input is empty")
        return _joined(chunks)._replace(columns=self.columns)


def as_source(points: Any, order: ColumnOrder, *, contours: bool) -> Source | None:
    """Return the source that `points` is, or None if it should be taken as one array.

    Unless `contours`, a list of equally long contours is one array, as it is to NumPy.
    """
    if isinstance(points, Source):
        return points
    if hasattr(points, "_as_source"):  # from `open_points`
        opened: Source = points._as_source(order)
        return opened
    if _is_stored_array(points):
        check_shape(points.shape)
        check_dtype(points.dtype, "points")
        ranges = row_ranges(points.shape[0], slice_rows(points))
        return Source([_rows(points, *each) for each in ranges], points.shape[1], concurrent=True)
    array_like = any(
        hasattr(points, name)
        for name in ("shape", "__array__", "__array_interface__", "__cuda_array_interface__")
    )
    if data_frames.names_of(points) or array_like or isinstance(points, (str, bytes, Mapping, Set)):
        return None
    if hasattr(type(points), "__len__") and hasattr(type(points), "__getitem__"):
        return _indexed(points, order, contours)
    if isinstance(points, Iterator):
        return Source([Part(partial(iter, points), "the iterator", order=order)], is_read_once=True)
    if isinstance(points, Iterable):
        return Source([Part(partial(iter, points), "the source", order=order)])
    if callable(points):
        return Source([Part(partial(_called, points), "the source", order=order)])
    return None


def row_ranges(size: int, step: int) -> list[tuple[int, int]]:
    """Cut rows into at most `MAX_PARTS` ranges, at multiples of `step`."""
    step *= max(1, -(-size // (step * MAX_PARTS)))
    return [(start, min(start + step, size)) for start in range(0, size, step)]


def slice_rows(array: Any) -> int:
    """Return how many rows of a stored array to read at once: whole chunks, unless vast."""
    width = max(1, array.shape[1]) if len(array.shape) > 1 else 1
    chunks = getattr(array, "chunks", None)
    chunk = min(int(chunks[0]) if chunks else 1, max(1, _MAX_SLICE_VALUES // width))
    return chunk * max(1, SIZES.part_values // (chunk * width))


def _rows(array: Any, start: int, stop: int) -> Part:
    chunk = array.chunks[0] if array.chunks else 1
    head = min(start + chunk * -(-SIZES.glance_rows // chunk), stop)
    glance = (
        partial(_slices, array, start, head) if 8 * (head - start) <= slice_rows(array) else None
    )
    return Part(
        partial(_slices, array, start, stop), f"rows {start} to {stop}", stop - start, glance
    )


def _slices(array: Any, start: int, stop: int) -> Iterator[Any]:
    step = slice_rows(array)
    for first in range(start, stop, step):
        block = array[first : min(first + step, stop)]
        if len(block) < min(step, stop - first):
            raise ValueError("the array changed while it was being read; let its writer finish")
        yield block


def _is_stored_array(points: Any) -> bool:
    """Recognise h5py's datasets and Zarr's arrays, without importing either."""
    stored = all(hasattr(type(points), name) for name in ("chunks", "__getitem__"))
    return stored and not hasattr(points, "__dask_graph__") and hasattr(points, "dtype")


def _indexed(blocks: Any, order: ColumnOrder, contours: bool) -> Source | None:
    """A sequence of 2-D arrays, frames or contours is a source. One of rows is an array."""
    first = blocks[0] if len(blocks) else None
    shape = tuple(getattr(first, "shape", ()))
    is_contour = len(shape) == 3 and shape[1] == 1
    if len(shape) != 2 and not (is_contour and (contours or len(set(map(len, blocks))) > 1)):
        return None
    if (names := data_frames.names_of(first)) is not None:
        shape = (len(order.positions(names) or names),)
    parts = [
        Part(partial(map, blocks.__getitem__, range(start, stop)), f"block {start}", order=order)
        for start, stop in row_ranges(len(blocks), -(-len(blocks) // 512))
    ]
    is_held = isinstance(blocks, (list, tuple)) and set(map(type, blocks)) == {np.ndarray}
    return Source(parts, shape[-1], concurrent=is_held, is_held=is_held)


def _called(function: Callable[[], Any]) -> Iterable[Any]:
    blocks = function()
    if not isinstance(blocks, Iterable):
        raise TypeError(
            f"a function given as points must return or yield (m, d) blocks, not {blocks!r}"
        )
    return [blocks] if len(getattr(blocks, "shape", ())) == 2 else blocks
