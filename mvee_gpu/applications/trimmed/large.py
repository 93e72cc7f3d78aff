"""Trimming a cloud that is not searched whole, in about three passes and bounded memory.

1. Draw a sample evenly from all the rows, and trim that, for a trial ellipsoid.
2. Keep the *band* of points whose ranks by distance are near h, and count those below it. The
   sample tells which distances that takes. The band is a far denser sample of the surface, so the
   ellipsoid descends on it, and the band is then narrowed.
3. Choose among the band's points by swaps, so that h are kept in all, and fit those. The sample's
   points join them, so that the fit cannot shrink away from the points below the band.
4. Read the cloud again, to list the rows outside that fit. If as many are inside as the band
   foretold, it is done. If not, the same pass has brought a new band, for another step 3.
5. If the bands do not settle, fit all the rows up to rank h, which shrinks the ellipsoid as a
   step of `kept` does, and go back to step 2.

The fit is proved for its support, and the points kept are by definition those inside it. So the
proof never rests on the sample: only the count does, and the last pass checks that.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.applications.trimmed.bands import Band, Sieve
from mvee_gpu.applications.trimmed.count import SURFACE, USUAL_EPS, Counted, established
from mvee_gpu.applications.trimmed.inliers import choose_inliers, count_for, settled
from mvee_gpu.applications.trimmed.kept import fit_chosen
from mvee_gpu.applications.trimmed.search import at_ranks, descended
from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.backends.selection import FAR, NOTHING, Points, Window, scores_in
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.fit import fit_points, fit_with_support
from mvee_gpu.geometry.distinct import first_copies
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.door import Input, with_rows_mapped
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import real_array
from mvee_gpu.inputs.streams import changed
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import farthest
from mvee_gpu.strategies.options import Options

_DEVIATIONS = 4
"""A sample's count of points within a distance is trusted to so many standard deviations."""

_BAND_SHARE = 4e-5
"""Times d², the least share of the rows on each side of rank h. The fit of a band moves the surface
by more in more dimensions."""

_LEAST_DEPTH = 50
"""Times d, the fewest ranks of the sample that a band reaches inwards. In a cloud that is dense up
to its edge, a thinner band would not hold the support."""

_LEAST_TRIAL = 10
"""Times d, the fewest points of the sample that give a trial ellipsoid its shape."""

_GUARDS = 2000
"""So many of the outermost points of each fit join the sample's, lest a later fit forget them."""

_INNER_GUARDS = 8000
"""Of all those and the sample, a fit sees so many. It could not shrink as far as the others."""

_WIDE = 0.01
"""A first band has this share of the rows on each side of rank h, for the ellipsoid to move in."""

_WIDE_ROOM = 0.3
"""Each side may take this share of the room."""

_FETCHED = 0.25
"""If a listed band would not fit, the points nearest to rank h fill this share of the room."""

_WIDENING = 4
"""A band that missed rank h is next made this many times as wide."""

_MAX_WIDENINGS = 12
"""After so many, a band reaches over the whole of any sample."""

_TIE = 1e-9
"""A band's limits are scores of the sample. They move out by this share, to hold all their ties."""


class _Proposal(NamedTuple):
    fit: Result
    support: Points
    outermost: Points
    inside: int


class _Aim(NamedTuple):
    """What the next pass looks for."""

    frame: Frame
    window: Window
    ids_only: bool
    """The band is listed without its coordinates, and only what is needed is fetched afterwards."""
    guards: Points
    """Inner points that every fit must hold."""
    widening: int = 1
    proposal: _Proposal | None = None
    """The fit of `frame`, whose count the pass is to check."""


class _Ranking(NamedTuple):
    size: tuple[int, float]
    frame: Frame
    limit: float
    """The score of rank h."""


class LargeTrim:
    def __init__(
        self, points: Input, cloud: Cloud, coverage: float, options: Options, seed: int
    ) -> None:
        self._points = points
        self._cloud = cloud
        self._coverage = coverage
        self._options = replace(options, progress=None)
        self._seed = seed
        self._ranking: _Ranking | None = None
        self._budget = Budget(max_seconds=options.max_seconds)

    def run(self, sample: Points) -> Counted:
        """Trim, from an even sample of the finite rows. The answer has row numbers."""
        self._sample, self._dimension = sample, sample.coordinates.shape[1]
        return established(self._searched(sample), self, self._options.eps)

    def _searched(self, sample: Points) -> Counted:
        """Steps 1 to 5."""
        frame, best = self._trial(sample), None
        is_tied = self._ties_at_h(frame, sample)
        while True:
            if not is_tied and (found := self._by_bands(frame, sample)):
                return found
            found = self._fit_as_ranked(frame, sample)
            if best and not found.fit.ellipsoid.log_volume < best.fit.ellipsoid.log_volume:
                return best
            best, frame, is_tied = found, found.fit.ellipsoid._frame, False
            is_done = found.inside == self.need or self._budget.exhausted
            if is_done or (found.holds(self.need) and self._ties_at_h(frame, sample)):
                return found

    def _ties_at_h(self, frame: Frame, sample: Points) -> bool:
        """Tell whether the ranks near h are distinct points on the surface, as of a sphere."""
        middle, margin = self._coverage * len(sample), self._margin(len(sample))
        ranks = math.floor(middle - 2 * margin), math.ceil(middle + margin)
        low, high = at_ranks(scores := scores_in(frame, sample.coordinates), *ranks)
        if not (low > SURFACE and high < 1 / SURFACE):
            return False
        tied = sample.coordinates[(scores >= low) & (scores <= high)]
        return len(np.unique(first_copies(tied))) > margin

    def _by_bands(self, frame: Frame, sample: Points) -> Counted | None:
        """Steps 2 to 4."""
        wide = min(_WIDE, 1 - self._coverage, _WIDE_ROOM * self._room / (self._cloud.size or 1))
        aim: _Aim | None = self._aim(frame, sample, guards=sample, least=wide)
        for passes in range(SIZES.band_passes):
            if aim is None or (self._budget.exhausted and not aim.proposal):
                break
            band = self._read(aim)
            if aim.proposal and self.need <= self._inside(band) <= aim.proposal.inside:
                support = aim.proposal.support
                fit = replace(aim.proposal.fit, support=self._cloud.rows_of(support.ids))
                return self._done(fit, support.coordinates, band)
            aim = self._after(aim._replace(proposal=None), band, sample, is_first=not passes)
        return None

    @property
    def _room(self) -> int:
        """The most points of a band."""
        return max(SIZES.band_values // self._dimension, SIZES.trim_sample_rows // 2)

    def _aim(
        self, frame: Frame, sample: Points, guards: Points, widening: int = 1, least: float = 0
    ) -> _Aim:
        """Aim at rank h by the sample."""
        window = self._window(frame, sample, self._dimension, widening, least)
        return _Aim(frame, window, self._cloud.random_access, guards, widening)

    def _read(self, aim: _Aim) -> Band:
        room = max(self._room, SIZES.band_values) if aim.ids_only else self._room
        outside = 1 - self._coverage if aim.proposal else None
        sieve = Sieve(aim.frame, aim.window, room, self._seed, outside, gathers=not aim.ids_only)
        return self._cloud.read(sieve)

    def _after(self, aim: _Aim, band: Band, sample: Points, *, is_first: bool) -> _Aim | None:
        """Return the next aim: a proposal, or what mends this band. None means that none can."""
        frame, window, rank = aim.frame, aim.window, (self.need - band.below) * band.rate
        is_short = self._finite - band.off_hull < self.need  # the flat has too few rows
        if is_short and (wider := self._trial(sample, beyond=frame)).rank > frame.rank:
            return self._aim(wider, sample, aim.guards, aim.widening)
        if not 0 < rank <= band.copies.sum():  # it missed rank h
            return self._aim(frame, sample, aim.guards, aim.widening * _WIDENING)
        last = band.at_ranks(math.ceil(rank))[0]
        if band.rate < 1:  # it outgrew its room, and was thinned
            narrow = self._narrowed(band, window, self._room)
            is_all_ties = (
                not aim.ids_only and narrow.low <= window.low and narrow.high >= window.high
            )
            return None if is_all_ties else aim._replace(window=narrow, ids_only=False)
        if last < FAR:
            self._note_ranking(frame, last)
        if aim.ids_only:
            if len(band) > self._room:
                band = band.within(
                    window := self._narrowed(band, window, 2 * _FETCHED * self._room)
                )
            if len(band) > self._room:  # ties, which a pass with coordinates rids of copies
                return aim._replace(window=window, ids_only=False)
            band = band.in_order()
            band = replace(band, points=self._cloud.gather(band.points.ids)).without_copies()
        if is_first and band.copies.sum() == len(band) and not frame.hull.is_flat:
            frame, band, window = self._descended(frame, band, window, len(sample))
        proposal = self._proposed(frame, band, window, aim.guards)
        if band.below and proposal.fit.ellipsoid.rank < frame.rank:  # it has lost the rows below
            return self._aim(frame, sample, aim.guards, aim.widening * _WIDENING)
        guards = _joined(aim.guards, proposal.outermost)
        frame = proposal.fit.ellipsoid._frame
        return self._aim(frame, sample, guards, aim.widening)._replace(proposal=proposal)

    def _note_ranking(self, frame: Frame, last: float) -> None:
        """Keep the least ellipsoid that is known to hold h rows."""
        shape = Ellipsoid._of(frame)
        with np.errstate(all="ignore"):
            size = frame.rank, float(np.log(shape.radii[: frame.rank] * math.sqrt(last)).sum())
        if self._ranking is None or size < self._ranking.size:
            self._ranking = _Ranking(size, frame, last * (1 + _TIE))

    @property
    def _finite(self) -> int:
        return (self._cloud.size or 0) - self._cloud.skipped

    @property
    def need(self) -> int:
        """h, once a band has been read."""
        return count_for(self._coverage, self._finite)

    def _inside(self, band: Band) -> int:
        return self._finite - sum(map(len, band.outside))

    def _margin(self, size: int) -> float:
        """Return by how many points a sample's share of inliers may be off."""
        return _DEVIATIONS * (math.sqrt(size * self._coverage * (1 - self._coverage)) + 1)

    def _trial(self, sample: Points, beyond: Frame | None = None) -> Frame:
        """The sample may hold more than its share of the outliers, so less of it is covered.

        It covers enough to have a shape, and more than lies in the flat of `beyond`.
        """
        size, centered = len(sample), self._options.centered
        count = max(
            round(self._coverage * size - self._margin(size)), count_for(self._coverage / 2, size)
        )
        in_flat = int(np.count_nonzero(~beyond.off_hull(sample.coordinates))) if beyond else 0
        count = min(max(count, in_flat + _LEAST_TRIAL * sample.coordinates.shape[1]), size)
        random = np.random.default_rng(self._seed)
        rows = choose_inliers(
            sample.coordinates, count, centered, random, self._budget, swaps=False
        )
        loose = Options(
            centered=centered, backend="numpy", max_seconds=self._options.max_seconds
        ).within(self._budget)
        return fit_points(Array(sample.coordinates.take(rows, axis=0)), loose).ellipsoid._frame

    def _window(
        self, frame: Frame, sample: Points, dimension: int, widening: int, least: float = 0
    ) -> Window:
        """Return scores between which the one of rank h lies, by those of the sample.

        At `least` that share of the rows is on each side.
        """
        size = len(sample)
        ranks = widening * max(self._margin(size), max(least, _BAND_SHARE * dimension**2) * size)
        first = math.floor(self._coverage * size - max(ranks, _LEAST_DEPTH * dimension))
        last = math.ceil(self._coverage * size + ranks)
        scores = scores_in(frame, sample.coordinates)
        # To keep all the copies of a point, as many rows may have to go from below them.
        low, high = at_ranks(scores, first + 1, last + 1)
        near = sample.coordinates[(scores >= low) & (scores <= high)]
        first -= int(np.bincount(first_copies(near)).max()) - 1
        (low,) = at_ranks(scores, first + 1)
        low = low if first > 0 else 0.0
        return _around(low, high if last < size else np.inf, (last - first) / size)

    def _narrowed(self, band: Band, window: Window, room: float) -> Window:
        """Return a window about rank h whose band fills half the room, from a wider band."""
        rows, rank = int(band.copies.sum()), (self.need - band.below) * band.rate
        spread = max(room * band.rate / 4, _DEVIATIONS * math.sqrt(rows) / 2)
        low, high = band.at_ranks(math.ceil(rank - spread), math.ceil(rank + spread))
        return _around(low, high, window.share * 2 * spread / rows)

    def _descended(
        self, frame: Frame, band: Band, window: Window, sample_size: int
    ) -> tuple[Frame, Band, Window]:
        """End step 2."""
        need, d, points = self.need - band.below, frame.rank, band.points.coordinates
        frame = descended(frame, points, need, (window.low, window.high), self._options.centered)
        band = replace(band, scores=scores_in(frame, points))
        above = math.ceil(_BAND_SHARE * d**2 * self._finite)
        below = max(above, _LEAST_DEPTH * d * self._finite // sample_size)
        low, high = band.at_ranks(need - below, need + above)
        window = _around(low, high, window.share)
        return frame, band.within(window), window

    def _proposed(self, frame: Frame, band: Band, window: Window, guards: Points) -> _Proposal:
        """Step 3. The outermost `guards` below the band are kept in any case."""
        scores = scores_in(frame, guards.coordinates)
        repeats = np.bincount(first_copies(guards.coordinates), minlength=len(guards))
        scores[repeats == 0] = np.inf
        below = farthest(np.where(scores <= window.low, scores, NOTHING), _INNER_GUARDS)
        below = below[scores[below] <= window.low]
        below = below[~np.isin(guards.ids[below], band.points.ids, assume_unique=True)]
        inner = guards[below]
        points = Points.join([band.points, inner])
        order = np.argsort(points.ids, kind="stable")
        points = points[order]
        # A guard that the sample repeats stands for many rows, and so is dear to drop.
        stands_for = 1 + (repeats[below] - 1) * (self._finite // len(self._sample))
        copies = np.append(band.copies, stands_for)[order]
        scores = np.append(band.scores, scores[below])[order]
        unseen = band.below - int(stands_for.sum())
        need = self.need - unseen
        values, options = points.coordinates, self._options
        kept = settled(values, copies, scores, need, options.centered, self._budget)
        array = Array(values, columns=self._points.columns, exact_below=self._cloud.exact_below)
        on_host = replace(options, backend="numpy", device=None)
        found = fit_chosen(array, copies, np.flatnonzero(kept), need, on_host, self._budget)
        fit, count = found.fit, unseen + found.inside
        scores = fit.ellipsoid._frame.scores(values)
        scores[found.outliers] = 0
        outermost = np.union1d(farthest(scores, _GUARDS), fit.support)
        return _Proposal(fit, points[fit.support], points[outermost], count)

    def _fit_as_ranked(self, frame: Frame, sample: Points) -> Counted:
        """Fit all the points up to rank h, or about that if no band has told it."""
        rankings = [self._ranking[1:]] if self._ranking else []
        guesses = (
            (frame, self._window(frame, sample, 0, _WIDENING**times).high / SURFACE)
            for times in range(_MAX_WIDENINGS + 1)
        )
        for ranked, limit in chain(rankings, guesses):
            if (found := self.fit_within(ranked, limit)).inside >= self.need:
                return found
        raise changed("the source", "a fit of all its rows does not hold them")

    def fit_within(self, frame: Frame, limit: float) -> Counted:
        points, eps = self._points, min(self._options.eps, USUAL_EPS)
        if not self._holds_all(frame, limit, self._sample):
            points = with_rows_mapped(points, partial(_within, frame, limit))
        options = replace(self._options, nan_policy="omit", eps=eps).within(self._budget)
        fit, support = fit_with_support(points, options)
        self._cloud.tick(round(fit.stats.passes * (self._cloud.size or 0)))
        return self.counted(fit, support)

    def score_of_h(self, frame: Frame) -> float:
        """Widen a band until it holds rank h, and narrow it until it is whole or all ties."""
        window, widening = self._window(frame, self._sample, 0, 1), 1
        while widening < _WIDENING**_MAX_WIDENINGS:
            band = self._cloud.read(Sieve(frame, window, self._room, self._seed))
            rank = (self.need - band.below) * band.rate
            if not 0 < rank <= band.copies.sum():
                window = self._window(frame, self._sample, 0, widening := widening * _WIDENING)
                continue
            if band.rate == 1:
                return band.at_ranks(int(rank))[0] * (1 + _TIE)
            wide, window = window, self._narrowed(band, window, self._room)
            if window.low <= wide.low and window.high >= wide.high:
                break
        return window.high

    def counted(self, fit: Result, support: Floats) -> Counted:
        return self._done(fit, support, self._outside(fit.ellipsoid._frame))

    def _holds_all(self, frame: Frame, limit: float, sample: Points) -> bool:
        """A pass to tell that costs less than masking the rows."""
        if limit == np.inf or not limit > scores_in(frame, sample.coordinates).max():
            return limit == np.inf
        band = self._outside(frame.scaled(math.sqrt(limit)))
        return self._inside(band) == self._finite

    def _outside(self, frame: Frame) -> Band:
        nothing, room = Window(None, np.inf), SIZES.trim_sample_rows
        return self._cloud.read(Sieve(frame, nothing, room, self._seed, 1 - self._coverage))

    def _done(self, fit: Result, support: Floats, band: Band) -> Counted:
        outliers = np.concatenate([self._cloud.rows_of(piece) for piece in band.outside])
        return Counted(fit, support, outliers, self._inside(band), self._finite - band.shallow)


def _around(low: float, high: float, share: float) -> Window:
    """Return the window that holds both scores."""
    high = np.inf if high >= FAR else high * (1 + _TIE)
    return Window(None, min(low, FAR) * (1 - _TIE) or NOTHING, high, min(share, 1.0))


def _joined(first: Points, second: Points) -> Points:
    return Points.join([first, second[~np.isin(second.ids, first.ids, assume_unique=True)]])


def _within(frame: Frame, limit: float, chunk: Any) -> Floats:
    """Turn the rows beyond a score into missing ones, which keeps the numbers of the others."""
    points = real_array(chunk, "points")
    return np.where((scores_in(frame, points) <= limit)[:, None], points, np.nan)
