"""Distances of the rows of a NumPy array from an ellipsoid."""

from collections.abc import Callable, Iterator

import numpy as np

from mvee_gpu.backends.host.tiles import Mapper, prefers_blas, slack_of, span_rows, tile_rows
from mvee_gpu.compiled import kernels, twin
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.array_types import Floats, Reals
from mvee_gpu.runtime.threads import free_threads, share_out


def _compiled_measure(frame: Frame, points: Reals, *, as_mask: bool) -> Reals | None:
    if prefers_blas(frame):
        return None
    result: Reals = np.empty(len(points), dtype=bool if as_mask else np.float64)
    kernel = kernels.contains if as_mask else kernels.distance
    with np.errstate(all="ignore"):
        kernel(points, frame.center, frame.stacked, frame.rank, frame.noise, free_threads(), result)
    return result


@twin(_compiled_measure)
def measure(frame: Frame, points: Reals, *, as_mask: bool) -> Reals:
    """Return the distances (n,) of points (n, d), or whether each is at most 1.

    Distances that float64 cannot tell from 1 are taken again in extended precision.
    """
    result = np.empty(len(points), dtype=bool if as_mask else np.float64)
    step = span_rows(points.shape[1])
    with np.errstate(all="ignore"):
        slack = slack_of(frame)
    doubt = frame.noise + slack
    low, high = max(0.0, 1 - doubt) ** 2, (1 + doubt) ** 2

    def work(tasks: Iterator[int]) -> None:
        mapper = Mapper(frame, points, slack)
        for task in tasks:
            rows = slice(task * step, (task + 1) * step)
            span = points[rows]
            squares, excess = mapper.squares(span)
            peak = squares.max()
            if not peak < low:
                doubtful = ((squares >= low) & (squares <= high)).nonzero()[0]
                if len(doubtful):
                    squares[doubtful] = frame.distances(span[doubtful].astype(np.float64)) ** 2
            if excess is not None:
                # Rounding across the hull grows with the distance along it.
                squares[~(excess <= np.maximum(squares, 1))] = np.inf
            if not as_mask and (excess is not None or not peak < np.inf):
                odd = np.flatnonzero(~(squares < np.inf))
                squares[odd] = np.where(np.isnan(span[odd]).any(axis=1), np.nan, np.inf)
            if as_mask:
                np.less_equal(squares, 1, out=result[rows])
            else:
                np.sqrt(squares, out=result[rows])

    share_out(-(-len(points) // step), work, dimension=points.shape[1], grain=1)
    return result


def measure_sets(
    frames: Floats, frame_of: Callable[[int], Frame], points: Reals, *, as_mask: bool
) -> Reals:
    """See `queries.measure_sets`. A set with a point that is hard to judge goes to `measure`."""
    count, each, d = points.shape
    result = np.empty((count, each), dtype=bool if as_mask else np.float64)
    step = max(tile_rows(d) // max(each, 1), 1)

    def work(tasks: Iterator[int]) -> None:
        for task in tasks:
            part = slice(task * step, (task + 1) * step)
            rank, center, stacked, noise = np.split(frames[part], [1, 1 + d, -1], axis=1)
            with np.errstate(all="ignore"):
                offsets = np.subtract(points[part], center[:, None], dtype=np.float64)
                mapped = stacked.reshape(-1, d, d) @ offsets.transpose(0, 2, 1)
                np.square(mapped, out=mapped)
                if (rank < d).any():
                    is_normal = (np.arange(d) >= rank)[..., None]
                    squares = mapped.sum(axis=1, where=~is_normal)
                    excess = mapped.max(axis=1, where=is_normal, initial=0)
                    squares[~(excess <= np.maximum(squares, 1))] = np.inf
                else:
                    squares = mapped.sum(axis=1)
                distances = np.sqrt(squares)
                if not (distances < np.inf).all():
                    odd = ~(distances < np.inf)
                    distances[odd] = np.where(np.isnan(offsets[odd]).any(axis=1), np.nan, np.inf)
            result[part] = distances <= 1 if as_mask else distances
            for at in part.start + np.flatnonzero((abs(distances - 1) <= noise).any(axis=1)):
                result[at] = measure(frame_of(int(at)), points[at], as_mask=as_mask)

    share_out(-(-count // step), work, dimension=d * (count > step))
    return result


def map_rows(function: Callable[[Reals], Floats], points: Reals, shape: tuple[int, ...]) -> Floats:
    """Apply a function to runs of rows that stay in cache, on several threads."""
    result, step = np.empty((len(points), *shape)), tile_rows(points.shape[1])

    def work(tasks: Iterator[int]) -> None:
        for task in tasks:
            rows = slice(task * step, (task + 1) * step)
            result[rows] = function(points[rows])

    count = -(-len(points) // step)
    share_out(count, work, dimension=points.shape[1] * (count > 1))
    return result
