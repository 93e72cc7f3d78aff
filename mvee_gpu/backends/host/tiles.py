"""The inner loop of every NumPy pass: mapping a tile of rows that stays in cache."""

import numpy as np

from mvee_gpu.arrays import Floats, Reals
from mvee_gpu.backends.protocol import FAR, NOTHING
from mvee_gpu.geometry.frame import Frame

_TILE_VALUES = 3 << 14
"""Two float64 tiles fit a 1 MB cache, and each NumPy call is long enough to share the GIL."""


def tile_rows(dimension: int) -> int:
    return max(_TILE_VALUES // dimension // 16 * 16, 128)


class Offsets:
    """One thread's buffer for x − c in float64, laid out like the input."""

    def __init__(self, center: Floats, points: Reals) -> None:
        self.rows = min(tile_rows(len(center)), max(len(points), 1))
        if abs(points.strides[0]) < abs(points.strides[1]):
            self._buffer = np.empty((len(center), self.rows)).T
            self._center = np.broadcast_to(center, self._buffer.shape)
        else:
            # Broadcasting along short rows is several times slower than one flat subtraction.
            self._buffer = np.empty((self.rows, len(center)))
            self._center = np.tile(center, (self.rows, 1))

    def of(self, tile: Reals) -> Floats:
        """Return x − c, (m, d). The next call overwrites it."""
        out = self._buffer[: len(tile)]
        if tile.dtype != np.float64:
            out[...] = tile
            tile = out
        return np.subtract(tile, self._center[: len(tile)], out=out)


class Mapper:
    """One thread's buffers for scoring tiles of `points` in a frame."""

    def __init__(self, frame: Frame, points: Reals) -> None:
        self._offsets = Offsets(frame.center, points)
        self.rows = self._offsets.rows
        self._rank, self._map = frame.rank, frame.stacked
        self._mapped = np.empty(len(self._map) * self.rows)
        self._sums = np.empty(self.rows)
        self._ones = np.ones(frame.rank)

    def squares(self, tile: Reals) -> tuple[Floats, Floats]:
        """Return squared distances (m,) and squared hull residuals (d − r, m), until next called.

        The offset is taken before the product, so that far-off data loses no digits. The product is
        laid out d × m, so that the sum runs along long rows.
        """
        count = len(tile)
        mapped = self._mapped[: len(self._map) * count].reshape(-1, count)
        np.matmul(self._map, self._offsets.of(tile).T, out=mapped)
        np.square(mapped, out=mapped)
        sums = np.dot(self._ones, mapped[: self._rank], out=self._sums[:count])
        return sums, mapped[self._rank :]

    def scores(self, tile: Reals) -> tuple[Floats, int, bool]:
        """Return the scores, the position of the highest, and whether all is surely finite.

        Rows with NaN or infinity score `NOTHING`.
        """
        scores, residuals = self.squares(tile)
        top = int(scores.argmax())  # NaN counts as the largest
        if scores[top] <= FAR and (residuals.size == 0 or residuals.max() <= 1):
            return scores, top, True
        np.fmin(scores, FAR, out=scores)
        if residuals.size:
            excess = np.fmin(residuals.max(axis=0), 1e100)
            np.copyto(scores, FAR * (1 + excess), where=excess > 1)
        suspects = np.flatnonzero(scores >= FAR)
        scores[suspects[~np.isfinite(tile[suspects]).all(axis=1)]] = NOTHING
        return scores, int(scores.argmax()), False
