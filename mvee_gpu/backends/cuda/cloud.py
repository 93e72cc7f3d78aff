"""A cloud whose passes run on a GPU."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mvee_gpu.backends.blocks import ArrayCloud, growing_stages
from mvee_gpu.backends.by_group import GroupScan
from mvee_gpu.backends.cuda import by_group
from mvee_gpu.backends.cuda.compact import Between
from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.query import measure_stored
from mvee_gpu.backends.cuda.scan import Findings, Lens, Scanner, lens_of, purpose_of
from mvee_gpu.backends.cuda.sources import SUMMARY
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.cuda.tracker import CudaTracker
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.merge import merge
from mvee_gpu.backends.protocol import NOTHING, Points, Scan, Sifted, Tick
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.real_arrays import real_array
from mvee_gpu.runtime.aliases import Floats, Ints

_BLOCKS = 128
_LEAST_BLOCK_ROWS = 2048

FIRST_STAGE_VALUES = 1 << 24
"""A stage with fewer values would take less time than the solve on the host that follows it."""

SCREEN_FROM = 10**8
"""On paper, even a slow card does this many float64 products while the host works out a screen."""


class CudaCloud(ArrayCloud):
    """Implements `Cloud`, `Trackable` and `Remote` for a CuPy or NumPy array (n, d)."""

    def __init__(self, gpu: Gpu, points: Any) -> None:
        self._store = Store(gpu, points)
        self._scanner: Scanner | None = None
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
        first = FIRST_STAGE_VALUES // (self._block_rows * self.dimension)
        return growing_stages(self.block_count, first)

    def scan(
        self, frame: Frame, blocks: Ints, keep: int, tick: Tick, floor: float = NOTHING
    ) -> Scan:
        """See `Cloud.scan`. Of the points that score at most `floor`, only block bests return."""
        return self.scan_through(lens_of(frame), blocks, keep, tick, floor)

    def scan_through(self, lens: Lens, blocks: Ints, keep: int, tick: Tick, floor: float) -> Scan:
        starts = (blocks * self._block_rows).tolist()
        ranges = [(start, min(self._block_rows, self.size - start)) for start in starts]
        level, entries, first_rows, reports = self._read(lens, ranges, keep, floor, tick)
        peaks, missing = reports[:, 0], reports[:, 4].astype(np.int64)
        bests = np.delete(reports[peaks > NOTHING], range(2, SUMMARY), axis=1)
        found = np.concatenate([entries[entries[:, 0] > level], bests])
        by_piece = Scan(
            Points(found[:, 1].astype(np.int64), found[:, 2:]),
            found[:, 0],
            self.blocks_of(np.array(first_rows)),
            np.clip(peaks, NOTHING, level),
            missing,
            int(reports[missing > 0, 3].min()) if missing.any() else None,
        )
        return merge([by_piece], keep, self.blocks_of)

    def farthest(
        self, packed: Floats, rank: int, keep: int, floor: float
    ) -> tuple[float, Floats, Floats, int]:
        found = self._read(Lens(packed, rank), [(0, self.size)], keep, floor, again=True)
        return found.level, found.entries, found.reports, int(sum(found.reports[:, 4].tolist()))

    def _read(
        self,
        lens: Lens,
        ranges: list[tuple[int, int]],
        keep: int,
        floor: float,
        tick: Tick = lambda rows: None,
        *,
        again: bool = False,
    ) -> Findings:
        """With `again`, the next scan is likely to be alike, and its memory is kept for that."""
        self.backend = self.kernels = "cuda"
        products = sum(rows for _, rows in ranges) * self.dimension * (self.dimension // 2 + 10)
        if products >= SCREEN_FROM and not len(lens.screen):
            lens = lens.screened(self.dimension, self._store.dtype)

        def work() -> Findings:
            scanner, self._scanner = self._scanner, None
            if scanner and scanner.purpose != purpose_of(lens, ranges, keep):
                scanner = None  # which frees its memory first
            scanner = scanner or Scanner(self._store, lens, ranges, keep)
            found = scanner.run(lens, floor, tick)
            self._scanner = scanner if again else None
            return found

        return self._store.with_room(work)
