"""The one table of fits. Every engine writes it, and `Result`, `Batch` and `Groups` view it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mvee_gpu.backends.columns import HEAD, REASONS, Table, places, width_of
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.axes import log_ball
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.frames import Frames, stacked_product
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.column_names import Names, system_of
from mvee_gpu.result import Result, Stats, Status
from mvee_gpu.runtime.array_types import Bools, Floats, Ints, read_only

_Value = TypeVar("_Value")

DIGITS = {"lanes": 1, "direct": len(REASONS)}
"""In the column `declined`, each engine's reason is a digit. These are their values."""


class Origin(NamedTuple):
    """What the fits of one call of an engine have in common."""

    engine: str
    backend: str
    kernels: str
    seconds: float
    """For each fit."""
    eps: float
    centered: bool
    min_radius: float | None
    shortfall: Status = Status.PRECISION_LIMIT
    """The status of a fit whose gap is above eps."""
    history: tuple[float, ...] | None = None

    @staticmethod
    def of(fit: Result) -> "Origin":
        stats, shortfall = fit.stats, Status.PRECISION_LIMIT if fit.converged else fit.status
        how = stats.engine, stats.backend, stats.kernels, stats.seconds
        return Origin(*how, fit.eps, fit.centered, fit.min_radius, shortfall, fit.history)


class _Column:
    """A view of one column of every fit, in float64 and where the table lies."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, fits: "Fits", owner: type) -> Any:
        place, shape = places(fits.dimension)[self._name]
        return fits.rows[:, place].reshape(len(fits), *shape)

    def __set__(self, fits: "Fits", values: Any) -> None:
        self.__get__(fits, Fits)[...] = values


@dataclass(eq=False)
class Fits:
    """A row for each fit. The columns that have no note mean what they do in a `Result`.

    The first three arrays may be on a GPU. Work on them there within `beside`.
    """

    rows: Any
    support: Any
    """Those of all the fits, each in a run of its own. So are the weights."""
    weights: Any
    dimension: int
    origins: list[Origin]
    origin_of: Ints
    """For each fit, its place among the origins."""
    columns: Names | None = None

    declined = _Column()
    """Why earlier engines left the fit: see `DIGITS`."""
    gap = _Column()
    """It is NaN for a set that has no fit, whose other columns may then hold anything."""
    rank = _Column()
    center = _Column()
    maps = _Column()
    """The transform, above the equations of the hull."""
    tolerance = _Column()
    """For each row of the maps: 1, or that of the hull."""
    order = _Column()
    """The hull's free columns, and then its dependent ones."""
    radii = _Column()
    """If the engine did not need them they are NaN, and the axes are void, until `with_axes`."""
    axes = _Column()
    noise = _Column()
    rounding = _Column()
    n_points = _Column()
    n_skipped = _Column()
    rounds = _Column()
    iterations = _Column()
    passes = _Column()
    evaluations = _Column()
    support_at = _Column()
    support_size = _Column()

    @staticmethod
    def written(table: Table, dimension: int, origin: Origin, columns: Names | None) -> "Fits":
        """Wrap what a kernel wrote."""
        rows = table.rows.reshape(-1, width_of(dimension))
        origin_of = np.zeros(len(rows), np.int64)
        return Fits(rows, table.support, table.weights, dimension, [origin], origin_of, columns)

    @staticmethod
    def blank(count: int, dimension: int, columns: Names | None = None) -> "Fits":
        """Return a table with no fits."""
        rows, origin_of = np.zeros((count, width_of(dimension))), np.zeros(count, np.int64)
        fits = Fits(rows, np.empty(0, np.int64), np.empty(0), dimension, [], origin_of, columns)
        fits.gap = fits.radii = np.nan
        return fits

    @staticmethod
    def of(results: Sequence[Result], dimension: int) -> "Fits":
        fits, at = Fits.blank(len(results), dimension), places(dimension)
        start = 0
        for row, fit in zip(fits.rows, results, strict=True):
            shape, stats = fit.ellipsoid, fit.stats
            frame, hull = shape._frame, shape._frame.hull
            row[: len(HEAD)] = (
                *(_code_of(stats.declined), frame.rank, frame.noise, fit.gap, fit.rounding),
                *(fit.n_points, fit.n_skipped, stats.rounds, stats.iterations, stats.passes),
                *(stats.evaluations, start, len(fit.support)),
            )
            start += len(fit.support)
            row[at["center"][0]] = frame.center
            row[at["maps"][0]] = np.append(frame.transform, hull.equations)
            row[at["tolerance"][0]] = np.append(np.ones(frame.rank), hull.tolerance)
            row[at["order"][0]] = np.append(hull.free, hull.dependent)
            if shape._has_axes:
                row[at["radii"][0]], row[at["axes"][0]] = shape.radii, shape.axes.ravel()
        fits.support = np.concatenate([fits.support, *(fit.support for fit in results)])
        fits.weights = np.concatenate([fits.weights, *(fit.weights for fit in results)])
        fits.origins, fits.origin_of = list(map(Origin.of, results)), np.arange(len(results))
        return fits

    def __len__(self) -> int:
        return len(self.rows)

    def beside(self) -> AbstractContextManager[Any]:
        return foreign.its_device_current(self.rows)

    def on_host(self) -> "Fits":
        return self.moved(foreign.to_host)

    def moved(self, move: Any) -> "Fits":
        rows, support, weights = map(move, (self.rows, self.support, self.weights))
        return replace(self, rows=rows, support=support, weights=weights)

    def take(self, numbers: Ints) -> "Fits":
        """Return some fits of a table on the host. If they are all of them, nothing is copied."""
        if len(numbers) == len(self) and (numbers == np.arange(len(self))).all():
            return self
        return replace(self, rows=self.rows[numbers], origin_of=self.origin_of[numbers])

    def put(self, parts: Sequence[tuple[Ints, "Fits"]]) -> None:
        """Replace the fits of some numbers by those of tables on the host."""
        support, weights = [self.support], [self.weights]
        with self.beside():
            for numbers, part in parts:
                self.rows[where := self._placed(numbers)] = self._placed(part.rows)
                self.support_at[where] += sum(map(len, support))
                self.origin_of[numbers] = part.origin_of + len(self.origins)
                self.origins = self.origins + part.origins
                support.append(self._placed(part.support))
                weights.append(self._placed(part.weights))
            if parts:
                self.support, self.weights = np.concatenate(support), np.concatenate(weights)

    def _placed(self, values: Any) -> Any:
        return np.asarray(values, like=self.rows)

    def with_axes(self) -> "Fits":
        """Fill in the radii and the axes that are lacking. A table on a GPU lacks none."""
        if isinstance(self.rows, np.ndarray):
            for number in np.flatnonzero(np.isnan(self.radii[:, 0]) & (self.gap >= 0)).tolist():
                shape = self.result(number).ellipsoid
                self.radii[number], self.axes[number] = shape.radii, shape.axes
        return self

    @property
    def fitted(self) -> Ints:
        """The numbers of the sets that have a fit, in a table on the host."""
        return np.flatnonzero(self.gap >= 0)

    @property
    def converged(self) -> Bools:
        """Of a table on the host."""
        asked = np.array([origin.eps for origin in self.origins] or [0.0])
        return np.asarray(self.gap <= asked[self.origin_of])

    @property
    def unconverged(self) -> Ints:
        return np.flatnonzero(~self.converged & (self.gap >= 0))

    @property
    def transform(self) -> Any:
        """With rows of zeros past the rank."""
        is_used = np.arange(self.dimension, like=self.rows) < self.rank[:, None]
        return np.where(is_used[:, :, None], self.maps, 0.0)

    @property
    def matrix(self) -> Any:
        transform = self.transform
        return stacked_product(transform.swapaxes(1, 2), transform)

    @property
    def log_volume(self) -> Any:
        with np.errstate(divide="ignore"):
            return log_ball(self.dimension) + np.log(self.with_axes().radii).sum(axis=1)

    @property
    def frames(self) -> Frames:
        return Frames(self.rank, self.center, self.maps / self.tolerance[:, :, None])

    def measures(self) -> Any:
        """Return the rows that `queries.measure_sets` takes."""
        return np.concatenate([self.frames.packed, self.noise[:, None]], axis=1)

    def padded_support(self, width: int | None = None) -> tuple[Any, Any]:
        """Return each support and its weights as a row, padded with its first and no weight."""
        sizes = np.nan_to_num(self.support_size)[:, None]
        steps = np.arange(width or (int(sizes.max()) if len(self) else 0), like=self.rows)
        is_used = steps < sizes
        at = (np.nan_to_num(self.support_at)[:, None] + is_used * steps).astype(np.int64)
        return self.support[at], np.where(is_used, self.weights[at], 0.0)

    def result(self, number: int) -> Result:
        """From a GPU, only that one fit is copied."""
        row = foreign.to_host(self.rows[number]).copy()
        first, count = map(int, row[len(HEAD) - 2 : len(HEAD)].tolist())
        run = slice(first, first + count)
        support, weights = foreign.to_host(self.support[run]), foreign.to_host(self.weights[run])
        origin = self.origins[self.origin_of[number]]
        arrays = read_only(row), read_only(support.copy()), read_only(weights.copy())
        return viewed(*arrays, self.dimension, origin, self.columns, row.item(0))


def viewed(
    row: Floats,
    support: Ints,
    weights: Floats,
    d: int,
    origin: Origin,
    columns: Names | None,
    declined: float,
) -> Result:
    """Return the fit of one row. The three arrays are read-only, and become its own."""
    head, at = row[1 : len(HEAD) - 2].tolist(), places(d)
    rank, noise, gap, rounding, n_points, n_skipped, rounds, steps, passes, scored = head
    maps, hull = row[at["maps"][0]].reshape(d, d), Hull.whole(d)
    if (rank := int(rank)) < d:
        order = row[at["order"][0]].astype(np.int64)
        slopes, tolerance = -maps[rank:, order[:rank]], row[at["tolerance"][0]][rank:]
        maps, hull = maps[:rank], Hull(order[:rank], order[rank:], slopes, tolerance)
    radii, axes = row[at["radii"][0]], row[at["axes"][0]].reshape(d, d)
    frame = _made(Frame, center=row[at["center"][0]], transform=maps, hull=hull)
    if origin.engine == "staged":  # the others found theirs in C++, to other last bits
        frame.with_noise(noise)
    stats = _made(
        Stats,
        engine=origin.engine,
        declined=reasons_of(declined) if declined else "",
        backend=origin.backend,
        kernels=origin.kernels,
        passes=passes,
        rounds=int(rounds),
        iterations=int(steps),
        evaluations=int(scored),
        seconds=origin.seconds,
    )
    return _made(
        Result,
        ellipsoid=Ellipsoid._of(frame, columns, (radii, axes) if radii.item(0) >= 0 else None),
        support=support,
        weights=weights,
        gap=gap,
        status=Status.CONVERGED if gap <= origin.eps else origin.shortfall,
        stats=stats,
        n_points=int(n_points),
        n_skipped=int(n_skipped),
        rounding=rounding,
        history=origin.history and (*origin.history[:-1], gap),
        eps=origin.eps,
        centered=origin.centered,
        min_radius=origin.min_radius,
        reference_system=system_of(columns) if columns else None,
        where=None,
    )


def _made(kind: type[_Value], **fields: Any) -> _Value:
    """Fill a frozen dataclass at once. Its own constructor would take a tenth of a small fit."""
    value = object.__new__(kind)
    value.__dict__.update(fields)
    return value


def reasons_of(code: float) -> str:
    """Return a number of the column `declined` in words, as `Stats` has it."""
    reasons = {engine: int(code) // place % len(REASONS) for engine, place in DIGITS.items()}
    return "; ".join(f"{engine}: {REASONS[at]}" for engine, at in reasons.items() if at)


def _code_of(words: str) -> int:
    codes = range(len(REASONS) ** len(DIGITS)) if words else ()
    return next((code for code in codes if reasons_of(code) == words), 0)
