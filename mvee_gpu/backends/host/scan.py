"""One read of some blocks of a host array: the highest scores of all, and of each block."""

import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mvee_gpu.backends.blocks import Runs
from mvee_gpu.backends.host.tiles import Mapper, prefers_blas, slack_of
from mvee_gpu.backends.selection import NOTHING, Tick, Window, cut_for
from mvee_gpu.compiled import active, kernels, twin
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.screen import screen_for
from mvee_gpu.runtime.array_types import Floats, Ints, Reals
from mvee_gpu.runtime.threads import free_threads, share_out


class Sweep(NamedTuple):
    rows: Ints
    """The rows that score above `cut`, in no order."""
    scores: Floats
    cut: float
    peak_rows: Ints
    peaks: Floats
    """The highest score of each block, or `NOTHING`."""
    beyond: Ints
    missing: Ints
    first_missing: Ints
    """For each block. It is past the last row where none is missing."""
    slack: float
    """The error of each distance, beyond the frame's noise."""
    kernels: str = "numpy"


def running_total(tick: Tick) -> Callable[[int], None]:
    """Return what a compiled kernel calls with the rows that it has read so far."""
    reported = 0

    def report(rows: int) -> None:
        nonlocal reported
        more, reported = rows - reported, rows
        tick(more)

    return report


def _compiled_sweep(
    points: Reals, blocks: Runs, frame: Frame, window: Window, tick: Tick
) -> Sweep | None:
    screen = screen_for(frame) if points.shape[1] > 3 or points.itemsize == 4 else None
    if (window.rough or not screen) and prefers_blas(frame):
        return None
    report = running_total(tick)
    limits = window.low, window.high, window.keep or 0
    place = frame.center, frame.stacked, frame.rank
    found = kernels.scan(points, *blocks, *place, screen or (), *limits, free_threads(), report)
    report(int((blocks.stops - blocks.starts).sum()))
    return Sweep(*found, slack=0.0, kernels=active())


@twin(_compiled_sweep)
def sweep(points: Reals, blocks: Runs, frame: Frame, window: Window, tick: Tick) -> Sweep:
    """Find the rows of a window, whose `keep` is a number."""
    slack, count, floor = slack_of(frame), len(blocks.starts), window.low
    if floor > slack**2:  # it is an earlier scan's bound, and has the slack in it already
        floor = (floor**0.5 - slack) ** 2
    leaders = _Leaders(window.keep or 0, floor)
    peaks = np.full(count, NOTHING)
    peak_rows, beyond, missing = np.zeros((3, count), dtype=np.int64)
    first_missing = np.full(count, len(points))
    finished: list[int] = []

    def work(tasks: Iterator[int]) -> None:
        mapper = Mapper(frame, points, slack, rough=window.rough)
        for task in tasks:
            for rows, span in _spans(points, blocks, task, mapper.rows):
                scores, top, clean = mapper.scores(span)
                peak = scores[top]
                if peak > peaks[task]:
                    peaks[task], peak_rows[task] = peak, rows[top]
                if not clean and len(bad := np.flatnonzero(scores == NOTHING)):
                    first_missing[task] = min(first_missing[task], rows[bad[0]])
                    missing[task] += len(bad)
                if peak > window.high:
                    beyond[task] += np.count_nonzero(above := scores > window.high)
                    scores[above] = NOTHING
                if peak > leaders.cut:
                    leaders.offer(rows, scores)
                finished.append(len(span))

    def report() -> None:
        tick(sum(finished.pop() for _ in range(len(finished))))

    share_out(count, work, dimension=points.shape[1], grain=1, between=report)
    report()
    return Sweep(
        *leaders.settle(), leaders.cut, peak_rows, peaks, beyond, missing, first_missing, slack
    )


def _spans(
    points: Reals, blocks: Runs, block: int, step: int
) -> Iterator[tuple[range | Ints, Reals]]:
    """Yield the row numbers and the points of each span of a block."""
    size, end = len(points), int(blocks.stops[block])
    for start in range(blocks.starts[block], end, step):
        stop = min(start + step, end)
        if start < size:
            yield range(start, stop), points[start:stop]
        else:
            rows = blocks.listed[start - size : stop - size]
            yield rows, points[rows]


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
