"""Trimming a cloud that is not searched whole, in about three passes and bounded memory.

1. Draw a sample evenly from all the rows, and trim that, for a trial ellipsoid.
2. Keep the *band* of points whose ranks by distance are near h, and count those below it. The
   sample tells which distances that takes.
3. Choose among the band's points by swaps, so that h are kept in all, and fit those. The sample's
   points join them, so that the fit cannot shrink away from the points below the band.
4. Read the cloud again, to list the rows outside that fit. If as many are inside as the band
   foretold, it is done. If not, the same pass has brought a new band, for another step 3.

The fit is proved for its support, and the points kept are by definition those inside it. So the
proof never rests on the sample: only the count does, and the last pass checks that.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.applications.trimmed.bands import Band, Sieve
from mvee_gpu.applications.trimmed.inliers import choose_inliers, count_for, settled
from mvee_gpu.applications.trimmed.kept import fit_chosen
from mvee_gpu.backends.host.query import measure
from mvee_gpu.backends.protocol import Points
from mvee_gpu.backends.survey import Survey
from mvee_gpu.fit import fit_points, fit_with_support
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import missing_value, real_array
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Floats, Ints
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.solvers.dual import farthest
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.progress import Reporter

_DEVIATIONS = 4
"""A sample's count of points within a distance is trusted to so many standard deviations."""

_BAND_SHARE = 4e-5
"""Times d², the least share of the rows on each side of rank h. The fit of a band moves the surface
by more in more dimensions."""

_LEAST_DEPTH = 50
"""Times d, the fewest ranks of the sample that a band reaches inwards. In a cloud that is dense up
to its edge, a thinner band would not hold the support."""

_GUARDS = 2000
"""So many of the outermost points of each fit join the sample's, lest a later fit forget them."""


class Trimming(NamedTuple):
    fit: Result
    """Its support holds row numbers of the input."""
    support: Floats
    outliers: Ints
    skipped: int


class _Proposal(NamedTuple):
    fit: Result
    support: Points
    outermost: Points
    inside: int


class LargeTrim:
    def __init__(
        self, survey: Survey, coverage: float, options: Options, seed: int, report: Reporter
    ) -> None:
        self._survey, self._coverage, self._seed, self._report = survey, coverage, seed, report
        self._options = replace(options, progress=None)

    def run(self, sample: Points) -> Trimming:
        """Take it from a sample of the finite rows, of which there are more than it has."""
        frame, proposal, limits, widening = self._trial(sample), None, None, 1
        guards = sample
        room = max(SIZES.band_values // len(frame.center), SIZES.trim_sample_rows // 2)
        for _ in range(SIZES.band_passes):
            distances = measure(frame, sample.coordinates, as_mask=False)
            low, high = limits or self._limits(distances, len(frame.center), widening)
            band = self._read(Sieve(room, self._seed, frame, low, high, proposal is not None))
            finite = (self._survey.size or 0) - band.missing
            count = count_for(self._coverage, finite)
            if proposal and count <= finite - sum(map(len, band.outside)) <= proposal.inside:
                rows = self._survey.rows_of(proposal.support.ids)
                return self._done(
                    replace(proposal.fit, support=rows), proposal.support.coordinates, band
                )
            need, proposal, before, limits = count - band.below, None, (low, high), None
            if not 0 < need * band.rate <= band.copies.sum():
                widening *= 4
            elif band.rate < 1:
                if (limits := _narrowed(frame, band, need, room)) == before:
                    break  # the band is all ties
            else:
                below = measure(frame, guards.coordinates, as_mask=False) < low
                proposal = self._proposed(frame, band, need, guards[below])
                frame, guards = proposal.fit.ellipsoid._frame, _joined(guards, proposal.outermost)
        return self._fit_as_ranked(frame, sample)

    def _read(self, sieve: Sieve) -> Band:
        band = self._survey.read(sieve, self._report)
        if band.first_missing is not None and self._options.nan_policy == "raise":
            raise missing_value(int(self._survey.rows_of(np.array([band.first_missing]))[0]))
        return band

    def _margin(self, size: int) -> float:
        """Return by how many points a sample's share of inliers may be off."""
        return _DEVIATIONS * (math.sqrt(size * self._coverage * (1 - self._coverage)) + 1)

    def _trial(self, sample: Points) -> Frame:
        """The sample may hold more than its share of the outliers, so less of it is covered."""
        size, centered = len(sample), self._options.centered
        count = max(
            round(self._coverage * size - self._margin(size)), count_for(self._coverage / 2, size)
        )
        rows = choose_inliers(
            sample.coordinates, count, centered, np.random.default_rng(self._seed)
        )
        loose = Options(centered=centered, backend="numpy")
        return fit_points(Array(sample.coordinates[rows]), loose).ellipsoid._frame

    def _limits(self, distances: Floats, dimension: int, widening: int) -> tuple[float, float]:
        """Return distances between which the one of rank h lies, by those of the sample."""
        size = len(distances)
        reach = widening * max(self._margin(size), _BAND_SHARE * dimension**2 * size)
        low = math.floor(self._coverage * size - max(reach, _LEAST_DEPTH * dimension))
        high, ranked = math.ceil(self._coverage * size + reach), np.sort(distances)
        return ranked[low] if low > 0 else 0.0, ranked[high] if high < size else np.inf

    def _proposed(self, frame: Frame, band: Band, need: int, inner: Points) -> _Proposal:
        """Step 3. `inner` are some of the points below the band."""
        points = Points.join([band.points, inner])
        order = np.argsort(points.ids)
        points, copies = points[order], np.append(band.copies, np.ones_like(inner.ids))[order]
        values, need, options = points.coordinates, need + len(inner), self._options
        kept = settled(
            values, copies, measure(frame, values, as_mask=False) ** 2, need, options.centered
        )
        array = Array(values, columns=self._survey.columns, exact_below=self._survey.exact_below)
        fit, inside = fit_chosen(array, copies, np.flatnonzero(kept), need, options)
        count = band.below - len(inner) + int(copies.sum(where=inside))
        scores = fit.ellipsoid._frame.scores(values) * inside
        outermost = np.union1d(farthest(scores, _GUARDS), fit.support)
        return _Proposal(fit, points[fit.support], points[outermost], count)

    def _fit_as_ranked(self, frame: Frame, sample: Points) -> Trimming:
        """Fit all the points up to about rank h. That always ends, but may keep a few too many."""
        distances, widening = measure(frame, sample.coordinates, as_mask=False), 1
        while True:
            limit = self._limits(distances, 0, widening)[1]
            masked = self._survey.mapped(partial(_within, frame, limit))
            fit, support = fit_with_support(masked, replace(self._options, nan_policy="omit"))
            band = self._read(Sieve(1, self._seed, fit.ellipsoid._frame, 2.0, 1.0, listing=True))
            finite = (self._survey.size or 0) - band.missing
            if finite - sum(map(len, band.outside)) >= count_for(self._coverage, finite):
                return self._done(fit, support, band)
            widening *= 4

    def _done(self, fit: Result, support: Floats, band: Band) -> Trimming:
        outliers = np.concatenate([self._survey.rows_of(piece) for piece in band.outside])
        return Trimming(fit, support, outliers, band.missing)


def _joined(first: Points, second: Points) -> Points:
    both = Points.join([first, second])
    return both[np.unique(both.ids, return_index=True)[1]]


def _narrowed(frame: Frame, band: Band, need: int, room: int) -> tuple[float, float]:
    """Return the limits of a band that will fit, from one that was thinned."""
    distances = measure(frame, band.points.coordinates, as_mask=False)
    order = np.argsort(distances)
    ranks, rank = np.cumsum(band.copies[order]), need * band.rate
    reach = max(room * band.rate / 4, _DEVIATIONS * math.sqrt(ranks[-1]) / 2)
    places = ranks.searchsorted([rank - reach, rank + reach]).clip(max=len(ranks) - 1)
    low, high = distances[order[places]].tolist()
    return low, high


def _within(frame: Frame, limit: float, chunk: Any) -> Floats:
    """Turn the rows beyond a distance into missing ones, which keeps the numbers of the others."""
    points = real_array(chunk, "points")
    return np.where((measure(frame, points, as_mask=False) <= limit)[:, None], points, np.nan)
