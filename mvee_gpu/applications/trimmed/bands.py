"""A pass that keeps the points in a band of distances, and counts those below it.

A band that outgrows its room is first rid of copies, which keeps it exact. If that is not enough,
it is thinned at random. A sample of the whole cloud is such a band, with no limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvee_gpu.backends.protocol import Points
from mvee_gpu.backends.survey import Chunk
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.aliases import Ints
from mvee_gpu.runtime.sizes import SIZES

_NO_ROWS = np.empty(0, dtype=np.int64)


class Band(NamedTuple):
    points: Points
    """Finite points, by ascending id."""
    copies: Ints
    """How many rows each stands for."""
    rate: float
    """The chance that a row of the band had of being here."""
    below: int = 0
    outside: tuple[Ints, ...] = ()
    """The ids of the finite rows outside the frame's ellipsoid, in pieces."""
    missing: int = 0
    first_missing: int | None = None


@dataclass(frozen=True)
class Sieve:
    """A `Visitor` that gives a `Band`. With no frame it takes a sample, and counts nothing."""

    room: int
    seed: int
    frame: Frame | None = None
    low: float = 0.0
    high: float = np.inf
    listing: bool = False
    """Whether to list the rows outside."""
    rate: float = 1.0
    """That of a sample, before any thinning."""
    chunk_rows: float = np.inf
    """The most rows that a sample takes from one chunk."""
    most_values: float = np.inf
    """A limit on the room, for a cloud whose dimension is not known yet."""

    def visit(self, chunk: Chunk, labels: object, first_id: int) -> Band:
        if self.frame is None:
            return self._sample(chunk, first_id)
        below, rows, outside, unbounded = chunk.sift(
            self.frame, self.low, self.high, listing=self.listing
        )
        missing = _NO_ROWS
        if len(unbounded):  # either missing, or off a flat frame
            finite = np.isfinite(chunk.gather(unbounded).coordinates).all(axis=1)
            missing, far = unbounded[~finite], unbounded[finite]
            rows = np.sort(np.concatenate([rows, far])) if self.high == np.inf else rows
            outside = np.sort(np.concatenate([outside, far])) if self.listing else outside
        points = Points(rows + first_id, chunk.gather(rows).coordinates)
        first = int(missing[0]) + first_id if len(missing) else None
        counts = below, (outside + first_id,), len(missing), first
        return self.join([Band(points, np.ones_like(rows), 1.0, *counts)])

    def _sample(self, chunk: Chunk, first_id: int) -> Band:
        """Take one row at random from each of some equal runs, so that order cannot bias it."""
        random, rate = np.random.default_rng([self.seed, first_id]), self.rate
        rate = min(rate, min(self.chunk_rows, self._room(chunk.dimension)) / chunk.size)
        count = min(int(chunk.size * rate + random.random()), chunk.size)
        edges = np.arange(count + 1) * chunk.size // max(count, 1)
        points = chunk.gather(random.integers(edges[:-1], edges[1:]))
        finite = np.isfinite(points.coordinates)
        kept = points if finite.all() else points[np.asarray(finite.all(axis=1))]
        return Band(Points(kept.ids + first_id, kept.coordinates), np.ones_like(kept.ids), rate)

    def join(self, findings: Sequence[Band]) -> Band:
        rate = min(each.rate for each in findings)
        thinned = [self._thinned(each, rate) for each in findings]
        firsts = [each.first_missing for each in findings if each.first_missing is not None]
        band = Band(
            Points.join([each.points for each in thinned]),
            np.concatenate([each.copies for each in thinned]),
            rate,
            sum(each.below for each in findings),
            tuple(piece for each in findings for piece in each.outside),
            sum(each.missing for each in findings),
            min(firsts, default=None),
        )
        if len(band.points) <= (room := self._room(band.points.coordinates.shape[1])):
            return band
        band = band if self.frame is None else _distinct(band)
        while len(band.points) > 0.75 * room:  # so that the next chunk does not overfill it again
            band = self._thinned(band, band.rate / 2)
        return band

    def _room(self, dimension: int) -> float:
        return min(self.room, max(self.most_values / dimension, SIZES.trim_sample_rows))

    def _thinned(self, band: Band, rate: float) -> Band:
        if rate == band.rate or not len(band.points):
            return band._replace(rate=rate)
        random = np.random.default_rng([self.seed, band.points.ids[0], len(band.points)])
        copies = random.binomial(band.copies, rate / band.rate)
        return band._replace(points=band.points[copies > 0], copies=copies[copies > 0], rate=rate)


def _distinct(band: Band) -> Band:
    rows = np.ascontiguousarray(band.points.coordinates)
    keys = rows.view(np.dtype((np.void, rows.strides[0]))).ravel()
    _, firsts, owners = np.unique(keys, return_index=True, return_inverse=True)
    order, copies = np.argsort(firsts), np.bincount(owners, band.copies).astype(np.int64)
    return band._replace(points=band.points[firsts[order]], copies=copies[order])
