"""A pass that keeps the points in a band of scores, and counts those below it.

A band that outgrows its room is first rid of copies, which keeps it exact. If that is not enough,
it is thinned at random. Where rows can be fetched later, a band may be a mere list of them, with no
coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvee_gpu.applications.trimmed.count import surface_of
from mvee_gpu.applications.trimmed.search import at_ranks
from mvee_gpu.backends.passes import Visit
from mvee_gpu.backends.selection import FAR, NOTHING, Points, Window
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.distinct import first_copies
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.labels import sort_by_code
from mvee_gpu.runtime.array_types import Floats, Ints

_SLACK = 1e-11
"""What a scan in NumPy may add to the error of a distance."""

_REFILLED = 0.75
"""A band is thinned to this share of its room, so that the next chunk does not overfill it."""


@dataclass(frozen=True)
class Band:
    points: Points
    """Finite points, by ascending id. Those of a list are in no order."""
    scores: Floats
    copies: Ints
    """How many rows each stands for."""
    rate: float = 1.0
    """The chance that a row of the band had of being here."""
    below: int = 0
    outside: tuple[Ints, ...] = ()
    """The ids of the finite rows outside the frame's ellipsoid, in pieces."""
    shallow: int = 0
    """How many are outside it, or on its surface."""
    off_hull: int = 0

    def __len__(self) -> int:
        return len(self.points)

    def only(self, rows: Ints, copies: Ints) -> "Band":
        return replace(self, points=self.points[rows], scores=self.scores[rows], copies=copies)

    def without_copies(self) -> "Band":
        copies = np.bincount(first_copies(self.points.coordinates), self.copies).astype(np.int64)
        return self.only(rows := np.flatnonzero(copies), copies[rows])

    def in_order(self) -> "Band":
        rows = sort_by_code(self.points.ids)
        return self.only(rows, self.copies[rows])

    def at_ranks(self, *ranks: int) -> list[float]:
        """Return the scores of ascending ranks, from 1, among the rows that it stands for."""
        if self.copies.sum() == len(self):
            return at_ranks(self.scores, *ranks)
        order = np.argsort(self.scores)
        places = self.copies[order].cumsum().searchsorted(ranks).clip(max=len(self) - 1)
        return [float(score) for score in self.scores[order[places]]]

    def within(self, window: Window) -> "Band":
        """Narrow a band that was not thinned."""
        above = self.scores > window.low
        rows = np.flatnonzero(above & (self.scores <= window.high))
        below = self.below + int(self.copies.sum(where=~above))
        return replace(self.only(rows, self.copies[rows]), below=below)


@dataclass(frozen=True)
class Sieve:
    """A `Visitor` that gives the `Band` of a window."""

    frame: Frame
    window: Window
    room: int
    seed: int
    outside: float | None = None
    """To list the rows outside the ellipsoid as well, about what share they are."""
    gathers: bool = True

    def visit(self, visit: Visit, so_far: Band | None) -> Band:
        window, low, high = self.window, self.window.low, self.window.high
        doubt = 2 * self.frame.noise + _SLACK
        surely_inside, surely_outside = max(1 - doubt, 0) ** 2, (1 + doubt) ** 2
        surface = surface_of(self.frame)
        if self.outside is not None:
            window = Window(
                None,
                min(low, surely_inside, max(surface, NOTHING)),
                share=window.share + self.outside,
            )
        scan = visit.select(self.frame, window)
        ids, scores = scan.candidates.ids, scan.scores
        above_low = scores > low
        others = int(scan.missing.sum()) + scan.beyond + int(np.count_nonzero(above_low))

        outside: tuple[Ints, ...] = ()
        if self.outside is not None:  # as `contains` tells them
            is_out = scores > surely_outside
            doubtful = np.flatnonzero(~is_out & (scores >= surely_inside))
            for some in np.array_split(doubtful, len(doubtful) // self.room + 1):
                near = visit.gather(ids[some]).coordinates
                is_out[some] = ~Ellipsoid._of(self.frame, None).contains(near)
            outside = (np.sort(ids[is_out]),)

        rows = np.flatnonzero(above_low & (scores <= high))
        rows = rows[sort_by_code(ids[rows] - visit.first_id)] if self.gathers else rows
        bands: list[Band] = []
        for some in np.array_split(rows, len(rows) // self.room + 1):
            points = visit.gather(ids[some]) if self.gathers else scan.candidates[some]
            bands = [self.join([*bands, Band(points, scores[some], np.ones_like(some))])]
        return replace(
            bands[0],
            below=visit.chunk.size - others,
            outside=outside,
            shallow=int(np.count_nonzero(scores > surface)),
            off_hull=int(np.count_nonzero(scores > FAR)),
        )

    def join(self, findings: Sequence[Band]) -> Band:
        band = findings[0]
        if len(findings) > 1:
            rate = min(each.rate for each in findings)
            thinned = [self._thinned(each, rate) for each in findings]
            band = Band(
                points=Points.join([each.points for each in thinned]),
                scores=np.concatenate([each.scores for each in thinned]),
                copies=np.concatenate([each.copies for each in thinned]),
                rate=rate,
                below=sum(each.below for each in findings),
                outside=tuple(piece for each in findings for piece in each.outside),
                shallow=sum(each.shallow for each in findings),
                off_hull=sum(each.off_hull for each in findings),
            )
        if len(band) <= self.room:
            return band
        if self.gathers:
            band = band.without_copies()
        while len(band) > _REFILLED * self.room:
            band = self._thinned(band, band.rate / 2)
        return band

    def _thinned(self, band: Band, rate: float) -> Band:
        if rate == band.rate or not len(band):
            return replace(band, rate=rate)
        band = band.in_order()
        random = np.random.default_rng([self.seed, band.points.ids[0], len(band)])
        copies = random.binomial(band.copies, rate / band.rate)
        return replace(band.only(rows := np.flatnonzero(copies), copies[rows]), rate=rate)
