"""A cloud that can only be read from its start, such as a generator or a gzipped file.

Each chunk is a block. The first few stay in memory: they meet the worst trial ellipsoids, and so
are the likeliest to need a second look. If any other block does, the whole source is read again.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count as counter

import numpy as np

from mvee_gpu.backends.cuda.cloud import CudaCloud
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.merge import concatenate, merge
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.protocol import NOTHING, Points, Scan, Tick
from mvee_gpu.backends.stream import chunks, reserve
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.streams import Part
from mvee_gpu.runtime.aliases import Floats, Ints
from mvee_gpu.runtime.sizes import SIZES

_ELSEWHERE = 1.05
"""A block with a bound above this has more points outside the ellipsoid than can be kept."""


class SequentialCloud:
    """Implements `Cloud` for one part. Ids are row numbers."""

    def __init__(self, part: Part, placement: Placement) -> None:
        self._part, self._placement = part, placement
        self.size: int | None = None
        self.expected_size = part.rows
        self.exact_below = np.inf
        self._starts = [0]  # the first row of each block met so far, and the end of the last
        self._prints: list[int] = []
        self._kept: list[HostCloud | CudaCloud] = []
        self._scanned = 0  # how many blocks the first pass has scanned
        self._room = SIZES.kept_bytes
        self._first_pass = part.chunks()
        self._current = self._advance()
        if self._current is None:
            raise ValueError(f"there are no points: {part.name} is empty")
        self.dimension = self._current.dimension
        self.backend = "numpy"
        self.kernels: str | None = None
        self._reserve = reserve.Reserve(self.dimension, self.blocks_of)

    def sample(self, count: int, also: Ints, tick: Tick) -> Points:
        while self._current is not None and len(self._kept) == len(self._prints):
            self._current = self._advance()
        clouds = [*self._kept, self._current] if self._current else self._kept
        points = Points.join(
            [
                chunks.sample_chunk(cloud, -(-count * cloud.size // self._starts[-1]), start)
                for cloud, start in zip(clouds, self._starts, strict=False)
            ]
        )
        tick(len(points) if len(points) == self.size else 0)  # then no scan will count them
        return points

    def stages(self) -> Iterator[Ints]:
        start, stop = 0, max(1, len(self._kept))
        while start < len(self._prints):
            yield np.arange(start, stop)
            start, stop = stop, 2 * stop

    def blocks_of(self, ids: Ints) -> Ints:
        return np.searchsorted(self._starts, ids, side="right") - 1

    def rows_of(self, ids: Ints) -> Ints:
        return ids

    def scan(self, frame: Frame, blocks: Ints, keep: int, tick: Tick) -> Scan:
        none = Scan.none(self.dimension)
        if reserve.BLOCK in blocks:
            return self._reserve.absorb(none, frame, keep, tick)
        again = self._current is None and blocks[-1] >= len(self._kept)
        shares = self._shares(frame) if again else None
        # The first pass cannot know how many stages are to come, so each gets a slice of the room.
        even = self._reserve.capacity // (len(self._prints) if self.size else 6 * len(blocks))
        scans = [none]
        for block, cloud in self._again() if again else self._read(blocks.tolist()):
            start, usual = self._starts[block], min(even, max(keep, cloud.size // 50))
            count = max(usual if shares is None else int(shares[block]), -(-keep // len(blocks)))
            scan = chunks.scan_chunk(cloud, frame, count, reserve.FLOOR, block, start)
            if self.backend != "cuda":
                self.backend, self.kernels = cloud.backend, cloud.kernels
            # A sample traces a curve, whose farthest points all lie in one spot.
            sample = chunks.sample_chunk(cloud, usual // 8 + 1, start)
            found = [sample[np.asarray(np.isfinite(sample.coordinates).all(axis=1))]]
            if block >= self._scanned and scan.bounds.max() > _ELSEWHERE and len(found[0]):
                found += _outline(cloud, found[0], count, start)
            scans += [
                merge([scan], count, self.blocks_of),
                replace(none, candidates=Points.join(found)),
            ]
            tick(cloud.size if again or block >= self._scanned else 0)
            self._scanned = max(self._scanned, block + 1)
        return self._reserve.absorb(concatenate(scans), frame, keep, tick)

    def _shares(self, frame: Frame) -> Floats:
        """Share out the reserve for a later pass: the most to the blocks nearest to the surface."""
        held, peaks = self._reserve.points, np.zeros(len(self._prints))
        np.fmax.at(peaks, self.blocks_of(held.ids), frame.scores(held.coordinates))
        need = (1.03 - np.minimum(peaks, 1)) ** -2
        return np.asarray(0.75 * self._reserve.capacity * need / need.sum())

    def _read(self, blocks: list[int]) -> Iterator[tuple[int, HostCloud | CudaCloud]]:
        for block in blocks:
            if block < len(self._kept):
                yield block, self._kept[block]
            elif self._current is not None:
                yield block, self._current
                self._current = self._advance()

    def _advance(self) -> HostCloud | CudaCloud | None:
        """Take the next chunk of the first pass."""
        chunk = next(self._first_pass, None)
        if chunk is None:
            self.size = self.expected_size = self._starts[-1]
            return None
        self._room -= chunk.values.nbytes if chunk.device is None else SIZES.kept_bytes + 1
        chunk = Array(chunk.values.copy(order="K")) if self._room >= 0 else chunk
        cloud = self._placement.open_chunk(chunk)
        if self._room >= 0:
            self._kept.append(cloud)
        self._starts.append(self._starts[-1] + cloud.size)
        self._prints.append(chunks.fingerprint(cloud))
        self.exact_below = min(self.exact_below, cloud.exact_below)
        return cloud

    def _again(self) -> Iterator[tuple[int, HostCloud | CudaCloud]]:
        """Read to the very end, since only that shows a change of length."""
        name = self._part.name
        stream = self._part.chunks(self.dimension)
        for block in counter():
            chunk = next(stream, None)
            rows = self._starts[block] + (0 if chunk is None else chunk.values.shape[0])
            if chunk is None and rows == self.size:
                return
            if chunk is None or self._starts[block + 1 : block + 2] != [rows]:
                raise chunks.changed(
                    name, f"its length of {self.size:,} rows, or its blocks' sizes"
                )
            cloud = self._placement.open_chunk(chunk)
            if chunks.fingerprint(cloud) != self._prints[block]:
                raise chunks.changed(name, f"the values after row {self._starts[block]:,} differ")
            yield block, cloud


def _outline(cloud: HostCloud | CudaCloud, sample: Points, count: int, start: int) -> list[Points]:
    """Find about `count` outer points of a block by its own shape, as seen from several sides.

    In sorted data each new block lies off to one side, and its farthest points are all there.
    """
    frame = Frame.spanning(sample.coordinates[:: 1 + len(sample) // 1000], centered=False)
    sides = 2 * frame.basis.T[-3:]
    views = (replace(frame, center=frame.center + side) for side in [0.0, *sides, *-sides])
    return [
        chunks.scan_chunk(cloud, view, count // 8, NOTHING, 0, start).candidates for view in views
    ]
