"""A cloud whose parts can be read in any order, by this machine's threads or by other workers.

Each part is a block. No row is ever fetched on its own: candidates carry their coordinates.

Where a glance at each part is cheap, the outermost parts are read first. In tiles sorted in space
those hold the support, so that the rest meet a final ellipsoid and are decoded only once.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mvee_gpu.backends.blocks import growing_stages, sample_rows, spread_order
from mvee_gpu.backends.host.query import measure
from mvee_gpu.backends.passes import ROW_BITS, Select, Visit, parts_of
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.selection import NO_ROWS, Points, Scan, joined
from mvee_gpu.backends.stream import reserve
from mvee_gpu.backends.stream.cloud import StreamCloud, Workers
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.streams import Source
from mvee_gpu.runtime.array_types import Ints

_MAX_GLANCES = 256
_MAX_WHOLE_SAMPLES = 32
_LEAST_STAGE = 4

_SPARE = 32
"""The candidates of a block in memory, beyond its share. They lower its bound enough."""


class _Heads(NamedTuple):
    """A `Visitor` that samples the first chunk of each part."""

    rows: int

    def visit(self, visit: Visit, so_far: Points | None) -> Points:
        is_first = visit.first_id % (1 << ROW_BITS) == 0
        return visit.sample(self.rows) if is_first else Points.none(visit.chunk.dimension)

    def join(self, findings: Sequence[Points]) -> Points:
        return Points.join(findings)


class PartedCloud(StreamCloud):
    """The dimension of its source is known."""

    def __init__(
        self, source: Source, workers: Workers, placement: Placement, nan_policy: str
    ) -> None:
        super().__init__(source, workers, placement, nan_policy)
        assert source.dimension is not None
        self.dimension = source.dimension
        self._reserve = reserve.Reserve(self.dimension, reserve.capacity_for(self.dimension) // 3)
        self._glimpses = Points.none(self.dimension)  # a few points of most parts
        self._frame: Frame | None = None  # of the last scan

    def sample(self, count: int, also: Ints = NO_ROWS) -> Points:
        total = self.part_count
        if not all(part.glance for part in self._source.parts):
            parts = min(max(total // 32, 1 + (total >= 8)), _MAX_WHOLE_SAMPLES)
            return self._heads(count, parts, glance=False)
        wanted = count if self.remote else max(count, min(10 * count, self._reserve.capacity // 4))
        found = self._heads(wanted, _MAX_GLANCES, glance=True)
        self._glimpses = found.finite()
        self._reserve.clear()
        self._reserve.add(self._glimpses)
        return found[sample_rows(len(found), count)]

    def _heads(self, count: int, parts: int, *, glance: bool) -> Points:
        numbers = np.sort(spread_order(self.part_count)[:parts])
        found = self._read_parts(_Heads(-(-count // len(numbers))), numbers, glance=glance).finding
        return found or Points.none(self.dimension)

    def stages(self) -> Iterator[Ints]:
        if not len(self._glimpses):
            yield from growing_stages(self.part_count, 2)
            return
        yield np.array([reserve.BLOCK])
        total, growth = self.part_count, 4 if self.remote else 2
        unread, end = spread_order(total), max(_LEAST_STAGE, total // 16)
        while len(unread):
            assert self._frame is not None
            outmost = np.full(total, -1.0)
            distances = measure(self._frame, self._glimpses.coordinates, as_mask=False)
            np.maximum.at(outmost, parts_of(self._glimpses.ids), distances)
            unread = unread[np.argsort(-outmost[unread], kind="stable")]
            stage, unread = np.split(unread, [end - (total - len(unread))])
            yield np.sort(stage)
            end = growth * (end + 1)

    def blocks_of(self, ids: Ints) -> Ints:
        return parts_of(ids)

    def _scan(self, frame: Frame, blocks: Ints, keep: int) -> Scan:
        self._frame = frame
        if reserve.BLOCK in blocks:
            return self._reserve.look(Scan.none(self.dimension), frame, keep, self.tick)
        if self.remote:
            return self._selected(Select(frame, keep), blocks)
        share = max(self._reserve.capacity // self.part_count, -(-keep // len(blocks)))
        if self._source.is_held:
            return self._selected(
                Select(frame, -(-keep // len(blocks)) + _SPARE, each=True), blocks
            )
        longest = max(self._source.parts[number].rows or share * 50 for number in blocks)
        select = Select(frame, min(share, max(keep, longest // 50)), reserve.FLOOR, each=True)
        scan = self._selected(select, blocks)
        self._reserve.keep(lambda held: ~np.isin(parts_of(held.ids), blocks, kind="table"))
        self._reserve.add(scan.candidates)
        return self._reserve.look(scan, frame, keep, self.tick)

    def _selected(self, select: Select, blocks: Ints) -> Scan:
        """Empty parts get an entry too."""
        none, found = Scan.none(self.dimension, blocks), self._read_parts(select, blocks).finding
        return none if found is None else joined([none, found])
