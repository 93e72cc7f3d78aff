"""A chunk whose passes run on a GPU."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mvee_gpu.backends.blocks import growing_stages
from mvee_gpu.backends.chunk import Chunk, Farthest, LabelWindow
from mvee_gpu.backends.cuda import labels
from mvee_gpu.backends.cuda.compact import largest
from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.lens import Keys, LabelLens, Lens
from mvee_gpu.backends.cuda.rows import CudaRows, rough_scorer
from mvee_gpu.backends.cuda.scan import FIELDS, KEY, ROW, SCORE, Findings, Scanner
from mvee_gpu.backends.cuda.sources import RANKING, SUMMARY, Summary
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.cuda.tracker import CudaTracker
from mvee_gpu.backends.host.chunk import HostChunk
from mvee_gpu.backends.rows import Rows
from mvee_gpu.backends.selection import FAR, NO_ROWS, NOTHING, Points, Scan, Tick, Window, unheard
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.labels import sort_by_code
from mvee_gpu.inputs.real_arrays import real_array
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.runtime.memo import cached_property
from mvee_gpu.runtime.sizes import SIZES

_BLOCKS = 128
_LEAST_BLOCK_ROWS = 2048


class CudaChunk(Chunk):
    """A CuPy or NumPy array (n, d). It is also a `Remote`."""

    def __init__(self, gpu: Gpu, points: Any, store: Store | None = None) -> None:
        self._store = store or Store(gpu, points)
        self._scanner, self.gpu = Scanner(self._store), gpu
        multiple = -(-self._store.size // (_LEAST_BLOCK_ROWS * _BLOCKS))
        super().__init__(points, _LEAST_BLOCK_ROWS * multiple)

    def is_on_device(self) -> bool:
        return self._store.with_room(self._store.is_on_device)

    def coordinates(self, rows: Ints) -> Floats:
        return self._store.with_room(lambda: self._store.gather(rows))

    def as_rows(self) -> Rows | None:
        store = self._store
        if self.is_on_device() and store.gpu.has_cublas:
            rows: Rows = CudaRows(store, store.resident, NO_ROWS)
        elif isinstance(store.array, np.ndarray):
            rows = Rows(store.array, NO_ROWS)
        else:
            return None
        self._scanner.copied = 0
        return rows

    def for_direct_fit(self) -> "CudaChunk | None":
        return self if self.is_on_device() else None

    def split(self) -> Iterator[tuple[slice, Chunk]]:
        step = max(SIZES.device_listed_values // self.dimension, 1)
        for rows in (slice(start, start + step) for start in range(0, self.size, step)):
            store = self._store.run_of(rows)
            yield rows, CudaChunk(store.gpu, store.array, store)

    def track(self) -> CudaTracker:
        self.kernels = "cuda"
        return CudaTracker(self._store)

    def stages(self) -> Iterator[Ints]:
        first = SIZES.device_stage_values // (self.block_rows * self.dimension)
        return growing_stages(self.block_count, first)

    def select(self, frame: Frame, window: Window, blocks: Ints, tick: Tick) -> Scan:
        is_plain = window.keep and window.low == NOTHING and window.high == np.inf
        if is_plain and window.rough and self._store.gpu.has_cublas:
            work = partial(self._select_by_products, frame, window, blocks, tick)
            if (scan := self._store.with_room(work)) is not None:
                return scan
        return self.select_through(Lens.of(frame), window, blocks, tick)

    def _select_by_products(
        self, frame: Frame, window: Window, blocks: Ints, tick: Tick
    ) -> Scan | None:
        """Score roughly, with cuBLAS. It leaves missing or far-off rows to our own kernels."""
        store, (firsts, counts), done = self._store, self._runs_of(blocks), 0
        scores = store.gpu.cupy.empty(int(counts.sum()), np.float64)
        score = rough_scorer(store, frame)
        starts = np.flatnonzero(np.diff(blocks, prepend=-2) != 1)  # of consecutive blocks
        for batch, points in store.arrays(
            store.plan(firsts[starts], np.add.reduceat(counts, starts))
        ):
            for position, count in zip(
                batch.positions.tolist(), batch.counts.tolist(), strict=True
            ):
                score(points[position : position + count], scores[done : done + count])
                done += count
            store.tell(tick, batch.rows)
        self.kernels = "cuda"
        places, found = largest(store.gpu, scores, window.keep, NOTHING)
        if not found.max() < FAR:
            return None
        order = np.argsort(places)
        slots = counts.cumsum().searchsorted(places[order], side="right")
        rows = places[order] + (firsts + counts - counts.cumsum())[slots]
        bounds = np.full(len(blocks), FAR)
        return Scan(self.gather(rows), found[order], blocks[slots], blocks, bounds, 0 * blocks)

    def _runs_of(self, blocks: Ints) -> tuple[Ints, Ints]:
        firsts = blocks * self.block_rows
        return firsts, np.minimum(self.size - firsts, self.block_rows)

    def select_through(self, lens: Lens, window: Window, blocks: Ints, tick: Tick) -> Scan:
        firsts, counts = self._runs_of(blocks)
        lens = self._screened(lens, int(counts.sum()))
        found = self._find(lens, window, np.array([window.low]), (firsts, counts), tick)
        reports, (level,), entries = found.reports, found.levels, found.entries
        if len(reports) > len(blocks):
            reports = _joined(reports, found.first_rows // self.block_rows)
        summary = Summary(*reports[:, :SUMMARY].T)
        if window.keep is not None:
            # A block's best point is among the entries already if it is above the level.
            bests = reports[(summary.high > NOTHING) & (summary.high <= level)]
            bests[:, SUMMARY - FIELDS : SUMMARY] = bests[:, :FIELDS]  # which makes entries of them
            entries = entries.compress(entries[:, SCORE] > level, axis=0)
            bests = bests[:, SUMMARY - FIELDS : SUMMARY + self._scanner.copied]
            entries = _in_order(np.concatenate([entries, bests]))
        rows = entries[:, ROW].astype(np.int64)
        return Scan(
            candidates=Points(rows, entries[:, FIELDS:])
            if self.in_place is None
            else self.gather(rows),
            scores=entries[:, SCORE],
            owners=rows // self.block_rows,
            keys=blocks,
            bounds=np.maximum(np.minimum(summary.high, level), NOTHING),
            missing=summary.tally.astype(np.int64),
            first_missing=_first_missing(reports),
            beyond=found.beyond,
        )

    def select_by_label(self, window: LabelWindow, tick: Tick) -> tuple[Scan, Ints]:
        count = len(window.lows)
        if count * RANKING > self.size * self.dimension:  # the labels' counters outweigh the points
            on_host = HostChunk(real_array(self._store.array, "points"), reserving=False)
            on_host.labels = self.labels
            return on_host.select_by_label(window, tick)
        packed = window.frames.packed.ravel() if window.frames else np.empty(0)
        lens = LabelLens(packed, self.dimension, self._keys, window.first_id)
        found = self._find(lens, Window(window.keep), window.lows, self._store.whole, tick)
        levels = found.levels[found.entries[:, KEY].astype(np.int64)]
        entries = _in_order(found.entries[found.entries[:, SCORE] > levels])
        scan = Scan(
            candidates=Points(entries[:, ROW].astype(np.int64), entries[:, FIELDS:]),
            scores=entries[:, SCORE],
            owners=entries[:, KEY].astype(np.int64),
            keys=np.arange(count),
            bounds=found.levels,
            missing=found.missing,
            first_missing=_first_missing(found.reports),
        )
        return scan, found.sizes

    def farthest(self, packed: Floats, rank: int, keep: int, floor: float) -> Farthest:
        lens = self._screened(Lens(packed, self.dimension, rank), self.size)
        found = self._find(lens, Window(keep), np.array([floor]), self._store.whole, unheard)
        missing = int(sum(Summary(*found.reports[:, :SUMMARY].T).tally.tolist()))
        return Farthest(float(found.levels[0]), found.entries, found.reports, missing, found.reads)

    def _find(
        self,
        lens: Lens | LabelLens,
        window: Window,
        lows: Floats,
        runs: tuple[Ints, Ints],
        tick: Tick,
    ) -> Findings:
        self.kernels = "cuda"
        return self._store.with_room(lambda: self._scanner(lens, window, lows, runs, tick))

    def _screened(self, lens: Lens, rows: int) -> Lens:
        """Add a screen if that pays."""
        products = rows * self.dimension * (self.dimension // 2 + 10)
        pays = products >= SIZES.screened_products and not lens.screen
        return lens.screened(self._store.dtype) if pays else lens

    @cached_property
    def _coded(self) -> tuple[list[Hashable], Any]:
        assert self.labels is not None
        if isinstance(self._store.array, np.ndarray):  # its stream is not that of device labels
            return self.labels.coded(self.size)
        return self._store.with_room(partial(labels.coded, self._store.gpu, self.labels, self.size))

    @cached_property
    def _keys(self) -> Keys:
        names, codes = self._coded
        placed = self._store.with_room(partial(labels.placed, self._store.gpu, codes, len(names)))
        return Keys(placed.view(np.uint8), np.int32(placed.itemsize), np.int32(len(names)))


def _in_order(entries: Floats) -> Floats:
    """Sort entries by row, so that nothing depends on scheduling."""
    return entries.take(sort_by_code(entries[:, ROW].astype(np.int64)), axis=0)


def _first_missing(reports: Floats) -> int | None:
    summary = Summary(*reports[:, :SUMMARY].T)
    return int(summary.low_row.min()) if summary.tally.any() else None


def _joined(reports: Floats, blocks: Ints) -> Floats:
    """Join the reports on the pieces of each block, which are in order, into one."""
    summary = Summary(*reports[:, :SUMMARY].T)
    starts = np.flatnonzero(np.diff(blocks, prepend=-1))
    joined = reports[np.lexsort((-summary.high, blocks))[starts]]
    whole = Summary(*joined[:, :SUMMARY].T)
    whole.low_row[:] = np.minimum.reduceat(summary.low_row, starts)
    whole.tally[:] = np.add.reduceat(summary.tally, starts)
    return joined
