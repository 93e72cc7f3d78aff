"""Groups that are read where they lie, in memory that grows with the groups and not the rows.

It is the direct fit's loop, for all the groups at once:

1. Draw a sample of each group, which also finds the labels. A small group is then held whole.
2. Fit the points that are held.
3. Scan every row in its own group's ellipsoid, and hold the farthest few of each group.
4. A group is done if none of its rows was outside. Otherwise fit it again. It is done too if the
   new ellipsoid holds the old one, shrunk to the cut, and so all the rows that are not held.
   The others go back to step 3.
"""

from dataclasses import replace

import numpy as np

from mvee_gpu.backends.by_label import Aims, ByLabel, Labelled
from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.backends.selection import NOTHING, Points
from mvee_gpu.backends.sets import Sets
from mvee_gpu.geometry.certificate import WIDE_MARGIN
from mvee_gpu.geometry.frames import Frames
from mvee_gpu.geometry.reach import reach
from mvee_gpu.inputs.door import Input
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import sort_by_code
from mvee_gpu.inputs.streams import changed
from mvee_gpu.runtime.array_types import Bools, Floats, Ints
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.strategies.engines import fit_sets
from mvee_gpu.strategies.fits import Fits
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.progress import Reporter

_FLOOR = 0.5
"""Points that score less are too far inside to be worth holding."""

_PATIENCE = 4
"""After so many scans, each holds twice as many points as the last. Only ties need that."""

_NARROWER = 1.3
"""A scan tests for a flat hull this much more strictly than a query, whose rounding may differ."""


class LargeGroups:
    def __init__(self, points: Input, cloud: Cloud, options: Options, report: Reporter) -> None:
        """Step 1. A group's number is its key in that pass."""
        self._cloud = cloud
        self._report = report
        self._options = replace(options, progress=None, backend="numpy", device=None)
        self.sample = sample = cloud.read(ByLabel())
        self._columns = points.columns
        self._held = sample.scan.candidates
        self._owners = sample.scan.owners
        self._open: Bools = sample.scan.bounds > NOTHING
        self._dimension = self._held.coordinates.shape[1]
        self._fits = Fits.blank(len(sample.keys), self._dimension, self._columns)

    def run(self) -> Fits:
        self._fit(np.ones(len(self._open), dtype=bool))
        for scans in range(SIZES.group_scans + 1):
            if not self._open.any():
                break
            if scans == SIZES.group_scans:
                raise changed("the source", "every scan finds new points outside its groups")
            self._scan(2 ** max(scans + 1 - _PATIENCE, 0))
        missing = self.sample.scan.missing
        self._fits.n_points, self._fits.n_skipped = self.sample.sizes - missing, missing
        return self._fits

    def _fit(self, chosen: Bools) -> None:
        """Step 2 for some groups, after letting go of the points of those that are done."""
        rows = np.flatnonzero((chosen | self._open)[self._owners])
        rows = rows[np.argsort(self._held.ids[rows], kind="stable")]
        rows = rows[np.diff(self._held.ids[rows], prepend=-1) > 0]
        self._held = self._held[rows]
        self._owners = self._owners[rows]
        order = np.flatnonzero(chosen[self._owners])
        order = order[sort_by_code(self._owners[order])]
        sizes = np.bincount(self._owners[order], minlength=len(chosen))
        exact_below = self._cloud.exact_below
        array = Array(self._held.coordinates, columns=self._columns, exact_below=exact_below)
        sets = Sets(array, sizes[chosen], "numpy", None, order)
        found = fit_sets(sets, self._options, Reporter(None, len(order)))
        if len(order):
            found.support = self._cloud.rows_of(self._held.ids[found.support])
        self._fits.put([(np.flatnonzero(chosen), found)])
        if self._report.is_heard:
            done = self._fits.take(self._fits.fitted)
            self._report(rounds=int(done.rounds.sum()), iterations=int(done.iterations.sum()))

    def _frames(self, numbers: Ints) -> tuple[Frames, Floats]:
        """Return copies of the frames of some groups, and their noise."""
        fits = self._fits
        return fits.frames[numbers], fits.noise[numbers]

    def _scan(self, growth: int) -> None:
        """Steps 3 and 4."""
        numbers = np.flatnonzero(self._open)
        before, noise = self._frames(numbers)
        found = self._cloud.read(ByLabel(self._aims(numbers, before), growth))
        places = self._numbers_of(found)
        owners, points = places[found.scan.owners], found.scan.candidates
        cuts, peaks = np.full((2, len(self._open)), NOTHING)
        cuts[places] = found.scan.bounds
        np.maximum.at(peaks, owners, found.scan.scores)
        cuts, peaks = cuts[numbers], peaks[numbers]

        inside = (1 + noise) ** -2  # a score up to this proves a point to be inside
        self._open[numbers] = np.maximum(peaks, cuts) > inside
        too_near = self._open[numbers] & (cuts <= inside) & (peaks * inside <= 1)  # for float64
        for number in numbers[too_near].tolist():
            ellipsoid = self._fits.result(number).ellipsoid
            self._open[number] = not ellipsoid.contains(points.coordinates[owners == number]).all()
        self._held = Points.join([self._held, points])
        self._owners = np.concatenate([self._owners, owners])
        self._fit(self._open.copy())

        # The proof of a flat ellipsoid does not carry over, since its hull may have turned.
        after, noise = self._frames(numbers)
        is_full = np.minimum(before.rank, after.rank) == self._dimension
        due = np.flatnonzero(self._open[numbers] & is_full)
        reached = reach(before[due], np.sqrt(cuts[due, None]), after[due])[:, 0]
        self._open[numbers[due]] = ~(reached * (1 + WIDE_MARGIN * noise[due]) <= 1)

    def _aims(self, numbers: Ints, frames: Frames) -> Aims:
        """Look for no point of the other groups."""
        count, d = len(self._open) + 1, self._dimension
        every = Frames(np.full(count, d), np.zeros((count, d)), np.zeros((count, d, d)))
        lows = np.full(count, np.inf)
        every.rank[numbers] = frames.rank
        every.center[numbers] = frames.center
        is_normal = np.arange(d) >= frames.rank[:, None]
        every.stacked[numbers] = frames.stacked * np.where(is_normal, _NARROWER, 1.0)[..., None]
        lows[numbers] = _FLOOR
        return Aims(self.sample.keys, every, lows)

    def _numbers_of(self, found: Labelled) -> Ints:
        """Return the number of each key of a later pass."""
        numbers = np.array([self.sample.keys.get(name, -1) for name in found.keys])
        same = len(numbers) == len(self._open) and (numbers >= 0).all()
        if not same or not np.array_equal(self.sample.sizes[numbers], found.sizes):
            raise changed("the source", "its labels differ")
        return numbers
