"""The inner loop of every NumPy pass: mapping a tile of rows that stays in cache."""

import numpy as np

from mvee_gpu.backends.rows import multiplier
from mvee_gpu.backends.selection import FAR, NOTHING
from mvee_gpu.backends.tracker import Affine
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT
from mvee_gpu.runtime.array_types import Floats, Reals
from mvee_gpu.runtime.sizes import SIZES


def tile_rows(dimension: int) -> int:
    """Return a tile size that fits a 1 MB cache, yet makes calls long enough to share the GIL.

    Up to a million multiplications, OpenBLAS also skips the packing of its operands.
    """
    values = min(60_000, max(1_000_000 // dimension, 40_000))
    return max(values // dimension // 16 * 16, 128)


def span_rows(dimension: int) -> int:
    """Return how many rows to score before looking at the scores."""
    return tile_rows(dimension) * min(dimension + 1, 8, max(4, 400 // dimension))


class Projector:
    """One thread's buffers for applying an affine map, in float64, to `rows` points at a time.

    Far from the origin the centre must be subtracted first, or the product loses digits. Near it,
    `subtract_last` is quicker by a fifth. A map with one row takes a whole `span` at a time.
    """

    def __init__(
        self, affine: Affine, points: Reals, *, subtract_last: bool, span: int = 0
    ) -> None:
        matrix, center = affine.matrix, affine.center
        dimension, self._outputs = len(center), len(matrix)
        self._tile = min(tile_rows(dimension), max(len(points), 1))
        self.rows = max(self._tile, span) if self._outputs == 1 else self._tile
        shift = (matrix @ center if subtract_last else 0.0) - affine.offset
        self._shift = shift[:, None] if shift.any() else None
        by_column = abs(points.strides[0]) < abs(points.strides[1])
        if self._outputs == 1 and dimension <= 32 and not by_column:
            matrix = np.vstack([matrix, matrix])  # BLAS's gemv is slower than gemm on short rows
        self._matrix = np.asfortranarray(matrix)
        self._out = np.empty(len(matrix) * self.rows)
        self._as_is = points.dtype == np.float64 and points.flags.aligned and 8 in points.strides
        self._buffer = np.empty((self._tile, dimension), order="F" if by_column else "C")
        self._center: Floats | None = None
        if not subtract_last:
            # Broadcasting along short rows is several times slower than one flat subtraction.
            self._center = center[None] if by_column else np.tile(center, (self._tile, 1))

    def __call__(self, points: Reals) -> Floats:
        """Return the values until next called, as k × m so that sums run along long rows."""
        out = self._out[: len(self._matrix) * len(points)].reshape(len(self._matrix), -1)
        if self._as_is and self._center is None:
            np.matmul(self._matrix, points.T, out=out)
        else:
            for start in range(0, len(points), self._tile):
                rows = slice(start, start + self._tile)
                np.matmul(self._matrix, self._prepared(points[rows]).T, out=out[:, rows])
        out = out[: self._outputs]
        return out if self._shift is None else np.subtract(out, self._shift, out=out)

    def _prepared(self, tile: Reals) -> Floats:
        buffer = self._buffer[: len(tile)]
        if not self._as_is:
            buffer[...] = tile
            tile = buffer
        if self._center is None:
            return tile
        return np.subtract(tile, self._center[: len(tile)], out=buffer)


def prefers_blas(frame: Frame) -> bool:
    """Only the compiled kernels gain by a map that is triangular in some other order of columns."""
    dimension = len(frame.center)
    return dimension >= SIZES.blas_columns and (
        frame.is_lower or dimension >= SIZES.uncached_columns
    )


def _is_triangle(frame: Frame) -> bool:
    return frame.rank >= SIZES.wide_columns and frame.is_lower


def slack_of(frame: Frame) -> float:
    """Return the error that subtracting last adds to a distance, or 0 if that is too much."""
    if frame.hull.is_flat or _is_triangle(frame):
        return 0.0
    magnitude = np.abs(frame.transform) @ np.abs(frame.center)
    slack = 2 * (frame.rank + 2) * UNIT * float(np.linalg.norm(magnitude)) + UNIT**2
    return slack if frame.rank * slack <= 1e-11 else 0.0


class Mapper:
    """One thread's buffers for scoring `points` in a frame, a span of several tiles at a time."""

    def __init__(self, frame: Frame, points: Reals, slack: float, *, rough: bool = False) -> None:
        self._center, self._dtype = frame.center, np.float32 if rough else np.float64
        self._times = (
            multiplier(frame.transform, self._dtype) if rough or _is_triangle(frame) else None
        )
        if not self._times:
            affine = Affine(frame.center, frame.stacked, np.zeros(len(frame.center)))
            self._project = Projector(affine, points, subtract_last=slack > 0)
        self.rows = min(span_rows(len(frame.center)), max(len(points), 1))
        self._sums, self._excess = np.empty((2, self.rows))
        self._ones = np.ones(frame.rank)

    def squares(self, span: Reals) -> tuple[Floats, Floats | None]:
        """Return squared distances (m,), until next called.

        If some point is off the hull, also return each one's largest squared residual, which is at
        most 1 on the hull.
        """
        if self._times:
            offsets = np.empty(span.shape, self._dtype)
            mapped = self._times(np.subtract(span, self._center, out=offsets, dtype=np.float64))
            return np.asarray(np.vecdot(mapped, mapped), np.float64), None
        rank, step = len(self._ones), self._project.rows
        sums, excess = self._sums[: len(span)], None
        for start in range(0, len(span), step):
            rows = slice(start, start + step)
            mapped = self._project(span[rows])
            np.square(mapped, out=mapped)
            np.dot(self._ones, mapped[:rank], out=sums[rows])
            if rank < len(mapped) and not mapped[rank:].max() <= 1:
                if excess is None:
                    excess = self._excess[: len(span)]
                    excess.fill(0.0)
                mapped[rank:].max(axis=0, out=excess[rows])
        return sums, excess

    def scores(self, span: Reals) -> tuple[Floats, int, bool]:
        """Return the scores, the position of the highest, and whether all is surely finite.

        Rows with NaN or infinity score `NOTHING`.
        """
        scores, excess = self.squares(span)
        top = int(scores.argmax())  # NaN counts as the largest
        if scores[top] <= FAR and excess is None:
            return scores, top, True
        np.fmin(scores, FAR, out=scores)
        if excess is not None:
            np.fmin(excess, 1e100, out=excess)
            np.copyto(scores, FAR * (1 + excess), where=excess > 1)
        suspects = np.flatnonzero(scores >= FAR)
        scores[suspects[~np.isfinite(span[suspects]).all(axis=1)]] = NOTHING
        return scores, int(scores.argmax()), False
