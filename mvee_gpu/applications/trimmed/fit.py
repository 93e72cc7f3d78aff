"""An ellipsoid around all but the outliers."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from mvee_gpu.applications.trimmed.inliers import choose_inliers, count_for
from mvee_gpu.applications.trimmed.kept import fit_chosen
from mvee_gpu.applications.trimmed.large import LargeTrim
from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.backends.drawing import draw
from mvee_gpu.backends.opening import returns_device_memory
from mvee_gpu.fit import fit_with_support, opened, prepared, warn_unless_converged
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.door import Input, admit, on_host
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import NoFiniteRowsError, finite_rows, missing_value
from mvee_gpu.io import stored
from mvee_gpu.io.spool import rereadable
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats, Ints, Seed, read_only
from mvee_gpu.runtime.public import public
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.strategies.options import FitOptions, Options
from mvee_gpu.strategies.progress import Reporter

_SEARCH_SHARE = 0.6
"""Of `max_seconds`. The rest is for the fit of the points kept."""


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TrimmedResult(Result):
    """A `Result` for the points that were kept. `n_points` counts those, and `gap` is theirs.

    Attributes
    ----------
    outliers : ndarray of int
        The rows that were left out, ascending. They are exactly the finite rows outside.
    coverage : float
        The share that was asked for.
    """

    outliers: Ints
    coverage: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "outliers", read_only(self.outliers))

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "coverage": self.coverage, "outliers": self.outliers.tolist()}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> TrimmedResult:
        """Restore a result from `to_dict`.

        Parameters
        ----------
        record : mapping
            What `to_dict` gave, in this release or an earlier one.

        Returns
        -------
        TrimmedResult

        Examples
        --------
        >>> saved = mvee_trimmed([[0], [1], [2], [90]], 0.75).to_dict()
        >>> TrimmedResult.from_dict(saved).outliers
        array([3])
        """
        result = Result.from_dict(record)
        with stored.reading(record, "trimmed result"):
            outliers = np.array(record["outliers"], dtype=np.int64).reshape(-1)
            return cls(**vars(result), outliers=outliers, coverage=float(record["coverage"]))


def mvee_trimmed(
    points: Any, coverage: float = 0.95, *, seed: Seed = 0, **options: Unpack[FitOptions]
) -> TrimmedResult:
    """Fit a small ellipsoid that holds at least a share of the points.

    The exact problem is intractable, so the choice of points is a heuristic. The certificate covers
    the points kept: all are inside, and no ellipsoid that holds them is smaller by more than `gap`.

    Parameters
    ----------
    points : (n, d) array_like
        Anything that `mvee` takes. Up to about a million rows are searched whole, in host memory.
        A larger cloud is read where it lies, twice beside a sample. An iterator is first copied to
        a temporary file.
    coverage : float
        The share of the finite rows to hold, above 0 and at most 1.
    seed : int, numpy.random.Generator or None
        It draws the starts of the search. The same seed gives the same points, in any units.
    **options
        The options of `mvee` that apply: `eps`, `centered`, `backend`, `device`, `nan_policy`,
        `strategy`, `solver`, `count`, `filtering`, `history`, `max_iterations`, `max_seconds`,
        `progress`. They apply to the fit of the points kept, and `max_seconds` to the search too.

    Returns
    -------
    TrimmedResult
        The proved fit of the points kept, with the row numbers of the `outliers`.

    References
    ----------
    P. J. Rousseeuw, "Multivariate estimation with high breakdown point" (1985), defines the
    estimator. The search follows P. J. Rousseeuw and K. Van Driessen, "A fast algorithm for the
    minimum covariance determinant estimator" (1999).

    Examples
    --------
    >>> mvee_trimmed([[0], [1], [2], [3], [90]], coverage=0.8).outliers
    array([4])
    """
    settings = Options.checked("mvee_trimmed", options)
    coverage = checks.share(coverage, "coverage")
    with rereadable(admit(points)) as admitted:
        result = trim_input(admitted, coverage, settings, seed)[0]
    warn_unless_converged(result)
    return result


@returns_device_memory
def trim_input(
    points: Input, coverage: float, options: Options, seed: Seed
) -> tuple[TrimmedResult, Floats]:
    """Return the result, and the coordinates of its support."""
    points, options = prepared(points, options)
    if coverage == 1:
        fit, support = fit_with_support(points, options)
        return TrimmedResult(**vars(fit), outliers=np.empty(0, np.int64), coverage=1.0), support
    cloud, quiet = opened(points, options), replace(options, progress=None)
    cloud.report = report = Reporter(options.progress, cloud.expected_size)
    if cloud.random_access and (cloud.size or 0) <= SIZES.trim_whole_rows:
        array = on_host(points, "mvee_trimmed")
        cloud.tick(len(array.values))
        result, support = _trim_whole(array, coverage, quiet, seed)
    else:
        result, support = _trim_by_passes(points, cloud, coverage, quiet, seed)
    stats = replace(
        result.stats,
        backend=cloud.backend if cloud.kernels or cloud.remote else result.stats.backend,
        kernels=cloud.kernels or result.stats.kernels,
        passes=cloud.rows_read / (cloud.size or 1),
        evaluations=cloud.rows_scanned + result.stats.evaluations,
        seconds=time.perf_counter() - report.began,
    )
    report(last=True, n_rows=cloud.size, rounds=stats.rounds, iterations=stats.iterations)
    return replace(result, stats=stats), support


def _trim_by_passes(
    points: Input, cloud: Cloud, coverage: float, options: Options, seed: Seed
) -> tuple[TrimmedResult, Floats]:
    """Draw a sample. If that turns out to hold every finite row, it is searched whole."""
    number = seed if isinstance(seed, int) else int(np.random.default_rng(seed).integers(1 << 62))
    wanted = SIZES.trim_sample_rows
    sample = draw(cloud, wanted, SIZES.trim_whole_rows, number)
    size = cloud.size or 0
    if sample.rate < 1 and len(sample.points) < wanted / 2:  # most rows are missing
        rows = int(size * sample.rate * wanted / (len(sample.points) + 1))
        sample = draw(cloud, rows, SIZES.trim_whole_rows, number)
    if not len(sample.points):
        raise NoFiniteRowsError if options.nan_policy == "omit" else missing_value(0)

    if sample.rate < 1:
        with steady_arithmetic(sample.points.coordinates.shape[1]):
            found = LargeTrim(points, cloud, coverage, options, number).run(sample.points)
        fit = replace(found.fit, n_skipped=cloud.skipped)
        return TrimmedResult(**vars(fit), outliers=found.outliers, coverage=coverage), found.support
    finite, held = cloud.rows_of(sample.points.ids), sample.points.coordinates
    if len(finite) < size and options.nan_policy == "raise":
        raise missing_value(int(np.argmax(np.append(finite, -1) != np.arange(len(finite) + 1))))
    array = Array(held, columns=points.columns, exact_below=cloud.exact_below)
    result = replace(trim(array, finite, coverage, options, seed), n_skipped=size - len(finite))
    return result, held[finite.searchsorted(result.support)]


def _trim_whole(
    points: Array, coverage: float, options: Options, seed: Seed
) -> tuple[TrimmedResult, Floats]:
    array = points.values
    finite = finite_rows(array, options.nan_policy)
    usable = array if finite is None else array[finite]
    rows = np.arange(len(array)) if finite is None else np.flatnonzero(finite)
    result = trim(Array(usable, columns=points.columns), rows, coverage, options, seed)
    support = np.asarray(array[result.support], np.float64)
    return replace(result, n_skipped=len(array) - len(rows)), support


def trim(points: Array, rows: Ints, coverage: float, options: Options, seed: Seed) -> TrimmedResult:
    """Trim finite points, which are the ascending `rows` of the caller's input."""
    count, random = count_for(coverage, len(rows)), np.random.default_rng(seed)
    budget = Budget(max_seconds=options.max_seconds)
    search = Budget(max_seconds=options.max_seconds and _SEARCH_SHARE * options.max_seconds)
    with steady_arithmetic(points.values.shape[1]):
        kept = choose_inliers(points.values, count, options.centered, random, search)
    return fit_kept(points, rows, kept, count, coverage, options.within(budget))


def fit_kept(
    points: Array, rows: Ints, kept: Ints, need: int, coverage: float, options: Options
) -> TrimmedResult:
    """Fit the positions `kept` among the points, which are the `rows` of the caller's input."""
    copies = np.broadcast_to(1, len(rows))
    found = fit_chosen(points, copies, kept, need, options, Budget(max_seconds=options.max_seconds))
    result = replace(found.fit, support=rows[found.fit.support])
    return TrimmedResult(**vars(result), outliers=rows[found.outliers], coverage=coverage)
