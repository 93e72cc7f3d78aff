"""The fits of many groups, kept as the compiled kernel gave them until a `Result` is asked for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from mvee_gpu.backends.blocks import Runs
from mvee_gpu.fit import fit_points
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import exact_below
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Ints
from mvee_gpu.strategies.choose import direct_limit
from mvee_gpu.strategies.direct import DirectFits, Shapes
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.progress import Reporter

_BATCH = 4096
"""The groups of one compiled call: enough to share among threads, few enough for progress."""


class Store(Protocol):
    """Fits by number."""

    def result(self, number: int) -> Result: ...

    def shapes(self, numbers: Ints) -> Shapes:
        """Return what `Shapes.of` would make of their results."""


class _Batch(NamedTuple):
    fits: DirectFits | list[Result]
    rows: Ints | None
    """The input's number for each row that was fitted, if they differ."""


class GroupFits:
    """A `Store`. A group may be fitted again, and the last fit counts."""

    def __init__(self, count: int, dimension: int, columns: Names | None) -> None:
        self.dimension, self._columns = dimension, columns
        self._batches: list[_Batch] = []
        self._places = np.full((2, count), -1, dtype=np.int32)  # the batch, and where in it
        self.counts: Ints | None = None
        """(2, count): each group's `n_points` and `n_skipped`, if its fit saw only some rows."""
        self.stats: dict[str, Any] = {}
        """Fields that replace those of each result's `stats`."""
        self.unconverged: set[int] = set()

    @property
    def fitted(self) -> Ints:
        return np.flatnonzero(self._places[0] >= 0)

    def fit(
        self,
        array: Array,
        order: Ints,
        sizes: Ints,
        options: Options,
        report: Reporter,
        *,
        rows: Ints | None = None,
    ) -> None:
        """Fit runs of the finite rows `order`, of the given sizes: one for each group."""
        points, stops = array.values, np.cumsum(sizes)
        starts, waiting = stops - sizes, sizes > 0
        self.unconverged = {number for number in self.unconverged if not waiting[number]}
        exact = min(exact_below(points.dtype), array.exact_below)
        small = np.flatnonzero(waiting & (sizes <= direct_limit(options, points.shape[1])))
        for first in range(0, len(small), _BATCH):
            batch = small[first : first + _BATCH]
            blocks = Runs(order, len(points) + starts[batch], len(points) + stops[batch])
            fits = DirectFits(points, exact, blocks, options, lambda _: report())
            done = np.flatnonzero(fits.converged)
            self._add(_Batch(fits, rows), batch[done], done)
            waiting[batch[done]] = False
            if options.progress:
                shapes = fits.shapes(done)[0]
                counts = shapes.n_points, shapes.rounds, shapes.iterations
                report.add(*(int(each.sum()) for each in counts))

        quiet, results = replace(options, progress=None), []
        for group in (left := np.flatnonzero(waiting)).tolist():
            members = order[starts[group] : stops[group]]
            result = fit_points(array._replace(values=points[members], labels=None), quiet)
            results.append(replace(result, support=members[result.support]))
            report.add(result.n_points, result.stats.rounds, result.stats.iterations)
            self.unconverged.update([] if result.converged else [group])
        self._add(_Batch(results, rows), left, np.arange(len(left)))

    def _add(self, batch: _Batch, numbers: Ints, places: Ints) -> None:
        self._places[0, numbers], self._places[1, numbers] = len(self._batches), places
        self._batches.append(batch)

    def result(self, number: int) -> Result:
        batch, place = self._places[:, number].tolist()
        fits, rows = self._batches[batch]
        result: Result | None = (
            fits[place] if isinstance(fits, list) else fits.result(place, self._columns)
        )
        assert result is not None
        changes: dict[str, Any] = {} if rows is None else {"support": rows[result.support]}
        if self.counts is not None:
            changes["n_points"], changes["n_skipped"] = self.counts[:, number].tolist()
        if self.stats:
            changes["stats"] = replace(result.stats, **self.stats)
        return replace(result, **changes) if changes else result

    def shapes(self, numbers: Ints) -> Shapes:
        parts = list(self._parts(numbers))
        is_whole = len(parts) == 1  # one batch gives its rows in order
        shapes = parts[0][1] if is_whole else Shapes.gathered(len(numbers), self.dimension, parts)
        if self.counts is not None:
            shapes.n_points[:], shapes.n_skipped[:] = self.counts[:, numbers]
        return shapes

    def _parts(self, numbers: Ints) -> Iterator[tuple[Ints, Shapes]]:
        batches, places = self._places[:, numbers]
        order = np.argsort(batches, kind="stable")
        edges = batches[order].searchsorted(np.arange(1, len(self._batches)))
        for (fits, _), rows in zip(self._batches, np.split(order, edges), strict=False):
            if isinstance(fits, DirectFits) and len(rows):
                shapes, lacking = fits.shapes(places[rows])
                yield rows, shapes
                rows = rows[lacking]
            if len(rows):
                yield (
                    rows,
                    Shapes.of(list(map(self.result, numbers[rows].tolist())), self.dimension),
                )
