"""The one driver: all that a strategy or a job sees of its points.

A cloud is cut into numbered *blocks*, the unit that a fit scans and, if need be, scans again. Other
jobs `read` the whole cloud, with a `Visitor`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from mvee_gpu.backends.blocks import prime_from, sample_rows
from mvee_gpu.backends.chunk import Chunk, Remote
from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.rows import on_device, with_cublas
from mvee_gpu.backends.passes import Finding, Pile, Trace, Visit, Visitor
from mvee_gpu.backends.rows import Rows
from mvee_gpu.backends.selection import NO_ROWS, Points, Scan, Window
from mvee_gpu.backends.tracker import Tracker
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.real_arrays import NoFiniteRowsError, missing_value
from mvee_gpu.runtime.array_types import Ints, Reals
from mvee_gpu.runtime.memo import cached_property


class Cloud(ABC):
    """It counts the rows that are read, reports them, and refuses or skips missing ones."""

    random_access = False
    """Whether any row can be had at no cost, so that `gather` and `track` work."""
    remote = False
    """Whether other processes read the points."""
    uses_gpu = False
    """Whether it is one array that a GPU reads."""
    is_read_once = False
    """Whether only block 0 can be scanned again."""
    part_count = 1
    """With one part, ids are row numbers."""

    dimension: int
    size: int | None = None
    """The number of rows. A stream knows it once every row has been read."""
    expected_size: int | None = None
    """That, or until it is known what the source promises."""

    def __init__(self, nan_policy: str) -> None:
        self.report: Callable[..., None] | None = None
        """It is told `rows_read` and `n_rows`, and may raise to abort."""
        self.rows_read = 0
        self.rows_scanned = 0
        """Those of the rows read that were scored."""
        self.skipped = 0
        self._refuses_missing = nan_policy == "raise"
        self._missing: dict[int, int] = {}  # for every block that has been scanned
        self._trace = Trace()
        self._gpu: Gpu | None = None

    @property
    def exact_below(self) -> float:
        """The magnitude up to which the stored values convert to float64 without rounding."""
        return self._trace.exact_below

    @property
    def kernels(self) -> str | None:
        """What scanned the points, if anything has. A sample that holds them all needs no scan."""
        used = self._trace.kernels
        return "cuda" if "cuda" in used else min(used, default=None)

    @property
    def backend(self) -> str:
        return "dask" if self.remote else "cuda" if self.kernels == "cuda" else "numpy"

    def tick(self, rows: int) -> None:
        self.rows_read += rows
        if self.report:
            self.report(rows_read=self.rows_read, n_rows=self.expected_size)

    def scan(self, frame: Frame, blocks: Ints, keep: int, *, rough: bool = False) -> Scan:
        """Read the blocks, and return at most `keep` candidates and one more for each block.

        Only an array can be scanned roughly: see `Window`.
        """
        before = self.rows_read
        scan = (self._scan_roughly if rough else self._scan)(frame, blocks, keep)
        self.rows_scanned += self.rows_read - before
        self._missing.update(zip(scan.keys.tolist(), scan.missing.tolist(), strict=True))
        self.skipped = sum(self._missing.values())
        first = scan.first_missing
        if first is not None and self._refuses_missing:
            # Blocks are read out of order, so an earlier one may hold a bad row too.
            earlier = np.arange(self.blocks_of(np.array([first]))[0])
            if len(unread := np.setdiff1d(earlier, list(self._missing))):
                other = self._scan(frame, unread, 0).first_missing
                first = first if other is None else other
        self._check_missing(first)
        return scan

    def read(self, visitor: Visitor[Finding]) -> Finding:
        """Make one pass over all the rows. If the visitor scores them, `skipped` is then known."""
        before = self.rows_read
        finding, trace = self._read(visitor)
        if finding is None:
            raise self.no_points()
        self.rows_scanned += (self.rows_read - before) * bool(trace.kernels)
        self.skipped = trace.missing
        self._check_missing(trace.first_missing)
        return finding

    def no_points(self) -> ValueError:
        empty = ValueError("there are no points: the input is empty")
        return NoFiniteRowsError() if self.size else empty

    def _check_missing(self, first: int | None) -> None:
        if first is not None and self._refuses_missing:
            raise missing_value(int(self.rows_of(np.array([first]))[0]))

    @abstractmethod
    def sample(self, count: int, also: Ints = NO_ROWS) -> Points:
        """Return about `count` points, spread as widely as is cheap, and the rows `also` if so."""

    @abstractmethod
    def stages(self) -> Iterator[Ints]:
        """Yield every block once, in a few growing groups. Scan each before asking for the next."""

    @abstractmethod
    def blocks_of(self, ids: Ints) -> Ints: ...

    @abstractmethod
    def _scan(self, frame: Frame, blocks: Ints, keep: int) -> Scan: ...

    def _scan_roughly(self, frame: Frame, blocks: Ints, keep: int) -> Scan:
        return self._scan(frame, blocks, keep)

    def multiplies_on_gpu(self) -> bool:
        return self._gpu_for_products() is not None

    def prepare_for_products(self) -> None:
        """From now on, points may be given as their places in the array, and not be copied."""
        self._gpu = self._gpu_for_products()

    def _gpu_for_products(self) -> Gpu | None:
        return None

    def for_products(self, points: Points) -> Rows:
        """Return some points where the products over them should run."""
        return points.rows if self._gpu is None else on_device(self._gpu, points.rows)

    def _read(self, visitor: Visitor[Finding]) -> tuple[Finding | None, Trace]:
        raise TypeError("this cloud has no rows to visit")

    def begin(self) -> None:  # noqa: B027
        """Prepare for the stages of a fit, and learn `dimension` if need be."""

    def rows_of(self, ids: Ints) -> Ints:
        """Return row numbers. All parts before those of the ids must have been read."""
        return ids

    def ids_of(self, rows: Ints) -> Ints:
        """The inverse of `rows_of`."""
        return rows

    def for_direct_fit(self) -> Reals | Remote | None:
        return None

    def count_labels(self, glance: int) -> int | None:
        """Count the labels of about `glance` rows from all over, if those can be had at no cost."""
        return None

    def gather(self, rows: Ints) -> Points:
        raise TypeError("the rows of a stream cannot be picked at will")

    def track(self) -> Tracker:
        """Check every row for NaN and infinity, and return a tracker of the others."""
        raise TypeError("a stream cannot keep a value for every row")


class ArrayCloud(Cloud):
    """One array. If that is uploaded, it stays on the device for all the passes of the job."""

    random_access = True

    def __init__(self, chunk: Chunk, nan_policy: str) -> None:
        super().__init__(nan_policy)
        self._chunk = chunk
        self.uses_gpu = chunk.gpu is not None
        self.dimension = chunk.dimension
        self.size = self.expected_size = chunk.size
        self._trace.note_chunk(chunk)

    def sample(self, count: int, also: Ints = NO_ROWS) -> Points:
        rows = sample_rows(self._chunk.size, count, also)
        self.tick(len(rows))
        return self.gather(rows)

    def stages(self) -> Iterator[Ints]:
        return self._chunk.stages()

    def blocks_of(self, ids: Ints) -> Ints:
        return ids // self._chunk.block_rows

    def for_direct_fit(self) -> Reals | Remote | None:
        return self._chunk.for_direct_fit()

    def count_labels(self, glance: int) -> int | None:
        assert self._chunk.labels is not None
        step = prime_from(
            self._chunk.size // glance
        )  # which labels that take turns hardly ever match
        codes = self._chunk.labels[::step].coded(len(range(0, self._chunk.size, step)))[1]
        return len(np.unique(codes))

    def gather(self, rows: Ints) -> Points:
        return self._chunk.gather(rows)

    def track(self) -> Tracker:
        tracker = self._chunk.track()
        self._trace.note_chunk(self._chunk)
        self.tick(self._chunk.size)
        self._check_missing(tracker.first_missing)
        return tracker

    def prepare_for_products(self) -> None:
        super().prepare_for_products()
        self._chunk.in_place = self._chunk.as_rows()

    def _gpu_for_products(self) -> Gpu | None:
        return with_cublas(self._chunk.gpu)

    def _scan_roughly(self, frame: Frame, blocks: Ints, keep: int) -> Scan:
        return self._scan(frame, blocks, keep, rough=True)

    def _scan(self, frame: Frame, blocks: Ints, keep: int, *, rough: bool = False) -> Scan:
        scan = self._chunk.select(frame, Window(keep, rough=rough), blocks, self.tick)
        self._trace.note_chunk(self._chunk)
        return scan

    def _read(self, visitor: Visitor[Finding]) -> tuple[Finding | None, Trace]:
        pile, trace = Pile(visitor), Trace()
        for first, chunk in self._runs:
            pile.visit(Visit(chunk, first, trace, self.tick))
        self._trace.absorb(trace)
        return pile.whole(), trace

    @cached_property
    def _runs(self) -> list[tuple[int, Chunk]]:
        """Each is kept, with its labels as they were coded and uploaded."""
        labels, runs = self._chunk.labels, []
        for rows, chunk in self._chunk.split():
            chunk.labels = None if labels is None else labels[rows]
            runs.append((rows.start, chunk))
        return runs
