"""The affine hull of a cloud, up to the rounding of its coordinates.

A hull of rank r names r *free* columns. Each other column follows from them,

    (x − c)[dependent] = slopes @ (x − c)[free]  ±  tolerance,

for any point c on the hull. A column is dependent when that holds for every point within a few
roundings of the terms involved. The test is on the worst single point, in each column's own units,
so it depends neither on units nor on the number of rows. A caller may also declare a share of each
column's extent to be *negligible*, which then counts as rounding does.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy

from mvee_gpu.geometry.precise import UNIT, power_of_two
from mvee_gpu.runtime.array_types import Floats, Ints, read_only
from mvee_gpu.runtime.memo import cached_property

SMALLEST, LARGEST = 1e-280, 1e290
"""Column magnitudes between these leave float64 room for the inverse of any width."""

_ROUNDINGS = 16
"""A residual of this many roundings is noise. It covers most tables saved with 15 digits."""

_HEADROOM = 1.5
"""Points met later may be this much further off, so that a hull is not refitted for noise."""

_UNSEEN = 3
"""Of a negligible width, a tolerance keeps only so many times the worst residual that was seen."""


@dataclass(frozen=True, eq=False)
class Hull:
    """The directions of an affine subspace, and how far off it rounding may put a point."""

    free: Ints  # (r,)
    dependent: Ints  # (d − r,)
    slopes: Floats  # (d − r, r)
    tolerance: Floats  # (d − r,)

    @staticmethod
    @cache
    def whole(dimension: int) -> "Hull":
        """Return the hull that is all of space."""
        columns = read_only(np.arange(dimension))
        return Hull(columns, columns[:0], np.empty((0, dimension)), np.empty(0))

    @property
    def is_flat(self) -> bool:
        return len(self.dependent) > 0

    @cached_property
    def equations(self) -> Floats:
        """The (d − r, d) map from an offset to its residuals."""
        count = len(self.dependent)
        rows = np.zeros((count, count + len(self.free)))
        rows[:, self.free] = -self.slopes
        rows[np.arange(count), self.dependent] = 1.0
        return rows

    @cached_property
    def normals(self) -> Floats:
        """The equations, scaled so that a point on the hull gives values within ±1."""
        return self.equations / self.tolerance[:, None]

    def embed(self, free_rows: Floats) -> Floats:
        """Extend directions, given as (r, k) free coordinates, to all d coordinates."""
        rows = np.empty((len(self.free) + len(self.dependent), free_rows.shape[1]))
        rows[self.free] = free_rows
        rows[self.dependent] = self.slopes @ free_rows
        return rows

    def with_tolerance(self, tolerance: Floats) -> "Hull":
        return replace(self, tolerance=tolerance)


def find_hull(
    points: Floats, *, centered: bool, leniency: float = 1.0, negligible: float = 0.0
) -> tuple[Hull, Floats, Floats]:
    """Find the affine hull of points (m, d), or their linear span if `centered`.

    Returns
    -------
    hull : Hull
    anchor : (d,) array
        A point on the hull: the mean, or the origin.
    root : (r, r) array
        A lower-triangular square root of the second moment of the free columns about the anchor.
    """
    count, dimension = points.shape
    offsets = np.array(points, order="F")  # so that NumPy sums each column pairwise
    magnitude = np.maximum(np.abs(offsets).max(axis=0), SMALLEST)
    check_magnitudes(magnitude)
    unit = power_of_two(magnitude)
    offsets /= unit
    anchor = np.zeros(dimension) if centered else offsets[0] + (offsets - offsets[0]).mean(axis=0)
    offsets -= anchor
    anchor *= unit
    extent = np.abs(offsets).max(axis=0)
    rounding = leniency * _ROUNDINGS * UNIT * magnitude / unit
    noise = rounding + leniency * negligible * extent
    if negligible:  # pivoting takes all columns to be equally noisy
        boost = power_of_two(noise.max() / noise)
        offsets, extent, unit = offsets * boost, extent * boost, unit / boost
        rounding, noise = rounding * boost, noise * boost

    packed, order, *_ = scipy.linalg.lapack.dgeqp3(offsets, lwork=64 * (dimension + 1))
    order = order.astype(np.int64) - 1
    surely_wide = np.abs(packed.diagonal()) > 2 * (dimension + 1) * np.sqrt(count) * noise.max()
    rank = int(surely_wide.sum())
    upper = np.triu(packed[:rank, :rank])
    slopes: Floats = np.empty((0, dimension))
    tolerance: Floats = np.empty(0)
    while rank < dimension:
        free, dependent = order[:rank], order[rank:]
        upper, slopes, residual = _regress(offsets[:, free], offsets[:, dependent])
        tolerance = noise[dependent] + np.abs(slopes) @ noise[free]
        worst = np.abs(residual).max(axis=0)
        if not len(wide := np.flatnonzero(worst > tolerance)):
            tolerance = np.minimum(
                tolerance, _UNSEEN * worst + rounding[dependent] + np.abs(slopes) @ rounding[free]
            )
            break
        wide = wide[_independent(residual[:, wide] / tolerance[wide])]
        order[rank:] = np.append(dependent[wide], np.delete(dependent, wide))
        rank += len(wide)
        if rank == dimension:
            upper = scipy.linalg.qr(offsets[:, order], mode="r", check_finite=False)[0][:rank]

    free, dependent = order[:rank], order[rank:]
    hull = Hull.whole(dimension)
    if rank < dimension:
        unseen = 4 * UNIT * (magnitude / unit)[dependent, None]
        slopes = np.where(np.abs(slopes) * extent[free] * rank < unseen, 0.0, slopes)
        slopes = _in_units(slopes, unit[dependent], unit[free])
        hull = Hull(free, dependent, slopes, _HEADROOM * tolerance * unit[dependent])
    else:
        hull = replace(hull, free=free)
    return hull, anchor, unit[free, None] * upper.T / np.sqrt(count)


def check_magnitudes(magnitude: Floats) -> None:
    """Refuse columns whose largest absolute values leave float64 no room to work."""
    bad = np.flatnonzero((magnitude > LARGEST) | ((magnitude > 0) & (magnitude < SMALLEST)))
    if len(bad):
        raise ValueError(
            f"the values of column {bad[0]} reach {magnitude[bad[0]]:.3g}, and float64 can only "
            f"hold the ellipsoid of magnitudes from {SMALLEST:g} to {LARGEST:g}; rescale the "
            "column, or set its no-data markers to NaN"
        )


def _regress(inputs: Floats, outputs: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the inputs' R factor, least-squares slopes, and the residuals."""
    slopes = np.zeros((inputs.shape[1], outputs.shape[1]))
    upper: Floats = np.empty((0, 0))
    residual = outputs
    if inputs.shape[1]:
        basis, upper = scipy.linalg.qr(inputs, mode="economic", check_finite=False)
        for _ in range(2):  # the second round removes the rounding of the sums over rows
            slopes += scipy.linalg.solve_triangular(upper, basis.T @ residual, check_finite=False)
            residual = outputs - inputs @ slopes
    return upper, slopes.T, residual


def _independent(residuals: Floats) -> Ints:
    """Return the widest column, and those that would stay about as wide if it became free."""
    packed, order, *_ = scipy.linalg.lapack.dgeqp3(residuals, lwork=64 * (residuals.shape[1] + 1))
    widths = np.abs(packed.diagonal())
    return np.asarray(order[: np.count_nonzero(widths >= widths[0] / 2)] - 1, np.int64)


def _in_units(slopes: Floats, row_unit: Floats, column_unit: Floats) -> Floats:
    """Undo the scaling of columns."""
    shift = np.frexp(row_unit)[1][:, None] - np.frexp(column_unit)[1]
    if (np.abs(shift[slopes != 0]) > 900).any():
        raise ValueError(
            "columns that depend on each other differ in scale by more than 1e270, which float64 "
            "cannot express; rescale them"
        )
    return np.asarray(np.ldexp(slopes, shift))
