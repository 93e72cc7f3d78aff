"""A source of points as a list of parts, and recognising what the caller passed as one."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import partial
from typing import Any

from mvee_gpu import checks

PART_VALUES = 1 << 21
"""A part of this size takes far longer to read than to schedule."""

GLANCE_ROWS = 2048
MAX_PARTS = 4096
_MAX_SLICE_VALUES = 1 << 24


@dataclass(frozen=True)
class Part:
    """Consecutive rows that can be read without the others, as (m, d) chunks."""

    read: Callable[[], Iterable[Any]]
    name: str
    rows: int | None = None
    """What the source promises. Only progress reports rely on it."""
    glance: Callable[[], Iterable[Any]] | None = None
    """Reads just the first rows, if that is much cheaper."""


@dataclass(frozen=True)
class Source:
    parts: Sequence[Part]
    dimension: int | None = None
    concurrent: bool = False
    """Several threads may read parts at once."""
    scheduler: Any = None
    """A Dask client, whose workers then read the parts."""

    @property
    def rows(self) -> int | None:
        counts = [part.rows for part in self.parts]
        return None if None in counts else sum(filter(None, counts))


def as_source(points: Any) -> Source | None:
    """Return the source that `points` is, or None if it should be taken as one array."""
    if isinstance(points, Source):
        return points
    if _is_stored_array(points):
        checks.check_shape(points.shape)
        checks.check_dtype(points.dtype, "points")
        ranges = row_ranges(points.shape[0], slice_rows(points))
        return Source([_rows(points, *each) for each in ranges], points.shape[1], concurrent=True)
    array_like = any(
        hasattr(points, name) for name in ("shape", "__array__", "__array_interface__")
    )
    if array_like or isinstance(points, (str, bytes, Mapping, Set)):
        return None
    if hasattr(type(points), "__len__") and hasattr(type(points), "__getitem__"):
        return _indexed(points)
    if isinstance(points, Iterator):
        return Source([Part(partial(_once, [points]), "the iterator")])
    if isinstance(points, Iterable):
        return Source([Part(partial(iter, points), "the source")])
    return Source([Part(partial(_called, points), "the source")]) if callable(points) else None


def row_ranges(size: int, step: int) -> list[tuple[int, int]]:
    """Cut rows into at most `MAX_PARTS` ranges, at multiples of `step`."""
    step *= max(1, -(-size // (step * MAX_PARTS)))
    return [(start, min(start + step, size)) for start in range(0, size, step)]


def slice_rows(array: Any) -> int:
    """Return how many rows of a stored array to read at once: whole chunks, unless vast."""
    width = max(1, array.shape[1]) if len(array.shape) > 1 else 1
    chunks = getattr(array, "chunks", None)
    chunk = min(int(chunks[0]) if chunks else 1, max(1, _MAX_SLICE_VALUES // width))
    return chunk * max(1, PART_VALUES // (chunk * width))


def _rows(array: Any, start: int, stop: int) -> Part:
    chunk = array.chunks[0] if array.chunks else 1
    head = min(start + chunk * -(-GLANCE_ROWS // chunk), stop)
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


def _indexed(blocks: Any) -> Source | None:
    """A sequence of 2-D arrays is a source, while a sequence of rows is an array."""
    shape: tuple[int, ...] = getattr(blocks[0], "shape", ()) if len(blocks) else ()
    if len(shape) != 2:
        return None
    parts = [
        Part(partial(map, blocks.__getitem__, range(start, stop)), f"block {start}")
        for start, stop in row_ranges(len(blocks), -(-len(blocks) // 512))
    ]
    return Source(parts, shape[1])


def _called(function: Callable[[], Any]) -> Iterable[Any]:
    blocks = function()
    if not isinstance(blocks, Iterable):
        raise TypeError(
            f"a function given as points must return or yield (m, d) blocks, not {blocks!r}"
        )
    return [blocks] if len(getattr(blocks, "shape", ())) == 2 else blocks


def _once(unused: list[Iterator[Any]]) -> Iterator[Any]:
    if not unused:
        raise ValueError(
            "the proof needs a second pass over these points, and an iterator can be read only "
            "once; pass a function that returns a new iterator, such as the generator function"
        )
    return unused.pop()
