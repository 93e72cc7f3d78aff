"""Presenting any array to the kernels.

One on the device is read where it lies. A host array is uploaded once if it fits, and is otherwise
streamed, a chunk at a time.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu, lacks_memory
from mvee_gpu.backends.cuda.sources import stored_dtype, tile_rows
from mvee_gpu.backends.cuda.workspace import Workspace
from mvee_gpu.backends.selection import Tick
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.runtime.sizes import SIZES

_LEAST_CHUNK_ROWS = 64

_T = TypeVar("_T")


class Batch(NamedTuple):
    """The runs of rows, or *pieces*, that one launch reads."""

    positions: Ints
    """Where each starts in the array on the device."""
    counts: Ints
    firsts: Ints
    """Where each starts in the input."""
    rows: int
    """In all."""


def fits(size: int, room: int) -> bool:
    """Tell whether so many bytes leave enough of the device's `room` for the work on them."""
    return size <= SIZES.upload_share * room


class Store:
    """The (n, d) array of one fit. Call its methods from inside `with_room`."""

    def __init__(self, gpu: Gpu, array: Any, workspace: Workspace | None = None) -> None:
        self.gpu, self.array = gpu, array
        self.size: int = array.shape[0]
        self.dimension: int = array.shape[1]
        self.dtype = stored_dtype(array.dtype)
        self._row_bytes = self.dimension * self.dtype.itemsize
        self._on_host = self._may_upload = isinstance(array, np.ndarray)
        self.resident = None if self._on_host else array
        self.launch_rows = max(
            1, SIZES.launch_products // (self.dimension * (self.dimension // 2 + 10))
        )
        self._chunk_rows = max(
            1, min(self.size, SIZES.batch_bytes // self._row_bytes, self.launch_rows)
        )
        self.whole = np.array([0]), np.array([self.size])
        """All the rows, as one run."""
        self._refusals = 0
        self._workspace = Workspace.of_this_fit(gpu) if self._on_host else workspace

    def with_room(self, work: Callable[[], _T]) -> _T:
        """Run `work` on the GPU, again with smaller chunks if device memory runs out.

        `work` must allocate all that it needs before it changes anything.
        """
        with self._workspace.active() if self._workspace else self.gpu.active():
            while True:
                try:
                    return work()
                except Exception as error:
                    if not lacks_memory(error):
                        raise
                    reason = str(error)  # leaving the block frees what the failed attempt held
                self._make_room(reason)

    def tell(self, tick: Tick, rows: int) -> None:
        """Report rows as read. That runs the caller's code, which must not borrow our memory."""
        with self._workspace.paused() if self._workspace else nullcontext():
            tick(rows)

    def is_on_device(self) -> bool:
        """Upload a host array if it fits, and tell whether the points are now on the device."""
        if self._may_upload and self.resident is None:
            self._upload()
        return self.resident is not None

    def plan(self, firsts: Ints, counts: Ints) -> list[Batch]:
        """Pack runs of rows into the batches of one launch each."""
        if not self.is_on_device():
            return _packed(firsts, counts, self._chunk_rows)
        batches = _packed(firsts, counts, self.launch_rows)
        return [batch._replace(positions=batch.firsts) for batch in batches]

    def arrays(self, plan: list[Batch]) -> Iterator[tuple[Batch, Any]]:
        """Yield each batch of a plan with its array, which lasts until the next is drawn."""
        if self.resident is not None:
            return ((batch, self.resident) for batch in plan)
        return self._streamed(plan)

    def sweep(self, kernel: str, width: int, *arguments: Any) -> None:
        """Launch kernel(points, first row, *arguments) over all rows, in order, and not wait."""
        for points, first in self._runs():
            blocks = self.gpu.blocks_for(len(points), tile_rows(width))
            self.gpu.launch(kernel, blocks, np.int64(first), *arguments, points=points, width=width)

    def _runs(self) -> Iterable[tuple[Any, int]]:
        """Give the points and the first row of each launch over the whole array."""
        if self.resident is not None and self.size <= self.launch_rows:
            return [(self.resident, 0)]  # each step of the paper's baseline comes here
        return (
            (array[batch.positions[0] :][: batch.rows], int(batch.firsts[0]))
            for batch, array in self.arrays(self.plan(*self.whole))
        )

    def gather(self, rows: Ints) -> Floats:
        """Return some rows on the host."""
        if self._on_host:
            return np.asarray(self.array[rows], np.float64)
        if not len(rows):
            return np.empty((0, self.dimension))
        table = self.gpu.cupy.empty((len(rows), self.dimension), np.float64)
        arguments = self.gpu.upload(rows), np.int64(len(rows)), table
        self.gpu.launch("gather", self.gpu.blocks_for(len(rows)), *arguments, points=self.array)
        return self.gpu.fetch(table)  # waits

    def subset(self, rows: Ints) -> "Store":
        """Return a store of some rows, on the device unless the points are streamed."""
        source = self.array if self.resident is None else self.resident
        chosen = source[rows if isinstance(source, np.ndarray) else self.gpu.upload(rows)]
        return Store(self.gpu, chosen, self._workspace)

    def run_of(self, rows: slice) -> "Store":
        """Return a store of consecutive rows. It shares this one's upload, or else streams."""
        source = self.resident if self.with_room(self.is_on_device) else None
        store = Store(self.gpu, (self.array if source is None else source)[rows], self._workspace)
        store._may_upload = False
        return store

    def _make_room(self, reason: str) -> None:
        """First only free idle blocks. Next give up the upload, and then halve the chunks."""
        rows = self._chunk_rows if self.resident is None else min(self.launch_rows, self.size)
        # Other allocators, and the driver, cannot draw on what lies idle in CuPy's default pool.
        self.gpu.cupy.get_default_memory_pool().free_all_blocks()
        self._refusals += 1
        if self._refusals == 1:
            return
        if self._may_upload:
            self._may_upload, self.resident = False, None
        elif rows > _LEAST_CHUNK_ROWS:
            self._chunk_rows = self.launch_rows = rows // 2
        else:
            raise MemoryError(
                f"GPU {self.gpu.number} has too little free memory ({reason}); free some, or use "
                "backend='numpy'"
            )

    def _upload(self) -> None:
        if not fits(self.size * self._row_bytes, self.gpu.room()):
            self._may_upload = False
            return
        whole = self.gpu.cupy.empty((self.size, self.dimension), self.dtype)
        for _ in self._streamed(_packed(*self.whole, self._chunk_rows), into=whole):
            pass
        self.resident = whole

    def _fill(self, buffer: Any, batch: Batch) -> None:
        for position, count, row in zip(batch.positions, batch.counts, batch.firsts, strict=True):
            buffer[position : position + count] = self.array[row : row + count]

    def _streamed(self, plan: list[Batch], into: Any = None) -> Iterator[tuple[Batch, Any]]:
        """Copy each batch through a pinned buffer, on a second stream, while the last is in use."""
        cupy = self.gpu.cupy
        shape, lanes = (self._chunk_rows, self.dimension), range(min(2, len(plan)))
        pinned = [self._pinned(shape) for _ in lanes]
        staged = [cupy.empty(shape, self.dtype) for _ in lanes if into is None]
        copied, used = ([cupy.cuda.Event(disable_timing=True) for _ in lanes] for _ in range(2))
        compute, copier = cupy.cuda.get_current_stream(), cupy.cuda.Stream(non_blocking=True)
        for event in used:  # the pool may hand out memory that earlier kernels still read
            event.record(compute)

        def send(index: int) -> Any:
            lane, batch = index % 2, plan[index]
            copied[lane].synchronize()  # waits until the pinned buffer is free
            self._fill(pinned[lane], batch)
            target = (staged[lane] if into is None else into[batch.firsts[0] :])[: batch.rows]
            copier.wait_event(used[lane])
            target.set(pinned[lane][: batch.rows], stream=copier)
            copied[lane].record(copier)
            return target

        try:
            coming = send(0)
            for index, batch in enumerate(plan):
                points = coming
                if index + 1 < len(plan):
                    coming = send(index + 1)
                compute.wait_event(copied[index % 2])
                yield batch, points
                used[index % 2].record(compute)
        finally:
            copier.synchronize()  # waits, so that no buffer is freed under a copy

    def _pinned(self, shape: tuple[int, int]) -> Any:
        count = shape[0] * shape[1]
        try:
            memory = self.gpu.cupy.cuda.alloc_pinned_memory(count * self.dtype.itemsize)
        except RuntimeError as error:
            raise MemoryError(f"no pinned host memory: {error}") from error
        return np.frombuffer(memory, self.dtype, count).reshape(shape)


def _packed(firsts: Ints, counts: Ints, most: int) -> list[Batch]:
    """Pack runs of rows end to end, into batches of at most `most` rows."""
    ends = counts.cumsum()
    total = int(ends[-1])
    if total <= most:
        return [Batch(ends - counts, counts, firsts, total)]
    cuts = np.arange(0, total, most)
    starts = np.union1d(ends - counts, cuts)
    runs = ends.searchsorted(starts, side="right")
    pieces = starts % most, np.diff(starts, append=total), (firsts + counts - ends)[runs] + starts
    edges = starts.searchsorted(cuts[1:])
    return [
        Batch(positions, lengths, rows, int(lengths.sum()))
        for positions, lengths, rows in zip(
            *(np.split(each, edges) for each in pieces), strict=True
        )
    ]
