"""What an algorithm may ask of a cloud, wherever its points are.

A cloud is cut into numbered *blocks*, the unit that is scanned and, if need be, scanned again.
Points carry *ids* that rise with their row numbers. They are the row numbers themselves in an
array, but a stream cannot know those before it has read all earlier blocks.

A point's *score* in a frame is its squared distance in float64. Points off the frame's hull score
above `FAR`, the more the further off they are, so that one ranking finds both kinds of violator.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.aliases import Bools, Floats, Ints

FAR = 1e200
"""The highest score of a point on the hull."""

NOTHING = -1.0
"""The bound on a set with no finite points."""

Tick: TypeAlias = Callable[[int], None]
"""Told, on the calling thread, how many more rows have been read. It may raise to abort."""


@dataclass(frozen=True)
class Points:
    """Some points of a cloud, on the host."""

    ids: Ints  # (m,)
    coordinates: Floats  # (m, d)

    @staticmethod
    def none(dimension: int) -> "Points":
        return Points(np.empty(0, dtype=np.int64), np.empty((0, dimension)))

    @staticmethod
    def join(parts: "Sequence[Points]") -> "Points":
        return Points(
            np.concatenate([part.ids for part in parts]),
            np.concatenate([part.coordinates for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Points":
        if isinstance(rows, slice):
            return Points(self.ids[rows], self.coordinates[rows])
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Points(self.ids.take(rows), self.coordinates.take(rows, axis=0))


@dataclass(frozen=True)
class Scan:
    """The small result of reading some blocks in one frame."""

    candidates: Points
    """The highest-scoring points overall, and the highest of each block."""

    scores: Floats
    """A bound on the score of each candidate."""

    blocks: Ints
    """Those that were read. A stream may read more than were asked for, or its cheap ones alone.
    A back end may add new blocks, made of the runners-up, so that a second look at those is cheap.
    They leave the bounds of the others."""

    bounds: Floats
    """For each block, a bound on the scores of its finite points that are not candidates."""

    missing: Ints
    """For each block, the number of rows that hold NaN or infinity."""

    first_missing: int | None
    """The lowest id among those rows."""

    @staticmethod
    def none(dimension: int) -> "Scan":
        points = Points.none(dimension)
        return Scan(points, np.empty(0), points.ids, np.empty(0), points.ids, None)


class Sifted(NamedTuple):
    """The rows of an array by their distance, as `Ellipsoid.distance` gives it."""

    below: int
    """How many are nearer than a lower limit."""
    between: Ints
    """Those from there to an upper limit."""
    outside: Ints
    """Those beyond 1, if they were asked for."""
    unbounded: Ints
    """Those whose distance is not finite, and which are in neither list."""


class Cloud(Protocol):
    """The operations of the default solver."""

    @property
    def backend(self) -> str:
        """The name that `stats.backend` reports."""

    @property
    def kernels(self) -> str | None:
        """What scanned the points, if anything has. A sample that holds them all needs no scan."""

    @property
    def dimension(self) -> int: ...

    @property
    def size(self) -> int | None:
        """The number of rows. A stream knows it once every stage has been scanned."""

    @property
    def expected_size(self) -> int | None:
        """The number of rows, or until that is known what the source promises."""

    @property
    def exact_below(self) -> float:
        """The magnitude up to which the stored values convert to float64 without rounding."""

    def sample(self, count: int, also: Ints, tick: Tick) -> Points:
        """Return about `count` points, spread as widely as is cheap, and the rows `also` if so."""

    def stages(self) -> Iterator[Ints]:
        """Yield every block once, in a few growing groups. Scan each before asking for the next."""

    def scan(self, frame: Frame, blocks: Ints, keep: int, tick: Tick) -> Scan:
        """Read the blocks, and return at most `keep` candidates and one more for each block."""

    def blocks_of(self, ids: Ints) -> Ints: ...

    def rows_of(self, ids: Ints) -> Ints:
        """Return row numbers. All blocks before those of the ids must have been scanned."""


class Farthest(NamedTuple):
    """A row of either table starts with a score and a row number, and ends with coordinates."""

    level: float
    """It is `floor` or more."""
    entries: Floats
    """At most `keep` of them score above the level, and the others are to be ignored."""
    bests: Floats
    """The best point of each part of the cloud, with a bound on its score."""
    missing: int
    reads: int
    """How often the cloud was read."""


class Remote(Protocol):
    """A cloud that the compiled direct fit cannot read itself, and asks for rows."""

    @property
    def size(self) -> int: ...

    @property
    def dimension(self) -> int: ...

    def coordinates(self, rows: Ints) -> Floats: ...

    def farthest(self, packed: Floats, rank: int, keep: int, floor: float) -> Farthest:
        """Scan every row in a frame that is packed as a `Map` of kernels/cuda/rows.cuh."""


def cut_for(scores: Floats, keep: int) -> float:
    """Return the lowest level that at most `keep` of the scores exceed.

    Keeping only the scores above it drops ties whole, so the choice does not depend on order.
    """
    if len(scores) <= keep:
        return NOTHING
    return float(np.partition(scores, -keep - 1)[-keep - 1])
