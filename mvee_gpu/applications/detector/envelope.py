"""A boundary for outliers: the minimum-volume ellipsoid of half the points, reweighted."""

import math
from typing import NamedTuple

import numpy as np

from mvee_gpu.applications.detector.rounding import errors_of, widened
from mvee_gpu.applications.trimmed.fit import TrimmedResult, fit_kept
from mvee_gpu.applications.trimmed.inliers import choose_inliers, count_for
from mvee_gpu.applications.trimmed.search import at_ranks, chi_square
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.fit import warn_unless_converged
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.runtime.array_types import Bools, Floats, Reals, Seed
from mvee_gpu.runtime.notices import warn
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.strategies.options import Options

_ORDINARY = 0.975
"""The share of normal data that reweighting keeps."""

_GROSS = 100
"""A squared distance of this many times that of the last ordinary point."""

_MAX_ROUNDS = 12

_LEAST_KEPT = 0.9
"""Of half the rows. In many dimensions reweighting could go on shedding rows, down to about d."""

_SMALL_TABLE, _HELD_OUT = 50, 0.02
"""With fewer rows than this for each column, the share past the flagged rows that is held out."""

_FEWEST = 2
"""With fewer rows than this for each column, half of them say little about the shape."""

_FAR_OFF = 1e3
"""Past so many tolerances off a flat, a score grows as the logarithm, and so stays finite."""


class Envelope(NamedTuple):
    fit: TrimmedResult
    """That of the points inside the boundary."""
    boundary: Ellipsoid
    reach: float
    """The squared Mahalanobis distance of the boundary."""

    @staticmethod
    def of_normal_data(fit: TrimmedResult) -> "Envelope":
        """Take a fit for the boundary, with no sight of its points."""
        share = fit.n_points / (fit.n_points + len(fit.outliers) + 1)
        return Envelope(fit, fit.ellipsoid, chi_square(share, fit.ellipsoid.rank))


def robust_envelope(
    array: Array, contamination: float, support: float | None, options: Options, seed: Seed
) -> Envelope:
    """The boundary leaves out the share `contamination` of the points, which must be finite."""
    points, (size, dimension) = array.values, array.values.shape
    rows, coverage = np.arange(size), round(1 - contamination, 15)
    if size < _FEWEST * dimension:
        warn(
            f"{size} rows are too few for {dimension} columns, so the share of new rows that is "
            "flagged may be far from contamination; "
            f"give at least {_FEWEST * dimension} rows, or fewer columns"
        )
    if not contamination:
        warn_unless_converged(fit := fit_kept(array, rows, rows, size, 1.0, options))
        (middle,) = at_ranks(_squares(fit.ellipsoid._frame, points), (size + 1) // 2)
        reach = chi_square(0.5, fit.ellipsoid.rank) / (middle if middle > 1e-12 else 1)
        frame = fit.ellipsoid._frame
        frame = widened(frame, errors_of(frame, points), 1 / math.sqrt(reach or 1))
        return Envelope(fit, Ellipsoid._of(frame, array.columns), reach)

    half = min((size + dimension + 1) // 2, size) if support is None else count_for(support, size)
    inside, core = count_for(coverage, size), np.zeros(size, dtype=bool)
    with steady_arithmetic(dimension):
        core[
            choose_inliers(points, half, options.centered, np.random.default_rng(seed), Budget())
        ] = True
        frame = _robust_frame(points, core, inside, options.centered)
        frame = widened(frame, errors_of(frame, points), 1)
        last, following = at_ranks(_squares(frame, points), inside, inside + 1)
    reach = max(min((last + following) / 2, 1.1 * last), last * (1 + 16 * frame.noise))
    reach = reach or min(following / 2, 1.0) or 1e-12
    boundary = Ellipsoid._of(frame.scaled(math.sqrt(reach)), array.columns)
    within = rows[boundary.contains(points)]
    fit = fit_kept(array, rows, within, size, coverage, options)
    warn_unless_converged(fit)
    return Envelope(fit, boundary, reach)


def _robust_frame(points: Reals, core: Bools, inside: int, centered: bool) -> Frame:
    """Stay in the flat of the core only if `inside` points lie in it, and none of them is gross."""
    for _ in range(points.shape[1] + 1):
        frame, core = _reweighted(points, core, centered)
        squares, cut = _squares(frame, points), chi_square(_ORDINARY, frame.rank)
        off = np.flatnonzero(squares == np.inf)
        if not frame.hull.is_flat or not len(off) or (squares <= _GROSS * cut).sum() >= inside:
            return _held_out(points, frame, core, inside, centered)
        shadows = frame.scores(np.asarray(points[off], dtype=np.float64))
        core[off[shadows <= max(cut, shadows.min())]] = True
    return _covariance(points, centered)


def _held_out(points: Reals, frame: Frame, ordinary: Bools, inside: int, centered: bool) -> Frame:
    """In a small table, estimate again without the rows that will set the boundary.

    Rows that had a part in an estimate lie nearer than new ones, and would set it too tight.
    """
    size, count = len(points), inside - 1 - int(_HELD_OUT * len(points))
    if size >= _SMALL_TABLE * frame.rank or not (size + frame.rank) / 2 <= count < ordinary.sum():
        return frame
    inner = np.argsort(np.where(ordinary, _squares(frame, points), np.inf))[:count]
    if (moved := _covariance(points[inner], centered)).rank < frame.rank:
        return frame
    return moved.scaled(1 / math.sqrt(_shrinkage(_ORDINARY * count / ordinary.sum(), frame.rank)))


def squares_off_flat(boundary: Ellipsoid, points: Reals) -> Floats:
    """Score rows that are off a flat boundary: above 1, and more the farther off or along."""
    frame, rows = boundary._frame, np.asarray(points, dtype=np.float64)
    residuals = np.abs((rows - frame.center) @ frame.hull.equations.T)
    logs = (np.log(residuals) - np.log(frame.hull.tolerance)).max(axis=1)
    beyond = np.maximum(logs - math.log(_FAR_OFF), 0)
    across = np.exp(2 * (logs - beyond)) * (1 + 2 * beyond)
    return np.asarray(1 + across + (frame.scores(rows) if frame.rank else 0))


def _reweighted(points: Reals, ordinary: Bools, centered: bool) -> tuple[Frame, Bools]:
    """Return the frame of a consistent mean and covariance, and the points that they are from.

    It is Rousseeuw and Leroy's step, repeated until the same points are ordinary twice: a subset
    that was chosen for its small volume makes the points outside it look far.
    """
    from scipy.special import fdtri  # slow to import

    frame = _covariance(points[ordinary], centered)
    if not (rank := frame.rank):
        return frame, ordinary
    squares, fewest = _squares(frame, points), _LEAST_KEPT * min(ordinary.sum(), len(points) / 2)
    shrinkage = _shrinkage(float(ordinary.sum() / (squares < np.inf).sum()), rank)
    for _ in range(_MAX_ROUNDS):
        # A point that had no part in the estimate lies farther, by Hotelling's law.
        spare = max(int(ordinary.sum()) - rank, 1)
        stranger = rank * (spare + rank + 1) / spare * fdtri(rank, spare, _ORDINARY)
        within = squares * shrinkage <= np.where(ordinary, chi_square(_ORDINARY, rank), stranger)
        if np.array_equal(within, ordinary) or within.sum() < fewest:
            break
        if (moved := _covariance(points[within], centered)).rank < rank:
            break
        frame, ordinary, shrinkage = moved, within, _shrinkage(_ORDINARY, rank)
        squares = _squares(frame, points)
    return frame.scaled(1 / math.sqrt(shrinkage)), ordinary


def _covariance(points: Reals, centered: bool) -> Frame:
    return Frame.spanning(np.asarray(points, dtype=np.float64), centered=centered).measurable()


def _squares(frame: Frame, points: Reals) -> Floats:
    return np.asarray(Ellipsoid._of(frame).distance(points) ** 2)


def _shrinkage(share: float, rank: int) -> float:
    """Return the variance of the innermost share of standard normal data."""
    from scipy.special import gammainc

    share = min(share, 1.0)
    return float(gammainc(rank / 2 + 1, chi_square(share, rank) / 2) / share)
