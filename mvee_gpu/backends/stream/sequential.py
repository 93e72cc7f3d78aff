"""A cloud that can only be read from its start, such as a generator or a gzipped file.

Each chunk is a block. The first few stay in memory: they meet the worst trial ellipsoids, and so
are the likeliest to need a second look. If any other block does, the whole source is read again.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mvee_gpu.backends.chunk import Chunk
from mvee_gpu.backends.passes import Trace, Visit, walk
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.selection import NO_ROWS, Points, Scan, Window, best, joined
from mvee_gpu.backends.stream import reserve
from mvee_gpu.backends.stream.cloud import StreamCloud, Workers
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.streams import Source
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.runtime.sizes import SIZES

_ELSEWHERE = 1.05
"""A block with a bound above this has more points outside the ellipsoid than can be kept."""


class SequentialCloud(StreamCloud):
    """One part, whose ids are row numbers. A fit's first pass pauses between its stages."""

    def __init__(
        self, source: Source, workers: Workers, placement: Placement, nan_policy: str
    ) -> None:
        super().__init__(source, workers, placement, nan_policy)
        self._part = source.parts[0]
        self._starts = [0]  # the first row of each block met so far, and the end of the last
        self._kept: list[Visit] = []
        self._room = SIZES.kept_bytes
        self._scanned = 0  # how many blocks the first pass has scanned
        self._first_pass = walk(self._part.chunks(), 0, self._opened, self._trace)
        self._current: Visit | None = None

    def begin(self) -> None:
        self._advance()
        if self._current is None:
            raise ValueError(f"there are no points: {self._part.name} is empty")
        self.dimension = self._current.chunk.dimension
        self._reserve = reserve.Reserve(self.dimension, self.blocks_of)

    @property
    def _met(self) -> int:
        return len(self._starts) - 1

    def sample(self, count: int, also: Ints = NO_ROWS) -> Points:
        while self._current is not None and len(self._kept) == self._met:
            self._advance()
        visits = [*self._kept, self._current] if self._current else self._kept
        rows = self._starts[-1]
        points = Points.join([each.sample(-(-count * each.chunk.size // rows)) for each in visits])
        self.tick(len(points) if len(points) == self.size else 0)  # then no scan will count them
        return points

    def stages(self) -> Iterator[Ints]:
        start, stop = 0, max(1, len(self._kept))
        while start < self._met:
            yield np.arange(start, stop)
            start, stop = stop, 2 * stop

    def blocks_of(self, ids: Ints) -> Ints:
        return np.searchsorted(self._starts[:-1], ids, side="right") - 1

    def _scan(self, frame: Frame, blocks: Ints, keep: int) -> Scan:
        scans = [Scan.none(self.dimension)]
        if reserve.BLOCK in blocks:
            return self._reserve.absorb(scans[0], frame, keep, self.tick)
        again = self._current is None and blocks[-1] >= len(self._kept)
        shares = self._shares(frame) if again else None
        # The first pass cannot know how many stages are to come, so each gets a slice of the room.
        even = self._reserve.capacity // (self._met if self.size else 6 * len(blocks))
        for block, visit in self._again() if again else self._onward(blocks.tolist()):
            usual = min(even, max(keep, visit.chunk.size // 50))
            count = max(usual if shares is None else int(shares[block]), -(-keep // len(blocks)))
            scan = best([visit.select(frame, Window(count, reserve.FLOOR), block)], count)
            # A sample traces a curve, whose farthest points all lie in one spot.
            more = [visit.sample(usual // 8 + 1).finite()]
            if block >= self._scanned and scan.bounds[0] > _ELSEWHERE and len(more[0]):
                more += _outline(visit, more[0], count)
            points = Points.join(more)
            scans += [scan, Scan.of(points, np.full(len(points), np.inf), block)]
            self.tick(visit.chunk.size if again or block >= self._scanned else 0)
            self._scanned = max(self._scanned, block + 1)
        return self._reserve.absorb(joined(scans), frame, keep, self.tick)

    def _shares(self, frame: Frame) -> Floats:
        """Share out the reserve for a later pass: the most to the blocks nearest to the surface."""
        held, peaks = self._reserve.points, np.zeros(self._met)
        np.fmax.at(peaks, self.blocks_of(held.ids), frame.scores(held.coordinates))
        need = (1.03 - np.minimum(peaks, 1)) ** -2
        return np.asarray(0.75 * self._reserve.capacity * need / need.sum())

    def _onward(self, blocks: list[int]) -> Iterator[tuple[int, Visit]]:
        for block in blocks:
            if block < len(self._kept):
                yield block, self._kept[block]
            elif self._current is not None:
                yield block, self._current
                self._advance()

    def _opened(self, array: Array) -> Chunk:
        """Copy a chunk that will be kept, since the source may use its buffer again."""
        self._room -= array.values.nbytes if array.device is None else SIZES.kept_bytes + 1
        kept = self._room >= 0
        return self._placement.open_chunk(Array(array.values.copy(order="K")) if kept else array)

    def _advance(self) -> None:
        """Take the next chunk of the first pass."""
        self._current = next(self._first_pass, None)
        if self._current is None:
            self.size = self.expected_size = self._starts[-1]
            return
        self._starts.append(self._starts[-1] + self._current.chunk.size)
        if self._room >= 0:
            self._kept.append(self._current)

    def _again(self) -> Iterator[tuple[int, Visit]]:
        """Read to the very end, since only that shows a change."""
        trace = Trace()
        for visit in walk(self._part.chunks(self.dimension), 0, self._placement.open_chunk, trace):
            yield int(self.blocks_of(np.array(visit.first_id))), visit
        self._note(trace)


def _outline(visit: Visit, sample: Points, count: int) -> list[Points]:
    """Find about `count` outer points of a block by its own shape, as seen from several sides.

    In sorted data each new block lies off to one side, and its farthest points are all there.
    """
    frame = Frame.spanning(sample.coordinates[:: 1 + len(sample) // 1000], centered=False)
    sides = 2 * frame.basis.T[-3:]
    views = (replace(frame, center=frame.center + side) for side in [0.0, *sides, *-sides])
    return [visit.select(view, Window(count // 8)).candidates for view in views]
