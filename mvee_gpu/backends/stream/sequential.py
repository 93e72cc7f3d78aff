"""A cloud that can only be read from its start, such as a generator or a gzipped file.

Every row that is far enough out joins the reserve. When that is full, the pass pauses while the
fit catches up with it. Then its inner rows are let go, and only a bound on its scores remains. So
the blocks are the reserve, and the rows that each stage has let go. A second look at any of those
reads the whole source again, if that can be done.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from mvee_gpu.backends.passes import Trace, Visit, walk
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.selection import FAR, NO_ROWS, NOTHING, Points, Scan, Window
from mvee_gpu.backends.stream import reserve
from mvee_gpu.backends.stream.cloud import StreamCloud, Workers
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.streams import Source
from mvee_gpu.runtime.array_types import Ints

_CAUGHT_UP = 1.05
"""Rows are let go only in an ellipsoid in which the reserve scores at most this."""

_MOST_LOOKS = 8
"""At the reserve after a stage, beside those that raise the rank."""

_LEAST_HELD, _HELD_SHARE = 60, 50
"""A source that can be read again reserves so many rows times d², and one in so many. More
would cost more time than they save."""

_TRACED = 8
"""At most one in so many reserved rows is a regular sample. It traces a curve, whose farthest rows
all lie in one spot."""

_HEAD_ROWS = 20_000
"""The first sample is spread over so many."""

_CORE, _CORE_COLUMNS = 0.25, 4
"""In so few dimensions, the rows that score less are never reserved. Half of an ellipsoid is then
within or near the hull of its support, and so inside every later one."""

_RESERVE = np.array([0])


class SequentialCloud(StreamCloud):
    """One part, whose ids are row numbers."""

    def __init__(
        self, source: Source, workers: Workers, placement: Placement, nan_policy: str
    ) -> None:
        super().__init__(source, workers, placement, nan_policy)
        self._part = source.parts[0]
        self.is_read_once = source.is_read_once
        self._stage = self._scanned = self._missing_rows = 0
        self._stride = 1  # of that sample
        self._peak = NOTHING  # of the reserve, at the last look
        self._is_sampling = True
        self._first_pass = self._visits(self._trace)
        self._waiting: deque[Visit] = (
            deque()
        )  # the chunks that were sampled, and are not yet scanned

    def begin(self) -> None:
        if not self._advance():
            raise ValueError(f"there are no points: {self._part.name} is empty")
        self.dimension = self._waiting[0].chunk.dimension
        self._reserve = reserve.Reserve(self.dimension, reserve.capacity_for(self.dimension), key=0)

    def sample(self, count: int, also: Ints = NO_ROWS) -> Points:
        wanted = max(count, min(_HEAD_ROWS, self._reserve.capacity))
        while (rows := sum(each.chunk.size for each in self._waiting)) < wanted and self._advance():
            pass
        shares = (each.sample(-(-count * each.chunk.size // rows)) for each in self._waiting)
        points = Points.join(list(shares))
        self.tick(len(points) if len(points) == self.size else 0)  # then no scan will count them
        return points

    def stages(self) -> Iterator[Ints]:
        self._is_sampling = False
        while self._waiting or self._advance():
            self._stage += 1
            yield np.array([self._stage])
            for looks in range(self.dimension + 10 * _MOST_LOOKS):
                if self._peak <= _CAUGHT_UP or (looks >= _MOST_LOOKS and self._peak < FAR):
                    break
                yield _RESERVE

    def blocks_of(self, ids: Ints) -> Ints:
        """A row that has left the reserve is under the bound of some stage already."""
        return np.zeros_like(ids)

    def _scan(self, frame: Frame, blocks: Ints, keep: int) -> Scan:
        scan = Scan.none(self.dimension)
        if self.size is None or self._waiting:
            scan = scan if 0 in blocks else self._onward(frame)
        elif 0 not in blocks:
            scan = self._again(frame)
        scan = self._reserve.look(scan, frame, keep, self.tick)
        self._peak = float(scan.scores.max(initial=NOTHING))
        return replace(scan, missing=np.where(scan.keys == 0, self._missing_rows, 0))

    def _onward(self, frame: Frame) -> Scan:
        """Read until the reserve is full, or the rows so far have grown fourfold."""
        if not self.is_read_once:
            wanted = _LEAST_HELD * max(self.dimension, 10) ** 2 + self._scanned // _HELD_SHARE
            self._reserve.capacity = min(wanted, reserve.capacity_for(self.dimension))
        core = _CORE if self.dimension <= _CORE_COLUMNS and frame.rank else NOTHING
        stop, cut = 4 * self._scanned, max(self._reserve.thin(frame, self._stride), core)
        scan = Scan.none(self.dimension, np.array([self._stage]))
        scan.bounds[0] = cut
        while self._waiting or self._advance():
            first = self._take(visit := self._waiting.popleft(), frame, cut)
            self._check_missing(first)
            self._scanned += visit.chunk.size
            if self._reserve.is_full or self._scanned >= stop:
                break
        return scan

    def _again(self, frame: Frame) -> Scan:
        """Read to the very end, since only that shows a change."""
        visits = self._visits(trace := Trace())
        if (first := next(visits, None)) is None:  # it gave the same iterator as before
            self.is_read_once = True
            return Scan.none(self.dimension)
        self._reserve.clear()
        cut, self._missing_rows = reserve.FLOOR, 0
        for visit in chain([first], visits):
            if self._reserve.is_full:
                cut = max(cut, self._reserve.thin(frame, self._stride))
            self._take(visit, frame, cut)
        self._note(trace)
        scan = Scan.none(self.dimension, np.arange(1, self._stage + 1))
        scan.bounds[0] = cut
        return scan

    def _take(self, visit: Visit, frame: Frame, cut: float) -> int | None:
        """Reserve the rows that score above the cut. Return the first missing one."""
        scan = visit.select(frame, Window(None, cut, share=1.0))
        is_listed = np.zeros(visit.chunk.size, bool)  # which orders them sooner than a sort
        is_listed[scan.candidates.ids - visit.first_id] = True
        while _TRACED * (visit.first_id + visit.chunk.size) > self._stride * self._reserve.capacity:
            self._stride *= 2
        is_listed[-visit.first_id % self._stride :: self._stride] = True
        taken = visit.gather(np.flatnonzero(is_listed) + visit.first_id)
        self._reserve.add(taken.finite() if scan.missing.any() else taken)
        self._missing_rows += int(scan.missing.sum())
        self.tick(visit.chunk.size)
        return scan.first_missing

    def _advance(self) -> bool:
        """Take the next chunk of the first pass, if there is one."""
        if (visit := next(self._first_pass, None)) is None:
            self.size = self.expected_size = self._trace.seen[0].rows
            return False
        self._waiting.append(visit)
        return True

    def _visits(self, trace: Trace) -> Iterator[Visit]:
        return walk(self._slices(), 0, self._placement.open_chunk, trace)

    def _slices(self) -> Iterator[Array]:
        """Each fits in the reserve. The first are copied, since a source may reuse its buffer."""
        for array in self._part.chunks(self._trace.dimension):
            size, d = array.values.shape
            for start in range(0, size, step := reserve.capacity_for(d) // 4):
                values = array.values[start : start + step]
                yield array._replace(values=foreign.copied(values) if self._is_sampling else values)
