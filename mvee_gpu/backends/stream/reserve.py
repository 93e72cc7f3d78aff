"""The outer shell of a stream, held in memory as one more block.

Surveys are dense right up to their corners, so a few thousand candidates leave every bound close to
1, and the next change of the ellipsoid would have the whole source decoded again. Holding the outer
percent or so of each block lowers the bounds by several percent, and that is usually enough.
"""

from collections.abc import Callable

import numpy as np

from mvee_gpu.backends.host.chunk import HostChunk
from mvee_gpu.backends.selection import NOTHING, Points, Scan, Tick, Window
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.array_types import Ints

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
        if len(scan.keys):
            stale = np.isin(self._blocks_of(self.points.ids), scan.keys, kind="table")
            self.points = Points.join([self.points[~stale], scan.candidates])
        candidates, scores, bound = scan.candidates, scan.scores, NOTHING
        if len(self.points):
            held = HostChunk(self.points.coordinates, reserving=False)
            found = held.select(frame, Window(keep), held.all_blocks, lambda rows: tick(0))
            candidates, scores = self.points[found.candidates.ids], found.scores
            bound = float(found.bounds.max())
        return Scan(
            candidates=candidates,
            scores=scores,
            owners=np.full(len(scores), BLOCK),
            keys=np.append(scan.keys, BLOCK),
            bounds=np.append(scan.bounds, bound),
            missing=np.append(scan.missing, 0),
            first_missing=scan.first_missing,
        )
