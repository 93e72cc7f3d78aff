"""Groups that are read where they lie, in memory that grows with the groups and not the rows.

It is the direct fit's loop, for all the groups at once:

1. Draw a sample of each group, which also finds the labels. A small group is then held whole.
2. Fit the points that are held.
3. Scan every row in its own group's ellipsoid, and hold the farthest few of each group.
4. A group is done if none of its rows was outside. Otherwise fit it again. It is done too if the
   new ellipsoid holds the old one, shrunk to the cut, and so all the rows that are not held.
   The others go back to step 3.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.applications.groups.store import GroupFits
from mvee_gpu.backends.by_group import best_of_each
from mvee_gpu.backends.protocol import NOTHING, Points
from mvee_gpu.backends.stream.chunks import changed
from mvee_gpu.backends.survey import Chunk, Survey
from mvee_gpu.geometry.precise import UNIT
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import Labels, sort_by_code
from mvee_gpu.runtime.aliases import Bools, Floats, Ints
from mvee_gpu.strategies.direct import Shapes
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.progress import Reporter

_HELD_VALUES, _MOST_HELD = 1 << 17, 2000
"""Few groups share out this many values, up to so many points each, which saves passes."""

_FLOOR = 0.5
"""Points that score less are too far inside to be worth holding."""

_PATIENCE = 4
"""After so many scans, each holds twice as many points as the last. Only ties need that."""

_NARROWER = 1.3
"""A scan tests for a flat hull this much more strictly than a query, whose rounding may differ."""

_STEADY, _MARGIN = 1e-4, 1e-8
"""One ellipsoid is compared with another only if its radii are within this ratio, and so are known
to within this margin."""


class Outermost(NamedTuple):
    """The highest-scoring points of each group in some rows."""

    names: list[Any]
    sizes: Ints
    missing: Ints
    cuts: Floats
    """No other point of a group scores more."""
    owners: Ints
    scores: Floats
    points: Points


@dataclass(frozen=True)
class _GroupScanner:
    """A `Visitor`. With no frames it draws a sample."""

    growth: int = 1
    numbers: dict[Any, int] | None = None
    frames: Floats | None = None
    """For each number, and then one in which every point scores 0."""

    def keep(self, groups: int, dimension: int) -> int:
        least = dimension * (dimension + 40) * 2  # twice what a round of the direct fit adds
        return self.growth * max(least, min(_HELD_VALUES // (groups * dimension), _MOST_HELD))

    def visit(self, chunk: Chunk, labels: Labels | None, first_id: int) -> Outermost:
        assert labels is not None
        names, codes = labels.coded(chunk.size)
        frames, floor = np.empty((len(names), 0)), NOTHING
        if self.frames is not None and self.numbers is not None:
            frames, floor = self.frames[[self.numbers.get(name, -1) for name in names]], _FLOOR
        keep = self.keep(len(names), chunk.dimension)
        found, owners = chunk.scan_groups(codes, frames, first_id, keep, floor)
        points = Points(found.rows + first_id, chunk.gather(found.rows).coordinates)
        used = found.sizes > 0
        return Outermost(
            [name for name, is_used in zip(names, used.tolist(), strict=True) if is_used],
            *(found.sizes[used], found.missing[used], found.cuts[used]),
            *((used.cumsum() - 1)[owners], found.scores, points),
        )

    def join(self, findings: Sequence[Outermost]) -> Outermost:
        numbers: dict[Any, int] = {}
        places = [
            np.array([numbers.setdefault(name, len(numbers)) for name in each.names], np.int64)
            for each in findings
        ]
        sizes, missing = np.zeros((2, len(numbers)), dtype=np.int64)
        cuts = np.full(len(numbers), NOTHING)
        for at, each in zip(places, findings, strict=True):
            sizes[at] += each.sizes
            missing[at] += each.missing
            cuts[at] = np.maximum(cuts[at], each.cuts)
        owners = np.concatenate([at[f.owners] for at, f in zip(places, findings, strict=True)])
        scores = np.concatenate([each.scores for each in findings])
        points = Points.join([each.points for each in findings])
        kept, keep = scores > cuts[owners], self.keep(len(numbers), points.coordinates.shape[1])
        if np.bincount(owners[kept]).max(initial=0) > 2 * keep:  # sorting at every join is dear
            kept[kept], cuts = best_of_each(owners[kept], scores[kept], cuts, keep)
        return Outermost(
            list(numbers), sizes, missing, cuts, owners[kept], scores[kept], points[kept]
        )


class LargeGroups:
    def __init__(self, survey: Survey, options: Options, report: Reporter) -> None:
        """Draw the samples."""
        self._survey, self._report = survey, report
        self._options = replace(options, progress=None)
        sample = survey.read(_GroupScanner(), report)
        self.names, self._sizes = sample.names, sample.sizes
        self._numbers = {name: number for number, name in enumerate(self.names)}
        self._dimension = sample.points.coordinates.shape[1]
        finite = np.asarray(np.isfinite(sample.points.coordinates).all(axis=1))
        self._owners, self._held = sample.owners[finite], sample.points[finite]
        self.missing = np.bincount(sample.owners[~finite], minlength=len(self.names))
        self._open: Bools = np.bincount(sample.owners, minlength=len(self.names)) < sample.sizes
        self._fits = GroupFits(len(self.names), self._dimension, survey.columns)

    def run(self) -> GroupFits:
        self._fit(np.ones(len(self.names), dtype=bool))
        scans = 0
        while self._open.any():
            scans += 1
            self._scan(2 ** max(scans - _PATIENCE, 0))
        self._fits.counts = np.array([self._sizes - self.missing, self.missing])
        self._fits.stats = self._survey.reader | {"passes": 1.0 + scans}
        return self._fits

    def _fit(self, chosen: Bools) -> None:
        """Fit some groups, after letting go of the points of those that are done."""
        keep = np.flatnonzero((chosen | self._open)[self._owners])
        keep = keep[np.unique(self._held.ids[keep], return_index=True)[1]]
        self._owners, self._held = self._owners[keep], self._held[keep]
        order = np.flatnonzero(chosen[self._owners])
        order = order[sort_by_code(self._owners[order])]
        sizes = np.bincount(self._owners[order], minlength=len(chosen))
        survey = self._survey
        array = Array(
            self._held.coordinates, columns=survey.columns, exact_below=survey.exact_below
        )
        rows, silent = survey.rows_of(self._held.ids), Reporter(None, len(order))
        on_host = replace(self._options, backend="numpy", device=None)
        self._fits.fit(array, order, sizes, on_host, silent, rows=rows)

    def _scan(self, growth: int) -> None:
        """Steps 3 and 4."""
        count, d = len(self.names), self._dimension
        numbers = np.intersect1d(np.flatnonzero(self._open), self._fits.fitted)
        before = self._fits.shapes(numbers)
        # A group with no finite point yet gets a frame in which any point is far off.
        frames = np.zeros((count + 1, 1 + d + d * d))
        frames[:, 0], frames[:-1][self._open, 0] = d, 0
        frames[:-1][self._open, 1 : 1 + d], frames[:-1][self._open, 1 + d] = 1e300, 1.0
        frames[numbers] = np.column_stack(
            [before.rank, before.center, self._stacked(numbers, before)]
        )
        found = self._survey.read(_GroupScanner(growth, self._numbers, frames), self._report)
        places = np.array([self._numbers.get(name, -1) for name in found.names])
        if len(places) != count or not np.array_equal(self._sizes[places], found.sizes):
            raise changed("the source", "its labels differ")
        cuts, peaks, owners = np.empty(count), np.full(count, NOTHING), places[found.owners]
        self.missing[places], cuts[places] = found.missing, found.cuts
        np.maximum.at(peaks, owners, found.scores)

        inside = np.zeros(count)  # a score up to this proves a point to be inside
        inside[numbers] = (1 + _noise(before)) ** -2
        self._open &= (np.maximum(peaks, cuts) > inside) & (self.missing < self._sizes)
        for number in np.flatnonzero(
            self._open & (cuts <= inside) & (peaks * inside <= 1)
        ).tolist():
            near = found.points.coordinates[owners == number]  # too near the surface for float64
            self._open[number] = not self._fits.result(number).ellipsoid.contains(near).all()
        self._owners = np.concatenate([self._owners, owners])
        self._held = Points.join([self._held, found.points])
        self._fit(self._open.copy())
        self._open[numbers] &= ~_holds(self._fits.shapes(numbers), before, cuts[numbers])

    def _stacked(self, numbers: Ints, shapes: Shapes) -> Floats:
        maps = shapes.transform.copy()
        for at in np.flatnonzero(shapes.rank < self._dimension).tolist():
            hull = self._fits.result(int(numbers[at])).ellipsoid._frame.hull
            maps[at, len(hull.free) :] = _NARROWER * hull.normals
        return maps.reshape(len(maps), self._dimension**2)


def _noise(shapes: Shapes) -> Floats:
    """Return `Frame.noise`, with a tenth to spare for the error of the axes."""
    dimension = shapes.center.shape[1]
    scale = np.maximum(shapes.radii[:, :1], 1e-300)
    extent = scale * np.linalg.norm(shapes.axes * (shapes.radii / scale)[:, None], axis=2)
    reach = np.linalg.norm(np.einsum("kij,kj->ki", np.abs(shapes.transform), extent), axis=1)
    return np.asarray(1.1 * UNIT * ((dimension + 2) * reach + shapes.rank + 4))


def _holds(new: Shapes, old: Shapes, cuts: Floats) -> Bools:
    """Tell which new ellipsoids surely hold the points that scored up to a cut in the old ones."""
    steady = (old.radii[:, -1] > _STEADY * old.radii[:, 0]) & (cuts < 1)
    steady &= new.radii[:, -1] > _STEADY * new.radii[:, 0]
    stretch = new.transform[steady] @ (old.axes * old.radii[:, None])[steady]
    shift = np.einsum("kij,kj->ki", new.transform[steady], (old.center - new.center)[steady])
    reach = np.linalg.svd(stretch, compute_uv=False)[:, 0] * np.sqrt(cuts[steady])
    steady[steady] = reach + np.linalg.norm(shift, axis=1) < 1 - _MARGIN
    return steady
