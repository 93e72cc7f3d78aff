"""The outer shell of a stream, held in memory as one more block.

Surveys are dense right up to their corners, so a few thousand candidates leave every bound close to
1, and the next change of the ellipsoid would have the whole source decoded again. Holding the outer
percent or so of each block lowers the bounds by several percent, and that is usually enough.
"""

from collections.abc import Callable

import numpy as np

from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.protocol import NOTHING, Points, Scan, Tick
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.aliases import Ints

BLOCK = 1 << 40
"""The reserve's number. A scan that asks for it reads nothing else, since what it finds may move
the ellipsoid, and dear blocks should wait for that."""

FLOOR = 0.5
"""Points that score less are not worth holding."""

BYTES = 16 << 20


class Reserve:
    def __init__(self, dimension: int, blocks_of: Callable[[Ints], Ints]) -> None:
        self.points = Points.none(dimension)
        self.capacity = BYTES // (8 * (dimension + 1))
        self._blocks_of = blocks_of

    def absorb(self, scan: Scan, frame: Frame, keep: int, tick: Tick) -> Scan:
        """Take in a scan with many candidates, and return it with only the `keep` best of all."""
        if len(scan.blocks):
            stale = np.isin(self._blocks_of(self.points.ids), scan.blocks, kind="table")
            rows = np.flatnonzero(~stale)
            others = Points(self.points.ids[rows], self.points.coordinates.take(rows, axis=0))
            self.points = Points.join([others, scan.candidates])
        candidates, scores, bound = scan.candidates, scan.scores, NOTHING
        if len(self.points):
            held = HostCloud(self.points.coordinates, reserving=False)
            best = held.scan(frame, np.arange(held.block_count), keep, lambda rows: tick(0))
            candidates, scores = self.points[best.candidates.ids], best.scores
            bound = float(best.bounds.max())
        return Scan(
            candidates,
            scores,
            np.append(scan.blocks, BLOCK),
            np.append(scan.bounds, bound),
            np.append(scan.missing, 0),
            scan.first_missing,
        )
