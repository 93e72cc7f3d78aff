"""One ellipsoid for each label."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack, overload

import numpy as np

from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.applications.trimmed.fit import TrimmedResult, trim
from mvee_gpu.backends.host.scan import Blocks
from mvee_gpu.fit import fit_points, prepared
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.door import admit, on_host
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import sort_by_label
from mvee_gpu.inputs.real_arrays import exact_below, finite_rows
from mvee_gpu.result import ConvergenceWarning, Result
from mvee_gpu.runtime.aliases import Ints, Seed
from mvee_gpu.runtime.notices import warn
from mvee_gpu.strategies.choose import direct_limit
from mvee_gpu.strategies.direct import DirectFits
from mvee_gpu.strategies.options import FitOptions, Options
from mvee_gpu.strategies.progress import Reporter

_BATCH = 1024
"""The groups of one compiled call: enough to share among threads, few enough for progress."""


@overload
def mvee_groups(
    points: Any, labels: Any, *, coverage: float, seed: Seed = 0, **options: Unpack[FitOptions]
) -> Groups[TrimmedResult]: ...
@overload
def mvee_groups(
    points: Any,
    labels: Any,
    *,
    coverage: float | None = None,
    seed: Seed = 0,
    **options: Unpack[FitOptions],
) -> Groups[Result]: ...
def mvee_groups(
    points: Any,
    labels: Any,
    *,
    coverage: float | None = None,
    seed: Seed = 0,
    **options: Unpack[FitOptions],
) -> Groups[Any]:
    """Fit an ellipsoid to the points of each label.

    Small groups are solved many at a time, and get the same proof as any fit.

    Parameters
    ----------
    points : (n, d) array_like
    labels : (n,) array_like
        Numbers, text or any other hashable values. Rows with a missing label form one more group.
    coverage, seed : optional
        Hold only this share of each group, as `mvee_trimmed` does.
    **options
        The options of `mvee` that apply: `eps`, `centered`, `backend`, `device`, `nan_policy`,
        `strategy`, `solver`, `count`, `filtering`, `history`, `max_iterations`, `max_seconds`,
        `progress`. Limits apply to each group, and `progress` counts the rows of the groups that
        are done.

    Returns
    -------
    Groups
        A dict with a `Result` for each label, in sorted order if the labels have one, and with
        `table()` and `to_json()`. `support` and `outliers` hold row numbers of `points`. With
        `nan_policy="omit"`, a group with no complete row has no entry.

    Examples
    --------
    >>> fits = mvee_groups([[0, 0], [5, 5], [2, 0]], ["a", "b", "a"])
    >>> fits["a"].support, fits["b"].ellipsoid.rank
    (array([0, 2]), 0)
    """
    settings = Options.checked("mvee_groups", options)
    coverage = None if coverage is None else checks.share(coverage, "coverage")
    source, settings = prepared(admit(points), settings)
    admitted = on_host(source, "mvee_groups")
    array = admitted.values
    names, order, sizes = sort_by_label(labels, len(array))
    members = np.empty(len(array), np.min_scalar_type(len(names)))
    members[order] = np.repeat(np.arange(len(names), dtype=members.dtype), sizes)
    skipped = np.zeros_like(sizes)
    if (finite := finite_rows(array, settings.nan_policy)) is not None:
        usable = finite[order]
        skipped = np.bincount(
            np.repeat(np.arange(len(sizes)), sizes)[~usable], minlength=len(sizes)
        )
        order, sizes = order[usable], sizes - skipped
    reporter = Reporter(settings.progress, len(order))
    if coverage is None:
        results = fit_groups(admitted, order, sizes, settings, reporter)
    else:
        results = _trim_groups(admitted, order, sizes, coverage, settings, seed, reporter)
    reporter(last=True)
    fits = {
        name: replace(result, n_skipped=count) if count else result
        for name, result, count in zip(names, results, skipped.tolist(), strict=True)
        if result
    }
    columns = admitted.columns or tuple(map(str, range(array.shape[1])))
    title = getattr(labels, "name", None)
    groups = Groups._of(fits, columns, title if title and isinstance(title, str) else "label")
    groups._members = names, members
    warn_unless_all_converged(groups, settings)
    return groups


def warn_unless_all_converged(fits: Groups, settings: Options) -> None:
    if short := [label for label, result in fits.items() if not result.converged]:
        warn(
            f"{len(short)} of {len(fits)} groups have a gap above eps={settings.eps:g}; in the "
            f"first, {short[0]!r}, {fits[short[0]].status.message}. Each still holds its points.",
            ConvergenceWarning,
        )


def fit_groups(
    array: Array, order: Ints, sizes: Ints, options: Options, reporter: Reporter
) -> list[Result | None]:
    """Fit runs of the finite rows `order`, of the given sizes. An empty one has no result."""
    points, stops = array.values, np.cumsum(sizes)
    starts = stops - sizes
    results: list[Result | None] = [None] * len(sizes)
    small = np.flatnonzero((sizes > 0) & (sizes <= direct_limit(options, points.shape[1])))
    for first in range(0, len(small), _BATCH):
        batch = small[first : first + _BATCH]
        blocks = Blocks(order, len(points) + starts[batch], len(points) + stops[batch])
        fits = DirectFits(points, exact_below(points.dtype), blocks, options, lambda _: reporter())
        for which, group in enumerate(batch.tolist()):
            results[group] = _counted(fits.result(which, array.columns), options, reporter)

    quiet = replace(options, progress=None)
    for group, known in enumerate(results):
        if known is None and sizes[group]:
            rows = order[starts[group] : stops[group]]
            result = fit_points(Array(points[rows], columns=array.columns), quiet)
            results[group] = _counted(
                replace(result, support=rows[result.support]), options, reporter
            )
    return results


def _trim_groups(
    array: Array,
    order: Ints,
    sizes: Ints,
    coverage: float,
    options: Options,
    seed: Seed,
    reporter: Reporter,
) -> list[Result | None]:
    quiet, results = replace(options, progress=None), []
    for rows in np.split(order, np.cumsum(sizes)[:-1]):
        points = Array(array.values[rows], columns=array.columns)
        result = trim(points, rows, coverage, quiet, seed) if len(rows) else None
        results.append(_counted(result, options, reporter))
    return results


def _counted(result: Result | None, options: Options, reporter: Reporter) -> Result | None:
    if result and options.progress:
        reporter.add(result.n_points, result.stats.rounds, result.stats.iterations)
    return result
