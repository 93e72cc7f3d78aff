"""Presenting any array to the kernels, which read only row-major float32 or float64 on the device.

Such an array is used where it lies. A host array that fits is uploaded once. Anything else passes
through a chunk at a time: converted on the device, or streamed from the host.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.sources import tile_rows
from mvee_gpu.backends.cuda.workspace import Workspace
from mvee_gpu.runtime.aliases import Floats, Ints

CHUNK_BYTES = 64 << 20

LAUNCH_PRODUCTS = 10**10
"""A card that drives a display kills a launch after two seconds. A slow one takes a fifth of a
second for this many float64 multiplications."""

_UPLOAD_SHARE = 0.7
"""An upload may take this much of the free memory. The rest is for the work on it."""

_T = TypeVar("_T")


@dataclass(frozen=True)
class Batch:
    """Points on the device, and the pieces of the input that they are."""

    points: Any
    rows: Ints
    """The first input row of each piece."""
    positions: Ints
    """Where in `points` each piece starts."""
    counts: Ints


class Store:
    """The (n, d) array of one fit. Call its methods with the GPU active."""

    def __init__(self, gpu: Gpu, array: Any) -> None:
        self.gpu, self._array = gpu, array
        self.size: int = array.shape[0]
        self.dimension: int = array.shape[1]
        narrow = array.dtype.itemsize <= (4 if array.dtype.kind == "f" else 2)
        self.dtype = np.dtype(np.float32 if narrow else np.float64)  # either holds it exactly
        self._row_bytes = self.dimension * self.dtype.itemsize
        self._launch_rows = max(1, LAUNCH_PRODUCTS // (self.dimension * (self.dimension // 2 + 10)))
        self._chunk_rows = max(1, min(self.size, CHUNK_BYTES // self._row_bytes, self._launch_rows))
        self._on_host = isinstance(array, np.ndarray)
        self._may_upload = self._on_host
        usable = not self._on_host and array.dtype == self.dtype and array.flags.c_contiguous
        self._resident = array if usable else None
        self._memory = Workspace(gpu, private=self._on_host)

    def with_room(self, work: Callable[[], _T]) -> _T:
        """Run `work` on the GPU, again with smaller chunks if device memory runs out.

        `work` must allocate all that it needs before it changes anything.
        """
        with self.gpu.active(), self._memory.active():
            while True:
                try:
                    return work()
                except MemoryError as error:
                    reason = str(error)  # leaving the block frees what the failed attempt held
                self._shrink(reason)

    def batches(self, ranges: Sequence[tuple[int, int]] | None = None) -> Iterator[Batch]:
        """Yield the ranges (first row, rows), or all. A batch lasts until the next is drawn."""
        if self._may_upload and self._resident is None:
            self._upload()
        ranges = [(0, self.size)] if ranges is None else ranges
        if self._resident is not None:
            plans = (np.array(pieces).T for pieces in _plan(ranges, self._launch_rows))
            return (Batch(self._resident, rows, rows, counts) for rows, _, counts in plans)
        return self._streamed(ranges) if self._on_host else self._converted(ranges)

    def sweep(
        self,
        kernel: str,
        width: int,
        *arguments: Any,
        then: Callable[[Any, int, int, int], None] | None = None,
    ) -> None:
        """Launch kernel(points, first, count, *arguments) over all rows, in order, without waiting.

        After each launch, `then` is given the same three, and the number of thread blocks.
        """
        for batch in self.batches():
            first, count = int(batch.rows[0]), int(batch.counts[0])
            blocks = self.gpu.blocks_for(count, tile_rows(width))
            points = batch.points[int(batch.positions[0]) :][:count]
            leading = points, np.int64(first), np.int64(count)
            self.gpu.launch(kernel, blocks, *leading, *arguments, dtype=self.dtype, width=width)
            if then:
                then(points, first, count, blocks)

    def gather(self, rows: Ints) -> Floats:
        """Return some rows on the host."""
        picked = self._array[rows] if self._on_host else self.take(rows).get()  # waits
        return np.asarray(picked, dtype=np.float64)

    def take(self, rows: Ints) -> Any:
        """Return some rows as a new array, on the device unless the points are streamed."""
        source = self._array if self._resident is None else self._resident
        return source[rows if isinstance(source, np.ndarray) else self.gpu.cupy.asarray(rows)]

    def _shrink(self, reason: str) -> None:
        if self._may_upload:
            self._may_upload, self._resident = False, None
        elif self._resident is None and self._chunk_rows > 64:
            self._chunk_rows //= 2
        else:
            raise MemoryError(
                f"GPU {self.gpu.number} has too little free memory ({reason}); free some, or use "
                "backend='numpy'"
            )

    def _upload(self) -> None:
        if self.size * self._row_bytes > _UPLOAD_SHARE * self._memory.room():
            self._may_upload = False
            return
        whole = self.gpu.cupy.empty((self.size, self.dimension), self.dtype)
        for _ in self._streamed([(0, self.size)], into=whole):
            pass
        self._resident = whole

    def _fill(self, buffer: Any, pieces: list[tuple[int, int, int]]) -> int:
        for row, position, count in pieces:
            buffer[position : position + count] = self._array[row : row + count]
        return sum(count for _, _, count in pieces)

    def _converted(self, ranges: Sequence[tuple[int, int]]) -> Iterator[Batch]:
        buffer = self.gpu.cupy.empty((self._chunk_rows, self.dimension), self.dtype)
        for pieces in _plan(ranges, self._chunk_rows):
            yield Batch(buffer[: self._fill(buffer, pieces)], *np.array(pieces).T)

    def _streamed(self, ranges: Sequence[tuple[int, int]], into: Any = None) -> Iterator[Batch]:
        """Copy each chunk through a pinned buffer, on a second stream, while the last is in use."""
        cupy, chunks = self.gpu.cupy, _plan(ranges, self._chunk_rows)
        shape, lanes = (self._chunk_rows, self.dimension), range(min(2, len(chunks)))
        pinned = [self._pinned(shape) for _ in lanes]
        staged = [cupy.empty(shape, self.dtype) for _ in lanes if into is None]
        copied, used = ([cupy.cuda.Event(disable_timing=True) for _ in lanes] for _ in range(2))
        compute, copier = cupy.cuda.get_current_stream(), cupy.cuda.Stream(non_blocking=True)
        for event in used:  # the pool may hand out memory that earlier kernels still read
            event.record(compute)

        def send(index: int) -> Batch:
            lane, pieces = index % 2, chunks[index]
            copied[lane].synchronize()  # waits until the pinned buffer is free
            count = self._fill(pinned[lane], pieces)
            target = staged[lane][:count] if into is None else into[pieces[0][0] :][:count]
            copier.wait_event(used[lane])
            target.set(pinned[lane][:count], stream=copier)
            copied[lane].record(copier)
            return Batch(target, *np.array(pieces).T)

        try:
            coming = send(0)
            for index in range(len(chunks)):
                batch = coming
                if index + 1 < len(chunks):
                    coming = send(index + 1)
                compute.wait_event(copied[index % 2])
                yield batch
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


def _plan(ranges: Sequence[tuple[int, int]], rows: int) -> list[list[tuple[int, int, int]]]:
    """Pack the ranges into chunks of at most `rows`, as pieces (first row, position, rows)."""
    chunks: list[list[tuple[int, int, int]]] = []
    used = rows
    for row, count in ranges:
        while count:
            if used == rows:
                chunks.append([])
                used = 0
            taken = min(count, rows - used)
            chunks[-1].append((row, used, taken))
            row, used, count = row + taken, used + taken, count - taken
    return chunks
