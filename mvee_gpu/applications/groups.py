"""One ellipsoid for each label."""

import time
import warnings
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mvee_gpu.applications import stacked
from mvee_gpu.applications.rows import finite_rows, host_points
from mvee_gpu.arrays import Ints, Reals
from mvee_gpu.backends import foreign
from mvee_gpu.backends.threads import share_out
from mvee_gpu.fit import fit_points
from mvee_gpu.options import Options
from mvee_gpu.result import ConvergenceWarning, Progress, Result

_STACK_VALUES = 1 << 18


def mvee_groups(points: Any, labels: Any, **options: Any) -> dict[Any, Result]:
    """Fit an ellipsoid to the points of each label.

    Small groups are solved many at a time, and get the same proof as any fit.

    Parameters
    ----------
    points : (n, d) array_like
    labels : (n,) array_like
        Numbers, text or any other hashable values.
    **options
        Those of `mvee`, but for `start`. Limits apply to each group, and `progress` counts the rows
        of the groups that are done.

    Returns
    -------
    dict
        A `Result` for each label, in sorted order if the labels have one. Its `support` holds row
        numbers of `points`. With `nan_policy="omit"`, a group with no complete row has no entry.

    Examples
    --------
    >>> fits = mvee_groups([[0, 0], [5, 5], [2, 0]], ["a", "b", "a"])
    >>> fits["a"].support, fits["b"].ellipsoid.rank
    (array([0, 2]), 0)
    """
    settings = Options.checked("mvee_groups", options)
    array = host_points(points, "mvee_groups")
    names, codes = _factorise(labels, len(array))
    totals = np.bincount(codes, minlength=len(names))
    order = np.argsort(codes, kind="stable")
    if (finite := finite_rows(array, settings)) is not None:
        order = order[finite[order]]
    sizes = np.bincount(codes[order], minlength=len(names))
    starts = np.cumsum(sizes) - sizes
    results: dict[int, Result] = {}
    tally = _Tally(settings, len(order))

    stacks = list(_stacks(sizes, array.shape[1])) if stacked.suits(array, settings) else []

    def work(tasks: Iterator[int]) -> None:
        for groups in (stacks[task] for task in tasks):
            places = np.arange(sizes[groups].max())
            rows = order[starts[groups, None] + np.where(places < sizes[groups, None], places, 0)]
            found = stacked.fit_stack(array, rows, sizes[groups], settings)
            for position, result in found.items():
                results[int(groups[position])] = tally.count(result)

    share_out(len(stacks), work, grain=1, between=tally.report)
    quiet = replace(settings, progress=None)
    for group in np.flatnonzero(sizes).tolist():
        if group not in results:
            rows = order[starts[group] :][: sizes[group]]
            result = fit_points(array[rows], quiet)
            results[group] = tally.count(replace(result, support=rows[result.support]))
            tally.report()
    tally.report(last=True)

    for group in np.flatnonzero((totals > sizes) & (sizes > 0)).tolist():
        results[group] = replace(results[group], n_skipped=int(totals[group] - sizes[group]))
    fits = {names[group]: results[group] for group in sorted(results)}
    if short := [label for label, result in fits.items() if not result.converged]:
        warnings.warn(
            f"{len(short)} of {len(fits)} groups have a gap above eps={settings.eps:g}; in the "
            f"first, {short[0]!r}, {fits[short[0]].status.message}. Each still holds its points.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return fits


def _factorise(labels: Any, count: int) -> tuple[list[Hashable], Ints]:
    """Return the distinct labels, and each row's position among them."""
    # NumPy would turn a list of numbers and text into text, and one of tuples into a matrix.
    listed = isinstance(labels, (list, tuple))
    array: Reals = np.fromiter(labels, object) if listed else np.asarray(foreign.to_host(labels))
    if array.shape != (count,):
        raise ValueError(
            f"labels must have one entry for each of the {count} points, not shape {array.shape}"
        )
    if array.dtype != object:
        distinct, codes = np.unique(array, return_inverse=True)
        return list(distinct) if array.dtype.kind in "mM" else distinct.tolist(), codes
    values = [np.nan if isinstance(label, float) and label != label else label for label in array]
    names = list(dict.fromkeys(values))
    with suppress(TypeError):  # or else they stay in order of appearance
        names = sorted(names)
    positions = {name: position for position, name in enumerate(names)}
    return names, np.array([positions[label] for label in values], dtype=np.int64)


def _stacks(sizes: Ints, dimension: int) -> Iterator[Ints]:
    """Yield sets of small groups whose sizes are close, so that little is spent on padding."""
    small = np.flatnonzero((sizes > dimension) & (sizes <= stacked.MAX_ROWS))
    classes = np.ceil(2 * np.log2(sizes[small]))
    for each in np.unique(classes):
        groups = small[classes == each]
        values = len(groups) * max(int(sizes[groups].max()), 100) * dimension
        yield from np.array_split(groups, min(len(groups), -(-values // _STACK_VALUES)))


class _Tally:
    """Sums the finished groups for the `progress` callback."""

    def __init__(self, options: Options, rows: int) -> None:
        self._progress, self._rows = options.progress, rows
        self._done: list[Result] = []
        self._sums = np.zeros(3, dtype=np.int64)
        self._began, self._reported = time.perf_counter(), -np.inf

    def count(self, result: Result) -> Result:
        self._done.append(result)
        return result

    def report(self, *, last: bool = False) -> None:
        seconds = time.perf_counter() - self._began
        if self._progress and (last or seconds > self._reported + 0.05):
            for result in (self._done.pop() for _ in range(len(self._done))):
                self._sums += result.n_points, result.stats.rounds, result.stats.iterations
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
