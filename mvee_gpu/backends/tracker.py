"""What the paper's strategies ask of a cloud: a value g for each point, kept beside the points.

Points are named by their row numbers. Every tie goes to the lower row. A point is *live* unless it
holds NaN or infinity or has been eliminated; the others are never returned.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mvee_gpu.runtime.array_types import Floats, Ints


class Affine(NamedTuple):
    """The map x ↦ matrix @ (x − center) + offset."""

    center: Floats  # (d,)
    matrix: Floats  # (k, d)
    offset: Floats  # (k,)


class Peaks(NamedTuple):
    """The largest g, and the smallest on the support (infinity if none is marked)."""

    high_row: int
    high: float
    low_row: int
    low: float
    high_point: Floats


class Tracker(Protocol):
    @property
    def live(self) -> int: ...

    @property
    def stored(self) -> int:
        """The rows that a pass reads. It follows `live` down, a compaction at a time."""

    @property
    def first_missing(self) -> int | None:
        """The first row with NaN or infinity."""

    def extremes(self, line: Affine) -> tuple[int, int]:
        """Return the rows where a map with k = 1 is least and greatest."""

    def rebuild(self, form: Affine, support: Ints, growth: float | None) -> tuple[Peaks, int]:
        """Set g = ‖form(x)‖², mark the support, and count the points evaluated.

        With a `growth`, this is the distance filter: each old value is multiplied by it, and only
        those that reach 1, and the support, are evaluated. The others stay upper bounds.
        """

    def update(self, line: Affine, gain: float, row: int, supported: bool) -> Peaks:
        """Add gain × line(x)² to g, after putting `row` in the support or taking it out."""

    def farthest(self, count: int | None, above: float) -> Ints:
        """Return the rows of the `count` largest g above a level (all, if None), largest first."""

    def orthants(self, axes: Affine, above: float) -> Ints:
        """Return, ascending, the row of largest g above a level for each orthant of axes(x)."""

    def eliminate(self, below: float) -> None:
        """Remove the points off the support whose g is below a level."""

    def fork(self) -> "Tracker":
        """Return a tracker with its own copy of g."""


class RowMap:
    """Translates between rows of the input and positions among the points still stored."""

    def __init__(self, rows: Ints | None = None) -> None:
        self._rows = rows  # ascending; None until the first compaction

    def row(self, position: int) -> int:
        return position if self._rows is None else int(self._rows[position])

    def rows(self, positions: Ints) -> Ints:
        return positions if self._rows is None else self._rows[positions]

    def position(self, row: int) -> int:
        return row if self._rows is None else int(self._rows.searchsorted(row))

    def positions(self, rows: Ints) -> Ints:
        return rows if self._rows is None else np.asarray(self._rows.searchsorted(rows))

    def keeping(self, positions: Ints) -> "RowMap":
        return RowMap(self.rows(positions))


def descending(values: Floats) -> Ints:
    """Return the order from largest to smallest, with ties in their given order."""
    order = np.argsort(-values)
    ranked = values[order]
    return np.argsort(-values, kind="stable") if (ranked[1:] == ranked[:-1]).any() else order
