"""A cloud in a NumPy array."""

import threading
from collections.abc import Iterator

import numpy as np

from mvee_gpu.arrays import Floats, Ints, Reals
from mvee_gpu.backends.blocks import MAX_BLOCKS, growing_stages, spread_rows
from mvee_gpu.backends.host.tiles import Mapper, tile_rows
from mvee_gpu.backends.protocol import NOTHING, Points, Scan, Tick, cut_for, exact_below
from mvee_gpu.backends.threads import share_out
from mvee_gpu.geometry.frame import Frame

_FIRST_STAGE_VALUES = 1 << 20
"""Reading fewer values than this takes less time than the solve that would follow."""


class HostCloud:
    """Implements `Cloud` for an (n, d) array of any real dtype and strides."""

    backend = "numpy"

    def __init__(self, points: Reals) -> None:
        self.points = points
        self.size, self.dimension = points.shape
        self.exact_below = exact_below(points.dtype)
        tile = tile_rows(self.dimension)
        self._block_rows = tile * max(1, -(-self.size // (tile * MAX_BLOCKS)))
        self.block_count = -(-self.size // self._block_rows)

    def gather(self, rows: Ints) -> Points:
        return Points(rows, np.asarray(self.points[rows], dtype=np.float64))

    def sample(self, count: int, also: Ints, tick: Tick) -> Points:
        rows = spread_rows(self.size, count)
        if len(also):
            rows = np.union1d(rows, also[also < self.size])
        tick(len(rows))
        return self.gather(rows)

    def stages(self) -> Iterator[Ints]:
        first = _FIRST_STAGE_VALUES // (self._block_rows * self.dimension)
        return growing_stages(self.block_count, first)

    def blocks_of(self, ids: Ints) -> Ints:
        return ids // self._block_rows

    def rows_of(self, ids: Ints) -> Ints:
        return ids

    def scan(self, frame: Frame, blocks: Ints, keep: int, tick: Tick) -> Scan:
        leaders = _Leaders(keep)
        peaks = np.full(len(blocks), NOTHING)
        peak_rows = np.zeros(len(blocks), dtype=np.int64)
        missing = np.zeros(len(blocks), dtype=np.int64)
        first_missing: list[int] = []
        finished: list[int] = []

        def work(tasks: Iterator[int]) -> None:
            mapper = Mapper(frame, self.points)
            for task in tasks:
                begin = int(blocks[task]) * self._block_rows
                end = min(begin + self._block_rows, self.size)
                for start in range(begin, end, mapper.rows):
                    scores, top, clean = mapper.scores(self.points[start : start + mapper.rows])
                    peak = scores[top]
                    if peak > peaks[task]:
                        peaks[task], peak_rows[task] = peak, start + top
                    if peak > leaders.cut:
                        leaders.offer(start, scores)
                    if not clean and len(bad := np.flatnonzero(scores == NOTHING)):
                        if not missing[task]:
                            first_missing.append(start + int(bad[0]))
                        missing[task] += len(bad)
                finished.append(end - begin)

        def report() -> None:
            tick(sum(finished.pop() for _ in range(len(finished))))

        share_out(len(blocks), work, between=report)
        report()
        rows = np.union1d(leaders.settle(), peak_rows[peaks > NOTHING])
        bounds = np.minimum(peaks, leaders.cut)
        return Scan(self.gather(rows), blocks, bounds, missing, min(first_missing, default=None))


class _Leaders:
    """The `keep` highest scores that threads have offered. The order of offers does not matter."""

    def __init__(self, keep: int) -> None:
        self.cut = NOTHING
        self._keep, self._held = keep, 0
        self._rows: list[Ints] = [np.empty(0, dtype=np.int64)]
        self._scores: list[Floats] = [np.empty(0)]
        self._lock = threading.Lock()

    def offer(self, start: int, scores: Floats) -> None:
        above = (scores > self.cut).nonzero()[0]
        rows, scores = above + start, scores[above]
        with self._lock:
            self._rows.append(rows)
            self._scores.append(scores)
            self._held += len(rows)
            if self._held > 2 * self._keep:
                self.settle()

    def settle(self) -> Ints:
        """Raise the cut as far as the offers allow, and return the rows above it."""
        rows, scores = np.concatenate(self._rows), np.concatenate(self._scores)
        self.cut = max(self.cut, cut_for(scores, self._keep))
        above = scores > self.cut
        self._rows, self._scores = [rows[above]], [scores[above]]
        self._held = len(self._rows[0])
        return self._rows[0]
