"""One ellipsoid for each label."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mvee_gpu.applications.grouped import Groups
from mvee_gpu.applications.trimmed import trim
from mvee_gpu.backends.host.sweep import Blocks
from mvee_gpu.fit import fit_points
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.door import admit_on_host
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import sort_by_label
from mvee_gpu.inputs.real_arrays import finite_rows
from mvee_gpu.result import ConvergenceWarning, Progress, Result
from mvee_gpu.runtime.aliases import Ints, Seed
from mvee_gpu.runtime.notices import warn
from mvee_gpu.strategies import direct
from mvee_gpu.strategies.options import Options

_BATCH = 1024


def mvee_groups(
    points: Any, labels: Any, *, coverage: float | None = None, seed: Seed = 0, **options: Any
) -> Groups:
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
        Those of `mvee`, but for `start`. Limits apply to each group, and `progress` counts the rows
        of the groups that are done.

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
    admitted = admit_on_host(points, "mvee_groups")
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
    if coverage is None:
        results = fit_groups(admitted, order, sizes, settings)
    else:
        results = _trim_groups(admitted, order, sizes, coverage, settings, seed)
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


def fit_groups(array: Array, order: Ints, sizes: Ints, options: Options) -> list[Result | None]:
    """Fit runs of the finite rows `order`, of the given sizes. An empty one has no result."""
    points, stops = array.values, np.cumsum(sizes)
    starts, tally = stops - sizes, _Tally(options, len(order))
    results: list[Result | None] = [None] * len(sizes)
    small = np.flatnonzero(
        sizes * points.shape[1] <= direct.MAX_VALUES * (options.backend != "cuda")
    )
    for first in range(0, len(small), _BATCH):
        batch = small[first : first + _BATCH]
        blocks = Blocks(order, len(points) + starts[batch], len(points) + stops[batch])
        found = direct.fit_directly(
            points, array.columns, blocks, options, lambda _: tally.report()
        )
        for group, result in zip(batch.tolist(), found, strict=True):
            results[group] = result if result and result.converged else None
        tally.count(results[group] for group in batch.tolist())

    quiet = replace(options, progress=None)
    for group, known in enumerate(results):
        if known is None and sizes[group]:
            rows = order[starts[group] : stops[group]]
            result = fit_points(Array(points[rows], columns=array.columns), quiet)
            results[group] = replace(result, support=rows[result.support])
            tally.count([result])
    tally.report(last=True)
    return results


def _trim_groups(
    array: Array, order: Ints, sizes: Ints, coverage: float, options: Options, seed: Seed
) -> list[Result | None]:
    tally, quiet = _Tally(options, len(order)), replace(options, progress=None)
    results: list[Result | None] = []
    for rows in np.split(order, np.cumsum(sizes)[:-1]):
        points = Array(array.values[rows], columns=array.columns)
        results.append(trim(points, rows, coverage, quiet, seed) if len(rows) else None)
        tally.count(results[-1:])
    tally.report(last=True)
    return results


class _Tally:
    """Sums the finished groups for the `progress` callback."""

    def __init__(self, options: Options, rows: int) -> None:
        self._progress, self._rows = options.progress, rows
        self._sums = np.zeros(3, dtype=np.int64)
        self._began, self._reported = time.perf_counter(), -np.inf

    def count(self, results: Iterable[Result | None]) -> None:
        if self._progress:
            for result in filter(None, results):
                self._sums += result.n_points, result.stats.rounds, result.stats.iterations
            self.report()

    def report(self, *, last: bool = False) -> None:
        seconds = time.perf_counter() - self._began
        if self._progress and (last or seconds > self._reported + 0.05):
            self._reported, (rows, rounds, steps) = seconds, self._sums.tolist()
            self._progress(
                Progress(
                    rows_read=rows,
                    n_rows=self._rows,
                    rounds=rounds,
                    iterations=steps,
                    seconds=seconds,
                )
            )
