"""What is known about the points that are not in the pool.

This is the paper's distance filter with one number for each block, not for each point. A block
needs no second look if the ellipsoid that was proved to hold it lies inside the current one.
"""

from dataclasses import dataclass, field

import numpy as np

from mvee_gpu.backends.selection import FAR, NOTHING, Scan
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT, lengths
from mvee_gpu.geometry.reach import reach
from mvee_gpu.runtime.array_types import Floats, Ints

_MOST_LOST = 32
"""Claims on rows that will not come again, which bounds the memory of an endless stream."""

_STARTS, _CLIMBS = 2, 12
"""For each dimension, so many points climb towards the farthest places of a claim, so often."""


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

    def widened(self, frame: Frame) -> Frame:
        if not frame.hull.is_flat:
            return frame
        old, equations, shift = self.frame, frame.hull.equations, self.frame.center - frame.center
        radius, along = np.sqrt(self.bounds.max()) * (1 + 4 * old.noise), equations @ old.basis
        stray = equations[:, old.hull.dependent] - along @ old.transform[:, old.hull.dependent]
        sizes = np.abs(equations) @ (np.abs(shift) + max(radius, 1) * old.extent)
        most = np.abs(equations @ shift) + radius * np.hypot.reduce(along, axis=1, initial=0)
        most += np.abs(stray) @ old.hull.tolerance + 8 * (len(shift) + 2) * UNIT * sizes
        hull = frame.hull.with_tolerance(np.maximum(frame.hull.tolerance, most))
        return Frame(frame.center, frame.transform, hull)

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

    def split_off(self) -> "Ledger":
        """Move all but the claims on block 0 to a new ledger."""
        rest, old, self._claims = Ledger(), self._claims, []
        for claim in old:
            for ledger, own in (self, claim.blocks == 0), (rest, claim.blocks != 0):
                ledger.add(claim.frame, claim.blocks[own], claim.bounds[own])
        return rest

    def take(self, other: "Ledger") -> None:
        """Add claims that will never be looked at again. Past a limit, two of them become one."""
        self._claims += other._claims
        while len(self._claims) > _MOST_LOST:
            *older, last = self._claims
            squares = [float(claim.distances(last.frame).max()) ** 2 for claim in older]
            merged = older.pop(squares.index(least := min(squares)))
            bounds = np.maximum(last.bounds, least * (1 + last.frame.noise) ** 2)
            self._claims = [*older, _Claim(merged.widened(last.frame), last.blocks, bounds)]

    def outline(self, frame: Frame, random: np.random.Generator) -> Floats:
        """Return points (m, d) where the claims stick out of an ellipsoid, or nearly so."""
        found = [np.empty((0, frame.rank))]
        for claim in (each for each in self._claims if each.distances(frame).max() > 1):
            old = claim.frame
            stretch = np.sqrt(claim.bounds.max()) * frame.transform @ old.basis
            middle = frame.transform @ (old.center - frame.center)
            y = middle + random.standard_normal((_STARTS * frame.rank, frame.rank))
            for climbs in range(_CLIMBS):  # each goes to the point that reaches farthest along y
                along = y @ stretch
                y = middle + along / np.maximum(lengths(along), 1e-300)[:, None] @ stretch.T
                found += [y[lengths(y) > 1]] * (climbs in (2, _CLIMBS - 1))
        return frame.center + np.vstack(found) @ frame.basis.T

    def widened(self, frame: Frame) -> Frame:
        """Return the frame with a hull that is thick enough for all the claims."""
        for claim in self._claims:
            frame = claim.widened(frame)
        return frame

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
