"""A cloud whose parts can be read in any order, by this machine's threads or by other workers.

Each part is a block. No row is ever fetched on its own: candidates carry their coordinates.

Where a glance at each part is cheap, the outermost parts are read first. In tiles sorted in space
those hold the support, so that the rest meet a final ellipsoid and are decoded only once.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mvee_gpu.backends.blocks import growing_stages, sample_rows, spread_order
from mvee_gpu.backends.host.query import measure
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.protocol import NOTHING, Points, Scan, Tick
from mvee_gpu.backends.stream import reserve
from mvee_gpu.backends.stream.jobs import Job, Lengths, Report, Workers, parts_of
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.streams import Source
from mvee_gpu.runtime.aliases import Ints

_MAX_GLANCES, _MAX_WHOLE_SAMPLES = 256, 32
_LEAST_STAGE = 4


class PartedCloud:
    """Implements `Cloud` for a source whose dimension is known."""

    def __init__(self, source: Source, workers: Workers, placement: Placement) -> None:
        assert source.dimension is not None
        self._parts, self._workers, self._placement = source.parts, workers, placement
        self.dimension, self.expected_size = source.dimension, source.rows
        self.size: int | None = None
        self.exact_below = np.inf
        self._lengths = Lengths(source.parts)
        self._kernels: set[str] = set()
        self._reserve = reserve.Reserve(self.dimension, parts_of)
        self._glimpses = Points.none(self.dimension)  # a few points of most parts
        self._frame: Frame | None = None  # of the last scan

    @property
    def backend(self) -> str:
        return "dask" if self._workers.remote else "cuda" if self.kernels == "cuda" else "numpy"

    @property
    def kernels(self) -> str | None:
        return "cuda" if "cuda" in self._kernels else min(self._kernels, default=None)

    def sample(self, count: int, also: Ints, tick: Tick) -> Points:
        total, remote = len(self._parts), self._workers.remote
        if not all(part.glance for part in self._parts):
            wanted = min(max(total // 32, 1 + (total >= 8)), _MAX_WHOLE_SAMPLES)
            numbers = np.sort(spread_order(total)[:wanted])
            return self._run(None, -(-count // wanted), numbers, tick).sample
        numbers = np.sort(spread_order(total)[:_MAX_GLANCES])
        wanted = count if remote else max(count, min(10 * count, self._reserve.capacity // 4))
        found = self._run(None, -(-wanted // len(numbers)), numbers, tick).sample
        self._glimpses = found[np.asarray(np.isfinite(found.coordinates).all(axis=1))]
        self._reserve.points = self._glimpses
        return found[sample_rows(len(found), count)]

    def stages(self) -> Iterator[Ints]:
        if not len(self._glimpses):
            yield from growing_stages(len(self._parts), 2)
            return
        yield np.array([reserve.BLOCK])
        total, growth = len(self._parts), 4 if self._workers.remote else 2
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

    def rows_of(self, ids: Ints) -> Ints:
        return self._lengths.rows_of(ids)

    def scan(self, frame: Frame, blocks: Ints, keep: int, tick: Tick) -> Scan:
        self._frame = frame
        if reserve.BLOCK in blocks:
            return self._reserve.absorb(Scan.none(self.dimension), frame, keep, tick)
        if self._workers.remote:
            return _covering(blocks, self._run(frame, keep, blocks, tick).scan)
        share = max(self._reserve.capacity // len(self._parts), -(-keep // len(blocks)))
        longest = max(self._parts[number].rows or share * 50 for number in blocks)
        scan = self._run(frame, min(share, max(keep, longest // 50)), blocks, tick).scan
        return self._reserve.absorb(_covering(blocks, scan), frame, keep, tick)

    def _run(self, frame: Frame | None, count: int, numbers: Ints, tick: Tick) -> Report:
        job = Job(frame, count, self.dimension, self._placement, not self._workers.remote)
        report = self._workers.run(job, numbers.tolist(), tick)
        self._lengths.note(report.seen)
        if (total := self._lengths.total) is not None:
            self.size = self.expected_size = total
        self.exact_below = min(self.exact_below, report.exact_below)
        self._kernels |= report.kernels
        return report


def _covering(blocks: Ints, scan: Scan) -> Scan:
    """Give empty parts an entry too."""
    bounds, missing = np.full(len(blocks), NOTHING), np.zeros_like(blocks)
    slots = blocks.searchsorted(scan.blocks)
    bounds[slots], missing[slots] = scan.bounds, scan.missing
    return replace(scan, blocks=blocks, bounds=bounds, missing=missing)
