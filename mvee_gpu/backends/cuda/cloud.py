"""A cloud whose passes run on a GPU."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mvee_gpu.backends.blocks import ArrayCloud, growing_stages
from mvee_gpu.backends.by_group import GroupScan
from mvee_gpu.backends.cuda import by_group
from mvee_gpu.backends.cuda.compact import Between
from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.lens import Lens
from mvee_gpu.backends.cuda.query import measure_stored
from mvee_gpu.backends.cuda.scan import Scanner
from mvee_gpu.backends.cuda.sources import SUMMARY, Summary
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.cuda.tracker import CudaTracker
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.protocol import NOTHING, Farthest, Points, Scan, Sifted, Tick
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.labels import sort_by_code
from mvee_gpu.inputs.real_arrays import real_array
from mvee_gpu.runtime.aliases import Floats, Ints
from mvee_gpu.runtime.sizes import SIZES

_BLOCKS = 128
_LEAST_BLOCK_ROWS = 2048


class CudaCloud(ArrayCloud):
    """Implements `Cloud`, `Trackable` and `Remote` for a CuPy or NumPy array (n, d)."""

    def __init__(self, gpu: Gpu, points: Any) -> None:
        self._store = Store(gpu, points)
        self._scanner = Scanner(self._store)
        multiple = -(-self._store.size // (_LEAST_BLOCK_ROWS * _BLOCKS))
        super().__init__(points, _LEAST_BLOCK_ROWS * multiple)

    def is_on_device(self) -> bool:
        return self._store.with_room(self._store.is_on_device)

    def coordinates(self, rows: Ints) -> Floats:
        return self._store.with_room(lambda: self._store.gather(rows))

    def gather(self, rows: Ints) -> Points:
        return Points(rows, self.coordinates(rows))

    def sift(self, frame: Frame, low: float, high: float, *, listing: bool) -> Sifted:
        gpu, most = self._store.gpu, float(np.finfo(np.float64).max)
        self.backend = self.kernels = "cuda"

        def work() -> Sifted:
            distances = measure_stored(self._store, frame, as_mask=False)
            under = float(np.nextafter(low, -np.inf))
            limits = (under, min(high, most)), (1 if listing else most, most), (most, np.inf)
            rows = (Between(gpu, distances, *each).copy()[0].get() for each in limits)  # waits
            return Sifted(Between(gpu, distances, -np.inf, min(under, most)).count, *rows)

        return self._store.with_room(work)

    def scan_groups(
        self, codes: Any, frames: Floats, first_id: int, keep: int, floor: float
    ) -> tuple[GroupScan, Ints]:
        """Also return the codes of the rows found. Very many groups are scanned on the host."""
        store = self._store
        if 8 * (by_group.BINS + 1) * len(frames) > self.size * self.dimension:
            points = HostCloud(real_array(store.array, "points"))
            return points.scan_groups(foreign.to_host(codes), frames, first_id, keep, floor)
        self.backend = self.kernels = "cuda"

        def work() -> tuple[GroupScan, Ints]:
            found = by_group.scan_groups(store, codes, frames, first_id, keep, floor)
            rows = found.rows if isinstance(codes, np.ndarray) else store.gpu.upload(found.rows)
            return found, foreign.to_host(codes[rows]).astype(np.int64)

        return store.with_room(work)

    def track(self) -> CudaTracker:
        self.backend = self.kernels = "cuda"
        return CudaTracker(self._store)

    def stages(self) -> Iterator[Ints]:
        first = SIZES.device_stage_values // (self._block_rows * self.dimension)
        return growing_stages(self.block_count, first)

    def scan(
        self, frame: Frame, blocks: Ints, keep: int, tick: Tick, floor: float = NOTHING
    ) -> Scan:
        """See `Cloud.scan`. Of the points that score at most `floor`, only block bests return."""
        return self.scan_through(Lens.of(frame), blocks, keep, tick, floor)

    def scan_through(self, lens: Lens, blocks: Ints, keep: int, tick: Tick, floor: float) -> Scan:
        firsts = blocks * self._block_rows
        counts = np.minimum(self.size - firsts, self._block_rows)
        lens = self._prepared(lens, int(counts.sum()))
        found = self._store.with_room(
            lambda: self._scanner(lens, firsts, counts, keep, floor, tick)
        )
        reports = found.reports
        if len(reports) > len(blocks):
            reports = _joined(reports, self.blocks_of(found.first_rows))
        summary = Summary(*reports[:, :SUMMARY].T)

        # A block's best point is among the entries if it is above the level.
        bests = reports[(summary.high > NOTHING) & (summary.high <= found.level)]
        bests[:, SUMMARY - 2 : SUMMARY] = bests[:, :2]  # its score and row now precede its point
        entries = found.entries.compress(found.entries[:, 0] > found.level, axis=0)
        table = np.concatenate([entries, bests[:, SUMMARY - 2 :]])
        ids = table[:, 1].astype(np.int64)
        order = sort_by_code(ids)
        table = table.take(order, axis=0)
        missing = summary.tally.astype(np.int64)
        return Scan(
            Points(ids.take(order), table[:, 2:]),
            table[:, 0],
            blocks,
            np.maximum(np.minimum(summary.high, found.level), NOTHING),
            missing,
            int(summary.low_row[missing > 0].min()) if missing.any() else None,
        )

    def farthest(self, packed: Floats, rank: int, keep: int, floor: float) -> Farthest:
        lens = self._prepared(Lens(packed, self.dimension, rank), self.size)
        whole = np.array([0]), np.array([self.size])
        found = self._store.with_room(
            lambda: self._scanner(lens, *whole, keep, floor, lambda rows: None)
        )
        missing = int(sum(Summary(*found.reports[:, :SUMMARY].T).tally.tolist()))
        return Farthest(found.level, found.entries, found.reports, missing, found.reads)

    def _prepared(self, lens: Lens, rows: int) -> Lens:
        """Note that the device reads the points, and add a screen if that pays."""
        self.backend = self.kernels = "cuda"
        products = rows * self.dimension * (self.dimension // 2 + 10)
        pays = products >= SIZES.screened_products and not lens.screen
        return lens.screened(self._store.dtype) if pays else lens


def _joined(reports: Floats, blocks: Ints) -> Floats:
    """Join the reports on the pieces of each block, which are in order, into one."""
    summary = Summary(*reports[:, :SUMMARY].T)
    starts = np.flatnonzero(np.diff(blocks, prepend=-1))
    joined = reports[np.lexsort((-summary.high, blocks))[starts]]
    whole = Summary(*joined[:, :SUMMARY].T)
    whole.low_row[:] = np.minimum.reduceat(summary.low_row, starts)
    whole.tally[:] = np.add.reduceat(summary.tally, starts)
    return joined
