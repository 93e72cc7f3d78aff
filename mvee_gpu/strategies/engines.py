"""Carrying out a `plan`: for one cloud, and for many sets."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.backends.columns import REASONS, Request, Table, read_table
from mvee_gpu.backends.opening import returns_device_memory
from mvee_gpu.backends.sets import Sets, fit_in_a_lane, runs
from mvee_gpu.compiled import kernels
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import NoFiniteRowsError, missing_value
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.runtime.threads import free_threads, steady_arithmetic
from mvee_gpu.strategies import plan
from mvee_gpu.strategies.fits import DIGITS, Fits, Origin, reasons_of, viewed
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.plan import Engine
from mvee_gpu.strategies.progress import Reporter

_TOO_LONG = REASONS.index("too long")

_LEAST_VALUES = 512
"""The direct fit of any set takes as long as if it had so many values."""


class Fitted(NamedTuple):
    result: Result
    support: Callable[[], Floats]
    """Gives the coordinates of the support, which a stream could not cheaply read again."""
    sample: Callable[[], Floats]
    """Gives those of a few thousand finite points, at no cost in passes."""
    exact_below: float


def fit_cloud(cloud: Cloud, options: Options, columns: Names | None, declined: float = 0) -> Fitted:
    """Fit with options that have been checked, by the engines that have not `declined` already."""
    chosen, reporter = (
        plan.for_cloud(cloud, options),
        Reporter(options.progress, cloud.expected_size),
    )
    early, (*quick, engine) = None, chosen.engines
    if quick:
        points, exact_below = cloud.for_direct_fit(), cloud.exact_below
        early, declined = fit_quickly(
            quick, points, exact_below, options, columns, reporter, declined
        )
    if early and is_final(early):
        rows, sample = early.support, partial(_sample_of, cloud)
        return Fitted(early, lambda: cloud.gather(rows).coordinates, sample, cloud.exact_below)

    # A direct fit is over sooner than these could be loaded.
    from mvee_gpu.strategies.run import Run
    from mvee_gpu.strategies.staged.steps import solve

    run = Run(cloud, options, reporter)
    with closing(run), steady_arithmetic(cloud.dimension, heavy=engine is Engine.PAPER):
        found = solve(run, chosen, early)
    result = run.result(found, columns, engine.value, reasons_of(declined))
    seen = run.seen
    return Fitted(
        result, lambda: found.support.coordinates, lambda: seen.coordinates, cloud.exact_below
    )


def fit_quickly(
    engines: Sequence[Engine],
    points: Any,
    exact_below: float,
    options: Options,
    columns: Names | None,
    reporter: Reporter,
    declined: float = 0,
) -> tuple[Result | None, float]:
    """Try compiled engines on what `Cloud.for_direct_fit` gives. Also return who has declined."""
    if points is None:  # the GPU has no room for them
        return None, declined + _TOO_LONG * DIGITS[Engine.DIRECT]
    request, on_gpu = _request(options, exact_below), not isinstance(points, np.ndarray)
    for engine in engines:
        if declined // DIGITS[engine] % len(REASONS):
            continue
        reporter()
        if engine is Engine.LANES:
            table = fit_in_a_lane(points, request)
        else:
            fit = kernels.fit_remote if on_gpu else kernels.fit
            table = read_table(fit(points, request, free_threads(), reporter.count_steps))
        if reason := table.rows.item(0):
            declined += reason * DIGITS[engine]
            continue
        origin = _origin(engine, options, reporter.began, on_gpu=on_gpu)
        d = points.dimension if on_gpu else points.shape[1]
        result = viewed(*table, d, origin, columns, declined)
        if reporter.is_heard and is_final(result):
            counts = {"rounds": result.stats.rounds, "iterations": result.stats.iterations}
            reporter(rows_read=result.stats.evaluations, last=True, **counts)
        return result, declined
    return None, declined


def is_final(quick: Result) -> bool:
    """A limit may have cut a direct fit short. Lanes stop short only if float64 proves no more."""
    return quick.converged or quick.stats.engine == Engine.LANES


def _sample_of(cloud: Cloud) -> Floats:
    from mvee_gpu.strategies.staged.stages import sample_size

    return cloud.sample(sample_size(cloud.dimension)).finite().coordinates


def _request(options: Options, exact_below: float) -> Request:
    seconds = np.inf if options.max_seconds is None else options.max_seconds
    limits = options.iteration_limit, options.min_radius or 0.0, seconds
    flags = bool(options.centered), options.nan_policy == "omit"
    return Request(options.eps, exact_below, *limits, *flags)


def _origin(
    engine: Engine, options: Options, began: float, count: int = 1, *, on_gpu: bool = False
) -> Origin:
    backend, used = ("cuda", "cuda") if on_gpu else ("numpy", compiled.active())
    asked = options.eps, bool(options.centered), options.min_radius
    return Origin(str(engine), backend, used, (time.perf_counter() - began) / count, *asked)


@returns_device_memory
def fit_sets(sets: Sets, options: Options, report: Reporter) -> Fits:
    """Fit each set that has a finite row. The table of a padded array lies where that does."""
    chosen = plan.for_sets(sets.dimension, options, on_gpu=sets.uses_gpu)
    if chosen.has_lanes and len(sets):
        fits, left = _fit_in_lanes(sets, options, report)
    else:
        fits = Fits.blank(len(sets), sets.dimension, sets.columns).moved(sets.as_table)
        left = np.arange(len(sets))
    sizes = sets.sizes_of(left)
    left, sizes = left[sizes > 0], sizes[sizes > 0]
    if not len(left):
        return fits
    if options.nan_policy == "raise" and (index := sets.first_missing()):
        raise missing_value(*index)

    rest = Fits.blank(len(left), sets.dimension)
    with fits.beside():
        declined = foreign.to_host(fits.declined[left])
    is_small = sizes <= chosen.direct_rows
    rest.put(list(_fit_runs(sets, left, sizes, np.flatnonzero(is_small), options, report)))
    rest.declined = declined + rest.declined * DIGITS[Engine.DIRECT]

    quiet, results = replace(options, progress=None, nan_policy="omit"), {}
    for at in np.flatnonzero(~rest.converged).tolist():
        cloud, rows = sets.cloud(left[at], sizes[at], to_host=sizes[at] <= chosen.host_rows)
        with suppress(NoFiniteRowsError):
            # A set that is too long to share a vector may still have one to itself.
            earlier = rest.declined[at] - _TOO_LONG * (declined[at] == _TOO_LONG)
            fit = fit_cloud(cloud, quiet, None, earlier).result
            results[at] = replace(fit, support=rows(fit.support))
            report.add(fit.n_points, fit.stats.rounds, fit.stats.iterations)
    rest.put([(np.fromiter(results, np.int64), Fits.of(list(results.values()), sets.dimension))])
    rest.declined += declined * (rest.declined % len(REASONS) == 0)
    fits.put([(left, rest.with_axes() if sets.has_table_on_gpu else rest)])
    return fits


def fit_listed(array: Array, rows: Ints, sizes: Ints, options: Options, report: Reporter) -> Fits:
    """Fit runs of the `rows` of a host array, of the given sizes."""
    return fit_sets(Sets(array, sizes, options.backend, options.device, rows), options, report)


def _fit_in_lanes(sets: Sets, options: Options, report: Reporter) -> tuple[Fits, Ints]:
    """Also return the numbers of the sets that were declined."""

    def wrapped(table: Table) -> Fits:
        origin = _origin(Engine.LANES, options, began, len(sets), on_gpu=sets.uses_gpu)
        return Fits.written(table, sets.dimension, origin, sets.columns)

    def tell(table: Table) -> None:
        if report.is_heard:
            _report(wrapped(table), options, report)

    began = time.perf_counter()
    table, declined = sets.solve(_request(options, sets.exact_below), tell)
    return wrapped(table), declined


def _fit_runs(
    sets: Sets, numbers: Ints, sizes: Ints, chosen: Ints, options: Options, report: Reporter
) -> Iterator[tuple[Ints, Fits]]:
    """Yield the direct fits of the `chosen` among some sets, a run at a time."""
    d, asked = sets.dimension, (_request(options, sets.exact_below), free_threads())
    for run in runs(chosen, np.maximum(sizes[chosen] * d, _LEAST_VALUES), SIZES.run_values):
        began = time.perf_counter()
        points, listed, rows = sets.on_host(numbers[run], sizes[run])
        table = read_table(kernels.fit_runs(points, listed, sizes[run], *asked, lambda _: report()))
        fits = Fits.written(table, d, _origin(Engine.DIRECT, options, began, len(run)), None)
        lengths = np.nan_to_num(fits.support_size).astype(np.int64)
        fits.support = rows[fits.support + np.repeat(sizes[run].cumsum() - sizes[run], lengths)]
        if report.is_heard:
            _report(fits, options, report)
        yield run, fits


def _report(fits: Fits, options: Options, report: Reporter) -> None:
    with fits.beside():
        is_done = fits.gap <= options.eps
        counts = fits.n_points, fits.rounds, fits.iterations
        report.add(*(int(np.where(is_done, each, 0).sum()) for each in counts))
