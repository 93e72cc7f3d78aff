"""What a pass keeps of the rows that it reads.

Points carry *ids* that rise with their row numbers. They are the row numbers themselves in an
array, but a stream cannot know those before it has read all its earlier parts. Rows also have
*keys*: the numbers of their blocks, or of their labels.

A point's *score* in a frame is its squared distance in float64. Points off the frame's hull score
above `FAR`, the more the further off they are, so that one ranking finds both kinds of violator.
With no frame, the score is a random *draw* from 0 to 1, so that the best rows are a sample.

*The rule for ties.* To keep the best k, find the lowest level that at most k scores exceed, and
keep those above it. Ties at the level are dropped whole, so nothing depends on the order of
reading. The kernels for the CPU and for CUDA do the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from mvee_gpu.backends.blocks import MAX_BLOCKS
from mvee_gpu.backends.rows import Rows
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.labels import sort_by_code
from mvee_gpu.runtime.array_types import Bools, Floats, Ints
from mvee_gpu.runtime.memo import cached_property

FAR = 1e200
"""The highest score of a point on the hull."""

NOTHING = -1.0
"""The bound on a set with no finite points."""

NO_ROWS = np.empty(0, dtype=np.int64)

Tick: TypeAlias = Callable[[int], None]
"""Told, on the calling thread, how many more rows have been read. It may raise to abort."""


def unheard(rows: int) -> None:
    """A `Tick` for rows that are counted elsewhere."""


@dataclass(frozen=True)
class Points:
    """Some points of a cloud."""

    ids: Ints  # (m,)
    held: Floats | Rows  # (m, d)
    """Their coordinates on the host; or, in a wide fit of an array, their place in that."""

    @cached_property
    def coordinates(self) -> Floats:
        return self.held.on_host() if isinstance(self.held, Rows) else self.held

    @property
    def rows(self) -> Rows:
        return self.held if isinstance(self.held, Rows) else Rows(self.held)

    @staticmethod
    def none(dimension: int) -> "Points":
        return Points(NO_ROWS, np.empty((0, dimension)))

    @staticmethod
    def join(parts: "Sequence[Points]") -> "Points":
        ids, held = np.concatenate([part.ids for part in parts]), [p.held for p in parts if len(p)]
        places = [each for each in held if isinstance(each, Rows)]
        if places and len(places) == len(held):
            return Points(ids, places[0].joined(places[1:]))
        return Points(ids, np.concatenate([part.coordinates for part in parts]))

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Points":
        if isinstance(rows, slice) or isinstance(self.held, Rows):
            return Points(self.ids[rows], self.held[rows])
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Points(self.ids.take(rows), self.held.take(rows, axis=0))

    def finite(self) -> "Points":
        if isinstance(self.held, Rows):
            return self[self.held.finite()]
        finite = np.isfinite(self.held)
        return self if finite.all() else self[np.asarray(finite.all(axis=1))]


class Window(NamedTuple):
    """Which rows to keep: the `keep` best of those that score above `low`."""

    keep: int | None
    """None lists every such row, in no order and without its coordinates."""
    low: float = NOTHING
    high: float = np.inf
    """A list only counts the rows that score more than this."""
    share: float = 0.0
    """About what share of the rows a list will hold. A GPU reads them again if it is far more."""
    rough: bool = False
    """The scores may be in float32, and the bounds are then `FAR`. The frame has full rank."""


@dataclass(frozen=True)
class Scan:
    """The small result of reading some rows."""

    candidates: Points
    """The rows that were kept. Unless they are a list, the best of each key may be there too."""
    scores: Floats
    """A bound on the score of each candidate, which is exact within the window."""
    owners: Ints
    """The key of each candidate."""

    keys: Ints
    """Those that were read. A stream may read more blocks than were asked for, or its cheap ones
    alone. A back end may add new blocks, made of the runners-up, so that a second look at those is
    cheap. They leave the bounds of the others."""
    bounds: Floats
    """For each key, a bound on the scores of its finite points that are not candidates."""
    missing: Ints
    """For each key, the number of rows that hold NaN or infinity."""

    first_missing: int | None = None
    """The lowest id among those rows."""
    beyond: int = 0
    """How many rows score above the window."""

    @staticmethod
    def of(points: Points, scores: Floats, key: int = 0, bound: float = NOTHING) -> "Scan":
        """Describe points that have one key, and no missing rows beside them."""
        keys = np.array([key])
        return Scan(points, scores, keys.repeat(len(points)), keys, np.array([bound]), 0 * keys)

    @staticmethod
    def none(dimension: int, keys: Ints = NO_ROWS) -> "Scan":
        bounds = np.full(len(keys), NOTHING)
        return Scan(Points.none(dimension), np.empty(0), NO_ROWS, keys, bounds, 0 * keys)

    def __len__(self) -> int:
        return len(self.scores) + len(self.keys)

    def only(self, rows: Ints | Bools) -> "Scan":
        points, scores, owners = self.candidates[rows], self.scores[rows], self.owners[rows]
        return replace(self, candidates=points, scores=scores, owners=owners)


def scores_in(frame: Frame, points: Floats) -> Floats:
    """Score finite points as a scan does, but for how far they are off the hull."""
    return np.where(frame.off_hull(points), 2 * FAR, np.fmin(frame.scores(points), FAR))


def cut_for(scores: Floats, keep: int) -> float:
    """Return the lowest level that at most `keep` of the scores exceed."""
    if len(scores) <= keep:
        return NOTHING
    return float(np.partition(scores, -keep - 1)[-keep - 1])


def cuts_for(scores: Floats, slots: Ints, count: int, keep: int) -> Floats:
    """Return `cut_for` the scores of each slot below `count`."""
    sizes, cuts = np.bincount(slots, minlength=count), np.full(count, NOTHING)
    if len(crowded := np.flatnonzero(sizes > keep)):
        by_slot, stops = scores[sort_by_code(slots)], sizes.cumsum()
        runs = zip((stops - sizes)[crowded].tolist(), stops[crowded].tolist(), strict=True)
        cuts[crowded] = [cut_for(by_slot[start:stop], keep) for start, stop in runs]
    return cuts


def joined(scans: Sequence[Scan]) -> Scan:
    """Join scans of different rows in the same frames. The keys come out distinct and ascending."""
    keys, slots = np.unique(np.concatenate([scan.keys for scan in scans]), return_inverse=True)
    bounds, missing = np.full(len(keys), NOTHING), np.zeros_like(keys)
    np.maximum.at(bounds, slots, np.concatenate([scan.bounds for scan in scans]))
    np.add.at(missing, slots, np.concatenate([scan.missing for scan in scans]))
    firsts = (scan.first_missing for scan in scans if scan.first_missing is not None)
    return Scan(
        candidates=Points.join([scan.candidates for scan in scans]),
        scores=np.concatenate([scan.scores for scan in scans]),
        owners=np.concatenate([scan.owners for scan in scans]),
        keys=keys,
        bounds=bounds,
        missing=missing,
        first_missing=min(firsts, default=None),
    )


def best(scans: Sequence[Scan], keep: int, *, each: bool = False) -> Scan:
    """Join scans, and keep `keep` candidates in all, or for `each` key. The rest enter the bounds.

    So does any candidate that its bound covers already. But if they are few, each key's very best
    stays in any case, or points that all tie would never be seen.
    """
    scan = joined(scans)
    scores, count = scan.scores, len(scan.keys)
    is_counted = np.array_equal(scan.keys, np.arange(count))  # as the keys of groups are
    slots = scan.owners if is_counted else scan.keys.searchsorted(scan.owners)
    cuts = cuts_for(scores, slots, count, keep) if each else cut_for(scores, keep)
    stays = scores > np.maximum(scan.bounds, cuts)[slots]
    if stays.all():
        return scan

    peaks = np.full(count, NOTHING)
    np.maximum.at(peaks, slots, scores)
    tops = np.flatnonzero(~stays & (scores == peaks[slots]))
    tops = tops[np.unique(slots[tops], return_index=True)[1]]
    stays[tops[np.argsort(-scores[tops], kind="stable")[:MAX_BLOCKS]]] = True
    np.maximum.at(scan.bounds, slots[~stays], scores[~stays])
    return scan.only(stays)
