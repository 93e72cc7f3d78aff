"""`mvee-gpu fit`."""

import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mvee_gpu.applications.groups.fit import mvee_groups
from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.applications.shapes.fit import mvee_balls
from mvee_gpu.applications.trimmed.fit import mvee_trimmed
from mvee_gpu.cli import summary
from mvee_gpu.cli.arguments import FITTING, READING, values_of
from mvee_gpu.cli.outputs import Outcome, Outputs, print_groups
from mvee_gpu.cli.progress import bar
from mvee_gpu.fit import fit_with_support, warn_unless_converged
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import NoFiniteRowsError
from mvee_gpu.inputs.streams import Source
from mvee_gpu.io.file_set import Files, open_files
from mvee_gpu.io.formats.contract import ReadOptions
from mvee_gpu.io.text.lines import decode
from mvee_gpu.runtime.aliases import Reals
from mvee_gpu.runtime.extras import require
from mvee_gpu.strategies.options import Options

LOAD_BELOW_BYTES = 64 << 20
"""A smaller cloud is loaded, so that a second look at it costs no second decoding."""


def run(arguments: Namespace) -> int:
    began = time.perf_counter()
    options = {**values_of(arguments, FITTING), "nan_policy": "omit"}
    Options(**options)
    radius = _radius(arguments.radius)
    column = radius if isinstance(radius, str) else None
    reading = ReadOptions(**values_of(arguments, READING), label=arguments.group_by, radius=column)
    needs_all_rows = _needs_all_rows(arguments)
    outputs = Outputs(arguments, arguments.files, grouped=arguments.group_by is not None)
    with open_files(arguments.files, reading) as files, _cluster(arguments.scheduler) as client:
        dimension = len(files.columns) - (column is not None)
        outputs.check_dimension(dimension, "2 or 3 columns (see --columns)")
        if client and any(file.is_copy for file in files.files):
            raise ValueError(
                "workers cannot read a pipe, a workbook or a gzipped binary file; save it plainly"
            )
        if client or (files.estimated_bytes > LOAD_BELOW_BYTES and not needs_all_rows):
            outcome = _fit(files, files.source(client), None, options, None)
        else:
            with bar("reading", files.source().rows) as advance:
                points, labels = files.load(advance)
            named = Array(points, columns=tuple(files.columns))
            if radius is None:
                outcome = _fit(files, named, labels, options, arguments.coverage)
            else:
                outcome = _fit_balls(files, points, radius, options)
        seconds = time.perf_counter() - began
        try:
            outputs.write(outcome)
        finally:  # a full disk should not lose the fit
            _print(outcome, files, arguments, seconds)
    return outcome.exit_code


def _radius(text: str | None) -> float | str | None:
    """Return a number, or else the name of a column."""
    if text is None:
        return None
    try:
        radius = float(text)
    except ValueError:
        return text.removeprefix("column:")
    if not 0 <= radius < np.inf:
        raise ValueError(f"--radius must be finite and not negative, not {text}")
    return radius


def _needs_all_rows(arguments: Namespace) -> bool:
    flags = {
        "--radius": arguments.radius is not None,
        "--coverage": arguments.coverage is not None,
        "--group-by": arguments.group_by is not None,
        f"--strategy {arguments.strategy}": arguments.strategy != "auto",
    }
    given = [flag for flag, used in flags.items() if used]
    if flags["--radius"] and len(given) > 1:
        raise ValueError(f"--radius and {given[1]} do not combine; give one of them")
    if flags["--coverage"]:
        checks.share(arguments.coverage, "--coverage")
    if given and arguments.scheduler:
        raise ValueError(f"{given[0]} needs all points in this machine's memory; drop --scheduler")
    return bool(given)


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=30)
        except TimeoutError:
            raise RuntimeError(f"no workers have joined; run `dask worker {address}`") from None
        yield client


def _fit(
    files: Files,
    points: Array | Source,
    labels: Reals | None,
    options: dict[str, Any],
    coverage: float | None,
) -> Outcome:
    rows = len(points.values) if isinstance(points, Array) else points.rows
    with bar("fitting", rows) as advance, _explaining_skips(files):
        options = {**options, "progress": lambda progress: advance(progress.rows_read)}
        if labels is None and coverage is None:
            result, support = fit_with_support(points, Options(**options))
            warn_unless_converged(result)
            return Outcome(result, support, points, files.columns)
        assert isinstance(points, Array)
        if labels is None:
            trimmed = mvee_trimmed(points, coverage or 1, **options)
            return Outcome(trimmed, points.values[trimmed.support], points, files.columns)
        groups = mvee_groups(points, _plain(labels), coverage=coverage, **options)
    groups._group_by = files.label or ""
    support = points.values[np.concatenate([fit.support for fit in groups.values()])]
    return Outcome(groups, support, points, files.columns)


def _fit_balls(files: Files, rows: Reals, radius: float | str, options: dict[str, Any]) -> Outcome:
    count = len(files.columns) - isinstance(radius, str)
    names = files.columns[:count]
    centers = Array(rows[:, :count], columns=tuple(names))
    with _explaining_skips(files):
        fit = mvee_balls(centers, rows[:, -1] if isinstance(radius, str) else radius, **options)
    return Outcome(fit, centers.values[fit.support], centers, names)


@contextmanager
def _explaining_skips(files: Files) -> Iterator[None]:
    try:
        yield
    except NoFiniteRowsError:
        raise files.all_skipped() from None


def _plain(labels: Reals) -> Reals:
    """Make labels numbers if that changes no spelling, so that they sort as such; else text."""
    if labels.dtype.kind in "biu" or (labels.dtype.kind == "f" and np.isfinite(labels).all()):
        return labels
    distinct, codes = np.unique(labels, return_inverse=True)
    names = [decode(each) if isinstance(each, bytes) else str(each) for each in distinct.tolist()]
    whole = all(
        name.removeprefix("-").isdecimal() and len(name) < 16 and str(int(name)) == name
        for name in names
    )
    return np.array(names, dtype=np.int64 if whole else str)[codes] if names else labels


def _print(outcome: Outcome, files: Files, arguments: Namespace, seconds: float) -> None:
    fit = outcome.fit
    if not isinstance(fit, Groups):
        print(fit.to_json() if arguments.json else summary.summary(fit, files, seconds))
        return
    count = sum(each.n_points for each in fit.values())
    outliers = sum(len(getattr(each, "outliers", ())) for each in fit.values())
    remark = (
        f"{len(fit):,} groups of {count:,} points in all, from the columns "
        f"{summary.used(files.columns, files.ignored)}"
        + f"; {outliers:,} more left out as outliers" * (arguments.coverage is not None)
        + summary.skipped(len(outcome.points.values) - count - outliers, files)
    )
    print_groups(fit, arguments, remark)
