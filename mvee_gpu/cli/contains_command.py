"""`mvee-gpu contains`."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.cli import summary
from mvee_gpu.cli.arguments import READING, Exit, values_of
from mvee_gpu.cli.progress import bar
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.io import stored
from mvee_gpu.io.atomic import check_outputs, replacing
from mvee_gpu.io.file_set import Files, open_files
from mvee_gpu.io.formats.contract import ReadOptions
from mvee_gpu.runtime.aliases import Floats

_LINES = 1 << 16


def run(arguments: Namespace) -> int:
    output = arguments.output
    check_outputs({"--output": output} if output else {}, [str(arguments.fit), *arguments.files])
    ellipsoid = _load(arguments.fit)
    reading = replace(
        ReadOptions(**values_of(arguments, READING)), expected=ellipsoid.columns or ()
    )
    with ExitStack() as stack:
        files = stack.enter_context(open_files(arguments.files, reading))
        if len(files.columns) != ellipsoid.dimension:
            raise ValueError(
                f"the fit is {ellipsoid.dimension}-D, but the points have the columns "
                f"{summary.used(files.columns, [])}; pick with --columns"
            )
        file = stack.enter_context(replacing(output)) if output else None
        write = (lambda text: file.write(text.encode())) if file else sys.stdout.write
        as_json = arguments.json or (output and output.suffix.lower() == ".json")
        counts = np.zeros(3, dtype=np.int64)  # inside, outside, skipped
        runs = _distances(ellipsoid, files, counts)
        _json(runs, files, counts, write) if as_json else _csv(runs, write)
    inside, outside, skipped = counts.tolist()
    print(
        f"{inside:,} of {inside + outside:,} points are inside, by the columns "
        f"{summary.used(files.columns, [])}{summary.skipped(skipped, files)}",
        file=sys.stdout if output else sys.stderr,
    )
    return Exit.SUCCESS


def _load(path: Path) -> Ellipsoid:
    try:
        with path.open("rb") as file:
            head = file.read(64)  # so that a huge scan, given first by mistake, is not loaded
            record = stored.loads(head + file.read() if b"{" in head else head)
        if isinstance(record, dict) and "groups" in record:
            raise ValueError("it holds many groups, and contains takes one fit")
        return Ellipsoid.from_dict(record)
    except ValueError as error:
        raise ValueError(f"{path}: {error}. Give the JSON from `mvee-gpu fit` first") from None


def _distances(ellipsoid: Ellipsoid, files: Files, counts: Any) -> Iterator[Floats]:
    """Yield the distances in runs, with NaN for rows that are skipped, and add to `counts`."""
    with bar("measuring", files.source().rows) as advance:
        for file, span in files.spans:
            for points in file.points(span):
                distances = ellipsoid.distance(points)
                distances[~np.isfinite(points).all(axis=1)] = np.nan
                counts += (distances <= 1).sum(), (distances > 1).sum(), np.isnan(distances).sum()
                yield from np.split(distances, range(_LINES, len(distances), _LINES))
                advance(int(counts.sum()))
    if not counts.any():
        raise ValueError(f"there are no points in {files.files[0].name}")


def _csv(runs: Iterator[Floats], write: Callable[[str], object]) -> None:
    header, first = "row,inside,distance\n", 0
    for distances in runs:
        lines = [
            f"{row},{'true' if distance <= 1 else 'false'},{distance!r}\n"
            for row, distance in enumerate(distances.tolist(), first)
            if distance == distance
        ]
        write(header + "".join(lines))
        header, first = "", first + len(distances)


def _json(
    runs: Iterator[Floats], files: Files, counts: Any, write: Callable[[str], object]
) -> None:
    distances = np.concatenate(list(runs))
    inside, outside, skipped = counts.tolist()
    record = {
        "format_version": stored.FORMAT_VERSION,
        "columns": files.columns,
        "n_points": inside + outside,
        "n_inside": inside,
        "n_skipped": skipped,
        "inside": (distances <= 1).tolist(),
        "distance": stored.strict(distances),
    }
    write(stored.dumps(record) + "\n")
