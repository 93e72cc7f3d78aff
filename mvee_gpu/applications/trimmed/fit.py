"""An ellipsoid around all but the outliers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from mvee_gpu.applications.trimmed.inliers import choose_inliers
from mvee_gpu.fit import fit_points, warn_unless_converged
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.door import admit_on_host
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import finite_rows
from mvee_gpu.io import stored
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Ints, Seed, read_only
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.strategies.options import FitOptions, Options

_TIGHT = 1e-9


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
        The points that are kept are copied.
    coverage : float
        The share of the finite rows to hold, above 0 and at most 1.
    seed : int, numpy.random.Generator or None
        It draws the starts of the search. The same seed gives the same points, in any units.
    **options
        The options of `mvee` that apply: `eps`, `centered`, `backend`, `device`, `nan_policy`,
        `strategy`, `solver`, `count`, `filtering`, `history`, `max_iterations`, `max_seconds`,
        `progress`. They apply to the fit of the points kept.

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
    admitted = admit_on_host(points, "mvee_trimmed")
    array = admitted.values
    finite = finite_rows(array, settings.nan_policy)
    usable = array if finite is None else array[finite]
    rows = np.arange(len(array)) if finite is None else np.flatnonzero(finite)
    result = trim(Array(usable, columns=admitted.columns), rows, coverage, settings, seed)
    warn_unless_converged(result)
    return replace(result, n_skipped=len(array) - len(rows))


def count_for(coverage: float, size: int) -> int:
    return max(math.ceil(coverage * size * (1 - 1e-14)), 1)  # h / n × n may be just above h


def trim(points: Array, rows: Ints, coverage: float, options: Options, seed: Seed) -> TrimmedResult:
    """Trim finite points, which are the ascending `rows` of the caller's input."""
    count, random = count_for(coverage, len(rows)), np.random.default_rng(seed)
    with steady_arithmetic(points.values.shape[1]):
        kept = choose_inliers(points.values, count, options.centered, random)
    return fit_kept(points, rows, kept, coverage, options)


def fit_kept(
    points: Array, rows: Ints, kept: Ints, coverage: float, options: Options
) -> TrimmedResult:
    usable = points.values
    inliers = points if len(kept) == len(rows) else points._replace(values=usable.take(kept, 0))
    result = fit_points(inliers, options)
    outliers = rows[~result.ellipsoid.contains(usable)]
    if len(rows) - len(outliers) > len(kept) and result.converged and result.gap > _TIGHT:
        # The room that eps leaves has let in more points.
        tight = fit_points(inliers, replace(options, eps=_TIGHT, start=result))
        if tight.gap < result.gap:
            result = replace(tight, eps=options.eps, status=result.status)
            outliers = rows[~result.ellipsoid.contains(usable)]
    result = replace(result, support=rows[kept[result.support]], n_points=len(rows) - len(outliers))
    return TrimmedResult(**vars(result), outliers=outliers, coverage=coverage)
