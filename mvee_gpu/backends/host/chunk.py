"""A chunk in a NumPy array."""

from collections.abc import Iterator

import numpy as np

from mvee_gpu.backends.blocks import MAX_BLOCKS, Runs, growing_stages
from mvee_gpu.backends.chunk import Chunk, LabelWindow
from mvee_gpu.backends.host.groups import sweep_groups
from mvee_gpu.backends.host.scan import sweep
from mvee_gpu.backends.host.tiles import span_rows
from mvee_gpu.backends.host.tracker import HostTracker
from mvee_gpu.backends.rows import Rows
from mvee_gpu.backends.selection import (
    FAR,
    NO_ROWS,
    NOTHING,
    Points,
    Scan,
    Tick,
    Window,
    cut_for,
    unheard,
)
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.array_types import Floats, Ints, Reals
from mvee_gpu.runtime.memo import cached_property
from mvee_gpu.runtime.sizes import SIZES

_MAX_RESERVED = 1 << 19
"""The most runners-up of a fit, which take 4 MB. One scan may set aside a quarter of them."""

_PILOT_HITS = 60
"""With so many of a pilot's rows above it, an estimated cut is good to about an eighth."""

_PILOT_STEP, _LEAST_PILOT_HITS = 500, 15
"""Each row of a pilot misses the cache, so it takes one in so many, if that leaves so many hits."""

_LAYERS = np.array([0.3, 0.55, 0.75, 0.9, 1])
"""The quantiles at which runners-up are cut into blocks. The outer ones, which are the likeliest to
be read again, are the smallest."""

_STAGES = {
    2: (1 << 22, (1 / 8,)),
    7: (1 << 20, (1 / 8,)),
    13: (1 << 19, (1 / 25, 1 / 5)),
    np.inf: (1 << 19, (0.1, 0.45)),
}
"""By highest dimension, the fewest values that repay the solve after a stage, and the shares at
which stages end. In more dimensions the ellipsoid takes more of the cloud to settle."""

_HUGE_VALUES, _HUGE_STAGES = 1 << 27, (0.02, 0.1, 0.4)
"""Beside a scan of so many values, solves cost nothing, and a second look costs the most."""


class HostChunk(Chunk):
    """An (n, d) array of any real dtype and strides.

    Unless `reserving` is false, a scan sets its runners-up aside as new blocks. Those cost a row
    number each, not d coordinates, so they can be many.
    """

    def __init__(self, points: Reals, *, reserving: bool = True) -> None:
        self.points = points
        self._reserving = reserving
        self._reserved: Ints = np.empty(0, dtype=np.int64)
        span = span_rows(points.shape[1])
        super().__init__(points, span * max(1, -(-len(points) // (span * MAX_BLOCKS))))

    @cached_property
    def _edges(self) -> Ints:
        """The position at which each block starts, and the end of the last. See `Runs`."""
        return np.append(np.arange(0, self.size, self.block_rows), self.size)

    def coordinates(self, rows: Ints) -> Floats:
        return Rows(self.points, rows).on_host()

    def as_rows(self) -> Rows:
        return Rows(self.points, NO_ROWS)

    def for_direct_fit(self) -> Reals | None:
        return self.points

    def split(self) -> Iterator[tuple[slice, Chunk]]:
        step = max(SIZES.listed_values // self.dimension, 1)
        for rows in (slice(start, start + step) for start in range(0, self.size, step)):
            yield rows, HostChunk(self.points[rows], reserving=False)

    def select_by_label(self, window: LabelWindow, tick: Tick) -> tuple[Scan, Ints]:
        codes = self._coded[1]
        found = sweep_groups(self.points, codes, window, tick)
        self.kernels = found.kernels
        scan = Scan(
            candidates=self.gather(found.rows),
            scores=found.scores,
            owners=codes[found.rows].astype(np.int64),
            keys=np.arange(len(found.cuts)),
            bounds=found.cuts,
            missing=found.missing,
            first_missing=found.first_missing if found.missing.any() else None,
        )
        return scan, found.sizes

    def track(self) -> HostTracker:
        return HostTracker(self.points)

    def stages(self) -> Iterator[Ints]:
        values, shares = next(each for limit, each in _STAGES.items() if self.dimension <= limit)
        rows = max(values // self.dimension, 1000 * self.dimension)
        if self.size * self.dimension >= _HUGE_VALUES:
            shares = _HUGE_STAGES
        return growing_stages(self.block_count, rows // self.block_rows, shares)

    def select(self, frame: Frame, window: Window, blocks: Ints, tick: Tick) -> Scan:
        runs, keep = self._positions(blocks), self.size if window.keep is None else window.keep
        low, count = window.low, keep + (0 if window.rough else self._reserve_size(blocks))
        if count > 3 * keep:
            low, count = max(low, self._likely_cut(frame, runs, count)), count * 4 // 3
        found = sweep(self.points, runs, frame, window._replace(keep=count, low=low), tick)
        self.kernels = found.kernels
        rows, scores, reserves, bounds = found.rows, found.scores, NO_ROWS, np.empty(0)
        points = Points(rows, np.empty((len(rows), 0)))
        if window.keep is not None:
            wins, peaked = scores > cut_for(scores, keep), found.peaks > NOTHING
            reserves, bounds = self._set_aside(rows[~wins], scores[~wins])
            rows, first = np.unique(
                np.append(rows[wins], found.peak_rows[peaked]), return_index=True
            )
            points, scores = self.gather(rows), np.append(scores[wins], found.peaks[peaked])[first]
        bounds = np.append(np.minimum(found.peaks, found.cut), bounds)
        if found.slack:
            scores = (np.sqrt(scores) + found.slack) ** 2
            bounds = np.where(bounds > NOTHING, (np.sqrt(abs(bounds)) + found.slack) ** 2, NOTHING)
        return Scan(
            candidates=points,
            scores=scores,
            owners=rows // self.block_rows,
            keys=np.append(blocks, reserves),
            bounds=np.full(len(bounds), FAR) if window.rough else bounds,
            missing=np.append(found.missing, 0 * reserves),
            first_missing=int(found.first_missing.min()) if found.missing.any() else None,
            beyond=int(found.beyond.sum()),
        )

    def _positions(self, blocks: Ints) -> Runs:
        edges = self._edges
        return Runs(self._reserved, edges[blocks], edges[blocks + 1])

    def _likely_cut(self, frame: Frame, positions: Runs, count: int) -> float:
        """Estimate the score that `count` rows exceed. A cut that starts low lets many more in."""
        step = max(count // _PILOT_HITS, min(count // _LEAST_PILOT_HITS, _PILOT_STEP), 1)
        runs = positions.starts < self.size
        rows = np.concatenate(
            [
                np.arange(start, stop, step)
                for start, stop in zip(
                    positions.starts[runs].tolist(), positions.stops[runs].tolist(), strict=True
                )
            ]
        )
        pilot = Runs(rows, np.array([self.size]), np.array([self.size + len(rows)]))
        return sweep(self.points, pilot, frame, Window(count // step), unheard).cut

    def _reserve_size(self, blocks: Ints) -> int:
        """Return how many runners-up to set aside.

        The higher the dimension, the more of the cloud lies in the shell that the last changes of
        the ellipsoid put in doubt. Past 50 dimensions nearly all of it does, but for the late scans
        of a wide fit. The shares were tuned on `bench.speed`: they fall with √n, as the error of
        a trial ellipsoid does.
        """
        if not self._reserving or (self.dimension > 50 and self.in_place is None):
            return 0
        rows = np.count_nonzero(blocks < self.block_count) * self.block_rows
        if self.dimension <= 4:
            if self.size * self.dimension >= _HUGE_VALUES:
                return int(min(rows**0.5, _MAX_RESERVED - len(self._reserved)))
            # Otherwise it repays only a first scan of all, in a mere sample's ellipsoid.
            first = rows >= self.size and not len(self._reserved)
            return min(8000, self.size // 100) if first and self.dimension > 1 else 0
        most = 0.1 if self.in_place is None else 0.25
        share = min(most, (self.dimension / 25) ** 2 * 40 / (rows + 1) ** 0.5)
        room = _MAX_RESERVED - len(self._reserved)
        return int(min(share * rows, _MAX_RESERVED // 4, room))

    def _set_aside(self, rows: Ints, scores: Floats) -> tuple[Ints, Floats]:
        """Make new blocks of the rows, by score, so that the safer ones need no second look."""
        if not len(rows):
            return rows, scores
        ranks = np.ceil(len(scores) * _LAYERS).astype(int) - 1
        bounds = np.unique(np.sort(scores)[ranks])
        layers = (scores > bounds[:-1, None]).sum(axis=0, dtype=np.uint8).astype(np.int64)
        # One sort of plain integers orders the rows by layer, and within each.
        bits = self.size.bit_length()
        added = np.sort(layers << bits | rows) & ((1 << bits) - 1)
        first = len(self._edges) - 1
        self._reserved = np.concatenate([self._reserved, added])
        self._edges = np.append(self._edges, self._edges[-1] + np.bincount(layers).cumsum())
        return first + np.arange(len(bounds)), bounds
