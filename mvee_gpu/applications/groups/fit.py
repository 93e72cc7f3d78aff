"""One ellipsoid for each label."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Unpack, overload

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.applications.groups.large import LargeGroups
from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.applications.trimmed.fit import TrimmedResult, trim
from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.backends.opening import returns_device_memory
from mvee_gpu.backends.sets import Sets
from mvee_gpu.fit import opened, prepared
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.column_names import Names, or_numbers
from mvee_gpu.inputs.door import Input, in_memory, on_host
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labelled import admit_labelled
from mvee_gpu.inputs.labels import as_shown, grouped, in_order
from mvee_gpu.inputs.real_arrays import NoFiniteRowsError, as_rows, finite_rows
from mvee_gpu.io.spool import rereadable
from mvee_gpu.result import ConvergenceWarning, Result
from mvee_gpu.runtime.array_types import Ints, Seed
from mvee_gpu.runtime.notices import warn
from mvee_gpu.runtime.threads import share_out, steady_arithmetic
from mvee_gpu.strategies.engines import fit_sets
from mvee_gpu.strategies.options import FitOptions, Options
from mvee_gpu.strategies.plan import scans_for_groups
from mvee_gpu.strategies.progress import Reporter

_SHARED_ROWS = 20_000
"""Groups up to this size are trimmed side by side. A larger one can use all the threads itself."""


@overload
def mvee_groups(
    points: Any,
    labels: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    coverage: float,
    seed: Seed = 0,
    min_radius: float | None = None,
    **options: Unpack[FitOptions],
) -> Groups[TrimmedResult]: ...
@overload
def mvee_groups(
    points: Any,
    labels: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    coverage: float | None = None,
    seed: Seed = 0,
    min_radius: float | None = None,
    **options: Unpack[FitOptions],
) -> Groups[Result]: ...
def mvee_groups(
    points: Any,
    labels: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    coverage: float | None = None,
    seed: Seed = 0,
    min_radius: float | None = None,
    **options: Unpack[FitOptions],
) -> Groups[Any]:
    """Fit an ellipsoid to the points of each label.

    Small groups are solved many at a time, as by `mvee_batch`, and get the same proof as any fit.

    Parameters
    ----------
    points : (n, d) array_like
        Anything that `mvee` takes. Large groups are read where they lie, about three times. An
        iterator is first copied to a temporary file.
    labels : (n,) array_like, optional
        Numbers, text or any other hashable values. Rows with a missing label form one more group.
        They may be of the same kind as the points: blocks, h5py, Zarr, Dask or CuPy.
    by : str or list of str, optional
        Or else the columns of a data frame, or of `open_points`, that hold the labels. Those are
        not coordinates. Several columns give tuples.
    coverage, seed : optional
        Hold only this share of each group, as `mvee_trimmed` does. That needs the points in
        this machine's memory.
    min_radius : float, optional
        Give each the least ellipsoid whose radii are all at least this, as in `mvee`.
    **options
        The options of `mvee` that apply: `eps`, `centered`, `backend`, `device`, `nan_policy`,
        `strategy`, `solver`, `count`, `filtering`, `history`, `max_iterations`, `max_seconds`,
        `progress`. Limits apply to each group, and `progress` counts rows as they are read, in
        each pass. Small groups in memory count once, when they are done.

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
    settings = Options.checked("mvee_groups", options, min_radius=min_radius)
    coverage = None if coverage is None else checks.share(coverage, "coverage")
    admitted, titles = admit_labelled(points, labels, by)
    # Those that need the points in memory load an iterator themselves.
    is_scanned = coverage is None and settings.strategy == "auto"
    with rereadable(admitted) if is_scanned else nullcontext(admitted) as source:
        return fit_labelled(source, titles, coverage, settings, seed)


@returns_device_memory
def fit_labelled(
    points: Input, titles: Names, coverage: float | None, options: Options, seed: Seed
) -> Groups[Any]:
    """Fit an input whose chunks carry their labels."""
    if options.min_radius and coverage is not None:
        raise ValueError("min_radius and coverage do not combine; give one of them")
    points, options = prepared(points, options)
    if coverage is None and scans_for_groups(cloud := opened(points, options), options):
        return _where_they_lie(points, cloud, titles, options)
    job = "mvee_groups with a coverage"
    array = in_memory(points, job) if coverage is None else on_host(points, job)
    array = array._replace(values=as_rows(array.values, "points"))
    labels, (size, dimension) = array.labels, array.values.shape
    assert labels is not None
    report, table = Reporter(options.progress, size), None
    if coverage is None:
        sets, names, codes = Sets.by_label(array, options.backend, options.device)
        table = fit_sets(sets, options, report)
        numbers, short = table.fitted, table.unconverged.tolist()
    else:
        names, codes = labels.coded(size)
        trimmed = _trimmed(array, *grouped(codes, len(names)), coverage, options, seed, report)
        numbers = np.fromiter(trimmed, np.int64)
        short = [at for at, result in trimmed.items() if not result.converged]
    if not len(numbers):
        raise NoFiniteRowsError
    report.finish()
    names = _shown(names, numbers, from_files=labels.from_files)
    if labels.from_files:
        numbers = numbers[in_order([names[at] for at in numbers.tolist()])]
    keys = map(names.__getitem__, listed := numbers.tolist())
    fits = map(trimmed.get, listed) if table is None else listed
    columns = or_numbers(array.columns, dimension)
    groups: Groups[Any] = Groups._of(keys, fits, columns, titles, fits=table)
    if isinstance(codes, np.ndarray):  # those on a GPU are not worth their copy
        groups._members = names, codes.astype(np.min_scalar_type(len(names)))
    warn_of_unconverged(groups, [names[at] for at in short], options)
    return groups


def _shown(names: list[Any], fitted: Ints, *, from_files: bool) -> list[Any]:
    """A file's label that got no fit, such as the ground's, has no say in the others' kind."""
    if not from_files or len(fitted) == len(names):
        return as_shown(names, from_files=from_files)
    kept = as_shown([names[at] for at in fitted.tolist()], from_files=True)
    shown = dict(zip(fitted.tolist(), kept, strict=True))
    return [shown.get(at, name) for at, name in enumerate(names)]


def _trimmed(
    array: Array,
    order: Ints,
    sizes: Ints,
    coverage: float,
    options: Options,
    seed: Seed,
    report: Reporter,
) -> dict[int, TrimmedResult]:
    """Trim each group that has a finite row."""
    finite, quiet = finite_rows(array.values, options.nan_policy), replace(options, progress=None)
    members, results = np.split(order, sizes.cumsum()[:-1]), {}
    number = seed if isinstance(seed, int) else int(np.random.default_rng(seed).integers(1 << 62))
    untold: deque[TrimmedResult] = deque()

    def work(numbers: Ints, tasks: Iterable[int]) -> None:
        for at in (int(numbers[task]) for task in tasks):
            if len(rows := members[at] if finite is None else members[at][finite[members[at]]]):
                points = Array(array.values[rows], columns=array.columns)
                result = trim(points, rows, coverage, quiet, number)
                results[at] = result = replace(result, n_skipped=len(members[at]) - len(rows))
                untold.append(result)

    def tell() -> None:
        while untold:
            fit = untold.popleft()
            report.add(fit.n_points + len(fit.outliers), fit.stats.rounds, fit.stats.iterations)

    is_small = (sizes <= _SHARED_ROWS) & (options.backend != "cuda")
    for numbers, grain in (np.flatnonzero(is_small), 2), (np.flatnonzero(~is_small), len(sizes)):
        d = array.values.shape[1]
        share_out(len(numbers), partial(work, numbers), dimension=d, grain=grain, between=tell)
        tell()
    return dict(sorted(results.items()))


def _where_they_lie(points: Input, cloud: Cloud, titles: Names, options: Options) -> Groups[Any]:
    if options.strategy != "auto":
        raise ValueError(f"strategy={options.strategy!r} needs the points in memory; use 'auto'")
    cloud.report = report = Reporter(options.progress, cloud.expected_size)
    with steady_arithmetic(0):
        large = LargeGroups(points, cloud, options, report)
        fits = large.run()
    if not len(fits.fitted):
        raise NoFiniteRowsError
    kernels = cloud.kernels or compiled.active()
    fits.origins = [each._replace(backend=cloud.backend, kernels=kernels) for each in fits.origins]
    fits.passes = cloud.rows_read / (cloud.size or 1)
    report(last=True, n_rows=cloud.size)
    names = _shown(list(large.sample.keys), fits.fitted, from_files=large.sample.from_files)
    numbers = fits.fitted[in_order([names[at] for at in fits.fitted.tolist()])].tolist()
    columns = or_numbers(points.columns, fits.dimension)
    keys = [names[at] for at in numbers]
    groups: Groups[Any] = Groups._of(keys, numbers, columns, titles, fits=fits)
    warn_of_unconverged(groups, [names[at] for at in fits.unconverged.tolist()], options)
    return groups


def warn_of_unconverged(
    fits: Mapping[Any, Result] | Sequence[Result], labels: Iterable[Any], options: Options
) -> None:
    if short := list(labels):
        kind = "groups" if isinstance(fits, Mapping) else "sets"
        warn(
            f"{len(short)} of {len(fits)} {kind} have a gap above eps={options.eps:g}; in the "
            f"first, {short[0]!r}, {fits[short[0]].status.message}. Each still holds its points.",
            ConvergenceWarning,
        )
