"""The direct fit: a whole small fit in one compiled call, with no interpreter between its steps.

It is a method of its own, which kernels/cpu/fit/fit.h describes, and has no NumPy version. It takes
only the plain cases. `choose` hands the rest to the staged strategy.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.chunk import Remote
from mvee_gpu.compiled import kernels
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.axes import unpack_axes
from mvee_gpu.geometry.certificate import Certificate
from mvee_gpu.geometry.floors import CLEAR_OF_FLOOR
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.result import Result, Stats, Status
from mvee_gpu.runtime.aliases import Bools, Floats, Ints, Reals, read_only
from mvee_gpu.runtime.frozen import record
from mvee_gpu.runtime.threads import free_threads
from mvee_gpu.solvers.dual import gap_for
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.run import Conclusion, Run


class _Record(NamedTuple):
    """A record of `kernels.fit`. Each field is a number, or an array with one for each fit."""

    reals_at: Any
    integers_at: Any
    axes_length: Any
    rank: Any
    support_size: Any
    rounds: Any
    iterations: Any
    rows_read: Any
    skipped: Any
    gap: Any
    """NaN for a fit that was declined, as are all the others."""
    rounding: Any
    seconds: Any


_GAP = _Record._fields.index("gap")
"""The fields before it are whole numbers."""


class Shapes(NamedTuple):
    """Many fits as columns, with a row for each."""

    n_points: Ints
    n_skipped: Ints
    rank: Ints
    rounds: Ints
    iterations: Ints
    gap: Floats
    converged: Bools
    center: Floats
    transform: Floats
    """(k, d, d), with rows of zeros past the rank."""
    radii: Floats
    axes: Floats

    @staticmethod
    def of(results: Sequence[Result], dimension: int) -> "Shapes":
        shapes, d = [fit.ellipsoid for fit in results], dimension
        counts = [
            (f.n_points, f.n_skipped, f.ellipsoid.rank, f.stats.rounds, f.stats.iterations)
            for f in results
        ]
        maps = np.zeros((len(shapes), d, d))
        for rows, shape in zip(maps, shapes, strict=True):
            rows[: shape.rank] = shape._frame.transform
        n_points, n_skipped, rank, rounds, steps = np.array(counts, np.int64).reshape(-1, 5).T
        return Shapes(
            *(n_points, n_skipped, rank, rounds, steps),
            np.array([fit.gap for fit in results], dtype=np.float64),
            np.array([fit.converged for fit in results], dtype=bool),
            np.array([shape._frame.center for shape in shapes]).reshape(-1, d),
            maps,
            np.array([shape._principal[0] for shape in shapes]).reshape(-1, d),
            np.array([shape._principal[1] for shape in shapes]).reshape(-1, d, d),
        )

    @staticmethod
    def gathered(count: int, dimension: int, parts: Iterable[tuple[Ints, "Shapes"]]) -> "Shapes":
        """Put each part in the rows that come with it. Together they must cover all the rows."""
        none = Shapes.of([], dimension)
        whole = Shapes._make(np.empty((count, *each.shape[1:]), each.dtype) for each in none)
        for rows, part in parts:
            for column, values in zip(whole, part, strict=True):
                column[rows] = values
        return whole


class DirectFits:
    """Fits runs of the given `sizes`, or else all the points. Rows that are not finite are skipped.

    `report` is told the iterations of a single fit so far, or else how many groups are done.
    """

    def __init__(
        self,
        points: Reals | Remote,
        exact_below: float,
        sizes: Ints | None,
        options: Options,
        report: Callable[[int], object],
    ) -> None:
        seconds = np.inf if options.max_seconds is None else options.max_seconds
        limit, centered = float(options.iteration_limit), bool(options.centered)
        request = options.eps, centered, exact_below, limit, seconds, free_threads(), report
        if isinstance(points, np.ndarray):
            size, self._dimension = points.shape
            self._backend = "numpy"
            self._kernels = compiled.active()
            found = kernels.fit(points, sizes, *request)
        else:
            size, self._dimension = points.size, points.dimension
            self._backend = self._kernels = "cuda"
            found = kernels.fit_remote(points, *request)
        self._options, self._records = options, found[0].reshape(-1, len(_Record._fields))
        self._reals, self._integers = read_only(found[1]), read_only(found[2])
        self._sizes = [size] if sizes is None else sizes

    @property
    def converged(self) -> Bools:
        """Which of the fits were neither declined, nor cut short, nor short of a least radius."""
        stands = self._records[:, _GAP] <= self._options.eps
        if (radius := self._options.min_radius) and stands.any():
            shapes, lacking = self.shapes(np.flatnonzero(stands))
            stands[stands] = ~lacking & (shapes.radii[:, -1] >= CLEAR_OF_FLOOR * radius)
        return stands

    def result(self, which: int, columns: Names | None) -> Result | None:
        """Return None unless that fit converged, and has any least radius that was asked for."""
        numbers = self._records[which].tolist()
        if not numbers[_GAP] <= (options := self._options).eps:
            return None
        fit = _Record(*map(int, numbers[:_GAP]), *numbers[_GAP:])
        frame, support, weights, kappas = self._parts(fit)
        packed = self._reals[fit.reals_at : fit.reals_at + fit.axes_length]
        axes = unpack_axes(packed, self._dimension) if fit.axes_length else None
        if options.min_radius and not (axes and axes[0][-1] >= CLEAR_OF_FLOOR * options.min_radius):
            return None
        size = int(self._sizes[which])
        stats = record(
            Stats,
            backend=self._backend,
            kernels=self._kernels,
            passes=fit.rows_read / size,
            rounds=fit.rounds,
            iterations=fit.iterations,
            evaluations=fit.rows_read,
            seconds=fit.seconds,
        )
        gaps = (*self._gaps(frame, kappas)[:-1], fit.gap)[: fit.rounds] if options.history else None
        return record(
            Result,
            ellipsoid=Ellipsoid._of(frame, columns, axes),
            support=support,
            weights=weights,
            gap=fit.gap,
            status=Status.CONVERGED,
            stats=stats,
            n_points=size - fit.skipped,
            n_skipped=fit.skipped,
            rounding=fit.rounding,
            history=gaps,
            eps=options.eps,
            centered=bool(options.centered),
            min_radius=options.min_radius,
        )

    def hand_over(self, run: Run) -> Conclusion | None:
        """Put the counts of a single fit that ran out of budget in `run`, and return its proof."""
        numbers = self._records[0].tolist()
        if not numbers[_GAP] > self._options.eps:
            return None
        fit = _Record(*map(int, numbers[:_GAP]), *numbers[_GAP:])
        frame, support, weights, kappas = self._parts(fit)
        run.budget.iterations = fit.iterations
        run.evaluations = fit.rows_read
        run.cloud.tick(fit.rows_read)
        if fit.skipped and self._options.nan_policy == "raise":
            return None  # the staged strategy finds the row
        run.cloud.skipped = fit.skipped
        run.gaps = self._gaps(frame, kappas)
        proof = Certificate(frame, fit.gap, fit.rounding)
        return Conclusion(proof, run.cloud.gather(support), weights)

    def shapes(self, which: Ints) -> tuple[Shapes, Bools]:
        """Return some converged fits as columns, and which of them lack their radii and axes."""
        records, d = self._records[which], self._dimension
        fits = _Record(*records[:, :_GAP].astype(np.int64).T, *records[:, _GAP:].T)
        centers_at = fits.reals_at + fits.axes_length

        def reals(first: Ints, count: int) -> Floats:
            return self._reals.take(first[:, None] + np.arange(count), mode="clip")

        maps = reals(centers_at + d, d * d).reshape(-1, d, d)
        maps[np.arange(d) >= fits.rank[:, None]] = 0.0
        shapes = Shapes(
            n_points=np.asarray(self._sizes)[which] - fits.skipped,
            n_skipped=fits.skipped,
            rank=fits.rank,
            rounds=fits.rounds,
            iterations=fits.iterations,
            gap=fits.gap,
            converged=np.ones(len(which), dtype=bool),
            center=reals(centers_at, d),
            transform=maps,
            radii=reals(fits.reals_at, d),
            axes=reals(fits.reals_at + d, d * d).reshape(-1, d, d),
        )
        return shapes, fits.axes_length == 0

    def _parts(self, fit: _Record) -> tuple[Frame, Ints, Floats, Floats]:
        """Return a record's frame, support, weights, and the κ of each round."""
        first, rank, count, rounds = fit.integers_at, fit.rank, fit.support_size, fit.rounds
        d, reals, integers = self._dimension, self._reals, self._integers
        center_at = fit.reals_at + fit.axes_length
        weights_at = center_at + (rank + 1) * d
        kappas_at = weights_at + count
        hull = Hull.whole(d)
        if rank < d:
            order = integers[first + count : first + count + d]
            slopes, rest = np.split(reals[kappas_at + rounds :], [(d - rank) * rank])
            slopes = slopes.reshape(d - rank, rank)
            hull = Hull(order[:rank], order[rank:], slopes, rest[: d - rank])
        place = reals[center_at:weights_at].reshape(rank + 1, d)
        frame = record(Frame, center=place[0], transform=place[1:], hull=hull)
        kappas = reals[kappas_at : kappas_at + rounds]
        return frame, integers[first : first + count], reals[weights_at:kappas_at], kappas

    def _gaps(self, frame: Frame, kappas: Floats) -> list[float]:
        centered = self._options.centered
        size = max(frame.rank, 1) + (not centered)
        return [gap_for(kappa, size, centered=centered) for kappa in kappas.tolist()]
