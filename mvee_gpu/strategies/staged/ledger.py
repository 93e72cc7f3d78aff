"""What is known about the points that are not in the pool.

This is the paper's distance filter with one number for each block, not for each point. A block
needs no second look if the ellipsoid that was proved to hold it lies inside the current one.
"""

from dataclasses import dataclass, field

import numpy as np

from mvee_gpu.backends.selection import FAR, NOTHING, Scan
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.reach import reach
from mvee_gpu.runtime.array_types import Floats, Ints


@dataclass(frozen=True)
class _Claim:
    """Some points of each block score at most its bound in `frame`."""

    frame: Frame
    blocks: Ints
    bounds: Floats
    _latest: dict[Frame, Floats] = field(default_factory=dict)

    def distances(self, frame: Frame) -> Floats:
        if frame not in self._latest:
            bounds = reach(self.frame, np.sqrt(self.bounds), frame)
            self._latest.clear()
            self._latest[frame] = np.where((self.bounds < FAR) & ~np.isnan(bounds), bounds, np.inf)
        return self._latest[frame]

    def holds_in(self, frame: Frame) -> bool:
        """A flat frame needs points that were checked against its own hull."""
        if not frame.hull.is_flat:
            return True
        drift = frame.hull.normals @ (self.frame.center - frame.center)
        return self.frame.hull is frame.hull and bool(np.abs(drift).max() <= 0.5)


class Ledger:
    """Claims that, with the pool, cover every point of every block that has been scanned."""

    def __init__(self) -> None:
        self._claims: list[_Claim] = []

    def record(self, frame: Frame, scan: Scan) -> None:
        """Replace all that was known about the scanned blocks."""
        old, self._claims = self._claims, []
        for claim in old:
            others = ~np.isin(claim.blocks, scan.keys)
            self.add(claim.frame, claim.blocks[others], claim.bounds[others])
        self.add(frame, scan.keys, scan.bounds)

    def add(self, frame: Frame, blocks: Ints, bounds: Floats) -> None:
        occupied = bounds > NOTHING
        if occupied.any():
            self._claims.append(_Claim(frame, blocks[occupied], bounds[occupied]))

    def doubtful(self, frame: Frame, allowed: float, *, filtering: bool = True) -> Ints:
        """Return the blocks that may hold a point beyond `allowed` and have not met `frame`."""
        found = [np.empty(0, dtype=np.int64)]
        for claim in self._claims:
            if claim.frame is frame:
                continue
            if filtering and claim.holds_in(frame):
                found.append(claim.blocks[~(claim.distances(frame) < allowed)])
            else:
                found.append(claim.blocks)
        return np.unique(np.concatenate(found))

    def farthest(self, frame: Frame) -> float:
        """Bound the distance in `frame` of every point that the claims cover."""
        return max((float(claim.distances(frame).max()) for claim in self._claims), default=0.0)
