"""Distances of the rows of a NumPy array from an ellipsoid."""

from collections.abc import Iterator

import numpy as np

from mvee_gpu.arrays import Reals
from mvee_gpu.backends.host.tiles import Mapper, tile_rows
from mvee_gpu.backends.threads import share_out, steady_arithmetic
from mvee_gpu.geometry.frame import Frame


def measure(frame: Frame, points: Reals, *, as_mask: bool) -> Reals:
    """Return the distances (n,) of points (n, d), or whether each is at most 1.

    Distances that float64 cannot tell from 1 are taken again in extended precision.
    """
    result = np.empty(len(points), dtype=bool if as_mask else np.float64)
    step = tile_rows(points.shape[1])
    low, high = max(0.0, 1 - frame.noise) ** 2, (1 + frame.noise) ** 2

    def work(tasks: Iterator[int]) -> None:
        mapper = Mapper(frame, points)
        for task in tasks:
            rows = slice(task * step, (task + 1) * step)
            tile = points[rows]
            squares, residuals = mapper.squares(tile)
            peak = squares.max()
            if not peak < low:
                doubtful = ((squares >= low) & (squares <= high)).nonzero()[0]
                if len(doubtful):
                    squares[doubtful] = frame.distances(tile[doubtful].astype(np.float64)) ** 2
            if not (peak < np.inf and residuals.max(initial=0.0) <= 1):
                # Rounding across the hull grows with the distance along it.
                off = ~(residuals.max(axis=0, initial=0.0) <= np.maximum(squares, 1))
                squares[off] = np.inf
                squares[np.isnan(tile).any(axis=1)] = np.nan
            if as_mask:
                np.less_equal(squares, 1, out=result[rows])
            else:
                np.sqrt(squares, out=result[rows])

    with steady_arithmetic():
        share_out(-(-len(points) // step), work)
    return result
