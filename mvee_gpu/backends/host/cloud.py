"""A cloud in a NumPy array."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mvee_gpu.backends.blocks import MAX_BLOCKS, ArrayCloud, growing_stages
from mvee_gpu.backends.by_group import GroupScan, scan_groups
from mvee_gpu.backends.host.query import measure
from mvee_gpu.backends.host.scan import Blocks, sweep
from mvee_gpu.backends.host.tiles import span_rows
from mvee_gpu.backends.host.tracker import HostTracker
from mvee_gpu.backends.protocol import NOTHING, Points, Scan, Sifted, Tick, cut_for
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs import foreign
from mvee_gpu.runtime.aliases import Floats, Ints, Reals
from mvee_gpu.runtime.memo import cached_property

_MAX_RESERVED = 1 << 19
"""The most runners-up of a fit, which take 4 MB. One scan may set aside a quarter of them."""

_PILOT_HITS = 60
"""With so many of a pilot's rows above it, an estimated cut is good to about an eighth."""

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


class HostCloud(ArrayCloud):
    """Implements `Cloud` for an (n, d) array of any real dtype and strides.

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
        """The position at which each block starts, and the end of the last. See `Blocks`."""
        return np.append(np.arange(0, self.size, self._block_rows), self.size)

    def gather(self, rows: Ints) -> Points:
        # `take` is several times faster than indexing, but copies an array that is not in C order.
        points = self.points
        chosen = (
            points.take(rows, axis=0)
            if points.flags.c_contiguous and points.flags.aligned
            else points[rows]
        )
        return Points(rows, np.asarray(chosen, dtype=np.float64))

    def sift(self, frame: Frame, low: float, high: float, *, listing: bool) -> Sifted:
        distances = measure(frame, self.points, as_mask=False)
        rows = np.flatnonzero(~(distances < (min(low, 1) if listing else low)))
        found = np.fmin(distances[rows], np.inf)
        finite = found < np.inf
        return Sifted(
            self.size - int(np.count_nonzero(found >= low)),
            rows[finite & (found >= low) & (found <= high)],
            rows[finite & (found > 1) if listing else slice(0)],
            rows[~finite],
        )

    def scan_groups(
        self, codes: Any, frames: Floats, first_id: int, keep: int, floor: float
    ) -> tuple[GroupScan, Ints]:
        """Also return the codes of the rows found."""
        codes = foreign.to_host(codes)
        found = scan_groups(self.points, codes, frames, first_id, keep, floor)
        return found, codes[found.rows].astype(np.int64)

    def track(self) -> HostTracker:
        return HostTracker(self.points)

    def stages(self) -> Iterator[Ints]:
        values, shares = next(each for limit, each in _STAGES.items() if self.dimension <= limit)
        rows = max(values // self.dimension, 1000 * self.dimension)
        if self.size * self.dimension >= _HUGE_VALUES:
            shares = _HUGE_STAGES
        return growing_stages(self.block_count, rows // self._block_rows, shares)

    def scan(
        self, frame: Frame, blocks: Ints, keep: int, tick: Tick, floor: float = NOTHING
    ) -> Scan:
        """See `Cloud.scan`. Of the points that score at most `floor`, only block bests return."""
        positions, count = self._positions(blocks), keep + self._reserve_size(blocks)
        if count > 3 * keep:
            floor, count = max(floor, self._likely_cut(frame, positions, count)), count * 4 // 3
        found = sweep(self.points, positions, frame, count, floor, tick)
        rows, scores, peaks, slack = found.rows, found.scores, found.peaks, found.slack
        self.kernels = found.kernels
        wins = scores > cut_for(scores, keep)
        chosen, first = np.unique(
            np.concatenate([rows[wins], found.peak_rows[peaks > NOTHING]]), return_index=True
        )
        reserves, reserve_bounds = self._set_aside(rows[~wins], scores[~wins])
        bounds = np.concatenate([np.minimum(peaks, found.cut), reserve_bounds])
        return Scan(
            self.gather(chosen),
            (np.sqrt(np.concatenate([scores[wins], peaks[peaks > NOTHING]])[first]) + slack) ** 2,
            np.concatenate([blocks, reserves]),
            np.where(bounds > NOTHING, (np.sqrt(np.abs(bounds)) + slack) ** 2, NOTHING),
            np.concatenate([found.missing, np.zeros_like(reserves)]),
            int(found.first_missing.min()) if found.missing.any() else None,
        )

    def _positions(self, blocks: Ints) -> Blocks:
        edges = self._edges
        return Blocks(self._reserved, edges[blocks], edges[blocks + 1])

    def _likely_cut(self, frame: Frame, positions: Blocks, count: int) -> float:
        """Estimate the score that `count` rows exceed. A cut that starts low lets many more in."""
        step = max(count // _PILOT_HITS, 1)
        runs = positions.starts < self.size
        rows = np.concatenate(
            [
                np.arange(start, stop, step)
                for start, stop in zip(
                    positions.starts[runs].tolist(), positions.stops[runs].tolist(), strict=True
                )
            ]
        )
        pilot = Blocks(rows, np.array([self.size]), np.array([self.size + len(rows)]))
        return sweep(self.points, pilot, frame, _PILOT_HITS, NOTHING, lambda rows: None).cut

    def _reserve_size(self, blocks: Ints) -> int:
        """Return how many runners-up to set aside.

        The higher the dimension, the more of the cloud lies in the shell that the last changes of
        the ellipsoid put in doubt. Past 50 dimensions nearly all of it does. The shares were
        tuned on `bench.speed`: they fall with √n, as the error of a trial ellipsoid does.
        """
        if not self._reserving or self.dimension > 50:
            return 0
        rows = np.count_nonzero(blocks < self.block_count) * self._block_rows
        if self.dimension <= 4:
            if self.size * self.dimension >= _HUGE_VALUES:
                return int(min(rows**0.5, _MAX_RESERVED - len(self._reserved)))
            # Otherwise it repays only a first scan of all, in a mere sample's ellipsoid.
            first = rows >= self.size and not len(self._reserved)
            return min(8000, self.size // 100) if first and self.dimension > 1 else 0
        share = min(0.1, (self.dimension / 25) ** 2 * 40 / (rows + 1) ** 0.5)
        room = _MAX_RESERVED - len(self._reserved)
        return int(min(share * rows, _MAX_RESERVED // 4, room))

    def _set_aside(self, rows: Ints, scores: Floats) -> tuple[Ints, Floats]:
        """Make new blocks of the rows, by score, so that the safer ones need no second look."""
        if not len(rows):
            return rows, scores
        ranks = np.ceil(len(scores) * _LAYERS).astype(int) - 1
        bounds = np.unique(np.sort(scores)[ranks])
        layers = (scores > bounds[:-1, None]).sum(axis=0)
        # One sort of plain integers orders the rows by layer, and within each.
        added = np.sort(layers * self.size + rows) % self.size
        first = len(self._edges) - 1
        self._reserved = np.concatenate([self._reserved, added])
        self._edges = np.append(self._edges, self._edges[-1] + np.bincount(layers).cumsum())
        return first + np.arange(len(bounds)), bounds
