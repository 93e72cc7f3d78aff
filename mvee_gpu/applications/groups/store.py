"""The fits of many groups, kept as the kernels gave them until a `Result` is asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from mvee_gpu.backends.opening import returns_device_memory
from mvee_gpu.backends.sets import Listing, Sets, runs
from mvee_gpu.fit import fit_points
from mvee_gpu.geometry.frames import Frames
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import sort_by_code
from mvee_gpu.inputs.real_arrays import NoFiniteRowsError, missing_value
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Floats, Ints, read_only
from mvee_gpu.runtime.frozen import record
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.strategies.choose import direct_limit
from mvee_gpu.strategies.direct import DirectFits, Shapes
from mvee_gpu.strategies.lanes import LaneFits, fit_in_lanes
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.progress import Reporter

_LEAST_VALUES = 512
"""The direct fit of any set takes as long as if it had so many values."""

_SAMPLED_VALUES = 1 << 13
"""A fit on a GPU would bring much of so small a set to the host, as its sample."""


class Store(Protocol):
    """Fits by number."""

    def result(self, number: int) -> Result: ...

    def shapes(self, numbers: Ints) -> Shapes:
        """Return what `Shapes.of` would make of their results."""


def frames_of(shapes: Shapes, result: Callable[[int], Result]) -> tuple[Frames, Floats]:
    """Return the frames of some fits, and their noise. `result` gives a flat one, by its row."""
    frames = Frames(shapes.rank, shapes.center, shapes.transform)
    is_full = shapes.rank == shapes.center.shape[1]
    noise = np.empty(len(is_full))
    noise[is_full] = frames[np.flatnonzero(is_full)].noise
    for at in np.flatnonzero(~is_full).tolist():
        frame = result(at).ellipsoid._frame
        frames.stacked[at], noise[at] = frame.stacked, frame.noise
    return frames, noise


class StoredFits(NamedTuple):
    """A `Store` of what JSON held. A fit is checked only when it is asked for."""

    records: Sequence[Mapping[str, Any]]
    restore: Callable[[Mapping[str, Any]], Result]
    dimension: int

    def result(self, number: int) -> Result:
        return self.restore(self.records[number])

    def shapes(self, numbers: Ints) -> Shapes:
        is_full = np.array(
            [self.records[at]["rank"] == self.dimension for at in numbers.tolist()], bool
        )
        full = [self.records[at] for at in numbers[is_full].tolist()]
        none = Shapes.of([], self.dimension)
        columns = (
            np.array([each.get(name, 0) for each in full], kind.dtype).reshape(-1, *kind.shape[1:])
            for name, kind in zip(Shapes._fields, none, strict=True)
        )
        flat = Shapes.of(list(map(self.result, numbers[~is_full].tolist())), self.dimension)
        parts = (np.flatnonzero(is_full), Shapes._make(columns)), (np.flatnonzero(~is_full), flat)
        return Shapes.gathered(len(numbers), self.dimension, parts)


class _Part(NamedTuple):
    fits: LaneFits | DirectFits | list[Result]
    listing: Listing | None
    """A fit numbers the rows of its own set. This gives the input's numbers, if they differ."""


class GroupFits:
    """A `Store`. A group may be fitted again, and the last fit counts."""

    def __init__(self, count: int, dimension: int, columns: Names | None) -> None:
        self.dimension, self._columns = dimension, columns
        self._parts: list[_Part] = []
        self._places = np.full((2, count), -1, dtype=np.int32)  # the part, and where in it
        self.counts: Ints | None = None
        """(2, count): each group's `n_points` and `n_skipped`, if its fit saw only some rows."""
        self.stats: dict[str, Any] = {}
        """Fields that replace those of each result's `stats`."""
        self.unconverged: set[int] = set()
        self.lanes: tuple[LaneFits, Ints] | None = None
        """The latest fits in lanes, and the sets that they declined."""

    @staticmethod
    def of(
        array: Array, order: Ints, sizes: Ints, options: Options, report: Reporter
    ) -> "GroupFits":
        """Fit runs of the rows `order`, of the given sizes: one for each group."""
        sets = Sets(array, sizes, options.backend, options.device, order)
        fits = GroupFits(len(sets), sets.dimension, array.columns)
        fits.fit(sets, options, report)
        return fits

    @property
    def fitted(self) -> Ints:
        return np.flatnonzero(self._places[0] >= 0)

    @returns_device_memory
    def fit(self, sets: Sets, options: Options, report: Reporter, rows: Ints | None = None) -> None:
        """Fit each set that has a finite row. `rows` has the input's number for each of theirs.

        Lanes take most, the direct fit most of the rest, and the last are fitted one by one.
        """
        left = np.arange(len(sets))
        if found := fit_in_lanes(sets, options, report):
            if rows is not None and len(rows):
                support = found[0].records.field("support")
                support[...] = rows.take(support.astype(np.int64), mode="clip")
            self.add_lanes(*found)
            left = found[1]
        if not len(left):
            return
        if options.nan_policy == "raise" and (index := sets.first_missing()):
            raise missing_value(*index)
        listing = sets.listing_of(left)
        if listing and rows is not None:
            listing = listing._replace(order=rows[listing.order])
        self._fit_rest(sets, left, listing, options, report)

    def _fit_rest(
        self, sets: Sets, left: Ints, listing: Listing | None, options: Options, report: Reporter
    ) -> None:
        sizes, d = sets.sizes_of(left), self.dimension
        waiting = sizes > 0
        most = _SAMPLED_VALUES if options.backend == "cuda" else SIZES.fetched_set_values
        on_host = sizes * d <= (most if sets.uses_gpu else np.inf)
        small = np.flatnonzero(waiting & on_host & (sizes <= direct_limit(options, d)))
        for run in runs(small, np.maximum(sizes[small] * d, _LEAST_VALUES), SIZES.run_values):
            points = sets.take(left[run], sizes[run], to_host=True).values
            fits = DirectFits(points, sets.exact_below, sizes[run], options, lambda _: report())
            done = np.flatnonzero(fits.converged)
            self._add(_Part(fits, listing), left[run[done]], done)
            waiting[run[done]] = False
            if options.progress:
                shapes = fits.shapes(done)[0]
                counts = shapes.n_points, shapes.rounds, shapes.iterations
                report.add(*(int(each.sum()) for each in counts))

        quiet, results = replace(options, progress=None, nan_policy="omit"), {}
        for at in np.flatnonzero(waiting).tolist():
            array = sets.take(left[[at]], sizes[[at]], to_host=bool(on_host[at]))
            with suppress(NoFiniteRowsError):
                results[int(left[at])] = result = fit_points(array, quiet)
                report.add(result.n_points, result.stats.rounds, result.stats.iterations)
        self.add_results(results, listing)

    def add_lanes(self, lanes: LaneFits, declined: Ints) -> None:
        done = np.delete(np.arange(len(lanes.records)), declined)
        self._add(_Part(lanes, None), done, done)
        self.lanes = lanes, declined

    def add_results(self, results: dict[int, Result], listing: Listing | None = None) -> None:
        numbers = np.fromiter(results, np.int64)
        self._add(_Part(list(results.values()), listing), numbers, np.arange(len(numbers)))
        self.unconverged.update(at for at, result in results.items() if not result.converged)

    def _add(self, part: _Part, numbers: Ints, places: Ints) -> None:
        if self.unconverged:
            self.unconverged.difference_update(numbers.tolist())
        self._places[0, numbers], self._places[1, numbers] = len(self._parts), places
        self._parts.append(part)

    def result(self, number: int) -> Result:
        part, place = self._places[:, number].tolist()
        fits, listing = self._parts[part]
        result: Result | None = (
            fits[place] if isinstance(fits, list) else fits.result(place, self._columns)
        )
        assert result is not None
        changes: dict[str, Any] = {}
        if listing:
            changes["support"] = read_only(listing.order[listing.starts[number] :][result.support])
        if self.counts is not None:
            changes["n_points"], changes["n_skipped"] = self.counts[:, number].tolist()
        if self.stats:
            changes["stats"] = replace(result.stats, **self.stats)
        return record(Result, **vars(result) | changes) if changes else result

    def shapes(self, numbers: Ints) -> Shapes:
        parts = list(self._shapes_by_part(numbers))
        is_whole = len(parts) == 1  # one part gives its rows in order
        shapes = parts[0][1] if is_whole else Shapes.gathered(len(numbers), self.dimension, parts)
        if self.counts is not None:
            shapes.n_points[:], shapes.n_skipped[:] = self.counts[:, numbers]
        return shapes

    def dicts(self, numbers: Ints) -> list[dict[str, Any]]:
        """Return `to_dict` of their results, which is quickest for those from lanes."""
        parts, places = self._places[:, numbers]
        made: dict[int, dict[str, Any]] = {}
        for part in np.unique(parts).tolist():
            fits, own = self._parts[part].fits, numbers[parts == part].tolist()
            if not isinstance(fits, LaneFits):
                continue
            for number, each in zip(
                own, fits.dicts(places[parts == part], self._columns) or (), strict=False
            ):
                made[number] = each
                each["stats"] |= self.stats
                if self.counts is not None:
                    each["n_points"], each["n_skipped"] = self.counts[:, number].tolist()
        return [made.get(number) or self.result(number).to_dict() for number in numbers.tolist()]

    def frames(self, numbers: Ints) -> tuple[Frames, Floats]:
        return frames_of(self.shapes(numbers), lambda at: self.result(int(numbers[at])))

    def _shapes_by_part(self, numbers: Ints) -> Iterator[tuple[Ints, Shapes]]:
        parts, places = self._places[:, numbers]
        order = sort_by_code(parts)
        edges = parts[order].searchsorted(np.arange(1, len(self._parts)))
        for (fits, _), rows in zip(self._parts, np.split(order, edges), strict=False):
            if not isinstance(fits, list) and len(rows):
                shapes, lacking = fits.shapes(places[rows])
                yield rows, shapes
                rows = rows[lacking]
            if len(rows):
                results = list(map(self.result, numbers[rows].tolist()))
                yield rows, Shapes.of(results, self.dimension)
