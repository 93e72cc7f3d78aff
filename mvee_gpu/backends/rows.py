"""Row numbers of a tracker whose points have been compacted."""

import numpy as np

from mvee_gpu.arrays import Floats, Ints


class RowMap:
    """Translates between rows of the input and positions among the points still stored."""

    def __init__(self, rows: Ints | None = None) -> None:
        self._rows = rows  # ascending; None until the first compaction

    def row(self, position: int) -> int:
        return position if self._rows is None else int(self._rows[position])

    def rows(self, positions: Ints) -> Ints:
        return positions if self._rows is None else self._rows[positions]

    def positions(self, rows: Ints) -> Ints:
        return rows if self._rows is None else np.asarray(self._rows.searchsorted(rows))

    def keeping(self, positions: Ints) -> "RowMap":
        return RowMap(self.rows(positions))


def descending(values: Floats) -> Ints:
    """Return the order from largest to smallest, with ties in their given order."""
    order = np.argsort(-values)
    ranked = values[order]
    return np.argsort(-values, kind="stable") if (ranked[1:] == ranked[:-1]).any() else order
