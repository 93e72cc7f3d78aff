"""`mvee-gpu fit`. Each job is imported where it is run, so that a plain fit starts quickly."""

import time
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mvee_gpu.backends.queries import thinned
from mvee_gpu.cli import summary
from mvee_gpu.cli.arguments import FITTING, READING, values_of
from mvee_gpu.cli.outputs import Outcome, Outputs, print_groups
from mvee_gpu.cli.progress import bar
from mvee_gpu.fit import fit_with_support, prepared, warn_unless_converged
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.column_names import stored_names, system_of
from mvee_gpu.inputs.door import Input, admit
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import NoFiniteRowsError
from mvee_gpu.io.columns import with_file_label
from mvee_gpu.io.file_set import Files
from mvee_gpu.io.formats.contract import ReadOptions
from mvee_gpu.io.open_points import PointFiles
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats, Reals
from mvee_gpu.strategies.options import Options

_GROUPING = "--per-file", "--group-by"


def run(arguments: Namespace) -> int:
    began = time.perf_counter()
    options = {**values_of(arguments, FITTING), "nan_policy": "omit"}
    if arguments.min_radius:
        options["min_radius"] = arguments.min_radius
    Options(**options)
    radius = _radius(arguments.radius)
    column = radius if isinstance(radius, str) else None
    if arguments.solid and arguments.pieces is None:
        arguments.pieces = "auto"
    _check_flags(arguments)
    if arguments.per_file:
        arguments.group_by = with_file_label(arguments.group_by or ())
    reading = ReadOptions(
        **values_of(arguments, READING), labels=arguments.group_by or (), radius=column
    )
    pieces = _pieces(arguments.pieces)
    outputs = Outputs(
        arguments, arguments.files, grouped=bool(arguments.group_by or arguments.pieces)
    )
    with PointFiles(arguments.files, reading, arguments.scheduler) as opened:
        files = opened._files
        dimension = len(files.columns) - (column is not None)
        outputs.check_dimension(dimension, "2 or 3 columns (see --columns)")
        outputs.place(files, dimension)
        with bar("fitting", opened.n_rows) as advance, _explaining_skips(files):
            options["progress"] = lambda progress: advance(progress.rows_read)
            if radius is not None:
                outcome = _fit_balls(files, files.load(advance).values, radius, options)
            elif arguments.pieces:
                from mvee_gpu.cli.cover_job import cover_files

                cover, points, remark = cover_files(
                    files, pieces, Options(**options), advance, solid=arguments.solid
                )
                support = partial(_supports, cover, points)
                outcome = Outcome(cover, support, points, files.columns, remark)
            else:
                outcome = _fit(opened, arguments.coverage, Options(**options))
        seconds = time.perf_counter() - began
        outcome = _filtered(outcome, files.where)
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


def _pieces(text: str | None) -> int | None:
    if text is None or text.lower() == "auto":
        return None
    if not text.isdecimal() or not int(text):
        raise ValueError(f"--pieces must be auto or a whole number from 1 up, not {text!r}")
    return int(text)


def _check_flags(arguments: Namespace) -> None:
    flags = {
        "--radius": arguments.radius is not None,
        "--pieces": arguments.pieces is not None,
        "--coverage": arguments.coverage is not None,
        "--per-file": bool(arguments.per_file),
        "--group-by": arguments.group_by is not None,
        f"--strategy {arguments.strategy}": arguments.strategy != "auto",
    }
    given = [flag for flag, used in flags.items() if used]
    rivals = [flag for flag in given if flag != "--per-file" or flags["--radius"]]
    if (flags["--radius"] or flags["--pieces"]) and len(rivals) > 1:
        raise ValueError(f"{rivals[0]} and {rivals[1]} do not combine; give one of them")
    if arguments.min_radius and (others := [flag for flag in given if flag not in _GROUPING]):
        raise ValueError(f"--min-radius and {others[0]} do not combine; give one of them")
    if flags["--coverage"]:
        checks.share(arguments.coverage, "--coverage")
    local = [flag for flag in given if flag not in ("--coverage", *_GROUPING)]
    local += ["--coverage for each group"] * (flags["--coverage"] and bool({*given} & {*_GROUPING}))
    if local and arguments.scheduler:
        raise ValueError(f"{local[0]} needs all points in this machine's memory; drop --scheduler")


def _fit(opened: PointFiles, coverage: float | None, options: Options) -> Outcome:
    points, options = prepared(admit(opened), options)
    if titles := opened._files.labels:
        from mvee_gpu.applications.groups.fit import fit_labelled

        groups = fit_labelled(points, titles, coverage, options, 0)
        return Outcome(groups, partial(_supports, groups, points), points, opened.columns)
    if coverage is None:
        result, support = fit_with_support(points, options)
    else:
        from mvee_gpu.applications.trimmed.fit import trim_input

        result, support = trim_input(points, coverage, options, 0)
    warn_unless_converged(result)
    return Outcome(result, lambda: support, points, opened.columns)


def _filtered(outcome: Outcome, where: str | None) -> Outcome:
    if isinstance(outcome.fit, Result):
        return replace(outcome, fit=replace(outcome.fit, where=where))
    outcome.fit._where = where
    return outcome


def _supports(groups: Mapping[Any, Result], points: Input) -> Floats:
    rows = np.concatenate([fit.support for fit in groups.values()])
    return thinned(points, 1, ascending := np.unique(rows))[1][ascending.searchsorted(rows)]


def _fit_balls(files: Files, rows: Reals, radius: float | str, options: dict[str, Any]) -> Outcome:
    from mvee_gpu.applications.shapes.fit import mvee_balls

    count = len(files.columns) - isinstance(radius, str)
    names = files.columns[:count]
    centers = Array(
        rows[:, :count],
        columns=stored_names({"columns": names, "reference_system": system_of(files.names)}),
    )
    fit = mvee_balls(centers, rows[:, -1] if isinstance(radius, str) else radius, **options)
    return Outcome(fit, lambda: centers.values[fit.support], centers, names)


@contextmanager
def _explaining_skips(files: Files) -> Iterator[None]:
    try:
        yield
    except NoFiniteRowsError:
        raise files.all_skipped() from None


def _print(outcome: Outcome, files: Files, arguments: Namespace, seconds: float) -> None:
    fit = outcome.fit
    if isinstance(fit, Result):
        print(fit.to_json() if arguments.json else summary.summary(fit, files, seconds))
        return
    table = dict(fit._table()[len(fit._group_by) :])
    count, outliers, skipped = (
        int(np.sum(table.get(name, 0))) for name in ("n_points", "n_outliers", "n_skipped")
    )
    rows = len(outcome.points.values) if isinstance(outcome.points, Array) else outcome.points.rows
    kind = "groups of"
    if arguments.pieces:  # which may share vertices
        count = int(np.isfinite(outcome.points.values).all(axis=1).sum())
        total = f"{summary.measure(fit)} of {table['volume'].sum():.6g}{summary.volume_unit(files)}"
        kind = f"piece{'s' * (len(fit) > 1)} with a total {total}, around"
    taken = count + outliers
    lines = {
        "points": f"{len(fit):,} {kind} {count:,} points in all"
        + f"; {outliers:,} more left out as outliers" * (arguments.coverage is not None)
        + summary.skipped(taken, rows - taken if rows else skipped, files),
        "columns": summary.used(files.columns, files.ignored),
        **summary.placed(files),
        "cover": outcome.remark,
        "no label": summary.unlabelled(fit, table["n_points"]),
    }
    few = int(np.count_nonzero(table["n_points"] <= len(files.columns) - arguments.centered))
    if few and not (arguments.pieces or arguments.min_radius):
        advice = ": see --min-radius" * (arguments.coverage is None)
        lines["flat"] = f"{few:,} have too few rows to span the columns, and are flat{advice}"
    print_groups(fit, arguments, summary.laid_out(lines))
