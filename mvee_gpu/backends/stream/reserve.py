"""The outer shell of a stream, held in memory as one more block.

Surveys are dense right up to their corners, so a few thousand candidates leave every bound close to
1, and the next change of the ellipsoid would have the whole source decoded again. Holding the outer
percent or so of each block lowers the bounds by several percent, and that is usually enough.
"""

from collections.abc import Callable

import numpy as np

from mvee_gpu.backends.host.chunk import HostChunk
from mvee_gpu.backends.selection import (
    NO_ROWS,
    NOTHING,
    Points,
    Scan,
    Tick,
    Window,
    best,
    cut_for,
    joined,
    scores_in,
)
from mvee_gpu.geometry.distinct import first_copies
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.array_types import Bools
from mvee_gpu.runtime.sizes import SIZES

BLOCK = 1 << 40
"""The reserve's number. A scan that asks for it reads nothing else, since what it finds may move
the ellipsoid, and dear blocks should wait for that."""

FLOOR = 0.5
"""Points that score less are not worth holding."""


_MOST_ROWS = 1_200_000
"""In few dimensions more would only cost time."""

_PIECES = 8
"""The rows lie in about so many pieces, so that they are never all copied at once."""


def capacity_for(dimension: int) -> int:
    return min(max(SIZES.reserve_bytes // (8 * (dimension + 1)), _PIECES * dimension), _MOST_ROWS)


class Reserve:
    def __init__(self, dimension: int, capacity: int, key: int = BLOCK) -> None:
        self.capacity = capacity
        self._dimension, self._key = dimension, key
        self._pieces: list[Points] = []
        self._cut = NOTHING  # while there is room

    def __len__(self) -> int:
        return sum(map(len, self._pieces))

    @property
    def is_full(self) -> bool:
        return 3 * len(self) >= 4 * self.capacity

    def add(self, points: Points) -> None:
        self._pieces.append(points)

    def keep(self, stays: Callable[[Points], Bools]) -> None:
        for at, piece in enumerate(self._pieces):
            self._pieces[at] = piece[stays(piece)]

    def clear(self) -> None:
        self._pieces = []

    def thin(self, frame: Frame, stride: int) -> float:
        """Keep the farthest rows, and one in each `stride`. Return a score that bounds the rest."""
        if len(self) <= self.capacity or not (self.is_full or self._cut >= 0):
            return self._cut
        scores = [scores_in(frame, piece.coordinates) for piece in self._pieces]
        for own, piece in zip(scores, self._pieces, strict=True):
            own[piece.ids % stride == 0] = np.inf
        cut = cut_for(every := np.concatenate(scores), self.capacity)
        if np.count_nonzero(every == cut) > _PIECES:  # there may be many copies
            self._pieces = [whole := Points.join(self._pieces)]
            every[first_copies(whole.coordinates) != np.arange(len(whole))] = NOTHING
            scores, cut = [every], max(cut_for(every, self.capacity), min(cut, FLOOR))
        self.keep(lambda _: scores.pop(0) > cut)
        self._cut = min(cut, FLOOR)
        return cut

    def look(self, scan: Scan, frame: Frame, keep: int, tick: Tick) -> Scan:
        """Return a scan with the reserve as one more block, and its `keep` best as candidates."""
        self._join_small_pieces()
        found = [Scan.none(self._dimension, np.array([self._key]))]
        for piece in self._pieces:
            held = HostChunk(piece.coordinates, reserving=False)
            own = held.select(frame, Window(keep), held.all_blocks, lambda rows: tick(0))
            found.append(
                Scan.of(piece[own.candidates.ids], own.scores, self._key, own.bounds.max())
            )
        return joined([scan.only(NO_ROWS), best(found, keep) if len(found) > 2 else joined(found)])

    def _join_small_pieces(self) -> None:
        old, self._pieces = self._pieces, []
        while old:
            run = [old.pop(0)]
            while old and sum(map(len, run)) + len(old[0]) <= 2 * self.capacity // _PIECES:
                run.append(old.pop(0))
            if any(map(len, run)):
                self._pieces.append(Points.join(run) if len(run) > 1 else run[0])
