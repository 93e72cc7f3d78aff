"""A cloud in a NumPy array."""

import threading
from collections.abc import Iterator

import numpy as np

from mvee_gpu.arrays import Floats, Ints, Reals
from mvee_gpu.backends.array_cloud import ArrayCloud
from mvee_gpu.backends.blocks import MAX_BLOCKS, growing_stages
from mvee_gpu.backends.host.tiles import Mapper, slack_of, span_rows
from mvee_gpu.backends.host.tracker import HostTracker
from mvee_gpu.backends.protocol import NOTHING, Points, Scan, Tick, cut_for
from mvee_gpu.backends.threads import share_out
from mvee_gpu.geometry.frame import Frame

_MAX_RESERVED = 1 << 19


class HostCloud(ArrayCloud):
    """Implements `Cloud` for an (n, d) array of any real dtype and strides.

    Unless `reserving` is false, a scan sets its runners-up aside as new blocks. Those cost a row
    number each, not d coordinates, so they can be many.
    """

    backend = "numpy"

    def __init__(self, points: Reals, *, reserving: bool = True) -> None:
        self.points = points
        self._reserving = reserving
        self._reserves: list[Ints] = []
        span = span_rows(points.shape[1])
        super().__init__(points, span * max(1, -(-len(points) // (span * MAX_BLOCKS))))

    def gather(self, rows: Ints) -> Points:
        return Points(rows, np.asarray(self.points[rows], dtype=np.float64))

    def track(self) -> HostTracker:
        return HostTracker(self.points)

    def stages(self) -> Iterator[Ints]:
        # A stage that takes less time than the solve after it would be wasted.
        rows = max((1 << 20) // self.dimension, 1000 * self.dimension)
        # In more dimensions the ellipsoid takes more of the cloud to settle.
        shares = (0.25,) if self.dimension <= 6 else (0.1, 0.45)
        return growing_stages(self.block_count, rows // self._block_rows, shares)

    def scan(
        self, frame: Frame, blocks: Ints, keep: int, tick: Tick, floor: float = NOTHING
    ) -> Scan:
        """See `Cloud.scan`. Of the points that score at most `floor`, only block bests return."""
        slack = slack_of(frame)
        if floor > slack**2:  # it is an earlier scan's bound, and has the slack in it already
            floor = (floor**0.5 - slack) ** 2
        leaders = _Leaders(keep + self._reserve_size(blocks), floor)
        peaks = np.full(len(blocks), NOTHING)
        peak_rows = np.zeros(len(blocks), dtype=np.int64)
        missing = np.zeros(len(blocks), dtype=np.int64)
        first_missing: list[int] = []
        finished: list[int] = []

        def work(tasks: Iterator[int]) -> None:
            mapper = Mapper(frame, self.points, slack)
            for task in tasks:
                for rows, span in self._spans(int(blocks[task]), mapper.rows):
                    scores, top, clean = mapper.scores(span)
                    peak = scores[top]
                    if peak > peaks[task]:
                        peaks[task], peak_rows[task] = peak, rows[top]
                    if peak > leaders.cut:
                        leaders.offer(rows, scores)
                    if not clean and len(bad := np.flatnonzero(scores == NOTHING)):
                        if not missing[task]:
                            first_missing.append(int(rows[bad[0]]))
                        missing[task] += len(bad)
                    finished.append(len(span))

        def report() -> None:
            tick(sum(finished.pop() for _ in range(len(finished))))

        share_out(len(blocks), work, grain=1, between=report)
        report()

        rows, scores = leaders.settle()
        wins = scores > cut_for(scores, keep)
        chosen, first = np.unique(
            np.concatenate([rows[wins], peak_rows[peaks > NOTHING]]), return_index=True
        )
        reserves, reserve_bounds = self._set_aside(rows[~wins], scores[~wins])
        bounds = np.concatenate([np.minimum(peaks, leaders.cut), reserve_bounds])
        return Scan(
            self.gather(chosen),
            (np.sqrt(np.concatenate([scores[wins], peaks[peaks > NOTHING]])[first]) + slack) ** 2,
            np.concatenate([blocks, reserves]),
            np.where(bounds > NOTHING, (np.sqrt(np.abs(bounds)) + slack) ** 2, NOTHING),
            np.concatenate([missing, np.zeros_like(reserves)]),
            min(first_missing, default=None),
        )

    def _spans(self, block: int, step: int) -> Iterator[tuple[range | Ints, Reals]]:
        """Yield the row numbers and the points of each span of a block."""
        if block < self.block_count:
            rows = range(self.size)[block * self._block_rows : (block + 1) * self._block_rows]
            for start in rows[::step]:
                yield range(start, start + step), self.points[start : start + step]
        else:
            reserve = self._reserves[block - self.block_count]
            for start in range(0, len(reserve), step):
                yield reserve[start : start + step], self.points[reserve[start : start + step]]

    def _reserve_size(self, blocks: Ints) -> int:
        """Return how many runners-up to set aside.

        The higher the dimension, the more of the cloud lies in the shell that the last changes of
        the ellipsoid put in doubt. Past 50 dimensions nearly all of it does.
        """
        if not self._reserving or self.dimension > 50:
            return 0
        rows = np.count_nonzero(blocks < self.block_count) * self._block_rows
        share = min(0.1, (self.dimension / 25) ** 2 * 40 / (rows + 1) ** 0.5)
        room = _MAX_RESERVED - sum(map(len, self._reserves))
        return int(min(share * rows, _MAX_RESERVED // 4, room))

    def _set_aside(self, rows: Ints, scores: Floats) -> tuple[Ints, Floats]:
        """Make new blocks of the rows, by score, so that the safer ones need no second look."""
        if not len(rows):
            return rows, scores
        edges = np.sort(scores)[(len(scores) * np.array([0.3, 0.55, 0.75, 0.9])).astype(int)]
        layer = np.searchsorted(edges, scores)
        layers = [chosen for index in range(len(edges) + 1) if (chosen := layer == index).any()]
        first = self.block_count + len(self._reserves)
        self._reserves += [np.sort(rows[chosen]) for chosen in layers]
        return first + np.arange(len(layers)), np.array([scores[each].max() for each in layers])


class _Leaders:
    """The `keep` highest scores that threads have offered. The order of offers does not matter."""

    def __init__(self, keep: int, floor: float) -> None:
        self.cut = floor
        self._keep, self._held = keep, 0
        self._rows: list[Ints] = [np.empty(0, dtype=np.int64)]
        self._scores: list[Floats] = [np.empty(0)]
        self._lock = threading.Lock()

    def offer(self, rows: range | Ints, scores: Floats) -> None:
        high = scores > self.cut
        if np.count_nonzero(high) > 2 * self._keep:
            cut = cut_for(scores, self._keep)
            with self._lock:
                self.cut = max(self.cut, cut)
            high = scores > cut
        above = high.nonzero()[0]
        rows = above + rows.start if isinstance(rows, range) else rows[above]
        scores = scores[above]
        with self._lock:
            self._rows.append(rows)
            self._scores.append(scores)
            self._held += len(rows)
            if self._held > 2 * self._keep:
                self.settle()

    def settle(self) -> tuple[Ints, Floats]:
        """Raise the cut as far as the offers allow, and return the rows and scores above it."""
        rows, scores = np.concatenate(self._rows), np.concatenate(self._scores)
        self.cut = max(self.cut, cut_for(scores, self._keep))
        above = scores > self.cut
        self._rows, self._scores = [rows[above]], [scores[above]]
        self._held = len(self._rows[0])
        return self._rows[0], self._scores[0]
